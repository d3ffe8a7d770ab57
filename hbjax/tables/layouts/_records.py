"""The layout `records`: a series of values, or many."""

import re

import numpy as np

from hbjax._values import cells as _cells
from hbjax.data import Data, Sequences, fill_values
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.direction import period_columns
from hbjax.tables.layouts._series import row_order, series_columns, time_column, times_of

Groups = tuple[np.ndarray, list[str] | None]
SPLITS = {"day": slice(5, 10), "month": slice(5, 7), "none": slice(0)}  # of 2025-01-31
# Series are laid side by side, for their test and their forecast, up to this many cells.
_MOST_CELLS = 2**21
_EVERY = offer("if each column is a series", value="all")
# A trace of rain or snow: more than none, and less than can be measured.
_TRACES: dict[_cells.Cell, float] = dict.fromkeys(("T", "Tr", "TR", "tr", "trace", "Trace"), 1e-30)


def _value_columns(table: Table, time: Column | None) -> list[Column]:
    """One, or all those of a table of years by days."""
    numeric = roles.measures(table)
    wide = time is not None and len(numeric) > 1
    if (
        wide
        and table.options.value is None
        and all(re.fullmatch(r"[12]\d{3}", c.name) for c in numeric)
    ):
        rows = offer("if each row is a series", transpose=True)
        raise Question("the columns are named as years", rows, _EVERY)
    if table.options.value == "all" or (wide and period_columns(numeric) == numeric):
        return [table.assign(c, "series") for c in numeric or [table.only("value", "values", [])]]
    durations = [column for column in numeric if column.is_duration]
    # A column that never changes is a station's number, and a sign that the others are unlike too.
    varying = [column for column in numeric if len(set(column.sample)) > 1] or numeric
    candidates = durations if len(durations) == 1 else varying
    return [table.only("value", "value", candidates, *[_EVERY] * (wide and varying == numeric))]


def _values(table: Table, column: Column) -> np.ndarray:
    if column.is_duration:
        if not table.options.lower:
            table.options.warn(
                "The longest times were taken as records; --lower takes the shortest."
            )
        return table.parse(column, _cells.seconds, "a time on a clock", blanks=True)
    values = table.numbers(column, whole=False, blanks=True, percent=True, words=_TRACES)
    if traces := np.sum(values == _TRACES["T"]):
        table.options.note(f"Traces were read as just above 0: {traces:,}.")
    for code in [] if table.says_none("missing") else fill_values(values, sure=False):
        missing = offer("if it is", missing=repr(code).removesuffix(".0"))
        problem = "looks like a code for a missing value"
        table.check(column, values != code, problem, missing, offer("if not", missing="none"))
    return values


def _split(table: Table, moments: np.ndarray) -> str:
    """The seasons make the days of a year unlike, so each is compared only with its own kind."""
    options, days = table.options, np.unique(moments.astype("datetime64[D]")).astype(np.int64)
    step, years = np.median(np.diff(days, append=days[-1] + 1)), np.ptp(days) / 365
    if options.use("split") is not None or years < 1.5 or step > 100:
        return options.split or "none"
    if step > 1 or len(np.unique(moments)) > len(days):
        remedy = "--split month makes a series of each month." if 28 <= step <= 31 else ""
        fault = "All seasons count as one series, which misleads if they differ."
        options.warn(f"{fault} {remedy}".strip())
        return "none"
    options.warn("Each day of the calendar is one series. --split none keeps the days together.")
    return options.settle("split", "day")


def _by_season(split: str, moments: np.ndarray, groups: Groups) -> Groups:
    codes, labels = groups
    days, inverse = np.unique(moments.astype("datetime64[D]"), return_inverse=True)
    parts_of_dates = np.array([str(day)[SPLITS[split]] for day in days])
    seasons, season = np.unique(parts_of_dates, return_inverse=True)
    pairs, codes = np.unique(codes * len(seasons) + season[inverse], return_inverse=True)
    name = lambda group, i: f"{labels[group]}, {seasons[i]}" if labels else str(seasons[i])
    return codes, [name(*divmod(pair, len(seasons))) for pair in pairs]


def _years(moments: np.ndarray, whole: bool) -> np.ndarray:
    years = moments.astype("datetime64[Y]")
    parts = (moments - years) / np.timedelta64(366, "D")
    return 1970 + years.astype(float) + (0 if whole else parts)


def _timed(
    table: Table, time: Column | None, groups: Groups, copies: int
) -> tuple[Groups, np.ndarray, np.ndarray | None]:
    """The series, the order of the cells, and their times as numbers."""
    times = times_of(table, time)
    times = None if times is None else np.tile(times, copies)
    time = time and Column.stacked([time] * copies)
    if times is None or times.dtype.kind != "M":
        if table.options.split not in (None, "none"):
            raise ValueError("--split needs a column of dates; name it with --time")
        return groups, row_order(table, time, times, groups[0]), times
    split = _split(table, times)
    groups = groups if split == "none" else _by_season(split, times, groups)
    order = row_order(table, time, times, groups[0])
    years = _years(times, whole=True)
    yearly = ((np.diff(years[order]) > 0) | (np.diff(groups[0][order]) > 0)).all()
    return groups, order, years if yearly else _years(times, whole=False)


def _side_by_side(
    values: np.ndarray, codes: np.ndarray, times: np.ndarray | None
) -> np.ndarray | None:
    """From cells in order, a row for each series and a column for each time."""
    places = np.arange(len(codes)) - np.searchsorted(codes, codes)
    places = places if times is None else np.unique(times, return_inverse=True)[1]
    shape = codes.max() + 1, places.max() + 1
    if shape[1] < 2 or np.prod(shape) > _MOST_CELLS:
        return None
    series = np.full(shape, np.nan)
    series[codes, places] = values
    return series


def detect(table: Table) -> None:
    value, time, _ = series_columns(table)
    columns = [value] if value else _value_columns(table, time)
    if time is None and columns[0].key in ("year", "date") and value is None:
        raise ValueError(f"there is a column {columns[0].label!r}, but none of values")
    table.row = "one time, with a value of each series" if len(columns) > 1 else "one value"


def apply(table: Table) -> Data:
    options, time = table.options, time_column(table)
    columns = table.all_holding("value", "series")
    values, (codes, labels) = _values(table, Column.stacked(columns)), roles.groups(table)
    if gaps := np.isnan(values).sum():
        options.warn(f"Missing values, which are not counted as trials: {gaps:,}.")
    if len(columns) > 1:
        codes = (codes + len(labels or [0]) * np.arange(len(columns))[:, None]).ravel()
        labels = [f"{x}, {c.label}" if x else c.label for c in columns for x in labels or [""]]
    (codes, labels), order, times = _timed(table, time, (codes, labels), len(columns))

    def in_order(column: np.ndarray) -> list[np.ndarray] | np.ndarray:
        series = roles.split_by(codes[order], len(labels or [0]), column[order])
        return series if labels else series[0]

    highs = "Record highs were counted; --lower counts lows."
    options.note("Record lows were counted." if options.use("lower") else highs)
    years = None if times is None else in_order(times)
    data = Sequences.from_records(in_order(values), lower=options.lower, years=years, missing=[])
    ordered_times = None if times is None else times[order]
    options.series = _side_by_side(values[order], codes[order], ordered_times)
    options.years = None if times is None else np.unique(times)
    if ties := np.sum(data.ties):
        options.note(
            f"Values that only tied the record, and so are not counted as records: {ties:,.0f}."
        )
    return data.with_labels(labels)
