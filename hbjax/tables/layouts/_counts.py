"""The layout `counts`: events by period."""

from typing import NamedTuple, Self

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._header import counts_up
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.cells import Cells, refuse_repeats
from hbjax.tables.layouts._cohorts.measures import is_cumulative
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, Periods, parse_label, read_periods
from hbjax.tables.layouts._cohorts.shape import cells_of, find_periods
from hbjax.tables.layouts._status import censored_by_status, counts_the_censored, find_status
from hbjax.tables.layouts._times import as_trials, grouped_times

# A table of counts is held period by period up to this length, and as rows of times beyond it.
_LONGEST_TABLE = 1024


class _Counts(NamedTuple):
    """Events in the trials `first` to `last`, or subjects who outlasted `last`."""

    counts: np.ndarray
    first: np.ndarray
    last: np.ndarray
    codes: np.ndarray  # of the data sets
    censored: np.ndarray

    def with_censored(self, counts: np.ndarray, last: np.ndarray, codes: np.ndarray) -> Self:
        more = counts, last, last, codes, np.ones(len(codes))
        return type(self)(*map(np.append, self, more))

    def of_each(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        found = np.zeros(self.codes.max() + 1)
        combine.at(found, self.codes, values)
        return found


def _periods(table: Table, cells: Cells, seen: np.ndarray) -> Periods:
    """Counted from the first trial, unless --first is to say which that is."""
    time, options, periods = cells.time, table.options, read_periods(table, cells.time)
    if time is None:
        options.note("There is no column of periods, so the rows are trials 1, 2, ...")
        rows = np.arange(len(cells.codes)) % len(table.lines) + 1.0
        return Periods(rows, rows)
    if periods is None:
        table.check(time, time.where(parse_label), "is not a period")
        table.fail(time, 0, "is not worded as the other periods are")
    if periods.unit:
        starts = cells.cohort_starts(table, periods)
        if starts is None:
            starts = np.full(cells.sets, periods.last.max())
            np.minimum.at(starts, cells.codes[seen], periods.last[seen])
        options.warn(f"The first {periods.unit} of each data set was taken as its trial 1.")
        trials = periods.last - starts[cells.codes] + 1
        return Periods(trials, trials, periods.unit)
    yearly = periods.first.min() >= FIRST_YEAR and counts_up(sorted(set(periods.last)), 2)
    if options.first is None and yearly:
        year = offer("if it is the first trial", first=int(periods.first.min()))
        table.fail(time, 0, "looks like a calendar year", year, offer("if not", first=1))
    return periods


def _in_trials(table: Table, time: Column, found: _Counts) -> _Counts:
    """An open-ended cell gets the last trial that it outlasted."""
    counts, first, last, codes, censored = found
    closed = set(zip(codes[censored == 0], last[censored == 0], strict=True))
    follows = lambda periods: np.array([key in closed for key in zip(codes, periods, strict=True)])
    # "12+" is more than 12 after a row for 12, and else 12 or more.
    last = last - ((time.open_ends(["+"]) & ~follows(last)) | time.open_ends([">="]))
    for period in np.unique(last[(censored == 1) & time.open_ends()])[:3]:
        table.options.note(f"The open-ended row was read as more than {period:.0f}.")
    refuse_repeats(table, time, codes, last, censored)
    ranges = first < last
    if (ranges & follows(first)).any():  # 0-3, 3-6: each starts where the one before ended
        first = first + (ranges & (follows(first) | (first == 0)))
    first = as_trials(table, time, np.minimum(first, last), (censored == 0) & (counts > 0))
    return found._replace(first=first, last=as_trials(table, time, last, np.False_))


def _sorted(found: _Counts) -> tuple[np.ndarray, np.ndarray]:
    """The order by data set and period, and in it where the next row is of the same data set."""
    order = np.lexsort((found.censored, found.last, found.codes))
    return order, np.diff(found.codes[order], append=-1) == 0


def _from_cumulative(table: Table, column: Column, found: _Counts) -> _Counts:
    (order, goes_on), counts = _sorted(found), found.counts.copy()
    before = np.roll(counts[order] * goes_on, 1) * (found.censored[order] == 0)
    if (counts[order] < before).any():
        return found
    counts[order] -= before
    table.options.warn(f"Column {column.label!r} was read as running totals of the events.")
    return found._replace(counts=counts)


def _lost_from_stock(
    table: Table, stock: Column, found: _Counts, lost: np.ndarray | None
) -> np.ndarray | None:
    """Those who left the study after each row: whom the next number at risk lacks."""
    at_risk, (order, goes_on) = table.numbers(stock, whole=True), _sorted(found)
    gone, rest = found.counts + (0 if lost is None else lost), np.empty(len(order))
    at_end = at_risk + gone
    if ((at_risk[order] == np.roll(at_end[order], -1)) | ~goes_on).all():  # it is of those left
        at_risk = at_end
    rest[order] = (at_risk - found.counts)[order] - np.roll(at_risk[order], -1) * goes_on
    agrees = lost is None or not lost.any() or ((rest == lost)[order] | ~goes_on).all()
    if agrees and (rest >= 0).all():
        return rest
    fault = f"{stock.label!r} does not fall by the number who left in each period"
    if table.options.count is None:
        raise Question(f"column {fault}", offer("to do without it", ignore=table.name_of(stock)))
    table.options.warn(f"Column {fault}, and was not used.")
    return lost


def _with_the_lost(table: Table, cells: Cells, found: _Counts, column: Column | None) -> _Counts:
    lost = None
    if column is not None:
        lost = np.nan_to_num(table.counts(column, blanks=True))
        if cells.time is not None and cells.time.heading:
            ends = found.of_each(np.maximum, found.last)
            return found.with_censored(lost, ends, np.arange(len(ends)))
        if cells.values.parts:
            remedy = "name the one column of events with --count"
            raise ValueError(f"column {column.label!r} counts the censored, so {remedy}")
    if stock := table.holding("at risk"):
        lost = _lost_from_stock(table, stock, found, lost)
    return found if lost is None else found.with_censored(lost, found.last, found.codes)


def _with_the_rest(
    table: Table, found: _Counts, sizes: np.ndarray | None, seen: np.ndarray
) -> _Counts:
    """Those of a known size who are not counted were still waiting at the end."""
    options, size = table.options, table.options.size
    if sizes is None and size is None:
        if not found.censored.any():
            remedy = "If some were still waiting at the end, give all subjects with --size."
            options.note(f"Nobody is censored. {remedy}")
        return found
    counted, ends = found.of_each(np.add, found.counts), found.of_each(np.maximum, found.last)
    rest = (size if sizes is None else sizes) - counted
    if (rest < 0).any():
        most, given = counted[rest.argmin()], (counted + rest)[rest.argmin()]
        raise ValueError(f"--size is {given:g}, but a data set counts {most:g} subjects")
    counted_rows = np.append(seen, np.ones(len(found.last) - len(seen)))
    shown = found.of_each(np.maximum, found.last * counted_rows)
    if np.ptp(shown) > 0 and ((np.diff(shown) <= 0).all() or (np.diff(shown) >= 0).all()):
        options.warn("The staircase of empty cells was read as periods still to come.")
        ends = shown
    return found.with_censored(rest, ends, np.arange(len(ends)))


def _grouped(table: Table, time: Column, found: _Counts) -> Data:
    """Each data set has its own spans: its ranges, and the stretches between them."""
    used = (found.last > 0) & ((found.counts > 0) | (found.first < found.last))
    members = roles.split_by(found.codes[used], found.codes.max() + 1, np.flatnonzero(used))
    before = np.where(found.censored == 1, 0, found.first - 1)
    bounds = [np.setdiff1d([found.last[i], before[i]], [0, -1]) for i in members]
    width = max(map(len, bounds))
    tables, periods = np.zeros((2, len(bounds), width)), np.zeros((len(bounds), width))
    for code, (rows, ends) in enumerate(zip(members, bounds, strict=True)):
        periods[code] = np.append(ends, ends.max(initial=0) + 1 + np.arange(width - len(ends)))
        slots, censored = np.searchsorted(ends, found.last[rows]), found.censored[rows] == 1
        cut = (slots != np.searchsorted(ends, found.first[rows])) & ~censored
        if cut.any():
            table.fail(time, rows[cut][0], "overlaps another row's periods")
        np.add.at(tables, (censored.astype(int), code, slots), found.counts[rows])
    return WaitingTimes.from_counts(*tables, periods=periods)


def _waiting_times(table: Table, cells: Cells, found: _Counts) -> Data:
    (counts, first, last, codes, censored), labels = found, cells.labels
    used, longest = last > 0, last.max()
    if cells.time is not None and (first < last).any():
        data = _grouped(table, cells.time, found)
    elif longest > _LONGEST_TABLE or longest < 1:
        columns = {"times": last[used], "censored": censored[used], "weights": counts[used]}
        return grouped_times(columns, codes[used], labels)
    else:
        tables = np.zeros((2, cells.sets, int(longest)))
        slots = censored[used].astype(int), codes[used], last[used].astype(int) - 1
        np.add.at(tables, slots, counts[used])
        data = WaitingTimes.from_counts(*tables)
    return data.with_labels(labels) if labels else data[0]


def _censored(table: Table, cells: Cells) -> np.ndarray:
    if cells.time is None:
        return np.zeros(len(cells.codes))
    flags = censored_by_status(table, cells.time)
    return cells.time.open_ends().astype(float) if flags is None else flags


def _warn_of_gaps(table: Table, found: _Counts) -> None:
    order, goes_on = _sorted(found)
    if ((np.roll(found.first[order], -1) > found.last[order] + 1) & goes_on).any():
        table.options.warn("Periods that are not listed were read as having no events.")


def detect(table: Table) -> None:
    find_status(table)
    # Such a column counts those who left the study in each period.
    if counts_the_censored(table):
        table.roles[table.all_holding("censored")[0]] = "withdrawn"
    find_periods(table, {"events"})


def apply(table: Table) -> Data:
    cells = cells_of(table)
    counts = table.counts(cells.values, blanks=bool(cells.values.parts))
    seen, counts = ~np.isnan(counts), roles.counts_with_gaps(table, cells.values, counts)
    periods = _periods(table, cells, seen)
    found = _Counts(counts, *periods[:2], cells.codes, _censored(table, cells))
    if periods.unit and cells.time:
        table.check(cells.values, (found.last > 0) | (counts == 0), "comes before its cohort began")
        refuse_repeats(table, cells.time, found.codes, found.last, found.censored)
    elif cells.time:
        found = _in_trials(table, cells.time, found)
    _warn_of_gaps(table, found)
    if is_cumulative((cells.values.parts or [cells.values])[-1]):
        found = _from_cumulative(table, cells.values, found)
    found = _with_the_lost(table, cells, found, table.holding("withdrawn"))
    return _waiting_times(table, cells, _with_the_rest(table, found, cells.sizes, seen))
