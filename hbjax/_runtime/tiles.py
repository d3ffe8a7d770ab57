"""Running a job of any shape as tiles of one shape, so that one program serves all like jobs."""

import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import DTypeLike

from hbjax._core.checks import round_up, setting
from hbjax._core.types import Shape
from hbjax._runtime.programs import on_cpu
from hbjax._runtime.threads import in_threads

# The part of a job's leading axes that one tile covers.
Window: TypeAlias = tuple[slice, ...]

LEAST_WIDTH = 64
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
    shape = list(array.shape)
    shape[axis] = width - shape[axis]
    if not shape[axis]:
        return array
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)


def tile_length(size: int, most: int) -> int:
    """For an axis of a large job: 1, 8, 16, 32, ..., up to `most` when that is rounded up."""
    return 1 if size < 4 else min(max(round_up(size), 8), round_up(most))


def cut(array: np.ndarray, window: Window, tile: Shape) -> np.ndarray:
    """That part of the leading axes, filled up with copies of its last entries."""
    part = array[window]
    for axis, length in enumerate(tile):
        if part.shape[axis] < length:
            part = part.take(np.arange(length), axis, mode="clip")
    return part


def _aligned_empty(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def over_tiles(
    of_tile: Callable[[Window], Any],
    shape: Shape,
    tile: Shape,
    *,
    lengths: Shape = (),
    device: object,
    threads: bool,
) -> Any:
    """The results of the tiles that cover `shape`, joined in NumPy arrays.

    Whatever a tile gives beyond its window, or beyond the `lengths` of its last axes, is padding.
    """
    results: list[Any] = []
    allocating = threading.Lock()

    def whole(part: np.ndarray) -> np.ndarray:
        core = part.shape[len(shape) : part.ndim - len(lengths)]
        return _aligned_empty(shape + core + lengths, part.dtype)

    def store(window: Window) -> None:
        found = jax.tree.map(np.asarray, of_tile(window))
        with allocating:
            if not results:
                results.append(jax.tree.map(whole, found))
        for result, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            target = result[window]
            target[...] = part[tuple(map(slice, target.shape))]

    def slices(size: int, length: int) -> list[slice]:
        return [slice(start, min(start + length, size)) for start in range(0, size, length)]

    windows = list(itertools.product(*map(slices, shape, tile)))
    with jax.default_device(device or setting("jax_default_device")):
        if threads and on_cpu():
            in_threads(store, windows)
        else:
            for window in windows:
                store(window)
    return results[0]
