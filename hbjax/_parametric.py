"""What laws and models share: named parameters that broadcast, each with a domain."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import (
    common_shape,
    float_type,
    floats,
    is_traced,
    is_whole,
    namespace,
    narrow,
    numbers,
    require,
)
from hbjax._core.labels import BatchAxes, Labels, by_label, resolve
from hbjax._core.pytree import Node
from hbjax._core.types import Numbers, Output, Shape, Tree, Values
from hbjax._numerics.random import branch, places, seed_of
from hbjax._runtime import Cost, Job, Static, broadcast_map, for_each, hosted, on_host

Derived = TypeVar("Derived", bound="Parametric")

_NO_LABELS = (
    "has no labels. A fit gives those of its data to its model, which gives them to its laws of "
    "the same shape, but jit and vmap drop them. Index the fit, as in fit['a'].model"
)


class Condition(NamedTuple):
    """One requirement on one parameter."""

    name: str
    holds: Values
    domain: str


@dataclasses.dataclass(frozen=True)
class Interval:
    """The range of one parameter. Called with a name and a value, it gives their `Condition`."""

    low: float
    high: float
    text: str
    edges: tuple[float, ...] = ()  # the ends that belong to it

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    def __call__(self, name: str, value: Values) -> Condition:
        above = value >= self.low if self.low in self.edges else value > self.low
        below = value <= self.high if self.high in self.edges else value < self.high
        return Condition(name, above & below, self.text)


positive = Interval(0.0, np.inf, "finite and > 0")
non_negative = Interval(0.0, np.inf, "finite and >= 0", (0.0,))
open_unit = Interval(0.0, 1.0, "between 0 and 1")
up_to_one = Interval(0.0, 1.0, "> 0 and <= 1", (1.0,))
closed_unit = Interval(0.0, 1.0, "from 0 to 1", (0.0, 1.0))


def whole(name: str, value: Values, least: int = 0) -> Condition:
    return Condition(name, is_whole(value, least), f"a whole number >= {least}")


def argument(name: str, value: Numbers, condition: Callable[..., Condition], *extra: int) -> Any:
    """Check one argument of a method; a bad traced entry becomes NaN."""
    array = numbers(name, value)
    if not is_traced(array):
        array = np.asarray(array)
    _, holds, domain = condition(name, array, *extra)
    require(holds, name, array, domain)
    if is_traced(array):
        return jnp.where(holds, array, jnp.nan)
    # A Python number or an integer array must not widen float32 parameters.
    return value if np.isscalar(value) or getattr(value, "dtype", None) is not None else array


def argument_in(
    dtype: np.dtype, name: str, value: Numbers, condition: Callable[..., Condition]
) -> Any:
    """A checked argument, as an array of this float type."""
    array = numbers(name, argument(name, value, condition))
    return narrow(name, array, dtype, namespace(array))


def _if_valid(fn: Callable[..., Output], static: Static, member: Any, *args: object) -> Output:
    result = fn(*static, member, *args)
    return jax.tree.map(lambda value: jnp.where(member._valid(), value, np.nan), result)


def _seeded(draw: Callable, static: Static, members: tuple, places: Array, *lengths: int) -> Array:
    batch, seed, args = members
    return draw(*static, batch, branch(seed, places), *args, *lengths)


class Parametric(Node):
    """A pytree of parameters whose leading axes are a batch."""

    # Trailing axes that belong to one member of the batch, for the leaves that have any.
    _core_axes: ClassVar[dict[str, int]] = {}
    # For a parameter whose domain depends on others: their names.
    _coupled: ClassVar[dict[str, tuple[str, ...]]] = {}
    # Labels, and the batch shape that they are for. They are no part of the pytree, so that models
    # with other labels, or none, still have the same structure and share their programs.
    _labelling: tuple[Labels, Shape] | None = None

    def _assign(self, **values: Numbers) -> None:
        """Store the parameters, and raise if a concrete one is outside its domain."""
        self.__dict__.update(self._of(**values).__dict__)
        known = lambda value: np.nan if is_traced(value) else np.asarray(value, float)
        concrete = {name: known(values[name]) for name in self._leaves}
        traced = [name for name in self._leaves if is_traced(values[name])]
        with np.errstate(all="ignore"):
            for name, holds, domain in self._replace(**concrete)._domain():
                if name in concrete and not set(traced) & {name, *self._coupled.get(name, ())}:
                    require(np.asarray(holds), name, concrete[name], domain)

    @classmethod
    def _of(cls, **values: Any) -> Self:
        """Build from values that were checked before, or that may be NaN."""
        leaves = floats(**{name: values[name] for name in cls._leaves})
        node = cls._make(**{**values, **dict(zip(cls._leaves, leaves, strict=True))})
        common_shape(**node._batch_shapes())
        return node

    def _domain(self) -> Iterator[Condition]:
        """The conditions on the parameters, written to work on NumPy and JAX arrays alike."""
        raise NotImplementedError

    def _valid(self) -> Array:
        with np.errstate(all="ignore"):
            holds = [condition.holds for condition in on_host(self)._domain()]
        xp = namespace(*holds)
        return functools.reduce(xp.logical_and, xp.broadcast_arrays(*holds))

    def _batch_shapes(self) -> dict[str, Shape]:
        shapes = {name: np.shape(getattr(self, name)) for name in self._leaves}
        return {k: s[: len(s) - self._core_axes.get(k, 0)] for k, s in shapes.items()}

    @property
    def _cores(self) -> Shape:
        return tuple(self._core_axes.get(name, 0) for name in self._leaves)

    def _map(
        self, fn: Callable, static: Static, *points: Values, ranks: Shape = (), **options: Any
    ) -> Any:
        """`fn(*static, one member, *one of each point)`, with the `options` of `for_each`."""
        members = self._astype(float_type(*jax.tree.leaves(self), *points))
        cores = self._cores + ranks
        found = for_each(_if_valid, (fn, static), members, *points, cores=cores, **options)
        return self._checked(found)

    def _simulate(
        self,
        draw: Callable,
        static: Static,
        key: Array,
        shape: Shape,
        cost: Cost,
        *args: Any,
        lengths: Shape = (),
    ) -> Array:
        """`draw(*static, self, a seed for each entry of shape, *args, *lengths)`, as a `Job`."""
        cores = self._cores + (0,) * (len(args) + 3)  # a seed's two halves, and the places
        job = Job(_seeded, (draw, static), cost.tiling, cores, lengths)
        return self._checked(job((self._astype(self._dtype), seed_of(key), args), places(shape)))

    def _checked(self, result: Tree) -> Tree:
        """`result`, unless a fault that no constructor could see has made it NaN."""
        return result

    @property
    def batch_shape(self) -> Shape:
        """The shape that the parameters broadcast to."""
        return np.broadcast_shapes(*self._batch_shapes().values())

    def _batch_axes(self) -> BatchAxes:
        labels, shape = self._labelling or ((), None)
        return BatchAxes(self.batch_shape, list(labels) if shape == self.batch_shape else None)

    def _with_labels(self, labels: Labels | None, shape: Shape) -> Self:
        return self if labels is None else self._replace(_labelling=(labels, shape))

    def _passing_labels(self, derived: Derived) -> Derived:
        """A law or a model that was made from this one, with the same labels."""
        return derived._with_labels(*self._labelling) if self._labelling else derived

    def __getitem__(self, index: Any) -> Self:
        """Index the batch as an array, or by a label or a list of labels."""
        axes = self._batch_axes()
        if by_label(index) and axes.labels is None:
            raise KeyError(f"this {type(self).__name__} {_NO_LABELS}")
        where, labels = resolve(axes, index)

        def picked(xp: ModuleType, *leaves: Array) -> list[Array]:
            found = []
            for leaf, core in zip(leaves, self._cores, strict=True):
                own_axes = np.shape(leaf)[np.ndim(leaf) - core :]
                spread = xp.broadcast_to(leaf, axes.batch_shape + own_axes)
                found.append(xp.asarray(spread[(*where, *[slice(None)] * core)]))
            return found

        pick = functools.partial(picked, jnp) if is_traced(where) else hosted(picked)
        leaves, tree = jax.tree.flatten(self._astype(self._dtype))
        member = jax.tree.unflatten(tree, pick(*leaves))
        return member._with_labels(labels, member.batch_shape)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"this is one {type(self).__name__}, not a batch")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    @property
    def _dtype(self) -> np.dtype:
        return float_type(*jax.tree.leaves(self))

    def _points(self, **values: Numbers) -> list[Array]:
        """The named arguments, in one float type with the parameters."""
        return floats(parameters=np.zeros(0, self._dtype), **values)[1:]

    def _astype(self, dtype: np.dtype) -> Self:
        cast = lambda leaf: narrow("a parameter", numbers("a parameter", leaf), dtype, jnp)
        return jax.tree.map(cast, self)

    def _broadcast(self, shape: Shape) -> Self:
        """The same parameters with every leaf spread over the batch `shape`."""
        leaves = {}
        for name, batch in self._batch_shapes().items():
            leaf = jnp.asarray(getattr(self, name), self._dtype)
            leaves[name] = jnp.broadcast_to(leaf, shape + leaf.shape[len(batch) :])
        return self._replace(**leaves)

    def _each(
        self, fn: Callable[..., Output], *args: Array, ranks: Shape = (), block: int | None = None
    ) -> Output:
        """Apply `fn(one member, *args)` over the batch; invalid members give NaN.

        The arguments are scalars, unless `ranks` leaves them trailing axes.
        """
        leaves, tree = jax.tree.flatten(self._astype(float_type(*jax.tree.leaves(self), *args)))
        ranks = self._cores + (ranks or (0,) * len(args))

        def of_member(*values: Array) -> Output:
            member = jax.tree.unflatten(tree, values[: len(leaves)])
            return _if_valid(fn, (), member, *values[len(leaves) :])

        return broadcast_map(of_member, [*leaves, *args], ranks, block)

    def _shown(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._leaves}

    def __repr__(self) -> str:
        def show(value: object) -> str:
            if is_traced(value) or not isinstance(value, Array | np.ndarray):
                return repr(value)
            number: Any = {"float_kind": lambda x: f"{x:.6g}"}
            brief: Any = {"separator": ", ", "threshold": 6, "edgeitems": 2}
            return np.array2string(np.asarray(value), formatter=number, **brief)

        fields = ", ".join(f"{name}={show(value)}" for name, value in self._shown().items())
        return f"{type(self).__name__}({fields})"
