"""Finding the periods and the data sets of a table by period, wide or long."""

import re
from typing import Any

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables._cells import any_number
from hbjax.tables._frame import counts_up
from hbjax.tables._table import Column, Table


def _header_periods(columns: list[Column]) -> bool:
    """Whether the names of the columns count periods, as 0, 1, 2 or "Month 1", "Month 2" do."""
    unit = rf"^({'|'.join(roles.TIME)}|m|y|w|d|q|p)[\s_.]*(?=\d)"
    return counts_up([re.sub(unit, "", column.name, flags=re.I) for column in columns], least=2)


def periods_down(
    table: Table, counted: tuple[str, ...]
) -> tuple[Table, Column | None, list[Column], Column | None]:
    """The table with its periods running down the rows; its time, values and group columns."""
    time, by = table.given("time"), table.given("by", "group")
    value = table.given("count") or table.given("value", "count")
    numeric = roles.without_totals(table, [c for c in table.free if c.is_numeric or not c.sample])
    if time is None and value is None:
        unlabelled = not table.free or (table.free[0] in numeric and _header_periods(numeric))
        label = by or (None if unlabelled else table.free[0])
        across = [c for c in numeric if c is not label]
        sized = across and across[0].key in ("size", "cohort_size", "customers", "users", "n")
        if label is not None and sized and _header_periods(across[1:]):
            remedy = "rename it 0 if it is period 0, or remove it"
            raise ValueError(f"column {across[0].label!r} looks like the cohorts' sizes; {remedy}")
        # Numbered groups beside a column of periods are not periods, unless they start at 0.
        timed = label is not None and label.key in roles.TIME and label.key != "year"
        listed_down = label and timed and counts_up(label.sample, least=2)
        if _header_periods(across) and (not listed_down or any_number(across[0].name) == 0):
            for column in across:
                table.assign(column, "periods")
            turned = table.transposed(label and table.assign(label, "group"), across)
            table.options.note("Each row is one data set, and its periods run across.")
            return turned, turned.columns[0], turned.columns[1:], None

    time = time or table.named("time", roles.TIME)
    if time is None and len(table.free) + (value is not None) > 1:
        first = next((c for c in table.free if c.is_numeric), table.free[0])
        distinct = len(set(table.free[0].sample)) == len(table.free[0].sample)
        leading = table.free[0] if table.options.layout == "survivors" and distinct else first
        time = table.assign(leading, "time")
    repeats = time is not None and len(set(time.sample)) < len(time.sample)
    by = by or (table.named("group", roles.GROUP) if repeats else None)
    words = [c for c in table.free if not c.is_numeric and c.sample]
    if by is None and repeats and len(words) == 1:
        by = table.assign(words[0], "group")
    numeric = [c for c in numeric if c in table.free and (c.sample or c.name)]
    if value is None and (by or repeats or not numeric):
        value = table.named("count", (*roles.COUNT, *counted))
        value = value or table.only("count", "count", numeric)
    if by is None and repeats and len(table.free) == 1:
        by = table.assign(table.free[0], "group")
    return table, time, [value] if value else [table.assign(c, "data sets") for c in numeric], by


def long_form(
    table: Table, values: list[Column], by: Column | None, read: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str] | None]:
    """The value, the row and the data set of every cell; and the data sets' labels."""
    rows, (codes, labels) = np.arange(len(table.lines)), roles.groups(table, by)
    if len(values) > 1:
        codes, labels = np.repeat(np.arange(len(values)), len(rows)), [c.label for c in values]
    return np.concatenate([read(c) for c in values]), np.tile(rows, len(values)), codes, labels


def refuse_repeats(table: Table, time: Column, rows: np.ndarray, *keys: np.ndarray) -> None:
    order = np.lexsort(keys)
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if same.any():
        problem = "occurs twice in one data set; name the column of groups with --by"
        table.fail(time, rows[order[1:][same]].min(), problem)
