"""The layout `records`: a series of values, or many."""

import re
from typing import NamedTuple

import numpy as np

from hbjax._values import cells as _cells
from hbjax.data import Data, Sequences, fill_values
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.direction import period_columns
from hbjax.tables.layouts._series import assign_series_roles, read_times, row_order, time_column

# The values of --split, each with the part of a date such as 2025-01-31 that names its series.
SPLITS = {"day": slice(5, 10), "month": slice(5, 7), "none": slice(0)}
# Series are laid side by side, for their test and their forecast, up to this many cells.
_MOST_CELLS = 2**21
_EACH_COLUMN = offer("if each column is a series", value="all")
# A trace of rain or snow: more than none, and less than can be measured.
_TRACE = 1e-30
_TRACE_WORDS: dict[_cells.Cell, float] = dict.fromkeys(
    ("T", "Tr", "TR", "tr", "trace", "Trace"), _TRACE
)
# Seasons matter only if they come round again, and if the values are closer than a season apart.
_LEAST_YEARS = 1.5
_LONGEST_SEASONAL_STEP = 100  # days


class _SeriesCodes(NamedTuple):
    """Which series each value belongs to."""

    codes: np.ndarray  # the series of each value, from 0
    labels: list[str] | None  # of the series; None for a single one with no name


def _find_value_columns(table: Table, time: Column | None) -> list[Column]:
    """Assign the one column of values, or all those of a table such as years by days."""
    numeric = roles.measures(table)
    is_wide = time is not None and len(numeric) > 1
    are_years = all(re.fullmatch(r"[12]\d{3}", column.name) for column in numeric)
    if is_wide and are_years and table.options.value is None:
        each_row = offer("if each row is a series", transpose=True)
        raise AmbiguousInput("the columns are named as years", each_row, _EACH_COLUMN)
    if table.options.value == "all" or (is_wide and period_columns(numeric) == numeric):
        if not numeric:
            table.assign_or_ask("value", "values", [])  # with no candidate, this asks
        return [table.assign(column, "series") for column in numeric]

    durations = [column for column in numeric if column.is_duration]
    # A column that never changes is a station's number, and a sign that the others are unlike too.
    varying = [column for column in numeric if column.n_values > 1] or numeric
    candidates = durations if len(durations) == 1 else varying
    offers = [_EACH_COLUMN] if is_wide and varying == numeric else []
    return [table.assign_or_ask("value", "value", candidates, *offers)]


def detect(table: Table) -> None:
    """Assign the columns of values, and any times and groups."""
    given, time, _ = assign_series_roles(table)
    columns = [given] if given else _find_value_columns(table, time)
    if given is None and time is None and columns[0].key in ("year", "date"):
        raise ValueError(f"there is a column {columns[0].label!r}, but none of values")
    is_wide = len(columns) > 1
    table.row_meaning = "one time, with a value of each series" if is_wide else "one value"


def _parse_values(table: Table, column: Column) -> np.ndarray:
    """Parse numbers or durations, and ask about a value such as -9999 that may mean missing."""
    if column.is_duration:
        if not table.options.lower:
            table.options.warn(
                "The longest times were taken as records; --lower takes the shortest."
            )
        return table.parse(column, _cells.seconds, "a time on a clock", blanks=True)
    values = table.numbers(column, whole=False, blanks=True, percent=True, words=_TRACE_WORDS)
    if traces := np.sum(values == _TRACE):
        table.options.note(f"Traces were read as just above 0: {traces:,}.")
    if not table.trusts_all_cells():
        for code in fill_values(values, sure=False):
            table.check(
                column,
                values != code,
                "looks like a code for a missing value",
                offer("if it is", missing=repr(code).removesuffix(".0")),
                offer("if not", missing="none"),
            )
    return values


def _by_column(groups: _SeriesCodes, columns: list[Column]) -> _SeriesCodes:
    """Make a series of each group in each column, for values that are stacked column by column."""
    offsets = roles.count_groups(groups.labels) * np.arange(len(columns))
    codes = (groups.codes + offsets[:, None]).ravel()
    labels = [
        f"{group}, {column.label}" if group else column.label
        for column in columns
        for group in groups.labels or [""]
    ]
    return _SeriesCodes(codes, labels)


