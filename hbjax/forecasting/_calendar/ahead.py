"""The hazards that customers will meet, by an outlook's fit.

The future is cut into *steps*: single periods at first, and then ever longer runs of them. The
random walks stay at their present level, and the seasons and the renewals repeat.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.margins import safe_divide
from hbjax._runtime import rounded_width
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import IMPOSSIBLE, Curves, Effects, late_curve
from hbjax.forecasting._calendar.terms import MOST_SINGLE

# After `MOST_SINGLE` single periods, each step is this much longer than the time before it.
_STEP_GROWTH = 0.05
_FURTHEST = 1e15  # periods, which stand for no end


def step_ends(reach: float, dtype: np.dtype) -> np.ndarray:
    """0, and the ends of steps that cover so many periods. A longer reach only adds more."""
    if reach <= MOST_SINGLE:
        return np.arange(rounded_width(max(int(reach), 2), small=True, least=16) + 1, dtype=dtype)
    growths = math.log(min(reach, _FURTHEST) / MOST_SINGLE) / math.log1p(_STEP_GROWTH)
    count = rounded_width(math.ceil(growths) + 1, small=True, least=64)
    long_ends = np.ceil(MOST_SINGLE * (1 + _STEP_GROWTH) ** np.arange(1, count + 1))
    return np.append(np.arange(MOST_SINGLE + 1), long_ends.clip(max=_FURTHEST)).astype(dtype)


class ChurnModel(NamedTuple):
    """One data set's fit, and the quantiles for the limits that are wanted."""

    effects: Effects
    slopes: Slopes | None  # of the covariates
    z: Any  # normal
    t: Any  # Student's


class CohortRows(NamedTuple):
    """The customers to be followed: cohorts from the oldest, each with some kinds of customer."""

    ages: Array  # on the last date; -1 for those who will join in the next period, and so on
    covariates: Array | None  # by cohort, kind and column; less their means
    joining: bool = False  # whether they are yet to pass their first date, though of age 0


class Path(NamedTuple):
    """What lies ahead of each cohort and kind. The last axes run over the steps."""

    cumulative_hazard: Array  # at the start of each step, and at the end of the last
    periods: Array  # in each step
    by_anniversary: Array  # the share of a period's leavers who go by their own anniversary

    @property
    def paying(self) -> Array:
        """The chance to be active on an anniversary, taken at the middle period of each step."""
        hazard = jnp.diff(self.cumulative_hazard) / self.periods.clip(1)  # of one period
        before_it = self.cumulative_hazard[..., :-1] + hazard * (self.periods - 1).clip(0) / 2
        return jnp.exp(-before_it) * (1 + self.by_anniversary * jnp.expm1(-hazard))


class Errors(NamedTuple):
    """What the truth may differ from the fit by. The limits take derivatives in these."""

    curves: Curves
    slopes: Array | None  # in standard errors
    cells: Array  # the log-odds of each cohort, before the first step and then in each
    late_slope: Array

    @classmethod
    def none(cls, model: ChurnModel, customers: CohortRows, ends: Array) -> Self:
        """All of them 0."""
        return cls(
            curves=jax.tree.map(jnp.zeros_like, model.effects.curves),
            slopes=None if model.slopes is None else jnp.zeros_like(model.slopes.root[0]),
            cells=jnp.zeros((len(customers.ages), len(ends)), ends.dtype),
            late_slope=jnp.zeros((), ends.dtype),
        )


def expected_path(clock: Clock, model: ChurnModel, customers: CohortRows, ends: Array) -> Path:
    """The path by the fit's best guess, over the steps with these `ends`."""
    return path_with(clock, model, customers, ends, Errors.none(model, customers, ends))


def path_with(
    clock: Clock, model: ChurnModel, customers: CohortRows, ends: Array, errors: Errors
) -> Path:
    """The path if the truth differs from the fit by these errors.

    A period with the log-odds x adds the hazard -log(1 - sigmoid(x)), which is softplus(x).
    """
    effects = model.effects
    curves = jax.tree.map(jnp.add, effects.curves, errors.curves)

    def index_of(ages: Array) -> Array:
        return ages.clip(0, len(curves.age) - 1).astype(np.int32)

    # The log-odds by cohort and step. A long step takes the age and the season of its middle.
    periods = jnp.diff(ends)[None]
    middle = (ends[:-1] + ends[1:] + 1)[None] / 2
    age_now = customers.ages[:, None]
    ages = age_now + middle
    late = late_curve(curves, effects.late.slope + errors.late_slope, effects.oldest, ages)
    log_odds = jnp.where(ages > effects.oldest, late, curves.age[index_of(ages)])
    log_odds += curves.cohort[index_of(age_now)]
    season = curves.season[clock.season_of(effects.time_of_year, middle)]
    has_a_season = periods <= max(clock.periods_in_a_year / 4, 1)  # a longer step averages them
    log_odds += jnp.where(has_a_season, season, 0)

    # Before the first step come those who left at once, or since they were last counted.
    some_leave_at_once = effects.at_risk[0] > 0
    left_already = effects.left_unseen[index_of(age_now)]
    if customers.joining:
        at_once = jnp.where(some_leave_at_once, curves.age[0] + curves.cohort[0], IMPOSSIBLE)
        left_already = jnp.broadcast_to(at_once, left_already.shape)

    # From here on the axes are the cohorts, the kinds and the steps.
    log_odds = (jnp.hstack([left_already, log_odds]) + errors.cells)[:, None]
    if model.slopes is not None and customers.covariates is not None and errors.slopes is not None:
        every_age = jnp.hstack([age_now, ages]).clip(max=effects.oldest)
        log_odds += model.slopes.moved(errors.slopes).effect(customers.covariates, every_age)
    hazard_already = jax.nn.softplus(log_odds[..., :1])

    counts = effects.renewals.counts(age_now + ends[None, :-1], age_now + ends[None, 1:])
    hazards = _step_hazards(log_odds[..., 1:], periods[None], counts[:, None], curves.renewals)
    has_joined = (ages > 0) | ((ages == 0) & some_leave_at_once)
    hazards = jnp.where(has_joined[:, None], hazards, 0)

    cumulative = jnp.cumsum(jnp.concatenate([hazard_already, hazards], axis=-1), axis=-1)
    return Path(cumulative, periods[None], effects.by_anniversary[index_of(ages)][:, None])


def _step_hazards(log_odds: Array, periods: Array, counts: Array, spikes: Array) -> Array:
    """The hazard of each step, summed over its renewals and its other periods.

    The last axes of `counts` and `spikes` are for a renewal, the period before it and that after.
    """
    renewals = counts[..., 0]
    others = periods - renewals
    # The periods next to a renewal enter by the mean odds, which is exact in a step of one period.
    plain = others - counts[..., 1:].sum(axis=-1)
    mean_factor = safe_divide(plain + counts[..., 1:] @ jnp.exp(spikes[1:]), others)
    of_others = others * jax.nn.softplus(log_odds + jnp.log(jnp.where(others > 0, mean_factor, 1)))
    return of_others + renewals * jax.nn.softplus(log_odds + spikes[0])
