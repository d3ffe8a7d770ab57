"""The columns and the order of the rows, for the layouts in which that matters."""

import re

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import any_number
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, parse_label

_LAST_YEAR = 2200


def _is_years(column: Column) -> bool:
    years = column.figures
    steps = np.sign(np.diff(years))
    inside = (years >= FIRST_YEAR) & (years <= _LAST_YEAR) & (years % 1 == 0)
    return column.is_numeric and inside.all() and len(set(steps)) == 1 and not column.repeats


def _unit_column(table: Table, unit: str) -> Column | None:
    found = [c for c in table.free if known.UNIT.get(c.key) == unit and len(c.key) > 1]
    return found[0] if len(found) == 1 else None


def _date_in_parts(table: Table) -> Column | None:
    """Columns for the year, the month and perhaps the day."""
    year, month, day = (_unit_column(table, unit) for unit in ("year", "month", "day"))
    if not (year and month and year.repeats):
        return None
    table.roles |= dict.fromkeys(filter(None, (year, month, day)), "part of the date")
    return year


def time_column(table: Table) -> Column | None:
    if (parts := table.holding("part of the date")) is None:
        return table.holding("time")
    number = lambda part: calendar.month_number(part) or any_number(part) or 0
    codes, texts = parts.encoded
    dates = ["-".join(f"{number(part):.0f}" for part in str(text).split(", ")) for text in texts]
    return Column.of(parts.name, parts.position, codes, list(dates))


def _find_time(table: Table, grouped: bool, has_value: bool) -> Column | None:
    """A date or a year comes before the number of the row."""
    first = table.free[0]
    holds_numbers = first.is_numeric and not first.is_flag
    steps = set(np.diff(first.figures[:50]).tolist()) if holds_numbers else None
    counting = steps in ({1}, {-1})
    usable = lambda c: grouped or not c.repeats or not counting
    if time := _date_in_parts(table) or table.sole("time", lambda c: c.holds_dates and usable(c)):
        return time
    if counting and not (roles.is_identifier(first) and len(table.free) + has_value > 2):
        return table.assign(first, "time")
    numeric = [column for column in table.free if column.is_numeric]
    is_value = lambda c: c.is_duration or ([c] == numeric[-1:] and not has_value)
    timed = lambda c: usable(c) and not c.is_duration
    time = table.named("time", known.TIME, lambda c: timed(c) and not (counting and is_value(c)))
    time = time or table.named("time", {"year"}, timed)
    time = time or table.sole("time", lambda c: _is_years(c) and not is_value(c))
    return time or (table.assign(first, "time") if counting else None)


def series_columns(table: Table) -> tuple[Column | None, Column | None, Column | None]:
    every = table.options.use("value") == "all" and not table.find("value", "all")
    value = None if every else table.given("value") or table.given("count", "value")
    time, by = table.given("time"), table.given_groups()
    by = by or table.named("group", ["group"])
    if time is None and table.free and len(table.free) + (value is not None) > 1:
        time = _find_time(table, by is not None, value is not None)
    return value, time, by


def _moments(table: Table, time: Column) -> np.ndarray:
    """The order of day and month is asked for only if the rows' own order does not tell it."""
    codes, cells = time.encoded
    if (filled := list(map(calendar.filled_in, cells))) != cells:
        table.options.note("A month or a day of 00 is not known, and was taken as the first.")
        time = Column.of(time.name, time.position, codes, filled)
    found = table.date_readings(time)
    sorted_rows = lambda x: len(set(np.sign(np.diff(x[codes]).astype(np.int64)))) < 2
    found = {order: x for order, x in found.items() if sorted_rows(x)} or found
    if len({np.argsort(x, kind="stable").tobytes() for x in found.values()}) == 1:
        found = dict(list(found.items())[:1])
    moments = table.one_reading(time, found)
    if (moments > np.datetime64("today")).any() and not re.search(r"\d{4}", str(cells[0])):
        latest = np.nanmax(moments).astype("datetime64[Y]")
        table.options.warn(
            f"Years of two digits were read as late as {latest}. If those lie a century earlier, "
            "the order is wrong: write the years in full."
        )
    return table.show(time, moments[codes])


def times_of(table: Table, time: Column | None) -> np.ndarray | None:
    """Numbers or moments, or None if the column has neither."""
    if time is None:
        return None
    if time.holds_dates and not (time.is_numeric and table.options.layout == "sequence"):
        times = _moments(table, time)
    elif time.is_numeric:
        times = table.numbers(time, whole=False)
    else:
        labels = list(map(parse_label, time.encoded[1]))
        if None in labels or len({label and label.wording for label in labels}) > 1:
            return None
        times = np.array([label and label.first for label in labels])[time.encoded[0]]
    table.check(time, ~np.isnan(times), "must be a time")
    return times


def row_order(
    table: Table, time: Column | None, times: np.ndarray | None, codes: np.ndarray
) -> np.ndarray:
    """By group and time."""
    if time is None or times is None:
        say = table.options.warn if time else table.options.note
        say("The rows were taken in their order.")
        return np.argsort(codes, kind="stable")
    remedy = "name the groups with --by, or a finer time with --time"
    order = table.strict_order(time, (times, codes), f"occurs twice in one series; {remedy}")
    if (np.diff(order)[np.diff(codes[order]) == 0] < 0).any():
        table.options.note(f"The rows were sorted by column {time.label!r}.")
    return order
