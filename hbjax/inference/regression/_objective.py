"""The regression's log-likelihood to second order, a block of rows at a time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import round_up
from hbjax._threads import in_threads
from hbjax.inference._surface import expand, huge
from hbjax.special._elementary import quick_log_share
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


@jax.jit
def _expand_block(rows: Rows, beta: Array, gamma: Array) -> tuple[Array, Array, Array]:
    def product(*factors: Array) -> Array:
        return jnp.matmul(*factors, precision="highest")

    def loss(predictors: tuple[Array, ...]) -> Array:
        w1, w2 = weights_of(*predictors)
        against = w2 + rows.entry
        waited = rising_ratio(against, w1, rows.failures, quick=True)
        return -rows.weights * (waited + rows.events * quick_log_share(w1, against + rows.failures))

    x, z = rows.mean, rows.dispersion
    value, (dx, dz), (xx, xz, zz) = expand(loss, (product(x, beta), product(z, gamma)))
    cross = product((z * xz[:, None]).T, x)
    hessian = jnp.block(
        [[product((x * xx[:, None]).T, x), cross.T], [cross, product((z * zz[:, None]).T, z)]]
    )
    return value.sum(), jnp.append(product(dx, x), product(dz, z)), hessian


class Objective:
    """Minus the log-likelihood of `rows`. Blocks are added up on the host, in float64."""

    def __init__(self, rows: Rows, dtype: np.dtype) -> None:
        size = len(rows.weights)
        block = min(4096 if jax.default_backend() == "cpu" else 2**18, max(round_up(size), 256))

        def cut(column: np.ndarray, start: int) -> np.ndarray:
            part = column[start : start + block].astype(dtype, copy=False)
            return (
                np.pad(part, [(0, block - len(part))] + [(0, 0)] * (part.ndim - 1))
                if len(part) < block
                else part
            )

        self.blocks = [
            Rows(*(cut(column, start) for column in rows)) for start in range(0, size, block)
        ]
        self.dtype, self.split = dtype, rows.mean.shape[1]

    def __call__(self, coefficients: np.ndarray) -> list[np.ndarray]:
        pair = jax.device_put(np.split(coefficients.astype(self.dtype), [self.split]))
        parts = in_threads(lambda rows: jax.device_get(_expand_block(rows, *pair)), self.blocks)
        return [np.sum(column, axis=0, dtype=float) for column in zip(*parts, strict=True)]
