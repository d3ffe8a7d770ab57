"""A customer base on a calendar."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from hbjax._core.checks import float_type, is_abstract, namespace, narrow, numbers, static_size
from hbjax._core.labels import Labels, checked_labels, resolve
from hbjax._core.pytree import Node
from hbjax._core.text import amount, counted
from hbjax._core.types import Numbers, Shape, Values
from hbjax._runtime import on_host
from hbjax.data._dates import as_days, check_period, periods_later
from hbjax.data._log import Log
from hbjax.data._triangle import by_age_now, first_day, refuse_zeros_for_the_future, start_in_index
from hbjax.data._waiting_times import WaitingTimes

MOST_COHORTS = 2048
_MOST_CELLS = 2**28
_TOO_LONG = "count in longer periods, and look for a start date that stands for 'unknown'"


class Cohorts(Node):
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

    # Both are squares with a row for each cohort and a column for each age. Row k is the cohort
    # whose age is k on the last date, so the newest is first and cells above the diagonal are 0.
    # NaN marks what a triangle did not show.
    _leaves = ("_survivors", "_on_dates")
    _static = ("period", "until", "_labels", "_from_log")
    _survivors: Values  # on their own anniversaries, so that column 0 is everyone who joined
    _on_dates: Values  # active on the calendar's dates, which come up to a period after those
    period: str
    until: np.datetime64 | None
    _labels: Labels | None
    _from_log: bool  # if not, the two squares are the same
    # The single customers stay on the host, and so do not pass through `jit`.
    _log: Log | None = None
    _title = "Cohorts"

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
    ) -> "Cohorts":
        """A log with a row for each customer, those who have left included.

        Dates follow the rules of `WaitingTimes.from_dates`. A customer is active on a date if
        they have started by then and not ended. An end after `until` has not happened yet.

        Args:
            start: The name of a column of `data`, or an array of dates.
            end: Likewise, and missing for a customer who has not left.
            data: A frame of pandas, Polars or pyarrow, or a dict of columns. A copy is kept, for
                the formula of `outlook` and for prices.
            until: The last day that the log covers. Later starts are left out, with a warning.
            period: "day", "week", "month", "quarter" or "year".
            by: A column, a list of columns, or an array of labels, which splits the base into
                groups. They are sorted, or in the order of a categorical column.
            id: A column or an array that names the customers; by default the frame's index. Rows
                of one id that touch or overlap are one subscription, with the columns of its first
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
        return Cohorts._of_log(log, labels, last.flat[0], period)

    @classmethod
    def _of_log(cls, log: Log, labels: Labels | None, until: np.datetime64, period: str) -> Self:
        groups = len(labels or [None])
        size = max(int(log.age.max(initial=0)) + 1, 2)
        static_size(f"the number of {period}s in the log", size, 0, MOST_COHORTS, _TOO_LONG)
        static_size("groups times cohorts times ages", groups * size**2, 0, _MOST_CELLS, _TOO_LONG)

        def square(leaving_age: np.ndarray) -> np.ndarray:
            counts = log.remaining(leaving_age, groups, size).astype(float_type())
            return counts[0] if labels is None else counts

        return cls._make(
            _survivors=square(log.time),
            _on_dates=square(log.left_by),
            period=period,
            until=until,
            _labels=labels,
            _from_log=True,
            _log=log,
        )

    @staticmethod
    def from_survivors(active: Numbers, *, period: str = "month", start: Any = None) -> "Cohorts":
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
        until = None
        if start is not None:
            until = periods_later(start - np.timedelta64(1, "D"), square.shape[-1], period)[()]
        return Cohorts._make(
            _survivors=square,
            _on_dates=square,
            period=period,
            until=until,
            _labels=None,
            _from_log=False,
        )

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of groups; () for one base."""
        return self._survivors.shape[:-2]

    @property
    def labels(self) -> list[Any] | None:
        """The name of each group along the first axis, or None."""
        if self._labels is None or self.batch_shape[:1] != (len(self._labels),):
            return None
        return list(self._labels)

    def with_labels(self, labels: Sequence[Any] | None) -> Self:
        """The same base, with other names for its groups.

        Args:
            labels: One for each entry of the first axis, or None.

        Returns:
            A copy that has them.

        Example:
            >>> Cohorts.from_survivors([[[9, 8]], [[5, 4]]]).with_labels(["a", "b"]).labels
            ['a', 'b']
        """
        return self._replace(_labels=checked_labels(labels, self.batch_shape))

    @property
    def size(self) -> Values:
        """How many have ever joined."""
        return on_host(self._survivors)[..., 0].sum(axis=-1)

    @property
    def active(self) -> Values:
        """How many are active on the last date; NaN if a triangle's columns end before it."""
        return self._history[..., 0]

    @property
    def _history(self) -> Values:
        """How many were active on each date, from the last one backward."""
        square = on_host(self._on_dates)
        ages = np.arange(square.shape[-1])
        rows = ages[:, None] + ages  # for each date and age
        cells = square[..., rows.clip(max=ages[-1]), ages]
        real = np.broadcast_to(rows <= ages[-1], cells.shape)
        return namespace(square).where(real, cells, 0).sum(axis=-1)

    @property
    def _dtype(self) -> np.dtype:
        return float_type(self._survivors)

    @property
    def _grouped_by(self) -> str | None:
        """The user's name for what the groups differ in."""
        return self._log.roles.get("by") if self._log and self.batch_shape else None

    def _dates(self, periods_ahead: Any) -> np.ndarray | None:
        return None if self.until is None else periods_later(self.until, periods_ahead, self.period)

    def _triangle(self) -> Values:
        """The survivors as `from_survivors` takes them."""
        square = on_host(self._survivors)
        past = np.broadcast_to(np.tri(square.shape[-1], dtype=bool), square.shape)
        return namespace(square).where(past, square, np.nan)[..., ::-1, :]

    def _waiting_times(self, pooled: bool) -> WaitingTimes:
        survivors = self._triangle()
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
        return WaitingTimes._from_subjects(times, censored, weights.reshape(shape), gone=is_gone)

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
        eves = self._dates(np.arange(-self._survivors.shape[-1], 0))
        if not self.batch_shape and eves is not None:
            labels = list(map(str, eves + np.timedelta64(1, "D")))
        return self._waiting_times(pooled=False).with_labels(labels)

    def _as_it_was(self, periods_ago: int) -> Self:
        """With only what was known on an earlier date. On the host."""
        size = self._survivors.shape[-1] - periods_ago
        earlier = lambda square: np.tril(np.asarray(square)[..., periods_ago:, :size])
        until = self._dates(-periods_ago)
        return jax.tree.map(earlier, self)._replace(
            until=None if until is None else until[()],
            _log=self._log and self._log.as_it_was(periods_ago),
        )

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this is one base, not a batch; `size` counts its customers")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """Index the groups as an array, or by a label or a list of labels."""
        return self._picked(*resolve(self, index))

    def _picked(self, where: tuple, labels: Labels | None) -> Self:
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
