"""Keeping a batch on the devices that it came on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from hbjax._core.checks import is_traced
from hbjax._core.types import Output, Tree


class Layout(NamedTuple):
    """Which axes of a mesh each batch axis is split over."""

    mesh: Any
    axes: tuple[Any, ...]

    def spec(self) -> PartitionSpec:
        return PartitionSpec(*self.axes)

    def place(self, tree: Tree) -> Tree:
        """Lay out arrays that start with the batch axes."""
        sharding = NamedSharding(self.mesh, self.spec())
        if not is_traced(tree):
            return jax.device_put(tree, sharding)
        explicit = AxisType.Explicit in self.mesh.axis_types
        constrain = jax.sharding.reshard if explicit else jax.lax.with_sharding_constraint
        return constrain(tree, sharding)

    def on_each_device(self, fn: Callable[..., Output]) -> Callable[..., Output]:
        """`fn` on each device's share of arguments that all start with the batch axes."""
        # The shares never communicate, so there is nothing for `check_vma` to check.
        spec = self.spec()
        return jax.shard_map(fn, mesh=self.mesh, in_specs=spec, out_specs=spec, check_vma=False)


def sharding_of(leaf: object) -> NamedSharding | None:
    """The array's sharding, or None unless it is on a mesh of several devices."""
    if not isinstance(leaf, Array):
        return None
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    return sharding if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1 else None


def layout_of(rank: int, *arrays: tuple[object, int]) -> Layout | None:
    """The layout for a batch of `rank` axes, taken from the first array that is split.

    Each array comes with its own number of batch axes. The result is None if none is split.
    """
    for array, own_rank in arrays:
        if (sharding := sharding_of(array)) is not None:
            axes = (*sharding.spec, *[None] * own_rank)[:own_rank]
            if any(axis is not None for axis in axes):
                return Layout(sharding.mesh, (None,) * (rank - own_rank) + axes)
    return None


def is_split(tree: object) -> bool:
    """Whether some concrete array has its parts on several devices."""
    return any(isinstance(x, Array) and not x.is_fully_replicated for x in jax.tree.leaves(tree))


def device_of(tree: object) -> Any:
    """The one device that the caller put some of these arrays on, or None."""
    for leaf in jax.tree.leaves(tree):
        placed = isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed
        if placed and len(leaf.devices()) == 1:
            return next(iter(leaf.devices()))
    return None


def beside(source: object, tree: Tree) -> Tree:
    """`tree`, which was made on the host from `source`, on the device that `source` is on."""
    device = device_of(source)
    return tree if device is None else jax.device_put(tree, device)


def as_arrays(source: object, tree: object) -> Any:
    """`beside`, with every leaf a JAX array. Under `jit` they stay concrete, and can be checked."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, device_of(source))


def automatic(mesh: Mesh) -> Mesh:
    """The same mesh, with the compiler choosing the layout of intermediate arrays."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def keep_layout(layout: Layout | None, fn: Callable[..., Output], *args: object) -> Output:
    """`fn(*args)`, partitioned by the compiler, with its result in `layout`."""
    if layout is None:
        return fn(*args)
    if is_traced(args):
        with jax.sharding.use_abstract_mesh(getattr(layout.mesh, "abstract_mesh", layout.mesh)):
            return jax.sharding.auto_axes(fn, out_sharding=layout.spec())(*args)
    mesh = automatic(layout.mesh)

    def moved(leaf: Array) -> Array:
        sharding = sharding_of(leaf)
        return jax.device_put(leaf, NamedSharding(mesh, sharding.spec)) if sharding else leaf

    with jax.set_mesh(mesh):
        result = fn(*jax.tree.map(moved, args))
    return layout.place(result)
