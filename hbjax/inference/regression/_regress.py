"""Maximum likelihood for waiting times with covariates."""

import itertools

import jax
import numpy as np

from hbjax._core.checks import float_type, is_traced
from hbjax._core.types import Numbers
from hbjax._parametric import argument, non_negative
from hbjax._runtime import device_of
from hbjax._solver import Status
from hbjax.data import checked_times
from hbjax.inference.regression._cells import regression_cells
from hbjax.inference.regression._design import Covariates, Design
from hbjax.inference.regression._formula import column_of
from hbjax.inference.regression._objective import Rows
from hbjax.inference.regression._result import Regression
from hbjax.inference.regression._search import LARGE_TOLERANCE, RUNAWAY, Peak, Search, Whitening


def _runaway(matrix: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns drive a step that never ends, and how it moves each row."""
    moves = matrix @ step if step.any() else np.zeros(1)
    if np.abs(moves).max() < RUNAWAY:
        return np.zeros(len(step), bool), moves
    reach = np.abs(step) * np.abs(matrix).max(axis=0)
    return reach > 0.02 * reach.max(), moves


def _diagnose(
    rows: Rows, of_mean: Design, peak: Peak, unwhiten: np.ndarray
) -> tuple[Status, np.ndarray]:
    """The status, and which coefficients run away. It raises if those of the mean do."""
    used = slice(None) if rows.weights.all() else rows.weights > 0
    left = unwhiten @ peak.step * (np.abs(peak.step).max() > LARGE_TOLERANCE)
    separating, _ = _runaway(rows.mean[used], left[: len(of_mean.names)])
    endless, moves = _runaway(rows.dispersion[used], left[len(of_mean.names) :])
    if peak.converged and separating.any():
        names = ", ".join(map(repr, itertools.compress(of_mean.names, separating)))
        raise ValueError(
            f"separation by {names} of covariates: some rows that this picks out never succeed, "
            "or all succeed at once, so a coefficient is infinite. Drop or merge the column, or "
            "set ridge > 0"
        )
    status = Status.INTERIOR if peak.converged else Status.NOT_CONVERGED
    if peak.converged and endless.any():
        status = Status.CONSTANT_RATE if moves.min() > RUNAWAY else Status.DEGENERATE
    return status, np.append(separating, endless)


def _covariance(
    hessian: np.ndarray, unwhiten: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Also the coefficients along which the likelihood is flat, which spoil no other's error."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
    flat = curvatures <= np.finfo(dtype).eps ** 0.6 * curvatures.max()
    spread = unwhiten @ axes[:, ~flat]
    loose = np.abs(unwhiten @ axes[:, flat]).sum(axis=1) > 1e-3 * np.abs(unwhiten).sum(axis=1)
    return (spread / curvatures[~flat]) @ spread.T, loose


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
) -> Regression:
    """Fit waiting times with logit(w1 / w) linear in `covariates`, and log w in `dispersion`.

    w1 / w is the probability of success at the first trial. A large w means that subjects with the
    same covariates are alike, so that the hazard falls slowly.

    Args:
        times: As in `WaitingTimes.from_times`, one for each row; or a column of `data`.
        covariates: A design matrix, used as given, so add your own intercept; or a formula such
            as "plan + age", which has one.
        dispersion: Likewise; by default a constant.
        censored: As in `WaitingTimes.from_times`, or a column of `data`.
        weights: Likewise.
        entry: Likewise.
        ridge: Adds ridge / 2 times the sum of the squared coefficients, other than an intercept,
            to minus the log-likelihood. `loglik` leaves it out.
        data: A pandas or Polars frame, or a dict of columns. Formulas need the extra `formula`.
            They are evaluated as Python, so do not take them from strangers.

    Example:
        >>> design = np.array([[1, 0]] * 4 + [[1, 1]] * 4)
        >>> counts = [6, 2, 1, 3, 12, 4, 2, 6]
        >>> result = regress([1, 2, 3, 3] * 2, design, censored=[0, 0, 0, 1] * 2, weights=counts)
        >>> abs(result.coef).round(4).tolist()  # both groups have w1 = w2
        [0.0, 0.0]
    """
    given = [times, censored, weights, entry]
    if any(isinstance(value, str) for value in given) and data is None:
        raise TypeError("a column name needs the frame that holds it: pass data=frame")
    if is_traced([value for value in given if isinstance(value, jax.Array)]):
        raise TypeError("regress checks its columns on the host, so it cannot run under jit")
    columns = (column_of(data, v) if isinstance(v, str) else v for v in given)
    (time, flag, weight, start), _ = checked_times(*columns)
    if time.ndim != 1:
        raise ValueError(
            f"times must have one axis, with an entry for each row, but has shape {time.shape}"
        )
    ridge = float(argument("ridge", ridge, non_negative))
    of_mean, x = Design.of("covariates", covariates, data, len(time), ridge)
    of_dispersion, z = Design.of("dispersion", dispersion, data, len(time), ridge)
    designs = of_mean, of_dispersion
    rows = Rows(x, z, start, time - 1 + flag - start, 1 - flag, np.ascontiguousarray(weight, float))
    if not (rows.total(rows.events) > 0 and rows.total(rows.failures) > 0):
        raise ValueError(
            "a regression needs at least one success and one failure among rows of positive weight"
        )

    dtype, whitening = float_type(), Whitening.of(rows, designs, ridge)
    peak, unwhiten = Search(rows, whitening, dtype).maximise(), whitening.unwhiten
    status, runaway = _diagnose(rows, of_mean, peak, unwhiten)
    coefficients = unwhiten @ (peak.x + (0 if runaway[x.shape[1] :].any() else peak.step))
    covariance, flat = _covariance(peak.hessian, unwhiten, dtype)
    arrays = [value for value in (*given, covariates, dispersion) if isinstance(value, jax.Array)]
    return Regression._of(
        designs,
        dtype,
        device_of(arrays),
        status=Status.DEGENERATE if status == Status.INTERIOR and flat.any() else status,
        coefficients=coefficients,
        covariance=covariance,
        loose=flat | runaway,
        loglik=whitening.penalty @ coefficients**2 / 2 - peak.value,
        size=rows.weights.sum(),
        cells=regression_cells(rows, dtype, coefficients),
        ridge=ridge,
    )
