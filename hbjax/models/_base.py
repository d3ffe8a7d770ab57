"""The base of all models."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from hbjax._parametric import Condition, Parametric, non_negative, positive
from hbjax.laws import Law

AnyLaw = TypeVar("AnyLaw", bound=Law)


class Model(Parametric):
    """Parameters, or a batch of them. The pytree's leaves are the parameters, in order."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _names: ClassVar[tuple[str, ...]] = ("w1", "w2")  # the leaves that can be estimated
    w1: Array
    w2: Array

    def _domain(self) -> Iterator[Condition]:
        yield positive("w1", self.w1)
        yield non_negative("w2", self.w2)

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

    def _clock(self, index: Array) -> Array:
        """What has been added to w by trial `index` + 1, for one member of the batch."""
        return index

    def _law(self, law: type[AnyLaw], **fields: Any) -> AnyLaw:
        """A law that takes the parameters it names from this model, unless `fields` has them."""
        own = {name: getattr(self, name) for name in law._leaves if name not in fields}
        return law._of(**own, **fields)
