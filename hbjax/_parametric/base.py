"""The base class, and the functions that build, check and reshape its instances."""

import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import (
    common_shape,
    dtype_of,
    floats,
    is_traced,
    namespace,
    narrow,
    numbers,
    require,
)
from hbjax._core.labels import BatchAxes, Labels, by_label, resolve
from hbjax._core.pytree import Node, leaf_names
from hbjax._core.types import Numbers, Shape, Tree
from hbjax._parametric.domains import Condition
from hbjax._runtime import hosted, on_host

AnyParametric = TypeVar("AnyParametric", bound="Parametric")

_NO_LABELS = (
    "has no labels. A fit gives those of its data to its model, which gives them to its laws of "
    "the same shape, but jit and vmap drop them. Index the fit, as in fit['a'].model"
)


class Parametric(Node):
    """A pytree of parameters whose leading axes are a batch. One entry of it is a *member*.

    A subclass names its parameters in `_leaves`, gives their `_domain`, and calls `_assign` in its
    constructor.
    """

    # Trailing axes that belong to one member of the batch, for the leaves that have any.
    _core_axes: ClassVar[dict[str, int]] = {}
    # For a parameter whose domain depends on others: their names.
    _coupled: ClassVar[dict[str, tuple[str, ...]]] = {}
    # Labels, and the batch shape that they are for. They are no part of the pytree, so that models
    # with other labels, or none, still have the same structure and share their programs.
    _labelling: tuple[Labels, Shape] | None = None

    def _assign(self, **values: Numbers) -> None:
        """Store the parameters, and raise if a concrete one is outside its domain."""
        self.__dict__.update(assemble(type(self), **values).__dict__)
        known = lambda value: np.nan if is_traced(value) else np.asarray(value, float)
        concrete = {name: known(values[name]) for name in self._leaves}
        traced = [name for name in self._leaves if is_traced(values[name])]
        with np.errstate(all="ignore"):
            for name, holds, domain in self._replace(**concrete)._domain():
                if name in concrete and not set(traced) & {name, *self._coupled.get(name, ())}:
                    require(np.asarray(holds), name, concrete[name], domain)

    def _domain(self) -> Iterator[Condition]:
        """The conditions on the parameters, written to work on NumPy and JAX arrays alike."""
        raise NotImplementedError

    def _batch_shapes(self) -> dict[str, Shape]:
        shapes = {name: np.shape(getattr(self, name)) for name in self._leaves}
        return {k: s[: len(s) - self._core_axes.get(k, 0)] for k, s in shapes.items()}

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

    def __getitem__(self, index: Any) -> Self:
        """Index the batch as an array, or by a label or a list of labels."""
        axes = self._batch_axes()
        if by_label(index) and axes.labels is None:
            raise KeyError(f"this {type(self).__name__} {_NO_LABELS}")
        where, labels = resolve(axes, index)

        def picked(xp: ModuleType, *leaves: Array) -> list[Array]:
            found = []
            for leaf, core in zip(leaves, cores_of(self), strict=True):
                own_axes = np.shape(leaf)[np.ndim(leaf) - core :]
                spread = xp.broadcast_to(leaf, axes.batch_shape + own_axes)
                found.append(xp.asarray(spread[(*where, *[slice(None)] * core)]))
            return found

        pick = functools.partial(picked, jnp) if is_traced(where) else hosted(picked)
        leaves, tree = jax.tree.flatten(as_type(self, self._dtype))
        member = jax.tree.unflatten(tree, pick(*leaves))
        return labelled(member, labels, member.batch_shape)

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
        return dtype_of(self)

    def _points(self, **values: Numbers) -> list[Array]:
        """The named arguments, in one float type with the parameters."""
        return floats(parameters=np.zeros(0, self._dtype), **values)[1:]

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


def assemble(kind: type[AnyParametric], /, **values: Any) -> AnyParametric:
    """An instance from values that were checked before, or that may be NaN."""
    node = kind._make(**values)
    names = leaf_names(node)
    leaves = floats(**{name: values[name] for name in names})
    node = node._replace(**dict(zip(names, leaves, strict=True)))
    common_shape(**node._batch_shapes())
    return node


def is_valid(batch: Parametric) -> Array:
    """Whether each member's parameters are inside their domain."""
    with np.errstate(all="ignore"):
        holds = [condition.holds for condition in on_host(batch)._domain()]
    xp = namespace(*holds)
    return functools.reduce(xp.logical_and, xp.broadcast_arrays(*holds))


def checked(batch: Parametric, result: Tree) -> Tree:
    """`result`, which was computed from `batch`. It raises if a user's function made it NaN."""
    return batch._checked(result)


def cores_of(batch: Parametric) -> Shape:
    """For each leaf, the number of trailing axes that belong to one member."""
    return tuple(batch._core_axes.get(name, 0) for name in batch._leaves)


def as_type(batch: AnyParametric, dtype: np.dtype) -> AnyParametric:
    """The same parameters as JAX arrays of this float type."""
    cast = lambda leaf: narrow("a parameter", numbers("a parameter", leaf), dtype, jnp)
    return jax.tree.map(cast, batch)


def broadcast(batch: AnyParametric, shape: Shape) -> AnyParametric:
    """The same parameters, with every leaf spread over the batch `shape`."""
    leaves = {}
    for name, own_shape in batch._batch_shapes().items():
        leaf = jnp.asarray(getattr(batch, name), batch._dtype)
        leaves[name] = jnp.broadcast_to(leaf, shape + leaf.shape[len(own_shape) :])
    return batch._replace(**leaves)


def labelled(batch: AnyParametric, labels: Labels | None, shape: Shape) -> AnyParametric:
    """The same parameters, with labels that hold as long as the batch has this shape."""
    return batch if labels is None else batch._replace(_labelling=(labels, shape))


def with_labels_of(source: Parametric, derived: AnyParametric) -> AnyParametric:
    """A law or a model that was made from `source`, with the same labels."""
    return labelled(derived, *source._labelling) if source._labelling else derived
