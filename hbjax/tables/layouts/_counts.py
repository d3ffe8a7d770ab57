"""The layout `counts`: events by period."""

from typing import NamedTuple, Self

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._header import counts_up
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.cells import PeriodCells, refuse_repeats
from hbjax.tables.layouts._cohorts.falling import is_monotone
from hbjax.tables.layouts._cohorts.measures import is_cumulative
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, Periods, parse_label, read_periods
from hbjax.tables.layouts._cohorts.shape import assign_period_roles, period_cells
from hbjax.tables.layouts._status import censored_by_status, counts_the_censored, find_status
from hbjax.tables.layouts._times import as_trials, grouped_times

# A table of counts is held period by period up to this length, and as rows of times beyond it.
_LONGEST_TABLE = 1024


class _CountRows(NamedTuple):
    """Rows that each count events in the trials `first` to `last`, or who outlasted `last`.

    They start as the table's cells, in the same order. Rows of the censored are added at the end.
    """

    counts: np.ndarray  # the number of subjects
    first: np.ndarray  # the first trial of the row
    last: np.ndarray  # the same, unless the row is a range
    codes: np.ndarray  # the data set, from 0
    censored: np.ndarray  # 1 if the subjects outlasted `last`, and 0 if they had the event

    def with_censored(self, counts: np.ndarray, last: np.ndarray, codes: np.ndarray) -> Self:
        """Add rows of subjects who outlasted the trials `last`."""
        return self._replace(
            counts=np.append(self.counts, counts),
            first=np.append(self.first, last),
            last=np.append(self.last, last),
            codes=np.append(self.codes, codes),
            censored=np.append(self.censored, np.ones(len(codes))),
        )

    def by_dataset(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce a value for each row to one for each data set, starting from 0."""
        result = np.zeros(self.codes.max() + 1)
        combine.at(result, self.codes, values)
        return result

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The order by data set and trial, and a mask in it of the rows that have a next one."""
        order = np.lexsort((self.censored, self.last, self.codes))
        has_next = np.diff(self.codes[order], append=-1) == 0
        return order, has_next


def _calendar_as_trials(
    table: Table, cells: PeriodCells, periods: Periods, filled: np.ndarray
) -> Periods:
    """Count periods of the calendar from each data set's date, or from its first filled cell."""
    starts = cells.cohort_starts(table, periods)
    if starts is None:
        starts = np.full(cells.n_datasets, periods.last.max())
        np.minimum.at(starts, cells.codes[filled], periods.last[filled])
    table.options.warn(f"The first {periods.unit} of each data set was taken as its trial 1.")
    return Periods.single(periods.last - starts[cells.codes] + 1, periods.unit)


def _periods(table: Table, cells: PeriodCells, filled: np.ndarray) -> Periods:
    """The periods of the cells. Numbered ones are as the file has them, before --first applies."""
    time = cells.time
    if time is None:
        table.options.note("There is no column of periods, so the rows are trials 1, 2, ...")
        return Periods.single(np.arange(len(cells.codes)) % table.n_rows + 1.0)
    periods = read_periods(table, time)
    if periods is None:
        table.check(time, time.where(parse_label), "is not a period")
        table.fail(time, 0, "is not worded as the other periods are")
    if periods.unit:
        return _calendar_as_trials(table, cells, periods, filled)
    earliest = periods.first.min()
    are_years = earliest >= FIRST_YEAR and counts_up(sorted(set(periods.last)), least=2)
    if are_years and table.options.first is None:
        from_year = offer("if it is the first trial", first=int(earliest))
        table.fail(time, 0, "looks like a calendar year", from_year, offer("if not", first=1))
    return periods


def _censored(table: Table, cells: PeriodCells) -> np.ndarray:
    """Mark with 1 each cell that counts the censored, by a status or else by an open end."""
    if cells.time is None:
        return np.zeros(len(cells.codes))
    by_status = censored_by_status(table, cells.time)
    return cells.time.open_ends().astype(float) if by_status is None else by_status


def _numbers_as_trials(table: Table, time: Column, rows: _CountRows) -> _CountRows:
    """Turn numbered periods into trials. An open-ended row gets the last one that it outlasted."""
    are_events = rows.censored == 0
    event_ends = set(zip(rows.codes[are_events], rows.last[are_events], strict=True))

    def end_a_row_of_events(periods: np.ndarray) -> np.ndarray:
        return np.array([key in event_ends for key in zip(rows.codes, periods, strict=True)])

    # "12+" is more than 12 after a row for 12, and else 12 or more.
    inclusive_plus = time.open_ends(["+"]) & ~end_a_row_of_events(rows.last)
    last = rows.last - (inclusive_plus | time.open_ends([">="]))
    for period in np.unique(last[(rows.censored == 1) & time.open_ends()])[:3]:
        table.options.note(f"The open-ended row was read as more than {period:.0f}.")
    refuse_repeats(table, time, rows.codes, last, rows.censored)

    # In 0-3, 3-6, each range starts where the one before ended. They mean 1-3 and 4-6.
    first = rows.first
    are_ranges = first < last
    start_at_an_end = are_ranges & end_a_row_of_events(first)
    if start_at_an_end.any():
        first = first + (start_at_an_end | (are_ranges & (first == 0)))

    first = as_trials(table, time, np.minimum(first, last), events=are_events & (rows.counts > 0))
    last = as_trials(table, time, last, events=np.False_)
    return rows._replace(first=first, last=last)


def _warn_of_gaps(table: Table, rows: _CountRows) -> None:
    """Warn if some data set skips a period."""
    order, has_next = rows.in_order()
    next_first = np.roll(rows.first[order], -1)
    if (has_next & (next_first > rows.last[order] + 1)).any():
        table.options.warn("Periods that are not listed were read as having no events.")


def _from_running_totals(table: Table, column: Column, rows: _CountRows) -> _CountRows:
    """Turn running totals of events into their steps. Counts that ever fall stay as they are."""
    order, has_next = rows.in_order()
    totals = rows.counts[order]
    # The total of the row before; but 0 at the start of a data set, and for the censored.
    previous = np.roll(totals * has_next, 1) * (rows.censored[order] == 0)
    if (totals < previous).any():
        return rows
    counts = rows.counts.copy()
    counts[order] -= previous
    table.options.warn(f"Column {column.label!r} was read as running totals of the events.")
    return rows._replace(counts=counts)


def _withdrawn_by_at_risk(
    table: Table, column: Column, rows: _CountRows, withdrawn: np.ndarray | None
) -> np.ndarray | None:
    """Work out who left the study after each row: those whom the next number at risk lacks.

    If that is negative, or contradicts a column of the `withdrawn`, the numbers are not used.
    """
    at_risk = table.numbers(column, whole=True)
    order, has_next = rows.in_order()
    gone = rows.counts + (0 if withdrawn is None else withdrawn)
    # The column may count those who are left at the end of each period, and not at its start.
    with_the_gone = at_risk + gone
    if ((at_risk[order] == np.roll(with_the_gone[order], -1)) | ~has_next).all():
        at_risk = with_the_gone

    next_at_risk = np.roll(at_risk[order], -1) * has_next
    implied = np.empty(len(order))
    implied[order] = (at_risk - rows.counts)[order] - next_at_risk
    agrees = True
    if withdrawn is not None and withdrawn.any():
        agrees = bool(((implied == withdrawn)[order] | ~has_next).all())
    if agrees and (implied >= 0).all():
        return implied

    fault = f"{column.label!r} does not fall by the number who left in each period"
    if table.options.count is None:
        without = offer("to do without it", ignore=table.name_of(column))
        raise AmbiguousInput(f"column {fault}", without)
    table.options.warn(f"Column {fault}, and was not used.")
    return withdrawn


def _with_the_withdrawn(table: Table, cells: PeriodCells, rows: _CountRows) -> _CountRows:
    """Add rows for those who left without the event, by their own column or by those at risk."""
    withdrawn = None
    if column := table.column_for("withdrawn"):
        withdrawn = np.nan_to_num(table.counts(column, blanks=True))
        if table.across:  # one number for each data set, of those waiting at its end
            ends = rows.by_dataset(np.maximum, rows.last)
            return rows.with_censored(withdrawn, ends, np.arange(len(ends)))
        if cells.values.parts:
            remedy = "name the one column of events with --count"
            raise ValueError(f"column {column.label!r} counts the censored, so {remedy}")
    if at_risk := table.column_for("at risk"):
        withdrawn = _withdrawn_by_at_risk(table, at_risk, rows, withdrawn)
    return rows if withdrawn is None else rows.with_censored(withdrawn, rows.last, rows.codes)


def _with_the_uncounted(
    table: Table, rows: _CountRows, sizes: np.ndarray | None, filled: np.ndarray
) -> _CountRows:
    """Add the subjects that a known size has beyond the counts, as still waiting at the end."""
    options = table.options
    if sizes is None and options.size is None:
        if not rows.censored.any():
            remedy = "If some were still waiting at the end, give all subjects with --size."
            options.note(f"Nobody is censored. {remedy}")
        return rows
    counted = rows.by_dataset(np.add, rows.counts)
    uncounted = (options.size if sizes is None else sizes) - counted
    if (uncounted < 0).any():
        worst = uncounted.argmin()
        size = counted[worst] + uncounted[worst]
        raise ValueError(f"--size is {size:g}, but a data set counts {counted[worst]:g} subjects")

    ends = rows.by_dataset(np.maximum, rows.last)
    # An empty cell is 0 events, unless the data sets' last filled cells form a staircase.
    added_rows = len(rows.last) - len(filled)
    last_filled = rows.by_dataset(np.maximum, rows.last * np.append(filled, np.ones(added_rows)))
    if np.ptp(last_filled) > 0 and is_monotone(last_filled):
        options.warn("The staircase of empty cells was read as periods still to come.")
        ends = last_filled
    return rows.with_censored(uncounted, ends, np.arange(len(ends)))


def _from_ranges(table: Table, time: Column, rows: _CountRows) -> Data:
    """Build grouped data. Each data set has its own spans: its ranges, and the gaps between."""
    used = (rows.last > 0) & ((rows.counts > 0) | (rows.first < rows.last))
    rows_by_dataset = roles.split_by(rows.codes[used], rows.codes.max() + 1, np.flatnonzero(used))
    # A span ends where a row does, and also just before a row of events starts.
    before_start = np.where(rows.censored == 1, 0, rows.first - 1)
    ends_by_dataset = [
        np.setdiff1d([rows.last[own], before_start[own]], [0, -1]) for own in rows_by_dataset
    ]
    shape = (len(ends_by_dataset), max(map(len, ends_by_dataset)))
    periods = np.zeros(shape)
    counts = np.zeros((2, *shape))  # the events, and then the censored
    for code, (own, ends) in enumerate(zip(rows_by_dataset, ends_by_dataset, strict=True)):
        padding = ends.max(initial=0) + 1 + np.arange(shape[1] - len(ends))
        periods[code] = np.append(ends, padding)
        spans = np.searchsorted(ends, rows.last[own])
        censored = rows.censored[own] == 1
        straddles = (spans != np.searchsorted(ends, rows.first[own])) & ~censored
        if straddles.any():
            table.fail(time, own[straddles][0], "overlaps another row's periods")
        np.add.at(counts, (censored.astype(int), code, spans), rows.counts[own])
    return WaitingTimes.from_counts(*counts, periods=periods)


def _waiting_times(table: Table, cells: PeriodCells, rows: _CountRows) -> Data:
    """Build the data in the form that suits the rows: grouped, as times, or period by period."""
    used = rows.last > 0
    longest = rows.last.max()
    if cells.time is not None and (rows.first < rows.last).any():
        data = _from_ranges(table, cells.time, rows)
    elif longest > _LONGEST_TABLE or longest < 1:
        arrays = {
            "times": rows.last[used],
            "censored": rows.censored[used],
            "weights": rows.counts[used],
        }
        return grouped_times(arrays, rows.codes[used], cells.labels)
    else:
        counts = np.zeros((2, cells.n_datasets, int(longest)))  # the events, and then the censored
        is_censored = rows.censored[used].astype(int)
        trial_index = rows.last[used].astype(int) - 1
        np.add.at(counts, (is_censored, rows.codes[used], trial_index), rows.counts[used])
        data = WaitingTimes.from_counts(*counts)
    return data.with_labels(cells.labels) if cells.labels else data[0]


def detect(table: Table) -> None:
    """Assign the columns of the periods and the events, and any of the censored or at risk."""
    find_status(table)
    # Such a column counts those who left the study in each period.
    if counts_the_censored(table):
        table.roles[table.columns_for("censored")[0]] = "withdrawn"
    assign_period_roles(table, {"events"})


def apply(table: Table) -> Data:
    """Build the waiting times, with a data set for each group."""
    cells = period_cells(table)
    is_wide = bool(cells.values.parts)
    counts = table.counts(cells.values, blanks=is_wide)
    filled = ~np.isnan(counts)
    counts = roles.gaps_as_zeros(table, cells.values, counts)
    periods = _periods(table, cells, filled)
    rows = _CountRows(counts, periods.first, periods.last, cells.codes, _censored(table, cells))
    if cells.time and periods.unit:
        table.check(cells.values, (rows.last > 0) | (counts == 0), "comes before its cohort began")
        refuse_repeats(table, cells.time, rows.codes, rows.last, rows.censored)
    elif cells.time:
        rows = _numbers_as_trials(table, cells.time, rows)
    _warn_of_gaps(table, rows)

    if is_cumulative(cells.values.parts[-1] if is_wide else cells.values):
        rows = _from_running_totals(table, cells.values, rows)
    rows = _with_the_withdrawn(table, cells, rows)
    rows = _with_the_uncounted(table, rows, cells.sizes, filled)
    return _waiting_times(table, cells, rows)
