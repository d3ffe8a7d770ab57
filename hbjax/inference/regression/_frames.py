"""The columns of any kind of frame, in the few types that a formula is evaluated on."""

import decimal
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.frames import names_of

# In a formula, a dot on its own stands for all columns.
DOT = re.compile(r"(?<![\w)\]])\.(?!\w)")


def is_named_in(text: str, name: object) -> bool:
    """Whether the name stands in the text as a whole word."""
    return bool(re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text))


def columns_holding(data: Any, given: Collection[Any]) -> list[Any]:
    """The names of the columns that were given, by name or as the very same values."""
    arrays = [np.asarray(x) for x in given if not isinstance(x, str) and np.ndim(x) == 1]
    is_given = lambda name: any(np.array_equal(np.asarray(data[name]), x) for x in arrays)
    named = [x for x in given if isinstance(x, str)]
    return [name for name in names_of(data) if name in named or is_given(name)]


def _from_polars(column: Any) -> Any:
    """A Polars series as something that pandas takes. An enum keeps the order of its categories."""
    if column.dtype.is_integer() or column.dtype.is_float():
        return column.to_numpy()
    if column.dtype.base_type().__name__ == "Enum":
        categories = column.dtype.categories.to_list()
        return optional("pandas", "formula").Categorical(column.to_list(), categories)
    return column.to_list()


def plain(column: Any) -> Any:
    """A column as a pandas Series of wide NumPy numbers, of Python objects or of categories."""
    pandas = optional("pandas", "formula")
    if hasattr(column, "to_arrow") and not isinstance(column, pandas.Series):
        column = _from_polars(column)
    series = pandas.Series(column).reset_index(drop=True)
    if isinstance(series.dtype, pandas.CategoricalDtype):
        return series
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's categories
        return series.array.__arrow_array__().to_pandas()
    kind = series.dtype.kind
    if kind == "b" and not series.hasnans:
        return series.astype(bool)
    if kind in "iu" and not series.hasnans and series.max() < 2**63:
        return series.astype(np.int64)
    if kind in "iufb":
        return series.astype(float)
    if len(series) and kind == "O" and isinstance(series.iloc[0], decimal.Decimal):
        return series.astype(object).where(series.notna(), np.nan).astype(float)
    return series.astype(object) if kind in "OUS" else series


def frame_for(data: Any, text: str, not_in_dot: Collection[Any] = ()) -> Any:
    """The columns that the formula `text` may use, as a pandas frame."""
    pandas = optional("pandas", "formula")
    names = [name for name in names_of(data) if str(name) in text]
    if DOT.search(text):
        names = [x for x in names_of(data) if x not in not_in_dot or is_named_in(text, x)]
    if isinstance(data, Mapping):
        # A single value stands for all rows, as in pandas.
        rows = max((len(v) for v in data.values() if np.ndim(v)), default=1)
        data = {k: data[k] if np.ndim(data[k]) else [data[k]] * rows for k in names}
    else:
        rows = len(data)
    columns = {str(name): plain(data[name]) for name in names}
    if len(set(map(len, columns.values()))) > 1:
        lengths = ", ".join(f"{name!r} has {len(column):,}" for name, column in columns.items())
        raise ValueError(f"the columns differ in length: {lengths}")
    return pandas.DataFrame(columns, index=None if columns else range(rows))
