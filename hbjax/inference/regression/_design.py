"""Design matrices from arrays, frames or formulas, with errors that name the faulty column."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hbjax._core.checks import is_traced, numbers
from hbjax._core.frames import column_of, is_frame, names_of
from hbjax._core.types import Numbers
from hbjax.inference.regression._formula import (
    MENDED,
    Kinds,
    fingerprint,
    fitted_formula,
    is_rowwise,
    kinds_of,
    new_matrix,
)

# A column is collinear if the earlier ones explain all but this share of its sum of squares.
_COLLINEAR = 1e-12
# The error then names the earlier columns that make up more than this share of its length.
_INVOLVED = 1e-4

# A matrix, a data frame, or a dict of columns.
Covariates: TypeAlias = Numbers | Mapping[str, object]


class MatrixSpec(NamedTuple):
    """How one linear predictor's matrix is made, for the fit and again for new rows."""

    argument: str  # of `regress`, such as "dispersion"
    names: tuple[str, ...]  # of the columns
    spec: Any = None  # formulaic's specification, if there was a formula
    named: bool = False  # whether the columns came from a frame
    constant: bool = False  # whether it is the default column of ones
    kinds: Kinds | None = None  # a formula's columns: their categories, or None
    # Whether a formula encodes each row by itself. None in old pickles, whose formula is also
    # evaluated with formulaic's transforms as they are.
    rowwise: bool | None = None
    required: tuple[str, ...] = ()  # of a loaded formula: its names, which must all be columns

    # This is a static field of a result, so a copy must equal it, as formulaic's does not.

    def _identity(self) -> tuple[object, ...]:
        formula = self.spec and fingerprint(self.spec)
        return self.argument, self.names, self.named, self.constant, self.rowwise, formula

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixSpec) and self._identity() == other._identity()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.names)

    @classmethod
    def of(
        cls,
        argument: str,
        given: Any,
        data: Any,
        rows: int,
        ridge: float,
        not_in_dot: Collection[Any],
    ) -> tuple["MatrixSpec", np.ndarray]:
        """The specification and the matrix, from what the user has `given` for this `argument`.

        A formula's "." stands for all columns of `data` but those in `not_in_dot`.
        """
        if given is None:
            return cls(argument, ("Intercept",), constant=True), np.ones((rows, 1))
        built = given
        spec = None
        kinds = None
        rowwise = True
        if isinstance(given, str):
            built, kinds, rowwise = fitted_formula(given, data, ridge > 0, not_in_dot)
            spec = built.model_spec
        named = hasattr(built, "columns")
        width = np.shape(built)[1] if np.ndim(built) > 1 else 1
        names = tuple(map(str, built.columns)) if named else tuple(f"x{j}" for j in range(width))
        if len(set(names)) < len(names) or not names:
            raise ValueError(f"{argument} needs at least one column, and no name twice: {names}")
        design = cls(argument, names, spec, named, kinds=kinds, rowwise=rowwise)
        matrix = design._checked(built)
        if len(matrix) != rows:
            raise ValueError(f"{argument} has {len(matrix):,} rows, but there are {rows:,} times")
        return design, matrix

    def matrix(self, given: Any) -> np.ndarray:
        """The matrix for new rows."""
        if self.spec is not None:
            return self._checked(self._by_formula(given))
        if given is None:
            raise TypeError(f"the fit had a matrix for {self.argument}, so new rows need one too")
        if self.named and hasattr(given, "columns"):
            by_name = {str(name): name for name in given.columns}
            given = np.column_stack([column_of(given, by_name.get(x, x)) for x in self.names])
        return self._checked(given if np.ndim(given) > 1 or len(self.names) == 1 else [given])

    @property
    def column_kinds(self) -> Kinds:
        return kinds_of(self.spec) if self.kinds is None else self.kinds

    def _by_formula(self, rows: Any) -> Any:
        """The formula's matrix for new rows, unless they would be encoded by other rules."""
        if not is_frame(rows):
            raise TypeError("the fit used a formula, so new rows must be a data frame")
        for name in self.required:
            column_of({str(x): None for x in names_of(rows)}, name)  # raises if it is missing
        transforms = {} if self.rowwise is None else MENDED
        if self.rowwise is not False:
            matrix = new_matrix(self.spec, self.column_kinds, rows, transforms)
            if tuple(map(str, matrix.columns)) != self.names:
                raise ValueError(f"the new rows give the columns {list(matrix.columns)}")
            if self.rowwise or is_rowwise(matrix, rows, self.column_kinds, transforms):
                return matrix
        raise ValueError(
            f"the formula of {self.argument} encodes a row by the others around it, so new rows "
            "would not get the rules of the fit. That happens with x.mean(), and with the same "
            "center(x) twice in one term. Compute it as a column of the frame, and fit again"
        )

    def _checked(self, given: Any) -> np.ndarray:
        """What was given, as a finite matrix of the right width."""
        if is_traced(given):
            raise TypeError("regress checks its columns on the host, so it cannot run under jit")
        if hasattr(given, "columns"):
            given = np.column_stack([numbers(f"column {c!r}", given[c]) for c in given.columns])
        matrix = np.asarray(numbers(self.argument, given))
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[1] != len(self.names):
            wanted = f"rows of {len(self.names)} columns"
            raise ValueError(f"{self.argument} has shape {matrix.shape}, but must be {wanted}")
        if not np.isfinite(matrix.sum()):
            row, column = np.unravel_index(np.argmin(np.isfinite(matrix)), matrix.shape)
            cell = f"column {self.names[column]!r} of {self.argument} is {matrix[row, column]}"
            raise ValueError(f"{cell} at row {row}; drop or fill such rows")
        return matrix

    def root(self, gram: np.ndarray) -> np.ndarray:
        """The Cholesky factor: the upper triangle R with R' R = gram.

        It is built a column at a time, so that the error can name a column that is collinear.
        """
        root = np.zeros_like(gram)
        for j in range(len(self.names)):
            root[:j, j] = np.linalg.solve(root[:j, :j].T, gram[:j, j])
            residual = gram[j, j] - root[:j, j] @ root[:j, j]
            if not residual > _COLLINEAR * gram[j, j]:
                raise ValueError(self._collinearity(gram, root, j))
            root[j, j] = np.sqrt(residual)
        return root

    def _collinearity(self, gram: np.ndarray, root: np.ndarray, j: int) -> str:
        """The message for column j, which is a combination of the columns before it."""
        lengths = np.sqrt(np.diag(gram))
        combination = np.linalg.solve(root[:j, :j], root[:j, j])
        involved = np.abs(combination) * lengths[:j] > _INVOLVED * lengths[j]
        others = list(map(repr, itertools.compress(self.names, involved)))
        fault = f"collinear with {', '.join(others)}" if others else "all zero"
        return f"column {self.names[j]!r} of {self.argument} is {fault}; drop it, or set ridge > 0"


Design = MatrixSpec  # old pickles look for it here
