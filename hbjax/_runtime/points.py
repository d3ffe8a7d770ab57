"""Running a function that broadcasts a batch of members against any number of points.

A member is one law, model or data set. A point is a number that it is asked about.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, round_up
from hbjax._core.types import Output, Shape, Values
from hbjax._runtime.batch import Sets, is_small
from hbjax._runtime.blocks import CACHE_BLOCK, broadcast_map
from hbjax._runtime.devices import device_of, is_split, keep_layout, layout_of, through_vmap
from hbjax._runtime.programs import Static, can_run_now, inside_a_trace, on_cpu, program, run
from hbjax._runtime.tiles import Window, cut, over_tiles, rounded_width, tile_length

# A job is small up to this many rows of work. Unoptimised, one takes about a microsecond.
_SMALL_JOB = 2**16
_CALL = 64  # the rows that a call costs by itself
_SMALL_TILE, _MOST_IN_A_SMALL_TILE = 2**11, 32  # its rows of work, and its points
# The most entries of the members' own tables that a tile holds.
_MOST_HELD = 2**22
_ROWS_AT_ONCE = 2**20
# A tile that fills a GPU is this many times as large as one that stays in a CPU's cache.
_GPU_TILE = 256


class Cost(NamedTuple):
    """The work of a job in rows: one row is about one ratio of gamma functions."""

    point: int = 1  # for each point
    member: int = 0  # once for each member, as for a table that all its points look up
    most_points: int | None = None  # in a tile, if not as many as stay in cache
    open_ended: bool = False  # whether one point may take far longer, so that it must be optimised

    def tile(self, points: int, members: int) -> tuple[Shape, bool]:
        """The points and the members in a tile, and whether the job is small."""
        fitting = max(CACHE_BLOCK, min(self.member, _MOST_HELD)) // self.point
        most = self.most_points or max(fitting, 1)
        few = min(max(_SMALL_TILE // self.point, 1), _MOST_IN_A_SMALL_TILE)
        if self.member > few * self.point:  # a second tile would repeat most of the work
            few = min(rounded_width(max(points, 2), True, few), round_up(most))
        work = _CALL + self.member + few * self.point
        if on_cpu() and members * math.ceil(points / few) * work <= _SMALL_JOB:
            return (few, 1), True
        most *= 1 if on_cpu() else _GPU_TILE
        length = tile_length(points, most)
        most_members = min(most // length, _MOST_HELD // max(self.member, 1))
        return (length, tile_length(members, most_members)), False


class _Job(NamedTuple):
    fn: Callable[..., Any]
    static: Static
    lengths: Shape
    cost: Cost
    cores: Shape


def _call(fn: Callable[..., Output], static: Static, lengths: Shape, *args: object) -> Output:
    return fn(*static, *args, *lengths)


def _batch_shape(leaf: Values, core: int) -> Shape:
    return np.shape(leaf)[: np.ndim(leaf) - core]


def _in_one_program(job: _Job, members: object, *points: Values) -> Any:
    leaves = jax.tree.leaves((members, points))
    ranks = list(map(len, map(_batch_shape, leaves, job.cores)))
    layout = layout_of(max(ranks), *zip(leaves, ranks, strict=True))
    compiled = functools.partial(run, _call, (job.fn, job.static, job.lengths))
    return keep_layout(layout, compiled, members, *points)


def _from_the_host(job: _Job, shape: Shape, members: object, *points: object) -> Any:
    """The job's axes are sorted into two: one along which only the points vary, and the rest."""
    leaves, tree = jax.tree.flatten((members, *points))
    batches = list(map(_batch_shape, leaves, job.cores))
    count = len(jax.tree.leaves(members))
    batch = np.broadcast_shapes(*batches[:count], (1,) * len(shape))
    order = sorted(range(len(shape)), key=lambda axis: batch[axis] != 1)
    sizes = math.prod(shape) // math.prod(batch), math.prod(batch)
    tile, small = job.cost.tile(*sizes)

    def flattened(position: int) -> np.ndarray:
        leaf = leaves[position]
        core = np.shape(leaf)[len(batches[position]) :]
        if position < count:
            return np.broadcast_to(leaf, batch + core).reshape(sizes[1], *core)
        spread = np.broadcast_to(leaf, shape + core)
        return np.moveaxis(spread, order, range(len(shape))).reshape(sizes + core)

    flat = list(map(flattened, range(len(leaves))))

    def arguments(window: Window) -> tuple:
        some_members = [cut(leaf, window[-1:], tile[-1:]) for leaf in flat[:count]]
        some_points = [cut(leaf, window, tile) for leaf in flat[count:]]
        return jax.tree.unflatten(tree, some_members + some_points)

    static = job.fn, job.static, tuple(rounded_width(length, small) for length in job.lengths)
    first = arguments(tuple(map(slice, tile)))
    compiled = program(_call, static, first, small and not job.cost.open_ended)
    rank = 2 if points else 1  # of a tile's results

    def restore(result: np.ndarray) -> np.ndarray:
        result = result.reshape((*(shape[axis] for axis in order), *result.shape[rank:]))
        return np.moveaxis(result, range(len(shape)), order)

    device = device_of((members, points))
    results = over_tiles(
        lambda window: compiled(*arguments(window)),
        sizes[-rank:],
        tile[-rank:],
        lengths=job.lengths,
        device=device,
        threads=not small,
    )
    return jax.device_put(jax.tree.map(restore, results), device)


