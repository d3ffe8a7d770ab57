"""The columns and the order of the rows, for the layouts in which that matters."""

import re

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables._cells import any_number
from hbjax.tables._table import Column, Table

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T][\d:.]+)?)?")


def series_columns(table: Table) -> tuple[Column | None, Column | None, Column | None]:
    value = table.given("value") or table.given("count", "value")
    time = table.given("time")
    by = table.given("by", "group")
    by = by or table.named("group", ["group"])
    if time is None and len(table.free) + (value is not None) > 1:
        first = table.free[0]
        numbers = [any_number(cell) for cell in first.sample]
        steps = set() if None in numbers or first.is_flag else set(np.diff(numbers[:50]).tolist())  # type: ignore[arg-type]
        dated = all(_ISO_DATE.fullmatch(str(cell)) for cell in first.sample)
        ordered = steps in ({1}, {-1}) or dated
        time = table.assign(first, "time") if ordered else table.named("time", roles.TIME)
    return value, time, by


def row_order(
    table: Table, time: Column | None, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The order of the rows by group and time, and their times if those are numbers."""
    if time is not None and time.is_numeric:
        times = keys = table.numbers(time, whole=False)
        table.check(time, ~np.isnan(times), "must be a time")
    elif time is not None and all(_ISO_DATE.fullmatch(str(cell)) for cell in time.encoded[1]):
        times, keys = None, np.argsort(np.argsort(time.encoded[1]))[time.encoded[0]]  # type: ignore[arg-type]
    else:
        table.options.note("The rows were taken in their order.")
        return np.argsort(codes, kind="stable"), None
    order = np.lexsort((keys, codes))
    twice = (np.diff(keys[order]) == 0) & (np.diff(codes[order]) == 0)
    if twice.any():
        remedy = "name the groups with --by, or a finer time with --time"
        table.fail(time, order[1:][twice].min(), f"occurs twice in one series; {remedy}")
    if (np.diff(order)[np.diff(codes[order]) == 0] < 0).any():
        table.options.note(f"The rows were sorted by column {time.label!r}.")
    return order, times
