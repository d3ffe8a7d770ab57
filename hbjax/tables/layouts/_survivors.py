"""The layout `survivors`: a curve, or a cohort triangle."""

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _checks as checks
from hbjax.tables._column import Column
from hbjax.tables._questions import offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import falling
from hbjax.tables.layouts._cohorts.cells import Cells, refuse_repeats
from hbjax.tables.layouts._cohorts.curves import Curves
from hbjax.tables.layouts._cohorts.periods import (
    FIRST_YEAR,
    Periods,
    cohort_dates,
    parse_label,
    read_periods,
)
from hbjax.tables.layouts._cohorts.shape import cells_of, find_periods
from hbjax.tables.layouts._cohorts.shares import in_subjects

_COUNTED = {"active", "survivors", "alive", "retained", "customers", "active_users", "users"}


def _refuse_stray_labels(table: Table, time: Column) -> None:
    """The order of the rows cannot stand in for numbers that skip."""
    labels = list(map(parse_label, time.encoded[1]))
    numbers = [label.last for label in labels if label]
    if 2 * len(numbers) > len(labels) and (np.diff(numbers) > 1).any():
        table.check(time, time.where(parse_label), "is not a period, as the others are")


def _ends_of_ranges(table: Table, time: Column, periods: Periods) -> Periods:
    """Whoever is active in any of the weeks 2 to 4 is known to have lasted only to week 2."""
    single = periods.first == periods.last
    if single.all():
        return periods
    if table.options.use("ranges") is None:
        at_start = offer("if it counts those active at any time in it", ranges="start")
        at_end = offer("if those left at its end", ranges="end")
        table.check(time, single, "is a range of periods", at_start, at_end)
    chosen = periods.first if table.options.ranges == "start" else periods.last
    return periods._replace(first=chosen, last=chosen)


def _periods(table: Table, cells: Cells) -> Periods:
    time, periods = cells.time, read_periods(table, cells.time)
    if periods is None:
        rows = np.arange(len(cells.codes)) % len(table.lines)
        order = (rows if time is None else table.labels(time)[0]).astype(float)
        periods = Periods(order, order, named=False)
        if time is not None:
            _refuse_stray_labels(table, time)
            across = " If they run across, pass --transpose." * bool(cells.values.parts)
            fault = f"The periods in column {time.label!r} have no numbers"
            table.options.warn(f"{fault}, so the rows were taken in their order.{across}")
    if time is not None:
        table.check(time, ~time.open_ends(), "is open-ended, and so no one period")
        periods = _ends_of_ranges(table, time, periods)
        refuse_repeats(table, time, cells.codes, periods.last)
    return periods


def _are_ages(periods: Periods, first: np.ndarray) -> bool:
    """Whether periods count from each cohort's start. By calendar, cohorts start in a staircase."""
    numbered = periods.named and periods.unit is None and np.nanmin(first) < FIRST_YEAR
    return numbered and len(np.unique(first[~np.isnan(first)])) < 3


def _ask_which_is_first(table: Table, curves: Curves, short: np.ndarray) -> None:
    """With a column of sizes, period 0 should hold everyone and period 1 should not."""
    first = curves.periods[:, 0]
    answers = offer("if the others left in period 0", first=0), offer("to leave them out", first=1)
    curves.check(table, short & (first == 0), "is less than the cohort's size", *answers)
    if not short.any() and np.nanmin(first) == 1:
        answers = offer("if period 1 is the start", first=2), offer("if nobody left", first=1)
        curves.check(table, first == 1, "is the whole cohort, as in every row", *answers)


def _refuse_late_starts(table: Table, cells: Cells, periods: Periods, first: np.ndarray) -> None:
    """Only in a triangle does a cohort start late, and then no later than the next one."""
    steps = np.diff(first[~np.isnan(first)])
    wide = bool(cells.values.parts)
    by_calendar = periods.unit or ((steps <= 0).all() and periods.last.min() > 0)
    unopened = np.nanmin(first) > periods.last.min() == 0 and not periods.unit
    if unopened or (wide and (steps < 0).any() and not by_calendar):
        late = (first[cells.codes] > periods.last) & (periods.last == periods.last.min())
        table.check(cells.values, ~late, "must hold the size at the start")


