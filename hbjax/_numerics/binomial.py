"""Binomial draws, at a cost that does not depend on the number of trials.

JAX's own sampler takes three times as long on a CPU, and in float32 its variance is too large once
the trials are in the millions.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Pair
from hbjax._numerics.elementary import epsilon, log, log1p, polynomial
from hbjax._numerics.gamma import stirling_series
from hbjax._numerics.random import uniform_at
from hbjax._runtime import select, while_loop

# Rejection holds from this mean on. Below it, the probabilities are added up.
_LEAST_MEAN = 10.0
# log k! - k log k + k, below the k from which Stirling's series gives it.
_REMAINDERS = np.array([math.lgamma(k + 1) - k * math.log(max(k, 1)) + k for k in range(16)])


def binomial(seed: Arrays, n: Array, success: Array, failure: Array) -> Array:
    """The successes in n trials with these two chances. All have the seeds' shape; NaN stays."""
    p = jnp.minimum(success, failure)  # the rarer outcome is the one that is counted
    few = n * p < _LEAST_MEAN
    by_inversion = _by_inversion(seed, jnp.where(few, n, 0), p)
    by_rejection = _by_rejection(seed, n, p, wanted=n * p >= _LEAST_MEAN)
    rarer = jnp.where(few, by_inversion, by_rejection)
    nan_if_unknown = 0 * p
    return jnp.where(success <= failure, rarer, n - rarer) + nan_if_unknown


def _by_inversion(seed: Arrays, n: Array, p: Array) -> Array:
    """Subtract P(0), P(1), ... from a uniform draw, until what is left is below the next one."""

    def unfinished(state: Arrays) -> Array:
        k, mass, left = state
        return (left > mass) & (k < n) & (mass > epsilon(p) ** 2)

    def step(state: Arrays) -> Arrays:
        k, mass, left = state
        next_mass = mass * (n - k) / (k + 1) * p / (1 - p)
        return select(unfinished(state), (k + 1, next_mass, left - mass), state)

    mass_at_zero = jnp.exp(n * log1p(-p, quick=True))
    start = jnp.zeros_like(n), mass_at_zero, uniform_at(seed, jnp.uint32(0), n.dtype)
    return while_loop(lambda state: unfinished(state).any(), step, start)[0]


def _log_poisson(k: Array, mean: Array, excess: Array) -> Array:
    """The Poisson law's log-probability at k. `excess` is k - mean, with all its digits."""
    positive_k = jnp.maximum(k, 1)
    tabulated = jnp.asarray(_REMAINDERS, k.dtype)[jnp.clip(k, 0, 15).astype(np.int32)]
    series = log(2 * np.pi * positive_k, quick=True) / 2 + polynomial(
        stirling_series(0, 6), 1 / positive_k
    )
    deviance = jnp.where(k > 0, k * log1p(excess / mean, quick=True), 0.0) - excess
    return -deviance - jnp.where(k < len(_REMAINDERS), tabulated, series)


def _by_rejection(seed: Arrays, n: Array, p: Array, wanted: Array) -> Array:
    """The transformed rejection BTRS of Hörmann (1993), with his constants and his a, b, u and v.

    Only the `wanted` entries are drawn. A proposal is held as its offset from the mean's whole
    part, which keeps its digits when the mean is large.
    """
    mean = n * p
    deviation = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    height = (2.83 + 5.1 / b) * deviation
    whole = jnp.floor(mean)

    def log_mass(offset: Array) -> Array:
        """log P(whole + offset) up to a constant, as a product of two Poisson probabilities."""
        k = whole + offset
        excess = offset - (mean - whole)
        return _log_poisson(k, mean, excess) + _log_poisson(n - k, n - mean, -excess)

    log_mass_at_mode = log_mass(jnp.floor(mean - whole + p))

    def propose(state: Pair) -> Pair:
        place, draws = state  # a draw is -1 until a proposal is accepted
        u = uniform_at(seed, place, n.dtype) - 0.5
        v = uniform_at(seed, place + 1, n.dtype)
        to_edge = 0.5 - jnp.abs(u)
        offset = jnp.floor((2 * a / to_edge + b) * u + (mean - whole) + 0.5)
        k = whole + offset
        log_height = log(v * height / (a / to_edge**2 + b), quick=True)
        under_pmf = log_height <= log_mass(offset) - log_mass_at_mode
        accepted = (draws < 0) & (k >= 0) & (k <= n) & under_pmf
        return place + 2, jnp.where(accepted, k, draws)

    start = jnp.uint32(1), jnp.where(wanted & (n < np.inf), -1.0, jnp.zeros_like(n))
    return while_loop(lambda state: (state[1] < 0).any(), propose, start)[1]
