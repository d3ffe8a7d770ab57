"""The layout `survivors`: a curve, or a cohort triangle."""

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _checks as checks
from hbjax.tables._column import Column
from hbjax.tables._questions import offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import falling
from hbjax.tables.layouts._cohorts.cells import PeriodCells, refuse_repeats
from hbjax.tables.layouts._cohorts.curves import SurvivorCurves
from hbjax.tables.layouts._cohorts.periods import (
    FIRST_YEAR,
    Periods,
    cohort_dates,
    parse_label,
    read_periods,
)
from hbjax.tables.layouts._cohorts.shape import assign_period_roles, period_cells
from hbjax.tables.layouts._cohorts.shares import as_counts

# The usual names of the column of survivors in a long table.
_USUAL_NAMES = {"active", "survivors", "alive", "retained", "customers", "active_users", "users"}
# A share times a size may miss that size by this part of it, through rounding alone.
_ROUNDING = 1e-9


def _refuse_stray_labels(table: Table, time: Column) -> None:
    """Refuse a word among numbered periods that skip, for which the rows' order cannot stand in."""
    numbers = [label.last for cell in time.distinct if (label := parse_label(cell))]
    if 2 * len(numbers) > len(time.distinct) and (np.diff(numbers) > 1).any():
        table.check(time, time.where(parse_label), "is not a period, as the others are")


def _periods_by_position(table: Table, cells: PeriodCells) -> Periods:
    """Number the periods in the order of the rows, where no label gives their numbers."""
    time = cells.time
    if time is None:
        order = np.arange(len(cells.codes)) % table.n_rows
    else:
        order, _ = table.labels(time)
        _refuse_stray_labels(table, time)
        fault = f"The periods in column {time.label!r} have no numbers"
        remedy = " If they run across, pass --transpose." if cells.values.parts else ""
        table.options.warn(f"{fault}, so the rows were taken in their order.{remedy}")
    return Periods.single(order.astype(float))._replace(from_labels=False)


def _without_ranges(table: Table, time: Column, periods: Periods) -> Periods:
    """Replace each range by the end of it that --ranges picks, or ask which.

    Whoever is active in any of the weeks 2 to 4 is known to have lasted only to week 2.
    """
    is_single = periods.first == periods.last
    if is_single.all():
        return periods
    if table.options.use("ranges") is None:
        at_start = offer("if it counts those active at any time in it", ranges="start")
        at_end = offer("if those left at its end", ranges="end")
        table.check(time, is_single, "is a range of periods", at_start, at_end)
    chosen = periods.first if table.options.ranges == "start" else periods.last
    return periods._replace(first=chosen, last=chosen)


def _periods(table: Table, cells: PeriodCells) -> Periods:
    """One period for each cell, which no other cell of its data set has."""
    time = cells.time
    periods = read_periods(table, time) or _periods_by_position(table, cells)
    if time is not None:
        table.check(time, ~time.open_ends(), "is open-ended, and so no one period")
        periods = _without_ranges(table, time, periods)
        refuse_repeats(table, time, cells.codes, periods.last)
    return periods


def _are_ages(periods: Periods, first_periods: np.ndarray) -> bool:
    """Whether periods count from each cohort's own start, and not along a shared calendar.

    Along a calendar, the cohorts' first periods form a staircase of three steps or more.
    """
    if not periods.from_labels or periods.unit is not None:
        return False
    distinct_starts = np.unique(first_periods[~np.isnan(first_periods)])
    return np.nanmin(first_periods) < FIRST_YEAR and len(distinct_starts) < 3


def _lack_some(curves: SurvivorCurves, sizes: np.ndarray | None) -> np.ndarray:
    """A mask of the curves whose first value is above 0, but below the cohort's known size."""
    first_values = curves.values[:, 0]
    if sizes is None:
        return np.zeros(len(first_values), bool)
    return (first_values > 0) & (first_values < sizes * (1 - _ROUNDING))


