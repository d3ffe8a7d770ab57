"""A user's arrays, frames and sparse matrices, as the constructors of data take them."""

from typing import Any

import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, namespace, numbers
from hbjax._core.labels import Labels
from hbjax._core.types import Numbers


def last_axis(name: str, array: Any, meaning: str) -> Any:
    if array.ndim == 0:
        raise ValueError(f"{name} must be an array whose last axis is {meaning}, not one number")
    return array


def row_labels(table: Numbers) -> Labels | None:
    """The row labels of a data frame whose rows are data sets."""
    index: Any = getattr(table, "index", None)
    is_frame = hasattr(index, "tolist") and getattr(table, "ndim", 0) == 2
    return tuple(index.tolist()) if is_frame else None


def is_sparse(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse")


def sparse_rows(name: str, matrix: Any) -> Any:
    """A copy of one of SciPy's matrices, by rows, with one stored entry for each that is not 0."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}, but a sparse one needs two axes")
    rows = matrix.tocsr().astype(float)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def ragged(name: str, value: Any, fill: float) -> Any:
    """`value` as a float array; sequences of unequal length are filled up to the longest."""
    is_row = lambda row: hasattr(row, "__len__") and getattr(row, "ndim", 1) > 0
    nested = isinstance(value, list | tuple) and all(map(is_row, value))
    uneven = nested and len(set(map(len, value))) > 1
    if uneven and not is_traced([row for row in value if isinstance(row, Array)]):
        rows = [np.asarray(numbers(name, row)) for row in value]
        if all(row.ndim == 1 for row in rows):
            table = np.full((len(rows), max(map(len, rows))), float(fill))
            for line, row in zip(table, rows, strict=True):
                line[: len(row)] = row
            return table
    array = numbers(name, value)
    return array if is_traced(array) else np.asarray(array)


def positions(array: Any, first: int = 0) -> Any:
    """The position along the last axis, for every entry."""
    xp = namespace(array)
    places = xp.arange(first, first + array.shape[-1], dtype=float_type())
    return xp.broadcast_to(places, array.shape)
