"""The base of all models."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import namespace, sample_shape
from hbjax._core.types import Operand, Pair, Params, Shape
from hbjax._parametric import Interval, non_negative, positive
from hbjax._runtime import Cost, elementwise, hosted, plus
from hbjax.laws import AnyLaw, HarmonicRule, Rule
from hbjax.models._methods import refuse_overrides
from hbjax.models._vectors import as_entries

# One result of this many floats takes 8 GiB, and its intermediate arrays more.
_MAX_ENTRIES = 2**30
_TOTAL = Interval(0.0, np.inf, "> 0", (np.inf,))
_ENTRIES_IN_A_TILE, _MOST_IN_A_TILE = 2**18, 2**26
_FEWEST_IN_A_TILE = 256


def _float_paths(draw: Callable[..., Array], model: "Model", seeds: Pair, *args: Any) -> Array:
    """`draw` as floats, with NaN for an invalid model, and no derivative."""
    *given, length = args
    model, given = lax.stop_gradient((model, given))
    paths = draw(model, seeds, *given, length).astype(model._dtype)
    return jnp.where(jnp.broadcast_to(model._valid(), seeds[0].shape)[..., None], paths, np.nan)


class Model(Rule):
    """Parameters, or a batch of them. The pytree's leaves are the parameters, in order."""

    _names: ClassVar[tuple[str, ...]]  # the leaves that can be estimated
    _ranges: ClassVar[dict[str, Interval]]  # of all that a fit can hold fixed
    # The values of its further parameters at which the model is the harmonic one, if it ever is.
    _harmonic_at: ClassVar[dict[str, float] | None] = None
    _reach: ClassVar[float] = np.inf  # the last trial that it can simulate
    _describes_waits: ClassVar[bool] = False  # whether it is a model of `WaitingTimes`
    _takes_definitions: ClassVar[bool] = False  # whether a subclass may write its own chances

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        is_ours = lambda kind: kind.__module__.startswith("hbjax.")
        if not is_ours(cls):
            refuse_overrides(cls, next(filter(is_ours, cls.__mro__)), cls._takes_definitions)

    @classmethod
    def _contains(cls, other: type["Model"]) -> bool:
        return other is cls or (other._harmonic_at == {} and cls._harmonic_at is not None)

    @classmethod
    def _held_entries(cls, fixed: object) -> dict[str, Any]:
        """A user's `fixed`, with its names checked and each vector split into its entries."""
        if not isinstance(fixed, Mapping | None):
            raise TypeError(f'fixed must map names to values, as {{"w2": 0}} does; got {fixed!r}')
        entries = as_entries(fixed or {}, cls._names)
        for name in entries:
            if name not in cls._ranges:
                known = ", ".join(dict.fromkeys([*cls._names, *cls._ranges]))
                raise ValueError(f"fixed has the unknown name {name!r}; {cls.__name__} has {known}")
        return entries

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

    def _with_vector(self, vector: Iterable[Array]) -> Self:
        return self._replace(**dict(zip(self._names, vector, strict=True)))

    @classmethod
    def _at(cls, vector: Iterable[Array]) -> Self:
        """The model with these parameters, in the order of `_names`; unchecked."""
        return cls._make()._with_vector(vector)

    def _law(self, law: type[AnyLaw], **fields: object) -> AnyLaw:
        """A law that takes the parameters it names from this model, unless `fields` has them."""
        taken = {name: getattr(self, name) for name in law._leaves if name not in fields}
        return self._passing_labels(law._of(**taken, **fields))

    def _paths(self, draw: Callable, key: Array, length: int, shape: Shape, *given: Any) -> Array:
        """`draw(model, seeds, *given, length)` as floats: a path for each seed of `shape`."""
        # Paths go step by step, so a tile should have hundreds of them, if they fit in memory.
        fitting = lambda entries: max(entries // max(length, 1), 1)
        most = max(fitting(_ENTRIES_IN_A_TILE), min(_FEWEST_IN_A_TILE, fitting(_MOST_IN_A_TILE)))
        cost = Cost(point=max(length, 64) // 8, most_points=most)
        return self._simulate(_float_paths, (draw,), key, shape, cost, *given, lengths=(length,))

    def _table(self, fn: Callable, lengths: Shape, *points: Array, exp: bool = False) -> Array:
        """`fn(one member, *points, *lengths)`, or its exponential. It is cut from a larger one."""
        cost = Cost(math.prod(lengths))
        table = self._map(fn, (), *points, cost=cost, lengths=lengths, block=_MAX_ENTRIES)
        return hosted(lambda xp, logs: xp.exp(logs))(table) if exp else table

    def _result_shape(
        self, shape: int | Sequence[int], length: int, instead: str = "", batch: Shape | None = None
    ) -> Shape:
        """`shape + batch_shape`, if `length` entries for each of its members fit in memory."""
        full = sample_shape(shape) + (self.batch_shape if batch is None else batch)
        entries = int(np.prod(full, dtype=object)) * length
        if entries > _MAX_ENTRIES:
            limit = f"above the limit of {_MAX_ENTRIES:,}"
            raise ValueError(f"the result would have {entries:,} entries, {limit}{instead}")
        return full


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must hold parameters, as HarmonicTrials(1, 2) does; got {model!r}")


class Weighted(Model, HarmonicRule):
    """A model with the weights w1 and w2. A fit can also hold their sum w."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _names: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _ranges: ClassVar[dict[str, Interval]] = {"w1": positive, "w2": non_negative, "w": _TOTAL}

    @property
    def w(self) -> Array:
        """w1 + w2."""
        return plus(self.w1, self.w2)

    @property
    def theta(self) -> Array:
        """The point (1/(w+1), w1/(w+1)) of the simplex, on the last axis."""
        point = lambda xp, w1, w: xp.stack([1 / (w + 1), w1 / (w + 1)], axis=-1)
        return elementwise(point, self.w1, self.w)

    @classmethod
    def _holding(cls, fixed: Params, name: str, value: Array) -> Params:
        held = {**fixed, name: value}
        if "w" in held and name in ("w1", "w2"):  # one weight then settles the other
            total, value = namespace(value).broadcast_arrays(held.pop("w"), value)
            held["w2" if name == "w1" else "w1"] = total - value
        return held
