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
from hbjax.laws._discrete import BoundedLaw

# From here on, Stirling's series gives log k! to rounding error.
_STIRLING_FROM = 16


def _deviance(rate: Array, k: Array) -> Array:
    """rate - k - k log(rate / k)."""
    close = jnp.abs(rate - k) < k / 2
    near = k * log_remainder(jnp.where(close, (rate - k) / k, 0.0))
    return jnp.where(close, near, rate - k - k * log_ratio(rate, k))


def poisson_logpmf(rate: Array, k: Array) -> Array:
    some = jnp.maximum(k, 1)
    few = jnp.minimum(some, _STIRLING_FROM)
    exact = log_factorial(few) - few * (jnp.log(few) - 1)
    series = 0.5 * jnp.log(2 * np.pi * some) + polynomial(stirling_series(0, 6), 1 / some)
    remainder = jnp.where(some < _STIRLING_FROM, exact, series)
    return jnp.where(k == 0, -rate, jnp.where(k < 0, -np.inf, -_deviance(rate, some) - remainder))


def poisson_log_tails(rate: Array, k: Array) -> Pair:
    some = jnp.maximum(k, 1)
    safe = jnp.where(rate > 0, rate, 1.0)
    frozen = lax.stop_gradient(safe)
    # Both are 0, and carry the derivatives in the rate.
    moved = safe - frozen
    tilted = some * ((safe - frozen) / frozen)
    centred = lambda chord, angle: jnp.exp((some + tilted) * chord - 1j * some * angle)
    log_scale = tilted - moved - _deviance(frozen, some)
    circle = Circle.of(log_ratio(some, frozen), log_scale, some, centred)
    logcdf, logsf = circle.log_tails(jnp.full_like(rate, -np.inf), jnp.ones_like(rate))
    plain = (k == 0) | (rate == 0)
    logcdf = jnp.where(plain, -rate, logcdf)
    logsf = jnp.where(plain, log_complement(-rate), logsf)
    return logcdf, logsf


class Poisson(BoundedLaw):
    """The Poisson law of mean `rate`, exact in both tails.

    Example:
        >>> round(float(Poisson(2.0).pmf(0)), 6)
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
