"""The base of all models."""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import namespace, sample_shape
from hbjax._core.types import Arrays, Operand, Params, Shape
from hbjax._numerics.random import seeds_for
from hbjax._parametric import Interval, non_negative, positive
from hbjax._runtime.compiler import can_run_now, compiled
from hbjax._runtime.devices import layout_of
from hbjax._runtime.large import from_blocks
from hbjax.laws import AnyLaw, HarmonicRule, Rule

# One result of this many floats takes 8 GiB, and its intermediate arrays more.
_MAX_ENTRIES = 2**30
_TOTAL = Interval(0.0, np.inf, "> 0", (np.inf,))
_ENTRIES_IN_A_BLOCK, _FEWEST_IN_A_BLOCK = 2**20, 256


class Model(Rule):
    """Parameters, or a batch of them. The pytree's leaves are the parameters, in order."""

    _names: ClassVar[tuple[str, ...]]  # the leaves that can be estimated
    _ranges: ClassVar[dict[str, Interval]]  # of all that a fit can hold fixed
    # The values of its further parameters at which the model is the harmonic one, if it ever is.
    _harmonic_at: ClassVar[dict[str, float] | None] = None
    _reach: ClassVar[float] = np.inf  # the last trial that it can simulate

    @classmethod
    def _contains(cls, other: type["Model"]) -> bool:
        return other is cls or (other._harmonic_at == {} and cls._harmonic_at is not None)

    @classmethod
    def _holding(cls, fixed: Params, name: str, value: Array) -> Params:
        """`fixed` with one more parameter."""
        return {**fixed, name: value}

    @classmethod
    def _lowest(cls, xp: ModuleType, name: str, params: Params) -> Operand:
        """Where the range of a parameter starts, given the others."""
        return cls._ranges[name].low

    def _vector(self) -> Array:
        return jnp.stack([getattr(self, name) for name in self._names])

    def _with_vector(self, vector: Array) -> Self:
        return self._replace(**dict(zip(self._names, vector, strict=True)))

    def _law(self, law: type[AnyLaw], **fields: object) -> AnyLaw:
        """A law that takes the parameters it names from this model, unless `fields` has them."""
        taken = {name: getattr(self, name) for name in law._leaves if name not in fields}
        return law._of(**taken, **fields)

    def _paths(self, draw: Callable, key: Array, length: int, shape: Shape, *given: Array) -> Array:
        """`draw(length, model, seeds, *given)` as floats: a path for each seed of `shape`.

        A path depends on its own seed alone, so it is the same in a block as in the whole batch.
        """
        block = max(_ENTRIES_IN_A_BLOCK // max(length, 1), _FEWEST_IN_A_BLOCK)
        whole = layout_of(len(self.batch_shape), *self._batched_leaves()) is None
        large = length > 0 and math.prod(shape) > block
        if not (large and whole and can_run_now(self, key, given) and self._valid().all()):
            return self._simulate(_all_paths, key, given, (draw, length), shape=shape)
        run = functools.partial(compiled(draw, False), length)
        like = jax.ShapeDtypeStruct((*shape, length), self._dtype)
        return self._checked(from_blocks(run, (self, seeds_for(key, shape), *given), like, block))

    def _result_shape(self, shape: int | Sequence[int], length: int, instead: str = "") -> Shape:
        """`shape + batch_shape`, if `length` entries for each of its members fit in memory."""
        full = sample_shape(shape) + self.batch_shape
        entries = int(np.prod(full, dtype=object)) * length
        if entries > _MAX_ENTRIES:
            limit = f"above the limit of {_MAX_ENTRIES:,}"
            raise ValueError(f"the result would have {entries:,} entries, {limit}{instead}")
        return full


class Weighted(Model, HarmonicRule):
    """A model with the weights w1 and w2. A fit can also hold their sum w."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _names: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _ranges: ClassVar[dict[str, Interval]] = {"w1": positive, "w2": non_negative, "w": _TOTAL}

    @property
    def w(self) -> Array:
        """w1 + w2."""
        return jnp.add(*jnp.broadcast_arrays(self.w1, self.w2))

    @property
    def theta(self) -> Array:
        """The point (1/(w+1), w1/(w+1)) of the simplex, on the last axis."""
        w1, w = jnp.broadcast_arrays(self.w1, self.w)
        return jnp.stack([1 / (w + 1), w1 / (w + 1)], axis=-1)

    @classmethod
    def _holding(cls, fixed: Params, name: str, value: Array) -> Params:
        held = {**fixed, name: value}
        if "w" in held and name in ("w1", "w2"):  # one weight then settles the other
            total, value = namespace(value).broadcast_arrays(held.pop("w"), value)
            held["w2" if name == "w1" else "w1"] = total - value
        return held


@functools.partial(jax.jit, static_argnums=(3, 4))
def _all_paths(
    model: Model, key: Array, given: Arrays, plan: tuple[Callable, int], shape: Shape
) -> Array:
    (draw, length), (model, given) = plan, lax.stop_gradient((model, given))
    paths = draw(length, model, seeds_for(key, shape), *given).astype(model._dtype)
    return jnp.where(jnp.broadcast_to(model._valid(), shape)[..., None], paths, np.nan)
