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
    """For an axis of a large job: the nearest of 1, 4, 16, 64, ..., or `most` rounded up."""
    return min(4 ** ((size - 1).bit_length() // 2), round_up(most))


def cut(array: np.ndarray, window: _Window, tile: Shape) -> np.ndarray:
    """That part of the leading axes, filled up with copies of its last entries."""
    part = array[window]
    for axis, length in enumerate(tile):
        if part.shape[axis] < length:
            part = part.take(np.arange(length), axis, mode="clip")
    return part


def cores_after(rank: int, tree: object) -> Shape:
    """A job's `cores` for arrays that start with `rank` batch axes."""
    return tuple(np.ndim(leaf) - rank for leaf in jax.tree.leaves(tree))


def _aligned_empty(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _spread(array: np.ndarray, shape: Shape) -> np.ndarray:
    """Its entries for this shape. Broadcasting takes microseconds, so it is skipped if idle."""
    return array.reshape(shape) if array.size == math.prod(shape) else np.broadcast_to(array, shape)


def _reordered(array: np.ndarray, leading_axes: Iterable[int]) -> np.ndarray:
    order = list(leading_axes)
    return array.transpose(*order, *range(len(order), array.ndim))


def _call(fn: Callable[..., Any], static: Static, lengths: Shape, *args: object) -> Any:
    return fn(*static, *args, *lengths)


class Tiling(NamedTuple):
    tile: Shape  # its points and its members
    small: bool
    optimised: bool
    staged: bool = False  # whether the function takes NumPy's arrays, and compiles its own stages
    fused: bool = False  # whether it is compiled as one machine function


class _Table(NamedTuple):
    """A job's results, laid out with a row for each point and a column for each member.

    Members of shape (3,) and points of shape (5, 1) give 5 rows and 3 columns. So do members of
    shape (3, 1) and points of shape (5,), whose results are then transposed.
    """

    shape: Shape  # of the results
    batch: Shape  # of the members, with as many axes

    @classmethod
    def of(cls, members: list[Shape], points: list[Shape]) -> Self:
        """From the batch shapes of the leaves."""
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
        return math.prod(self.shape) // math.prod(self.batch), math.prod(self.batch)

    def of_members(self, leaf: np.ndarray, core: Shape) -> np.ndarray:
        return _spread(leaf, self.batch + core).reshape(math.prod(self.batch), *core)

    def of_points(self, leaf: np.ndarray, core: Shape) -> np.ndarray:
        return _reordered(_spread(leaf, self.shape + core), self.order).reshape(self.sizes + core)

    def restored(self, rank: int, result: np.ndarray) -> np.ndarray:
        """From a result that has the table's last `rank` axes."""
        order = self.order
        result = result.reshape((*(self.shape[axis] for axis in order), *result.shape[rank:]))
        return _reordered(result, map(order.index, range(len(order))))


class Job(NamedTuple):
    """`fn(*static, members, *points, *lengths)`, whose results start with the broadcast shape."""

    fn: Callable[..., Any]
    static: Static
    tiling: Callable[[int, int], Tiling]  # for so many points and members
    cores: Shape  # for each leaf, the number of last axes that do not broadcast
    # Those of the results' last axes. Given larger ones, `fn` must begin with the same entries.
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
        shapes = map(np.shape, jax.tree.leaves(args))
        return [shape[: len(shape) - core] for shape, core in zip(shapes, self.cores, strict=True)]

    def _in_one_program(self, *args: object) -> Any:
        ranks = list(map(len, self._batches(args)))
        layout = layout_of(max(ranks), *zip(jax.tree.leaves(args), ranks, strict=True))
        whole = functools.partial(run, _call, (self.fn, self.static, self.lengths))
        return keep_layout(layout, whole, *args)

    def _from_the_host(self, batches: list[Shape], members: object, *points: object) -> Any:
        leaves, tree = jax.tree.flatten((members, *points))
        count = len(jax.tree.leaves(members))
        table = _Table.of(batches[:count], batches[count:])
        arrays = list(map(np.asarray, leaves))
        cores = [array.shape[len(batch) :] for array, batch in zip(arrays, batches, strict=True)]
        columns = list(map(table.of_members, arrays[:count], cores[:count]))
        cells = list(map(table.of_points, arrays[count:], cores[count:]))
        tile, small, optimised, staged, fused = self.tiling(*table.sizes)

        def arguments(window: _Window) -> tuple:
            some_members = [cut(leaf, window[-1:], tile[-1:]) for leaf in columns]
            some_points = [cut(leaf, window, tile) for leaf in cells]
            return jax.tree.unflatten(tree, some_members + some_points)

        static = self.fn, self.static, tuple(rounded_width(n, small) for n in self.lengths)
        if staged:
            fn: Callable = np.errstate(all="ignore")(functools.partial(_call, *static))
        else:
            first = arguments(tuple(map(slice, tile)))
            fn = program(_call, static, first, small=not optimised, fused=fused)
        rank = 2 if points else 1  # without points, the results have no axis of rows
        of_tile = lambda window: fn(*arguments(window))
        results = self._joined(of_tile, table.sizes[-rank:], tile[-rank:], on_cpu() and not small)
        return jax.tree.map(functools.partial(table.restored, rank), results)

    def _joined(
        self, of_tile: Callable[[_Window], Any], sizes: Shape, tile: Shape, threads: bool
    ) -> Any:
        """The results of all tiles. What one gives past its window or the `lengths` is padding."""
        results: list[Any] = []
        allocating = threading.Lock()

        def whole(part: np.ndarray) -> np.ndarray:
            core = part.shape[len(sizes) : part.ndim - len(self.lengths)]
            return _aligned_empty(sizes + core + self.lengths, part.dtype)

        def store(window: _Window) -> None:
            found = of_tile(window)
            with allocating:
                if not results:
                    results.append(jax.tree.map(whole, found))
            for result, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
                target = result[window]
                target[...] = np.asarray(part)[tuple(map(slice, target.shape))]

        def slices(size: int, length: int) -> list[slice]:
            return [slice(start, start + length) for start in range(0, size, length)]

        windows = list(itertools.product(*map(slices, sizes, tile)))
        in_threads(store, windows) if threads else list(map(store, windows))
        return results[0]
