"""Fixed normal numbers, so that a simulation gives the same answer in every run and version."""

import enum
import functools
import statistics

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.random import threefry

# Each number is one of 2**12 quantiles, since looking it up is far quicker than computing it.
_BITS = 12


class Stream(enum.Enum):
    """Each use has its own numbers."""

    FIRST_SLOPE = 0
    LEVEL_STEP = 1
    SLOPE_STEP = 2
    YEARLY_NOISE = 3
    MIXTURE = 4
    TRACE = 5


@functools.cache
def _quantiles() -> np.ndarray:
    shares = (np.arange(2**_BITS) + 0.5) / 2**_BITS
    return np.array([statistics.NormalDist().inv_cdf(share) for share in shares])


def fixed_normals(stream: Stream, rows: int, columns: int, dtype: np.dtype) -> Array:
    """A table of independent ones. Each depends on its stream, its row and its column alone."""
    row, column = jnp.indices((rows, columns), np.uint32)
    bits, _ = threefry((jnp.uint32(stream.value), jnp.uint32(0)), (row, column))
    return jnp.asarray(_quantiles(), dtype)[(bits >> (32 - _BITS)).astype(np.int32)]
