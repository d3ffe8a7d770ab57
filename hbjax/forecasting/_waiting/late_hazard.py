"""The hazard after the last well-observed period T, and the limits of its sum.

    h(t) = level / (1 + slope (t - T) / T)

This is the harmonic hazard w1 / (w1 + w2 + t - 1), with w1 = level T / slope. The harmonic models
have the slopes from 0, a constant rate, to about 1. A negative slope stands for a rising hazard.

A *margin* is the distance from an estimate to one of its limits, and z is the limits' normal
quantile. Each margin here has a part from the sample, and a part for the model being wrong. The
constants were chosen on real data (docs/evidence/real-data.md).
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
from hbjax._numerics.gamma import log_rising_ratio
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._numerics.quadrature import summation_rule
from hbjax._runtime import while_loop
from hbjax.forecasting._basis import Basis, first_fault
from hbjax.forecasting._waiting.late_periods import LatePeriods
from hbjax.inference import SIGNIFICANCE

# The slopes of real hazards: their centre and their standard deviation.
_USUAL_SLOPE = 0.3
_SLOPE_SPREAD = 0.35
# The model's own error, which no sample is large enough to remove: the standard deviations of how
# far the slope, and the logarithm of the level, move after T.
_SLOPE_DRIFT = 0.1
LEVEL_DRIFT = 0.1
# Churn also moves with the calendar. For data without one, this is the standard deviation of the
# logarithm of a base's coming churn, over its average in the past.
USUAL_MOVEMENT = 0.25
# With fewer than these, a forecast is THIN.
FEW_EVENTS = 15
_FEW_PERIODS = 3
_LARGEST_LOG_MARGIN = 30  # keeps an upper limit finite in float32
_DISCOUNTED_AWAY = 45  # a discount factor of exp(-45) is below any rounding error


def late_factor(slope: Array, past: Array) -> Array:
    """h(t) / level, at `past` = (t - T) / T >= 0."""
    falling = 1 / (1 + abs(slope) * past)
    return namespace(falling).where(slope < 0, 2 - falling, falling)


class Scenarios(NamedTuple):
    """One quantity that grows with churn, under each assumption that the limits need."""

    estimate: Array
    lower: Array  # the late hazard is at its lower limit
    upper: Array
    drifted: Array  # it is at the upper limit that the model's error alone would give
    calmer: Array  # the calendar lowers all churn, as far as its own limits allow
    busier: Array


class LateHazard(NamedTuple):
    """The fitted hazard. Saved outlooks hold these fields by name."""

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
        _, expected = periods.level_and_expected(own_slope)
        statistic, freedom = periods.pearson(expected)
        # Events that scatter more than Poisson counts do say less.
        dispersion = jnp.maximum((statistic + 1) / (freedom + 1), 1)

        # The slope is the mean of its posterior, under a normal prior about the usual one.
        precision = periods.slope_precision(expected) / dispersion
        shrinkage = 1 / (1 + precision * _SLOPE_SPREAD**2)
        slope = own_slope + shrinkage * (_USUAL_SLOPE - own_slope)

        # The level is refitted at that slope. Its logarithm has the variance
        # sum(u**2 e) / sum(u e)**2, for the weights u and the expected events e.
        level, expected = periods.level_and_expected(slope)
        poisson_variance = safe_divide(
            periods.weighted_sum(periods.weight * expected), periods.weighted_sum(expected) ** 2
        )
        # Spikes blur the slope as noise does. But they recur, and so partly cancel in the level:
        # hence only the root of the dispersion.
        level_variance = poisson_variance * jnp.sqrt(dispersion)
        hazard = cls(
            last=last,
            level=level,
            slope=slope,
            level_stderr=safe_sqrt(level_variance),
            slope_stderr=_SLOPE_SPREAD * safe_sqrt(shrinkage * (1 - shrinkage)),
            log_distance=-periods.mean_log_age(expected),
            shrinkage=shrinkage,
            z=z,
        )
        return hazard, _basis(periods, pvalue=gammaincc(freedom / 2, statistic / 2))

    @property
    def level_stderr_with_drift(self) -> Array:
        """The standard deviation of the logarithm of the level, with its drift."""
        return root_sum_of_squares(self.level_stderr, LEVEL_DRIFT)

    @property
    def _shrinkage_bias(self) -> Array:
        """The most that shrinking costs if the true slope is 1, and if it is 0."""
        return self.shrinkage * jnp.asarray([1 - _USUAL_SLOPE, _USUAL_SLOPE], self.z.dtype)

    @property
    def slope_margins(self) -> Array:
        """The slope's margins toward a steeper fall, and toward a flatter one."""
        # The slope is uncertain twice over: as estimated, and because it may drift after T.
        estimation_error = self.z * self.slope_stderr + self._shrinkage_bias
        return root_sum_of_squares(estimation_error, self.z * _SLOPE_DRIFT)

    @property
    def _level_margins(self) -> Array:
        """The margins of the logarithm of the level, below and above."""
        above = self.z * self.level_stderr
        # A count of few events is skewed, so its lower limit is taken in the square root.
        below = -2 * jnp.log(jnp.maximum(1 - above / 2, epsilon(self.z)))
        return root_sum_of_squares(jnp.stack([below, above]), self.z * LEVEL_DRIFT)

    @property
    def calendar_factors(self) -> Scenarios:
        """What the calendar multiplies all hazards by, in each scenario."""
        factor = jnp.exp(self.z * USUAL_MOVEMENT)
        one = jnp.ones_like(factor)
        return Scenarios(one, one, one, one, calmer=1 / factor, busier=factor)

    def _cumulative_at(self, slope: Array, more: Array) -> Array:
        """H = -sum(log(1 - h(t))) over `more` periods after T, at a given slope.

        With c = T / slope, 1 - h(T + k) is (c (1 - level) + k) / (c + k). So the product over k is
        a ratio of rising factorials.
        """
        level = jnp.minimum(self.level, 1 - epsilon(slope))
        c = self.last / jnp.maximum(jnp.abs(slope), epsilon(slope))
        falling = -log_rising_ratio(c * (1 - level) + 1, c * level, more)
        # A rising hazard is the mirror image of a falling one, and so levels off at twice the last.
        rising = -2 * more * jnp.log1p(-level) - falling
        return jnp.where(slope < 0, rising, falling)

    def cumulative(self, more: Array) -> Scenarios:
        """The cumulative hazard H over `more` periods after T. The chance to stay is exp(-H).

        The margin of log H is the root sum of squares of the level's margin, and of how far log H
        moves when the slope is at its own limit. Each pair below is for (less H, more H): a steeper
        fall and a lower level give the lower limit of H, and so the upper limit of the share.
        """
        slope_margins = self.slope_margins
        slope_changes = slope_margins * jnp.asarray([1, -1], self.z.dtype)  # steeper, flatter
        slopes = self.slope + jnp.pad(slope_changes, (1, 0))  # as fitted, steeper, flatter
        at_slopes = self._cumulative_at(slopes, more[None])
        estimate = at_slopes[0]
        ratios = safe_divide(at_slopes[1:], estimate)
        log_ratios = jnp.log(jnp.where(ratios > 0, ratios, 1.0))

        # The data fix the hazard at the centre of the late periods, and not at T. So another slope
        # turns it about that centre, which moves the log level by about -change * log_distance.
        slope_effects = jnp.abs(log_ratios - slope_changes * self.log_distance)
        below, above = root_sum_of_squares(self._level_margins, slope_effects)

        model_margin = self._model_margin(slope_margins[1], slope_effects[1])
        calendar = self.calendar_factors
        return Scenarios(
            estimate=estimate,
            lower=estimate * jnp.exp(-below),
            upper=estimate * jnp.exp(jnp.minimum(above, _LARGEST_LOG_MARGIN)),
            drifted=estimate * jnp.exp(model_margin),
            calmer=estimate * calendar.calmer,
            busier=estimate * calendar.busier,
        )

    def _model_margin(self, flatter_margin: Array, flatter_effect: Array) -> Array:
        """The part of the upper margin of log H that does not come from sampling.

        Like data sets partly share it, which matters when their forecasts are added up.
        """
        of_slope = root_sum_of_squares(self._shrinkage_bias[1], self.z * _SLOPE_DRIFT)
        return root_sum_of_squares(self.z * LEVEL_DRIFT, of_slope / flatter_margin * flatter_effect)

    def lifetimes(self, more: Array, wanted: Array, decay: Array) -> Array:
        """The discounted periods left at the ages T + `more`, with a row for each scenario.

        A period is discounted by exp(-decay). Each is a long sum, so only the `wanted` ones are
        taken; the others are 0.
        """
        return _lifetimes(jnp.stack([*self, decay]), jnp.where(wanted, more, np.inf))


