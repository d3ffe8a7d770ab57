"""The share still waiting after any period k, with its limits.

Up to the last well-observed period T it is Kaplan and Meier's share (`kaplan_meier.py`). Then

    S(k) = S(T) exp(-H),

where H is the hazard accumulated from T to k (`late_hazard.py`). The margin of log S(k) is the root
sum of squares of the margins of log S(T) and of H, with their correlation.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._results import Figures
from hbjax.data import RiskTable, WaitForm, class_edges
from hbjax.forecasting._ask import shared_part
from hbjax.forecasting._basis import Basis, graded
from hbjax.forecasting._waiting import kaplan_meier
from hbjax.forecasting._waiting.late_hazard import LateHazard, Scenarios
from hbjax.forecasting._waiting.late_periods import LatePeriods

# The standard deviation of the `tilt` of the hazard within spans of periods. It is about what real
# life tables show when their periods are merged.
_SPAN_ERROR = 0.5
# Stands for an infinite logarithm, such as that of a share of 0.
_HUGE_LOG = 1e6


class Survival(NamedTuple):
    """All that is known of one data set's waiting times."""

    table: RiskTable
    late: LateHazard
    late_basis: Array
    correlation: Array  # between the errors of the observed share and of the late hazard
    empty: Array  # or bad
    known_from: Array  # the first age from which someone was followed in every later period
    # These have an entry for each row of the table, and stand still after T.
    shares: Array  # Kaplan and Meier's
    limits: Pair
    greenwood: Array  # the variance of the logarithm of a share that is above 0
    interpolated: Array  # whether the row lies inside a span of periods
    # With spans of periods: the hazards if the events of each came earlier, and if they came later.
    span_hazards: Array | None

    @classmethod
    def of(cls, data: WaitForm, z: Array) -> Self:
        """Fit one data set, for limits that lie `z` standard errors out."""
        table = data.risk_table()
        evidence = kaplan_meier.evidence_of(table)
        last = jnp.max(jnp.where(evidence == 1, table.time, 0))  # T

        # The curve as observed, up to T.
        observed = table.up_to(last)
        shares = kaplan_meier.product_limit(observed.hazard)
        greenwood = kaplan_meier.greenwood_sum(observed)
        limits = kaplan_meier.share_limits(observed, shares, greenwood, z)
        span_hazards = jax.vmap(data.tilted_hazard)(_SPAN_ERROR * jnp.stack([z, -z]))
        if span_hazards is not None:
            span_hazards = jnp.where((table.time <= last)[None], span_hazards, 0)
            limits = kaplan_meier.widened_within_spans(shares, limits, span_hazards)

        # The hazard after T.
        classes = data.classes()
        centres = classes.centre + 1  # classes count periods from 0, and the table from 1
        rows = jnp.searchsorted(table.time, centres).clip(max=len(table.time) - 1)
        last_or_1 = jnp.maximum(last, 1)  # empty data have T = 0
        periods = LatePeriods.of(classes, last_or_1, evidence[rows])
        late, late_basis = LateHazard.fitted(periods, last_or_1, z)

        return cls(
            table=table,
            late=late,
            late_basis=late_basis,
            correlation=_correlation(periods, observed.at_risk[rows], late, greenwood, limits),
            empty=data.is_bad() | (last == 0),
            known_from=kaplan_meier.last_break(table, last) if data.has_entries else 0 * last,
            shares=shares,
            limits=limits,
            greenwood=greenwood,
            interpolated=jax.vmap(data.inside_a_span)(table.time),
            span_hazards=span_hazards,
        )

    @staticmethod
    def rows(data: WaitForm) -> int:
        """The work of `of`, in rows. The late hazard's searches go over its classes often."""
        return data.risk_rows + 4 * len(class_edges(data.most_trials, data.dtype))

    def basis(self, extrapolated: Array | bool, unbroken: Array, otherwise: Basis) -> Array:
        """What a figure rests on. It is `otherwise` unless the periods it needs are `unbroken`."""
        basis = jnp.where(extrapolated, self.late_basis, Basis.OBSERVED)
        return jnp.where(self.empty, Basis.UNKNOWN, jnp.where(unbroken, basis, otherwise))

    def periods_past(self, age: Array) -> Array:
        """By how much an age lies past T."""
        return (age - self.late.last).clip(0)

    def after(self, period: Array, cumulative_hazard: Scenarios) -> Figures:
        """The share still waiting after this period, given the hazard H from T up to it."""
        row = self.table.row(period)
        share, lower, upper = (x[row] for x in (self.shares, *self.limits))
        late = Scenarios(*(jnp.minimum(x, _HUGE_LOG) for x in cumulative_hazard))

        # lower = estimate exp(-sqrt(a**2 + b**2 + 2 correlation a b)), for the lower margin a of
        # log S(T) and the upper margin b of H; and the other way round for the upper limit. The
        # limit of S(T) has a in it already, so only the rest is added here.
        more_below = self._widening(_log_ratio(share, lower), late.upper - late.estimate)
        more_above = self._widening(_log_ratio(upper, share), late.estimate - late.lower)
        estimate = share * jnp.exp(-late.estimate)
        figures = Figures(
            estimate=estimate,
            lower=jnp.where(period == 0, 1.0, lower * jnp.exp(-late.estimate - more_below)),
            upper=jnp.where(period == 0, 1.0, upper * jnp.exp(more_above - late.estimate)),
            shared=shared_part(estimate - share * jnp.exp(-late.drifted)),
        )
        basis = self.basis(period > self.late.last, self.known_from == 0, Basis.PLAIN_FIT)
        is_interpolated = (basis == Basis.OBSERVED) & self.interpolated[row]
        return graded(figures, jnp.where(is_interpolated, Basis.INTERPOLATED, basis))

    def _widening(self, a: Array, b: Array) -> Array:
        """sqrt(a**2 + b**2 + 2 correlation a b) - a, which does not cancel if a is huge."""
        both = root_sum_of_squares(a, b, self.correlation)
        return safe_divide(b * (b + 2 * self.correlation * a), both + a)

    def log_share(self, hazard: Array, scenario: Array) -> Callable[[Array], Array]:
        """log S at any ages, for these hazards up to T, and the late one of a numbered scenario."""
        # The factor keeps a sure event's logarithm finite, and so gives it a derivative.
        observed = jnp.cumsum(jnp.log1p(-hazard * (1 - epsilon(hazard))))

        def at(age: Array) -> Array:
            late = jnp.stack(self.late.cumulative(self.periods_past(age)))
            return observed[self.table.row(jnp.minimum(age, self.late.last))] - late[scenario]

        return jax.vmap(at)


