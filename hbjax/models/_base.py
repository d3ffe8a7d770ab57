"""The base of all models."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import dtype_of, namespace, sample_shape
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Names, Pair, Params, Shape
from hbjax._parametric import (
    Estimable,
    Interval,
    ParameterSpace,
    assemble,
    for_each_member,
    is_valid,
    non_negative,
    positive,
    simulate,
    space_of,
    with_labels_of,
)
from hbjax._runtime import Cost, elementwise, hosted, plus
from hbjax.laws import AnyLaw, Ruled, WithWeights
from hbjax.models._methods import refuse_overrides
from hbjax.models._vectors import as_entries

# One result of this many floats takes 8 GiB, and its intermediate arrays more.
_MAX_ENTRIES = 2**30
WEIGHT_RANGES = {"w1": positive, "w2": non_negative, "w": Interval(0.0, np.inf, "> 0", (np.inf,))}
_ENTRIES_IN_A_TILE = 2**18
_MOST_IN_A_TILE = 2**26
_FEWEST_IN_A_TILE = 256


def _float_paths(draw: Callable[..., Array], model: "Model", seeds: Pair, *args: Any) -> Array:
    """`draw` as floats, with NaN for an invalid model, and no derivative."""
    *given, length = args
    model, given = lax.stop_gradient((model, given))
    paths = draw(model, seeds, *given, length).astype(dtype_of(model))
    return jnp.where(jnp.broadcast_to(is_valid(model), seeds[0].shape)[..., None], paths, np.nan)


class Traits(NamedTuple):
    """What a class of models is good for."""

    describes_waits: bool = False  # whether it is a model of `WaitingTimes`
    has_memory: bool = False  # whether its chances depend on the successes so far
    reach: float = np.inf  # the last trial that it can simulate


class Model(Ruled, Estimable):
    """Parameters, or a batch of them. The pytree's leaves are the parameters, in order.

    Users subclass models and name their parameters, so a model keeps every plain name free for
    them. Other layers ask it through `space_of`, `traits_of` and `rule_of`.
    """

    _traits: ClassVar[Traits] = Traits()
    _takes_definitions: ClassVar[bool] = False  # whether a subclass may write its own chances

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        is_ours = lambda kind: kind.__module__.startswith("hbjax.")
        if not is_ours(cls):
            refuse_overrides(cls, next(filter(is_ours, cls.__mro__)), cls._takes_definitions)

    def _law(self, law: type[AnyLaw], **fields: object) -> AnyLaw:
        """A law that takes the parameters it names from this model, unless `fields` has them."""
        taken = {name: getattr(self, name) for name in leaf_names(law) if name not in fields}
        return with_labels_of(self, assemble(law, **taken, **fields))

    def _paths(self, draw: Callable, key: Array, length: int, shape: Shape, *given: Any) -> Array:
        """`draw(model, seeds, *given, length)` as floats: a path for each seed of `shape`."""
        # Paths go step by step, so a tile should have hundreds of them, if they fit in memory.
        paths_in = lambda entries: max(entries // max(length, 1), 1)
        fewest = min(_FEWEST_IN_A_TILE, paths_in(_MOST_IN_A_TILE))
        most = max(paths_in(_ENTRIES_IN_A_TILE), fewest)
        cost = Cost(point=max(length, 64) // 8, most_points=most)
        return simulate(self, _float_paths, (draw,), key, shape, cost, *given, lengths=(length,))

    def _table(self, fn: Callable, lengths: Shape, *points: Array, exp: bool = False) -> Array:
        """`fn(one member, *points, *lengths)`, or its exponential. It is cut from a larger one."""
        cost = Cost(math.prod(lengths))
        table = for_each_member(
            self, fn, (), *points, cost=cost, lengths=lengths, block=_MAX_ENTRIES
        )
        return hosted(lambda xp, logs: xp.exp(logs))(table) if exp else table


def result_shape(
    shape: int | Sequence[int], batch_shape: Shape, length: int, instead: str = ""
) -> Shape:
    """`shape + batch_shape`, if `length` entries for each of its members fit in memory.

    `instead` ends the error's message with what the user might do.
    """
    full = sample_shape(shape) + batch_shape
    entries = int(np.prod(full, dtype=object)) * length
    if entries > _MAX_ENTRIES:
        limit = f"above the limit of {_MAX_ENTRIES:,}"
        raise ValueError(f"the result would have {entries:,} entries, {limit}{instead}")
    return full


def traits_of(model: Model | type[Model]) -> Traits:
    """The traits of a model, or of its class."""
    return model._traits


def contains(outer: type[Model], inner: type[Model]) -> bool:
    """Whether every model of the class `inner` is one of `outer` too."""
    is_harmonic = space_of(inner).harmonic_at == {}
    return inner is outer or (is_harmonic and space_of(outer).harmonic_at is not None)


def held_entries(model: type[Model], fixed: object) -> dict[str, Any]:
    """A user's `fixed`, with its names checked and each vector split into its entries."""
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f'fixed must map names to values, as {{"w2": 0}} does; got {fixed!r}')
    space = space_of(model)
    entries = as_entries(fixed or {}, space.names)
    for name in entries:
        if name not in space.ranges:
            known = ", ".join(dict.fromkeys([*space.names, *space.ranges]))
            raise ValueError(f"fixed has the unknown name {name!r}; {model.__name__} has {known}")
    return entries


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must hold parameters, as HarmonicTrials(1, 2) does; got {model!r}")


class WeightSpace(ParameterSpace):
    """The space of a model with the weights w1 and w2, in which their sum w can be held too."""

    def holding(self, fixed: Params, name: str, value: Array) -> Params:
        held = {**fixed, name: value}
        if "w" in held and name in ("w1", "w2"):  # one weight then settles the other
            total, value = namespace(value).broadcast_arrays(held.pop("w"), value)
            held["w2" if name == "w1" else "w1"] = total - value
        return held


class Weighted(Model, WithWeights):
    """A model with the weights w1 and w2."""

    _leaves: ClassVar[Names] = ("w1", "w2")
    _space = WeightSpace(_leaves, WEIGHT_RANGES)

    @property
    def w(self) -> Array:
        """The sum w1 + w2 of the two weights."""
        return plus(self.w1, self.w2)

    @property
    def theta(self) -> Array:
        """The point (1/(w+1), w1/(w+1)) of the simplex, on the last axis."""
        point = lambda xp, w1, w: xp.stack([1 / (w + 1), w1 / (w + 1)], axis=-1)
        return elementwise(point, self.w1, self.w)
