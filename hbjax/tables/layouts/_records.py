"""The layout `records`: a series of values."""

import re

import numpy as np

from hbjax.data import Data, Sequences
from hbjax.tables import _roles as roles
from hbjax.tables._table import Column, Table
from hbjax.tables.layouts._series import row_order, series_columns

_SENTINEL = re.compile(r"-?9{2,}(\.9+)?")


def _refuse_sentinels(table: Table, column: Column, values: np.ndarray) -> None:
    """-99.9 and its kin are codes for "missing", if they lie far from all other values."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = np.concatenate([distinct[:3], distinct[-3:]])
    codes = [value for value in ends if _SENTINEL.fullmatch(f"{value:.10g}")]
    rest = np.setdiff1d(distinct, codes)
    for code in codes:
        if rest.size > 1 and max(rest[0] - code, code - rest[-1]) > 2 * (rest[-1] - rest[0]):
            remedy = f"If it is, pass --missing={code:.10g}; if not, --missing=none"
            hint = f"looks like a code for a missing value. {remedy}"
            table.check(column, values != code, hint)


def read_records(table: Table) -> Data:
    value, time, by = series_columns(table)
    numeric = [c for c in table.free if c.is_numeric]
    for narrower in (lambda c: not roles.is_identifier(c), lambda c: not c.is_flag):
        numeric = list(filter(narrower, numeric)) or numeric
    value = value or table.only("value", "values", numeric)
    values = table.numbers(value, whole=False, blanks=True, percent=True)
    if "none" not in table.missing:
        _refuse_sentinels(table, value, values)
    if np.isnan(values).any():
        gaps = np.isnan(values).sum()
        table.options.note(f"Missing values, which are not counted as trials: {gaps:,}.")
    codes, labels = roles.groups(table, by)
    order, times = row_order(table, time, codes)

    def in_order(column: np.ndarray) -> list[np.ndarray] | np.ndarray:
        series = roles.split_by(codes[order], len(labels or [0]), column[order])
        return series if labels else series[0]

    lower, highs = table.options.lower, "Record highs were counted; --lower counts lows."
    table.options.note("Record lows were counted." if lower else highs)
    years = None if times is None else in_order(times)
    data = Sequences.from_records(in_order(values), lower=lower, years=years)
    if ties := np.sum(data.ties):
        table.options.note(
            f"Values that only tied the record, and so are not counted as records: {ties:,.0f}."
        )
    return data.with_labels(labels)
