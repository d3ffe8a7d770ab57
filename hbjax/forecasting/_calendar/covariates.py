"""How the customers' columns move their odds: x (b + g fade(a)) is added to the log-odds at age a.

The customers are many and of any number, so NumPy goes over them. Rounds alternate between b and g,
given the cells' log-odds, and the fit of the cells, given what each one's mix of customers adds.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Values

# The usual deviations of b and g, for a column of 0 and 1 or for two deviations of a number. Each
# of a formula's terms learns its own from its coefficients, as if one more were of this size.
_USUAL = (0.3, 0.1)
# What a customer did counts half as much after so many years.
_HALF_LIFE = 5.0
_MOST_ROUNDS = 30
# The rounds end when no coefficient moves by this many of its standard errors.
_SETTLED = 0.02
_LONGEST_STEP = 2.0  # of any scaled coefficient
_CELLS_AT_ONCE = 2**16
_LEAST_LOG_ODDS = -60  # keeps their exponential finite


class Slopes(NamedTuple):
    """The coefficients of one data set's columns."""

    coefficients: Array  # b and g, as two rows
    root: Array  # of their covariance, which is root root^T
    means: Array  # of the columns
    steps: Array  # between the two values of a column, or else two of its standard deviations
    usual_age: Array  # the geometric mean of the leavers' ages, where fade(a) = log(a / it) is 0

    def moved(self, errors: Array) -> Self:
        """With the coefficients moved by so many standard errors."""
        change = (self.root @ errors).reshape(self.coefficients.shape)
        return self._replace(coefficients=self.coefficients + change)

    def effect(self, covariates: Array, ages: Array) -> Array:
        """x (b + g fade(a)), for centred columns x by cohort and kind, and a by cohort and step."""
        level = (covariates @ self.coefficients[0])[..., None]
        fading = (covariates @ self.coefficients[1])[..., None]
        return level + fading * fade(ages, self.usual_age)[:, None]


def fade(ages: Values, usual_age: Values | float) -> Array:
    """log(age / usual age), by which a covariate's effect changes with age."""
    return namespace(ages).log(ages.clip(1) / usual_age)


class _Sums(NamedTuple):
    score: np.ndarray  # the gradient of the log-likelihood
    information: np.ndarray  # minus its Hessian
    expected: np.ndarray  # the events in each cell


class Histories(NamedTuple):
    """One data set's customers, sorted by cohort and then by how long they were at risk."""

    cohort: np.ndarray
    left_by: np.ndarray  # the age by whose date they had left; above the cohort's if they have not
    columns: np.ndarray  # centred and scaled, after a first of ones

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """Some customers of one cohort at a time, few enough to stay in the processor's cache."""
        cohorts, firsts = np.unique(self.cohort, return_index=True)
        ends = [*firsts[1:], len(self.cohort)]
        for cohort, first, end in zip(cohorts, firsts, ends, strict=True):
            size = _CELLS_AT_ONCE // (cohort + 1)
            for start in range(first, end, size):
                yield cohort, slice(start, min(start + size, end))

    def sums(
        self, log_odds: np.ndarray, weights: np.ndarray, fades: np.ndarray, coefficients: np.ndarray
    ) -> _Sums:
        """The weighted derivatives of the log-likelihood in `coefficients`, which has two rows."""
        count = coefficients.shape[1]
        score = np.zeros((2, count))
        information = np.zeros((3, count, count))
        expected = np.zeros(log_odds.shape)
        for cohort, rows in self.blocks():
            x = self.columns[rows]
            left_by = self.left_by[rows, None]
            ages = np.arange(min(left_by[-1, 0], cohort) + 1)
            # b multiplies fade**0 and g multiplies fade**1, so the information needs fade**2 too.
            powers = fades[ages, None] ** np.arange(3)
            effect = x @ coefficients.T @ powers[:, :2].T  # by customer and age
            own_log_odds = (effect + log_odds[cohort, ages]).clip(_LEAST_LOG_ODDS)
            chance = (ages <= left_by) / (1 + np.exp(-own_log_odds))
            expected[cohort, ages] += chance.sum(axis=0)
            weighted = weights[cohort, ages, None] * powers
            residual = (ages == left_by) - chance
            score += (residual @ weighted[:, :2]).T @ x
            for power, variance in enumerate(((chance * (1 - chance)) @ weighted).T):
                information[power] += (x.T * variance) @ x
        blocks = [[information[0], information[1]], [information[1], information[2]]]
        return _Sums(score.ravel(), np.block(blocks), expected)


