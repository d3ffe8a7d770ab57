"""Design matrices, from arrays, frames or formulas, and their faults by column."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hbjax._checks import is_traced, numbers
from hbjax._extras import optional

# A column is collinear if less than this share of its square is its own.
_COLLINEAR = 1e-12


def column_of(data: Any, name: str) -> Any:
    names = list(data) if isinstance(data, Mapping) else list(data.columns)
    if name not in names:
        raise ValueError(f"data has no column {name!r}; it has {', '.join(map(repr, names))}")
    return data[name]


def _as_pandas(data: Any, names: Any) -> Any:
    pandas = optional("pandas", "formula")
    if isinstance(data, pandas.DataFrame):
        return data
    columns = {name: column_of(data, name) for name in names}
    return pandas.DataFrame(
        {k: v.to_list() if hasattr(v, "to_list") else v for k, v in columns.items()}
    )


def _from_formula(formula: Any, data: Any) -> Any:
    """`formula` is a string, or the specification that an earlier matrix was built to."""
    formulaic = optional("formulaic", "formula")
    if data is None:
        raise TypeError("a formula needs the frame that holds its columns: pass data=frame")
    try:
        parsed = formulaic.Formula(formula) if isinstance(formula, str) else formula
        if hasattr(parsed, "lhs"):
            raise ValueError(
                f"the formula {formula!r} has a left side; give the times as the first argument"
            )
        used = sorted(map(str, parsed.required_variables))
        frame = _as_pandas(data, used)
        for name in used:
            missing = np.asarray(column_of(frame, name).isna())
            if missing.any():
                raise ValueError(
                    f"column {name!r} is missing in {missing.sum():,} rows, the first at "
                    f"position {missing.argmax()}; drop or fill them"
                )
        if not isinstance(formula, str):
            _refuse_unseen(formula, frame)
        return formulaic.model_matrix(parsed, frame, na_action="raise", context={})
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"the formula cannot be used: {str(error).splitlines()[0]}") from None


def _refuse_unseen(spec: Any, frame: Any) -> None:
    for factor, variables in spec.factor_variables.items():
        known = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        names = [str(v) for v in variables if str(v) in frame.columns]
        if (
            known is not None
            and len(names) == 1
            and (factor.expr == names[0] or factor.expr.startswith("C("))
        ):
            values = frame[names[0]]
            if not (seen := values.isin(list(known))).all():
                raise ValueError(
                    f"column {names[0]!r} has the category {values[~seen].iloc[0]!r}, which "
                    f"the fit has not seen; it knows {list(known)}"
                )


class Design(NamedTuple):
    """How one linear predictor's matrix is made, for the fit and again for new rows."""

    argument: str
    names: tuple[str, ...]
    spec: Any = None  # a formula's, if there was one
    named: bool = False  # whether the columns came from a frame
    constant: bool = False  # whether it is the default column of ones

    @classmethod
    def of(cls, argument: str, given: Any, data: Any, rows: int) -> tuple["Design", np.ndarray]:
        if given is None:
            return cls(argument, ("Intercept",), constant=True), np.ones((rows, 1))
        built = _from_formula(given, data) if isinstance(given, str) else given
        named = hasattr(built, "columns")
        width = np.shape(built)[1] if np.ndim(built) > 1 else 1
        names = tuple(map(str, built.columns)) if named else tuple(f"x{j}" for j in range(width))
        if len(set(names)) < len(names) or not names:
            raise ValueError(
                f"{argument} must have at least one column, and no name twice; it has {names}"
            )
        design = cls(argument, names, built.model_spec if isinstance(given, str) else None, named)
        matrix = design._checked(built)
        if len(matrix) != rows:
            raise ValueError(f"{argument} has {len(matrix):,} rows, but there are {rows:,} times")
        return design, matrix

    def matrix(self, given: Any) -> np.ndarray:
        """The matrix for new rows."""
        if self.spec is not None:
            if not (hasattr(given, "columns") or isinstance(given, Mapping)):
                raise TypeError("the fit used a formula, so new rows must be a data frame")
            return self._checked(_from_formula(self.spec, given))
        if given is None:
            raise TypeError(f"the fit had a {self.argument} matrix, so new rows need one too")
        if self.named and hasattr(given, "columns"):
            own = {str(name): name for name in given.columns}
            given = np.column_stack([column_of(given, own.get(name, name)) for name in self.names])
        return self._checked(given if np.ndim(given) > 1 or len(self.names) == 1 else [given])

    def _checked(self, given: Any) -> np.ndarray:
        if is_traced(given):
            raise TypeError("regress checks its columns on the host, so it cannot run under jit")
        if hasattr(given, "columns"):
            given = np.column_stack(
                [numbers(f"column {str(c)!r}", given[c]) for c in given.columns]
            )
        matrix = np.asarray(numbers(self.argument, given))
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[1] != len(self.names):
            raise ValueError(
                f"{self.argument} has shape {matrix.shape}, but must be rows of "
                f"{len(self.names)} columns"
            )
        if not np.isfinite(matrix.sum()):
            row, column = np.unravel_index(np.argmin(np.isfinite(matrix)), matrix.shape)
            raise ValueError(
                f"column {self.names[column]!r} of {self.argument} is {matrix[row, column]} "
                f"at row {row}; drop or fill such rows"
            )
        return matrix

    def root(self, gram: np.ndarray) -> np.ndarray:
        """The upper triangle R with R^T R = gram, unless a column depends on those before it."""
        root = np.zeros_like(gram)
        for j, name in enumerate(self.names):
            root[:j, j] = np.linalg.solve(root[:j, :j].T, gram[:j, j])
            own = gram[j, j] - root[:j, j] @ root[:j, j]
            if not own > _COLLINEAR * gram[j, j]:
                shares = np.abs(np.linalg.solve(root[:j, :j], root[:j, j])) * np.sqrt(
                    np.diag(gram)[:j]
                )
                others = [
                    repr(n)
                    for n, share in zip(self.names, shares, strict=False)
                    if share > 1e-4 * np.sqrt(gram[j, j])
                ]
                fault = f"collinear with {', '.join(others)}" if others else "all zero"
                raise ValueError(
                    f"column {name!r} of {self.argument} is {fault}; drop it, or set ridge > 0"
                )
            root[j, j] = np.sqrt(own)
        return root
