"""The regression's log-likelihood to second order, a block of rows at a time."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.derivatives import expand
from hbjax._numerics.elementary import log_share, near_infinity, product
from hbjax._numerics.gamma import rising_ratio
from hbjax._runtime.batch import sum_over_rows
from hbjax._runtime.threads import in_float64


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


def _loss(rows: Rows, predictors: tuple[Array, ...]) -> Array:
    w1, w2 = weights_of(*predictors)
    against = w2 + rows.entry
    waited = rising_ratio(against, w1, rows.failures, quick=True)
    ended = log_share(w1, against + rows.failures, quick=True)
    return -rows.weights * (waited + rows.events * ended)


@jax.jit
def _value_block(rows: Rows, beta: Array, gamma: Array) -> tuple[Array]:
    return (_loss(rows, (product(rows.mean, beta), product(rows.dispersion, gamma))).sum(),)


@jax.jit
def _expand_block(rows: Rows, beta: Array, gamma: Array) -> tuple[Array, Array, Array]:
    x, z = rows.mean, rows.dispersion
    predictors = product(x, beta), product(z, gamma)
    value, (dx, dz), (xx, xz, zz) = expand(functools.partial(_loss, rows), predictors)
    cross = product((z * xz[:, None]).T, x)
    of_x, of_z = product((x * xx[:, None]).T, x), product((z * zz[:, None]).T, z)
    hessian = jnp.block([[of_x, cross.T], [cross, of_z]])
    return value.sum(), jnp.append(product(dx, x), product(dz, z)), hessian


def expansion(rows: Rows, dtype: np.dtype, coefficients: np.ndarray) -> list[np.ndarray]:
    """The value, the gradient and the Hessian of minus the log-likelihood."""
    return sum_over_rows(_expand_block, rows, dtype, *np.split(coefficients, [rows.mean.shape[1]]))


def exact_value(rows: Rows, coefficients: np.ndarray) -> float:
    """Minus the log-likelihood in float64, whatever JAX's setting."""
    pair = np.split(coefficients, [rows.mean.shape[1]])
    return float(in_float64(lambda: sum_over_rows(_value_block, rows, np.dtype(float), *pair))[0])
