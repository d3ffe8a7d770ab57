"""Formulas, such as "plan + age". The library formulaic turns them into design matrices.

This module gives it plain columns, words its errors, and sees that new rows are encoded as those of
the fit were. A `spec` is formulaic's `ModelSpec`: a formula with what it has learnt from the data.
"""

import copy
import re
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.frames import no_column
from hbjax.inference.regression._frames import frame_for, is_named_in, plain

# For each column that a formula uses: its categories in order, or None if it is not categorical.
Kinds = dict[str, Any]
# Transforms that replace formulaic's, whose exp10(x) is x**10.
MENDED = {"exp10": lambda x: np.power(10.0, x)}
# So many rows are encoded again, each by itself, to see whether a formula depends on the others.
_MOST_ROWS_TRIED = 12


class FittedFormula(NamedTuple):
    matrix: Any
    kinds: Kinds
    rowwise: bool  # whether it encodes a row alone as it did among the others


def _factors(spec: Any) -> list[Any]:
    return [factor for term in spec.formula for factor in term.factors]


def _columns_used(spec: Any, kinds: Kinds, data: Any) -> Any:
    """The columns of the data that a fitted formula may need, as a pandas frame."""
    return frame_for(data, " ".join([*kinds, *(factor.expr for factor in _factors(spec))]))


def _evaluate(formula: Any, frame: Any, data: Any, transforms: dict[str, Callable]) -> Any:
    """The model matrix of `frame`. The user's whole `data` serves only to word an error."""
    formulaic = optional("formulaic", "formula")
    try:
        # formulaic writes into a specification that it is given.
        own = copy.deepcopy(formula)
        return formulaic.model_matrix(own, frame, na_action="raise", context=transforms)
    except (formulaic.errors.FormulaicError, ValueError) as error:
        raise ValueError(_cause(error, frame, data)) from None


def _without_overflow(evaluate: Callable[[Any], Any], frame: Any, text: str) -> Any:
    """`evaluate(frame)`; but with its integers as floats, if that gives other values.

    A power or a product of integers wraps around in silence. They are tried first all the same,
    since they make the better names of categories.
    """
    hashed = " ".join(re.findall(r"hashed\(.*?,", text))  # 1 and 1.0 have different hashes
    integers = [x for x in frame if frame[x].dtype.kind == "i" and not is_named_in(hashed, x)]
    may_multiply = re.search(r"[*:^({]", text)
    if not integers or not may_multiply:
        return evaluate(frame)
    found = []
    errors = []
    for columns in (frame, frame.astype(dict.fromkeys(integers, float))):
        try:
            with np.errstate(all="ignore"):
                found.append(evaluate(columns))
        except (ValueError, Warning) as error:
            errors.append(error)
    if not found:
        raise errors[0]
    # If only one attempt worked, both names are for its result.
    of_integers = found[0]
    of_floats = found[-1]
    comparable = hasattr(of_integers, "columns") and of_integers.shape == of_floats.shape
    return of_floats if comparable and not _agree(of_integers, of_floats) else of_integers


def _agree(matrix: Any, other: Any) -> bool:
    first = np.asarray(matrix, float)
    second = np.asarray(other, float)
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True))


def _cause(error: Exception, frame: Any, data: Any) -> str:
    """A message for formulaic's error, which names the column if it is unknown or has gaps."""
    message = str(error).splitlines()[0]
    pattern = r"NameError: (?:name '(.*)' is not defined|`(.*)` is not present)"
    if unknown := re.search(pattern, message):
        return no_column(data, unknown[1] or unknown[2])
    for name, column in frame.items():
        if column.hasnans and is_named_in(message, name):
            missing = np.asarray(column.isna())
            where = f"{missing.sum():,} rows, the first at position {missing.argmax()}"
            return f"column {name!r} is missing in {where}; drop or fill them"
    return f"the formula cannot be used: {message}"


def fitted_formula(
    formula: str, data: Any, keep_unused: bool, not_in_dot: Collection[Any]
) -> FittedFormula:
    """The model matrix of a formula, and what new rows must know of the columns.

    A category with no row would be a column of zeros, which only a penalised fit can keep.
    """
    if data is None:
        raise TypeError("a formula needs the frame that holds its columns: pass data=frame")
    frame = frame_for(data, formula, not_in_dot)
    kinds = {}
    for name, column in frame.items():
        categorical = column.dtype == "category"
        if categorical and not keep_unused:
            frame[name] = column.cat.remove_unused_categories()
        kinds[name] = frame[name].dtype if categorical else None
    matrix = _without_overflow(lambda rows: _evaluate(formula, rows, data, MENDED), frame, formula)
    if hasattr(matrix, "lhs"):
        raise ValueError(f"the formula {formula!r} has a left side; give the times as `times`")
    if not hasattr(matrix, "columns"):
        raise ValueError(f"the formula {formula!r} has several parts; the second is `dispersion`")
    return FittedFormula(matrix, kinds, is_rowwise(matrix, frame, kinds, MENDED))


