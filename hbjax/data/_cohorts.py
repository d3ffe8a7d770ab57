"""A customer base on a calendar."""

from __future__ import annotations

from typing import Any, Self

import jax
import numpy as np

from hbjax._core.checks import float_type, is_abstract, namespace, narrow, numbers, static_size
from hbjax._core.labels import Labels, resolve
from hbjax._core.text import amount, counted
from hbjax._core.types import Numbers, Shape, Values
from hbjax._runtime import on_host
from hbjax.data._dates import as_days, check_period, periods_later
from hbjax.data._labelled import LabelledBatch
from hbjax.data._ledger import Ledger
from hbjax.data._log import Log
from hbjax.data._triangle import by_age_now, first_day, refuse_zeros_for_the_future, start_in_index
from hbjax.data._waiting_times import WaitingTimes, waits_of_subjects

MOST_COHORTS = 2048
_MOST_CELLS = 2**28
_TOO_LONG = "count in longer periods, and look for a start date that stands for 'unknown'"


class Cohorts(LabelledBatch):
    """Customers by the period in which they joined, and how many were active on each date since.

    The dates are `until`, and those a whole number of periods before it. Leading axes are groups,
    or separate bases.

    Attributes:
        period: "day", "week", "month", "quarter" or "year".
        until: The last date, as a NumPy day; None for a triangle whose start is not known.

    Example:
        >>> Cohorts.from_survivors([[100, 80, 70], [120, 90, None], [110, None, None]])
        Cohorts(330 joined in 3 months, 270 active)
    """

    # The fields are those of a `Ledger`.
    _leaves = ("_survivors", "_on_dates")
    _static = ("period", "until", "_labels", "_from_log")
    _survivors: Values
    _on_dates: Values
    period: str
    until: np.datetime64 | None
    _from_log: bool
    _log: Log | None = None
    _not_a_batch = "this is one base, not a batch; `size` counts its customers"

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("build Cohorts with from_dates(...), from_survivors(...) or hb.read")

    @staticmethod
    def from_dates(
        start: Any,
        end: Any,
        *,
        data: Any = None,
        until: Any,
        period: str = "month",
        by: Any = None,
        id: Any = None,
        grace: Any = None,
    ) -> Cohorts:
        """A log with a row for each customer, those who have left included.

        Dates follow the rules of `WaitingTimes.from_dates`. A customer is active on a date if
        they have started by then and not ended. An end after `until` has not happened yet.

        Args:
            start: The name of a column of `data`, or an array of dates.
            end: The column or the array of the days of leaving; missing for one who has not left.
            data: A frame of pandas, Polars or pyarrow, or a dict of columns. A copy is kept, for
                the formula of `outlook` and for prices.
            until: The last day that the log covers. Later starts are left out, with a warning.
            period: "day", "week", "month", "quarter" or "year".
            by: A column, a list of columns, or an array of labels, which splits the base into
                groups. They are sorted, or in the order of a categorical column.
            id: A column or an array that names the customers; by default the frame's index. Rows of
                one id that touch or overlap are one subscription, with the columns of its first
                row. Whoever comes back after a gap starts a new one.
            grace: With `id`, the gap in days that still counts as staying.

        Returns:
            The base, or a batch with one for each group.

        Example:
            >>> log = {"from": ["2025-01-05", "2025-03-20"], "to": ["2025-06-10", None]}
            >>> Cohorts.from_dates("from", "to", data=log, until="2025-06-30")
            Cohorts(2 joined in 6 months, 1 active on 2025-06-30)
        """
        check_period(period)
        last = as_days("until", until)
        if last.ndim:
            raise ValueError(f"until has shape {last.shape}, but must be the base's one last date")
        columns = {"start": start, "end": end, "by": by, "id": id}
        log, labels = Log.of(columns, data, last.flat[0], period, grace)
        if not len(log.age):
            raise ValueError(f"nobody has started by {last}, which is `until`")
        return cohorts_of_log(log, labels, last.flat[0], period)

    @staticmethod
    def from_survivors(active: Numbers, *, period: str = "month", start: Any = None) -> Cohorts:
        """A cohort triangle in counts.

        Args:
            active: `active[..., c, t]` are those of cohort c who are left after t = 0, 1, ...
                periods. The rows are successive cohorts from the oldest, and NaN is the future.
                Under `jit` the last date must be the first row's last column, or the last row's
                first, or earlier.
            period: "day", "week", "month", "quarter" or "year".
            start: When the first cohort's period began, such as "2022-01". A frame whose index
                holds dates needs none. Without it, results count periods in place of dates.

        Returns:
            The base, or a batch of them.

        Example:
            >>> Cohorts.from_survivors([[100, 80], [120, None]], start="2025-01")
            Cohorts(220 joined in 2 months, 200 active on 2025-02-28)
        """
        check_period(period)
        indexed = start_in_index(active, period)
        start = indexed if start is None else first_day("start", start)
        if indexed is not None and start != indexed:
            raise ValueError(f"start is {start}, but the triangle's index starts on {indexed}")
        triangle = on_host(numbers("active", active))
        if triangle.ndim < 2 or 0 in triangle.shape:
            raise ValueError(
                f"active has shape {triangle.shape}, but needs a row for each cohort and a column "
                "for each age. One curve has no calendar: see WaitingTimes.from_survivors"
            )
        static_size("the number of cohorts or ages", max(triangle.shape[-2:]), 0, MOST_COHORTS)
        xp = namespace(triangle)
        sound = ~xp.isnan(WaitingTimes.from_survivors(triangle).size).any(axis=-1)
        if xp is np:
            refuse_zeros_for_the_future(triangle)
        square, aligned = by_age_now(triangle, common_end=start is not None)
        square = xp.where((sound & aligned)[..., None, None], square, np.nan)
        square = narrow("active", square, float_type(active), xp)
        until: Any = None
        if start is not None:
            until = periods_later(start - np.timedelta64(1, "D"), square.shape[-1], period)[()]
        return cohorts_with(Ledger(square, square, period, until, from_log=False, log=None), None)

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of groups; () for one base."""
        return self._survivors.shape[:-2]

    @property
    def size(self) -> Values:
        """How many have ever joined."""
        return on_host(self._survivors)[..., 0].sum(axis=-1)

    @property
    def active(self) -> Values:
        """How many are active on the last date; NaN if a triangle's columns end before it."""
        return ledger_of(self).history[..., 0]

    def _waiting_times(self, pooled: bool) -> WaitingTimes:
        survivors = ledger_of(self).triangle()
        if not self._from_log:
            curves = WaitingTimes.from_survivors(survivors)
            return curves.pool() if pooled else curves
        # Each cohort has an entry for each period's leavers, and two for its survivors: those
        # who are active, and those who have left in the unfinished period.
        xp = namespace(survivors)
        size = survivors.shape[-1]
        newest = lambda square: xp.diagonal(on_host(square), 0, -2, -1)[..., ::-1, None]
        active = newest(self._on_dates)
        gone = newest(self._survivors) - active
        weights = xp.concatenate([xp.nan_to_num(-xp.diff(survivors)), active, gone], axis=-1)
        entry = np.arange(size + 1)
        censored = entry >= size - 1
        times = np.where(censored, np.arange(size)[::-1, None], entry + 1)
        shape = (*self.batch_shape, size * (size + 1)) if pooled else weights.shape
        times, censored, is_gone = (
            np.broadcast_to(x, weights.shape).reshape(shape)
            for x in (times, censored, entry == size)
        )
        return waits_of_subjects(times, censored, weights.reshape(shape), gone=is_gone)

    def pool(self) -> WaitingTimes:
        """Each group's cohorts as one curve, without the calendar.

        Returns:
            `WaitingTimes` of the same batch shape, for `fit`.

        Example:
            >>> Cohorts.from_survivors([[100, 80, 70], [120, 90, None]]).pool()
            WaitingTimes(220 subjects)
        """
        return self._waiting_times(pooled=True).with_labels(self.labels)

    def by_cohort(self) -> WaitingTimes:
        """Each cohort as a data set of its own, from the oldest.

        Returns:
            `WaitingTimes` with one more batch axis, for `fit` and `posterior`. Without groups,
            each is labelled by the first day of its period, if that is known.

        Example:
            >>> base = Cohorts.from_survivors([[100, 80], [120, None]], start="2025-01")
            >>> base.by_cohort().labels
            ['2025-01-01', '2025-02-01']
        """
        labels = self.labels
        eves = ledger_of(self).dates(np.arange(-self._survivors.shape[-1], 0))
        if not self.batch_shape and eves is not None:
            labels = list(map(str, eves + np.timedelta64(1, "D")))
        return self._waiting_times(pooled=False).with_labels(labels)

    def __getitem__(self, index: Any) -> Self:
        """Index the groups as an array, or by a label or a list of labels."""
        where, labels = resolve(self, index)
        whole = slice(None)
        picked = jax.tree.map(lambda square: square[*where, whole, whole], on_host(self))
        picked = picked._replace(_labels=labels)
        if self._log is None:
            return picked
        count = int(np.prod(self.batch_shape))
        groups = np.arange(count).reshape(self.batch_shape)[where].ravel()
        if len(set(groups)) < len(groups):
            raise ValueError("a group was picked twice, and a customer can be in only one")
        places = np.full(count, -1, np.int32)
        places[groups] = np.arange(len(groups))
        log = self._log._replace(group=places[self._log.group])
        return picked._replace(_log=log.taken(log.group >= 0))

    def __repr__(self) -> str:
        if is_abstract(self):
            return "Cohorts(...)"
        span = counted(self._survivors.shape[-1], self.period)
        active = np.sum(self.active)
        now = f"{'an unknown number' if np.isnan(active) else amount(active)} active"
        now += "" if self.until is None else f" on {self.until}"
        groups = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        return f"Cohorts({amount(np.sum(self.size))} joined in {span}, {now}{groups})"


