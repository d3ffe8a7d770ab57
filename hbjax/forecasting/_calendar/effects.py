"""What the fit of one data set leaves for forecasts and for the summary."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Operand
from hbjax._numerics.margins import safe_divide
from hbjax.data import Classes
from hbjax.forecasting._basis import Basis, first_fault
from hbjax.forecasting._calendar.cells import Clock, CohortCells
from hbjax.forecasting._calendar.design import CellDesign
from hbjax.forecasting._calendar.penalised import Fitted, penalised_fit
from hbjax.forecasting._calendar.renewals import Renewals
from hbjax.forecasting._calendar.terms import TERMS, columns_of, slices_of
from hbjax.forecasting._waiting.late_hazard import LateHazard, late_factor
from hbjax.forecasting._waiting.late_periods import LatePeriods

# The log-odds of something that does not happen.
IMPOSSIBLE = -60.0
# "Recent" is the last year, or so many periods if that is more; but half the history at most.
_LEAST_RECENT = 3
_SHORTEST_RECENT = 2  # since the newest cohort may have shown nothing yet
# A calendar whose level moves by this much in a year is UNEVEN.
_WILD_WALK = 0.95 * (TERMS["calendar walk"].most or 0)


class Curves(NamedTuple):
    """Parts of the log-odds of leaving. Laid end to end, they are what `covariance` is of."""

    age: Array  # without renewals, for the newest cohort at the calendar's present level
    late: Array  # the smooth part of that at the oldest age seen, from which later ones go on
    renewals: Array  # at one, just before, and just after
    cohort: Array  # by age on the last date
    season: Array
    # Recent dates less earlier ones, through the calendar. Then recent cohorts less earlier ones:
    # through what sets cohorts apart, and in all.
    changes: Array

    def flat(self) -> Array:
        """The curves laid end to end."""
        return jnp.concatenate(self)


class Effects(NamedTuple):
    """One data set's fit. Saved outlooks hold these fields by name."""

    curves: Curves
    covariance: Array  # of `curves.flat()`
    deviations: dict[str, Array]  # the standard deviations of the terms, as they were learnt
    renewals: Renewals
    time_of_year: Array  # of the last period, from 0 to 1
    oldest: Array  # the oldest age at which somebody was at risk
    recent: Array  # the number of periods that count as such
    late: LateHazard
    basis: Array
    shocks: Array  # by periods ago
    shock_errors: Array  # their standard errors
    # These have an entry for each age, as in `CohortCells`.
    counted: Array
    by_anniversary: Array
    at_risk: Array
    # The log-odds that one who was counted has left since, where a triangle's columns end early.
    left_unseen: Array


def fitted_effects(
    clock: Clock, cells: CohortCells, offset: Array | None, cycle: Array, time_of_year: Array
) -> tuple[Effects, Array | None]:
    """The effects; and if there is an `offset`, the log-odds of each cell without it."""
    size = cells.events.shape[1]
    ages = jnp.arange(size, dtype=cells.events.dtype)
    events = cells.events.sum(axis=0)
    at_risk = cells.at_risk.sum(axis=0)
    oldest = jnp.max(jnp.where(at_risk > 0, ages, 1)).clip(1)
    dates_seen = jnp.max(jnp.where(cells.at_risk.sum(axis=1) > 0, ages[: len(cells.events)], 0))
    year = round(clock.periods_in_a_year)
    recent = jnp.floor(dates_seen / 2).clip(_SHORTEST_RECENT, max(year, _LEAST_RECENT))

    # Fit the cells.
    renewals = Renewals.found(events, at_risk, cycle, year)
    columns = columns_of(clock, size, renewals, time_of_year, dates_seen)
    shift = jnp.zeros_like(cells.events) if offset is None else offset
    fitted = penalised_fit(cells, columns, shift)
    design = CellDesign.of(fitted.columns, cells.events.shape)
    log_odds = fitted.paper[None] + design.times(fitted.coefficients)
    expected = cells.at_risk * jax.nn.sigmoid(log_odds + shift)

    # Each curve is linear in the coefficients, by a matrix of loadings.
    loadings = _loadings(clock, fitted, oldest, _changes(fitted, design, expected, recent))
    curves = Curves(*(rows @ fitted.coefficients for rows in loadings))
    paper_at_oldest = fitted.paper[oldest.astype(np.int32)]
    curves = curves._replace(age=curves.age + fitted.paper, late=curves.late + paper_at_oldest)

    late, late_basis = _late_hazard(events, expected.sum(axis=0), curves, oldest)
    is_bad = jnp.isnan(cells.counted).any() | jnp.isnan(curves.flat()).any()
    basis = first_fault(
        (Basis.UNKNOWN, is_bad | (late_basis == Basis.UNKNOWN)),
        (Basis.THIN, late_basis == Basis.THIN),
        (Basis.UNEVEN, fitted.deviations.get("calendar walk", 0 * oldest) >= _WILD_WALK),
    )

    past_oldest = (ages > oldest) * (late_curve(curves, late.slope, oldest, ages) - curves.age)
    shocks = slices_of({k: x.shape[1] for k, x in columns.items()}).get("shocks", slice(0))
    effects = Effects(
        curves=curves,
        covariance=loadings.flat() @ fitted.covariance @ loadings.flat().T,
        deviations=fitted.deviations,
        renewals=renewals,
        time_of_year=time_of_year,
        oldest=oldest,
        recent=recent,
        late=late,
        basis=basis,
        shocks=fitted.coefficients[shocks],
        shock_errors=jnp.sqrt(jnp.diag(fitted.covariance)[shocks]),
        counted=cells.counted,
        by_anniversary=cells.by_anniversary,
        at_risk=at_risk,
        left_unseen=_left_unseen(cells, log_odds + past_oldest[None]),
    )
    return effects, None if offset is None else log_odds


