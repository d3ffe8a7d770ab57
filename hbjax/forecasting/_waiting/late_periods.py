"""The fit of a hazard to a life table, which favours its late periods.

T is the last well-observed period. In period t, n subjects are at risk and d of them leave. The
fit expects e = n h(t) events, where

    h(t) = level / (1 + slope (t - T) / T),

and it gives the period the weight u = (t / T)**3. The level and the slope solve

    sum(u (d - e)) = 0   and   sum(u (d - e) log t) = 0.

Those are the equations of a weighted Poisson regression on log t. For this hazard they come close
to maximum likelihood, but are not the same. A long table comes in classes of periods.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.margins import safe_divide
from hbjax._numerics.roots import clipped_root
from hbjax.data import Classes

_RECENCY = 3  # the power in the weight u
_ENOUGH_EVENTS = 30  # earlier periods get more weight until this many events count
# The least w1 + w2. It bounds the slope, and so keeps the hazard of the first period finite.
_LEAST_W = 0.1


class LatePeriods(NamedTuple):
    """Classes of periods, each with its weight in the fit."""

    events: Array  # d
    at_risk: Array  # n, summed over the periods of the class
    relative_age: Array  # t / T
    weight: Array  # u

    @classmethod
    def of(cls, classes: Classes, last: Array, evidence: Array) -> Self:
        """Weigh the classes. One past T = `last` counts by its `evidence`, from 0 to 1."""
        events, at_risk, index = classes
        relative_age = (index + 1) / last  # the index of period t is t - 1
        most_weight = jnp.where(relative_age > 1, evidence, 1)

        def weight_at(shift: Array) -> Array:
            """u = min(exp(shift) t / T, 1)**3. At the shift log T, all periods count fully."""
            return most_weight * jnp.exp(_RECENCY * jnp.minimum(jnp.log(relative_age) + shift, 0))

        def surplus_events(shift: Array) -> Array:
            return jnp.sum(weight_at(shift) * events) - _ENOUGH_EVENTS

        shift = clipped_root(surplus_events, 0 * last, jnp.log(last))
        return cls(events, at_risk, relative_age, weight_at(shift))

    def weighted_sum(self, values: Array) -> Array:
        return jnp.sum(self.weight * values)

    def mean_log_age(self, counts: Array) -> Array:
        """The mean of log(t / T) over some weighted counts, such as the events."""
        total = self.weighted_sum(counts * jnp.log(self.relative_age))
        return safe_divide(total, self.weighted_sum(counts))

    def level_and_expected(self, slope: Array) -> Pair:
        """The level that fits best at this slope, and the events e then expected in each class."""
        past = self.relative_age - 1  # (t - T) / T
        least_divisor = _LEAST_W * jnp.minimum(self.relative_age, 1)
        falling = 1 / jnp.maximum(1 + slope * past, least_divisor)
        # A rising hazard is straight up to T, and then the mirror image of a falling one.
        rising = 1 - slope * past / (1 + jnp.abs(slope) * jnp.maximum(past, 0))
        exposure = self.at_risk * jnp.where(slope < 0, rising, falling)
        level = safe_divide(self.weighted_sum(self.events), self.weighted_sum(exposure))
        return level, level * exposure

    def best_slope(self, last: Array) -> Array:
        """The slope at which the expected events are, on average, as late as the observed ones."""

        def excess_lateness(slope: Array) -> Array:
            _, expected = self.level_and_expected(slope)
            return self.mean_log_age(self.events) - self.mean_log_age(expected)

        steepest = last / (last - 1 + _LEAST_W)
        return clipped_root(excess_lateness, -jnp.ones_like(last), steepest)

    def slope_precision(self, expected: Array) -> Array:
        """One over the slope's sandwich variance: sum(u e x**2)**2 / sum(u**2 e x**2).

        Here x is log(t / T) less its mean.
        """
        squares = expected * (jnp.log(self.relative_age) - self.mean_log_age(expected)) ** 2
        information = self.weighted_sum(squares)
        score_variance = self.weighted_sum(self.weight * squares)
        return information * safe_divide(information, score_variance)

    def pearson(self, expected: Array) -> Pair:
        """Pearson's statistic under the weights, and its degrees of freedom."""
        # A class that expects less than one event says little of the scatter.
        relevance = jnp.minimum(expected, 1)
        total_weight = self.weighted_sum(relevance)
        # Kish's effective number of classes, sum(v)**2 / sum(v**2), for the weights v.
        classes = safe_divide(total_weight**2, self.weighted_sum(self.weight * relevance**2))
        squares = safe_divide((self.events - expected) ** 2, expected)
        mean_square = safe_divide(self.weighted_sum(relevance * squares), total_weight)
        # The level and the slope take up to two degrees of freedom, and fewer under weights.
        return mean_square * classes, jnp.maximum(classes - 1.5, 0.5)

    def count_observed(self, among: Array) -> Array:
        """The number of distinct periods with someone at risk, `among` some classes."""
        ages = jnp.sort(jnp.where(among & (self.at_risk > 0), self.relative_age, 0))
        return jnp.sum(jnp.diff(ages, prepend=0) > 0)
