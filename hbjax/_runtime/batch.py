"""Running a compiled kernel over any number of data sets, on any number of devices."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hbjax._core.checks import namespace, round_up
from hbjax._core.types import Output, Shape, Tree, Values
from hbjax._runtime.blocks import map_blocks
from hbjax._runtime.devices import Layout, automatic, layout_of
from hbjax._runtime.programs import Static, can_run_now, on_cpu, run
from hbjax._runtime.tiles import LEAST_WIDTH, Job, Tiling, cores_after, cut, tile_length

# A job is small up to this many rows, over all its data sets. A kernel goes over them many times.
_SMALL_JOB = 2**14
# A small batch has blocks of this many data sets, or of four times as many.
_FEW = 16
# Up to so many data sets and rows in all, generous padding costs less than one more program.
_SEVERAL = 512
_CHEAP_ROWS = 2**19
# A fused program is so quick that it takes long tiles, which it goes through in short blocks.
_FUSED_TILE = 2048
_FUSED_BLOCK = 64


class Batch(Protocol):
    """A pytree of data sets, whose leaves all start with the batch axes."""

    @property
    def batch_shape(self) -> Shape: ...

    def spread(self, shape: Shape) -> Self:
        """The same data, repeated over a larger batch."""

    def rounded(self, small: bool) -> Self:
        """The same data, filled up to the widths that like data have in a small or a large job."""


Sets = TypeVar("Sets", bound=Batch)
Part = TypeVar("Part", bound=Batch, covariant=True)


class InParts(Protocol[Part]):
    """Data sets that are held as one `Batch`, or as several of different widths."""

    def by_parts(self, fn: Callable[[Part, Tree], Output], extras: Tree) -> Output:
        """`fn(part, its extras)`, joined over the parts."""


def rounded(data: Sets, size: int, rows: Callable[[Sets], int]) -> Sets:
    """The data, filled up to the widths that suit a job of `size` data sets."""
    if size <= _SEVERAL:
        wide = data.rounded(small=True)
        if size <= _FEW or size * rows(wide) <= _CHEAP_ROWS:
            return wide
    return data.rounded(small=False)


def _blocks(rows: int, staged: bool, fused: bool, points: int, members: int) -> Tiling:
    """The tiling for `members` data sets of this many rows. Such a job has no `points`."""
    if on_cpu() and members * max(rows, LEAST_WIDTH) <= _SMALL_JOB:
        block = 1 if members < 4 else tile_length(max(members, _FEW), 4 * _FEW)
        return Tiling((1, block), small=True, optimised=False, staged=staged)
    block = tile_length(members, _FUSED_TILE if fused else _block_for(rows))
    return Tiling((1, block), small=False, optimised=True, fused=fused)


def _block_for(rows: int) -> int:
    """The number of data sets in a block, if each has this many rows.

    On a CPU they are few enough to stay in cache, and elsewhere enough to fill the device.
    """
    most_sets, most_rows = (1024, 2**19) if on_cpu() else (2**17, 2**26)
    return min(most_sets, round_up(most_rows // rows))


def _spread(data: Batch, extras: object, shape: Shape) -> tuple[Batch, object]:
    """The data and the extras, broadcast to this batch shape."""
    widen = lambda leaf: leaf if leaf.shape == shape else namespace(leaf).broadcast_to(leaf, shape)
    return data.spread(shape), jax.tree.map(widen, extras)


def _flatten(data: Batch, extras: object, shape: Shape) -> tuple[Batch, object]:
    """The data and the extras, broadcast to this batch shape and then put on one axis."""
    flat = lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])
    return jax.tree.map(flat, _spread(data, extras, shape))


def _restore(leaf: Values, shape: Shape) -> Values:
    """A result of a flattened batch, without its padding and in the batch's shape."""
    return leaf[: math.prod(shape)].reshape(shape + leaf.shape[1:])


def _shape_of(data: Batch, extras: object) -> Shape:
    return np.broadcast_shapes(data.batch_shape, *map(np.shape, jax.tree.leaves(extras)))


