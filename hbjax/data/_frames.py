"""Slips that the labels of a data frame reveal, and that its bare numbers would hide."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from hbjax._core.types import Values

_FEW_ROWS = 5
_FIRST_YEAR = 1000
_LAST_YEAR = 2200


def warn_of_row_numbers(table: Any, values: Values) -> None:
    """In a table of species, a column that counts up by 1 is likely to number the rows."""
    if not hasattr(table, "columns") or len(table) < _FEW_ROWS:
        return
    steps = np.diff(values, axis=0)
    for place in np.flatnonzero((steps == 1).all(axis=0)):
        warnings.warn(
            f"The column {table.columns[place]!r} numbers the rows, but is counted as a species. "
            "Drop it, or make it the index.",
            stacklevel=3,
        )


def _as_years(labels: Iterable[Any]) -> np.ndarray | None:
    """Three or more labels, if they are years: mostly a few apart, unlike the ids of stations."""
    try:
        years = np.array([float(getattr(label, "year", label)) for label in labels])
    except (TypeError, ValueError):
        return None
    if len(years) < 3 or not np.all((years > _FIRST_YEAR) & (years < _LAST_YEAR)):
        return None
    return years if 0 < np.median(np.diff(np.sort(years))) <= 10 else None


def _has_a_year_label(labels: Iterable[Any]) -> bool:
    return any(str(label).casefold() in ("year", "date") for label in labels)


def years_of(values: Any) -> np.ndarray | None:
    """The years that label a frame's columns or a column's rows. It raises if they mislead."""
    index: Any = values.index if hasattr(values, "iloc") else np.empty(0)
    columns = getattr(values, "columns", index)
    years = _as_years(columns)
    if hasattr(values, "columns"):
        in_rows = years is None and (_as_years(index) is not None or index.dtype.kind == "M")
        if in_rows or _has_a_year_label([*columns, *index]):
            raise ValueError(
                "values needs a row for each series and a column for each year. Pass frame.T, "
                'once the years are its index: frame.set_index("year").T'
            )
    if years is not None:
        steps = np.diff(years)
        if (odd := np.flatnonzero((steps <= 0) | (steps != np.median(steps)))).size:
            raise ValueError(
                f"the year {years[odd[0] + 1]:g} follows {years[odd[0]]:g}, but they must rise in "
                "even steps. Sort them, and reindex so that a year with no values holds NaN"
            )
    return years
