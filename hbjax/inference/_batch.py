"""Running a compiled kernel over any number of data sets, on any number of devices."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from hbjax._checks import is_traced, namespace, round_up, setting
from hbjax._loops import fori_loop
from hbjax._parametric import map_blocks
from hbjax._sharding import Layout, automatic, device_of, layout_of
from hbjax._threads import cores, in_threads
from hbjax.data import Data
from hbjax.data._buckets import Buckets

# Each call pays for fresh scratch memory, which these blocks then share.
_BLOCKS_IN_A_CALL = 16


class Job(NamedTuple):
    """`kernel(settings, data, extras)`, whose arrays and results all have one leading axis."""

    kernel: Callable[[Any, Data, Any], Any]
    settings: Any
    block: int


def block_size(rows: int) -> int:
    """Data sets in a block: on a CPU few enough to stay in cache, elsewhere enough to fill it."""
    most, budget = (512, 2**19) if jax.default_backend() == "cpu" else (2**17, 2**26)
    return min(most, round_up(max(budget // rows, 1)))


def _spread(data: Data, extras: Any, shape: tuple[int, ...]) -> tuple[Data, Any]:
    widen = lambda leaf: leaf if leaf.shape == shape else namespace(leaf).broadcast_to(leaf, shape)
    return data._spread(shape), jax.tree.map(widen, extras)


def _flatten(data: Data, extras: Any, shape: tuple[int, ...]) -> tuple[Data, Any]:
    size, tree = int(np.prod(shape)), _spread(data, extras, shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :]), tree)


def _rows(tree: Any, start: int, count: int) -> Any:
    """`count` entries of the leading axis from `start`, filled up with copies of the last."""

    def cut(leaf: Any) -> Any:
        if start + count <= len(leaf):
            return leaf[start : start + count]
        return leaf[np.minimum(np.arange(start, start + count), len(leaf) - 1)]

    return jax.tree.map(cut, tree)


def _restore(leaf: Any, shape: tuple[int, ...]) -> Any:
    return leaf[: int(np.prod(shape))].reshape(shape + leaf.shape[1:])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_block(kernel: Any, settings: Any, data: Data, extras: Any) -> Any:
    return kernel(settings, data, extras)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_one_program(job: Job, shape: tuple[int, ...], data: Data, extras: Any) -> Any:
    run = lambda part: _run_block(job.kernel, job.settings, *part)
    result = map_blocks(run, _flatten(data, extras, shape), job.block)
    return jax.tree.map(lambda leaf: _restore(leaf, shape), result)


@functools.partial(jax.jit, static_argnums=0)
def _run_blocks(job: Job, count: Any, tree: Any) -> Any:
    """Run the first `count` blocks of `tree`; the results of the others are left 0."""

    def run(i: Any) -> Any:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, i * job.block, job.block), tree)
        return _run_block(job.kernel, job.settings, *block)

    def store(i: Any, results: Any) -> Any:
        return jax.tree.map(lambda all_, new: all_.at[i].set(new), results, run(i))

    shapes = jax.eval_shape(run, count)
    blank = jax.tree.map(lambda s: jnp.zeros((_BLOCKS_IN_A_CALL, *s.shape), s.dtype), shapes)
    results = fori_loop(np.int32(0), count, store, blank)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _from_the_host(job: Job, shape: tuple[int, ...], data: Data, extras: Any) -> Any:
    """Feed pieces of one size from several threads: one compilation, and every core at work."""
    size, piece = int(np.prod(shape)), job.block * _BLOCKS_IN_A_CALL
    device = device_of((data, extras))
    data, extras = jax.tree.map(np.asarray, (data, extras))
    flat = _flatten(data, extras, shape)

    def run(start: int, end: int) -> Any:
        count = np.int32(-(-(end - start) // job.block))
        results = _run_blocks(job, count, _rows(flat, start, piece))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: end - start], results)

    with jax.default_device(device or setting("jax_default_device")):
        if size <= job.block:
            parts = [_run_block(job.kernel, job.settings, *_rows(flat, 0, round_up(size)))]
        else:
            step = min(piece, -(-size // (job.block * cores())) * job.block)
            spans = [(0, 0), *((start, min(start + step, size)) for start in range(0, size, step))]
            parts = in_threads(lambda span: run(*span), spans)
    joined = jax.tree.map(lambda *leaves: _restore(np.concatenate(leaves), shape), *parts)
    return jax.device_put(joined, device)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_devices(job: Job, layout: Layout, data: Data, extras: Any) -> Any:
    return layout.on_each_device(
        lambda part, own: _in_one_program(job, part.batch_shape, part, own)
    )(data, extras)


def _over_mesh(job: Job, mesh: Mesh, shape: tuple[int, ...], data: Data, extras: Any) -> Any:
    """Spread data that this process holds over its devices of the mesh, whatever their number."""
    if mesh.is_multi_process or jax.sharding.get_abstract_mesh() != mesh.abstract_mesh:
        mesh = automatic(mesh.local_mesh)  # but one that the caller has set must stay as it is
    layout, size = Layout(mesh, (mesh.axis_names,)), int(np.prod(shape))
    traced = is_traced(data, extras) or _inside_a_trace()
    data, extras = jax.tree.map(jnp.asarray if traced else np.asarray, (data, extras))
    flat = _flatten(data, extras, shape)
    with contextlib.nullcontext() if traced else jax.set_mesh(mesh):
        filled = _rows(flat, 0, -(-size // mesh.size) * mesh.size)
        result = _on_devices(job, layout, *layout.place(filled))
    if len(shape) == 1 and size % mesh.size == 0:
        return result
    whole = Layout(mesh, ()).place(result) if traced else jax.tree.map(np.asarray, result)
    return jax.tree.map(lambda leaf: jnp.asarray(_restore(leaf, shape)), whole)


def _inside_a_trace() -> bool:
    return is_traced(jax.device_put(np.zeros(())))


def over_datasets(
    kernel: Any,
    settings: Any,
    rows: Callable[[Data], int],
    data: Data,
    extras: Any,
    mesh: Mesh | None = None,
) -> Any:
    """Apply a `Job`'s kernel to every data set.

    `rows(data)` is the length of what the kernel holds for each, and `extras` are arrays that
    broadcast against the batch.
    """
    if isinstance(data, Buckets):
        return data.by_parts(
            lambda part, own: over_datasets(kernel, settings, rows, part, own, mesh), extras
        )
    leaves = jax.tree.leaves(extras)
    shape = np.broadcast_shapes(data.batch_shape, *map(np.shape, leaves))
    data, job = data.with_labels(None), Job(kernel, settings, block_size(rows(data)))
    if 0 in shape:
        one = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype),
            _flatten(data, extras, shape),
        )
        result = jax.eval_shape(functools.partial(kernel, settings), *one)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), result)
    layout = layout_of(
        len(shape), (data._marker, len(data.batch_shape)), *((x, np.ndim(x)) for x in leaves)
    )
    if layout is not None:
        return _on_devices(job, layout, *layout.place(_spread(data, extras, shape)))
    if mesh is not None:
        return _over_mesh(job, mesh, shape, data, extras)
    on_host = (
        jax.default_backend() == "cpu" and not is_traced(data, extras) and not _inside_a_trace()
    )
    return (_from_the_host if on_host else _in_one_program)(job, shape, data, extras)
