"""Maximum likelihood for waiting times with covariates."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from hbjax._core.checks import float_type, is_traced
from hbjax._core.frames import column_of
from hbjax._core.types import Numbers
from hbjax._parametric import argument, non_negative
from hbjax._runtime import device_of
from hbjax._solver import Status
from hbjax.inference.regression._cells import regression_cells
from hbjax.inference.regression._design import Covariates, MatrixSpec
from hbjax.inference.regression._episodes import Episodes
from hbjax.inference.regression._frames import DOT, columns_holding
from hbjax.inference.regression._link import Link
from hbjax.inference.regression._objective import Objective, Rows, has_closed_form
from hbjax.inference.regression._result import Regression
from hbjax.inference.regression._search import (
    LARGE_TOLERANCE,
    RUNAWAY,
    CoefficientSearch,
    Peak,
    Whitening,
)
from hbjax.inference.regression._starts import Starts
from hbjax.laws import LONGEST
from hbjax.models import HarmonicTrials, Model

# A column drives a runaway step if it moves a predictor by this share of what any column does.
_DRIVING_SHARE = 0.02
# A coefficient is undetermined if more than this share of it lies along flat directions.
_FLAT_SHARE = 1e-3


def _runaway(matrix: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which coefficients of one predictor run to infinity, and how far `step` moves each row.

    `step` is what Newton's method would still do at the end. At a true maximum it is nearly 0.
    """
    moves = matrix @ step if step.any() else np.zeros(1)
    if np.abs(moves).max() < RUNAWAY:
        return np.zeros(len(step), bool), moves
    largest_effects = np.abs(step) * np.abs(matrix).max(axis=0)
    return largest_effects > _DRIVING_SHARE * largest_effects.max(), moves


def _diagnose(
    link: Link, rows: Rows, first: MatrixSpec, peak: Peak, steps: list[np.ndarray]
) -> tuple[Status, np.ndarray]:
    """The status, and which coefficients run away, from the step left to each predictor.

    It raises if the first predictor's covariates separate the rows, as in a logistic regression.
    """
    weights = rows.episodes.weights
    used = slice(None) if weights.all() else weights > 0
    running, moves = zip(*map(_runaway, (x[used] for x in rows.matrices), steps), strict=True)
    runaway = np.concatenate(running)
    if not peak.converged:
        return Status.NOT_CONVERGED, runaway
    # In other models than the harmonic, it is no separation if all rows run away alike.
    if running[0].any() and (link.is_harmonic or np.ptp(moves[0]) > RUNAWAY):
        names = ", ".join(map(repr, itertools.compress(first.names, running[0])))
        cause = "never succeed, or all succeed at once"
        if not link.is_harmonic:
            cause = f"fit best with {link.targets[0]} at an end of its range"
        raise ValueError(
            f"separation by {names} of covariates: some rows that this picks out {cause}, so a "
            "coefficient is infinite. Drop or merge the column, or set ridge > 0"
        )
    if not runaway.any():
        return Status.INTERIOR, runaway
    every_w_grows = link.is_harmonic and moves[1].min() > RUNAWAY
    return Status.CONSTANT_RATE if every_w_grows else Status.DEGENERATE, runaway