def _choose_split(table: Table, dates: np.ndarray) -> str:
    """Return --split, or by default "day" for daily values over several years and else "none".

    The seasons make the days of a year unlike, so each is compared only with its own kind.
    """
    options = table.options
    days = np.unique(dates.astype("datetime64[D]")).astype(np.int64)
    usual_step = np.median(np.diff(days, append=days[-1] + 1))
    years = np.ptp(days) / 365
    if given := options.use("split"):
        return given
    if years < _LEAST_YEARS or usual_step > _LONGEST_SEASONAL_STEP:
        return "none"
    has_several_a_day = len(np.unique(dates)) > len(days)
    if usual_step > 1 or has_several_a_day:
        text = "All seasons count as one series, which misleads if they differ."
        if 28 <= usual_step <= 31:
            text += " --split month makes a series of each month."
        options.warn(text)
        return "none"
    options.warn("Each day of the calendar is one series. --split none keeps the days together.")
    return options.settle("split", "day")


def _by_season(series: _SeriesCodes, dates: np.ndarray, split: str) -> _SeriesCodes:
    """Split each series into one for each day or each month of the calendar."""
    days, day_codes = np.unique(dates.astype("datetime64[D]"), return_inverse=True)
    season_names = np.array([str(day)[SPLITS[split]] for day in days])
    seasons, season_of_day = np.unique(season_names, return_inverse=True)
    keys = series.codes * len(seasons) + season_of_day[day_codes]
    distinct_keys, codes = np.unique(keys, return_inverse=True)
    labels = []
    for key in distinct_keys:
        group, season = divmod(key, len(seasons))
        prefix = f"{series.labels[group]}, " if series.labels else ""
        labels.append(f"{prefix}{seasons[season]}")
    return _SeriesCodes(codes, labels)


def _as_years(dates: np.ndarray, codes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Dates as years: whole ones if no series has two values in one, and else with fractions."""
    year_starts = dates.astype("datetime64[Y]")
    years = 1970 + year_starts.astype(float)
    starts_a_series = np.diff(codes[order]) > 0
    if ((np.diff(years[order]) > 0) | starts_a_series).all():
        return years
    return years + (dates - year_starts) / np.timedelta64(366, "D")


def _place_in_time(
    table: Table, time: Column | None, series: _SeriesCodes, n_columns: int
) -> tuple[_SeriesCodes, np.ndarray, np.ndarray | None]:
    """Return the series after any --split, the order of the values, and their times as numbers."""
    times = read_times(table, time)
    if times is not None:
        times = np.tile(times, n_columns)
    if time is not None:
        time = Column.stacked([time] * n_columns)
    if times is None or times.dtype.kind != "M":
        if table.options.split not in (None, "none"):
            raise ValueError("--split needs a column of dates; name it with --time")
        return series, row_order(table, time, times, series.codes), times
    split = _choose_split(table, times)
    if split != "none":
        series = _by_season(series, times, split)
    order = row_order(table, time, times, series.codes)
    return series, order, _as_years(times, series.codes, order)


def _side_by_side(
    values: np.ndarray, codes: np.ndarray, times: np.ndarray | None
) -> np.ndarray | None:
    """Arrange sorted values by series and time. None if that is too large, or has only one time."""
    if times is None:
        columns = np.arange(len(codes)) - np.searchsorted(codes, codes)  # the rank in its series
    else:
        _, columns = np.unique(times, return_inverse=True)
    shape = (codes.max() + 1, columns.max() + 1)
    if shape[1] < 2 or np.prod(shape) > _MOST_CELLS:
        return None
    grid = np.full(shape, np.nan)
    grid[codes, columns] = values
    return grid


def apply(table: Table) -> Data:
    """Build a sequence of records for each series, and leave the values in the options."""
    options = table.options
    time = time_column(table)
    columns = table.columns_for("value", "series")
    values = _parse_values(table, Column.stacked(columns))
    series = _SeriesCodes(*roles.groups(table))
    if gaps := np.isnan(values).sum():
        options.warn(f"Missing values, which are not counted as trials: {gaps:,}.")
    if len(columns) > 1:
        series = _by_column(series, columns)
    series, order, times = _place_in_time(table, time, series, len(columns))

    codes = series.codes[order]
    values = values[order]
    times = None if times is None else times[order]

    def by_series(array: np.ndarray) -> list[np.ndarray] | np.ndarray:
        parts = roles.split_by(codes, roles.count_groups(series.labels), array)
        return parts if series.labels else parts[0]

    if options.use("lower"):
        options.note("Record lows were counted.")
    else:
        options.note("Record highs were counted; --lower counts lows.")
    years = None if times is None else by_series(times)
    data = Sequences.from_records(by_series(values), lower=options.lower, years=years, missing=[])
    options.series = _side_by_side(values, codes, times)
    options.years = None if times is None else np.unique(times)
    if ties := np.sum(data.ties):
        options.note(
            f"Values that only tied the record, and so are not counted as records: {ties:,.0f}."
        )
    return data.with_labels(series.labels)
