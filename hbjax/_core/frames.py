"""The columns and rows of a frame of pandas, Polars or pyarrow, or of a dict of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def names_of(data: Any) -> list[Any]:
    """The names of the columns."""
    if isinstance(data, Mapping):
        return list(data)
    return list(data.column_names if _is_arrow(data) else data.columns)


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow")


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, Mapping)


def column_of(data: Any, name: str) -> Any:
    if name not in names_of(data):
        raise ValueError(no_column(data, name))
    return data[name]


def no_column(data: Any, name: str) -> str:
    """The error message for a column that the data lack."""
    return f"data has no column {name!r}; it has {', '.join(map(repr, names_of(data)))}"


def some_rows(data: Any, rows: np.ndarray) -> Any:
    """A copy of the rows at these positions."""
    if _is_arrow(data):
        return {name: np.asarray(data[name])[rows] for name in names_of(data)}
    if not isinstance(data, Mapping):
        return data.iloc[rows] if hasattr(data, "iloc") else data[rows]

    def taken(column: Any) -> Any:
        if hasattr(column, "iloc"):
            return column.iloc[rows]
        if isinstance(column, list | tuple):
            return [column[row] for row in rows]
        return column[rows] if np.ndim(column) else column

    return {name: taken(column) for name, column in data.items()}