def _ask_which_is_first(table: Table, curves: SurvivorCurves, lack_some: np.ndarray) -> None:
    """Beside a column of sizes, ask if period 0 does not hold everyone, or if period 1 does."""
    first_periods = curves.periods[:, 0]
    curves.refuse(
        table,
        lack_some & (first_periods == 0),
        "is less than the cohort's size",
        offer("if the others left in period 0", first=0),
        offer("to leave them out", first=1),
    )
    if not lack_some.any() and np.nanmin(first_periods) == 1:
        curves.refuse(
            table,
            first_periods == 1,
            "is the whole cohort, as in every row",
            offer("if period 1 is the start", first=2),
            offer("if nobody left", first=1),
        )


def _refuse_late_starts(
    table: Table, cells: PeriodCells, periods: Periods, first_periods: np.ndarray
) -> None:
    """Refuse an empty first cell, unless the cohorts start one after another along a calendar."""
    earliest = periods.last.min()
    steps = np.diff(first_periods[~np.isnan(first_periods)])
    all_lack_period_0 = not periods.unit and earliest == 0 and np.nanmin(first_periods) > 0
    is_newest_first = (steps <= 0).all() and earliest > 0
    starts_after_next = (steps < 0).any() and not (periods.unit or is_newest_first)
    is_wide = bool(cells.values.parts)
    if all_lack_period_0 or (is_wide and starts_after_next):
        is_gap = (periods.last == earliest) & (first_periods[cells.codes] > earliest)
        table.check(cells.values, ~is_gap, "must hold the size at the start")


def _labels_tell_starts(
    labelled_starts: np.ndarray, first_periods: np.ndarray, lack_some: np.ndarray
) -> bool:
    """Whether the cohorts began when their labels say, though their first values come later.

    If all first values are equally late and hold everyone, they are themselves the start.
    """
    delays = (first_periods - labelled_starts)[~np.isnan(first_periods)]
    if delays.min() < 0:
        return False
    return bool(np.ptp(delays) > 0 or (lack_some.any() and delays.min() > 0))


def _report_first_as_size(table: Table, curves: SurvivorCurves) -> None:
    """Say that first values were taken as sizes. Warn if they are unround and after period 0."""
    text = "The first value of each data set is its size at the start."
    earliest = np.nanmin(curves.periods[:, 0])
    if (curves.values[:, 0] % 100 > 0).any() and earliest > 0:
        remedy = f"If period {earliest:.0f} is not the start, give the size with --size."
        table.options.warn(f"{text} {remedy}")
    else:
        table.options.note(text)


def _start_periods(
    table: Table,
    cells: PeriodCells,
    periods: Periods,
    curves: SurvivorCurves,
    sizes: np.ndarray | None,
) -> np.ndarray:
    """The period at which each cohort was whole, which becomes its age 0."""
    options = table.options
    first_periods = curves.periods[:, 0]
    if (first_trial := options.use("first")) is not None:
        return np.full(len(first_periods), first_trial - 1.0)
    lack_some = _lack_some(curves, sizes)
    labelled = cells.cohort_starts(table, periods)
    if labelled is not None and _labels_tell_starts(labelled, first_periods, lack_some):
        return labelled

    if not _are_ages(periods, first_periods):
        if lack_some.any():
            options.warn(
                "Where a cohort's first value is not all of it, it began a period earlier."
            )
        elif labelled is None:
            _refuse_late_starts(table, cells, periods, first_periods)
        return first_periods - lack_some

    if cells.sizes is not None:
        _ask_which_is_first(table, curves, lack_some)
    if lack_some.any():
        options.note("Period 0 was taken to be 100%.")
        return np.zeros(len(first_periods))
    _refuse_late_starts(table, cells, periods, first_periods)
    if sizes is None:
        _report_first_as_size(table, curves)
    return first_periods


def _by_age(
    table: Table, curves: SurvivorCurves, starts: np.ndarray, sizes: np.ndarray | None
) -> SurvivorCurves:
    """Count each curve's periods from its start, and put any known size in at age 0."""
    curves = curves._replace(periods=curves.periods - starts[:, None])
    curves.refuse(table, curves.periods < 0, "comes before the start that --first gives")
    if sizes is None:
        return curves
    first_values = curves.values[:, 0]
    curves.refuse(table, first_values > sizes * (1 + _ROUNDING), "is more than the whole cohort")
    has_age_0 = curves.periods[:, 0] == 0
    short_at_start = has_age_0 & _lack_some(curves, sizes)
    if short_at_start.any():
        where = curves.describe_first(table, short_at_start)
        table.options.warn(f"At {where} is not the whole cohort, but was taken as its start.")
        if table.column_for("size") is None:  # the size is then that of whoever is at the start
            factors = np.divide(sizes, first_values, out=np.ones(len(sizes)), where=short_at_start)
            curves = curves._replace(values=curves.values * factors[:, None])
    return curves.prepended(~has_age_0, sizes, periods=np.zeros(len(sizes)))