def _dispatch(job: _Job, *args: Any) -> Any:
    in_one_program = functools.partial(_in_one_program, job)
    if inside_a_trace():
        return in_one_program(*args)
    if is_traced(args):
        return through_vmap(functools.partial(_dispatch, job), in_one_program, job.cores, *args)
    shape = np.broadcast_shapes(*map(_batch_shape, jax.tree.leaves(args), job.cores))
    if is_split(args) or 0 in shape:
        return in_one_program(*args)
    return _from_the_host(job, shape, *args)


def over_points(
    fn: Callable[..., Output],
    static: Static,
    members: object,
    *points: object,
    cores: Sequence[int] = (),
    cost: Cost,
    lengths: Shape = (),
) -> Output:
    """`fn(*static, members, *points, *lengths)`, by a program that like shapes share.

    `fn` broadcasts the leaves of its arguments, and its results start with that shape. For each
    of the first leaves, `cores` has the number of last axes that it leaves out of that.

    `lengths` are those of the results' last axes. `fn` may be given larger ones, and must then
    begin with the same entries.
    """
    cores = _for_every_leaf(cores, (members, points))
    return _dispatch(_Job(fn, static, lengths, cost, cores), members, *points)


def _for_every_leaf(cores: Sequence[int], tree: object) -> Shape:
    return (*cores, *[0] * (len(jax.tree.leaves(tree)) - len(cores)))


def cores_after(rank: int, tree: object) -> Shape:
    """The `cores` of arrays that start with `rank` batch axes."""
    return tuple(np.ndim(leaf) - rank for leaf in jax.tree.leaves(tree))


def _mapped(
    kernel: Callable[..., Any], static: Static, cores: Shape, block: int, count: int, *args: object
) -> Any:
    leaves, tree = jax.tree.flatten(args[:count])
    dtype = float_type(*leaves)
    alike = lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    def of_one(*values: Array) -> Any:
        return kernel(*static, *jax.tree.unflatten(tree, values), *args[count:])

    return broadcast_map(of_one, list(map(alike, leaves)), cores, block)


def for_each(
    kernel: Callable[..., Output],
    static: Static,
    members: object,
    *points: object,
    cores: Sequence[int] = (),
    cost: Cost,
    lengths: Shape = (),
    block: int | None = None,
) -> Output:
    """`over_points` for a `kernel` of one member and one of each of the points.

    What depends on a member alone is done once for all the points that it meets. Inside a caller's
    program, `block` points are held in memory at a time.
    """
    cores = _for_every_leaf(cores, (members, points))
    mapping = kernel, static, cores, block or max(_ROWS_AT_ONCE // cost.point, 1), 1 + len(points)
    return _dispatch(_Job(_mapped, mapping, lengths, cost, cores), members, *points)


def for_each_dataset(
    kernel: Callable[..., Output],
    static: Static,
    rows: Callable[[Sets], int],
    data: Sets,
    *points: object,
) -> Output:
    """`for_each` data set. `rows(data)` is the length of what the kernel holds for each result."""

    def of_part(part: Sets, own_points: tuple) -> Output:
        rank = len(part.batch_shape)
        if can_run_now(part, own_points) and not is_split(part):
            part = part._rounded(is_small(math.prod(part.batch_shape), rows(part)))
        cells = max(math.prod(leaf.shape[rank:]) for leaf in jax.tree.leaves(part))
        cost = Cost(rows(part), cells)
        return for_each(kernel, static, part, *own_points, cores=cores_after(rank, part), cost=cost)

    return data._by_parts(of_part, points)