def _starts(
    table: Table, cells: Cells, periods: Periods, curves: Curves, sizes: np.ndarray | None
) -> np.ndarray:
    """The period at which each cohort was whole."""
    options, first, lead = table.options, curves.periods[:, 0], curves.values[:, 0]
    if (given := options.use("first")) is not None:
        return np.full(len(first), given - 1.0)
    short = (lead > 0) & (lead < (0 if sizes is None else sizes) * (1 - 1e-9))
    if (began := cells.cohort_starts(table, periods)) is not None:
        delays = (first - began)[~np.isnan(first)]
        if delays.min() >= 0 and (np.ptp(delays) > 0 or (short.any() and delays.min() > 0)):
            return began
    if not _are_ages(periods, first):
        if short.any():
            options.warn(
                "Where a cohort's first value is not all of it, it began a period earlier."
            )
        elif began is None:
            _refuse_late_starts(table, cells, periods, first)
        return first - short
    if cells.sizes is not None:
        _ask_which_is_first(table, curves, short)
    if short.any():
        options.note("Period 0 was taken to be 100%.")
        return np.zeros(len(first))
    _refuse_late_starts(table, cells, periods, first)
    unround = sizes is None and (lead % 100 > 0).any() and np.nanmin(first) > 0
    more = f" If period {np.nanmin(first):.0f} is not the start, give the size with --size."
    say = options.warn if unround else options.note
    if sizes is None:
        say(f"The first value of each data set is its size at the start.{more * bool(unround)}")
    return first


def _by_age(table: Table, curves: Curves, starts: np.ndarray, sizes: np.ndarray | None) -> Curves:
    """The curves from age 0, as far as that is known."""
    curves = curves._replace(periods=curves.periods - starts[:, None])
    curves.check(table, curves.periods < 0, "comes before the start that --first gives")
    if sizes is None:
        return curves
    lead, late = curves.values[:, 0], ~(curves.periods[:, 0] == 0)
    curves.check(table, lead > sizes * (1 + 1e-9), "is more than the whole cohort")
    if (short := ~late & (lead > 0) & (lead < sizes * (1 - 1e-9))).any():
        where = table.place(curves.column, curves.first_place(short))
        table.options.warn(f"At {where} is not the whole cohort, but was taken as its start.")
        if table.holding("size") is None:
            factors = np.divide(sizes, lead, out=np.ones(len(lead)), where=short)
            curves = curves._replace(values=curves.values * factors[:, None])
    return curves.opened(late, sizes, 0 * sizes)


def _entered_late(table: Table, curves: Curves) -> Data:
    """For cohorts whose first periods the table does not show."""
    values, ages = np.nan_to_num(curves.values), curves.periods
    problem = (
        "follows a skipped period, in a table that also lacks the sizes; give them with --size"
    )
    curves.check(table, np.diff(ages, prepend=np.nan) > 1, problem)
    table.options.warn("Cohorts that began before the table does count from their age in it.")
    gone = -np.diff(values)
    censored = np.isnan(curves.values[:, 1:])
    times, entry = np.nan_to_num(ages[:, :-1]) + ~censored, np.nan_to_num(ages[:, :1])
    return WaitingTimes.from_times(times, censored=censored, weights=gone, entry=entry + 0 * times)


def _waiting_times(table: Table, curves: Curves) -> Data:
    if (curves.periods[:, 0] > 0).any():
        return _entered_late(table, curves)
    width = max(np.sum(~np.isnan(curves.periods), axis=1).max(), 2)
    steps = np.nan_to_num(np.diff(curves.periods[:, :width], prepend=0), nan=1)
    steps[:, 0] = 0
    if (steps > 1).any():
        table.options.note("Who left between two listed periods may have left in any between them.")
    return WaitingTimes.from_survivors(curves.values[:, :width], periods=steps.cumsum(axis=1))


def detect(table: Table) -> None:
    find_periods(table, _COUNTED)


def read_curves(table: Table) -> tuple[Curves, list[str] | None]:
    """Each data set's survivors by age, and the labels."""
    cells = cells_of(table)
    periods, sizes = _periods(table, cells), cells.sizes
    active = table.counts(cells.values, blanks=True, percent=True)
    if periods.unit is None and (above := periods.last < 0).any():  # a row of sizes
        sizes = np.bincount(cells.codes, np.where(above, active, 0))
        active = np.where(above, np.nan, active)
    if np.isnan(active).all():
        raise ValueError("the table has no numbers of survivors")
    curves = Curves.of(cells.values, active, periods.last, cells.codes)
    curves = falling.without_leading_zeros(table, curves)
    first = curves.periods[:, 0]
    from_start = not _are_ages(periods, first) or np.nanmin(first) == 0
    curves, sizes = in_subjects(table, curves, sizes, from_start and table.options.first is None)
    curves = _by_age(table, curves, _starts(table, cells, periods, curves, sizes), sizes)
    curves = falling.without_future(table, curves, cells.labels)
    curves = falling.with_absent_zeros(table, curves, cells.labels)
    curves = falling.without_rises(table, curves, cells.labels)
    if (steps := np.diff(curves.values))[~np.isnan(steps)].size > 1 and not (steps < 0).any():
        checks.nobody_left(table)
    return curves, cells.labels


def apply(table: Table) -> Data:
    curves, labels = read_curves(table)
    data = _waiting_times(table, curves)
    if not labels:
        return data[0]
    table.options.dated = len(labels) > 2 and cohort_dates(labels, table.options) is not None
    return data.with_labels(labels)
