"""The search for the coefficients, in coordinates that make the columns orthonormal."""

import functools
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

# The last step is taken unchecked, and leaves an error of its square: with that many rows, far
# below a standard error.
LARGE_TOLERANCE = 1e-3

# After a step this short with the pilot's Hessian, the next is usually below that tolerance.
_NEAR = 0.01

# If Newton's step still moves a predictor this far when nothing is left to gain, it never stops.
RUNAWAY = 0.2

_NEWTON = newton()


def _update(slope: Array, state: optax.OptState, x: Array, local: dict[str, Array]) -> tuple:
    return _NEWTON.update(slope, state, x, **local)


class Peak(NamedTuple):
    """Where a climb ended, in whitened coefficients, and the step that was left."""

    x: np.ndarray
    value: float
    hessian: np.ndarray
    step: np.ndarray
    converged: bool


def _climb(expand: Callable, x: np.ndarray, dtype: np.dtype, tolerance: float) -> Peak:
    narrow = lambda array: np.asarray(array, dtype)
    state = jax.tree.map(narrow, _NEWTON.init(narrow(x)))
    best = np.inf
    quiet = 0
    eps = float(np.finfo(dtype).eps)
    for _ in range(_MAX_STEPS):
        value, slope, hessian = expand(x)
        direction = run(dense_direction, (), narrow(slope), narrow(hessian), small=True)
        step = np.asarray(direction, float)
        gain = -step @ slope / 2
        resolution = eps**0.75 * max(abs(value), 1)
        quiet = quiet + 1 if gain <= resolution else 0
        if value - gain <= best + resolution and (quiet >= 4 or np.abs(step).max() <= tolerance):
            return Peak(x, value - gain, hessian, step, True)
        best = min(best, value)
        local = {"value": narrow(value), "hessian": narrow(hessian)}
        change, state = run(_update, (), narrow(slope), state, narrow(x), local, small=True)
        x = np.asarray(narrow(x) + change, float)
    return Peak(x, value, hessian, step, False)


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
    unwhiten: np.ndarray  # from whitened coefficients to the user's
    penalty: np.ndarray  # on each of the user's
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
            constant = (means != 0) & (np.diag(gram) <= means**2 * (1 + 1e-13))
            penalty[part] = ridge * ~(constant & (np.cumsum(constant) == 1))
            inverse = np.linalg.inv(design.root(gram + np.diag(penalty[part]) / weights.sum()))
            unwhiten[np.ix_(part, part)] = unit * inverse
            ones[part] = means @ inverse / unit
        return cls(unwhiten, penalty, ones)


class Search:
    def __init__(self, rows: Rows, whitening: Whitening, objective: Objective) -> None:
        self.rows = rows
        self.whitening = whitening
        self.objective = objective
        self.dtype = objective.dtype
        self.basis = whitening.unwhiten
        self.stiffness = self.basis.T * whitening.penalty @ self.basis

    def climb(self, rows: Rows, start: np.ndarray, tolerance: float) -> Peak:
        """On these rows, weighted up to stand for all."""
        share = self.rows.episodes.weights.sum() / rows.episodes.weights.sum()
        basis = self.basis
        stiffness = self.stiffness

        def expand(x: np.ndarray) -> list[np.ndarray]:
            value, slope, hessian = (share * p for p in self.objective.expansion(rows, basis @ x))
            value += x @ stiffness @ x / 2
            return [value, slope @ basis + stiffness @ x, basis.T @ hessian @ basis + stiffness]

        return _climb(expand, start, self.dtype, tolerance)

    def approach(self, pilot: Peak) -> np.ndarray:
        """Steps with the gradient of all the rows and the pilot's Hessian, while they shrink."""
        x = pilot.x + pilot.step
        longest = RUNAWAY
        while longest > _NEAR / 2:
            slope = self.objective.gradient(self.rows, self.basis @ x) @ self.basis
            step = np.linalg.solve(pilot.hessian, slope + self.stiffness @ x)
            if not np.abs(step).max() < longest:
                break
            x = x - step
            longest = np.abs(step).max() / 2
        return x

    def exact(self, peak: Peak) -> Peak:
        """With a value that a test can take the difference of, which float32's is not."""
        if self.dtype == np.float64:
            return peak
        x = peak.x + peak.step * (np.abs(peak.step).max() < RUNAWAY)
        value = self.objective.exact_value(self.rows, self.whitening.unwhiten @ x)
        return peak._replace(value=value + x @ self.stiffness @ x / 2)

    def maximise(self, levels: Starts) -> Peak:
        rows = self.rows
        weights = self.rows.episodes.weights
        widths = [matrix.shape[1] for matrix in rows.matrices]
        starts = [self.whitening.ones * np.repeat(level, widths) for level in levels.predictors]
        best = functools.partial(min, key=lambda peak: (not peak.converged, peak.value))
        if len(weights) < 2 * _PILOT_ROWS:
            tolerance = 1e-6 if self.dtype == np.float64 else 1e-3
            return best(self.exact(self.climb(rows, x, tolerance)) for x in starts)
        sample = np.random.default_rng(0).choice(np.flatnonzero(weights), _PILOT_ROWS)
        pilot = self.climb(jax.tree.map(lambda column: column[sample], rows), starts[0], 0.01)
        # A coefficient may run away in the pilot only because its rows are rare.
        settled = pilot.converged and np.abs(pilot.step).max() <= 0.01
        settled &= np.linalg.cond(pilot.hessian) < 1e6
        start = self.approach(pilot) if settled else starts[0]
        return self.exact(self.climb(rows, start, LARGE_TOLERANCE))
