"""Large results on a CPU, where fresh memory can cost more than the arithmetic.

NumPy asks the system for huge pages, and XLA does not: filling 80 MB takes it four times as long.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from hbjax._core.types import Shape
from hbjax._runtime.devices import device_of
from hbjax._runtime.threads import cores, in_threads

# JAX adopts a host array without a copy if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


def _aligned_zeros(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    length = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(length + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def from_blocks(
    fn: Callable[..., Array], inputs: tuple, like: jax.ShapeDtypeStruct, block: int
) -> Array:
    """`fn(*inputs)`, which is `like` this, for at most `block` rows at a time, on every core.

    Each leaf of `inputs` is one number, or has one for each row.
    """
    shape, length = like.shape[:-1], like.shape[-1]
    size = math.prod(shape)
    block = math.ceil(size / (cores() * math.ceil(size / block / cores())))
    spread = lambda x: np.broadcast_to(x, shape).ravel() if np.ndim(x) else x
    flat = jax.tree.map(spread, inputs)

    def part(start: int) -> tuple:
        return jax.tree.map(
            lambda x: np.resize(x[start : start + block], block) if x.ndim else x, flat
        )

    result = _aligned_zeros((size, length), like.dtype)

    def store(start: int) -> None:
        found, rows = np.asarray(fn(*part(start)))[: size - start], result[start : start + block]
        if found.dtype == bool:  # and mostly false
            rows.ravel()[np.flatnonzero(found)] = 1
        else:
            rows[:] = found

    in_threads(store, range(0, size, block), alike=False)
    return jax.device_put(result.reshape(like.shape), device_of(inputs))
