"""Formulas. formulaic evaluates them; this gives it plain columns, and words its faults."""

import copy
import decimal
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hbjax._core.extras import optional

# For each column that a formula uses: its categories in order, or None if it is not categorical.
Kinds = dict[str, Any]


def _names(data: Any) -> list[Any]:
    return list(data) if isinstance(data, Mapping) else list(data.columns)


def column_of(data: Any, name: str) -> Any:
    if name not in _names(data):
        raise ValueError(_no_column(data, name))
    return data[name]


def _no_column(data: Any, name: str) -> str:
    return f"data has no column {name!r}; it has {', '.join(map(repr, _names(data)))}"


def _plain(column: Any) -> Any:
    """A column as a pandas Series of wide NumPy numbers, of Python objects or of categories."""
    pandas = optional("pandas", "formula")
    if hasattr(column, "to_arrow") and not isinstance(column, pandas.Series):  # Polars
        is_enum = column.dtype.base_type().__name__ == "Enum"
        levels = column.dtype.categories.to_list() if is_enum else None
        numeric = column.dtype.is_integer() or column.dtype.is_float()
        column = column.to_numpy() if numeric else column.to_list()
        column = column if levels is None else pandas.Categorical(column, levels)
    series = pandas.Series(column).reset_index(drop=True)
    if isinstance(series.dtype, pandas.CategoricalDtype):
        return series
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's categories
        return series.array.__arrow_array__().to_pandas()
    if series.dtype.kind in "iufb":
        narrow = series.dtype.kind in "iu" and not series.hasnans
        if series.dtype.kind == "b" and not series.hasnans:
            return series.astype(bool)
        return series.astype(np.int64 if narrow and series.max() < 2**63 else float)
    if len(series) and series.dtype.kind == "O" and isinstance(series.iloc[0], decimal.Decimal):
        return series.astype(object).where(series.notna(), np.nan).astype(float)
    return series.astype(object) if series.dtype.kind in "OUS" else series


def _frame(data: Any, text: str) -> Any:
    """The columns that a formula may use. A dot on its own stands for all of them."""
    pandas, everything = optional("pandas", "formula"), re.search(r"(?<![\w)\]])\.(?!\w)", text)
    names = [name for name in _names(data) if everything or str(name) in text]
    if isinstance(data, Mapping):
        # A single value stands for all rows, as in pandas.
        rows = max((len(v) for v in data.values() if np.ndim(v)), default=1)
        data = {k: data[k] if np.ndim(data[k]) else [data[k]] * rows for k in names}
    else:
        rows = len(data)
    columns = {str(name): _plain(data[name]) for name in names}
    if len(set(map(len, columns.values()))) > 1:
        lengths = ", ".join(f"{name!r} has {len(column):,}" for name, column in columns.items())
        raise ValueError(f"the columns differ in length: {lengths}")
    return pandas.DataFrame(columns, index=None if columns else range(rows))


def _evaluate(formula: Any, frame: Any, data: Any) -> Any:
    formulaic = optional("formulaic", "formula")
    try:
        return formulaic.model_matrix(formula, frame, na_action="raise", context={})
    except (formulaic.errors.FormulaicError, ValueError) as error:
        raise ValueError(_cause(error, frame, data)) from None


def _cause(error: Exception, frame: Any, data: Any) -> str:
    message = str(error).splitlines()[0]
    pattern = r"NameError: (?:name '(.*)' is not defined|`(.*)` is not present)"
    if unknown := re.search(pattern, message):
        return _no_column(data, unknown[1] or unknown[2])
    for name, column in frame.items():
        if column.hasnans and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", message):
            missing = np.asarray(column.isna())
            where = f"{missing.sum():,} rows, the first at position {missing.argmax()}"
            return f"column {name!r} is missing in {where}; drop or fill them"
    return f"the formula cannot be used: {message}"


def fitted_matrix(formula: str, data: Any, keep_unused: bool) -> tuple[Any, Kinds]:
    """The model matrix of a formula, and what new rows must know of the columns.

    A category with no row would be a column of zeros, which only a penalised fit can keep.
    """
    if data is None:
        raise TypeError("a formula needs the frame that holds its columns: pass data=frame")
    frame, kinds = _frame(data, formula), {}
    for name, column in frame.items():
        categorical = column.dtype == "category"
        if categorical and not keep_unused:
            frame[name] = column.cat.remove_unused_categories()
        kinds[name] = frame[name].dtype if categorical else None
    matrix = _evaluate(formula, frame, data)
    if hasattr(matrix, "lhs"):
        raise ValueError(f"the formula {formula!r} has a left side; give the times as `times`")
    if not hasattr(matrix, "columns"):
        raise ValueError(f"the formula {formula!r} has several parts; the second is `dispersion`")
    return matrix, kinds


def _categories(spec: Any) -> dict[str, list[Any]]:
    states = {factor: state.get("categories") for factor, (_, state) in spec.encoder_state.items()}
    return {factor: list(levels) for factor, levels in states.items() if levels is not None}


def _like_fitted(column: Any, kind: Any) -> Any:
    """A new column with the fit's categories and then any others, or with none if it had none."""
    pandas = optional("pandas", "formula")
    if column.dtype == "category":
        column = _plain(column.tolist())
    if kind is None:
        return column
    others = [value for value in column.dropna().unique().tolist() if value not in kind.categories]
    return pandas.Categorical(column, [*kind.categories, *others], kind.ordered)


def new_matrix(spec: Any, kinds: Kinds | None, data: Any) -> Any:
    """The model matrix of new rows, in the fit's encoding whatever their own types."""
    pandas, formulaic = optional("pandas", "formula"), optional("formulaic", "formula")
    if kinds is None:  # an old pickle
        kinds = {name: pandas.CategoricalDtype(v) for name, v in _categories(spec).items()}
    frame = _frame(data, " ".join([*kinds, *map(str, spec.factor_variables)]))
    for name, column in frame.items():
        frame[name] = _like_fitted(column, kinds.get(name))
    # formulaic writes into the specification that it is given.
    encode = lambda **changes: _evaluate(copy.deepcopy(spec).update(**changes), frame, data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            matrix = encode()
        except (ValueError, formulaic.errors.DataMismatchWarning) as error:
            # An encoding from scratch shows which factor differs.
            warnings.simplefilter("ignore")
            _refuse_differences(spec, encode(encoder_state={}, structure=None).model_spec)
            raise ValueError(f"the new rows do not match the fit: {error}") from None
    _refuse_differences(spec, matrix.model_spec)
    return matrix


def _refuse_differences(fitted: Any, new: Any) -> None:
    known, found = _categories(fitted), _categories(new)
    for factor, (kind, _) in new.encoder_state.items():
        name, before = re.sub(r"^C\((\w+)[,)].*", r"\1", factor), fitted.encoder_state[factor][0]
        if kind is not before:
            now = f"column {name!r} is {kind.value} in the new rows"
            raise ValueError(f"{now}, but was {before.value} in the fit")
        if unseen := [level for level in found.get(factor, ()) if level not in known[factor]]:
            fault = f"column {name!r} has the category {unseen[0]!r}, which the fit has not seen"
            raise ValueError(f"{fault}; it knows {known[factor]}")


def fingerprint(spec: Any) -> str:
    """Equal for two specifications that encode all rows alike."""
    with np.printoptions(threshold=2**31, floatmode="unique"):
        return repr((str(spec.formula), spec.transform_state, _categories(spec)))
