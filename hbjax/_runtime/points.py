"""Jobs that ask each member of a batch (a law, a model or a data set) about some points."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.checks import float_type, round_up
from hbjax._core.types import Output, Shape
from hbjax._runtime.batch import InParts, Sets, rounded
from hbjax._runtime.blocks import CACHE_BLOCK, broadcast_map
from hbjax._runtime.devices import is_split
from hbjax._runtime.programs import Static, can_run_now, on_cpu
from hbjax._runtime.tiles import Job, Tiling, cores_after, tile_length

# A job is small up to this many rows of work. Unoptimised, one takes about a microsecond.
_SMALL_JOB = 2**16
_CALL = 64  # the rows that a call costs by itself
# A small tile has at most this many rows of work, and this many points.
_SMALL_TILE = 2**11
_FEW_POINTS = 32
# A tile has as many rows of points as its member's table has rows, up to this many.
_MOST_HELD = 2**22
# So many rows take milliseconds. A tile's members need no more, and are padded up to that.
_BRIEF = 2**18
# A caller's program holds so many rows in memory at a time.
_ROWS_AT_ONCE = 2**20
# A tile that fills a GPU is this many times as large as one that stays in a CPU's cache.
_GPU_TILE = 256


class Cost(NamedTuple):
    """The work of a job in rows: one row is about one ratio of gamma functions."""

    point: int = 1  # for each point
    member: int = 0  # once for each member, as for a table that all its points look up
    most_points: int | None = None  # in a tile, if not as many as stay in cache
    open_ended: bool = False  # whether one point may take far longer, so that it must be optimised
    fusable: bool = False  # whether it is many light operations, with no scatter or sort among them

    def tiling(self, points: int, members: int) -> Tiling:
        """Tiles of one member and few points if the job is small in those, and else large ones.

        For a light kernel, 9 points of 3 members take 3 tiles of (32, 1), and 24 points of 10,000
        members take 6 tiles of (16, 4096).
        """
        length = self._small_length(points)
        calls = members * math.ceil(points / length)
        if on_cpu() and calls * (_CALL + self._work(length)) <= _SMALL_JOB:
            return Tiling((length, 1), small=True, optimised=self.open_ended, fused=self.fusable)
        tile = self._large_tile(points, members)
        return Tiling(tile, small=False, optimised=True, fused=self.fusable)

    def _work(self, points: int) -> int:
        """The rows of work for one member at this many points."""
        return self.member + points * self.point

    @property
    def _capacity(self) -> int:
        """The pairs of a point and a member that a CPU's tile may hold."""
        rows = max(CACHE_BLOCK, min(self.member, _MOST_HELD))
        return self.most_points or max(rows // self.point, 1)

    def _small_length(self, points: int) -> int:
        """The points of a small tile. They follow the job's only if a member's table is costly."""
        most = self._capacity if self.open_ended else _FEW_POINTS
        usual = min(round_up(_SMALL_TILE // self.point), most)
        if self.member <= usual * self.point:
            return usual
        # Each further tile would make the table again.
        return min(max(round_up(points), usual, 2), round_up(self._capacity))

    def _large_tile(self, points: int, members: int) -> Shape:
        """The numbers of points and of members in a tile of a large job."""
        scale = 1 if on_cpu() else _GPU_TILE
        if members == 1:
            tiles = 2 if self.member <= self.point else 1  # for two cores, unless a table is shared
            return tile_length(math.ceil(points / tiles), scale * self._capacity), 1
        length = tile_length(points, scale * self._capacity)
        members_that_fit = scale * min(self._capacity / length, _BRIEF / max(self.member, 1))
        # Brief work is padded, so that all such batches share one program.
        padded_members = max(members, _BRIEF // self._work(length))
        return length, tile_length(padded_members, int(members_that_fit))


_LIGHT = Cost()


def _mapped(
    kernel: Callable[..., Any], static: Static, cores: Shape, block: int, count: int, *args: object
) -> Any:
    """The kernel over one tile. `args` are `count` broadcast arguments, and then the lengths."""
    lengths = args[count:]
    has_members = args[0] is not None
    leaves, tree = jax.tree.flatten(args[:count] if has_members else args[1:count])
    dtype = float_type(*leaves)
    in_one_type = lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    def of_one(*values: Array) -> Any:
        return kernel(*static, *jax.tree.unflatten(tree, values), *lengths)

    return broadcast_map(of_one, list(map(in_one_type, leaves)), cores, block)


def for_each(
    kernel: Callable[..., Output],
    static: Static,
    members: object,
    *points: object,
    cores: Sequence[int] = (),
    cost: Cost = _LIGHT,
    lengths: Shape = (),
    block: int | None = None,
) -> Output:
    """`kernel(*static, member, *points, *lengths)`, for each member at each of its points.

    What depends on a member alone is done once for all the points that it meets.

    Args:
        kernel: A function of one member and one of each point. It is the key of its program, so it
            must not be a lambda made for each call.
        static: The kernel's first arguments, which must be hashable.
        members: A batch of laws, models or data sets. If it is None, the kernel gets only points.
        *points: Arrays that broadcast against the batch.
        cores: For each leaf, the number of last axes that do not broadcast. Missing ones are 0.
        cost: The kernel's work, which sets the size of a tile.
        lengths: The lengths of the results' last axes. The kernel may get them rounded up, and its
            first entries must not depend on that.
        block: How many points are in memory at a time, inside a caller's program.
    """
    leaf_count = len(jax.tree.leaves((members, points)))
    cores = (*cores, *[0] * (leaf_count - len(cores)))
    block = block or round_up(_ROWS_AT_ONCE // cost.point)
    mapping = kernel, static, cores, block, 1 + len(points)
    return Job(_mapped, mapping, cost.tiling, cores, lengths)(members, *points)


def for_each_dataset(
    kernel: Callable[..., Output],
    static: Static,
    rows: Callable[[Sets], int],
    data: InParts[Sets],
    *points: object,
) -> Output:
    """`for_each`, where the members are data sets.

    `rows(data)` is the length of what the kernel holds for each result.
    """

    def of_part(part: Sets, own_points: tuple) -> Output:
        rank = len(part.batch_shape)
        if can_run_now(part, own_points) and not is_split(part):
            part = rounded(part, math.prod(part.batch_shape), rows)
        cells = max(math.prod(leaf.shape[rank:]) for leaf in jax.tree.leaves(part))
        cost = Cost(rows(part), cells)
        return for_each(kernel, static, part, *own_points, cores=cores_after(rank, part), cost=cost)

    return data.by_parts(of_part, points)