def _scales(matrix: np.ndarray) -> np.ndarray:
    """The step of a column with two values, and else two of its standard deviations."""
    lowest = matrix.min(axis=0)
    highest = matrix.max(axis=0)
    two_values = ((matrix == lowest) | (matrix == highest)).all(axis=0)
    scales = np.where(two_values, highest - lowest, 2 * matrix.std(axis=0))
    return np.where(highest > lowest, scales, 1)


def _shift_of_mix(expected: np.ndarray, at_risk: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """What turns the log-odds of each cell into those of its mix of customers."""
    mean = (expected / np.maximum(at_risk, 1)).clip(1e-30, 1 - 1e-12)
    return np.where(at_risk > 0, np.log(mean) - np.log1p(-mean) - log_odds.clip(_LEAST_LOG_ODDS), 0)


def fitted_slopes(
    cohort: np.ndarray,
    left_by: np.ndarray,
    matrix: np.ndarray,
    terms: np.ndarray,
    at_risk: np.ndarray,
    periods_in_a_year: float,
    fit_cells: Callable[[np.ndarray], np.ndarray],
) -> tuple[Slopes, np.ndarray]:
    """The slopes, and the offset of each cell.

    `terms` numbers the formula's term of each column. `fit_cells` takes offsets to log-odds.
    """
    count = matrix.shape[1]
    means = matrix.mean(axis=0) if len(matrix) else np.zeros(count)
    scales = _scales(matrix) if len(matrix) else np.ones(count)
    order = np.lexsort((left_by, cohort))
    columns = np.ones((len(matrix), count + 1))
    columns[:, 1:] = (matrix[order] - means) / scales
    histories = Histories(cohort[order], left_by[order], columns)

    leavers = left_by[left_by <= cohort]
    usual_age = np.exp(np.log(leavers.clip(1)).sum() / max(len(leavers), 1))
    fades = np.asarray(fade(np.arange(len(at_risk)), usual_age))
    periods_ago = np.subtract(*np.indices(at_risk.shape)).clip(0)
    weights = (at_risk > 0) * 0.5 ** (periods_ago / (periods_in_a_year * _HALF_LIFE))

    # The column of ones takes up what the cells' fit will, so that the rounds do not zigzag.
    of_columns = np.tile(np.arange(count + 1) > 0, 2)
    groups = np.concatenate([2 * terms, 2 * terms + 1])  # each has a variance of its own
    usual = np.repeat(_USUAL, count) ** 2
    variances = usual
    coefficients = np.zeros(2 * count)
    offset = np.zeros(at_risk.shape)
    for _ in range(_MOST_ROUNDS):
        log_odds = np.nan_to_num(fit_cells(offset))
        padded = np.zeros(len(of_columns))
        padded[of_columns] = coefficients
        sums = histories.sums(log_odds, weights, fades, padded.reshape(2, -1))

        # A penalised Newton step for b and g.
        penalty = np.ones(len(of_columns))
        penalty[of_columns] = 1 / variances
        covariance = np.linalg.inv(sums.information + np.diag(penalty))
        step = (covariance @ (sums.score - penalty * padded))[of_columns]
        covariance = covariance[of_columns][:, of_columns]
        if np.all(np.abs(step) < _SETTLED * np.sqrt(np.diag(covariance))):
            break
        coefficients += step / max(np.abs(step).max() / _LONGEST_STEP, 1)

        # MacKay's rule: the sum of squares over the number of coefficients that the data settle.
        squares = np.bincount(groups, coefficients**2)[groups]
        settled = np.bincount(groups, 1 - np.diag(covariance) / variances)[groups]
        variances = (squares + usual) / (settled + 1)

        # What the new coefficients add to each cell, for the next fit of the cells.
        padded[of_columns] = coefficients
        expected = histories.sums(log_odds, weights, fades, padded.reshape(2, -1)).expected
        offset = _shift_of_mix(expected, at_risk, log_odds)

    # Back in the columns' own units.
    root = np.linalg.cholesky(covariance) / np.tile(scales, 2)[:, None]
    found: Any = coefficients.reshape(2, -1) / scales, root, means, scales, np.asarray(usual_age)
    return Slopes(*found), offset
