"""The design matrix of the cells, which is never written out.

Each curve has a short matrix, with a row for each age, cohort or date. A cell looks its rows up.
So the work grows with the number of cells, and not with that times the number of coefficients.
"""

import itertools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.forecasting._calendar.terms import CURVES, TERMS, slices_of


class CurveBlock(NamedTuple):
    """The columns of X that belong to one of the four curves."""

    matrix: Array
    rows: np.ndarray  # for each cell, its row of the matrix
    factor: np.ndarray  # and what that row is multiplied by
    coefficients: slice


class CellDesign(NamedTuple):
    """X, such that X b are the log-odds of the cells."""

    curves: dict[str, CurveBlock]

    @classmethod
    def of(cls, columns: dict[str, Array], shape: tuple[int, ...]) -> Self:
        """From the columns of each term, for cells of this shape."""
        cohort, age = np.indices(shape)
        date = (cohort - age).clip(0)
        rows = {"age": age, "cohort": cohort, "date": date, "young": date}
        parts = {c: [x for name, x in columns.items() if TERMS[name].curve == c] for c in CURVES}
        matrices = {curve: jnp.hstack(found) for curve, found in parts.items() if found}
        places = slices_of({curve: matrix.shape[1] for curve, matrix in matrices.items()})
        curves = {}
        for name, matrix in matrices.items():
            factor = 1 / age.clip(1) if name == "young" else np.ones(shape)
            curves[name] = CurveBlock(matrix, rows[name], factor.astype(matrix.dtype), places[name])
        return cls(curves)

    def times(self, coefficients: Array) -> Array:
        """X b."""
        values = (
            curve.factor * (curve.matrix @ coefficients[curve.coefficients])[curve.rows]
            for curve in self.curves.values()
        )
        return sum(values, start=jnp.zeros((), coefficients.dtype))

    def totals(self, values: Array) -> Array:
        """The transpose of X times a value for each cell."""

        def of_curve(curve: CurveBlock) -> Array:
            blank = jnp.zeros(len(curve.matrix), values.dtype)
            return blank.at[curve.rows].add(curve.factor * values) @ curve.matrix

        return jnp.concatenate(list(map(of_curve, self.curves.values())))

    def gram(self, weights: Array) -> Array:
        """The transpose of X times W X, for a weight on each cell."""

        def block(first: CurveBlock, second: CurveBlock) -> Array:
            blank = jnp.zeros((len(first.matrix), len(second.matrix)), weights.dtype)
            table = blank.at[first.rows, second.rows].add(first.factor * second.factor * weights)
            return first.matrix.T @ table @ second.matrix

        blocks = {}
        for a, b in itertools.combinations_with_replacement(self.curves, 2):
            blocks[a, b] = block(self.curves[a], self.curves[b])
            blocks[b, a] = blocks[a, b].T
        return jnp.block([[blocks[a, b] for b in self.curves] for a in self.curves])
