"""Maximum likelihood for waiting times with covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from hbjax._checks import float_type, is_traced
from hbjax._parametric import argument, non_negative
from hbjax._sharding import device_of
from hbjax.data._time_columns import checked_times
from hbjax.inference._newton import dense_direction, newton
from hbjax.inference._status import Status
from hbjax.inference.regression._design import Design
from hbjax.inference.regression._formula import column_of
from hbjax.inference.regression._objective import Objective, Rows, exact_value
from hbjax.inference.regression._result import Regression

_MAX_STEPS = 200
# A fit to this many of the rows finds the start for all of them.
_PILOT_ROWS = 2**15
# The last step is taken unchecked, and leaves an error of its square: with that many rows, far
# below a standard error.
_LARGE_TOLERANCE = 1e-3
# If Newton's step still moves a predictor this far when nothing is left to gain, it never stops.
_RUNAWAY = 0.2

_NEWTON = newton()
_update, _direction = jax.jit(_NEWTON.update), jax.jit(dense_direction)


class _Top(NamedTuple):
    """Where a climb ended, in whitened coefficients, and the step that was left."""

    x: np.ndarray
    value: float
    hessian: np.ndarray
    step: np.ndarray
    converged: bool


def _climb(
    expand: Callable[[np.ndarray], Any], x: np.ndarray, dtype: np.dtype, tolerance: float
) -> _Top:
    narrow = lambda array: np.asarray(array, dtype)
    state = jax.tree.map(narrow, _NEWTON.init(narrow(x)))
    best, quiet, eps = np.inf, 0, float(np.finfo(dtype).eps)
    for _ in range(_MAX_STEPS):
        value, gradient, hessian = expand(x)
        step = np.asarray(_direction(narrow(gradient), narrow(hessian)), float)
        gain, resolution = -step @ gradient / 2, eps**0.75 * max(abs(value), 1)
        quiet = quiet + 1 if gain <= resolution else 0
        if value - gain <= best + resolution and (quiet >= 4 or np.abs(step).max() <= tolerance):
            return _Top(x, value - gain, hessian, step, True)
        best = min(best, value)
        change, state = _update(
            narrow(gradient), state, narrow(x), value=narrow(value), hessian=narrow(hessian)
        )
        x = np.asarray(narrow(x) + change, float)
    return _Top(x, value, hessian, step, False)


def _gram(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means of the products of the columns, and of the columns."""
    if matrix.dtype == float and weights.min() == weights.max():
        return matrix.T @ matrix / len(matrix), weights @ matrix / weights.sum()
    gram, total = np.zeros((matrix.shape[1],) * 2), weights.sum()
    for start in range(0, len(matrix), 2**13):
        part = matrix[start : start + 2**13].astype(float, copy=False)
        gram += (part.T * weights[start : start + 2**13]) @ part
    return gram / total, weights @ matrix / total


