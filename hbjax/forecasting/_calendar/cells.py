"""Who was at risk, and who left, in each cohort at each age: what the model is fitted to."""

import math
from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, is_traced, static_size
from hbjax._core.types import Shape
from hbjax._numerics.margins import safe_divide
from hbjax._runtime import for_each_dataset, hosted, on_host, rounded_width
from hbjax.data import (
    MOST_COHORTS,
    PERIODS,
    PERIODS_IN_A_YEAR,
    Cohorts,
    WaitForm,
    WaitingTimes,
    batch_of,
    form_of,
    ledger_of,
    outline_of,
)

_LEAST_SIZE = 16
# A batch of fewer cells pays more for compiling than for running.
_FEW_CELLS = 2**15
# The share of an age's leavers who go by their anniversary is drawn toward that of all ages, as
# if it had so many more of them.
_PRIOR_LEAVERS = 1e-3


class Clock(NamedTuple):
    """What is the same for all data sets of a batch, and part of their programs."""

    periods_in_a_year: float
    has_calendar: bool

    @classmethod
    def of(cls, data: Cohorts | WaitingTimes) -> Self:
        """Without a calendar, periods are taken to be months."""
        if isinstance(data, Cohorts):
            return cls(PERIODS_IN_A_YEAR[data.period], has_calendar=True)
        return cls(PERIODS_IN_A_YEAR["month"], has_calendar=False)

    @property
    def seasons(self) -> int:
        """The year's months, or its periods if those are longer."""
        return min(int(self.periods_in_a_year), 12)

    def season_of(self, time_of_year: Array, periods_ahead: Array) -> Array:
        """The number of the season of the period that ends so long after the last date."""
        years = time_of_year + periods_ahead / self.periods_in_a_year
        return jnp.floor(years * self.seasons).astype(np.int32) % self.seasons


def time_of_year(data: Cohorts | WaitingTimes) -> float:
    """Where the last period lies in its year, from 0 to 1. Months and quarters are centred."""
    seasons = Clock.of(data).seasons
    if not isinstance(data, Cohorts) or data.until is None:
        return 1 - 0.5 / seasons
    days, months = PERIODS[data.period]
    middle = data.until - np.timedelta64((days + 30 * months) // 2, "D")
    if days:
        return (middle - middle.astype("datetime64[Y]")).astype(int) / PERIODS_IN_A_YEAR["day"]
    month = middle.astype("datetime64[M]").astype(int) % 12
    return (month // months + 0.5) / seasons


class CohortCells(NamedTuple):
    """Counts by cohort and age.

    Row k is the cohort whose age is k on the last date. Without a calendar there is one row.

    Column a is the period that ends on the date when that cohort's age is a, which is k - a
    periods ago. Column 0 runs from joining to the first date, and is empty if nobody left in it.
    """

    at_risk: Array
    events: Array
    # These have an entry for each age.
    counted: Array  # those of that age on the last date, as they were last counted
    last_counted: Array  # the age at which that was
    by_anniversary: Array  # the share of its leavers who had left by their own anniversary

    @classmethod
    def of(cls, data: Cohorts | WaitingTimes) -> "CohortCells":
        """The cells of each data set. A bad one has NaN."""
        if isinstance(data, Cohorts):
            ledger = ledger_of(data)
            return hosted(_of_cohorts)(ledger.survivors, ledger.on_dates, dtype_of(data).type(0))
        why = "an outlook has an effect for each. Count in longer periods"
        oldest = static_size("the oldest age", _oldest_age(data), 0, MOST_COHORTS - 1, why)
        size = _rounded(oldest + 1, data.batch_shape)
        return for_each_dataset(_of_waiting_times, (size,), lambda _: size, batch_of(data))


def _rounded(size: int, batch_shape: Shape) -> int:
    """The number of ages, rounded up so that like data share a program."""
    small = math.prod(batch_shape) * size**2 < _FEW_CELLS
    return rounded_width(max(size, _LEAST_SIZE), small, least=2 * _LEAST_SIZE)


def _oldest_age(data: WaitingTimes) -> float:
    if not is_traced(data):
        return np.nanmax(on_host(form_of(data).active()[0]), initial=1)
    if outline_of(data).most_trials == np.inf:
        raise TypeError(
            "under jit, outlook needs a bound on the ages: pass a table, as from_survivors and "
            "from_counts make"
        )
    return outline_of(data).most_trials


def _of_cohorts(xp: ModuleType, survivors: Array, on_dates: Array, zero: Array) -> CohortCells:
    """From a `Ledger`'s counts on anniversaries and on dates. `zero` gives the float type."""
    size = _rounded(survivors.shape[-1], survivors.shape[:-2])
    spare = [(0, 0)] * (survivors.ndim - 2) + [(0, size - survivors.shape[-1])] * 2
    survivors = xp.pad(survivors.astype(zero.dtype), spare)
    on_dates = xp.pad(on_dates.astype(zero.dtype), spare)
    joined = survivors[..., :1]

    seen = xp.broadcast_to(xp.tri(size, dtype=bool), on_dates.shape) & ~xp.isnan(on_dates)
    at_start = xp.concatenate([joined, on_dates[..., :-1]], axis=-1)
    events = xp.where(seen, at_start - on_dates, 0)
    at_risk = xp.where(seen, at_start, 0)

    # Age 0 is fitted only if some left at once. A log mostly starts within a period, so its oldest
    # cohort had less time for that, and is left out there.
    has_an_older = xp.cumsum(joined[..., ::-1, :] > 0, axis=-2)[..., ::-1, :] > 1
    some_left_at_once = xp.sum(has_an_older * events[..., :1], axis=-2, keepdims=True) > 0
    is_past_age_0 = xp.broadcast_to(xp.arange(size) > 0, seen.shape)
    is_fitted = (has_an_older & some_left_at_once) | is_past_age_0

    last_counted = xp.maximum(seen.sum(axis=-1) - 1, 0)
    counted = xp.take_along_axis(on_dates, last_counted[..., None], axis=-1)[..., 0]

    # One who joins on 10 January has the anniversary of age 1 on 10 February, and its date on 28
    # February. They leave early if that is from 1 to 10 February.
    early_leavers = xp.where(seen, at_start - survivors, 0).sum(axis=-2)
    return CohortCells(
        at_risk=is_fitted * at_risk,
        events=is_fitted * events,
        counted=counted,
        last_counted=last_counted.astype(zero.dtype),
        by_anniversary=_share_early(early_leavers, events.sum(axis=-2)),
    )


def _share_early(early: Array, leavers: Array) -> Array:
    """By age, the share of the leavers who left early. An age with none takes that of all ages."""
    late_in_all = (leavers - early)[..., 1:].sum(axis=-1, keepdims=True)
    usual = 1 - safe_divide(late_in_all, leavers[..., 1:].sum(axis=-1, keepdims=True))
    return ((early + _PRIOR_LEAVERS * usual) / (leavers + _PRIOR_LEAVERS)).clip(0, 1)


def _of_waiting_times(size: int, data: WaitForm) -> CohortCells:
    """Without a calendar, all customers make one row."""
    table = data.risk_table()
    ages = jnp.arange(size, dtype=table.time.dtype)
    at_risk = table.at_risk.at[jnp.searchsorted(table.time, ages)].get(mode="fill", fill_value=0)
    by_age = lambda counts: jnp.zeros_like(ages).at[table.time.astype(np.int32)].add(counts)
    counted = jnp.where(data.is_bad(), np.nan, by_age(table.active))
    return CohortCells(
        at_risk[None], by_age(table.events)[None], counted, ages, jnp.ones_like(ages)
    )
