"""Moments of the number of failures before a success, by recursions that only add.

Here (x)_p = x (x - 1) ... is a falling factorial, and [x]_p = x (x + 1) ... is a rising one. The
failures G before a first success with the weights w1 and w2 have

    E (G)_i = i! [w2]_i / ((w1 - 1) ... (w1 - i)).

Each further wait has the failures F so far added to its w2, so the moments of F + G are linear in
the moments of F.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._runtime import scan


@functools.cache
def _pairings(order: int) -> np.ndarray:
    """The products of binomial coefficients C(p, i) C(i, p - b), on the axes p, b, i."""
    span = range(order + 1)
    comb = np.array([[float(math.comb(n, k)) for k in span] for n in span])
    p, b, i = np.ix_(span, span, span)
    return np.where(b <= p, comb[p, i] * comb[i, np.abs(p - b)], 0.0)


def rising_products(base: Array, order: int) -> Array:
    """[base + b]_(p - b) on the axes p, b; 1 where b >= p."""
    p, b = np.ogrid[: order + 1, : order + 1]
    return jnp.cumprod(jnp.where(p > b, base + jnp.asarray(p - 1, base.dtype), 1.0), axis=0)


def wait_factors(weight: Array, order: int) -> Array:
    """For i = 0, ..., order: the i-th factorial moment of one wait's failures, over [w2]_i."""
    i = jnp.arange(order + 1, dtype=weight.dtype)
    return jnp.cumprod(jnp.where(i == 0, 1.0, i / jnp.where(weight > i, weight - i, 1.0)))


def failure_moments(w1: Array, w2: Array, alpha: Array, l: Array, most: int, order: int) -> Pair:
    """Factorial moments 0, ..., order of the failures before success l, and their variance.

    After j successes and F failures, the next wait is a first success with the weights
    w1 + j alpha and w2 + j (1 - alpha) + F. `most` is a static bound on l.
    """
    pairings = jnp.asarray(_pairings(order), w1.dtype)

    def one_more(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        moments, variance = state
        weight = w1 + j * alpha
        against = w2 + j * (1 - alpha)

        # E (F + G)_p = the sum over b of factors[p, b] E (F)_b
        mixing = jnp.sum(pairings * wait_factors(weight, order)[None, None], axis=2)
        factors = mixing * rising_products(against, order)
        # A moment that has overflowed must not spoil the lower ones, in which its factor is 0.
        next_moments = jnp.sum(factors * jnp.where(mixing == 0, 0.0, moments[None]), axis=1)

        # Var(F + G) = Var E(F + G | F) + E Var(G | F), with E(G | F) = (against + F) / (weight - 1)
        safe = jnp.where(weight > 2, weight, 3.0)
        mean_wait = (against + moments[1]) / (safe - 1)
        between = variance * (safe / (safe - 1)) ** 2
        within = safe / (safe - 2) * (mean_wait * (1 + mean_wait) + variance / (safe - 1) ** 2)
        next_variance = between + within

        moments = jnp.where(j < l, next_moments, moments)
        return (moments, jnp.where(j < l, next_variance, variance)), None

    orders = jnp.arange(order + 1, dtype=w1.dtype)
    start = ((orders == 0).astype(w1.dtype), jnp.zeros_like(w1))
    moments, variance = scan(one_more, start, jnp.arange(most, dtype=w1.dtype))[0]
    # The first wait that can fail has the heaviest tail.
    tail_index = jnp.where(w2 > 0, w1, jnp.where((l > 1) & (alpha < 1), w1 + alpha, np.inf))
    moments = jnp.where(orders < tail_index, moments, np.inf)
    return moments, jnp.where(tail_index > 2, variance, np.inf)


def shifted_moment(moments: Array, shift: Array, order: int) -> Array:
    """The factorial moment of F + shift, for a whole shift >= 0, from the `moments` of F.

    By Vandermonde's identity, (F + shift)_p is the sum of C(p, j) (F)_j (shift)_(p - j).
    """
    j = jnp.arange(order + 1, dtype=moments.dtype)
    falling = jnp.cumprod(jnp.where(j == 0, 1.0, jnp.maximum(shift - j + 1, 0)))[::-1]
    binomials = jnp.asarray([float(math.comb(order, i)) for i in range(order + 1)], moments.dtype)
    finite = moments[order] < np.inf
    total = jnp.sum(binomials * falling * jnp.where(finite, moments[: order + 1], 0))
    return jnp.where(finite, total, np.inf)