def categories_of(spec: Any) -> dict[str, list[Any]]:
    """The categories of each categorical factor, in the order of their encoding."""
    states = {factor: state.get("categories") for factor, (_, state) in spec.encoder_state.items()}
    return {factor: list(levels) for factor, levels in states.items() if levels is not None}


def _like_fitted(column: Any, kind: Any) -> Any:
    """A column of new rows, made categorical if and only if it was so in the fit.

    The fit's categories come first, and then any that the fit has not seen.
    """
    pandas = optional("pandas", "formula")
    if column.dtype == "category":
        column = plain(column.tolist())
    if kind is None:
        return column
    others = [value for value in column.dropna().unique().tolist() if value not in kind.categories]
    return pandas.Categorical(column, [*kind.categories, *others], kind.ordered)


def kinds_of(spec: Any) -> Kinds:
    """The kinds of a formula's columns, for a pickle of the first release, which kept none."""
    pandas = optional("pandas", "formula")
    return {name: pandas.CategoricalDtype(levels) for name, levels in categories_of(spec).items()}


def new_matrix(spec: Any, kinds: Kinds, data: Any, transforms: dict[str, Callable]) -> Any:
    """The model matrix of new rows, in the fit's encoding whatever their own types."""
    formulaic = optional("formulaic", "formula")
    text = " ".join(str(term) for term in spec.formula)
    frame = _columns_used(spec, kinds, data)
    for name, column in frame.items():
        frame[name] = _like_fitted(column, kinds.get(name))
    with warnings.catch_warnings():
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            encode = lambda rows: _evaluate(spec, rows, data, transforms)
            matrix = _without_overflow(encode, frame, text)
        except (ValueError, formulaic.errors.DataMismatchWarning) as error:
            # An encoding from scratch shows which factor differs.
            warnings.simplefilter("ignore")
            afresh = spec.update(encoder_state={}, structure=None)
            _refuse_differences(spec, _evaluate(afresh, frame, data, transforms).model_spec)
            raise ValueError(f"the new rows do not match the fit: {error}") from None
    _refuse_differences(spec, matrix.model_spec)
    return matrix


def is_rowwise(matrix: Any, data: Any, kinds: Kinds, transforms: dict[str, Callable]) -> bool:
    """Whether rows of the data, each by itself, are encoded as they were in this matrix.

    They are not if the formula takes the mean of a column, say. The rows tried are those where a
    column that it computes from is least, greatest or missing.
    """
    spec = matrix.model_spec
    code = " ".join(x.expr for x in _factors(spec) if x.eval_method.value == "python")
    if not code or not len(matrix):
        return True
    frame = _columns_used(spec, kinds, data)
    rows = []
    for name, column in frame.items():
        if is_named_in(code, name):
            values = column.to_numpy() if column.dtype.kind in "if" else column.factorize()[0]
            known = np.nan_to_num(values)
            rows += [known.argmax(), known.argmin(), column.isna().argmax()]

    def is_alike(row: int) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                alone = new_matrix(spec, kinds, frame.iloc[[row]], transforms)
        except ValueError:
            return False
        return _agree(alone, matrix.iloc[[row]])

    distinct = list(dict.fromkeys([*rows, len(frame) - 1]))
    return all(map(is_alike, distinct[:_MOST_ROWS_TRIED]))


def _refuse_differences(fitted: Any, new: Any) -> None:
    """Raise if a factor has another kind in the `new` spec, or a category that the fit lacked."""
    known = categories_of(fitted)
    found = categories_of(new)
    for factor, (kind, _) in new.encoder_state.items():
        name = re.sub(r"^C\((\w+)[,)].*", r"\1", factor)  # "C(plan, ...)" is the column "plan"
        before = fitted.encoder_state[factor][0]
        if kind is not before:
            now = f"column {name!r} is {kind.value} in the new rows"
            raise ValueError(f"{now}, but was {before.value} in the fit")
        if unseen := [level for level in found.get(factor, ()) if level not in known[factor]]:
            fault = f"column {name!r} has the category {unseen[0]!r}, which the fit has not seen"
            raise ValueError(f"{fault}; it knows {known[factor]}")


def fingerprint(spec: Any) -> str:
    """A text that is equal for two specifications if they encode all rows alike."""
    with np.printoptions(threshold=2**31, floatmode="unique"):
        return repr((str(spec.formula), spec.transform_state, categories_of(spec)))
