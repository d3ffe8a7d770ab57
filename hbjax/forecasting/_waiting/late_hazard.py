"""The hazard after the last well-observed period T, from a harmonic fit to the periods around it.

At period t it is level / (1 + slope (t - T) / T), which is w1 / (w + t - 1) with w1 = level T /
slope. The harmonic models have the slopes from 0, a constant rate, to about 1. docs/trust.md has
the formulas of the limits, under the same names.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc

from hbjax._core.checks import namespace
from hbjax._core.types import Pair
from hbjax._numerics.derivatives import forward_only
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.gamma import rising_ratio
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._numerics.quadrature import summation_rule
from hbjax._numerics.roots import clipped_root
from hbjax._runtime import while_loop
from hbjax.data import Classes
from hbjax.forecasting._basis import Basis, first_fault
from hbjax.inference import SIGNIFICANCE

# Period t has the weight (t / T)**3. Earlier ones get more until this many events count.
_RECENCY = 3
_ENOUGH_EVENTS = 30
# The slopes of real hazards: their centre and their standard deviation.
_USUAL_SLOPE = 0.3
_SLOPE_SPREAD = 0.35
# The model's own error, which no sample is large enough to remove: the standard deviations of how
# far the slope, and the logarithm of the level, move after T.
_SLOPE_DRIFT = 0.1
LEVEL_DRIFT = 0.1
# Where no calendar shows it: the standard deviation of the logarithm of a base's coming churn, over
# its average in the past.
USUAL_MOVEMENT = 0.25
# With fewer than these, a forecast is THIN.
FEW_EVENTS = 15
_FEW_PERIODS = 3
_LEAST_W = 0.1  # keeps the fitted hazard of the first period finite
_LARGEST_LOG_MARGIN = 30  # keeps an upper limit finite in float32


class LatePeriods(NamedTuple):
    """Classes of periods, each with its weight in the fit."""

    events: Array
    trials: Array
    age: Array  # t / T
    weight: Array

    @classmethod
    def of(cls, classes: Classes, last: Array, evidence: Array) -> Self:
        """A class past T counts by its `evidence`, from 0 to 1."""
        events, trials, index = classes
        age = (index + 1) / last
        trust = jnp.where(age > 1, evidence, 1)

        def weight_at(shift: Array) -> Array:
            return trust * jnp.exp(_RECENCY * jnp.minimum(jnp.log(age) + shift, 0))

        surplus = lambda shift: jnp.sum(weight_at(shift) * events) - _ENOUGH_EVENTS
        return cls(events, trials, age, weight_at(clipped_root(surplus, 0 * last, jnp.log(last))))

    def total(self, counts: Array) -> Array:
        return jnp.sum(self.weight * counts)

    def centre(self, counts: Array) -> Array:
        """The mean log(t / T) of the counts."""
        return safe_divide(self.total(counts * jnp.log(self.age)), self.total(counts))

    def expected(self, slope: Array) -> Pair:
        """The level that fits best at this slope, and the events then expected in each class."""
        past = self.age - 1
        falling = 1 / jnp.maximum(1 + slope * past, _LEAST_W * jnp.minimum(self.age, 1))
        # A rising hazard is straight up to T, and then the mirror image of a falling one.
        rising = 1 - slope * past / (1 + jnp.abs(slope) * jnp.maximum(past, 0))
        exposure = self.trials * jnp.where(slope < 0, rising, falling)
        level = safe_divide(self.total(self.events), self.total(exposure))
        return level, level * exposure

    def best_slope(self, last: Array) -> Array:
        """That at which the events expected are as late, on average, as those seen."""
        excess = lambda slope: self.centre(self.events) - self.centre(self.expected(slope)[1])
        return clipped_root(excess, -jnp.ones_like(last), last / (last - 1 + _LEAST_W))

    def slope_precision(self, expected: Array) -> Array:
        """One over the sandwich variance of a weighted Poisson regression on log(t / T)."""
        spread = expected * (jnp.log(self.age) - self.centre(expected)) ** 2
        information = self.total(spread)
        return information * safe_divide(information, self.total(self.weight * spread))

    def scatter(self, expected: Array) -> Pair:
        """Pearson's statistic under the weights, and its degrees of freedom."""
        telling = jnp.minimum(expected, 1)  # a class that expects less says little of the scatter
        classes = safe_divide(self.total(telling) ** 2, self.total(self.weight * telling**2))
        squares = safe_divide((self.events - expected) ** 2, expected)
        mean = safe_divide(self.total(telling * squares), self.total(telling))
        return mean * classes, jnp.maximum(classes - 1.5, 0.5)

    def observed(self, among: Array) -> Array:
        """The number of distinct periods with someone at risk, `among` some classes."""
        ages = jnp.sort(jnp.where(among & (self.trials > 0), self.age, 0))
        return jnp.sum(jnp.diff(ages, prepend=0) > 0)


