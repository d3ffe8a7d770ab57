"""From the rows of a log to subscriptions: merged by their ids, and judged by their status."""

from typing import NamedTuple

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
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts import _identity as identity
from hbjax.tables.layouts import _unused_columns as unused_columns
from hbjax.tables.layouts._log_dates import read_dates
from hbjax.tables.layouts._status import censored_by_status

# An end further ahead than this is no renewal date, but stands for "still active".
_YEAR = np.timedelta64(366, "D")
# A payment of this many times the usual amount is likely to be for a longer period.
_LARGE_PAYMENT = 5
# A usual gap of up to this many days between an id's rows may be only a late renewal.
_LATE_RENEWAL = 14
# Among no more subscriptions than this, most may be returns by chance.
_FEW_SUBSCRIPTIONS = 20


class DatedLog(NamedTuple):
    """The subscriptions of a log. The arrays have an entry for each row that the table keeps."""

    start: np.ndarray  # the day on which each began
    end: np.ndarray  # the day on which it ended; NaT for one who has not left
    last_seen: np.ndarray  # the last day on which it was observed, which is usually `until`
    until: np.datetime64  # the last day that the log covers


class _LogRows(NamedTuple):
    """The parsed rows of a log, kept in step with the rows of its table."""

    start: np.ndarray  # the day on which each row starts
    end: np.ndarray  # the day on which it ends; NaT if it gives none
    censored: np.ndarray  # 1 if its status says that it has not left; 0 otherwise or with no status


def _keep(table: Table, rows: _LogRows, mask: np.ndarray) -> _LogRows:
    """Drop the rows outside a mask, from both the table and the arrays."""
    table.keep(mask)
    return _LogRows(rows.start[mask], rows.end[mask], rows.censored[mask])


def _find_billing_period(table: Table, ids: np.ndarray, paid: np.ndarray) -> tuple[int, str]:
    """What one payment covers, such as (2, "week"): the usual gap, or else one --period."""
    options = table.options
    billing = billing_period(ids, paid)
    if billing is None:
        if not options.period:
            raise AmbiguousInput(
                "the payments come in no regular period; name the one that each is for with "
                "--period",
                names_a_flag=True,
            )
        billing = (1, options.period)
    number, period = billing
    options.settle("period", period)

    amounts = [c for c in table.columns if c.name_has(vocabulary.MONEY) and c.is_numeric]
    uneven = [
        column
        for column in amounts
        if np.nanmax(column.sample_numbers) > _LARGE_PAYMENT * np.nanmedian(column.sample_numbers)
    ]
    text = f"Each payment was taken to be for {counted(number, period)}"
    if uneven:
        text += f", though some in column {uneven[0].label!r} are far above the usual"
    options.tell(
        f"{text}. Those who pay for longer seem to leave; read their plans apart, with --where.",
        warn=bool(uneven or table.columns_for("group")),  # the groups may be such plans
    )
    return billing


def _question_frequent_returns(table: Table, merged: Subscriptions) -> None:
    """Ask or warn if most subscriptions are returns, which suggests gaps that are no leaving."""
    if not 2 * merged.returns > len(merged.end) > _FEW_SUBSCRIPTIONS:
        return
    text = f"Most rows start some {merged.usual_gap:,.0f} days after the last of their id ended."
    if merged.usual_gap <= _LATE_RENEWAL:
        staying = offer("if that is still staying", grace=round(2 * merged.usual_gap))
        raise AmbiguousInput(text, staying, offer("if not", grace=0))
    table.options.warn_implausible(
        f"{text} If that is still staying, pass --grace; or check the column of ends."
    )


def _warn_of_new_prices(table: Table, merged: Subscriptions) -> None:
    """Warn if a column of money differs between the first and last rows of some subscriptions."""
    for column in table.columns_for("kept"):
        if not column.name_has(vocabulary.MONEY):
            continue
        codes = column.codes
        if changed := np.count_nonzero(codes[merged.first_row] != codes[merged.last_row]):
            table.options.warn(
                f"Column {column.label!r} changes within {changed:,} subscriptions. Each keeps its "
                "first value, which as a --price is out of date."
            )


