"""From rows that each cover a stretch of time, such as invoices, to subscriptions.

Rows of one id that touch or overlap are one subscription, and so are those at most `grace` days
apart. Whoever comes back after a longer gap starts a new subscription, at age 0.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from hbjax._values.cells import any_number, seconds, tidy
from hbjax.data._dates import PERIODS, anniversary, days_in, periods_later
from hbjax.data._tally import factorize

_DAY = "datetime64[D]"
_NO_END = np.datetime64("NaT", "D")
# A row may end on 31 January and the next start on 1 February.
_TOUCHING = 1
# What a payment may be for. The usual gap between payments must be within `_REGULAR` times that.
_BILLING = [(1, period) for period in PERIODS] + [(2, "week"), (2, "month"), (6, "month")]
_REGULAR = 1.25
_ENOUGH_ROWS = 10**5  # to tell that gap
# The share of invoices that may lack an end by mistake.
_STRAY = 0.005


class Subscriptions(NamedTuple):
    """The arrays have an entry for each, in the order of their first rows."""

    first_row: np.ndarray
    last_row: np.ndarray
    covered: np.ndarray  # the latest end of its rows; NaT if one has none
    end: np.ndarray  # the same, but NaT too if it may still be renewed
    returns: int  # how many of them follow an earlier one of their id
    usual_gap: float  # the median days before those
    overdue: int  # how many go on only because a renewal that is late may still come
    overlaps: int  # how many rows start before an earlier one of their id has ended

    @property
    def are_plain(self) -> bool:
        """Whether the rows simply followed each other, so that no rule had to decide anything."""
        return not (self.returns or self.overdue or self.overlaps)

    def report(self, rows: int) -> str:
        count = len(self.first_row)
        text = (
            f"{rows - count + self.returns:,} of {rows:,} rows repeat an id. They make {count:,} "
            f"subscriptions of {count - self.returns:,} customers, each described by its first row."
        )
        if self.returns:
            text += f" Came back, and count as new from then: {self.returns:,}"
            text += f", after a median gap of {self.usual_gap:,.0f} days."
        if self.overlaps:
            text += f" Rows that overlap an earlier one: {self.overlaps:,}."
        if self.overdue:
            text += f" Late to renew, but still count as active: {self.overdue:,}."
        return text


def grace_in_days(grace: Any) -> float | None:
    """A user's `grace` in days. It may be given as a number of days, or as a duration."""
    if grace is None:
        return None
    cell = tidy(grace)
    span = seconds(cell)
    days = any_number(cell) if span is None else span / 86400
    if days is None or not 0 <= days < np.inf:
        raise ValueError(f"grace is {grace!r}, but must be a number of days, 0 or more")
    return float(days)