def _correlation(
    periods: LatePeriods, at_risk: Array, late: LateHazard, greenwood: Array, limits: Pair
) -> Array:
    """The correlation between the errors of -log S(T) and of the late hazard's log level.

    Both rest on the events d of the late periods: the first by sum(d / n) for n at risk, and the
    second by sum(u d) over its expectation, for the weights u. So it is

        sum(u d / n) / sum(u d) / (the standard error of log S(T)) / (that of the log level),

    where the last includes the level's drift, which has nothing to do with the events.
    """
    hazards = safe_divide(periods.events, at_risk)
    covariance = safe_divide(periods.weighted_sum(hazards), periods.weighted_sum(periods.events))
    stderrs = safe_sqrt(greenwood[-1]) * late.level_stderr_with_drift
    correlation = safe_divide(covariance, stderrs)
    # With few subjects left the errors are far from normal, and the margins are nearly added.
    lower, upper = limits
    least = 1 - safe_divide(lower[-1], upper[-1])
    return jnp.maximum(correlation, least).clip(0, 1)


def _log_ratio(larger: Array, smaller: Array) -> Array:
    """log(larger / smaller), which is huge but finite if the smaller is 0."""
    ratio = safe_divide(smaller, larger)
    return jnp.where(ratio > 0, -jnp.log(jnp.where(ratio > 0, ratio, 1.0)), _HUGE_LOG)
