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
    """From a number of days, or a duration."""
    if grace is None:
        return None
    cell = tidy(grace)
    days = any_number(cell) if (span := seconds(cell)) is None else span / 86400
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
    """The rows, sorted by id and start."""

    order: np.ndarray
    gaps: np.ndarray  # days from the latest end of its id's earlier rows; infinite if it has none
    reach: np.ndarray  # that latest end with the row's own, in the lowest `bits`
    bits: int
    origin: int

    @classmethod
    def of(cls, ids: np.ndarray, start: np.ndarray, end: np.ndarray) -> "_Timelines":
        # One integer holds the id and, below it, the day. So sorting and running maxima keep the
        # ids apart. The last day that fits there stands for no end.
        first = start.view(np.int64)
        last = end.view(np.int64)
        origin = int(first.min()) if first.size else 0
        latest = max(first.max(initial=origin), last.max(initial=origin))
        bits = int(latest - origin + 1).bit_length()
        keys = np.left_shift(ids, bits, dtype=np.int64)
        keys += first
        keys -= origin
        order, keys = _sorted(keys)
        ends = np.subtract(last, origin, out=np.empty(len(last), np.int32), casting="unsafe")
        ends[np.isnat(end)] = 2**bits - 1
        reach = keys & -(2**bits)
        follows = reach[1:] == reach[:-1]
        reach += ends.take(order, mode="clip")
        np.maximum.accumulate(reach, out=reach)
        keys[1:] -= reach[:-1]
        gaps = np.full(len(order), np.inf, np.float32)
        np.copyto(gaps[1:], keys[1:], where=follows)
        return cls(order, gaps, reach, bits, origin)

    def ends(self, rows: np.ndarray) -> np.ndarray:
        """The latest end of each one's id up to these rows."""
        days = self.reach[rows] & (2**self.bits - 1)
        return np.where(days == 2**self.bits - 1, _NO_END, (days + self.origin).view(_DAY))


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
    """With `until`, the ends are only how far each has paid, so a recent one is no leaving."""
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
    """Of rows with a start and an end. `ids` are codes from 0."""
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
    remainders = ids % (1 + len(ids) // _ENOUGH_ROWS)
    some = np.flatnonzero(remainders == remainders[0])
    gaps = gaps_between_rows(ids[some], paid[some], paid[some])
    if not (gaps > 0).any():
        return None
    usual = np.median(gaps[gaps > 0])
    near = (x for x in _BILLING if 1 / _REGULAR < usual / (x[0] * days_in(x[1])) < _REGULAR)
    return next(near, None)


def paid_subscriptions(
    ids: np.ndarray,
    paid: np.ndarray,
    billing: tuple[int, str],
    until: np.datetime64,
    grace: float | None,
) -> Subscriptions:
    """Of payments, each for one `billing_period`. By default one may be late by half of that."""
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