def late_factor(slope: Array, past: Array) -> Array:
    """The hazard over its level, at `past` = (t - T) / T >= 0."""
    falling = 1 / (1 + abs(slope) * past)
    return namespace(falling).where(slope < 0, 2 - falling, falling)


class CumulativeHazard(NamedTuple):
    """Minus the log-probability of outlasting some periods after T, in some scenarios."""

    estimate: Array
    lower: Array
    upper: Array
    drifted: Array  # the upper limit, if only the model were in error
    # If the calendar moves as far as its limits allow.
    calmer: Array
    busier: Array


class LateHazard(NamedTuple):
    last: Array  # T
    level: Array
    slope: Array
    level_stderr: Array  # of its logarithm, at the centre of the late periods
    slope_stderr: Array
    log_distance: Array  # log(T / that centre)
    shrinkage: Array  # the share of the slope that is the usual one, and not the data's
    z: Array  # the limits lie so many standard errors out

    @classmethod
    def fitted(cls, periods: LatePeriods, last: Array, z: Array) -> tuple[Self, Array]:
        """The hazard, and the `Basis` of what rests on it."""
        own_slope = periods.best_slope(last)
        expected = periods.expected(own_slope)[1]
        statistic, freedom = periods.scatter(expected)
        dispersion = jnp.maximum((statistic + 1) / (freedom + 1), 1)

        # The slope is the mean of its posterior, under a normal prior about the usual one.
        precision = periods.slope_precision(expected) / dispersion
        shrinkage = 1 / (1 + precision * _SLOPE_SPREAD**2)
        slope = own_slope + shrinkage * (_USUAL_SLOPE - own_slope)

        # Spikes blur the slope as noise does, but they recur, and so partly cancel in the level.
        level, expected = periods.expected(slope)
        weighted_events = periods.total(expected)
        poisson_variance = safe_divide(periods.total(periods.weight * expected), weighted_events**2)
        hazard = cls(
            last=last,
            level=level,
            slope=slope,
            level_stderr=safe_sqrt(poisson_variance * jnp.sqrt(dispersion)),
            slope_stderr=_SLOPE_SPREAD * safe_sqrt(shrinkage * (1 - shrinkage)),
            log_distance=-periods.centre(expected),
            shrinkage=shrinkage,
            z=z,
        )

        events = periods.events.sum()
        one_period = (periods.observed(periods.age > 0) == 1) & (events < periods.trials.sum())
        few_periods = periods.observed(periods.age <= 1) < _FEW_PERIODS
        return hazard, first_fault(
            (Basis.UNKNOWN, (events == 0) | one_period),
            (Basis.UNEVEN, gammaincc(freedom / 2, statistic / 2) < SIGNIFICANCE),
            (Basis.THIN, (events < FEW_EVENTS) | few_periods),
        )

    @property
    def level_error(self) -> Array:
        """The standard deviation of the logarithm of the level, with its drift."""
        return root_sum_of_squares(self.level_stderr, LEVEL_DRIFT)

    @property
    def _shrinkage_bias(self) -> Array:
        """What was shrunk may truly be anything from 0 to 1. Toward steeper, then flatter."""
        return self.shrinkage * jnp.asarray([1 - _USUAL_SLOPE, _USUAL_SLOPE], self.z.dtype)

    @property
    def slope_margins(self) -> Array:
        """Toward steeper, then flatter."""
        # The slope is uncertain twice over: as estimated, and because it may drift after T.
        estimation_error = self.z * self.slope_stderr + self._shrinkage_bias
        return root_sum_of_squares(estimation_error, self.z * _SLOPE_DRIFT)

    def _cumulative_at(self, slope: Array, more: Array) -> Array:
        level = jnp.minimum(self.level, 1 - epsilon(slope))
        total = self.last / jnp.maximum(jnp.abs(slope), epsilon(slope))
        falling = -rising_ratio(total * (1 - level) + 1, total * level, more)
        # A rising hazard is the mirror image of a falling one, and so levels off at twice the last.
        return jnp.where(slope < 0, -2 * more * jnp.log1p(-level) - falling, falling)

    def cumulative(self, more: Array) -> CumulativeHazard:
        """Over `more` periods after T. Its margins are taken in the logarithm."""
        z = self.z
        movements = self.movements
        slope_margins = self.slope_margins
        slope_changes = slope_margins * jnp.asarray([1, -1], z.dtype)

        # Another slope turns the hazard about the centre of the late periods, and not about T.
        curves = self._cumulative_at(self.slope + jnp.pad(slope_changes, (1, 0)), more[None])
        estimate = curves[0]
        ratios = safe_divide(curves[1:], estimate)
        log_ratios = jnp.log(jnp.where(ratios > 0, ratios, 1.0))
        slope_effects = jnp.abs(log_ratios - slope_changes * self.log_distance)

        # A count of few events is skewed, so its lower limit is taken in the square root.
        level_above = z * self.level_stderr
        level_below = -2 * jnp.log(jnp.maximum(1 - level_above / 2, epsilon(z)))
        level_margins = root_sum_of_squares(jnp.stack([level_below, level_above]), z * LEVEL_DRIFT)
        below, above = root_sum_of_squares(level_margins, slope_effects)

        # The part that does not come from sampling, and that like data sets partly share.
        model_slope = root_sum_of_squares(self._shrinkage_bias[1], z * _SLOPE_DRIFT)
        model_part = model_slope / slope_margins[1]
        model_margin = root_sum_of_squares(z * LEVEL_DRIFT, model_part * slope_effects[1])
        return CumulativeHazard(
            estimate=estimate,
            lower=estimate * jnp.exp(-below),
            upper=estimate * jnp.exp(jnp.minimum(above, _LARGEST_LOG_MARGIN)),
            drifted=estimate * jnp.exp(model_margin),
            calmer=estimate * movements.calmer,
            busier=estimate * movements.busier,
        )

    @property
    def movements(self) -> CumulativeHazard:
        """What the calendar multiplies all hazards by, in each scenario."""
        factor = jnp.exp(self.z * USUAL_MOVEMENT)
        still = jnp.ones_like(factor)
        return CumulativeHazard(still, still, still, still, calmer=1 / factor, busier=factor)

    def lifetimes(self, more: Array, wanted: Array, decay: Array) -> Array:
        """The discounted periods left at the ages T + `more`, with a row for each scenario.

        Each is a long sum, so only the `wanted` ones are taken; the others are 0.
        """
        return _lifetimes(jnp.stack([*self, decay]), jnp.where(wanted, more, np.inf))


@forward_only  # the number of steps is not known beforehand, so reverse mode could not pass them
def _lifetimes(numbers: Array, more: Array) -> Array:
    hazard = LateHazard(*numbers[:-1])
    decay = numbers[-1]
    # Past this reach the discount alone is below any rounding error.
    ahead, weights = summation_rule(jnp.full_like(decay, np.inf), reach=45 / decay)
    discounts = (weights * jnp.exp(-decay * ahead))[None]

    def next_age(state: Pair) -> Pair:
        """The sum over k of exp(H(start) - H(start + k) - decay k). The first k is 0."""
        start, table = state
        cumulative = jnp.stack(jax.vmap(hazard.cumulative)(start + ahead))
        staying = jnp.exp(jnp.minimum(cumulative[:, :1] - cumulative, 0))
        values = jnp.sum(discounts * staying, axis=1, keepdims=True)
        table = jnp.where((more == start)[None], values, table)
        return jnp.min(jnp.where(more > start, more, np.inf)), table

    blank = jnp.zeros((len(CumulativeHazard._fields), len(more)), more.dtype)
    return while_loop(lambda state: state[0] < np.inf, next_age, (more.min(), blank))[1]
