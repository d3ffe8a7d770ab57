"""What laws and models share: named parameters that broadcast, each with a domain."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._checks import common_shape, float_type, floats, is_traced, is_whole, numbers, require
from hbjax._pytree import Node
from hbjax._sharding import keep_layout, layout_of

# This many points keep the intermediate arrays of an elementwise function in cache.
CACHE_BLOCK = 2**16


class Condition(NamedTuple):
    """One requirement on one parameter."""

    name: str
    holds: Any
    domain: str


def positive(name: str, value: Any) -> Condition:
    return Condition(name, (value > 0) & (value < np.inf), "finite and > 0")


def non_negative(name: str, value: Any) -> Condition:
    return Condition(name, (value >= 0) & (value < np.inf), "finite and >= 0")


def whole(name: str, value: Any, least: int = 0) -> Condition:
    return Condition(name, is_whole(value, least), f"a whole number >= {least}")


def argument(name: str, value: Any, condition: Callable[..., Condition], *extra: Any) -> Any:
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


class Parametric(Node):
    """A pytree of parameters whose leading axes are a batch."""

    # Trailing axes that belong to one member of the batch, for the leaves that have any.
    _core_axes: ClassVar[dict[str, int]] = {}
    # For a parameter whose domain depends on others: their names.
    _coupled: ClassVar[dict[str, tuple[str, ...]]] = {}

    def _assign(self, **values: Any) -> None:
        """Store the parameters, and raise if a concrete one is outside its domain."""
        self.__dict__.update(self._of(**values).__dict__)
        concrete = {
            name: np.asarray(values[name], float) if not is_traced(values[name]) else np.nan
            for name in self._leaves
        }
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
        holds = jnp.broadcast_arrays(*(condition.holds for condition in self._domain()))
        return functools.reduce(jnp.logical_and, holds)

    def _batch_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: np.shape(getattr(self, name)) for name in self._leaves}
        return {k: s[: len(s) - self._core_axes.get(k, 0)] for k, s in shapes.items()}

    def _batched_leaves(self) -> list[tuple[Any, int]]:
        return [(getattr(self, name), len(shape)) for name, shape in self._batch_shapes().items()]

    def _simulate(
        self, fn: Callable[..., Any], key: Array, *static: Any, shape: tuple[int, ...]
    ) -> Any:
        """`fn(self, key, *static, shape)`, sharded as the batch that `shape` ends in."""
        rank = len(self.batch_shape)
        layout = layout_of(rank, *self._batched_leaves())
        draw = lambda member, key: fn(member, key, *static, shape)
        return keep_layout(layout, len(shape) - rank, draw, self, key)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return np.broadcast_shapes(*self._batch_shapes().values())

    @property
    def _dtype(self) -> np.dtype:
        return float_type(*jax.tree.leaves(self))

    def _astype(self, dtype: Any) -> Self:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def _broadcast(self, shape: tuple[int, ...]) -> Self:
        """The same parameters with every leaf spread over the batch `shape`."""
        leaves = {}
        for name, batch in self._batch_shapes().items():
            leaf = jnp.asarray(getattr(self, name), self._dtype)
            leaves[name] = jnp.broadcast_to(leaf, shape + leaf.shape[len(batch) :])
        return self._replace(**leaves)

    def _each(
        self,
        fn: Callable[..., Any],
        *args: Any,
        ranks: Sequence[int] = (),
        block: int | None = None,
    ) -> Any:
        """Apply `fn(one member, *args)` over the batch; invalid members give NaN.

        The arguments are scalars, unless `ranks` leaves them trailing axes.
        """
        leaves, tree = jax.tree.flatten(self._astype(float_type(*jax.tree.leaves(self), *args)))
        ranks = [
            *(self._core_axes.get(name, 0) for name in self._leaves),
            *(ranks or [0] * len(args)),
        ]

        def one(*values: Array) -> Any:
            member = jax.tree.unflatten(tree, values[: len(leaves)])
            valid = member._valid()
            result = fn(member, *values[len(leaves) :])
            return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), result)

        return broadcast_map(one, [*leaves, *args], ranks, block)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if is_traced(value) or not isinstance(value, Array | np.ndarray):
                return repr(value)
            number: Any = {"float_kind": lambda x: f"{x:.6g}"}
            return np.array2string(
                np.asarray(value), separator=", ", threshold=6, edgeitems=2, formatter=number
            )

        fields = ", ".join(f"{name}={show(getattr(self, name))}" for name in self._leaves)
        return f"{type(self).__name__}({fields})"


def broadcast_map(
    fn: Callable[..., Any], args: Sequence[Array], ranks: Sequence[int], block: int | None = None
) -> Any:
    """Map `fn` over the broadcast leading axes of `args`, leaving `ranks` trailing axes to it.

    An argument is not repeated along axes that it lacks, so work that depends on the parameters
    alone is done once for all points. At most `block` points are held in memory at a time.
    """
    batches = [arg.shape[: arg.ndim - rank] for arg, rank in zip(args, ranks, strict=True)]
    shape = np.broadcast_shapes(*batches)
    cores = [arg.shape[len(batch) :] for arg, batch in zip(args, batches, strict=True)]
    padded = [(1,) * (len(shape) - len(batch)) + batch for batch in batches]
    size = int(np.prod(shape))
    # Blocks that only serve the cache would undo the compiler's split of the work over devices.
    split = jax.sharding.get_abstract_mesh().size > 1
    if block is not None and size > block and not (split and block >= CACHE_BLOCK):
        axis = int(np.argmax(shape))
        varying = {
            i: jnp.moveaxis(args[i].reshape(batch + cores[i]), axis, 0)
            for i, batch in enumerate(padded)
            if batch[axis] > 1
        }

        def part(own: dict[int, Array]) -> Any:
            parts = [jnp.moveaxis(own[i], 0, axis) if i in own else a for i, a in enumerate(args)]
            result = broadcast_map(fn, parts, ranks, block)
            return jax.tree.map(lambda value: jnp.moveaxis(value, axis, 0), result)

        result = map_blocks(part, varying, max(block * shape[axis] // size, 1))
        return jax.tree.map(lambda value: jnp.moveaxis(value, 0, axis), result)

    for axis in reversed(range(len(shape))):
        in_axes = tuple(None if batch[axis] == 1 else 0 for batch in padded)
        fn = jax.vmap(fn, in_axes=in_axes, axis_size=shape[axis])
    squeezed = [
        arg.reshape(tuple(n for n in batch if n != 1) + core)
        for arg, batch, core in zip(args, padded, cores, strict=True)
    ]
    return fn(*squeezed)


def map_blocks(fn: Callable[[Any], Any], tree: Any, block: int) -> Any:
    """Apply `fn` to equal blocks of the leading axis of `tree`, and join the results.

    The last block is filled up with copies, where `lax.map` would compile `fn` a second time.
    """
    size = jax.tree.leaves(tree)[0].shape[0]
    if size <= block:
        return fn(tree)
    count = -(-size // block)
    block = -(-size // count)

    def split(leaf: Array) -> Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, block, *leaf.shape[1:])

    result = lax.map(fn, jax.tree.map(split, tree))
    return jax.tree.map(lambda leaf: leaf.reshape(count * block, *leaf.shape[2:])[:size], result)
