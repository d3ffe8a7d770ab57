"""The regression's log-likelihood to second order, a block of rows at a time.

JAX differentiates each row's term in its two predictors. The products with the design matrices
stay on the host, in float64, where they take a fifth of the time and raw columns lose no digits.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._numerics.derivatives import expand
from hbjax._numerics.elementary import log_share, near_infinity
from hbjax._numerics.gamma import rising_ratio
from hbjax._numerics.partials import quadratic_about
from hbjax._runtime import FEW_ROWS, in_float64, inner, run, sum_over_rows, times


def weights_of(logit: Array, log_w: Array) -> tuple[Array, Array]:
    """(w1, w2), kept finite and positive however far a predictor has run."""
    far = math.log(near_infinity(logit))
    logit, w = jnp.clip(logit, -far, far), jnp.exp(jnp.clip(log_w, -far, far))
    return w * jax.nn.sigmoid(logit), w * jax.nn.sigmoid(-logit)


class Rows(NamedTuple):
    mean: np.ndarray  # the two design matrices
    dispersion: np.ndarray
    entry: np.ndarray
    failures: np.ndarray  # after the entry
    events: np.ndarray  # 1 unless censored
    weights: np.ndarray

    def total(self, column: np.ndarray) -> float:
        return np.einsum("i,i", self.weights, column)

    def predicted(self, coefficients: np.ndarray, dtype: np.dtype) -> "Rows":
        """With the two predictors in place of the matrices, and in this float type."""
        beta, gamma = np.split(coefficients, [self.mean.shape[1]])
        columns = times(self.mean, beta), times(self.dispersion, gamma), *self[2:]
        return Rows(*(column.astype(dtype, copy=False) for column in columns))


def _ratio_at(rows: Rows, predictors: Arrays) -> Arrays:
    """The arguments of `rising_ratio` that give the log-probability of the failures."""
    w1, w2 = weights_of(*predictors)
    return w2 + rows.entry, w1, cast(Array, rows.failures)


def _loss(rows: Rows, ratio: Callable[..., Array], predictors: Arrays) -> Array:
    against, w1, failures = _ratio_at(rows, predictors)
    ended = log_share(w1, against + failures, quick=True)
    return -rows.weights * (ratio(against, w1, failures) + rows.events * ended)


def _of_each_row(orders: tuple[int, ...], rows: Rows) -> list[Array]:
    """The derivatives of these orders, in the predictors."""
    at = cast(Arrays, rows[:2])
    value = _loss(rows, functools.partial(rising_ratio, quick=True), at)
    _, *later = expand(functools.partial(_loss, rows, quadratic_about(*_ratio_at(rows, at))), at)
    return jax.tree.leaves([(value, *later)[order] for order in orders])


def _derivatives(orders: tuple[int, ...], rows: Rows) -> list[np.ndarray]:
    columns = run(_of_each_row, (orders,), rows, small=len(rows.weights) <= FEW_ROWS)
    return [np.asarray(column, float) for column in columns]


def gradient(rows: Rows, dtype: np.dtype, coefficients: np.ndarray) -> np.ndarray:
    """That of minus the log-likelihood."""

    def of_block(rows: Rows) -> list[np.ndarray]:
        dx, dz = _derivatives((1,), rows.predicted(coefficients, dtype))
        return [np.append(inner(dx, rows.mean), inner(dz, rows.dispersion))]

    return sum_over_rows(of_block, rows)[0]


def expansion(rows: Rows, dtype: np.dtype, coefficients: np.ndarray) -> list[np.ndarray]:
    """The value, the gradient and the Hessian of minus the log-likelihood."""

    def of_block(rows: Rows) -> list[np.ndarray]:
        value, dx, dz, xx, xz, zz = _derivatives((0, 1, 2), rows.predicted(coefficients, dtype))
        x, z = rows.mean, rows.dispersion
        cross, of_x, of_z = inner(z, x, xz), inner(x, x, xx), inner(z, z, zz)
        hessian = np.block([[of_x, cross.T], [cross, of_z]])
        return [value.sum(), np.append(inner(dx, x), inner(dz, z)), hessian]

    return sum_over_rows(of_block, rows)


def exact_value(rows: Rows, coefficients: np.ndarray) -> float:
    """Minus the log-likelihood in float64, whatever JAX's setting."""
    double = np.dtype(float)
    of_block = lambda rows: [_derivatives((0,), rows.predicted(coefficients, double))[0].sum()]
    return float(in_float64(lambda: sum_over_rows(of_block, rows))[0])
