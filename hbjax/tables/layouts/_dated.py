"""Logs with dates: of starts and ends, or of payments."""

from typing import NamedTuple

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import tidy
from hbjax.data import billing_period, grace_in_days, paid_subscriptions, subscriptions
from hbjax.tables import _checks as checks
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts import _identity as identity
from hbjax.tables.layouts._status import censored_by_status, require_agreement

_DAY = "datetime64[D]"
_NO_END = np.datetime64("NaT", "D")
_YEAR = np.timedelta64(366, "D")
# A date this far from all others is a code, such as 9999-12-31 for "never".
_APART = 10 * _YEAR


def _is_dated(column: Column) -> bool:
    return column.holds_dates or (not column.sample and column.says(known.END))


def _find_payments(table: Table, date: Column) -> bool:
    if table.holding("id"):
        table.assign(date, "start")
        table.row = "one payment"
        return True
    for id in identity.repeated_ids(table):
        raise identity.question(table, id, "a payment")
    return False


def find_dates(table: Table, ask: bool) -> bool:
    """Whether the user or the names tell a start and an end, or payments. Else it may `ask`."""
    start, end = table.given("start"), table.given("end")
    dated = list(filter(_is_dated, table.free))
    if (
        not end
        and len(dated) + bool(start) == 1
        and ask
        and _find_payments(table, start or dated[0])
    ):
        return True
    if not (start or end) and len(dated) < 2:
        return False
    ends = [column for column in dated if column.says(known.END)]
    starts = [column for column in dated if column.says(known.START) and column not in ends]
    if not (start or end or len(starts) == len(ends) == 1):
        if not ask:
            return False
        numbers = any(c.is_numeric and c not in dated for c in table.free)
        raise Question(
            f"do the times run between two of the columns {listed([c.label for c in dated])}? If "
            "so, name them with --start and --end"
            + "; if not, name the times with --time"
            * numbers
        )
    for role, named in {"start": starts, "end": ends}.items():
        if table.holding(role) is None:
            table.only(role, role, named if len(named) == 1 else dated)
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
        return day.astype(_DAY)
    if np.isnat(days).all():
        table.fail(both, 0, "must be a date")
    # An invoice is made when its period starts, and ends later than the log does.
    are_invoices = table.holding("id") and not np.isnat(days[-1]).any()
    days = days[0] if are_invoices else days.ravel()
    latest = np.nanmax(days)
    if latest - np.max(days, where=days < latest, initial=np.nanmin(days)) >= _APART:
        problem = (
            "lies long after all other dates. Pass --until with the day that the data were taken"
        )
        table.check(both, days != latest, problem)
    options.warn(
        f"The log was taken to run until {latest}, its latest {'start' if are_invoices else 'date'}"
        ". If it was made on another day, pass --until."
    )
    options.settle("until", str(latest))
    return latest


def _check_order(table: Table, both: Column, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The rows whose start is declared missing."""
    start = (both.parts or [both])[0]
    table.check_values(
        start, ~np.isnat(first) | start.where(table.is_declared_missing), "must be a date"
    )
    if (early := last < first).any():
        row, end = early.argmax(), both.parts[1]
        is_code = last[row] < np.nanmin(first) - _APART
        no_end = offer("if it stands for no end", missing=end.texts[row])
        table.fail(end, row, "is before its start", *[no_end] * bool(is_code))
    return np.isnat(first)


class DatedRows(NamedTuple):
    """The arrays have an entry for each row that the table keeps."""

    first: np.ndarray
    last: np.ndarray  # NaT for one who has not left
    seen_until: np.ndarray  # before `until`, if the status says that its end is no leaving
    until: np.datetime64
    period: str


def _merged(
    table: Table, ids: np.ndarray, first: np.ndarray, last: np.ndarray, until: np.datetime64
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subscription's first row, last row and end."""
    options, grace = table.options, grace_in_days(table.options.use("grace"))
    if table.holding("end"):
        found = subscriptions(ids, first, last, until, grace)
    elif billed := billing_period(ids, first) or options.period:
        options.note(f"Each payment was taken to be for one {billed}.")
        options.settle("period", billed)
        found = paid_subscriptions(ids, first, billed, until, grace)
    else:
        raise Question(
            "the payments come in no regular period; name the one paid for with --period"
        )
    (options.note if found.are_plain else options.warn)(found.report(len(ids)))
    if 4 * found.returns > len(found.end) > 20 and grace is None:
        options.warn("So many come back that their rows may only be late. --grace allows for that.")
    return found.first_row, found.last_row, found.end


def _with_status(table: Table, rows: DatedRows, waiting: np.ndarray) -> DatedRows:
    """One whom the status calls active has not left, whatever the end."""
    options = table.options
    stale = waiting & (rows.last < rows.until)
    said = (
        f"{stale.sum():,} rows have an end in the past, but a status that says they have not left."
    )
    if stale.any() and (options.use("still_active") or options.as_given.layout == "cohorts"):
        (options.note if options.still_active else options.warn)(
            f"{said} They were counted as active."
        )
    elif stale.any():
        (options.warn if stale.sum() > 1 else options.note)(
            f"{said} That end was taken as the day when each was last seen. If they are active "
            f"on {rows.until}, retention comes out too low: pass --still-active."
        )
        rows = rows._replace(seen_until=np.where(stale, rows.last, rows.until))
    return rows._replace(last=np.where(waiting, _NO_END, rows.last))


def dated_rows(table: Table) -> DatedRows:
    """The table keeps the first row of each subscription that has started."""
    options = table.options
    both, days = _days(table)
    first, last, until = days[0], days[-1], _until(table, both, days)
    unknown = _check_order(table, both, first, last)
    waiting = censored_by_status(table)
    if waiting is not None:
        unknown |= np.isnan(waiting)
    complete = checks.complete_rows(table, unknown)
    rows = last_rows = np.arange(len(first), dtype=np.int32)[complete]
    ids, ends = identity.id_codes(table), last[complete]
    if ids is not None:
        opening, closing, ends = _merged(table, ids[complete], first[complete], ends, until)
        rows, last_rows = rows[opening], rows[closing]
    elif not unknown.any():
        identity.check_dated_rows(table, first, last)

    period = options.counted_in = options.settle("period", options.settled.get("period", "month"))
    options.dated = True
    options.note(f"Times are in {period}s, and only whole ones count. --period picks another.")
    found = DatedRows(first[rows], ends, np.broadcast_to(until, len(rows)), until, period)
    if waiting is not None:
        undated = np.isin(np.arange(len(last)), last_rows[np.isnat(last[last_rows])]) & (
            waiting == 0
        )
        table.check(
            table.all_holding("end", "start")[-1], ~undated, "must be a date, as it has ended"
        )
        ends = np.where((waiting[last_rows] == 0) & np.isnat(ends), last[last_rows], ends)
        found = _with_status(table, found._replace(last=ends), waiting[last_rows] == 1)
    elif ids is None:
        require_agreement(table, ~np.isnat(last))
        if (ends < until + _YEAR).all():
            checks.all_have_ends(table, ends, until)

    if (later := found.first > until).any():
        options.warn(f"Left out for starting after {until}: {later.sum():,} rows.")
    if later.all():
        raise ValueError(f"no row has started by {until}, which is --until")
    table.keep(rows[~later])
    kept = ~later
    found = DatedRows(found.first[kept], found.last[kept], found.seen_until[kept], until, period)
    checks.who_left(table, found.last <= until)
    return found
