"""The hazards that customers will meet, and the limits of any figure that is made of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import epsilon
from hbjax._numerics.grid import suffix_sums
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._results import Figures
from hbjax._runtime import rounded_width
from hbjax.forecasting._basis import graded
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import IMPOSSIBLE, Curves, Effects, late_curve
from hbjax.forecasting._calendar.terms import MOST_SINGLE
from hbjax.forecasting._waiting.late_hazard import LEVEL_DRIFT, USUAL_MOVEMENT

# After `MOST_SINGLE` single periods, each step is this much longer than the time before it.
_STEP_GROWTH = 0.05
_FURTHEST = 1e15
# A limit moves the log-odds by this much at most.
_LARGEST_SHIFT = 10.0


def step_ends(reach: float, dtype: np.dtype) -> np.ndarray:
    """0, and the ends of steps that cover so many periods. A longer reach only adds more."""
    if reach <= MOST_SINGLE:
        return np.arange(rounded_width(max(int(reach), 2), small=True, least=16) + 1, dtype=dtype)
    count = math.log(min(reach, _FURTHEST) / MOST_SINGLE) / math.log1p(_STEP_GROWTH)
    powers = np.arange(1, rounded_width(math.ceil(count) + 1, small=True, least=64) + 1)
    long = np.ceil(MOST_SINGLE * (1 + _STEP_GROWTH) ** powers).clip(max=_FURTHEST)
    return np.append(np.arange(MOST_SINGLE + 1), long).astype(dtype)


class Model(NamedTuple):
    """One data set's fit, and the quantiles for the limits that are wanted."""

    effects: Effects
    slopes: Slopes | None  # of the covariates
    z: Any  # normal
    t: Any  # Student's


class Customers(NamedTuple):
    """Cohorts from the oldest, each with some kinds of customer."""

    ages: Array  # on the last date; -1 for those who will join in the next period, and so on
    covariates: Array | None  # by cohort, kind and column; less their means
    joining: bool = False  # whether they are yet to pass their first date, though of age 0


class Path(NamedTuple):
    """What lies ahead of each cohort and kind. The last axes run over the steps."""

    before: Array  # the cumulative hazard at the start of each step, and at the end of the last
    periods: Array  # in each step
    by_anniversary: Array  # as in `Cells`

    @property
    def paying(self) -> Array:
        """The chance to be active on an anniversary, on average over those of each step."""
        hazard = jnp.diff(self.before) / self.periods.clip(1)
        at_its_start = self.before[..., :-1] + hazard * (self.periods - 1).clip(0) / 2
        return jnp.exp(-at_its_start) * (1 + self.by_anniversary * jnp.expm1(-hazard))


class _Errors(NamedTuple):
    """What the truth may differ from the fit by."""

    curves: Curves
    slopes: Array | None  # in standard errors
    cells: Array  # the log-odds of each cohort, before the first step and then in each
    late_slope: Array


def _path(clock: Clock, model: Model, customers: Customers, ends: Array, errors: _Errors) -> Path:
    effects = model.effects
    curves = jax.tree.map(jnp.add, effects.curves, errors.curves)
    place = lambda ages: ages.clip(0, len(curves.age) - 1).astype(np.int32)

    # A long step takes the age and the season of its middle, and counts its renewals.
    periods = jnp.diff(ends)[None]
    middle = (ends[:-1] + ends[1:] + 1)[None] / 2
    start = customers.ages[:, None]
    ages = start + middle
    late = late_curve(curves, effects.late.slope + errors.late_slope, effects.oldest, ages)
    log_odds = jnp.where(ages > effects.oldest, late, curves.age[place(ages)])
    log_odds += curves.cohort[place(start)]
    season = curves.season[clock.season_of(effects.time_of_year, middle)]
    log_odds += jnp.where(periods <= max(clock.periods_in_a_year / 4, 1), season, 0)

    # Before the first step come those who left at once, or since they were last counted.
    leaves_at_once = effects.at_risk[0] > 0
    already = effects.left_unseen[place(start)]
    if customers.joining:
        at_once = jnp.where(leaves_at_once, curves.age[0] + curves.cohort[0], IMPOSSIBLE)
        already = jnp.broadcast_to(at_once, already.shape)

    # From here on the axes are the cohorts, the kinds and the steps.
    log_odds = (jnp.hstack([already, log_odds]) + errors.cells)[:, None]
    if model.slopes is not None and customers.covariates is not None and errors.slopes is not None:
        every_age = jnp.hstack([start, ages]).clip(max=effects.oldest)
        log_odds += model.slopes.moved(errors.slopes).effect(customers.covariates, every_age)
    hazard_already = jax.nn.softplus(log_odds[..., :1])
    log_odds = log_odds[..., 1:]

    counts = effects.renewals.counts(start + ends[None, :-1], start + ends[None, 1:])[:, None]
    renewals = counts[..., 0]
    others = periods[None] - renewals
    # The periods next to a renewal enter by the mean odds, which is exact in a step of one.
    next_to_one = counts[..., 1:] @ jnp.exp(curves.renewals[1:])
    mean_factor = safe_divide(others - counts[..., 1:].sum(axis=-1) + next_to_one, others)
    hazards = others * jax.nn.softplus(log_odds + jnp.log(jnp.where(others > 0, mean_factor, 1)))
    hazards += renewals * jax.nn.softplus(log_odds + curves.renewals[0])
    hazards = jnp.where(((ages > 0) | ((ages == 0) & leaves_at_once))[:, None], hazards, 0)

    before = jnp.cumsum(jnp.concatenate([hazard_already, hazards], axis=-1), axis=-1)
    return Path(before, periods[None], effects.by_anniversary[place(ages)][:, None])