def _in_blocks(kernel: Callable, settings: object, block: int, batch: tuple[Batch, object]) -> Any:
    """The kernel over a batch of any shape, with `block` data sets at a time."""
    shape = _shape_of(*batch)
    flat = _flatten(*batch, shape)
    of_block = lambda part: kernel(settings, *part)
    if 0 in shape:
        # An empty batch has empty results, whose other axes follow from one imagined data set.
        as_one = lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype)
        shapes = jax.eval_shape(of_block, jax.tree.map(as_one, flat))
        return jax.tree.map(lambda like: jnp.zeros(shape + like.shape[1:], like.dtype), shapes)
    return jax.tree.map(lambda leaf: _restore(leaf, shape), map_blocks(of_block, flat, block))


def _on_devices(static: Static, layout: Layout, batch: tuple[Batch, object]) -> object:
    """`_in_blocks` on each device's share of the batch."""
    return layout.on_each_device(functools.partial(_in_blocks, *static))(batch)


def _over_mesh(static: Static, mesh: Mesh, shape: Shape, data: Batch, extras: object) -> object:
    """Spread data that this process holds over its devices of the mesh, whatever their number."""
    if mesh.is_multi_process or jax.sharding.get_abstract_mesh() != mesh.abstract_mesh:
        mesh = automatic(mesh.local_mesh)  # but one that the caller has set must stay as it is
    layout = Layout(mesh, (mesh.axis_names,))
    size = math.prod(shape)
    traced = not can_run_now(data, extras)
    data, extras = jax.tree.map(jnp.asarray if traced else np.asarray, (data, extras))
    flat = _flatten(data, extras, shape)
    with contextlib.nullcontext() if traced else jax.set_mesh(mesh):
        length = math.ceil(size / mesh.size) * mesh.size
        filled = jax.tree.map(lambda leaf: cut(leaf, (slice(None),), (length,)), flat)
        result = run(_on_devices, (static, layout), layout.place(filled))
    if len(shape) == 1 and size % mesh.size == 0:
        return result
    whole = Layout(mesh, ()).place(result) if traced else jax.tree.map(np.asarray, result)
    return jax.tree.map(lambda leaf: jnp.asarray(_restore(leaf, shape)), whole)


def over_datasets(
    kernel: Callable[..., Output],
    settings: object,
    rows: Callable[[Sets], int],
    data: InParts[Sets],
    extras: object,
    mesh: Mesh | None = None,
    fusable: bool = False,
) -> Output:
    """`kernel(settings, data, extras)` for every data set, a block at a time.

    Args:
        kernel: A function whose arrays and results all have one leading axis, for the block. It may
            get data that were filled up with empty rows.
        settings: The kernel's first argument, which must be hashable.
        rows: Gives the length of what the kernel holds for each data set.
        data: The data sets.
        extras: Arrays that broadcast against the batch.
        mesh: Devices to spread the data sets over, unless they are on several already.
        fusable: Whether the kernel is many light operations, with no scatter or sort among them.
    """

    def of_part(part: Sets, own_extras: object) -> object:
        shape = _shape_of(part, own_extras)
        # A batch that is split over devices shows it in its first leaf, or in an extra.
        first_leaf = jax.tree.leaves(part)[0], len(part.batch_shape)
        extra_leaves = [(leaf, np.ndim(leaf)) for leaf in jax.tree.leaves(own_extras)]
        layout = layout_of(len(shape), first_leaf, *extra_leaves)
        if layout is None and can_run_now(part, own_extras):
            part = rounded(part, math.prod(shape), rows)
        static = kernel, settings, _block_for(rows(part))
        if layout is not None and 0 not in shape:
            return run(
                _on_devices, (static, layout), layout.place(_spread(part, own_extras, shape))
            )
        if mesh is not None and 0 not in shape:
            return _over_mesh(static, mesh, shape, part, own_extras)
        cores = cores_after(len(part.batch_shape), part) + (0,) * len(jax.tree.leaves(own_extras))
        fused = fusable and on_cpu() and can_run_now(part, own_extras)
        if fused:
            static = kernel, settings, _FUSED_BLOCK
        tiling = functools.partial(_blocks, rows(part), hasattr(kernel, "in_stages"), fused)
        return Job(_in_blocks, static, tiling, cores)((part, own_extras))

    return cast(Output, data.by_parts(of_part, extras))
