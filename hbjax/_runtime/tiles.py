"""Running a job of any shape as tiles of one shape, so that one program serves all like jobs.

A job's arguments are members (laws, models or data sets) and then points, and all their leaves
broadcast. Its axes are sorted into two: one along which only the points vary, and the members'.
"""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax.typing import DTypeLike

from hbjax._core.checks import is_traced, round_up
from hbjax._core.types import Shape
from hbjax._runtime.devices import device_of, is_split, keep_layout, layout_of
from hbjax._runtime.host import through_vmap
from hbjax._runtime.programs import Static, inside_a_trace, on_cpu, program, run
from hbjax._runtime.threads import in_threads

# The points and the members that one tile covers.
_Window: TypeAlias = tuple[slice, ...]

# Narrower axes are all filled up to this, so that they share one program.
LEAST_WIDTH = 64
_MOST_RESULTS = 2**32  # they take 32 GiB
# JAX adopts a host array without a copy if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


def rounded_width(width: int, small: bool, least: int = LEAST_WIDTH) -> int:
    """The length that an axis is filled up to, if it cannot be cut into tiles.

    A small job pays for compiling, and gets a power of two. A large one pays for running, and
    gets steps of an eighth of that.
    """
    generous = max(round_up(width), least)
    step = generous if small else max(generous // 8, 1)
    return width if width <= 1 else math.ceil(width / step) * step


def widened(array: np.ndarray, width: int, fill: object = 0, axis: int = -1) -> np.ndarray:
    """The array, with one axis filled up to this width."""
    if array.shape[axis] == width:
        return array
    shape = list(array.shape)
    shape[axis] = width
    wide = np.full(shape, fill, array.dtype)
    wide[tuple(map(slice, array.shape))] = array
    return wide


def tile_length(size: int, most: int) -> int:
    """A tile's length along an axis of a large job, so that few lengths occur.

    It is the nearest of 1, 4, 16, 64, ... to `size`, but no more than `most` rounded up.
    """
    return min(4 ** ((size - 1).bit_length() // 2), round_up(most))


def cut(array: np.ndarray, window: _Window, tile: Shape) -> np.ndarray:
    """The `window` of the leading axes, filled up to the `tile` by repeating its last entry."""
    part = array[window]
    for axis, length in enumerate(tile):
        if part.shape[axis] < length:
            part = part.take(np.arange(length), axis, mode="clip")
    return part


def cores_after(rank: int, tree: object) -> Shape:
    """A job's `cores` for arrays that start with `rank` batch axes."""
    return tuple(np.ndim(leaf) - rank for leaf in jax.tree.leaves(tree))


def _aligned_empty(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """An empty host array that JAX can adopt without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _spread(array: np.ndarray, shape: Shape) -> np.ndarray:
    """The array broadcast to this shape. That takes microseconds, so a reshape does if it can."""
    return array.reshape(shape) if array.size == math.prod(shape) else np.broadcast_to(array, shape)


def _reordered(array: np.ndarray, leading_axes: Iterable[int]) -> np.ndarray:
    order = list(leading_axes)
    return array.transpose(*order, *range(len(order), array.ndim))


def _call(fn: Callable[..., Any], static: Static, lengths: Shape, *args: object) -> Any:
    return fn(*static, *args, *lengths)


class Tiling(NamedTuple):
    """How a job is cut up and compiled."""

    tile: Shape  # the numbers of points and of members in a tile
    small: bool  # whether the job takes longer to compile than to run
    optimised: bool  # whether the compiler spends its full effort
    staged: bool = False  # whether the function takes NumPy's arrays, and compiles its own stages
    fused: bool = False  # whether it is compiled as one machine function


class _Arrangement(NamedTuple):
    """A job's results, laid out with a row for each point and a column for each member.

    Members of shape (3,) and points of shape (5, 1) give 5 rows and 3 columns. So do members of
    shape (3, 1) and points of shape (5,), whose results are then transposed.
    """

    shape: Shape  # of the results
    batch: Shape  # of the members, with as many axes

    @classmethod
    def of(cls, members: list[Shape], points: list[Shape]) -> Self:
        """The arrangement for leaves of members and of points with these batch shapes."""
        shape = np.broadcast_shapes(*{*members, *points})
        if math.prod(shape) > _MOST_RESULTS:
            limit = f"above the limit of {_MOST_RESULTS:,} results"
            raise ValueError(f"the arguments broadcast to the shape {shape}, {limit}")
        return cls(shape, np.broadcast_shapes(*set(members), (1,) * len(shape)))

    @property
    def order(self) -> list[int]:
        """The axes along which only the points vary, and then the others."""
        return sorted(range(len(self.shape)), key=lambda axis: self.batch[axis] != 1)

    @property
    def sizes(self) -> Shape:
        """The numbers of rows and of columns."""
        return math.prod(self.shape) // math.prod(self.batch), math.prod(self.batch)

    def of_members(self, leaf: np.ndarray, core: Shape) -> np.ndarray:
        """A leaf of the members, with one entry for each column."""
        return _spread(leaf, self.batch + core).reshape(math.prod(self.batch), *core)

    def of_points(self, leaf: np.ndarray, core: Shape) -> np.ndarray:
        """A leaf of the points, with one entry for each row and column."""
        return _reordered(_spread(leaf, self.shape + core), self.order).reshape(self.sizes + core)

    def restored(self, rank: int, result: np.ndarray) -> np.ndarray:
        """A result in the job's shape, from one by columns (`rank` 1) or by rows and columns."""
        order = self.order
        result = result.reshape((*(self.shape[axis] for axis in order), *result.shape[rank:]))
        return _reordered(result, map(order.index, range(len(order))))


class Job(NamedTuple):
    """`fn(*static, members, *points, *lengths)`, whose results start with the broadcast shape."""

    fn: Callable[..., Any]
    static: Static
    tiling: Callable[[int, int], Tiling]  # for so many points and members
    cores: Shape  # for each leaf, the number of last axes that do not broadcast
    # The lengths of the results' last axes. Given larger ones, `fn` may only append entries.
    lengths: Shape = ()

    def __call__(self, *args: object) -> Any:
        if inside_a_trace():
            return self._in_one_program(*args)
        leaves = jax.tree.leaves(args)
        if is_traced(leaves):
            return through_vmap(self.__call__, self._in_one_program, self.cores, *args)
        batches = self._batches(leaves)
        if is_split(leaves) or any(0 in batch for batch in batches):
            return self._in_one_program(*args)
        device = device_of(leaves)
        with jax.default_device(device) if device else contextlib.nullcontext():
            return jax.device_put(self._from_the_host(batches, *args), device)

    def _batches(self, args: object) -> list[Shape]:
        """The batch shape of each leaf, which is its shape without its core."""
        shapes = map(np.shape, jax.tree.leaves(args))
        return [shape[: len(shape) - core] for shape, core in zip(shapes, self.cores, strict=True)]

    def _in_one_program(self, *args: object) -> Any:
        """The whole job at once, for arguments that the host cannot cut: traced, split or empty."""
        ranks = list(map(len, self._batches(args)))
        layout = layout_of(max(ranks), *zip(jax.tree.leaves(args), ranks, strict=True))
        whole = functools.partial(run, _call, (self.fn, self.static, self.lengths))
        return keep_layout(layout, whole, *args)

    def _from_the_host(self, batches: list[Shape], members: object, *points: object) -> Any:
        """The job tile by tile, cut and joined with NumPy."""
        leaves, tree = jax.tree.flatten((members, *points))
        count = len(jax.tree.leaves(members))  # the leaves of the members come first
        arrangement = _Arrangement.of(batches[:count], batches[count:])
        arrays = list(map(np.asarray, leaves))
        cores = [array.shape[len(batch) :] for array, batch in zip(arrays, batches, strict=True)]
        member_leaves = list(map(arrangement.of_members, arrays[:count], cores[:count]))
        point_leaves = list(map(arrangement.of_points, arrays[count:], cores[count:]))
        tile, small, optimised, staged, fused = self.tiling(*arrangement.sizes)

        def arguments(window: _Window) -> tuple:
            some_members = [cut(leaf, window[-1:], tile[-1:]) for leaf in member_leaves]
            some_points = [cut(leaf, window, tile) for leaf in point_leaves]
            return jax.tree.unflatten(tree, some_members + some_points)

        static = self.fn, self.static, tuple(rounded_width(n, small) for n in self.lengths)
        if staged:
            fn: Callable = np.errstate(all="ignore")(functools.partial(_call, *static))
        else:
            first_tile = arguments(tuple(map(slice, tile)))
            fn = program(_call, static, first_tile, small=not optimised, fused=fused)

        rank = 2 if points else 1  # without points, the results have no axis of rows
        of_tile = lambda window: fn(*arguments(window))
        threads = on_cpu() and not small
        results = self._joined(of_tile, arrangement.sizes[-rank:], tile[-rank:], threads)
        return jax.tree.map(functools.partial(arrangement.restored, rank), results)

    def _joined(
        self, of_tile: Callable[[_Window], Any], sizes: Shape, tile: Shape, threads: bool
    ) -> Any:
        """The results of all tiles. What one gives past its window or the `lengths` is padding."""
        results: list[Any] = []
        allocating = threading.Lock()

        def allocate(part: np.ndarray) -> np.ndarray:
            core = part.shape[len(sizes) : part.ndim - len(self.lengths)]
            return _aligned_empty(sizes + core + self.lengths, part.dtype)

        def store(window: _Window) -> None:
            of_window = of_tile(window)
            with allocating:
                # The first tile to finish shows the results' structure and types.
                if not results:
                    results.append(jax.tree.map(allocate, of_window))
            for result, part in zip(*map(jax.tree.leaves, (results, of_window)), strict=True):
                target = result[window]
                target[...] = np.asarray(part)[tuple(map(slice, target.shape))]

        def slices(size: int, length: int) -> list[slice]:
            return [slice(start, start + length) for start in range(0, size, length)]

        windows = list(itertools.product(*map(slices, sizes, tile)))
        if threads:
            in_threads(store, windows)
        else:
            for window in windows:
                store(window)
        return results[0]
