"""Ratios of rising factorials at complex arguments, which the pgf of a count needs."""

import jax.numpy as jnp
from jax import Array, lax

from hbjax.special._elementary import polynomial
from hbjax.special._gamma import shift_for, stirling_series


def complex_log(ratio: Array, excess: Array) -> Array:
    """log(ratio), given also `excess` = ratio - 1 with all its digits."""
    x, y = excess.real, excess.imag
    near = (jnp.abs(x) < 0.5) & (jnp.abs(y) < 0.5)
    x, y = jnp.where(near, x, 0.0), jnp.where(near, y, 0.0)
    size = jnp.where(near, 0.5 * jnp.log1p(x * (2 + x) + y * y), jnp.log(jnp.abs(ratio)))
    return lax.complex(size, jnp.arctan2(jnp.where(near, y, ratio.imag), ratio.real))


def _right_half_plane(x: Array, y: Array, gap: Array, n: Array) -> tuple[Array, Array]:
    """(L, c) with [y]_n / [x]_n = c exp(L), for x > 0, Re y >= 0 and gap = y - x."""
    shift = shift_for(x)

    def step(j: Array, factor: Array) -> Array:
        return factor * ((y + j) / (x + j)) * ((x + n + j) / jnp.where(n == 0, y + 1, y + n + j))

    factor = jnp.where(n == 0, 1.0, lax.fori_loop(0, shift, step, jnp.ones_like(y)))
    x, y = x + shift, y + shift
    odd = stirling_series(0, shift)[1::2]

    def series(z: Array) -> Array:
        return polynomial(odd, (1 / z) ** 2) / z

    spread = n / (y + n)
    value = gap * complex_log(1 + n / y, n / y) + n * complex_log((y + n) / (x + n), gap / (x + n))
    value -= (x - 0.5) * complex_log((y / x) * ((x + n) / (y + n)), gap / x * spread)
    return value + (series(y + n) - series(y)) - (series(x + n) - series(x)), factor


def complex_rising_quotient(x: Array, y: Array, gap: Array, n: Array, turn: Array) -> Array:
    """exp(-i turn) [y]_n / [x]_n, for x > 0 and any complex y, given `gap` = y - x. Scalars.

    The factors of negative real part are reflected into the right half-plane.
    """
    flipped = lax.stop_gradient(jnp.clip(jnp.ceil(-y.real), 0, n))
    mirrored = jnp.where(flipped > 0, 1 - y - flipped, x)
    logs, factors = _right_half_plane(
        jnp.stack([x, x + flipped]),
        jnp.stack([mirrored, jnp.where(flipped < n, y + flipped, x + flipped)]),
        jnp.stack([mirrored - x, jnp.where(flipped < n, gap, 0)]),
        jnp.stack([flipped, n - flipped]),
    )
    sign = 1 - 2 * jnp.round(flipped % 2)
    return sign * factors[0] * factors[1] * jnp.exp(logs[0] + logs[1] - 1j * turn)
