"""Limits for shares, and for errors that add up."""

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Operand, Pair


def root(x: Array) -> Array:
    """The square root, with 0 and a finite gradient at and below 0."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def over(top: Operand, bottom: Array) -> Array:
    """top / bottom, and 0 where the bottom is."""
    return jnp.where(bottom == 0, 0.0, top / jnp.where(bottom == 0, 1.0, bottom))


def added(a: Array, b: Array, correlation: Operand = 0.0) -> Array:
    """The reach of the sum of two errors, from the reach of each."""
    return root(a**2 + b**2 + 2 * correlation * a * b)


def wilson(share: Array, scarcity: Array, z: Array) -> Pair:
    """Wilson's limits, corrected for continuity, for a share of 1 / `scarcity` subjects."""
    pull = z**2 * scarcity

    def lower(p: Array) -> Array:
        p = jnp.maximum(p - scarcity / 2, 0)
        # The smaller root of the quadratic, written so that it does not cancel near 0.
        return over(p**2, p + pull / 2 + root(pull * (p * (1 - p) + pull / 4)))

    p = jnp.minimum(share + scarcity / 2, 1)
    upper = (p + pull / 2 + root(pull * (p * (1 - p) + pull / 4))) / (1 + pull)
    return lower(share), jnp.where(p == 1, 1.0, jnp.minimum(upper, 1))