def _merge_by_id(table: Table, rows: _LogRows, ids: np.ndarray, until: np.datetime64) -> _LogRows:
    """Merge the rows of one id that follow on each other. The table keeps the first of them."""
    options = table.options
    grace = grace_in_days(options.use("grace"))
    unused_columns.ask_about_unpaid_rows(table)
    if table.column_for("end"):
        merged = subscriptions(ids, rows.start, rows.end, until, grace)
    else:
        billing = _find_billing_period(table, ids, rows.start)
        merged = paid_subscriptions(ids, rows.start, billing, until, grace)
    options.tell(merged.report(len(ids)), warn=not merged.are_plain)
    if grace is None:
        _question_frequent_returns(table, merged)
    options.counted_as = "subscriptions" if merged.returns else "customers"
    _warn_of_new_prices(table, merged)

    # The last row has the status, but a row with no end keeps the subscription open.
    censored = np.where(np.isnat(merged.covered), 1, rows.censored[merged.last_row])
    # Whoever has left by the status will not renew, even if there is still time to.
    left_by_status = (censored == 0) & bool(table.columns_for("event", "censored"))
    end = np.where(left_by_status, merged.covered, merged.end)
    table.keep(merged.first_row)
    return _LogRows(rows.start[merged.first_row], end, censored)


def _started_by(table: Table, rows: _LogRows, until: np.datetime64) -> _LogRows:
    """Drop the subscriptions that start after `until`."""
    later = rows.start > until
    if later.all():
        raise ValueError(f"no row has started by {until}, which is --until")
    if not later.any():
        return rows
    table.options.warn(f"Left out for starting after {until}: {later.sum():,} rows.")
    return _keep(table, rows, ~later)


def _last_seen(table: Table, rows: _LogRows, until: np.datetime64) -> np.ndarray:
    """The day on which each was last observed: `until`, or the end of one who has not left."""
    options = table.options
    stale = (rows.censored == 1) & (rows.end < until)
    if not stale.any():
        return np.broadcast_to(until, stale.shape)
    text = (
        f"{stale.sum():,} rows have an end in the past, but a status that says they have not left."
    )
    # The layout `cohorts` has one last day for everyone.
    if options.use("still_active") or options.as_given.layout == "cohorts":
        options.tell(f"{text} They were counted as active.", warn=not options.still_active)
        return np.broadcast_to(until, stale.shape)
    options.tell(
        f"{text} That end was taken as the day when each was last seen. If they are active on "
        f"{until}, retention comes out too low: pass --still-active.",
        warn=bool(stale.sum() > 1),
    )
    return np.where(stale, rows.end, until)


def _settle_period(table: Table) -> None:
    """Record what the times are counted in: --period, the billing period, or months."""
    options = table.options
    period = options.settle("period", options.settled.get("period", "month"))
    options.counted_in = period
    options.dated = True
    options.note(f"Times are in {period}s, and only whole ones count. --period picks another.")


def read_dated_rows(table: Table) -> DatedLog:
    """Read the subscriptions that have started. The table keeps the first row of each."""
    table.options.counted_as = "customers"
    start, end, until = read_dates(table)
    status = censored_by_status(table)
    rows = _LogRows(start, end, np.zeros(len(start), np.int8) if status is None else status)
    complete = checks.complete_rows(table, np.isnat(start), np.isnan(rows.censored))
    if not isinstance(complete, slice):
        rows = _keep(table, rows, complete)

    if table.column_for("end"):
        unused_columns.require_ends(table, ~np.isnat(rows.end), rows.censored)
    ids = identity.id_codes(table)
    if ids is not None:
        rows = _merge_by_id(table, rows, ids, until)
    else:
        identity.check_dated_rows(table, rows.start, rows.end)
        if status is None:  # the ends alone say who left
            unused_columns.require_agreement(table, ~np.isnat(rows.end))
            if (rows.end < until + _YEAR).all():
                checks.warn_that_all_have_ends(table, rows.end, until)

    rows = _started_by(table, rows, until)
    last_seen = _last_seen(table, rows, until)
    end = np.where(rows.censored == 1, np.datetime64("NaT", "D"), rows.end)
    checks.warn_if_all_or_none_left(table, end <= until)
    _settle_period(table)
    return DatedLog(rows.start, end, last_seen, until)
