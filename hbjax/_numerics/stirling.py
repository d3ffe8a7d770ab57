"""Stirling numbers of the first kind and their generalisation, as ratios of neighbours.

S(n + 1, k) = S(n, k - 1) + (n - k alpha + r) S(n, k),    S(0, 0) = 1
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import round_up, static_size
from hbjax._numerics.derivatives import forward_only
from hbjax._runtime import fori_loop

# A row costs n**2 / 2 divisions: a quarter of a minute at this size.
MAX_ROW = 2**18
# Early rows are short, so a long recursion widens its array in this many stages.
_STAGES = 4


def row_size(top: float | None, most: int = MAX_ROW, why: str = "a row takes n**2 steps") -> int:
    """A static length for a row of n + 1 entries. `top` is the largest n, or None if traced."""
    if top is None:
        raise TypeError("n sets the size of a table here, so it must be static under jit")
    return max(round_up(static_size("n", top, 0, most, why)), 32) + 1


def _ratios(size: int, parameters: Array, n: Array) -> Array:
    """`stirling_ratios`, with alpha and r in one vector of `parameters`."""
    alpha, r = parameters

    def next_row(m: Array, ratios: Array) -> Array:
        k = jnp.arange(len(ratios), dtype=ratios.dtype)
        row = m.astype(ratios.dtype)
        # With growth(k) = S(row + 1, k) / S(row, k), the next row's ratio at k is
        # growth(k - 1) ratio(k) / growth(k).
        growth = jnp.where(k <= row, ratios + ((row - k) + k * (1 - alpha) + r), 1.0)
        share = jnp.where(k <= row, ratios / jnp.where(growth > 0, growth, 1.0), 1.0)
        return jnp.pad(growth[:-1], (1, 0)) * share

    stages = _STAGES if size > 4096 else 1
    ratios = jnp.zeros(1, n.dtype)
    rows_done = jnp.zeros((), np.int32)
    for stage in range(1, stages + 1):
        width = (size - 1) * stage // stages + 1
        end = jnp.clip(jnp.nan_to_num(n), 0, width - 1).astype(np.int32)
        ratios = fori_loop(rows_done, end, next_row, jnp.pad(ratios, (0, width - len(ratios))))
        rows_done = end
    return ratios


def stirling_ratios(n: Array, alpha: Array, r: Array, size: int) -> Array:
    """S(n, k - 1) / S(n, k) for k < size; meaningless for k > n.

    Unlike the numbers, their ratios never overflow, and their recursion has no subtraction.
    """
    return forward_only(functools.partial(_ratios, size))(jnp.stack([alpha, r]), n)
