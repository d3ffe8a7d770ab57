"""Exact inversion of the first success's survival function, which is how it is sampled.

The cumulative hazard of k trials is H(k) = -log P(K > k). Given a standard exponential draw, the
task is to find the greatest k whose H(k) is at most that draw. Short waits are looked up in a
table. Long ones come from a series, which is exact to rounding unless w1 is large beside the
wait. What neither settles is corrected against the survival function itself.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import epsilon, log1p, polynomial
from hbjax._numerics.gamma import bernoulli, log_rising_ratio
from hbjax._numerics.quadrature import largest_index
from hbjax._runtime import while_loop

# The trials in the table. Its binary search needs a power of two.
_TABLE = 32
# The terms of the series. Fewer would need a wider margin.
_SERIES_TERMS = 6
# With the series' argument this many times w1, its first omitted term is below 1e-16.
_SERIES_MARGIN = 8
# The corrections converge like Newton's method; this only bounds the loop.
_MAX_CORRECTIONS = 64


def _series_coefficients() -> np.ndarray:
    """The table C of the series for a ratio of gamma functions at a large z.

    log(Gamma(z + (1 + a) / 2) / Gamma(z + (1 - a) / 2)) / a = log z + sum C[j, i] a**2i / z**2j
    """
    table = np.zeros((_SERIES_TERMS + 1, _SERIES_TERMS + 1))
    for j in range(1, _SERIES_TERMS + 1):
        for i in range(j + 1):
            # The Bernoulli polynomial of degree 2 (j - i), at 1/2.
            at_half = (Fraction(2) ** (1 - 2 * (j - i)) - 1) * bernoulli(2 * (j - i))
            table[j, i] = -math.comb(2 * j + 1, 2 * i + 1) * at_half / (4**i * 2 * j * (2 * j + 1))
    return table


def _beyond_table(w1: Array, anchor: Array, remaining: Array) -> Array:
    """The real number of trials past the table whose hazards add up to `remaining`.

    The series' argument z is `anchor` at the table's end, and grows by 1 with each trial. With
    v = (anchor / z)**2 and S(v) the sum in `_series_coefficients`, the equation to solve is

        log(z / anchor) + S(v) = remaining / w1 + S(1).
    """
    orders = np.arange(_SERIES_TERMS + 1)
    # Terms are (w1 / anchor)^2i / anchor^2(j - i): none overflows where the series is used.
    ratio = jnp.minimum(w1 / anchor, 1.0)
    gaps = np.maximum(orders[:, None] - orders, 0)
    terms = ratio ** (2.0 * orders[None]) * anchor ** (-2.0 * gaps)
    series = list(jnp.sum(_series_coefficients() * terms, axis=1).astype(w1.dtype))
    slope_series = [j * coefficient for j, coefficient in enumerate(series)]  # of v S'(v)
    target = remaining / w1 + sum(series)

    # Newton's method for s = S(v), where v = exp(2 s - 2 target). Since s is small, short Taylor
    # series stand in for exp(2 s) and for 1 / (1 - slope).
    first_v = jnp.exp(-2 * target)
    exp_twice = [2**j / math.factorial(j) for j in range(5)]
    s = jnp.zeros_like(target)
    for _ in range(2):
        v = first_v * polynomial(exp_twice, s)
        slope = 2 * polynomial(slope_series, v)
        s += (polynomial(series, v) - s) * (1 + slope * (1 + slope))
    return anchor * jnp.expm1(target - s)


class _Correction(NamedTuple):
    failures: Array
    low: Array  # the answer lies between `low` and `high`
    high: Array
    done: Array
    steps: Array | int


def _correct(w1: Array, w2: Array, cumulative_hazard: Array, guess: Array, settled: Array) -> Array:
    """Move a `guess` of the failures to the exact answer, unless it is `settled` already."""

    def step(state: _Correction) -> _Correction:
        failures = state.failures
        remaining = cumulative_hazard + log_rising_ratio(w2, w1, failures)
        next_hazard = log1p(w1 / (w2 + failures))  # what the next trial adds to H
        low = jnp.where(remaining >= next_hazard, failures + 1, state.low)
        high = jnp.where(remaining < 0, failures - 1, state.high)
        # A Lomax law with this tail index and this next hazard inverts in closed form.
        moved = jnp.floor(failures + jnp.expm1(remaining / w1) / jnp.expm1(next_hazard / w1))
        moved = jnp.clip(moved, low, high)
        found = (remaining >= 0) & (remaining < next_hazard)
        rounding = 8 * epsilon(cumulative_hazard) * cumulative_hazard
        done = found | (jnp.abs(remaining) <= rounding) | (moved == failures)
        return _Correction(jnp.where(done, failures, moved), low, high, done, state.steps + 1)

    def unsettled(state: _Correction) -> Array:
        in_range = state.failures < largest_index(cumulative_hazard)
        return ~state.done & in_range & (state.steps < _MAX_CORRECTIONS)

    zero = jnp.zeros_like(cumulative_hazard)
    start = _Correction(guess, zero, zero + np.inf, settled, 0)
    return while_loop(unsettled, step, start).failures


def failures_at_hazard(w1: Array, w2: Array, cumulative_hazard: Array) -> Array:
    """The greatest k with -log([w2]_k / [w1 + w2]_k) <= `cumulative_hazard`, for scalars."""
    dtype = cumulative_hazard.dtype
    table = jnp.cumsum(log1p(w1 / (w2 + jnp.arange(_TABLE, dtype=dtype))))  # H(1), H(2), ...
    in_table = cumulative_hazard < table[-1]
    index = jnp.zeros((), np.int32)
    for stride in 2 ** np.arange(_TABLE.bit_length() - 2, -1, -1, dtype=np.int32):  # 16, 8, ..., 1
        index += jnp.where(table[index + (stride - 1)] <= cumulative_hazard, stride, 0)

    anchor = w2 + _TABLE + (w1 - 1) / 2
    remaining = jnp.maximum(cumulative_hazard - table[-1], 0)
    by_series = _TABLE + jnp.floor(_beyond_table(w1, anchor, remaining))
    series_is_exact = anchor >= _SERIES_MARGIN * w1
    past_table = jnp.where(series_is_exact, jnp.maximum(by_series, _TABLE), _TABLE)

    guess = jnp.where(in_table, index.astype(dtype), past_table)
    return _correct(w1, w2, cumulative_hazard, guess, in_table | series_is_exact)
