"""The dates of a log: their columns, their days, and the last day that the log covers."""

import re
from typing import Any

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import tidy
from hbjax.data import are_invoices
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._column_set import labels_of
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts import _identity as identity

_DAY = "datetime64[D]"
# A date this far from all others is a code, such as 9999-12-31 for "never".
_TEN_YEARS = np.timedelta64(3653, "D")
# A month with no day, such as 2025-06 or "June 2025".
_MONTH_ONLY = re.compile(r"\d{4}\D?\d\d?|\D+\d{4}")


def _could_be_dates(column: Column) -> bool:
    """Whether a column holds dates, or is an empty one of ends because nobody has left."""
    return column.holds_dates or (not column.sample and column.name_has(vocabulary.END))


def _find_payments(table: Table, date: Column) -> bool:
    """Whether the rows, with this one date each, are payments. Without --id, that is asked."""
    if table.column_for("id"):
        table.assign(date, "start")
        table.row_meaning = "one payment"
        return True
    by_values = [c for c in identity.repeated_ids(table, by_name=False) if not c.is_numeric]
    if candidates := identity.repeated_ids(table) or by_values:
        raise identity.merge_question(table, candidates[0], "a payment")
    return False


def _ask_about_the_end(table: Table, dated: list[Column]) -> None:
    """Ask about a guessed column of ends, if it is mostly empty or not named as one.

    Beside the date of a payment may stand that of a refund, a sign-up or an invoice.
    """
    start = table.columns_for("start")[0]
    (end,) = table.columns_for("end")
    is_rare = len(end.sample) < len(start.sample) / 10 and table.columns_for("id")[0].repeats
    if is_rare or not end.name_has(vocabulary.END):
        others = [table.name_of(column) for column in dated if column is not start]
        raise AmbiguousInput(
            f"does each row cover the time up to its {end.label!r}?",
            offer("if so", end=table.name_of(end)),
            offer("if it is a payment for one period", ignore=others),
        )


def _which_dates_question(table: Table, dated: list[Column]) -> AmbiguousInput:
    """The question which of several columns of dates are the start and the end."""
    text = f"do the times run between two of the columns {labels_of(dated)}? "
    text += "If so, name them with --start and --end"
    if table.column_for("id"):
        text += "; if each row is a payment, name only its date, with --start"
    elif any(column not in dated for column in table.unassigned_numeric):
        text += "; if not, name the times with --time"
    return AmbiguousInput(text, names_a_flag=True)


def find_dates(table: Table, ask: bool) -> bool:
    """Assign a start and an end, or the date of a payment, and return whether that was possible.

    The user or the columns' names must tell which they are. Where they do not, and `ask` is true,
    the user is asked.
    """
    given_start = table.assign_given("start")
    given_end = table.assign_given("end")
    dated = list(filter(_could_be_dates, table.unassigned))
    has_one_date = not given_end and len(dated) + bool(given_start) == 1
    if has_one_date and ask and _find_payments(table, given_start or dated[0]):
        return True

    ends = [column for column in dated if column.name_has(vocabulary.END)]
    starts = [c for c in dated if c.name_has(vocabulary.START) and c not in ends]
    names_tell = len(starts) == len(ends) == 1
    if not (given_start or given_end or names_tell):
        if ask and len(dated) >= 2:
            raise _which_dates_question(table, dated)
        return False

    for role, named in {"start": starts, "end": ends}.items():
        if table.column_for(role) is None:
            remaining = [column for column in dated if column not in table.roles]
            table.assign_or_ask(role, role, named if len(named) == 1 else remaining)
    has_ids = table.column_for("id") is not None
    if has_ids and not given_end:
        _ask_about_the_end(table, dated)
    table.row_meaning = "part of a subscription" if has_ids else "one subscription"
    return True


def _parse_days(table: Table) -> tuple[Column, np.ndarray]:
    """Return the starts and any ends as one stacked column, and as an array with a row for each.

    They are parsed together, so that they get one order of day and month, and one clock.
    """
    columns = [*table.columns_for("start"), *table.columns_for("end")]
    stacked = Column.stacked([column.by_day() for column in columns])
    if columns[0].zone != columns[-1].zone or calendar.on_several_clocks(stacked.distinct):
        stacked = Column.stacked(columns)  # moving to UTC needs the times of day
        if calendar.on_several_clocks(stacked.distinct):
            table.options.note("The times are of several zones, so their days were taken in UTC.")
    times = table.only_reading(stacked, table.date_readings(stacked, blanks=True))
    days = times.astype(_DAY)[stacked.codes]
    table.record_preview(stacked, days)
    return stacked, days.reshape(len(columns), -1)


def _parse_until(table: Table, given: Any) -> np.datetime64:
    """Parse --until, in the same order of day and month as the file."""
    options = table.options
    readings = calendar.readings([tidy(given)], options.dates or options.settled.get("dates"))
    time, *other_readings = (times[0] for times in readings.values())
    if np.isnat(time) or other_readings:
        raise ValueError(f"--until is {given!r}, but must be a date such as 2025-12-31")
    day = time.astype(_DAY)
    if _MONTH_ONLY.fullmatch(str(given)):
        options.warn(f"--until {given} was read as its first day, {day}.")
    return day


def _guess_until(table: Table, stacked: Column, days: np.ndarray) -> np.datetime64:
    """Take the log's latest date as the last day that it covers, with a warning."""
    if np.isnat(days).all():
        table.fail(stacked, 0, "must be a date")
    # An invoice is made when its period starts, and ends later than the log does.
    ids = table.column_for("id")
    by_starts = ids is not None and ids.repeats_anywhere and are_invoices(days[-1])
    days = days[0] if by_starts else days.ravel()
    latest = np.nanmax(days)
    second_latest = np.max(days, where=days < latest, initial=np.nanmin(days))
    if latest - second_latest >= _TEN_YEARS:
        problem = (
            "lies long after all other dates. Pass --until with the day that the data were taken"
        )
        table.check(stacked, days != latest, problem)
    kind = "start" if by_starts else "date"
    table.options.warn(
        f"The log was taken to run until {latest}, its latest {kind}. If it was made on another "
        "day, pass --until."
    )
    table.options.settle("until", str(latest))
    return latest


def _check_rows(table: Table, stacked: Column, start: np.ndarray, end: np.ndarray) -> None:
    """Refuse a row that has no start, or that ends before it starts."""
    start_column = (stacked.parts or [stacked])[0]
    has_start = ~np.isnat(start) | start_column.where(table.is_declared_missing)
    table.check_values(start_column, has_start, "must be a date")
    backwards = end < start
    if backwards.any():
        row = backwards.argmax()
        end_column = stacked.parts[1]
        offers = []
        if end[row] < np.nanmin(start) - _TEN_YEARS:  # such as 1900-01-01
            offers.append(offer("if it stands for no end", missing=end_column.texts[row]))
        table.fail(end_column, row, "is before its start", *offers)


def read_dates(table: Table) -> tuple[np.ndarray, np.ndarray, np.datetime64]:
    """Return each row's start and end, and the last day that the log covers.

    A payment ends on its own day. A date that is empty or declared missing is NaT.
    """
    stacked, days = _parse_days(table)
    given = table.options.use("until")
    until = _guess_until(table, stacked, days) if given is None else _parse_until(table, given)
    start = days[0]
    end = days[-1]
    _check_rows(table, stacked, start, end)
    return start, end, until
