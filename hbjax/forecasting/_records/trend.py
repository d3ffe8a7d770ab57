"""The level that all series share, as a local linear trend (Harvey 1989).

In units of a series' standard deviation from year to year:

    mean(t)      = level(t) + noise(t)
    level(t + 1) = level(t) + slope(t) + a step of the size `walk`
    slope(t + 1) = 0.995 slope(t) + a step that keeps the slope's spread at `steepness`

Each pair of a walk and a steepness is a hypothesis. The pair (0, 0) is that of no trend.
"""

import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._runtime import scan
from hbjax.forecasting._records.noise import Stream, fixed_normals

# The share of a slope that is left a year later. Half of it is left after 140 years.
_PERSISTENCE = 0.995
# From a slope that a century hardly shows, to one at which nearly every year is a record.
_STEEPNESSES = 0.0, 0.005, 0.015, 0.05, 0.15, 0.5, 1.5
_WALKS = 0.0, 0.015, 0.045
_NO_TREND = 0.5  # its chance beforehand; the other hypotheses share the rest equally
_UNKNOWN_LEVEL = 100.0  # the variance of the first level


class Yearly(NamedTuple):
    """The mean of the series in each year, and the variance of its noise: inf if it has none."""

    mean: Array
    variance: Array


class Hypotheses(NamedTuple):
    """Standard deviations, with an entry for each hypothesis."""

    steepness: Array  # of the slope
    walk: Array  # of the level's own yearly step

    @classmethod
    def every(cls, dtype: np.dtype) -> Self:
        return cls(*jnp.asarray(list(itertools.product(_STEEPNESSES, _WALKS)), dtype).T)

    @property
    def slope_step(self) -> Array:
        return self.steepness * (1 - _PERSISTENCE**2) ** 0.5


class _FilterState(NamedTuple):
    """What the years so far say of the coming level and slope."""

    level: Array
    slope: Array
    level_variance: Array
    covariance: Array
    slope_variance: Array


def _smoothed(hypotheses: Hypotheses, yearly: Yearly) -> Pair:
    """The level's mean in each year given all years, and the log-likelihood, under each hypothesis.

    It is Kalman's filter, and then the backward pass of Durbin and Koopman (2012, section 4.4).
    """

    def forward(state: _FilterState, year: Yearly) -> tuple[_FilterState, tuple]:
        """Update by this year's mean, and predict the next year."""
        precision = 1 / (state.level_variance + year.variance)
        error = year.mean - state.level
        level_gain = state.level_variance * precision
        slope_gain = state.covariance * precision
        level = state.level + level_gain * error
        slope = state.slope + slope_gain * error
        kept = 1 / (1 + state.level_variance / year.variance)  # 1 - level_gain, with all its digits
        level_variance = state.level_variance * kept
        covariance = state.covariance * kept
        slope_variance = state.slope_variance - slope_gain * state.covariance
        following = _FilterState(
            level=level + slope,
            slope=_PERSISTENCE * slope,
            level_variance=level_variance + 2 * covariance + slope_variance + hypotheses.walk**2,
            covariance=_PERSISTENCE * (covariance + slope_variance),
            slope_variance=_PERSISTENCE**2 * slope_variance + hypotheses.slope_step**2,
        )
        seen = year.variance < np.inf
        loglik = jnp.log(jnp.where(seen, precision, 1)) / 2 - precision * error**2 / 2
        return following, (state, precision, error, loglik)

    def backward(gradient: Pair, year: tuple) -> tuple[Pair, Array]:
        """`gradient` is that of the later years' log-likelihood, in the level and the slope."""
        state, precision, error, _ = year
        on_level = gradient[0]
        on_slope = gradient[0] + _PERSISTENCE * gradient[1]
        explained = state.level_variance * on_level + state.covariance * on_slope
        on_level += precision * (error - explained)
        level = state.level + state.level_variance * on_level + state.covariance * on_slope
        return (on_level, on_slope), level

    zero = jnp.zeros_like(hypotheses.walk)
    first = _FilterState(zero, zero, zero + _UNKNOWN_LEVEL, zero, hypotheses.steepness**2)
    _, years = scan(forward, first, yearly)
    _, levels = scan(backward, (zero, zero), years, reverse=True)
    return levels, years[-1].sum(axis=0)


def fitted_levels(yearly: Yearly) -> Pair:
    """The level of each year, past and coming, averaged over the hypotheses; and their chances."""
    levels, loglik = _smoothed(Hypotheses.every(yearly.mean.dtype), yearly)
    prior = jnp.full_like(loglik, (1 - _NO_TREND) / (len(loglik) - 1)).at[0].set(_NO_TREND)
    chances = jax.nn.softmax(loglik + jnp.log(prior))
    return jnp.sum(levels * chances[None], axis=1), chances


def drawn_levels(yearly: Yearly, chances: Array, paths: int) -> Array:
    """Draws of all years' levels given the data, with a column for each path.

    A draw from the prior is moved by the smoothed gap between the real means and its own (Durbin
    and Koopman 2002).
    """
    dtype = chances.dtype
    years = len(yearly.mean)
    quantiles = (jnp.arange(paths, dtype=dtype) + 0.5) / paths
    chosen = jnp.searchsorted(jnp.cumsum(chances)[:-1], quantiles)
    hypotheses = jax.tree.map(lambda values: values[chosen], Hypotheses.every(dtype))

    def next_year(state: Pair, steps: Pair) -> tuple[Pair, Array]:
        level, slope = state
        following = level + slope + hypotheses.walk * steps[0]
        return (following, _PERSISTENCE * slope + hypotheses.slope_step * steps[1]), level

    first_slope = hypotheses.steepness * fixed_normals(Stream.FIRST_SLOPE, 1, paths, dtype)[0]
    normals = lambda stream: fixed_normals(stream, years, paths, dtype)
    steps = normals(Stream.LEVEL_STEP), normals(Stream.SLOPE_STEP)
    _, from_prior = scan(next_year, (0 * first_slope, first_slope), steps)
    deviation = jnp.sqrt(jnp.where(yearly.variance < np.inf, yearly.variance, 0))
    its_means = from_prior + deviation[:, None] * normals(Stream.YEARLY_NOISE)
    gaps = Yearly(yearly.mean[:, None] - its_means, yearly.variance)
    return from_prior + _smoothed(hypotheses, gaps)[0]