def _maximise(
    rows: Rows, designs: tuple[Design, Design], ridge: float, dtype: np.dtype
) -> tuple[_Top, np.ndarray, np.ndarray]:
    """The maximum, the map from whitened coefficients to the user's, and each one's penalty."""
    split, total = rows.mean.shape[1], rows.weights.sum()
    size = split + rows.dispersion.shape[1]
    unwhiten, penalty, ones = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for design, matrix, part in zip(
        designs, rows[:2], (slice(split), slice(split, None)), strict=True
    ):
        gram, means = _gram(matrix, rows.weights)
        constant = (means != 0) & (np.diag(gram) <= means**2 * (1 + 1e-13))
        penalty[part] = ridge * ~(constant & (np.cumsum(constant) == 1))
        unwhiten[part, part] = np.linalg.inv(design.root(gram + np.diag(penalty[part]) / total))
        ones[part] = means @ unwhiten[part, part]  # the coefficients that come closest to 1
    basis, raw = unwhiten, rows
    if dtype == np.float32:  # it could not take the products of raw, correlated columns
        rows = rows._replace(
            mean=rows.mean @ basis[:split, :split],
            dispersion=rows.dispersion @ basis[split:, split:],
        )
        basis = np.eye(size)
    stiffness = unwhiten.T * penalty @ unwhiten

    def expansion_of(rows: Rows) -> Callable[[np.ndarray], Any]:
        objective, share = Objective(rows, dtype), total / rows.weights.sum()

        def expand(x: np.ndarray) -> Any:
            value, gradient, hessian = (share * part for part in objective(basis @ x))
            return (
                value + x @ stiffness @ x / 2,
                gradient @ basis + stiffness @ x,
                basis.T @ hessian @ basis + stiffness,
            )

        return expand

    stride = max(len(rows.weights) // _PILOT_ROWS, 1)
    sample = (
        np.flatnonzero(rows.weights)
        if stride == 1
        else np.random.default_rng(0).choice(np.flatnonzero(rows.weights), _PILOT_ROWS)
    )
    pilot = expansion_of(rows if stride == 1 else Rows(*(column[sample] for column in rows)))
    events, failures = rows.weights @ rows.events, rows.weights @ rows.failures
    early = rows.weights @ np.minimum(rows.failures, 3)
    # As in `fit`, a small sample can have a maximum near the constant rate beside an ordinary one.
    levels = [
        (np.log(events / early), 1.0),
        (np.log(events / failures), np.log(100 * (1 + rows.failures.max()))),
    ]
    starts = [
        ones * np.where(np.arange(size) < split, *level)
        for level in levels[: 2 if len(sample) < 5000 else 1]
    ]
    tolerance = 1e-6 if dtype == np.float64 else 1e-3
    tops = [_climb(pilot, x, dtype, tolerance if stride == 1 else 0.01) for x in starts]

    def exact(top: _Top) -> _Top:
        """With a value that a test can take the difference of, which float32's is not."""
        if dtype == np.float64:
            return top
        x = top.x + top.step * (np.abs(top.step).max() < _RUNAWAY)
        return top._replace(value=exact_value(raw, unwhiten @ x) + x @ stiffness @ x / 2)

    tops = list(map(exact, tops)) if stride == 1 else tops
    top = min(tops, key=lambda found: (not found.converged, found.value))
    if stride > 1:
        # A coefficient may run away in the pilot only because its rows are rare.
        settled = (
            top.converged and np.abs(top.step).max() <= 0.01 and np.linalg.cond(top.hessian) < 1e6
        )
        start = top.x + top.step if settled else starts[0]
        top = exact(_climb(expansion_of(rows), start, dtype, _LARGE_TOLERANCE))
    return top, unwhiten, penalty


def _runaway(matrix: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns drive a step that never ends, and how it moves each row."""
    moves = matrix @ step if step.any() else np.zeros(1)
    if np.abs(moves).max() < _RUNAWAY:
        return np.zeros(len(step), bool), moves
    reach = np.abs(step) * np.abs(matrix).max(axis=0)
    return reach > 0.02 * reach.max(), moves


def regress(
    times: ArrayLike | str,
    covariates: Any,
    *,
    dispersion: Any = None,
    censored: ArrayLike | str | None = None,
    weights: ArrayLike | str | None = None,
    entry: ArrayLike | str | None = None,
    ridge: float = 0.0,
    data: Any = None,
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
    (time, flag, weight, start), _ = checked_times(
        *(column_of(data, v) if isinstance(v, str) else v for v in given)
    )
    if time.ndim != 1:
        raise ValueError(
            f"times must have one axis, with an entry for each row, but has shape {time.shape}"
        )
    ridge = float(argument("ridge", ridge, non_negative))
    of_mean, x = Design.of("covariates", covariates, data, len(time), ridge)
    of_dispersion, z = Design.of("dispersion", dispersion, data, len(time), ridge)
    designs, matrices = (of_mean, of_dispersion), (x, z)
    rows = Rows(x, z, start, time - 1 + flag - start, 1 - flag, np.ascontiguousarray(weight, float))
    if not (rows.weights @ rows.events > 0 and rows.weights @ rows.failures > 0):
        raise ValueError(
            "a regression needs at least one success and one failure among rows of positive weight"
        )

    dtype = float_type()
    top, unwhiten, penalty = _maximise(rows, designs, ridge, dtype)
    split, used = matrices[0].shape[1], slice(None) if weight.all() else weight > 0
    steps = np.split(unwhiten @ top.step * (np.abs(top.step).max() > _LARGE_TOLERANCE), [split])
    (separating, _), (endless, moves) = (
        _runaway(m[used], s) for m, s in zip(matrices, steps, strict=True)
    )
    if top.converged and separating.any():
        names = [
            repr(name) for name, runs in zip(designs[0].names, separating, strict=True) if runs
        ]
        raise ValueError(
            f"separation by {', '.join(names)} of covariates: some rows that this picks out "
            "never succeed, or "
            "all succeed at once, so a coefficient is infinite. Drop or merge the column, or "
            "set ridge > 0"
        )
    status = Status.INTERIOR if top.converged else Status.NOT_CONVERGED
    if top.converged and endless.any():
        status = Status.CONSTANT_RATE if moves.min() > _RUNAWAY else Status.DEGENERATE
    coefficients = unwhiten @ (top.x + (0 if endless.any() else top.step))
    curvatures, axes = np.linalg.eigh(np.nan_to_num(top.hessian))
    # Directions in which the likelihood is flat have no standard error, and spoil no other's.
    flat = curvatures <= np.finfo(dtype).eps ** 0.6 * curvatures.max()
    spread = unwhiten @ axes[:, ~flat]
    loose = np.abs(unwhiten @ axes[:, flat]).sum(axis=1) > 1e-3 * np.abs(unwhiten).sum(axis=1)
    status = Status.DEGENERATE if status == Status.INTERIOR and flat.any() else status
    return Regression._of(
        designs,
        dtype,
        device_of(
            [value for value in (*given, covariates, dispersion) if isinstance(value, jax.Array)]
        ),
        status=status,
        coefficients=coefficients,
        covariance=(spread / curvatures[~flat]) @ spread.T,
        loose=loose | np.append(separating, endless),
        loglik=penalty @ coefficients**2 / 2 - top.value,
        size=rows.weights.sum(),
        ridge=ridge,
    )
