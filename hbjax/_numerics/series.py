"""Power series with smooth positive coefficients, right up to the edge of convergence.

These give the hypergeometric function 2F1(1, b; c; z) of the waiting times, and its relatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._numerics.elementary import log
from hbjax._numerics.quadrature import euler_taper, summation_rule
from hbjax._runtime import scan


def whole_power(z: Array, k: Any) -> Array:
    """z**k for a whole k >= 0, differentiable in z at 0."""
    k = lax.stop_gradient(jnp.asarray(k, z.dtype))
    return jnp.where(k == 0, 1.0, jnp.where(k == 1, z, z ** jnp.maximum(k, 2)))


def annuity(decay: Array, periods: Array | float) -> Array:
    """The sum of exp(-decay t) over t < periods."""
    return jnp.expm1(-decay * periods) / jnp.expm1(-decay)


def discounted_sum(log_term: Callable[[Array], Array], decay: Array, rise: int = 0) -> Array:
    """The sum of exp(log_term(k) - decay k) over k >= 0, for decay > 0.

    The terms must be smooth, and grow no faster than k**rise.
    """
    # Beyond this reach the discount alone is below any rounding error.
    nodes, weights = summation_rule(jnp.full_like(decay, np.inf), reach=(45 + 3 * rise) / decay)
    return jnp.sum(weights * jnp.exp(jax.vmap(log_term)(nodes) - decay * nodes))


def beta_annuity(w1: Array, w2: Array, rate: Array, steps: int) -> Array:
    """2F1(1, w2; w1 + w2; 1 / (1 + rate)), by `steps` pairs of terms of Gauss's continued fraction.

    It is 1 / v_1, where v_j = (a d + b v_(j+1)) / (a + b v_(j+1)) and d = rate / (1 + rate).
    (a, b) is (w2 + n, w1 + n) for j = 2n + 1, and (n, w1 + w2 + n - 1) for j = 2n. Nothing cancels.
    """
    d = rate / (1 + rate)
    term = lambda a, b, v: (a * d + b * v) / (a + b * v)

    def two_terms(v: Array, n: Array) -> tuple[Array, None]:
        return term(w2 + n, w1 + n, term(n + 1, w1 + w2 + n, v)), None

    limit = jnp.sqrt(d) + jnp.zeros_like(w1)  # of v_j, from which the fraction is run backward
    first, _ = scan(two_terms, limit, jnp.arange(steps, dtype=d.dtype), reverse=True)
    return 1 / first


def power_series(log_term: Callable[[Array], Array], z: Array, rise: int = 0) -> Array:
    """The sum of exp(log_term(k)) z**k over k >= 0, for -1 <= z < 1.

    The terms must be smooth, and grow no faster than k**rise.
    """
    # Up to z = 1/2, 128 terms are enough. Below 0 they alternate, and need the taper.
    taper = euler_taper(z.dtype)
    powers = jnp.cumprod(jnp.full(taper.shape, z).at[0].set(1))
    terms = jnp.exp(jax.vmap(log_term)(jnp.arange(taper.size, dtype=z.dtype))) * powers
    summed = jnp.sum(jnp.where(z < 0, taper, 1.0) * terms)
    slow = (z > 0.5) & (z < 1)
    integrated = discounted_sum(log_term, -log(jnp.where(slow, z, 0.5)), rise)
    return jnp.where(slow, integrated, summed)
