"""The layout `times` with the columns that a regression needs beside it."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax.tables import _cells
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._times import Columns, subjects


def _is_named(column: Column, formula: str) -> bool:
    name = re.escape(column.name)
    return bool(column.name and re.search(rf"(?<![\w.`]){name}(?![\w.`(])|`{name}`", formula))


def _covariate(table: Table, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Its numbers or its text, and NaN where it is missing."""
    codes, cells = column.encoded
    present = [cell for cell in cells if not table.is_declared_missing(cell)]
    # A plan called "007" is a name.
    if column.is_numeric and not any(re.match(r"0\d", str(cell)) for cell in present):
        numbers = table.numbers(column, whole=False, percent=True)
        return numbers, numbers
    gaps = table.parse(column, lambda cell: None if cell == "" else 0.0, "a label", blanks=False)
    return np.array(list(map(_cells.as_label, cells)), object)[codes], gaps


def read_covariates(table: Table, formulas: Sequence[str]) -> tuple[Columns, Columns]:
    """The arguments of `from_times`, and the columns that the formulas name."""
    named = [c for c in table.columns if any(_is_named(c, formula) for formula in formulas)]
    of_subjects = "time", "start", "entry", "count"
    given = {table.find(role, getattr(table.options, role)) for role in of_subjects}
    table.roles |= dict.fromkeys((c for c in named if c not in given), "covariates")
    found = subjects(table, grouped=False, merge=False)
    covariates = {column.name: _covariate(table, column) for column in named}
    rows = roles.complete_rows(table, *found.values(), *(gaps for _, gaps in covariates.values()))
    return {k: x[rows] for k, x in found.items()}, {k: x[rows] for k, (x, _) in covariates.items()}
