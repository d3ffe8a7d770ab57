"""The layout `times` with the columns that a regression needs beside it."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax.tables import _cells
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._options import Name
from hbjax.tables._table import Table
from hbjax.tables.layouts._times import Columns, subjects


def _is_named(column: Column, formula: str) -> bool:
    name = re.escape(column.name)
    return bool(column.name and re.search(rf"(?<![\w.`]){name}(?![\w.`(])|`{name}`", formula))


def holds_numbers(table: Table, column: Column) -> bool:
    present = [cell for cell in column.encoded[1] if not table.is_declared_missing(cell)]
    # A plan called "007" is a name.
    return column.is_numeric and not any(re.match(r"0\d", str(cell)) for cell in present)


def _covariate(table: Table, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Its numbers or its text, and NaN where it is missing."""
    codes, cells = column.encoded
    if holds_numbers(table, column):
        numbers = table.numbers(column, whole=False, percent=True)
        return numbers, numbers
    gaps = table.parse(column, lambda cell: None if cell == "" else 0.0, "a label", blanks=False)
    return np.array(list(map(_cells.as_label, cells)), object)[codes], gaps


def read_covariates(table: Table, formulas: Sequence[str], id: Name) -> tuple[Columns, Columns]:
    """The arguments of `regress` that describe the subjects, and the columns of the formulas."""
    named = [c for c in table.columns if any(_is_named(c, formula) for formula in formulas)]
    flags = {role: getattr(table.options, role) for role in ("time", "start", "entry", "count")}
    given = {table.find(role, name) for role, name in flags.items() if name is not None}
    ids = None if id is None else table.assign(table.require("id", id), "id")
    table.roles |= dict.fromkeys((c for c in named if c not in {*given, ids}), "covariates")
    found = subjects(table, grouped=False, merge=False)
    from_dates = found.pop("gone", None) is not None
    if ids is not None and from_dates:
        raise ValueError("--id needs each episode's time as the subject's age, and not as dates")
    covariates = {column.name: _covariate(table, column) for column in named}
    rows = roles.complete_rows(table, *found.values(), *(gaps for _, gaps in covariates.values()))
    if ids is not None:
        codes, labels = table.labels(ids)
        found["id"] = np.array(labels, object)[codes]
    return {k: x[rows] for k, x in found.items()}, {k: x[rows] for k, (x, _) in covariates.items()}
