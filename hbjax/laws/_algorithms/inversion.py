"""Exact inversion of the first success's survival function, which is how it is sampled.

The task is to find the greatest k with -log P(K > k) <= depth. Short waits are looked up in a
table. Long ones come from a series, which is exact to rounding unless w1 is large beside the
wait. What neither settles is corrected against the survival function itself.
"""

import math
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import epsilon, log1p, polynomial
from hbjax._numerics.gamma import bernoulli, rising_ratio
from hbjax._numerics.quadrature import farthest
from hbjax._runtime import while_loop

_TABLE = 32
_SERIES_TERMS = 6
# With the series' argument this many times w1, its first omitted term is below 1e-16.
_SERIES_MARGIN = 8
# The corrections converge like Newton's method; this only bounds the loop.
_MAX_CORRECTIONS = 64


def _series_coefficients() -> np.ndarray:
    """C with log(Gamma(z + (1+a)/2) / Gamma(z + (1-a)/2)) / a = log z + sum C[j, i] a^2i / z^2j."""
    table = np.zeros((_SERIES_TERMS + 1, _SERIES_TERMS + 1))
    for j in range(1, _SERIES_TERMS + 1):
        for i in range(j + 1):
            at_half = (Fraction(2) ** (1 - 2 * (j - i)) - 1) * bernoulli(2 * (j - i))
            table[j, i] = -math.comb(2 * j + 1, 2 * i + 1) * at_half / (4**i * 2 * j * (2 * j + 1))
    return table


def _beyond_table(w1: Array, anchor: Array, remaining: Array) -> Array:
    """The real number of trials past the table that use up `remaining`, by the series."""
    orders = np.arange(_SERIES_TERMS + 1)
    # Terms are (w1 / anchor)^2i / anchor^2(j - i): none overflows where the series is used.
    ratio = jnp.minimum(w1 / anchor, 1.0)
    gaps = np.maximum(orders[:, None] - orders, 0)
    terms = ratio ** (2.0 * orders[None]) * anchor ** (-2.0 * gaps)
    series = list(jnp.sum(_series_coefficients() * terms, axis=1).astype(w1.dtype))
    slope = [j * c for j, c in enumerate(series)]
    target = remaining / w1 + sum(series)
    start = jnp.exp(-2 * target)
    excess = jnp.zeros_like(target)  # the series' value at the solution, by Newton's method
    for _ in range(2):
        v = start * polynomial([2**j / math.factorial(j) for j in range(5)], excess)
        rate = 2 * polynomial(slope, v)
        excess += (polynomial(series, v) - excess) * (1 + rate * (1 + rate))
    return anchor * jnp.expm1(target - excess)


def _correct(w1: Array, w2: Array, depth: Array, guess: Array, settled: Array) -> Array:
    def step(state: Any) -> Any:
        failures, low, high, _, count = state
        remaining = depth + rising_ratio(w2, w1, failures)
        drop = log1p(w1 / (w2 + failures))  # what the next trial takes off log P(K > k)
        low = jnp.where(remaining >= drop, failures + 1, low)
        high = jnp.where(remaining < 0, failures - 1, high)
        # A Lomax law with this tail index and this next drop inverts in closed form.
        moved = jnp.floor(failures + jnp.expm1(remaining / w1) / jnp.expm1(drop / w1))
        moved = jnp.clip(moved, low, high)
        found = (remaining >= 0) & (remaining < drop)
        blurred = jnp.abs(remaining) <= 8 * epsilon(depth) * depth
        done = found | blurred | (moved == failures)
        return jnp.where(done, failures, moved), low, high, done, count + 1

    def unsettled(state: Any) -> Array:
        failures, _, _, done, count = state
        return ~done & (failures < farthest(depth)) & (count < _MAX_CORRECTIONS)

    zero = jnp.zeros_like(depth)
    return while_loop(unsettled, step, (guess, zero, zero + np.inf, settled, 0))[0]


def failures_at_depth(w1: Array, w2: Array, depth: Array) -> Array:
    """The greatest k with -log([w2]_k / [w1 + w2]_k) <= depth, for scalars."""
    table = jnp.cumsum(log1p(w1 / (w2 + jnp.arange(_TABLE, dtype=depth.dtype))))
    short = depth < table[-1]
    index = jnp.zeros((), np.int32)
    for stride in 2 ** np.arange(_TABLE.bit_length() - 2, -1, -1, dtype=np.int32):
        index += jnp.where(table[index + (stride - 1)] <= depth, stride, 0)
    anchor = w2 + _TABLE + (w1 - 1) / 2
    long = _TABLE + jnp.floor(_beyond_table(w1, anchor, jnp.maximum(depth - table[-1], 0)))
    exact = anchor >= _SERIES_MARGIN * w1
    far = jnp.where(exact, jnp.maximum(long, _TABLE), _TABLE)
    guess = jnp.where(short, index.astype(depth.dtype), far)
    return _correct(w1, w2, depth, guess, short | exact)
