"""The hazard after the last period T, from a harmonic fit to the periods just before it.

At period t it is level / (1 + slope (t - T) / T), which is w1 / (w + t - 1) with w1 = level T /
slope. The harmonic models have the slopes from 0, a constant rate, to about 1.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from hbjax._core.types import Curve, Pair
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.gamma import rising_ratio
from hbjax._numerics.roots import rising_root
from hbjax.data import WaitingTimes
from hbjax.forecasting._basis import Basis, graded
from hbjax.forecasting._limits import added, over, root
from hbjax.inference import SIGNIFICANCE

# Period t has the weight (t / T)**3. Earlier ones get more until this many events count.
_RECENCY, _ENOUGH_EVENTS = 3, 30
# The slopes of real hazards: their centre and spread, and how far one drifts after T.
_USUAL_SLOPE, _SLOPE_SPREAD, _SLOPE_DRIFT = 0.3, 0.35, 0.1
_FEW_EVENTS, _FEW_PERIODS = 15, 3
_LEAST_W = 0.1  # keeps the fitted hazard of the first period finite


def _root_or_end(fn: Curve, low: Array, high: Array) -> Array:
    inside = rising_root(fn, low, high)
    return jnp.where(fn(low) >= 0, low, jnp.where(fn(high) <= 0, high, inside))


class _Periods(NamedTuple):
    """Classes of periods, each with its weight."""

    events: Array
    trials: Array
    age: Array  # t / T
    weight: Array

    @classmethod
    def of(cls, data: WaitingTimes, last: Array) -> Self:
        events, trials, index = data._classes()
        age = jnp.minimum((index + 1) / last, 1)
        weight_at = lambda shift: jnp.exp(_RECENCY * jnp.minimum(jnp.log(age) + shift, 0))
        surplus = lambda shift: jnp.sum(weight_at(shift) * events) - _ENOUGH_EVENTS
        return cls(events, trials, age, weight_at(_root_or_end(surplus, 0 * last, jnp.log(last))))

    def total(self, counts: Array) -> Array:
        return jnp.sum(self.weight * counts)

    def centre(self, counts: Array) -> Array:
        """The mean log(t / T) of the counts."""
        return over(self.total(counts * jnp.log(self.age)), self.total(counts))

    def expected(self, slope: Array) -> Pair:
        """The level that fits best at this slope, and the events then expected in each class."""
        falling = jnp.maximum(self.age + (1 - slope) * (1 - self.age), _LEAST_W * self.age)
        exposed = self.trials * jnp.where(slope < 0, 1 + slope * (1 - self.age), 1 / falling)
        level = over(self.total(self.events), self.total(exposed))
        return level, level * exposed

    def best_slope(self, last: Array) -> Array:
        """That at which the events expected are as late, on average, as those seen."""
        excess = lambda slope: self.centre(self.events) - self.centre(self.expected(slope)[1])
        return _root_or_end(excess, -jnp.ones_like(last), last / (last - 1 + _LEAST_W))

    def slope_precision(self, expected: Array) -> Array:
        spread = expected * (jnp.log(self.age) - self.centre(expected)) ** 2
        return self.total(spread) * over(self.total(spread), self.total(self.weight * spread))

    def scatter(self, expected: Array) -> Pair:
        """Pearson's statistic under the weights, and its degrees of freedom."""
        telling = jnp.minimum(expected, 1)  # a class that expects less says little of the scatter
        classes = over(self.total(telling) ** 2, self.total(self.weight * telling**2))
        squares = over((self.events - expected) ** 2, expected)
        mean = over(self.total(telling * squares), self.total(telling))
        return mean * classes, jnp.maximum(classes - 1.5, 0.5)


class LateHazard(NamedTuple):
    last: Array
    level: Array
    slope: Array
    level_error: Array  # the standard error of its logarithm, at the centre of the late periods
    slope_error: Array
    lever: Array  # log(T / that centre)
    borrowed: Array  # the share of the slope that is the usual one, and not the data's
    counted: Array  # the share of all events that the level rests on
    basis: Array

    @classmethod
    def of(cls, data: WaitingTimes, last: Array) -> Self:
        last = jnp.maximum(last, 1)
        periods = _Periods.of(data, last)
        own_slope = periods.best_slope(last)
        expected = periods.expected(own_slope)[1]
        statistic, freedom = periods.scatter(expected)
        # Spikes blur the slope as noise does, but they recur, and so partly cancel in the level.
        noise = jnp.maximum((statistic + 1) / (freedom + 1), 1)
        precision = periods.slope_precision(expected) / noise
        borrowed = 1 / (1 + precision * _SLOPE_SPREAD**2)
        slope = own_slope + borrowed * (_USUAL_SLOPE - own_slope)
        level, expected = periods.expected(slope)
        variance = over(periods.total(periods.weight * expected), periods.total(expected) ** 2)
        ages = jnp.sort(jnp.where(periods.trials > 0, periods.age, 0))
        events, seen = periods.events.sum(), jnp.sum(jnp.diff(ages, prepend=0) > 0)
        return cls(
            last=last,
            level=level,
            slope=slope,
            level_error=root(variance * jnp.sqrt(noise)),
            slope_error=_SLOPE_SPREAD * root(borrowed * (1 - borrowed)),
            lever=-periods.centre(expected),
            borrowed=borrowed,
            counted=over(periods.total(periods.events), events),
            basis=graded(
                (Basis.UNKNOWN, (events == 0) | ((seen == 1) & (events < periods.trials.sum()))),
                (Basis.UNEVEN, gammaincc(freedom / 2, statistic / 2) < SIGNIFICANCE),
                (Basis.THIN, (events < _FEW_EVENTS) | (seen < _FEW_PERIODS)),
            ),
        )

    def _depth(self, slope: Array, more: Array) -> Array:
        level = jnp.minimum(self.level, 1 - epsilon(slope))
        total = self.last / jnp.maximum(jnp.abs(slope), epsilon(slope))
        falling = -rising_ratio(total * (1 - level) + 1, total * level, more)
        # A rising hazard is the mirror image of a falling one, and so levels off at twice the last.
        return jnp.where(slope < 0, -2 * more * jnp.log1p(-level) - falling, falling)

    def depths(self, more: Array, z: Array) -> tuple[Array, Array, Array]:
        """Minus the log-probability of outlasting `more` further periods, with its limits."""
        # What was borrowed may truly be anything from 0 to 1.
        biases = self.borrowed * jnp.asarray([0, 1 - _USUAL_SLOPE, _USUAL_SLOPE], z.dtype)
        turns = added(z * self.slope_error + biases, z * _SLOPE_DRIFT)
        turns *= jnp.asarray([0, 1, -1], z.dtype)
        depths = self._depth(self.slope + turns, more[None])
        ratios = over(depths, depths[:1])
        _, down, up = jnp.abs(jnp.log(jnp.where(ratios > 0, ratios, 1.0)) - turns * self.lever)
        # A count of few events is skewed, so its lower limit is taken in the square root.
        above = z * self.level_error
        below = -2 * jnp.log(jnp.maximum(1 - above / 2, epsilon(z)))
        factors = jnp.exp(-added(below, down)), jnp.exp(jnp.minimum(added(above, up), 30))
        return depths[0], depths[0] * factors[0], depths[0] * factors[1]
