"""The layout `times` with the columns that a regression needs beside it."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax.tables import _checks as checks
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._times import Columns, detect, subjects


def _is_named(column: Column, formula: str) -> bool:
    name = re.escape(column.name)
    return bool(column.name and re.search(rf"(?<![\w.`]){name}(?![\w.`(])|`{name}`", formula))


def holds_numbers(table: Table, column: Column) -> bool:
    present = (cell for cell in column.encoded[1] if not table.is_declared_missing(cell))
    # A plan called "007" is a name.
    return column.is_numeric and not any(re.match(r"0\d", str(cell)) for cell in present)


def _covariate(table: Table, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Its numbers or its text, and NaN where it is missing."""
    if holds_numbers(table, column):
        numbers = table.numbers(column, whole=False, percent=True)
        return numbers, numbers
    gaps = table.parse(column, lambda cell: None if cell == "" else 0.0, "a label", blanks=False)
    return column.texts, gaps


def read_covariates(table: Table, formulas: Sequence[str]) -> tuple[Columns, Columns]:
    """The arguments of `regress` that describe the subjects, and the columns of the formulas."""
    is_named = lambda column: any(_is_named(column, formula) for formula in formulas)
    for role in ("time", "start", "entry", "count", "id"):
        table.given(role)
    table.roles |= dict.fromkeys(filter(is_named, table.free), "covariates")
    detect(table, grouped=False)
    found = subjects(table, merge=False)
    from_dates = found.pop("gone", None) is not None
    covariates = {c.name: _covariate(table, c) for c in filter(is_named, table.columns)}
    rows = checks.complete_rows(table, *found.values(), *(gaps for _, gaps in covariates.values()))
    if (ids := table.holding("id")) and not from_dates:  # rows with dates are merged already
        codes, labels = table.labels(ids)
        found["id"] = np.array(labels, object)[codes]
    return {k: x[rows] for k, x in found.items()}, {k: x[rows] for k, (x, _) in covariates.items()}
