"""Times to a first success, and the four ways to give them."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from hbjax._core.checks import float_type, is_count, is_traced, namespace, numbers, require
from hbjax._core.labels import Labels
from hbjax._core.types import Numbers, Shape, Values
from hbjax.data._arrays import last_axis, row_labels
from hbjax.data._base import Data, data_with
from hbjax.data._constructor import constructor
from hbjax.data._dates import check_period, checked_days, periods_between, started
from hbjax.data._forms.base import Form
from hbjax.data._forms.buckets import Buckets, buckets_for
from hbjax.data._forms.grouped import GroupedForm, checked_ends
from hbjax.data._forms.rows import RowForm
from hbjax.data._forms.table import TableForm
from hbjax.data._forms.trials import TrialForm
from hbjax.data._forms.waits import WaitForm
from hbjax.data._subscriptions import merged_by_id
from hbjax.data._tally import distinct_rows, factorize, padded, tally
from hbjax.data._time_columns import time_columns


class WaitingTimes(Data[WaitForm]):
    """Observed times K = 1, 2, ... to a first success, such as the month in which a customer left.

    Some may be censored, which means that only K > t is known. Leading axes are separate data sets.
    Weights and counts may be fractional. Build them with one of the `from_` methods, or with
    `hb.read`.

    Example:
        >>> import hbjax as hb
        >>> hb.WaitingTimes.from_survivors([1000, 869, 743, 653])
        WaitingTimes(1,000 subjects)
    """

    _form_types = (GroupedForm, TableForm, RowForm)
    _unit = "subjects"

    @staticmethod
    @constructor
    def from_times(
        times: Numbers,
        *,
        censored: Numbers | None = None,
        weights: Numbers | None = None,
        entry: Numbers | None = None,
        by: Collection[Hashable] | None = None,
    ) -> WaitingTimes:
        """Build the data from one time for each subject, along the last axis.

        Args:
            times: The trial of the first success, counted from 1.
            censored: True where only K > time is known.
            weights: How many subjects each entry stands for. Entries of weight 0 are ignored,
                so they can pad a batch.
            entry: The subject was seen only because K > entry.
            by: A label for each time, which splits them into a batch of groups in sorted order.
                The input must then be concrete and have one axis.

        Returns:
            One data set; or a batch, for leading axes or for the groups of `by`.

        Example:
            >>> WaitingTimes.from_times([1, 4, 2, 9], by=["b", "a", "b", "a"]).labels
            ['a', 'b']
        """
        return waits_of_subjects(times, censored, weights, entry, by)

    @staticmethod
    def from_dates(
        start: Any,
        end: Any,
        *,
        until: Any,
        period: str = "month",
        by: Collection[Hashable] | None = None,
        id: Collection[Hashable] | None = None,
        grace: Any = None,
    ) -> WaitingTimes:
        """A log of when each subject started and ended.

        An end in (start + t - 1, start + t] periods is an event at t, and one on the start date at
        1. Only whole periods up to `until` count, for those who left as for those who stayed, so
        an event in an unfinished period is censored before it. Whoever left so is still not counted
        among the active. 31 January plus a month is the last of February.

        Args:
            start: Dates of Python, NumPy, pandas, Polars or pyarrow, or text such as "2025-01-31".
                Times on one clock count by its days, and those of several zones by UTC's.
            end: The day on which each subject left, in the same forms; missing for one who has not.
            until: The last day that the log covers. Later starts are left out, with a warning.
            period: "day", "week", "month", "quarter" or "year".
            by: A label for each row, which splits them into a batch of groups in sorted order; or a
                frame, whose columns together give the labels.
            id: The customer of each row. Rows of one id that touch or overlap, as invoices do, are
                one subscription. Whoever comes back after a gap starts a new one.
            grace: With `id`, the gap in days that still counts as staying.

        Returns:
            The subjects' times, or a batch with those of each group.

        Example:
            >>> ends = ["2025-03-10", None]
            >>> WaitingTimes.from_dates(["2025-01-05", "2025-01-20"], ends, until="2025-06-30")
            WaitingTimes(2 subjects)
        """
        check_period(period)
        start, end, until = checked_days(start, end, until)
        rows, end = merged_by_id(id, start, end, until, grace)
        rows = started(rows, start, until)
        columns = periods_between(start, end, until, period)
        if not rows.all():
            columns["weights"] = rows
        return waits_of_subjects(**columns, by=by)

    @staticmethod
    @constructor
    def from_counts(
        events: Numbers, censored: Numbers = 0, *, periods: Numbers | None = None
    ) -> WaitingTimes:
        """A table of how many first successes fell on each of T trials.

        Args:
            events: `events[..., t - 1]` first successes at trial t.
            censored: The number with K > T in each data set, or an array shaped as `events`
                whose entry t - 1 counts those last seen with K > t.
            periods: The last trial of each entry, if some entries group several: [1, 2, 6] is for
                the trials 1, 2 and 3 to 6.

        Returns:
            One data set, or a batch with one for each row of `events`.

        Example:
            >>> WaitingTimes.from_counts([29, 16, 17], censored=38)
            WaitingTimes(100 subjects)
        """
        dtype = float_type(events, censored)
        labels = row_labels(events)
        counts = last_axis("events", numbers("events", events), "the trials")
        lost = numbers("censored", censored)
        xp = namespace(counts, lost)
        if counts.shape[-1] == 0:
            raise ValueError("events has no trials on its last axis")
        # Nearly all tables pass these two quick tests.
        usual = xp is np and counts.min(initial=0) >= 0 and counts.max(initial=0) < np.inf
        sound: Any = np.ones(counts.shape[:-1], bool)
        if not usual:
            sound = require(is_count(counts), "events", counts, "a finite count >= 0").all(axis=-1)
        lost_sound = require(is_count(lost), "censored", lost, "a finite count >= 0")
        if lost.shape == counts.shape:
            sound = sound & lost_sound.all(axis=-1)
            staying = xp.cumsum(lost[..., ::-1], axis=-1)[..., ::-1]
        elif lost.shape in ((), counts.shape[:-1]):
            sound = sound & lost_sound
            staying = lost[..., None]
        else:
            raise ValueError(
                f"censored has shape {lost.shape}, but must be one number, one for each data set "
                f"{counts.shape[:-1]}, or shaped as events {counts.shape}"
            )
        # Whoever succeeds later, or is censored then or later, has failed this trial.
        later = xp.cumsum(counts[..., :0:-1], axis=-1)[..., ::-1]
        failures = xp.concatenate([later, xp.zeros_like(counts[..., :1])], axis=-1)
        failures += xp.broadcast_to(staying, counts.shape)
        subjects = counts[..., 0] + failures[..., 0]
        leaves = subjects, xp.full_like(subjects, counts.shape[-1]), counts.copy(), failures
        table = TableForm.single(dtype, sound, leaves)
        ends = None if periods is None else checked_ends(periods, counts.shape, from_0=False)
        return _table_at(table, ends, labels)

    @staticmethod
    @constructor
    def from_survivors(active: Numbers, *, periods: Numbers | None = None) -> WaitingTimes:
        """Build the data from a survival curve in counts, or from a cohort triangle.

        Args:
            active: `active[..., t]` subjects without a success after t = 0, ..., T trials.
                Trailing NaN means not yet observed.
            periods: The t of each entry, if some were skipped, as in [0, 1, 3, 6, 12].

        Returns:
            One data set, or a batch with one for each row of `active`.

        Example:
            >>> WaitingTimes.from_survivors([[100, 80, 70], [50, 41, np.nan]]).pool()
            WaitingTimes(150 subjects)
        """
        dtype = float_type(active)
        labels = row_labels(active)
        curve = last_axis("active", numbers("active", active), "the periods 0, 1, ...")
        xp = namespace(curve)
        if curve.shape[-1] < 2:
            raise ValueError("active needs at least the periods 0 and 1 on its last axis")
        with np.errstate(invalid="ignore"):
            successes = curve[..., :-1] - curve[..., 1:]
            failures = curve[..., 1:].copy()
        subjects = curve[..., 0]
        unstarted = np.zeros(curve.shape[:-1])
        horizon = np.full(subjects.shape, curve.shape[-1] - 1.0)
        sound: Any = np.ones(subjects.shape, bool)
        if not (xp is np and _is_complete_and_falling(curve, successes)):
            sound = _checked_curve(curve, successes)
            observed = ~xp.isnan(curve[..., 1:])
            successes = xp.where(observed, successes, 0)
            failures = xp.where(observed, failures, 0)
            unstarted = xp.where(~xp.isnan(subjects) & ~observed[..., 0], subjects, 0)
            subjects = xp.where(observed[..., 0], subjects, 0)
            horizon = observed.sum(axis=-1)
        leaves = subjects, horizon, successes, failures, unstarted
        table = TableForm.single(dtype, sound, leaves)
        ends = None if periods is None else checked_ends(periods, curve.shape, from_0=True)
        return _table_at(table, ends, labels)


def waits_of_subjects(
    times: Numbers,
    censored: Numbers | None = None,
    weights: Numbers | None = None,
    entry: Numbers | None = None,
    by: Collection[Hashable] | None = None,
    gone: Numbers | None = None,
) -> WaitingTimes:
    """`from_times`, with `gone` true for the censored who have left in an unfinished period."""
    dtype = float_type(times, weights)
    columns, sound = time_columns(times, censored, weights, entry, gone)
    if by is not None:
        if is_traced(columns, by):
            raise TypeError("`by` sets the shape of the batch, so it cannot be used under jit")
        return _grouped(dtype, columns, by, sound.shape)
    if not is_traced(columns):
        columns = tally(columns[0], columns[1:])
    form = RowForm.of(dtype, sound.all(axis=-1), columns, late=entry is not None)
    return data_with(WaitingTimes, form, row_labels(times))


def exact_form(form: Form) -> TrialForm:
    """The form, for a method that needs the trial of each outcome."""
    if not isinstance(form, TrialForm):
        raise TypeError("this needs the period of each event, and these data have spans of periods")
    return form


def _is_complete_and_falling(curve: Values, successes: Values) -> bool:
    """Three quick tests, which the usual concrete curve passes, and any with a NaN fails."""
    is_falling = successes.min(initial=0) >= 0 and curve[..., -1].min(initial=0) >= 0
    return bool(is_falling and curve[..., 0].max(initial=0) < np.inf)


def _checked_curve(curve: Values, successes: Values) -> Values:
    """Whether each survival curve is sound. It raises for a concrete one that is not."""
    xp = namespace(curve)
    seen = ~xp.isnan(curve)
    first = xp.ones_like(seen[..., :1])
    follows_one_seen = xp.concatenate([first, seen[..., :-1]], axis=-1)
    falling = xp.concatenate([first, ~(successes < 0)], axis=-1)
    check = lambda holds, domain: require(holds, "active", curve, domain).all(axis=-1)
    sound = check(~seen | is_count(curve), "a finite count >= 0")
    sound &= check(~seen | follows_one_seen, "NaN, as only trailing NaN is allowed")
    return sound & check(falling, "at most the one before: survivors cannot rise")


def _table_at(table: TableForm, ends: np.ndarray | None, labels: Labels | None) -> WaitingTimes:
    """The counts as data, for rows that end at these periods; by default at 1, 2, ..."""
    if ends is None or (ends[..., -1] == ends.shape[-1]).all():
        return data_with(WaitingTimes, table, labels)
    return data_with(WaitingTimes, GroupedForm.of(table, ends), labels)


def _grouped(
    dtype: np.dtype, columns: list[np.ndarray], by: Collection[Hashable], shape: Shape
) -> WaitingTimes:
    """A batch with a data set for each label of `by`, from columns of times of this shape."""
    codes, labels = factorize("by", by)
    if codes.shape != shape:
        raise ValueError(f"by has shape {codes.shape}, but times has shape {shape}")
    late = columns[0].shape != shape
    codes = np.resize(codes, columns[0].shape)  # late entries are rows of their own
    group, times, totals = distinct_rows(codes, columns[0], columns[1:], len(labels))
    columns = [times, *totals]

    def rows_of(members: np.ndarray) -> RowForm:
        rows = np.isin(group, members)
        places = np.searchsorted(members, group[rows])
        tables = padded(places, [c[rows] for c in columns], len(members), len(codes))
        return RowForm.of(dtype, np.ones(len(members), bool), tables, late)

    buckets = buckets_for(np.bincount(group, minlength=len(labels)))
    parts = list(map(rows_of, buckets or [np.arange(len(labels))]))
    form = Buckets.of(parts, buckets) if buckets else parts[0]
    return data_with(WaitingTimes, form).with_labels(labels)


# Old pickles name a class for each form.
LifeTable = GroupedTable = TimeRows = WaitingTimes
