"""The search for the coefficients, by Newton's method on the host.

It runs in whitened coefficients `x`, for which the columns of each design matrix are orthonormal.
A step of 1 then moves a predictor by about one unit, whatever the scales of the user's columns.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
import optax
from jax import Array

from hbjax._runtime import inner, run, sum_over_rows
from hbjax._solver import dense_direction, newton
from hbjax.inference.regression._design import MatrixSpec
from hbjax.inference.regression._objective import Objective, Rows
from hbjax.inference.regression._starts import Starts

_MAX_STEPS = 200

# A fit to this many of the rows finds the start for all of them.
_PILOT_ROWS = 2**15
_PILOT_TOLERANCE = 0.01
_WORST_CONDITION = 1e6  # of a pilot's Hessian that may stand in for that of all the rows

# The tolerance for data large enough to have a pilot. The last step is taken unchecked, and leaves
# an error of its square, which is far below a standard error.
LARGE_TOLERANCE = 1e-3

# After a step this short with the pilot's Hessian, the next is usually below that tolerance.
_NEAR = 0.01

# If Newton's step still moves a predictor this far when nothing is left to gain, it never stops.
RUNAWAY = 0.2

# A climb also ends after so many steps in a row that promise no gain above rounding.
_MOST_IDLE_STEPS = 4

_NEWTON = newton()


def _update(gradient: Array, state: optax.OptState, x: Array, local: dict[str, Array]) -> tuple:
    return _NEWTON.update(gradient, state, x, **local)


class Peak(NamedTuple):
    """Where a climb ended, in whitened coefficients, and the step that was left."""

    x: np.ndarray
    value: float  # the penalised loss that is expected after `step`
    hessian: np.ndarray
    step: np.ndarray
    converged: bool


def _climb(expand: Callable, x: np.ndarray, dtype: np.dtype, tolerance: float) -> Peak:
    """Minimise from `x`. `expand(x)` gives the loss, its gradient and its Hessian, in float64."""
    narrow = lambda array: np.asarray(array, dtype)
    state = jax.tree.map(narrow, _NEWTON.init(narrow(x)))
    least_value = np.inf
    idle_steps = 0
    eps = float(np.finfo(dtype).eps)
    for _ in range(_MAX_STEPS):
        value, gradient, hessian = expand(x)
        direction = run(dense_direction, (), narrow(gradient), narrow(hessian), small=True)
        step = np.asarray(direction, float)
        gain = -step @ gradient / 2  # the fall of the loss, if it were quadratic
        resolution = eps**0.75 * max(abs(value), 1)  # smaller changes may be rounding
        idle_steps = idle_steps + 1 if gain <= resolution else 0
        is_best = value - gain <= least_value + resolution
        if is_best and (idle_steps >= _MOST_IDLE_STEPS or np.abs(step).max() <= tolerance):
            return Peak(x, value - gain, hessian, step, converged=True)
        least_value = min(least_value, value)
        local = {"value": narrow(value), "hessian": narrow(hessian)}
        change, state = run(_update, (), narrow(gradient), state, narrow(x), local, small=True)
        x = np.asarray(narrow(x) + change, float)
    return Peak(x, value, hessian, step, converged=False)


def _gram(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means of the products of the columns, and of the columns."""
    equal = weights.min() == weights.max()

    def of_block(block: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
        part = block[0].astype(float, copy=False)
        shares = block[1]
        gram = weights[0] * inner(part, part) if equal else inner(part, part, shares)
        return [gram, inner(shares, part)[0]]

    gram, means = sum_over_rows(of_block, (matrix, weights))
    return gram / weights.sum(), means / weights.sum()


class Whitening(NamedTuple):
    """The change of coefficients that makes the columns orthonormal, and the ridge penalty."""

    unwhiten: np.ndarray  # from whitened coefficients to the user's
    penalty: np.ndarray  # the ridge on each of the user's coefficients
    ones: np.ndarray  # the whitened coefficients that come closest to predictors of 1

    @classmethod
    def of(
        cls, rows: Rows, designs: tuple[MatrixSpec, ...], units: np.ndarray, ridge: float
    ) -> Self:
        weights = rows.episodes.weights
        size = sum(len(design.names) for design in designs)
        unwhiten = np.zeros((size, size))
        penalty = np.zeros(size)
        ones = np.zeros(size)
        parts = rows.split(np.arange(size))
        for design, matrix, unit, part in zip(designs, rows.matrices, units, parts, strict=True):
            gram, means = _gram(matrix, weights)
            # A column is constant if its mean square is its squared mean, up to rounding.
            is_constant = (means != 0) & (np.diag(gram) <= means**2 * (1 + 1e-13))
            is_intercept = is_constant & (np.cumsum(is_constant) == 1)
            penalty[part] = ridge * ~is_intercept
            # If gram = R' R, then the columns of matrix inverse(R) are orthonormal.
            penalised_gram = gram + np.diag(penalty[part]) / weights.sum()
            inverse = np.linalg.inv(design.root(penalised_gram))
            unwhiten[np.ix_(part, part)] = unit * inverse
            ones[part] = means @ inverse / unit
        return cls(unwhiten, penalty, ones)


class CoefficientSearch:
    """It minimises the objective plus the ridge penalty, over the whitened coefficients."""

    def __init__(self, rows: Rows, whitening: Whitening, objective: Objective) -> None:
        self.rows = rows
        self.whitening = whitening
        self.objective = objective
        self.dtype = objective.dtype
        self.unwhiten = whitening.unwhiten
        # The penalty is x' penalty_matrix x / 2.
        self.penalty_matrix = self.unwhiten.T * whitening.penalty @ self.unwhiten

    def maximise(self, starts: Starts) -> Peak:
        """The highest peak that is found. Large data are climbed from the first start only."""
        widths = [matrix.shape[1] for matrix in self.rows.matrices]
        points = [self.whitening.ones * np.repeat(start, widths) for start in starts.predictors]
        if len(self.rows.episodes.weights) >= 2 * _PILOT_ROWS:
            return self._exact(self._climb(self.rows, self._by_pilot(points[0]), LARGE_TOLERANCE))
        tolerance = 1e-6 if self.dtype == np.float64 else 1e-3
        peaks = [self._exact(self._climb(self.rows, x, tolerance)) for x in points]
        return min(peaks, key=lambda peak: (not peak.converged, peak.value))

    def _climb(self, rows: Rows, start: np.ndarray, tolerance: float) -> Peak:
        """One climb on all the rows, or on a sample that is weighted up to stand for all."""
        scale = self.rows.episodes.weights.sum() / rows.episodes.weights.sum()
        unwhiten = self.unwhiten
        penalty = self.penalty_matrix

        def expand(x: np.ndarray) -> list[np.ndarray]:
            expansion = self.objective.expansion(rows, unwhiten @ x)
            value, gradient, hessian = (scale * part for part in expansion)
            return [
                value + x @ penalty @ x / 2,
                gradient @ unwhiten + penalty @ x,
                unwhiten.T @ hessian @ unwhiten + penalty,
            ]

        return _climb(expand, start, self.dtype, tolerance)

    def _by_pilot(self, start: np.ndarray) -> np.ndarray:
        """A better start, from a fit to a sample of the rows; or `start`, if that fit is poor."""
        weights = self.rows.episodes.weights
        sample = np.random.default_rng(0).choice(np.flatnonzero(weights), _PILOT_ROWS)
        sampled_rows = jax.tree.map(lambda column: column[sample], self.rows)
        pilot = self._climb(sampled_rows, start, _PILOT_TOLERANCE)
        # A coefficient may run away in the pilot only because its rows are rare.
        settled = pilot.converged and np.abs(pilot.step).max() <= _PILOT_TOLERANCE
        settled &= np.linalg.cond(pilot.hessian) < _WORST_CONDITION
        return self._approach(pilot) if settled else start

    def _approach(self, pilot: Peak) -> np.ndarray:
        """Take cheap steps, with the gradient of all the rows but the pilot's Hessian.

        Each step must be less than half as long as the one before.
        """
        x = pilot.x + pilot.step
        longest = RUNAWAY
        while longest > _NEAR / 2:
            gradient = self.objective.gradient(self.rows, self.unwhiten @ x) @ self.unwhiten
            step = np.linalg.solve(pilot.hessian, gradient + self.penalty_matrix @ x)
            if not np.abs(step).max() < longest:
                break
            x = x - step
            longest = np.abs(step).max() / 2
        return x

    def _exact(self, peak: Peak) -> Peak:
        """The peak with its value in float64. Likelihood-ratio tests subtract two such values."""
        if self.dtype == np.float64:
            return peak
        x = peak.x + peak.step * (np.abs(peak.step).max() < RUNAWAY)
        value = self.objective.exact_value(self.rows, self.unwhiten @ x)
        return peak._replace(value=value + x @ self.penalty_matrix @ x / 2)
