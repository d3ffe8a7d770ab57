"""Inversion of monotone functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._numerics.quadrature import largest_index
from hbjax._runtime import fori_loop, while_loop


def first_true(excess: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least whole k in [low, high] with excess(k) >= 0, taking that to hold at `high`.

    The search squares its stride until it brackets k, and then bisects, first the exponent and
    then the digits. It gives NaN if k lies where `excess` is NaN.
    """
    # The search holds offsets from `base`: the condition fails at `below`, and holds at `above`.
    base = low - 1

    def next_offset(below: Array, above: Array) -> Array:
        least = jnp.maximum(below, 1)
        geometric = jnp.sqrt(least) * jnp.sqrt(above)
        middle = jnp.where(above > 4 * least, geometric, below + (above - below) / 2)
        longest_stride = least * least + 1
        return jnp.floor(jnp.minimum(jnp.minimum(middle, longest_stride), largest_index(low)))

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        below, above, _ = state
        k = base + next_offset(below, above)
        return (k > base + below) & (k < base + above)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below, above, unknown = state
        offset = next_offset(below, above)
        value = excess(base + offset)
        fails = value < 0
        unknown = jnp.where(fails, unknown, jnp.isnan(value))
        return jnp.where(fails, offset, below), jnp.where(fails, above, offset), unknown

    start = jnp.zeros_like(low), high - base, jnp.asarray(False)
    _, above, unknown = while_loop(unsettled, narrow, start)
    return jnp.where(unknown, np.nan, base + above)


def rising_root(fn: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of a rising function in [low, high], differentiable in what it closes over."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = ends
        middle = (below + above) / 2
        negative = lax.stop_gradient(fn(middle)) < 0
        return jnp.where(negative, middle, below), jnp.where(negative, above, middle)

    root = fori_loop(0, jnp.finfo(low.dtype).bits, halve, lax.stop_gradient((low, high)))[1]
    for _ in range(2):  # Newton's steps, taken for their first and second derivatives alone
        value, slope = jax.jvp(fn, (root,), (jnp.ones_like(root),))
        root -= _derivatives_only(_derivatives_only(value) / jnp.where(slope > 0, slope, np.inf))
    return root


def clipped_root(fn: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """`rising_root`, or the nearer end if the root lies outside."""
    inside = rising_root(fn, low, high)
    return jnp.where(fn(low) >= 0, low, jnp.where(fn(high) <= 0, high, inside))


@jax.custom_jvp
def _derivatives_only(x: Array) -> Array:
    """0, with the derivatives of x. Unless they are taken, x is not even compiled."""
    return jnp.zeros_like(x)


_derivatives_only.defjvp(lambda primals, tangents: (_derivatives_only(*primals), tangents[0]))
