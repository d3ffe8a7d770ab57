"""The Poisson law."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Numbers, Pair
from hbjax._numerics.elementary import log_complement, log_ratio, log_remainder, polynomial
from hbjax._numerics.gamma import log_factorial, stirling_series
from hbjax._parametric import Condition, non_negative
from hbjax.laws._algorithms.saddle import Circle
from hbjax.laws._base import edge_nudge
from hbjax.laws._discrete import EntirePgfLaw

# From here on, Stirling's series gives log k! to rounding error.
_STIRLING_FROM = 16


def _deviance(rate: Array, k: Array) -> Array:
    """rate - k - k log(rate / k): how far log P(X = k) lies below its value at rate = k."""
    close = jnp.abs(rate - k) < k / 2
    near = k * log_remainder(jnp.where(close, (rate - k) / k, 0.0))
    return jnp.where(close, near, rate - k - k * log_ratio(rate, k))


def poisson_logpmf(rate: Array, k: Array) -> Array:
    """log P(X = k) = -deviance - (log k! - k log k + k). Unlike the usual form, nothing cancels."""
    positive_k = jnp.maximum(k, 1)
    small_k = jnp.minimum(positive_k, _STIRLING_FROM)
    exact = log_factorial(small_k) - small_k * (jnp.log(small_k) - 1)
    leading = 0.5 * jnp.log(2 * np.pi * positive_k)
    stirling = leading + polynomial(stirling_series(0, 6), 1 / positive_k)
    remainder = jnp.where(positive_k < _STIRLING_FROM, exact, stirling)
    general = -_deviance(rate, positive_k) - remainder
    return jnp.where(k == 0, -rate, jnp.where(k < 0, -np.inf, general))


def poisson_log_tails(rate: Array, k: Array) -> Pair:
    """log P(X <= k) and log P(X > k), by the method of `saddle.py`.

    The pgf is exp(rate (z - 1)). On the circle of radius k / rate, the tilted law is Poisson with
    the mean and the variance k. The radius is held still under differentiation.
    """
    positive_k = jnp.maximum(k, 1)
    positive_rate = jnp.where(rate > 0, rate, 1.0)
    frozen_rate = lax.stop_gradient(positive_rate)
    # Both are 0, and carry the derivatives in the rate.
    rate_change = positive_rate - frozen_rate
    tilted_change = positive_k * ((positive_rate - frozen_rate) / frozen_rate)

    def centred(chord: Array, angle: Array) -> Array:
        return jnp.exp((positive_k + tilted_change) * chord - 1j * positive_k * angle)

    log_scale = tilted_change - rate_change - _deviance(frozen_rate, positive_k)
    circle = Circle.of(log_ratio(positive_k, frozen_rate), log_scale, positive_k, centred)
    # The circle adds a first trial to the count. Here that trial surely fails.
    logcdf, logsf = circle.log_tails(jnp.full_like(rate, -np.inf), jnp.ones_like(rate))
    closed_form = (k == 0) | (rate == 0)
    logcdf = jnp.where(closed_form, -rate, logcdf)
    logsf = jnp.where(closed_form, log_complement(-rate), logsf)
    return logcdf, logsf


class Poisson(EntirePgfLaw):
    """The Poisson law, accurate far into both tails.

    Args:
        rate: The mean, >= 0.

    Example:
        >>> round(float(Poisson(2.0).pmf(0)), 6)  # exp(-2)
        0.135335
    """

    _leaves = ("rate",)
    _block = 2**12
    rate: Array

    def __init__(self, rate: Numbers) -> None:
        self._assign(rate=rate)

    def _domain(self) -> Iterator[Condition]:
        yield non_negative("rate", self.rate)

    def _off_edge(self) -> Poisson:
        return self._replace(rate=self.rate + jnp.where(self.rate == 0, edge_nudge(self.rate), 0.0))

    def _factorial_moment(self, order: int) -> Array:
        return self.rate**order

    def _var(self) -> Array:
        return self.rate

    def _logpmf(self, k: Array) -> Array:
        return poisson_logpmf(self.rate, k)

    def _log_tails(self, x: Array) -> Pair:
        return poisson_log_tails(self.rate, x)

    def _pgf_anywhere(self, z: Array) -> Array:
        return jnp.exp(self.rate * (z - 1))
