"""The regression's log-likelihood to second order, a block of rows at a time."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import round_up
from hbjax._threads import in_float64, in_threads
from hbjax.inference._surface import expand, huge
from hbjax.special._elementary import product, quick_log_share
from hbjax.special._gamma import rising_ratio


def weights_of(logit: Array, log_w: Array) -> tuple[Array, Array]:
    """(w1, w2), kept finite and positive however far a predictor has run."""
    far = math.log(huge(logit))
    logit, w = jnp.clip(logit, -far, far), jnp.exp(jnp.clip(log_w, -far, far))
    return w * jax.nn.sigmoid(logit), w * jax.nn.sigmoid(-logit)


class Rows(NamedTuple):
    mean: Any  # the two design matrices
    dispersion: Any
    entry: Any
    failures: Any  # after the entry
    events: Any  # 1 unless censored
    weights: Any


def _loss(rows: Rows, predictors: tuple[Array, ...]) -> Array:
    w1, w2 = weights_of(*predictors)
    against = w2 + rows.entry
    waited = rising_ratio(against, w1, rows.failures, quick=True)
    return -rows.weights * (waited + rows.events * quick_log_share(w1, against + rows.failures))


@jax.jit
def _value_block(rows: Rows, beta: Array, gamma: Array) -> tuple[Array]:
    return (_loss(rows, (product(rows.mean, beta), product(rows.dispersion, gamma))).sum(),)


@jax.jit
def _expand_block(rows: Rows, beta: Array, gamma: Array) -> tuple[Array, Array, Array]:
    x, z = rows.mean, rows.dispersion
    value, (dx, dz), (xx, xz, zz) = expand(
        functools.partial(_loss, rows), (product(x, beta), product(z, gamma))
    )
    cross = product((z * xz[:, None]).T, x)
    hessian = jnp.block(
        [[product((x * xx[:, None]).T, x), cross.T], [cross, product((z * zz[:, None]).T, z)]]
    )
    return value.sum(), jnp.append(product(dx, x), product(dz, z)), hessian


class Objective:
    """Minus the log-likelihood of `rows`. Blocks are added up on the host, in float64."""

    def __init__(self, rows: Rows, dtype: np.dtype) -> None:
        size = len(rows.weights)
        self.block = min(
            4096 if jax.default_backend() == "cpu" else 2**18, max(round_up(size), 256)
        )
        self.rows, self.dtype = rows, dtype

    def _cut(self, column: np.ndarray, start: int) -> np.ndarray:
        part = column[start : start + self.block].astype(self.dtype, copy=False)
        missing = self.block - len(part)
        return np.pad(part, [(0, missing)] + [(0, 0)] * (part.ndim - 1)) if missing else part

    def __call__(self, coefficients: np.ndarray, kernel: Any = _expand_block) -> list[np.ndarray]:
        """The value, the gradient and the Hessian."""
        pair = jax.device_put(np.split(coefficients.astype(self.dtype), [self.rows.mean.shape[1]]))

        def of_block(start: int) -> Any:
            block = Rows(*(self._cut(column, start) for column in self.rows))
            return jax.device_get(kernel(block, *pair))

        parts = in_threads(of_block, range(0, len(self.rows.weights), self.block))
        return [np.sum(column, axis=0, dtype=float) for column in zip(*parts, strict=True)]


def exact_value(rows: Rows, coefficients: np.ndarray) -> float:
    """Minus the log-likelihood in float64, whatever JAX's setting."""
    return float(
        in_float64(lambda: Objective(rows, np.dtype(float))(coefficients, _value_block))[0]
    )
