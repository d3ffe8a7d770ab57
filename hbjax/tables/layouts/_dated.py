"""From the rows of a log to subscriptions: merged by their ids, and judged by their status."""

from typing import NamedTuple, Self

import numpy as np

from hbjax._core.text import counted
from hbjax.data import (
    Subscriptions,
    billing_period,
    grace_in_days,
    paid_subscriptions,
    subscriptions,
)
from hbjax.tables import _checks as checks
from hbjax.tables import _vocabulary as known
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts import _identity as identity
from hbjax.tables.layouts import _status as status
from hbjax.tables.layouts._log_dates import read_dates

_YEAR = np.timedelta64(366, "D")
# A payment of this many times the usual amount is likely to be for a longer period.
_LARGE = 5
_LATE = 14  # days


class DatedRows(NamedTuple):
    """An entry for each row that the table keeps."""

    first: np.ndarray
    last: np.ndarray  # NaT for one who has not left
    waiting: np.ndarray  # 1 or 0 by the status; 0 if there is none

    def kept(self, table: Table, rows: np.ndarray) -> Self:
        table.keep(rows)
        return type(self)(*(column[rows] for column in self))


def _billing(table: Table, ids: np.ndarray, paid: np.ndarray) -> tuple[int, str]:
    options = table.options
    billing = billing_period(ids, paid) or (options.period and (1, options.period))
    if not billing:
        text = "the payments come in no regular period; name the one that each is for with --period"
        raise Question(text, is_open=True)
    options.settle("period", billing[1])
    amounts = [c for c in table.columns if c.says(known.MONEY) and c.is_numeric]
    large = [c.label for c in amounts if np.nanmax(c.figures) > _LARGE * np.nanmedian(c.figures)]
    (options.warn if large or table.all_holding("group") else options.note)(
        f"Each payment was taken to be for {counted(*billing)}"
        + (f", though some in column {large[0]!r} are far above the usual" if large else "")
        + ". Those who pay for longer seem to leave; read their plans apart, with --where."
    )
    return billing


def _warn_of_new_prices(table: Table, found: Subscriptions) -> None:
    for column in (c for c in table.all_holding("kept") if c.says(known.MONEY)):
        codes = column.encoded[0]
        if changed := np.count_nonzero(codes[found.first_row] != codes[found.last_row]):
            table.options.warn(
                f"Column {column.label!r} changes within {changed:,} subscriptions. Each keeps its "
                "first value, which as a --price is out of date."
            )


def _merged(table: Table, rows: DatedRows, ids: np.ndarray, until: np.datetime64) -> DatedRows:
    options, grace = table.options, grace_in_days(table.options.use("grace"))
    status.ask_about_unpaid_rows(table)
    if table.holding("end"):
        found = subscriptions(ids, rows.first, rows.last, until, grace)
    else:
        found = paid_subscriptions(ids, rows.first, _billing(table, ids, rows.first), until, grace)
    (options.note if found.are_plain else options.warn)(found.report(len(ids)))
    if 2 * found.returns > len(found.end) > 20 and grace is None:
        text = f"Most rows start some {found.usual_gap:,.0f} days after the last of their id ended."
        if found.usual_gap <= _LATE:
            staying = offer("if that is still staying", grace=round(2 * found.usual_gap))
            raise Question(text, staying, offer("if not", grace=0))
        options.doubt(
            f"{text} If that is still staying, pass --grace; or check the column of ends."
        )
    options.counted_as = "subscriptions" if found.returns else "customers"
    _warn_of_new_prices(table, found)
    # The last row has the status, but a row with no end keeps the subscription open.
    waiting = np.where(np.isnat(found.covered), 1, rows.waiting[found.last_row])
    has_left = (waiting == 0) & bool(table.all_holding("event", "censored"))
    last = np.where(has_left, found.covered, found.end)
    table.keep(found.first_row)
    return DatedRows(rows.first[found.first_row], last, waiting)


def _last_seen(table: Table, rows: DatedRows, until: np.datetime64) -> np.ndarray:
    """`until`, or for one who has not left, an earlier end."""
    options = table.options
    stale = (rows.waiting == 1) & (rows.last < until)
    if not stale.any():
        return np.broadcast_to(until, stale.shape)
    text = (
        f"{stale.sum():,} rows have an end in the past, but a status that says they have not left."
    )
    if options.use("still_active") or options.as_given.layout == "cohorts":
        (options.note if options.still_active else options.warn)(
            f"{text} They were counted as active."
        )
        return np.broadcast_to(until, stale.shape)
    (options.warn if stale.sum() > 1 else options.note)(
        f"{text} That end was taken as the day when each was last seen. If they are active on "
        f"{until}, retention comes out too low: pass --still-active."
    )
    return np.where(stale, rows.last, until)


def dated_rows(table: Table) -> tuple[DatedRows, np.ndarray, np.datetime64]:
    """The subscriptions that have started, the day when each was last seen, and `until`.

    The table keeps the first row of each.
    """
    options = table.options
    options.counted_as = "customers"
    first, last, until = read_dates(table)
    waiting = status.censored_by_status(table)
    rows = DatedRows(first, last, np.zeros(len(first), np.int8) if waiting is None else waiting)
    complete = checks.complete_rows(table, np.isnat(first), np.isnan(rows.waiting))
    rows = rows if isinstance(complete, slice) else rows.kept(table, complete)

    if table.holding("end"):
        status.require_ends(table, ~np.isnat(rows.last), rows.waiting)
    if (ids := identity.id_codes(table)) is not None:
        rows = _merged(table, rows, ids, until)
    else:
        identity.check_dated_rows(table, rows.first, rows.last)
    if ids is None and waiting is None:
        status.require_agreement(table, ~np.isnat(rows.last))
        if (rows.last < until + _YEAR).all():
            checks.all_have_ends(table, rows.last, until)

    if (later := rows.first > until).all():
        raise ValueError(f"no row has started by {until}, which is --until")
    if later.any():
        options.warn(f"Left out for starting after {until}: {later.sum():,} rows.")
        rows = rows.kept(table, ~later)
    seen_until = _last_seen(table, rows, until)
    rows = rows._replace(last=np.where(rows.waiting == 1, np.datetime64("NaT", "D"), rows.last))
    checks.who_left(table, rows.last <= until)
    options.counted_in = options.settle("period", options.settled.get("period", "month"))
    options.dated = True
    options.note(
        f"Times are in {options.counted_in}s, and only whole ones count. --period picks another."
    )
    return rows, seen_until, until