def _with_late_entry(table: Table, curves: SurvivorCurves) -> Data:
    """Build the data of cohorts whose first periods the table does not show."""
    ages = curves.periods
    problem = (
        "follows a skipped period, in a table that also lacks the sizes; give them with --size"
    )
    curves.refuse(table, np.diff(ages, prepend=np.nan) > 1, problem)
    table.options.warn("Cohorts that began before the table does count from their age in it.")
    # Each step down is a number of events. The last step, down to nothing, is the censored.
    weights = -np.diff(np.nan_to_num(curves.values))
    censored = np.isnan(curves.values[:, 1:])
    times = np.nan_to_num(ages[:, :-1]) + ~censored
    entry = np.nan_to_num(ages[:, :1]) + np.zeros_like(times)
    return WaitingTimes.from_times(times, censored=censored, weights=weights, entry=entry)


def _waiting_times(table: Table, curves: SurvivorCurves) -> Data:
    """Build a batch of waiting times from curves by age."""
    if (curves.periods[:, 0] > 0).any():
        return _with_late_entry(table, curves)
    width = max(np.sum(~np.isnan(curves.periods), axis=1).max(), 2)
    # Past the end of a short curve, its periods go on in steps of 1.
    steps = np.nan_to_num(np.diff(curves.periods[:, :width], prepend=0), nan=1)
    steps[:, 0] = 0
    if (steps > 1).any():
        table.options.note("Who left between two listed periods may have left in any between them.")
    return WaitingTimes.from_survivors(curves.values[:, :width], periods=steps.cumsum(axis=1))


def read_curves(table: Table) -> tuple[SurvivorCurves, list[str] | None]:
    """Return each data set's number of survivors by age, and the labels of the data sets."""
    cells = period_cells(table)
    periods = _periods(table, cells)
    sizes = cells.sizes
    survivors = table.counts(cells.values, blanks=True, percent=True)
    are_sizes = periods.last < 0  # a row such as "Users" above period 0
    if periods.unit is None and are_sizes.any():
        sizes = np.bincount(cells.codes, np.where(are_sizes, survivors, 0))
        survivors = np.where(are_sizes, np.nan, survivors)
    if np.isnan(survivors).all():
        raise ValueError("the table has no numbers of survivors")
    curves = SurvivorCurves.of(cells.values, survivors, periods.last, cells.codes)
    curves = falling.without_leading_zeros(table, curves)

    first_periods = curves.periods[:, 0]
    from_start = not _are_ages(periods, first_periods) or np.nanmin(first_periods) == 0
    curves, sizes = as_counts(table, curves, sizes, from_start and table.options.first is None)
    starts = _start_periods(table, cells, periods, curves, sizes)
    curves = _by_age(table, curves, starts, sizes)

    curves = falling.without_future_zeros(table, curves, cells.labels)
    curves = falling.with_unlisted_zeros(table, curves, cells.labels)
    curves = falling.without_rises(table, curves, cells.labels)
    steps = np.diff(curves.values)
    if np.sum(~np.isnan(steps)) > 1 and not (steps < 0).any():
        checks.warn_that_nobody_left(table)
    return curves, cells.labels


def detect(table: Table) -> None:
    """Assign the columns of the periods, the survivors, and any groups and sizes."""
    assign_period_roles(table, _USUAL_NAMES)


def apply(table: Table) -> Data:
    """Build the waiting times, with a data set for each curve."""
    curves, labels = read_curves(table)
    data = _waiting_times(table, curves)
    if not labels:
        return data[0]
    table.options.dated = len(labels) > 2 and cohort_dates(labels, table.options) is not None
    return data.with_labels(labels)
