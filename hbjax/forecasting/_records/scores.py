"""From the ranks of the values to normal scores about a level that all series share.

Each series is taken to be some rising function of level(t) + a standard normal. So only its ranks
count, and its units, its skew and its outliers do not.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from hbjax._numerics.elementary import epsilon, product
from hbjax._numerics.margins import safe_divide
from hbjax._runtime import fori_loop
from hbjax.forecasting._records.trend import Yearly, fitted_levels

# Scores and levels depend on each other, and are found in turn so many times.
_ROUNDS = 4
# A distribution function is inverted on so many points, up to so far past the levels.
_GRID = 256
_REACH = 5.0
# The variance from year to year starts as 1, with the weight of so many pairs of years.
_PRIOR_PAIRS = 2
# The step of a series' rounding is judged from this share of its values, the highest.
_TOP_SHARE = 0.2


class Ranks(NamedTuple):
    """A row for each series. Equal values span the shares from `low` to `high` of their series."""

    seen: Array  # 1 or 0
    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        seen = ~jnp.isnan(values)
        ordered = jnp.sort(values, axis=-1)  # NaN comes last
        count = jnp.maximum(seen.sum(axis=-1, keepdims=True), 1).astype(values.dtype)

        def places(side: str) -> Array:
            in_row = lambda row, wanted: jnp.searchsorted(row, wanted, side=side)
            return jax.vmap(in_row)(ordered, values).astype(values.dtype)

        low = jnp.where(seen, (places("left") + 0.5) / count, 0.5)
        high = jnp.where(seen, (places("right") - 0.5) / count, 0.5)
        return cls(seen.astype(values.dtype), low, high)

    def quantiles(self, levels: Array, shares: Array) -> Array:
        """The quantiles of each series' own mixture of normals about the levels of its years."""
        used = self.seen.any(axis=0)
        lowest = jnp.min(levels, where=used, initial=0) - _REACH
        highest = jnp.max(levels, where=used, initial=0) + _REACH
        grid = jnp.linspace(lowest, highest, _GRID)
        below = product(self.seen, ndtr(grid[None] - levels[:, None]))
        below = safe_divide(below, self.seen.sum(axis=1, keepdims=True))
        # As a normal score that share is nearly linear on the grid, and with no trend exactly.
        straight = ndtri(jnp.clip(below, epsilon(below), 1 - epsilon(below)))
        return jax.vmap(jnp.interp, (0, 0, None))(ndtri(shares), straight, grid)


def _yearly(scores: Array, seen: Array) -> tuple[Yearly, Array]:
    """The yearly means of the scores, and the standard deviation by which those were divided.

    Both variances come from the changes between neighbouring years, which a trend hardly touches.
    """
    paired = seen[:, 1:] * seen[:, :-1]
    changes = jnp.diff(scores, axis=1) * paired
    variance = (jnp.sum(changes**2) / 2 + _PRIOR_PAIRS) / (paired.sum() + _PRIOR_PAIRS)

    # The mean of N series that share the part s of their variance has the variance s + (1 - s) / N.
    pairs = paired.sum(axis=0)
    of_sums = safe_divide(changes.sum(axis=0) ** 2 / (2 * variance), pairs)
    # Each year's `of_sums` has the mean 1 + (N - 1) s.
    shared = safe_divide(jnp.sum(of_sums - (pairs > 0)), jnp.sum(pairs - (pairs > 0))).clip(0, 1)

    count = seen.sum(axis=0)
    deviation = jnp.sqrt(variance)
    mean = safe_divide(jnp.sum(scores * seen, axis=0), count) / deviation
    noise = jnp.where(count > 0, shared + safe_divide(1 - shared, count), np.inf)
    return Yearly(mean, noise), deviation


class Scored(NamedTuple):
    """All that is known of a network. The years run on past its last."""

    seen: Array
    yearly: Yearly
    levels: Array
    chances: Array  # of the hypotheses about the trend
    departures: Array  # of the scores from the levels
    rounding: Array  # each series' step, among its high values

    @classmethod
    def of(cls, values: Array) -> "Scored":
        ranks = Ranks.of(values)
        middle = (ranks.low + ranks.high) / 2

        def given(levels: Array) -> "Scored":
            """One round: the scores about these levels, and the levels that fit those scores."""
            scores = ranks.quantiles(levels, middle)
            yearly, deviation = _yearly(scores, ranks.seen)
            fitted, chances = fitted_levels(yearly)
            departures = (scores / deviation - fitted[None]) * ranks.seen
            # The values that equal a given one span one step of the rounding, on average.
            spans = ranks.quantiles(levels, ranks.high) - ranks.quantiles(levels, ranks.low)
            top = ranks.seen * (ranks.high > 1 - _TOP_SHARE)
            rounding = safe_divide(jnp.sum(spans * top, axis=1), top.sum(axis=1)) / deviation
            return cls(ranks.seen, yearly, fitted, chances, departures, rounding)

        improved = lambda _, levels: given(levels).levels
        return given(fori_loop(0, _ROUNDS - 1, improved, jnp.zeros_like(values[0])))
