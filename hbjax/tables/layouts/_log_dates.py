"""The dates of a log: their columns, their days, and the last day that the log covers."""

import re

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import tidy
from hbjax.data import are_invoices
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts import _identity as identity

_DAY = "datetime64[D]"
# A date this far from all others is a code, such as 9999-12-31 for "never".
_APART = np.timedelta64(3653, "D")


def _is_dated(column: Column) -> bool:
    return column.holds_dates or (not column.sample and column.says(known.END))


def _find_payments(table: Table, date: Column) -> bool:
    if table.holding("id"):
        table.assign(date, "start")
        table.row = "one payment"
        return True
    unnamed = [c for c in identity.repeated_ids(table, by_name=False) if not c.is_numeric]
    for id in identity.repeated_ids(table) or unnamed:
        raise identity.question(table, id, "a payment")
    return False


def _ask_about_the_end(table: Table, dated: list[Column]) -> None:
    """Beside the date of a payment may stand that of a refund, a sign-up or an invoice."""
    start, (end,) = table.all_holding("start")[0], table.all_holding("end")
    is_rare = len(end.sample) < len(start.sample) / 10 and table.all_holding("id")[0].repeats
    if is_rare or not end.says(known.END):
        others = [table.name_of(column) for column in dated if column is not start]
        raise Question(
            f"does each row cover the time up to its {end.label!r}?",
            offer("if so", end=table.name_of(end)),
            offer("if it is a payment for one period", ignore=others),
        )


def find_dates(table: Table, ask: bool) -> bool:
    """Whether the user or the names tell a start and an end, or payments. Else it may `ask`."""
    start, end = table.given("start"), table.given("end")
    dated = list(filter(_is_dated, table.free))
    has_one_date = not end and len(dated) + bool(start) == 1
    if has_one_date and ask and _find_payments(table, start or dated[0]):
        return True
    ends = [column for column in dated if column.says(known.END)]
    starts = [column for column in dated if column.says(known.START) and column not in ends]
    if not (start or end or len(starts) == len(ends) == 1):
        if not ask or len(dated) < 2:
            return False
        text = f"do the times run between two of the columns {listed([c.label for c in dated])}? "
        text += "If so, name them with --start and --end"
        if table.holding("id"):
            text += "; if each row is a payment, name only its date, with --start"
        elif any(c.is_numeric and c not in dated for c in table.free):
            text += "; if not, name the times with --time"
        raise Question(text, is_open=True)
    for role, named in {"start": starts, "end": ends}.items():
        if table.holding(role) is None:
            table.only(
                role, role, named if len(named) == 1 else [c for c in dated if c in table.free]
            )
    if table.holding("id") and not end:
        _ask_about_the_end(table, dated)
    table.row = "part of a subscription" if table.holding("id") else "one subscription"
    return True


def _days(table: Table) -> tuple[Column, np.ndarray]:
    """The starts and any ends, as one column and as a row of days each."""
    columns = [*table.all_holding("start"), *table.all_holding("end")]
    both = Column.stacked([column.by_day() for column in columns])
    if columns[0].zone != columns[-1].zone or calendar.on_several_clocks(both.encoded[1]):
        both = Column.stacked(columns)
        if calendar.on_several_clocks(both.encoded[1]):
            table.options.note("The times are of several zones, so their days were taken in UTC.")
    moments = table.one_reading(both, table.date_readings(both, blanks=True))
    return both, table.show(both, moments.astype(_DAY)[both.encoded[0]]).reshape(len(columns), -1)


def _until(table: Table, both: Column, days: np.ndarray) -> np.datetime64:
    options = table.options
    if (given := options.use("until")) is not None:
        found = calendar.readings([tidy(given)], options.dates or options.settled.get("dates"))
        day, *others = (moments[0] for moments in found.values())
        if np.isnat(day) or others:
            raise ValueError(f"--until is {given!r}, but must be a date such as 2025-12-31")
        if re.fullmatch(r"\d{4}\D?\d\d?|\D+\d{4}", str(given)):
            options.warn(f"--until {given} was read as its first day, {day.astype(_DAY)}.")
        return day.astype(_DAY)
    if np.isnat(days).all():
        table.fail(both, 0, "must be a date")
    # An invoice is made when its period starts, and ends later than the log does.
    id = table.holding("id")
    by_starts = id and id.repeats_anywhere and are_invoices(days[-1])
    days = days[0] if by_starts else days.ravel()
    latest = np.nanmax(days)
    if latest - np.max(days, where=days < latest, initial=np.nanmin(days)) >= _APART:
        problem = (
            "lies long after all other dates. Pass --until with the day that the data were taken"
        )
        table.check(both, days != latest, problem)
    options.warn(
        f"The log was taken to run until {latest}, its latest {'start' if by_starts else 'date'}"
        ". If it was made on another day, pass --until."
    )
    options.settle("until", str(latest))
    return latest


def _check_order(table: Table, both: Column, first: np.ndarray, last: np.ndarray) -> None:
    start = (both.parts or [both])[0]
    table.check_values(
        start, ~np.isnat(first) | start.where(table.is_declared_missing), "must be a date"
    )
    if (early := last < first).any():
        row, end = early.argmax(), both.parts[1]
        is_code = last[row] < np.nanmin(first) - _APART
        no_end = offer("if it stands for no end", missing=end.texts[row])
        table.fail(end, row, "is before its start", *[no_end] * bool(is_code))


def read_dates(table: Table) -> tuple[np.ndarray, np.ndarray, np.datetime64]:
    """Each row's start and end, and `until`. A payment ends on its day; a missing start is NaT."""
    both, days = _days(table)
    until = _until(table, both, days)
    _check_order(table, both, days[0], days[-1])
    return days[0], days[-1], until