def late_curve(curves: Curves, slope: Array, oldest: Operand, ages: Any) -> Array:
    """The curve of age, past the oldest one seen."""
    factor = late_factor(slope, (ages / oldest - 1).clip(0))
    return curves.late[0] + namespace(factor).log(factor)


def _late_hazard(
    events: Array, expected: Array, curves: Curves, oldest: Array
) -> tuple[LateHazard, Array]:
    """Fit the late hazard to the life table that is left when all effects but age are taken out."""
    # So many at risk would give the expected events by the curve of age alone.
    at_risk = expected / jax.nn.sigmoid(curves.age)
    classes = Classes(events[1:], at_risk[1:], jnp.arange(len(events) - 1, dtype=events.dtype))
    periods = LatePeriods.of(classes, oldest, evidence=jnp.ones_like(classes.centre))
    return LateHazard.fitted(periods, oldest, z=jnp.ones_like(oldest))


def _left_unseen(cells: CohortCells, log_odds: Array) -> Array:
    """For each cohort, the log-odds of leaving between its last count and the last date."""
    ages = np.arange(len(cells.counted))
    unseen = (ages[None] > cells.last_counted[:, None]) & (ages[None] <= ages[:, None])
    hazard = jnp.sum(unseen * jax.nn.softplus(log_odds), axis=1)
    positive = jnp.where(hazard > 0, hazard, 1)
    # The odds of leaving are exp(hazard) - 1.
    return jnp.where(hazard > 0, positive + jnp.log(-jnp.expm1(-positive)), IMPOSSIBLE)


def _changes(fitted: Fitted, design: CellDesign, expected: Array, recent: Array) -> Array:
    """The loadings of `Curves.changes`. Each cell counts by the events expected in it."""
    cohort, age = np.indices(expected.shape)

    def contrast(is_recent: Array, *curves: str) -> Array:
        """Recent cells less the others, which are weighted to have the same mix of ages."""
        lately = is_recent * expected
        earlier = ~is_recent * expected
        earlier *= safe_divide(lately.sum(axis=0), earlier.sum(axis=0))[None]
        lately *= (earlier.sum(axis=0) > 0)[None]
        is_wanted = [TERMS[name].curve in curves and name != "seasons" for name in fitted.columns]
        wanted = np.repeat(is_wanted, [x.shape[1] for x in fitted.columns.values()])
        return wanted * design.totals(safe_divide(lately - earlier, lately.sum()))

    by_date = contrast(cohort - age < recent, "date")
    by_cohort = contrast(cohort < recent, "cohort", "young")
    return jnp.stack([by_date, by_cohort, by_cohort + contrast(cohort < recent, "date")])


def _loadings(clock: Clock, fitted: Fitted, oldest: Array, changes: Array) -> Curves:
    """For each of the curves, the matrix that makes it of the coefficients."""
    columns = fitted.columns
    size = len(columns["level"])

    def of_terms(rows: int, **matrices: Array) -> Array:
        """These terms' matrices side by side, with zeros for the other terms."""
        blank = lambda name: jnp.zeros((rows, columns[name].shape[1]), changes.dtype)
        return jnp.hstack([matrices.get(name, blank(name)) for name in columns])

    smooth = {name: columns[name] for name in ("level", "log w2", "age curve")}
    single = {name: columns[name] for name in ("joining", "single ages")}
    cohort = {name: columns[name] for name in columns if TERMS[name].curve == "cohort"}
    # A term that is switched off has columns of zeros.
    seasons = {"seasons": jnp.diag(columns["seasons"].max(axis=0))} if "seasons" in columns else {}
    return Curves(
        age=of_terms(size, **smooth, **single),
        late=of_terms(size, **smooth)[oldest.astype(np.int32)][None],
        renewals=of_terms(3, renewals=jnp.eye(3, dtype=changes.dtype)),
        cohort=of_terms(size, **cohort),
        season=of_terms(clock.seasons, **seasons),
        changes=changes,
    )
