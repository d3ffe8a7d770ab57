"""Running a compiled kernel over any number of data sets, on any number of devices."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from hbjax._core.checks import is_traced, namespace, round_up, setting
from hbjax._core.types import Output, Shape, Tree, Values
from hbjax._runtime.blocks import map_blocks
from hbjax._runtime.compiler import SMALL_JOB, can_run_now, compiled, inside_a_trace, on_cpu
from hbjax._runtime.devices import Layout, automatic, device_of, layout_of
from hbjax._runtime.loops import fori_loop, while_loop
from hbjax._runtime.threads import cores, in_threads

# Each call pays for fresh scratch memory, which these blocks then share.
_BLOCKS_IN_A_CALL = 16


class Batch(Protocol):
    """A pytree of data sets, whose leaves all start with the batch axes."""

    @property
    def batch_shape(self) -> Shape: ...

    def _batched_leaves(self) -> list[tuple[Array, int]]:
        """Arrays that show how the batch is sharded, each with its number of batch axes."""

    def _spread(self, shape: Shape) -> Self:
        """The same data, repeated over a larger batch."""

    def _by_parts(self, fn: Callable[[Self, Tree], Output], extras: Tree) -> Output:
        """`fn(part, its extras)`, joined over the padded batches in which the data are held."""


Sets = TypeVar("Sets", bound=Batch)


class _Program(NamedTuple):
    """`kernel(settings, data, extras)`, whose arrays and results all have one leading axis."""

    kernel: Callable[..., Any]
    settings: object
    rows: int  # the length of what it holds for each data set

    @property
    def block(self) -> int:
        """Data sets in a block: on a CPU few enough to stay in cache, else enough to fill it."""
        most, budget = (512, 2**19) if on_cpu() else (2**17, 2**26)
        return min(most, round_up(max(budget // self.rows, 1)))

    def __call__(self, data: Batch, extras: object) -> object:
        return compiled(self.kernel, False)(self.settings, data, extras)


def _spread(data: Batch, extras: object, shape: Shape) -> tuple[Batch, object]:
    widen = lambda leaf: leaf if leaf.shape == shape else namespace(leaf).broadcast_to(leaf, shape)
    return data._spread(shape), jax.tree.map(widen, extras)


def _flatten(data: Batch, extras: object, shape: Shape) -> tuple[Batch, object]:
    size, tree = int(np.prod(shape)), _spread(data, extras, shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :]), tree)


def _rows(tree: Tree, start: int, count: int) -> Tree:
    """`count` entries of the leading axis from `start`, filled up with copies of the last."""

    def cut(leaf: Values) -> Values:
        if start + count <= len(leaf):
            return leaf[start : start + count]
        return leaf[np.minimum(np.arange(start, start + count), len(leaf) - 1)]

    return jax.tree.map(cut, tree)


def _restore(leaf: Values, shape: Shape) -> Values:
    return leaf[: int(np.prod(shape))].reshape(shape + leaf.shape[1:])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_one_program(program: _Program, shape: Shape, data: Batch, extras: object) -> object:
    result = map_blocks(lambda part: program(*part), _flatten(data, extras, shape), program.block)
    return jax.tree.map(lambda leaf: _restore(leaf, shape), result)


@functools.partial(jax.jit, static_argnums=0)
def _run_blocks(program: _Program, count: Array, tree: object) -> object:
    """Run the first `count` blocks of `tree`; the results of the others are left 0."""

    def run(i: Array) -> object:
        cut = lambda leaf: lax.dynamic_slice_in_dim(leaf, i * program.block, program.block)
        return program(*jax.tree.map(cut, tree))

    def store(i: Array, results: Tree) -> Tree:
        return jax.tree.map(lambda all_, new: all_.at[i].set(new), results, run(i))

    shapes = jax.eval_shape(run, count)
    blank = jax.tree.map(lambda s: jnp.zeros((_BLOCKS_IN_A_CALL, *s.shape), s.dtype), shapes)
    results = fori_loop(np.int32(0), count, store, blank)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _run_one_block(program: _Program, size: int, data: Batch, extras: object) -> object:
    if size * program.rows > SMALL_JOB:
        return program(data, extras)
    if not hasattr(program.kernel, "in_stages"):
        return compiled(program.kernel, True)(program.settings, data, extras)
    with np.errstate(all="ignore"):
        return program.kernel(program.settings, data, extras)


def _from_the_host(program: _Program, shape: Shape, data: Batch, extras: object) -> object:
    """Feed pieces of one size from several threads: one compilation, and every core at work."""
    size, piece = int(np.prod(shape)), program.block * _BLOCKS_IN_A_CALL
    device = device_of((data, extras))
    data, extras = jax.tree.map(np.asarray, (data, extras))
    flat = _flatten(data, extras, shape)

    def run(start: int, end: int) -> object:
        count = np.int32(-(-(end - start) // program.block))
        results = _run_blocks(program, count, _rows(flat, start, piece))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: end - start], results)

    with jax.default_device(device or setting("jax_default_device")):
        if size <= program.block:
            parts = [_run_one_block(program, round_up(size), *_rows(flat, 0, round_up(size)))]
        else:
            step = min(piece, -(-size // (program.block * cores())) * program.block)
            spans = [(0, 0), *((start, min(start + step, size)) for start in range(0, size, step))]
            parts = in_threads(lambda span: run(*span), spans)
    joined = jax.tree.map(lambda *leaves: _restore(np.concatenate(leaves), shape), *parts)
    return jax.device_put(joined, device)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_devices(program: _Program, layout: Layout, data: Batch, extras: object) -> object:
    run = lambda part, held: _in_one_program(program, part.batch_shape, part, held)
    return layout.on_each_device(run)(data, extras)


def _over_mesh(program: _Program, mesh: Mesh, shape: Shape, data: Batch, extras: object) -> object:
    """Spread data that this process holds over its devices of the mesh, whatever their number."""
    if mesh.is_multi_process or jax.sharding.get_abstract_mesh() != mesh.abstract_mesh:
        mesh = automatic(mesh.local_mesh)  # but one that the caller has set must stay as it is
    layout, size = Layout(mesh, (mesh.axis_names,)), int(np.prod(shape))
    traced = is_traced(data, extras) or inside_a_trace()
    data, extras = jax.tree.map(jnp.asarray if traced else np.asarray, (data, extras))
    flat = _flatten(data, extras, shape)
    with contextlib.nullcontext() if traced else jax.set_mesh(mesh):
        filled = _rows(flat, 0, -(-size // mesh.size) * mesh.size)
        result = _on_devices(program, layout, *layout.place(filled))
    if len(shape) == 1 and size % mesh.size == 0:
        return result
    whole = Layout(mesh, ()).place(result) if traced else jax.tree.map(np.asarray, result)
    return jax.tree.map(lambda leaf: jnp.asarray(_restore(leaf, shape)), whole)


def _for_no_data(program: _Program, shape: Shape, data: Batch, extras: object) -> object:
    as_one = lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype)
    kernel = functools.partial(program.kernel, program.settings)
    result = jax.eval_shape(kernel, *jax.tree.map(as_one, _flatten(data, extras, shape)))
    return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), result)


def _run(program: _Program, mesh: Mesh | None, data: Batch, extras: object) -> object:
    leaves = jax.tree.leaves(extras)
    shape = np.broadcast_shapes(data.batch_shape, *map(np.shape, leaves))
    if 0 in shape:
        return _for_no_data(program, shape, data, extras)
    layout = layout_of(len(shape), *data._batched_leaves(), *((x, np.ndim(x)) for x in leaves))
    if layout is not None:
        return _on_devices(program, layout, *layout.place(_spread(data, extras, shape)))
    if mesh is not None:
        return _over_mesh(program, mesh, shape, data, extras)
    run = _from_the_host if can_run_now(data, extras) else _in_one_program
    return run(program, shape, data, extras)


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
    broadcast against the batch.
    """

    def of_part(part: Sets, held: object) -> object:
        return _run(_Program(kernel, settings, rows(part)), mesh, part, held)

    return cast(Output, data._by_parts(of_part, extras))


def repeat_while(
    going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, inputs: object
) -> Tree:
    """A loop whose steps call `over_datasets` on `inputs`: from the host, where it can be."""
    if is_traced(inputs) or inside_a_trace():
        return while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
