"""What the layouts `sequence` and `records` share: the column of times, and the rows' order."""

import re

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import any_number
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, parse_label

# A larger number is not taken for a year.
_LAST_YEAR = 2200


def _holds_years(column: Column) -> bool:
    """Whether a column holds whole numbers that could be years, and only rise or only fall."""
    numbers = column.sample_numbers
    could_be_years = (numbers >= FIRST_YEAR) & (numbers <= _LAST_YEAR) & (numbers % 1 == 0)
    go_one_way = len(set(np.sign(np.diff(numbers)))) == 1
    return column.is_numeric and could_be_years.all() and go_one_way and not column.repeats


def _counts_by_one(column: Column) -> bool:
    """Whether a column starts with numbers that go up by 1, or down by 1."""
    if not column.is_numeric or column.is_flag:
        return False
    steps = set(np.diff(column.sample_numbers[:50]).tolist())
    return steps in ({1}, {-1})


def _column_named_as(table: Table, unit: str) -> Column | None:
    """The one unassigned column named as this unit of time. A letter such as "y" is too little."""
    named = [
        column
        for column in table.unassigned
        if vocabulary.TIME_UNIT.get(column.key) == unit and len(column.key) > 1
    ]
    return named[0] if len(named) == 1 else None


def _find_date_in_parts(table: Table) -> Column | None:
    """Assign columns for the year, the month and perhaps the day, and return that of the year."""
    year = _column_named_as(table, "year")
    month = _column_named_as(table, "month")
    day = _column_named_as(table, "day")
    if not (year and month and year.repeats):
        return None
    table.roles |= dict.fromkeys(filter(None, (year, month, day)), "part of the date")
    return year


def _find_time(table: Table, has_groups: bool, has_values: bool) -> Column | None:
    """Assign the column that orders the rows. A date or a year comes before a row's number."""
    first = table.unassigned[0]
    first_counts = _counts_by_one(first)

    def can_order_rows(column: Column) -> bool:
        # Where the first column counts the rows, it is better than a time that repeats.
        return has_groups or not column.repeats or not first_counts

    if year := _find_date_in_parts(table):
        return year
    if dates := table.assign_if_unique("time", lambda c: c.holds_dates and can_order_rows(c)):
        return dates
    # An id gives way if the table has room for a time beside it and the values.
    may_give_way = roles.is_identifier(first) and len(table.unassigned) + has_values > 2
    if first_counts and not may_give_way:
        return table.assign(first, "time")

    numeric = table.unassigned_numeric

    def may_be_the_values(column: Column) -> bool:
        is_last_numeric = bool(numeric) and column is numeric[-1]
        return column.is_duration or (is_last_numeric and not has_values)

    def may_be_the_time(column: Column) -> bool:
        return can_order_rows(column) and not column.is_duration

    def is_not_a_result(column: Column) -> bool:  # in a list of races, "time" is the values
        return may_be_the_time(column) and not (first_counts and may_be_the_values(column))

    time = (
        table.assign_by_name("time", vocabulary.TIME, is_not_a_result)
        or table.assign_by_name("time", {"year"}, may_be_the_time)
        or table.assign_if_unique("time", lambda c: _holds_years(c) and not may_be_the_values(c))
    )
    if time is None and first_counts:
        return table.assign(first, "time")
    return time


def assign_series_roles(table: Table) -> tuple[Column | None, Column | None, Column | None]:
    """Assign and return the values if the user names them, and any times and groups."""
    takes_every_column = table.options.use("value") == "all" and not table.find("value", "all")
    values = None
    if not takes_every_column:
        values = table.assign_given("value") or table.assign_given("count", "value")
    time = table.assign_given("time")
    by = table.assign_given_groups() or table.assign_by_name("group", ["group"])
    needed_for_values = 1 if values is None else 0
    if time is None and len(table.unassigned) > needed_for_values:
        time = _find_time(table, has_groups=by is not None, has_values=values is not None)
    return values, time, by


def time_column(table: Table) -> Column | None:
    """The column of times. A date in parts is put together, as in "2025-1-31"."""
    parts = table.column_for("part of the date")
    if parts is None:
        return table.column_for("time")

    def as_date(joined: str) -> str:
        numbers = [calendar.month_number(x) or any_number(x) or 0 for x in joined.split(", ")]
        return "-".join(f"{number:.0f}" for number in numbers)

    return Column.of(
        parts.name, parts.position, parts.codes, [as_date(str(cell)) for cell in parts.distinct]
    )


def _likely_readings(readings: dict[str, np.ndarray], codes: np.ndarray) -> dict[str, np.ndarray]:
    """Narrow the orders of day and month, so that the user is asked only if it matters.

    Orders in which the rows are sorted come first. If those left all sort the rows alike, the first
    of them will do.
    """

    def sorts_the_rows(dates: np.ndarray) -> bool:
        directions = np.sign(np.diff(dates[codes]).astype(np.int64))
        return len(set(directions)) < 2

    sorting = {order: dates for order, dates in readings.items() if sorts_the_rows(dates)}
    readings = sorting or readings
    rankings = {np.argsort(dates, kind="stable").tobytes() for dates in readings.values()}
    if len(rankings) > 1:
        return readings
    first = next(iter(readings))
    return {first: readings[first]}


def _parse_dates(table: Table, time: Column) -> np.ndarray:
    """Parse a column of dates, with an entry for each row."""
    codes, cells = time.encoded
    filled = list(map(calendar.fill_unknown_parts, cells))
    if filled != cells:
        table.options.note("A month or a day of 00 is not known, and was taken as the first.")
        time = Column.of(time.name, time.position, codes, filled)
    distinct_dates = table.only_reading(time, _likely_readings(table.date_readings(time), codes))
    has_short_years = not re.search(r"\d{4}", str(cells[0]))
    if has_short_years and (distinct_dates > np.datetime64("today")).any():
        latest = np.nanmax(distinct_dates).astype("datetime64[Y]")
        table.options.warn(
            f"Years of two digits were read as late as {latest}. If those lie a century earlier, "
            "the order is wrong: write the years in full."
        )
    dates = distinct_dates[codes]
    table.record_preview(time, dates)
    return dates


def read_times(table: Table, time: Column | None) -> np.ndarray | None:
    """Each row's time as a number or a date. None if there is no column, or it has neither."""
    if time is None:
        return None
    numbers_trials = time.is_numeric and table.options.layout == "sequence"
    if time.holds_dates and not numbers_trials:
        times = _parse_dates(table, time)
    elif time.is_numeric:
        times = table.numbers(time, whole=False)
    else:  # labels such as "Trial 3"
        labels = [label for cell in time.distinct if (label := parse_label(cell))]
        if len(labels) < len(time.distinct) or len({label.wording for label in labels}) > 1:
            return None
        times = np.array([label.first for label in labels])[time.codes]
    table.check(time, ~np.isnan(times), "must be a time")
    return times


def row_order(
    table: Table, time: Column | None, times: np.ndarray | None, codes: np.ndarray
) -> np.ndarray:
    """The order of the rows by group, and then by time or else as the file has them."""
    if time is None or times is None:
        table.options.tell("The rows were taken in their order.", warn=time is not None)
        return np.argsort(codes, kind="stable")
    remedy = "name the groups with --by, or a finer time with --time"
    order = table.strict_order(time, (times, codes), f"occurs twice in one series; {remedy}")
    in_one_group = np.diff(codes[order]) == 0
    if (np.diff(order)[in_one_group] < 0).any():
        table.options.note(f"The rows were sorted by column {time.label!r}.")
    return order