def _covariance(
    hessian: np.ndarray, unwhiten: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the user's coefficients, and which of them the data leave undetermined.

    Directions in which the likelihood is flat are left out, so they spoil no other standard error.
    """
    # With hessian = V C V', the covariance is (unwhiten V) inverse(C) (unwhiten V)'.
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
    flat = curvatures <= np.finfo(dtype).eps ** 0.6 * curvatures.max()
    curved_axes = unwhiten @ axes[:, ~flat]
    flat_axes = unwhiten @ axes[:, flat]
    undetermined = np.abs(flat_axes).sum(axis=1) > _FLAT_SHARE * np.abs(unwhiten).sum(axis=1)
    return (curved_axes / curvatures[~flat]) @ curved_axes.T, undetermined


def _checked_rows(link: Link, matrices: tuple[np.ndarray, ...], episodes: Episodes) -> Rows:
    if not (episodes.total(episodes.events) > 0 and episodes.total(episodes.failures) > 0):
        raise ValueError(
            "a regression needs at least one success and one failure among rows of positive weight"
        )
    visited = not link.is_harmonic and not has_closed_form(link.model)
    if visited and episodes.end[episodes.weights > 0].max() > LONGEST:
        raise ValueError(
            f"the times run past trial {LONGEST:,}, the limit for a regression of "
            f"{link.model.__name__}: each trial is visited. Censor them there"
        )
    return Rows(matrices, episodes)


def _fitted(
    link: Link, designs: tuple[MatrixSpec, ...], rows: Rows, ridge: float, **fields: Any
) -> Regression:
    """Search for the maximum, diagnose it, and make the result. `fields` go to the result."""
    objective = Objective(link, float_type())
    starts = Starts.of(link, rows.episodes)
    whitening = Whitening.of(rows, designs, starts.units, ridge)
    peak = CoefficientSearch(rows, whitening, objective).maximise(starts)

    is_unfinished = np.abs(peak.step).max() > LARGE_TOLERANCE
    step_left = whitening.unwhiten @ peak.step * is_unfinished
    steps = list(map(np.divide, rows.split(step_left), starts.units))
    status, runaway = _diagnose(link, rows, designs[0], peak, steps)
    coefficients = whitening.unwhiten @ (peak.x + (0 if runaway.any() else peak.step))
    covariance, flat = _covariance(peak.hessian, whitening.unwhiten, objective.dtype)
    penalty = whitening.penalty @ coefficients**2 / 2
    return Regression._of(
        link,
        designs,
        objective.dtype,
        status=Status.DEGENERATE if status == Status.INTERIOR and flat.any() else status,
        coefficients=coefficients,
        covariance=covariance,
        loose=flat | runaway,
        loglik=penalty - peak.value,
        cells=regression_cells(objective, rows, coefficients),
        ridge=ridge,
        **fields,
    )


def regress(
    times: Numbers | str,
    covariates: Covariates | str,
    *,
    dispersion: Covariates | str | None = None,
    censored: Numbers | str | None = None,
    weights: Numbers | str | None = None,
    entry: Numbers | str | None = None,
    ridge: float = 0.0,
    data: Covariates | None = None,
    model: type[Model] = HarmonicTrials,
    on: Mapping[str, Covariates | str] | None = None,
    id: Collection[Hashable] | str | None = None,
) -> Regression:
    """Fit waiting times whose parameters are linear in covariates.

    A positive parameter is linear in its logarithm, and one between 0 and 1 in its logit. Two
    weights are taken as w1 / w and w = w1 + w2. In the harmonic model w1 / w is the chance of the
    first trial, and a large w means that subjects with the same covariates are alike.

    Args:
        times: Each row's waiting time, as in `WaitingTimes.from_times`; or a column of `data`.
        covariates: What the first parameter, or w1 / w, depends on. A design matrix is used as
            given, so add your own intercept. A formula, such as "plan + age", has one.
        dispersion: What w depends on, as a matrix or a formula. By default w is the same for all.
        censored: Whether each row was still waiting at its time; or a column of `data`.
        weights: How many subjects each row stands for; or a column of `data`.
        entry: The time after which each row came under observation; or a column of `data`.
        ridge: Adds ridge / 2 times the sum of the squared coefficients, other than an intercept,
            to minus the log-likelihood. `loglik` leaves it out.
        data: A pandas or Polars frame, or a dict of columns. Formulas need the extra `formula`.
            They are evaluated as Python, so do not take them from strangers.
        model: Any class of waiting times, your own included.
        on: The covariates of its other parameters by name, such as `{"spike": "plan"}`. A parameter
            that is left out is constant.
        id: A label for each row, or a column of `data`. Rows of one id are one subject's episodes,
            each with its own covariates. An episode's time is the subject's age at its end, and
            without `entry` it starts where the one before ended. All but the last are censored.

    Returns:
        A `Regression`. Its `at(rows)` is a source for `forecast` and the other questions.

    Example:
        >>> design = np.array([[1, 0]] * 4 + [[1, 1]] * 4)
        >>> counts = [6, 2, 1, 3, 12, 4, 2, 6]
        >>> result = regress([1, 2, 3, 3] * 2, design, censored=[0, 0, 0, 1] * 2, weights=counts)
        >>> abs(result.coef).round(4).tolist()  # both groups have w1 = w2
        [0.0, 0.0]
    """
    given = [times, censored, weights, entry, id]
    if any(isinstance(value, str) for value in given) and data is None:
        raise TypeError("a column name needs the frame that holds it: pass data=frame")
    if is_traced([value for value in given if isinstance(value, jax.Array)]):
        raise TypeError("regress checks its columns on the host, so it cannot run under jit")
    link = Link.of(model, on if isinstance(on, Mapping) else ())
    arguments = link.arguments(covariates, dispersion, on)
    ridge = float(argument("ridge", ridge, non_negative))
    columns: list[Any] = [column_of(data, x) if isinstance(x, str) else x for x in given]
    episodes, subjects = Episodes.of(*columns)

    # In a formula, "." stands for every column but those that hold the outcome.
    formulas = [x for x in arguments.values() if isinstance(x, str) and data is not None]
    outcomes = columns_holding(data, given) if any(map(DOT.search, formulas)) else []
    size = len(episodes.weights)
    built = [MatrixSpec.of(name, x, data, size, ridge, outcomes) for name, x in arguments.items()]
    designs, matrices = zip(*built, strict=True)
    arrays = [value for value in (*given, *arguments.values()) if isinstance(value, jax.Array)]
    rows = _checked_rows(link, matrices, episodes)
    return _fitted(link, designs, rows, ridge, size=subjects, device=device_of(arrays))
