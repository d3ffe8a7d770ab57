"""The layout `times` with the columns that a regression needs beside it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbjax.tables import _checks as checks
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._times import SubjectArrays, detect, read_subjects


class _Covariate(NamedTuple):
    """A parsed column that a formula names."""

    values: np.ndarray  # numbers or text, for each row
    is_missing: np.ndarray  # a mask of the rows whose cell --missing names


def _is_in_formulas(column: Column, formulas: Sequence[str]) -> bool:
    """Whether some formula has the column's name in backticks, or as a word that is not called."""
    if not column.name:
        return False
    name = re.escape(column.name)
    pattern = rf"(?<![\w.`]){name}(?![\w.`(])|`{name}`"
    return any(re.search(pattern, formula) for formula in formulas)


def holds_numbers(table: Table, column: Column) -> bool:
    """Whether a column is numbers with no leading zeros. A plan called "007" is a name."""
    present = (cell for cell in column.distinct if not table.is_declared_missing(cell))
    return column.is_numeric and not any(re.match(r"0\d", str(cell)) for cell in present)


def _parse_covariate(table: Table, column: Column) -> _Covariate:
    """Parse a column as numbers or as text. An empty cell is refused."""
    if holds_numbers(table, column):
        numbers = table.numbers(column, whole=False, percent=True)
        return _Covariate(numbers, np.isnan(numbers))
    zeros = table.parse(column, lambda cell: None if cell == "" else 0.0, "a label", blanks=False)
    return _Covariate(column.texts, np.isnan(zeros))


def read_covariates(table: Table, formulas: Sequence[str]) -> tuple[SubjectArrays, SubjectArrays]:
    """Return the arguments of `regress` that describe the subjects, and the formulas' columns."""
    for role in ("time", "start", "entry", "count", "id"):
        table.assign_given(role)
    for column in table.unassigned:
        if _is_in_formulas(column, formulas):
            table.assign(column, "covariates")
    detect(table, grouped=False)
    subjects = read_subjects(table, merge=False)
    from_dates = subjects.pop("gone", None) is not None  # only dates give that array

    covariates = {
        column.name: _parse_covariate(table, column)
        for column in table.columns
        if _is_in_formulas(column, formulas)
    }
    gaps = [covariate.is_missing for covariate in covariates.values()]
    complete = checks.complete_rows(table, *subjects.values(), *gaps)
    ids = table.column_for("id")
    if ids and not from_dates:  # rows with dates are merged already
        codes, labels = table.labels(ids)
        subjects["id"] = np.array(labels, object)[codes]
    return (
        {name: array[complete] for name, array in subjects.items()},
        {name: covariate.values[complete] for name, covariate in covariates.items()},
    )
