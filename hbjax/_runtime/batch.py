"""Running a compiled kernel over any number of data sets, on any number of devices."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hbjax._core.checks import namespace, round_up
from hbjax._core.types import Output, Shape, Tree, Values
from hbjax._runtime.blocks import map_blocks
from hbjax._runtime.devices import Layout, automatic, device_of, layout_of
from hbjax._runtime.loops import while_loop
from hbjax._runtime.programs import can_run_now, on_cpu, program, run
from hbjax._runtime.tiles import LEAST_WIDTH, Window, cut, over_tiles, tile_length

# A job is small up to this many rows, over all its data sets. A kernel goes over them many times.
_SMALL_JOB = 2**12
# So few data sets get the generous widths of a small job, whatever the kernel does with them.
_FEW = 16


class Batch(Protocol):
    """A pytree of data sets, whose leaves all start with the batch axes."""

    @property
    def batch_shape(self) -> Shape: ...

    def _batched_leaves(self) -> list[tuple[Array, int]]:
        """Arrays that show how the batch is sharded, each with its number of batch axes."""

    def _spread(self, shape: Shape) -> Self:
        """The same data, repeated over a larger batch."""

    def _rounded(self, small: bool) -> Self:
        """The same data, filled up to the widths that like data have in a small or a large job."""

    def _by_parts(self, fn: Callable[[Self, Tree], Output], extras: Tree) -> Output:
        """`fn(part, its extras)`, joined over the padded batches in which the data are held."""


Sets = TypeVar("Sets", bound=Batch)


class _Job(NamedTuple):
    """`kernel(settings, data, extras)`, whose arrays and results all have one leading axis."""

    kernel: Callable[..., Any]
    settings: object
    block: int  # data sets at a time

    def __call__(self, data: Batch, extras: object) -> object:
        return run(self.kernel, (self.settings,), data, extras)


def is_small(size: int, rows: int) -> bool:
    """Whether so many data sets of so many rows take far longer to compile than to run."""
    return on_cpu() and size * max(rows, LEAST_WIDTH) <= _SMALL_JOB


def _block_for(rows: int) -> int:
    """On a CPU few enough data sets to stay in cache, and elsewhere enough to fill the device."""
    most, budget = (512, 2**19) if on_cpu() else (2**17, 2**26)
    return min(most, round_up(budget // rows))


def _spread(data: Batch, extras: object, shape: Shape) -> tuple[Batch, object]:
    widen = lambda leaf: leaf if leaf.shape == shape else namespace(leaf).broadcast_to(leaf, shape)
    return data._spread(shape), jax.tree.map(widen, extras)


def _flatten(data: Batch, extras: object, shape: Shape) -> tuple[Batch, object]:
    flat = lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])
    return jax.tree.map(flat, _spread(data, extras, shape))


def _restore(leaf: Values, shape: Shape) -> Values:
    return leaf[: math.prod(shape)].reshape(shape + leaf.shape[1:])


def _resized(tree: Tree, size: int) -> Tree:
    """The shapes of the arrays, with a leading axis of this size."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), tree)


def _in_one_program(job: _Job, shape: Shape, data: Batch, extras: object) -> object:
    flat = _flatten(data, extras, shape)
    if 0 in shape:
        shapes = jax.eval_shape(lambda part: job(*part), _resized(flat, 1))
        return jax.tree.map(lambda like: jnp.zeros(shape + like.shape[1:], like.dtype), shapes)
    result = map_blocks(lambda part: job(*part), flat, job.block)
    return jax.tree.map(lambda leaf: _restore(leaf, shape), result)


def _from_the_host(job: _Job, small: bool, shape: Shape, data: Batch, extras: object) -> object:
    """A small job takes each data set alone, and a large one takes blocks on every core."""
    size = math.prod(shape)
    tile = (1 if small else tile_length(size, job.block),)
    flat = _flatten(*jax.tree.map(np.asarray, (data, extras)), shape)
    if small and hasattr(job.kernel, "in_stages"):
        compiled = np.errstate(all="ignore")(functools.partial(job.kernel, job.settings))
    else:
        compiled = program(job.kernel, (job.settings,), _resized(flat, *tile), small)

    def of_tile(window: Window) -> object:
        return compiled(*jax.tree.map(lambda leaf: cut(leaf, window, tile), flat))

    device = device_of((data, extras))
    result = over_tiles(of_tile, (size,), tile, device=device, threads=not small)
    return jax.device_put(jax.tree.map(lambda leaf: _restore(leaf, shape), result), device)


def _on_devices(job: _Job, layout: Layout, data: Batch, extras: object) -> object:
    of_share = lambda part, held: _in_one_program(job, part.batch_shape, part, held)
    return layout.on_each_device(of_share)(data, extras)


def _over_mesh(job: _Job, mesh: Mesh, shape: Shape, data: Batch, extras: object) -> object:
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
        result = run(_on_devices, (job, layout), *layout.place(filled))
    if len(shape) == 1 and size % mesh.size == 0:
        return result
    whole = Layout(mesh, ()).place(result) if traced else jax.tree.map(np.asarray, result)
    return jax.tree.map(lambda leaf: jnp.asarray(_restore(leaf, shape)), whole)


def over_datasets(
    kernel: Callable[..., Output],
    settings: object,
    rows: Callable[[Sets], int],
    data: Sets,
    extras: object,
    mesh: Mesh | None = None,
) -> Output:
    """`kernel(settings, data, extras)` for every data set, a block at a time.

    `rows(data)` is the length of what the kernel holds for each, and `extras` are arrays that
    broadcast against the batch. The kernel may get data that were filled up with empty rows.
    """

    def of_part(part: Sets, held: object) -> object:
        leaves = jax.tree.leaves(held)
        shape = np.broadcast_shapes(part.batch_shape, *map(np.shape, leaves))
        small = is_small(math.prod(shape), rows(part))
        layout = layout_of(len(shape), *part._batched_leaves(), *((x, np.ndim(x)) for x in leaves))
        from_the_host = layout is None and mesh is None and can_run_now(part, held)
        part = part._rounded(small or math.prod(shape) <= _FEW) if from_the_host else part
        job = _Job(kernel, settings, _block_for(rows(part)))
        if 0 not in shape:
            if from_the_host:
                return _from_the_host(job, small, shape, part, held)
            if layout is not None:
                return run(_on_devices, (job, layout), *layout.place(_spread(part, held, shape)))
            if mesh is not None:
                return _over_mesh(job, mesh, shape, part, held)
        return run(_in_one_program, (job, shape), part, held)

    return cast(Output, data._by_parts(of_part, extras))


def repeat_while(
    going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, inputs: object
) -> Tree:
    """A loop whose steps call `over_datasets` on `inputs`: from the host, where it can be."""
    if not can_run_now(inputs):
        return while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
