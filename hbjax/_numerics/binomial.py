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
    p = jnp.minimum(success, failure)
    few = n * p < _LEAST_MEAN
    by_inversion = _by_inversion(seed, jnp.where(few, n, 0), p)
    rarer = jnp.where(few, by_inversion, _by_rejection(seed, n, p, n * p >= _LEAST_MEAN))
    return jnp.where(success <= failure, rarer, n - rarer) + 0 * p


def _by_inversion(seed: Arrays, n: Array, p: Array) -> Array:
    def unfinished(state: Arrays) -> Array:
        k, mass, left = state
        return (left > mass) & (k < n) & (mass > epsilon(p) ** 2)

    def step(state: Arrays) -> Arrays:
        k, mass, left = state
        following = k + 1, mass * (n - k) / (k + 1) * p / (1 - p), left - mass
        return select(unfinished(state), following, state)

    none = jnp.exp(n * log1p(-p, quick=True))
    start = jnp.zeros_like(n), none, uniform_at(seed, jnp.uint32(0), n.dtype)
    return while_loop(lambda state: unfinished(state).any(), step, start)[0]


def _log_poisson(k: Array, mean: Array, excess: Array) -> Array:
    """Its log-probability at k, where `excess` is k - mean with all its digits."""
    some = jnp.maximum(k, 1)
    tabulated = jnp.asarray(_REMAINDERS, k.dtype)[jnp.clip(k, 0, 15).astype(np.int32)]
    series = log(2 * np.pi * some, quick=True) / 2 + polynomial(stirling_series(0, 6), 1 / some)
    deviance = jnp.where(k > 0, k * log1p(excess / mean, quick=True), 0.0) - excess
    return -deviance - jnp.where(k < len(_REMAINDERS), tabulated, series)


def _by_rejection(seed: Arrays, n: Array, p: Array, wanted: Array) -> Array:
    """The transformed rejection BTRS of Hörmann (1993), with his constants."""
    mean = n * p
    spread = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    height = (2.83 + 5.1 / b) * spread
    whole = jnp.floor(mean)

    def log_mass(offset: Array) -> Array:
        """At `whole` + `offset`, up to a constant: it is a product of two Poisson probabilities."""
        k = whole + offset
        excess = offset - (mean - whole)
        return _log_poisson(k, mean, excess) + _log_poisson(n - k, n - mean, -excess)

    at_mode = log_mass(jnp.floor(mean - whole + p))

    def propose(state: Pair) -> Pair:
        place, found = state
        u = uniform_at(seed, place, n.dtype) - 0.5
        v = uniform_at(seed, place + 1, n.dtype)
        room = 0.5 - jnp.abs(u)
        offset = jnp.floor((2 * a / room + b) * u + (mean - whole) + 0.5)
        k = whole + offset
        under = log(v * height / (a / room**2 + b), quick=True) <= log_mass(offset) - at_mode
        return place + 2, jnp.where((found < 0) & (k >= 0) & (k <= n) & under, k, found)

    start = jnp.uint32(1), jnp.where(wanted & (n < np.inf), -1.0, jnp.zeros_like(n))
    return while_loop(lambda state: (state[1] < 0).any(), propose, start)[1]
