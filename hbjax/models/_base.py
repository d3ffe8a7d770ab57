"""The base of all models."""

from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import sample_shape
from hbjax.laws import Law
from hbjax.laws._rules import HarmonicRule

AnyLaw = TypeVar("AnyLaw", bound=Law)

# One result of this many floats takes 8 GiB, and its intermediate arrays more.
_MAX_ENTRIES = 2**30


class Model(HarmonicRule):
    """Parameters, or a batch of them. The pytree's leaves are the parameters, in order."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _names: ClassVar[tuple[str, ...]] = ("w1", "w2")  # the leaves that can be estimated

    @property
    def w(self) -> Array:
        """w1 + w2."""
        return jnp.add(*jnp.broadcast_arrays(self.w1, self.w2))

    @property
    def theta(self) -> Array:
        """The point (1/(w+1), w1/(w+1)) of the simplex, on the last axis."""
        w1, w = jnp.broadcast_arrays(self.w1, self.w)
        return jnp.stack([1 / (w + 1), w1 / (w + 1)], axis=-1)

    def _vector(self) -> Array:
        return jnp.stack([getattr(self, name) for name in self._names])

    def _with_vector(self, vector: Array) -> Self:
        return self._replace(**dict(zip(self._names, vector, strict=True)))

    def _law(self, law: type[AnyLaw], **fields: Any) -> AnyLaw:
        """A law that takes the parameters it names from this model, unless `fields` has them."""
        own = {name: getattr(self, name) for name in law._leaves if name not in fields}
        return law._of(**own, **fields)

    def _result_shape(self, shape: Any, length: int, instead: str = "") -> tuple[int, ...]:
        """`shape + batch_shape`, if `length` entries for each of its members fit in memory."""
        full = sample_shape(shape) + self.batch_shape
        entries = int(np.prod(full, dtype=object)) * length
        if entries > _MAX_ENTRIES:
            raise ValueError(
                f"the result would have {entries:,} entries, above the limit of "
                f"{_MAX_ENTRIES:,}{instead}"
            )
        return full