def _sorted(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of whole numbers >= 0, and the numbers in it. `keys` is used up."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return order, keys[order]
    # With each position in the lowest bits, a plain sort does it in a fifth of the time.
    keys <<= bits
    keys |= np.arange(len(keys), dtype=np.int32)
    keys.sort()
    order = keys & (2**bits - 1)
    keys >>= bits
    return order, keys


class _Timelines(NamedTuple):
    """The rows, sorted by id and start.

    For speed, an id and a day are packed into one *stamp*: id * 2**bits + (day - origin). Stamps
    sort by id first, so one sort and one running maximum serve all the ids at once. The arrays are
    changed in place, since a log may have tens of millions of rows.
    """

    order: np.ndarray
    gaps: np.ndarray  # days from the latest end of its id's earlier rows; infinite if it has none
    latest_end: np.ndarray  # the stamp of the latest end so far, the row's own included
    bits: int
    origin: int  # the earliest start

    @classmethod
    def of(cls, ids: np.ndarray, start: np.ndarray, end: np.ndarray) -> "_Timelines":
        start_day = start.view(np.int64)
        end_day = end.view(np.int64)
        origin = int(start_day.min()) if start_day.size else 0
        last_day = max(start_day.max(initial=origin), end_day.max(initial=origin))
        bits = int(last_day - origin + 1).bit_length()
        no_end = 2**bits - 1  # the last day that fits, which is later than any real one

        starts = np.left_shift(ids, bits, dtype=np.int64)
        starts += start_day
        starts -= origin
        order, starts = _sorted(starts)

        own_end = np.subtract(end_day, origin, out=np.empty(len(end), np.int32), casting="unsafe")
        own_end[np.isnat(end)] = no_end
        ends = starts & ~no_end  # the ids alone, so far
        has_same_id_as_previous = ends[1:] == ends[:-1]
        ends += own_end.take(order, mode="clip")
        latest_end = np.maximum.accumulate(ends, out=ends)

        # Within one id, the difference of two stamps is a number of days.
        days_since = np.subtract(starts[1:], latest_end[:-1], out=starts[1:])
        gaps = np.full(len(order), np.inf, np.float32)
        np.copyto(gaps[1:], days_since, where=has_same_id_as_previous)
        return cls(order, gaps, latest_end, bits, origin)

    def ends(self, rows: np.ndarray) -> np.ndarray:
        """The latest end of each one's id up to these rows."""
        no_end = 2**self.bits - 1
        days = self.latest_end[rows] & no_end
        return np.where(days == no_end, _NO_END, (days + self.origin).view(_DAY))


def gaps_between_rows(ids: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each row that follows another of its id, the days between; below 0 if they overlap."""
    gaps = _Timelines.of(ids, start, end).gaps
    return gaps[np.isfinite(gaps)]


def _usual_delay(gaps: np.ndarray, renewed: np.ndarray, leavers: int) -> float:
    """The days after an end during which a renewal is still likelier than a leaving.

    That is so while more renewals than `leavers` came later still, or more than half of all.
    """
    late = np.sort(gaps[renewed & (gaps > 0)])[::-1]
    place = min(leavers, int(np.count_nonzero(renewed)) // 2)
    return float(late[place]) if place < len(late) else 0.0


def _joined(
    lines: _Timelines, longest_gap: float, until: np.datetime64 | None, grace: float | None
) -> Subscriptions:
    """The rows joined across all gaps up to the longest.

    With `until`, the ends are only how far each has paid, so a recent one is no leaving.
    """
    opens = lines.gaps > longest_gap
    first = np.flatnonzero(opens)
    last = np.append(first[1:], len(opens))[: len(first)] - 1
    covered = lines.ends(last)
    end = covered.copy()
    overdue = 0
    if until is not None and not opens.all():
        delay = _usual_delay(lines.gaps, ~opens, int(np.sum(end <= until)))
        days_ago = (until - end) / np.timedelta64(1, "D")
        may_renew = (days_ago >= 0) & (days_ago <= max(delay, grace or 0))
        end[may_renew] = _NO_END
        overdue = int(np.sum(may_renew & (days_ago > _TOUCHING)))
    gaps = lines.gaps[first][np.isfinite(lines.gaps[first])]
    usual_gap = float(np.median(gaps)) if gaps.size else np.nan
    overlaps = int(np.count_nonzero(lines.gaps < 0))
    order, first_row = _sorted(lines.order[first])
    last_row = lines.order[last][order]
    return Subscriptions(
        first_row, last_row, covered[order], end[order], len(gaps), usual_gap, overdue, overlaps
    )


def are_invoices(end: np.ndarray) -> bool:
    """Whether hardly any row lacks an end, so that an end is only how far somebody has paid."""
    return bool(np.count_nonzero(np.isnat(end)) <= _STRAY * len(end))


def subscriptions(
    ids: np.ndarray, start: np.ndarray, end: np.ndarray, until: np.datetime64, grace: float | None
) -> Subscriptions:
    """The subscriptions in rows that have a start and an end. `ids` are codes from 0."""
    lines = _Timelines.of(ids, start, end)
    return _joined(lines, max(grace or 0, _TOUCHING), until if are_invoices(end) else None, grace)


def merged_by_id(
    id: Any, start: np.ndarray, end: np.ndarray, until: np.ndarray, grace: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For `from_dates`: which rows open a subscription, and the ends with theirs in those rows."""
    if id is None:
        if grace is not None:
            raise ValueError("grace is the gap between the rows of one id, so pass id= too")
        return np.ones(start.shape, bool), end
    codes = factorize("id", id)[0]
    if codes.shape != start.shape:
        raise ValueError(f"id has shape {codes.shape}, but start has shape {start.shape}")
    if np.any(until != until[:1]):
        raise ValueError("with id, until must be one date")
    found = subscriptions(codes, start, end, np.append(until[:1], _NO_END)[0], grace_in_days(grace))
    if not found.are_plain:
        warnings.warn(found.report(len(codes)), stacklevel=4)
    opens = np.zeros(start.shape, bool)
    ends = end.copy()
    opens[found.first_row] = True
    ends[found.first_row] = found.end
    return opens, ends


def billing_period(ids: np.ndarray, paid: np.ndarray) -> tuple[int, str] | None:
    """What usually lies between one id's payments, such as (2, "week"), if they are regular."""
    # Of a long log, every n-th id is enough.
    remainders = ids % (1 + len(ids) // _ENOUGH_ROWS)
    some = np.flatnonzero(remainders == remainders[0])
    gaps = gaps_between_rows(ids[some], paid[some], paid[some])
    if not (gaps > 0).any():
        return None
    usual = np.median(gaps[gaps > 0])
    for count, period in _BILLING:
        if 1 / _REGULAR < usual / (count * days_in(period)) < _REGULAR:
            return count, period
    return None


def paid_subscriptions(
    ids: np.ndarray,
    paid: np.ndarray,
    billing: tuple[int, str],
    until: np.datetime64,
    grace: float | None,
) -> Subscriptions:
    """The subscriptions in payments, each of which is for one `billing_period`.

    By default a payment may be late by half of that period.
    """
    count, period = billing
    length = count * days_in(period)
    days = np.arange(paid.min(), paid.max() + np.timedelta64(1, "D"), dtype=_DAY)
    due = periods_later(days, count, period)[(paid - days[0]).view(np.int64)]
    longest_gap = length / 2 if grace is None else grace
    found = _joined(_Timelines.of(ids, paid, due), longest_gap, until, grace)
    # A late payment does not move the day of renewal, so the end is an anniversary of the start.
    start = paid[found.first_row]
    payments = np.round((paid[found.last_row] - start).view(np.int64) / length).astype(int) + 1
    covered = anniversary(start, count * payments, period)
    end = np.where(found.end <= until, np.minimum(covered, until), _NO_END)
    return found._replace(covered=covered, end=end, overlaps=0)  # a payment may well come early
