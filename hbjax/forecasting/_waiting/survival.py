"""The share still waiting: as observed up to the last well-observed period, and then extrapolated.

docs/trust.md has the formulas, under the same names.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt, wilson_limits
from hbjax._results import Figures
from hbjax.data import RiskTable, WaitForm, class_edges
from hbjax.forecasting._ask import SHARED_VARIANCE
from hbjax.forecasting._basis import Basis, graded
from hbjax.forecasting._waiting.late_hazard import (
    FEW_EVENTS,
    CumulativeHazard,
    LateHazard,
    LatePeriods,
)

# A period is well observed if it has this many at risk, so that one of them moves the share by 2%
# of itself at most. Or if one moves it by half the relative error that it would have had with
# nobody censored, or if hardly anybody was.
_ENOUGH_AT_RISK = 50
_ENOUGH_UNCENSORED = 4
_NEARLY_ALL = 0.9
# The standard deviation of the `tilt` of the hazard within spans of periods. It is about what real
# life tables show when their periods are merged.
_SPAN_ERROR = 0.5
# Stands for an infinite logarithm, such as that of a share of 0.
_FAR = 1e6


def _before(values: Array, first: float) -> Array:
    return jnp.pad(values[:-1], (1, 0), constant_values=first)


def _evidence(table: RiskTable) -> Array:
    """How near each period comes to being well observed, which it is at 1."""
    # Kaplan and Meier's estimate for the censoring: the share of the survivors still followed.
    lost = safe_divide(table.censored, table.at_risk - table.events).clip(0, 1)
    followed = _before(jnp.cumprod(1 - lost), 1)
    ratios = [
        table.at_risk / _ENOUGH_AT_RISK,
        table.at_risk * followed / _ENOUGH_UNCENSORED,
        followed / _NEARLY_ALL,
        table.events / FEW_EVENTS,
    ]
    return jnp.where(table.at_risk > 0, jnp.stack(ratios).max(axis=0).clip(max=1), 0)


def _known_from(table: RiskTable, last: Array) -> Array:
    unseen = (table.at_risk == 0) & (table.time > _before(table.time, 0))
    ended = (table.at_risk > 0) & (table.events == table.at_risk)
    return jnp.max(jnp.where((unseen | ended) & (table.time < last), table.time, 0))


def _product_limit(hazard: Array) -> Array:
    return lax.cummin(jnp.cumprod(1 - hazard))  # the product's rounding may rise


def _share_limits(table: RiskTable, share: Array, greenwood: Array, z: Array) -> Pair:
    """Wilson's, for the effective size: as many subjects as would give the share its variance.

    One more event is supposed where the fewest were left. Otherwise a stretch without events would
    seem certain, however few were seen in it.
    """
    survivors = table.at_risk - table.events
    supposed = 1 / jnp.maximum(lax.cummin(jnp.where(survivors > 0, survivors, np.inf)), 1)
    # 1 / size = S g / (1 - S) for Greenwood's sum g, with both taken after that event.
    variance = share * ((1 - supposed) * greenwood + supposed**2)
    inverse_size = safe_divide(variance, 1 - share + share * supposed)
    # Once all have had their event, the last of them stand for that supposed one.
    ending = jnp.sum(jnp.where(share == 0, safe_divide(_before(share, 1), table.at_risk), 0))
    lower, upper = wilson_limits(share, jnp.where(share > 0, inverse_size, ending), z)
    return lax.cummin(lower), lax.cummin(upper)


def _with_span_error(share: Array, limits: Pair, span_hazards: Array) -> Pair:
    """Wider inside each span, but not past the limits at its ends."""
    earlier, later = jax.vmap(_product_limit)(span_hazards)
    lower = share - root_sum_of_squares(share - limits[0], share - earlier)
    upper = share + root_sum_of_squares(limits[1] - share, later - share)
    return lax.cummax(lower.clip(0), reverse=True), lax.cummin(upper)


def _log_ratio(larger: Array, smaller: Array) -> Array:
    ratio = safe_divide(smaller, larger)
    return jnp.where(ratio > 0, -jnp.log(jnp.where(ratio > 0, ratio, 1.0)), _FAR)


class Survival(NamedTuple):
    """All that is known of one data set's waiting times."""

    table: RiskTable
    late: LateHazard
    late_basis: Array
    correlation: Array  # between the errors of the observed share and of the late hazard
    empty: Array  # or bad
    known_from: Array  # the first age from which someone was followed in every later period
    # These have an entry for each row of the table, and stand still after the last good period.
    shares: Array  # Kaplan and Meier's
    limits: Pair
    greenwood: Array  # the variance of the logarithm of a share that is above 0
    interpolated: Array
    # With spans of periods: the hazards if the events of each came earlier, and if they came later.
    span_hazards: Array | None

    @classmethod
    def of(cls, data: WaitForm, z: Array) -> Self:
        table = data.risk_table()
        evidence = _evidence(table)
        last = jnp.max(jnp.where(evidence == 1, table.time, 0))
        counted = table.up_to(last)
        shares = _product_limit(counted.hazard)
        greenwood = jnp.cumsum(safe_divide(counted.hazard, counted.at_risk - counted.events))
        limits = _share_limits(counted, shares, greenwood, z)
        span_hazards = jax.vmap(data.tilted_hazard)(_SPAN_ERROR * jnp.stack([z, -z]))
        if span_hazards is not None:
            span_hazards = jnp.where((table.time <= last)[None], span_hazards, 0)
            limits = _with_span_error(shares, limits, span_hazards)

        classes = data.classes()
        rows = jnp.searchsorted(table.time, classes.centre + 1).clip(max=len(table.time) - 1)
        anchor = jnp.maximum(last, 1)
        periods = LatePeriods.of(classes, anchor, evidence[rows])
        late, late_basis = LateHazard.fitted(periods, anchor, z)

        # Both rest on the events d of the late periods: the share by sum(d / n) for n at risk, and
        # the logarithm of the level by sum(weight d) over its expectation.
        hazards = safe_divide(periods.events, counted.at_risk[rows])
        covariance = safe_divide(periods.total(hazards), periods.total(periods.events))
        correlation = safe_divide(covariance, safe_sqrt(greenwood[-1]) * late.level_error)
        # With few subjects left the errors are far from normal, and the margins are nearly added.
        correlation = jnp.maximum(correlation, 1 - safe_divide(limits[0][-1], limits[1][-1]))
        return cls(
            table=table,
            late=late,
            late_basis=late_basis,
            correlation=correlation.clip(0, 1),
            empty=data.is_bad() | (last == 0),
            known_from=_known_from(table, last) if data.has_entries else 0 * last,
            shares=shares,
            limits=limits,
            greenwood=greenwood,
            interpolated=jax.vmap(data.inside_a_span)(table.time),
            span_hazards=span_hazards,
        )

    @staticmethod
    def rows(data: WaitForm) -> int:
        """Of work for one data set. The searches of the late hazard go over its classes often."""
        return data.risk_rows + 4 * len(class_edges(data.most_trials, data.dtype))

    def basis(self, extrapolated: Array | bool, unbroken: Array, otherwise: Basis) -> Array:
        basis = jnp.where(extrapolated, self.late_basis, Basis.OBSERVED)
        return jnp.where(self.empty, Basis.UNKNOWN, jnp.where(unbroken, basis, otherwise))

    def periods_past(self, age: Array) -> Array:
        """By how much an age lies past the last well-observed period."""
        return (age - self.late.last).clip(0)

    def after(self, period: Array, late: CumulativeHazard) -> Figures:
        """The share still waiting after this period, given the late hazard up to it."""
        row = self.table.row(period)
        share, lower, upper = (x[row] for x in (self.shares, *self.limits))
        late = CumulativeHazard(*(jnp.minimum(x, _FAR) for x in late))

        def widening(observed: Array, extrapolated: Array) -> Array:
            """Their root sum of squares less the first, written so that it may be infinite."""
            both = root_sum_of_squares(observed, extrapolated, self.correlation)
            added = extrapolated * (extrapolated + 2 * self.correlation * observed)
            return safe_divide(added, both + observed)

        # The margins combine in the logarithm of the share.
        below = widening(_log_ratio(share, lower), late.upper - late.estimate)
        above = widening(_log_ratio(upper, share), late.estimate - late.lower)
        estimate = share * jnp.exp(-late.estimate)
        figures = Figures(
            estimate=estimate,
            lower=jnp.where(period == 0, 1.0, lower * jnp.exp(-late.estimate - below)),
            upper=jnp.where(period == 0, 1.0, upper * jnp.exp(above - late.estimate)),
            shared=_shared(estimate - share * jnp.exp(-late.drifted)),
        )
        basis = self.basis(period > self.late.last, self.known_from == 0, Basis.PLAIN_FIT)
        skipped = (basis == Basis.OBSERVED) & self.interpolated[row]
        return graded(figures, jnp.where(skipped, Basis.INTERPOLATED, basis))

    def log_share(self, hazard: Array, scenario: Array) -> Callable[[Array], Array]:
        """log S at any ages, for these observed hazards and one scenario of the late one."""
        # A sure event stays finite so, and keeps its derivative.
        logs = jnp.cumsum(jnp.log1p(-hazard * (1 - epsilon(hazard))))

        def at(age: Array) -> Array:
            late = jnp.stack(self.late.cumulative(self.periods_past(age)))
            return logs[self.table.row(jnp.minimum(age, self.late.last))] - late[scenario]

        return jax.vmap(at)

    def with_limits(
        self, share_of: Callable[[Array, Array], Array], on_dates: Array | bool
    ) -> Figures:
        """Any `share_of(the observed hazards, a scenario of the late one)` from 0 to 1.

        If it is about what will happen `on_dates`, the limits allow for the calendar's movement.
        """
        z = self.late.z
        counted = self.table.up_to(self.late.last)
        hazard = counted.hazard
        at_risk = counted.at_risk
        scenarios = jnp.arange(len(CumulativeHazard._fields))
        hazards = jnp.stack([_multiplied(hazard, factor) for factor in self.late.movements])
        shares, (slopes, *_) = jax.vmap(jax.value_and_grad(share_of))(hazards, scenarios)
        share, best, worst, drifted, calmer, busier = shares
        share = share.clip(0, 1)

        # The delta method gives the variance, and so the effective size for Wilson's limits.
        variance = jnp.sum(slopes**2 * safe_divide(hazard * (1 - hazard), at_risk))
        lower, upper = wilson_limits(share, safe_divide(variance, share * (1 - share)), z)

        # A period in which nobody left, or nobody stayed, has no variance and is still not certain.
        # Poisson's upper limit for a count of 0 is added where one subject matters most.
        unseen = -jnp.log(lax.erfc(z / 2**0.5) / 2)
        one_subject = safe_divide(jnp.abs(slopes), jnp.maximum(at_risk, unseen) * (at_risk > 0))
        more_leavers = unseen * one_subject.max()
        more_stayers = unseen * jnp.max(jnp.where(hazard == 1, one_subject, 0))
        below = root_sum_of_squares(share - lower, more_leavers)
        above = root_sum_of_squares(upper - share, more_stayers)

        # More customers who reach T, and each staying longer after it, multiply. So the margins
        # above are combined in the logarithm.
        below = root_sum_of_squares(below, share - worst, self.correlation)
        scale = share + one_subject.max()
        observed_gain = jnp.log1p(safe_divide(above, scale))
        late_gain = jnp.log1p(safe_divide(best - share, scale))
        above = scale * jnp.expm1(root_sum_of_squares(observed_gain, late_gain, self.correlation))
        if self.span_hazards is not None:
            changes = jnp.sum(slopes[None] * (self.span_hazards - hazard[None]), axis=1)
            below = root_sum_of_squares(below, jnp.abs(changes).max())
            above = root_sum_of_squares(above, jnp.abs(changes).max())
        moves = jnp.where(on_dates, jnp.stack([share - busier, calmer - share]), 0)
        lower = jnp.maximum(share - root_sum_of_squares(below, moves[0]), 0)
        upper = jnp.minimum(share + root_sum_of_squares(above, moves[1]), 1)
        shared = _shared(root_sum_of_squares(share - drifted, moves.mean()))
        return Figures(share, lower, upper, shared=shared)


def _multiplied(hazard: Array, factor: Array) -> Array:
    """The chances that have `factor` times the odds."""
    return hazard * factor / (1 + hazard * (factor - 1))


def _shared(model_margin: Array) -> Array:
    return (SHARED_VARIANCE**0.5 * model_margin)[None]