def _no_errors(model: Model, customers: Customers, ends: Array) -> _Errors:
    return _Errors(
        curves=jax.tree.map(jnp.zeros_like, model.effects.curves),
        slopes=None if model.slopes is None else jnp.zeros_like(model.slopes.root[0]),
        cells=jnp.zeros((len(customers.ages), len(ends)), ends.dtype),
        late_slope=jnp.zeros((), ends.dtype),
    )


def expected_path(clock: Clock, model: Model, customers: Customers, ends: Array) -> Path:
    """By the fit's best guess."""
    return _path(clock, model, customers, ends, _no_errors(model, customers, ends))


def _future_variances(
    clock: Clock, effects: Effects, customers: Customers, ends: Array, weights: Array
) -> tuple[Array, Array]:
    """Of the weighted mean of the steps' log-odds: from the calendar, and from the base itself."""
    deviations = effects.deviations
    periods = jnp.diff(ends)
    ages = customers.ages[:, None] + ends[None, 1:]

    def of_walk(name: str, by_step: Array, lengths: Array) -> Array:
        """A step of the walk moves all that comes after it."""
        from_then_on = by_step + suffix_sums(by_step)
        return deviations[name] ** 2 * (lengths @ from_then_on**2) / clock.periods_in_a_year

    def of_scatter(name: str, by_step: Array) -> Array:
        return deviations[name] ** 2 * jnp.sum(by_step**2 @ (1 / periods.clip(1)))

    own = of_scatter("noise", weights)
    own += (LEVEL_DRIFT * jnp.sum(weights * (ages > effects.oldest))) ** 2
    if not clock.has_calendar:
        return (0 if customers.joining else USUAL_MOVEMENT**2) + 0 * own, own
    own += of_walk("cohort walk", weights.sum(axis=1), (customers.ages < 0).astype(ages.dtype))
    calendar = of_walk("calendar walk", weights.sum(axis=0), periods)
    calendar += of_walk("young walk", jnp.sum(weights / ages.clip(1), axis=0), periods)
    return calendar + of_scatter("shocks", weights.sum(axis=0)), own


def with_limits(
    clock: Clock,
    model: Model,
    customers: Customers,
    ends: Array,
    figure: Callable[[Path], Array],
    of_one_fit: bool = False,
    least: float = 0,
) -> Figures:
    """Any `figure` that falls toward `least` as hazards rise.

    Its derivatives say how much each cell counts. That weighted mean of the log-odds has a standard
    error, and the limits are the figure when all log-odds move by t times as much.

    Figures `of_one_fit` share all their errors, and others only those of the calendar.
    """
    effects = model.effects
    at = lambda errors: figure(_path(clock, model, customers, ends, errors))
    none = _no_errors(model, customers, ends)
    estimate, derivatives = jax.value_and_grad(at)(none)
    # Each error's effect, as the shift of all log-odds that would do the same.
    weights = jax.tree.map(lambda x: safe_divide(x, derivatives.cells.sum()), derivatives)

    calendar, own = _future_variances(clock, effects, customers, ends, weights.cells[:, 1:])
    own += weights.curves.flat() @ effects.covariance @ weights.curves.flat()
    of_covariates = jnp.zeros(0, own.dtype) if weights.slopes is None else weights.slopes
    error = safe_sqrt(calendar + own + jnp.sum(of_covariates**2))
    shift = jnp.minimum(model.t * error, _LARGEST_SHIFT)

    def scenario(shift: Array, late_slope: Array) -> Array:
        return at(none._replace(cells=none.cells + shift, late_slope=late_slope))

    steeper, flatter = effects.late._replace(z=model.z).slope_margins
    zero = jnp.zeros_like(shift)
    more_churn = [(shift, zero), (zero, -flatter)]
    less_churn = [(-shift, zero), (zero, steeper)]
    no_churn = [(zero + IMPOSSIBLE, zero)]
    scenarios = jax.vmap(scenario)(*jnp.asarray(more_churn + less_churn + no_churn).T)
    worse, better, (if_all_stayed,) = jnp.split(scenarios, [2, 4])

    # The two losses combine in the logarithm, so that the lower limit stays above the least.
    lost = safe_divide(estimate - worse, estimate - least).clip(0, 1 - epsilon(worse))
    lower = estimate + (estimate - least) * jnp.expm1(-root_sum_of_squares(*jnp.log1p(-lost)))
    upper = jnp.minimum(estimate + root_sum_of_squares(*(better - estimate)), if_all_stayed)

    causes = safe_sqrt(calendar)[None]
    if of_one_fit:
        causes = jnp.append(safe_sqrt(calendar + own), of_covariates)
    shared = safe_divide(causes, error) * (better[0] - worse[0]) / 2
    return graded(Figures(estimate, lower, upper, shared=shared), effects.basis)
