"""Waiting times from start and end dates, or from durations."""

from typing import NamedTuple

import numpy as np

from hbjax.data import PERIODS, periods_between
from hbjax.tables import _calendar, _cells
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import listed, typed
from hbjax.tables._table import Table
from hbjax.tables.layouts._status import Status, is_status, question

_DAY = "datetime64[D]"
_MEAN_MONTH = 365.2425 / 12
# A date this far from all others is a code, such as 9999-12-31 for "never".
_APART = np.timedelta64(3653, "D")
_USE_DATES = "The start and end dates, with --start and --end, give the right answer."


def _is_dated(column: Column) -> bool:
    return column.holds_dates or (not column.sample and column.says(known.END))


def date_columns(table: Table, ask: bool) -> tuple[Column, Column] | None:
    """The start and the end, if the user named either or their names tell. Else it may `ask`."""
    start, end = table.given("start"), table.given("end")
    dated = list(filter(_is_dated, table.free))
    if not (start or end) and len(dated) < 2:
        return None
    ends = [column for column in dated if column.says(known.END)]
    starts = [column for column in dated if column.says(known.START) and column not in ends]
    if start or end:
        start = start or table.only("start", "start", starts if len(starts) == 1 else dated)
        return start, end or table.only("end", "end", ends if len(ends) == 1 else dated)
    if len(starts) == len(ends) == 1:
        return table.assign(starts[0], "start"), table.assign(ends[0], "end")
    if not ask:
        return None
    numbers = any(c.is_numeric and c not in dated for c in table.free)
    raise ValueError(
        f"do the times run between two of the columns {listed([c.label for c in dated])}? If so, "
        f"name them with --start and --end{'; if not, name the times with --time' * numbers}"
    )


def _until(table: Table, both: Column, days: np.ndarray, order: str) -> np.datetime64:
    options = table.options
    if options.until is not None:
        found = _calendar.readings([_cells.tidy(options.until)], options.dates or order or None)
        day, *others = (moments[0] for moments in found.values())
        if np.isnat(day) or others:
            raise ValueError(f"--until is {options.until!r}, but must be a date such as 2025-12-31")
        return day.astype(_DAY)
    if np.isnat(days).all():
        table.fail(both, 0, "must be a date")
    latest = np.nanmax(days)
    before = np.max(days[days < latest], initial=np.nanmin(days))
    problem = "lies long after all other dates. Pass --until with the day that the data were taken"
    table.check(both, (days != latest) | (latest - before < _APART), problem)
    options.warn(
        f"The log was taken to run until {latest}, its latest date. If it was made on another "
        "day, pass --until."
    )
    return latest


def _days(table: Table, both: Column) -> tuple[np.ndarray, str]:
    """And their order of day and month, if that matters."""
    found = table.date_readings(both, blanks=True)
    moments = table.one_reading(both, found)
    order = next(iter(found)) if any(map(_calendar.needs_order, both.encoded[1])) else ""
    if order:
        table.options.note(f"The dates were read {order}.")
    return moments.astype(_DAY), order


def _agree_with_ends(table: Table, ended: np.ndarray) -> None:
    """An unused status must say no more than the end dates do."""
    for column in filter(is_status, table.free):
        codes, values = column.encoded
        sides = [np.bincount(codes[side], minlength=len(values)) > 0 for side in (ended, ~ended)]
        if (sides[0] & sides[1]).any() or ended.all():
            raise question(column)
        table.assign(column, "agrees with the end")


class DatedRows(NamedTuple):
    """The arrays have an entry for each row. Those to be left out get harmless dates."""

    first: np.ndarray
    last: np.ndarray  # NaT for one who has not left
    seen_until: np.ndarray  # before `until`, if the status says that its end is no leaving
    unknown: np.ndarray  # to be left out for a missing value
    later: np.ndarray  # or for starting after `until`
    until: np.datetime64
    period: str


def dated_rows(table: Table, start: Column, end: Column, status: Status | None) -> DatedRows:
    options, rows = table.options, len(table.lines)
    both = Column.stacked([start.by_day(), end.by_day()])
    days, order = _days(table, both)
    (first, last), until = days.reshape(2, rows), _until(table, both, days, order)
    check = lambda part, ok, problem: table.check(both.parts[part], ok, problem)
    declared = both.parts[0].where(table.is_declared_missing)
    remedy = "to leave such rows out, name it with --missing"
    check(0, ~np.isnat(first) | declared, f"must be a date; {remedy}")
    remedy = "if it stands for no end, name it with --missing"
    check(1, ~(last < first), f"is before its start; {remedy}")
    waiting, seen_until = np.isnat(last).astype(float), np.full(rows, until)
    if status is None:
        _agree_with_ends(table, ~np.isnat(last))
    else:
        waiting = status.censored(table)
        reason = f"{status.column.label!r} says that it ended"
        check(1, ~np.isnat(last) | (waiting != 0), f"must be a date, as {reason}")
        seen_until = np.where((waiting == 1) & (last < until), last, until)
    if (later := first > until).any():
        options.warn(f"Left out for starting after {until}: {later.sum():,} rows.")
    unknown = np.isnat(first) | np.isnan(waiting)
    first = np.where(unknown | later, seen_until, first)
    last = np.where((waiting == 0) & ~unknown & ~later, last, np.datetime64("NaT", "D"))
    period = options.counted_in = options.period or "month"
    options.dated = True
    options.note(f"Times are in {period}s, and only whole ones count. --period picks another.")
    return DatedRows(first, last, seen_until, unknown, later, until, period)


def times_from_dates(
    table: Table, start: Column, end: Column, status: Status | None
) -> dict[str, np.ndarray]:
    """`times`, which is NaN in a row to leave out, `censored`, `gone`, and perhaps `weights`."""
    first, last, seen_until, unknown, later, _, period = dated_rows(table, start, end, status)
    found = periods_between(first, last, seen_until, period)
    times = np.where(unknown, np.nan, found["times"])
    columns = {"times": times, "censored": found["censored"] * 1.0, "gone": found["gone"] * 1.0}
    return columns | ({"weights": ~later * 1.0} if later.any() else {})


def times_from_durations(table: Table, column: Column, censored: np.ndarray) -> np.ndarray:
    """An event falls in the period that it ends in; the others outlasted their whole ones."""
    options, period = table.options, table.options.period or "day"
    options.counted_in = period
    days, months = PERIODS[period]
    seconds = table.parse(column, _cells.seconds, "a duration", blanks=False)
    spans = seconds / (86400 * (days or months * _MEAN_MONTH))
    options.note(f"Times are in {period}s. {typed('period', 'UNIT')} picks another.")
    if (spans[censored == 1] % 1 > 0).any() and period != "day":
        options.warn(
            "Durations do not tell whose last period was unfinished, so the share still waiting "
            f"comes out too low. {_USE_DATES}"
        )
    return np.where(censored == 1, np.floor(spans), np.maximum(np.ceil(spans), 1))