def _basis(periods: LatePeriods, pvalue: Array) -> Array:
    """What a forecast from these periods rests on. `pvalue` is that of Pearson's statistic."""
    events = periods.events.sum()
    has_one_period = periods.count_observed(periods.relative_age > 0) == 1
    someone_stayed = events < periods.at_risk.sum()
    has_few_periods = periods.count_observed(periods.relative_age <= 1) < _FEW_PERIODS
    return first_fault(
        (Basis.UNKNOWN, (events == 0) | (has_one_period & someone_stayed)),
        (Basis.UNEVEN, pvalue < SIGNIFICANCE),
        (Basis.THIN, (events < FEW_EVENTS) | has_few_periods),
    )


@forward_only  # the number of steps is not known beforehand, so reverse mode could not pass them
def _lifetimes(numbers: Array, more: Array) -> Array:
    """Go through the finite values of `more`, from the least. `numbers` end with the decay."""
    hazard = LateHazard(*numbers[:-1])
    decay = numbers[-1]
    ahead, weights = summation_rule(jnp.full_like(decay, np.inf), reach=_DISCOUNTED_AWAY / decay)
    discounts = (weights * jnp.exp(-decay * ahead))[None]

    def next_age(state: Pair) -> Pair:
        """Fill in the sum over k = 0, 1, ... of exp(H(start) - H(start + k) - decay k)."""
        start, table = state
        cumulative = jnp.stack(jax.vmap(hazard.cumulative)(start + ahead))
        staying = jnp.exp(jnp.minimum(cumulative[:, :1] - cumulative, 0))
        values = jnp.sum(discounts * staying, axis=1, keepdims=True)
        table = jnp.where((more == start)[None], values, table)
        next_start = jnp.min(jnp.where(more > start, more, np.inf))
        return next_start, table

    blank = jnp.zeros((len(Scenarios._fields), len(more)), more.dtype)
    _, table = while_loop(lambda state: state[0] < np.inf, next_age, (more.min(), blank))
    return table