def ledger_of(base: Cohorts) -> Ledger:
    """The counts and the customers of a base."""
    return Ledger(
        base._survivors, base._on_dates, base.period, base.until, base._from_log, base._log
    )


def cohorts_with(ledger: Ledger, labels: Labels | None) -> Cohorts:
    """The base that has this ledger."""
    return Cohorts._make(
        _survivors=ledger.survivors,
        _on_dates=ledger.on_dates,
        period=ledger.period,
        until=ledger.until,
        _labels=labels,
        _from_log=ledger.from_log,
        _log=ledger.log,
    )


def cohorts_of_log(log: Log, labels: Labels | None, until: np.datetime64, period: str) -> Cohorts:
    """The base that a log adds up to. `labels` are those of its groups."""
    groups = len(labels or [None])
    size = max(int(log.age.max(initial=0)) + 1, 2)
    static_size(f"the number of {period}s in the log", size, 0, MOST_COHORTS, _TOO_LONG)
    static_size("groups times cohorts times ages", groups * size**2, 0, _MOST_CELLS, _TOO_LONG)

    def square(leaving_age: np.ndarray) -> np.ndarray:
        counts = log.remaining(leaving_age, groups, size).astype(float_type())
        return counts[0] if labels is None else counts

    ledger = Ledger(square(log.time), square(log.left_by), period, until, from_log=True, log=log)
    return cohorts_with(ledger, labels)


def as_it_was(base: Cohorts, periods_ago: int) -> Cohorts:
    """With only what was known on an earlier date. On the host."""
    size = base._survivors.shape[-1] - periods_ago
    earlier = lambda square: np.tril(np.asarray(square)[..., periods_ago:, :size])
    until = ledger_of(base).dates(-periods_ago)
    return jax.tree.map(earlier, base)._replace(
        until=None if until is None else until[()],
        _log=base._log and base._log.as_it_was(periods_ago),
    )
