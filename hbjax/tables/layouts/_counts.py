"""The layout `counts`: events by period."""

import re
from typing import NamedTuple

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables._frame import counts_up
from hbjax.tables._options import Options
from hbjax.tables._table import Column, Table
from hbjax.tables.layouts._periods import long_form, periods_down, refuse_repeats
from hbjax.tables.layouts._times import as_trials, censored_rows, grouped_times

# A table of counts is held period by period up to this length, and as rows of times beyond it.
_LONGEST_TABLE = 1024
# Periods that start this high are calendar years.
_CALENDAR = 1000
_WORDED = re.compile(r"[^\W\d]+[\s_.]*(\d+)\+?")


class _Cells(NamedTuple):
    counts: np.ndarray
    periods: np.ndarray
    codes: np.ndarray  # of the data sets
    censored: np.ndarray


def _period_numbers(table: Table, time: Column) -> np.ndarray:
    """Periods, with a word before the number, such as "Month 3", taken off."""
    if time.is_numeric:
        return roles.whole_numbers(table, time, open_ends=True)
    read = lambda cell: float(m[1]) if (m := _WORDED.fullmatch(str(cell))) else None
    return table.parse(time, read, "a period", blanks=False)


def _refuse_years(table: Table, time: Column, periods: np.ndarray) -> None:
    table.check(time, ~np.isnan(periods[: len(table.lines)]), "must be a period")
    yearly = periods.min() >= _CALENDAR and counts_up(sorted(set(periods)), 2)
    if table.options.first is None and yearly:
        remedy = f"Pass --first {periods.min():.0f} if it is the first trial, or else --first 1"
        table.fail(time, 0, f"looks like a calendar year. {remedy}")


def _trials(table: Table, time: Column, rows: np.ndarray, cells: _Cells) -> np.ndarray:
    """The trial of each cell; for an open-ended one, the last that it outlasted."""
    options, (counts, periods, codes, censored) = table.options, cells
    closed = set(zip(codes[censored == 0], periods[censored == 0], strict=True))
    # "12+" is more than 12 after a row for 12, and else 12 or more.
    alone = np.array([key not in closed for key in zip(codes, periods, strict=True)])
    plus = table.marks(time, "+")[rows] & alone
    periods = periods - (plus | table.marks(time, ">=")[rows])
    ending = (censored == 1) & table.marks(time, "+", ">", ">=")[rows]
    for last in np.unique(periods[ending])[:3]:
        options.note(f"The open-ended row was read as more than {last:.0f}.")
    refuse_repeats(table, time, rows, codes, periods, censored)
    events = np.bincount(rows, (censored == 0) & (counts > 0)) > 0
    as_trials(table, time, periods[: len(table.lines)], events)
    return periods if options.first is None else periods - options.first + 1


def read_counts(whole: Table) -> Data:
    options = whole.options
    flag, means_censored = roles.censoring(whole)
    # A column of numbers called "censored" counts those who left the study in each period.
    lost_column = flag if flag and means_censored and not flag.is_flag and flag.is_numeric else None
    table, time, values, by = periods_down(whole, ("events",))
    if time is None:
        options.note("There is no column of periods, so the rows are trials 1, 2, ...")
    periods = _period_numbers(table, time) if time else np.arange(1.0, len(table.lines) + 1)

    def read(column: Column) -> np.ndarray:
        counts = table.numbers(column, whole=True, blanks=by is None and len(values) > 1)
        table.check(column, ~(counts < 0), "is negative")
        return roles.counts_with_gaps(table, column, counts)

    counts, rows, codes, labels = long_form(table, values, by, read)
    periods, censored = periods[rows], np.zeros(len(rows))
    if time:
        _refuse_years(table, time, periods)
        censored = censored_rows(table, None if lost_column else flag, means_censored, time)[rows]
        periods = _trials(table, time, rows, _Cells(counts, periods, codes, censored))
    if lost_column:
        extra = np.nan_to_num(table.numbers(lost_column, whole=True, blanks=True))
        if len(values) > 1:
            remedy = "name the one column of events with --count"
            raise ValueError(f"column {lost_column.label!r} counts the censored, so {remedy}")
        counts, censored = np.append(counts, extra), np.append(censored, 1 + 0 * extra)
        periods, codes = np.tile(periods, 2), np.tile(codes, 2)
    return _waiting_times(_Cells(counts, periods, codes, censored), labels, options)


def _waiting_times(cells: _Cells, labels: list[str] | None, options: Options) -> Data:
    (counts, periods, codes, censored), size = cells, len(labels or [0])
    ends = np.zeros(size)
    np.maximum.at(ends, codes, periods)
    if options.size is not None:
        rest = options.size - np.bincount(codes, counts, size)
        if (rest < 0).any():
            most = options.size - rest.min()
            raise ValueError(f"--size is {options.size:g}, but a data set counts {most:g} subjects")
        counts, periods = np.append(counts, rest), np.append(periods, ends)
        codes, censored = np.append(codes, np.arange(size)), np.append(censored, np.ones(size))
    elif not censored.any():
        remedy = "If some were still waiting at the end, give all subjects with --size."
        options.note(f"Nobody is censored. {remedy}")
    used = periods > 0
    if ends.max() > _LONGEST_TABLE or ends.max() < 1:
        columns = {"times": periods[used], "censored": censored[used], "weights": counts[used]}
        return grouped_times(columns, codes[used], labels)
    tables = np.zeros((2, size, int(ends.max())))
    places = censored[used].astype(int), codes[used], periods[used].astype(int) - 1
    np.add.at(tables, places, counts[used])
    data = WaitingTimes.from_counts(*tables)
    return data.with_labels(labels) if labels else data[0]
