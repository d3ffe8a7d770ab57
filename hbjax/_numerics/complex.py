"""Ratios of rising factorials at complex arguments, which the pgf of a count needs.

[x]_n is the rising factorial Gamma(x + n) / Gamma(x). The method is that of `gamma.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._numerics.elementary import epsilon
from hbjax._numerics.gamma import shift_for, stirling_series
from hbjax._runtime import fori_loop, scan

Function = TypeVar("Function", bound=Callable[..., Any])


def mixing_complex(fn: Function) -> Function:
    """Let `fn` mix real and complex numbers, even if the caller has asked for strict promotion."""

    # JAX's context is a decorator too, but in 0.10.0 its calls share one record of the setting.
    @functools.wraps(fn)
    def wrapped(*args: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            return fn(*args)

    return cast(Function, wrapped)


@jax.custom_jvp
def _inverse(z: Array) -> Array:
    """1 / z in a few real operations, where XLA's complex division compiles to dozens."""
    scale = 1 / (jnp.abs(z.real) + jnp.abs(z.imag))
    x = z.real * scale
    y = z.imag * scale
    factor = scale / (x * x + y * y)
    return lax.complex(x * factor, -y * factor)


_inverse.defjvps(lambda dz, inverse, _: -(dz * inverse) * inverse)


@jax.custom_jvp
def complex_log(ratio: Array, excess: Array) -> Array:
    """log(ratio), given also `excess` = ratio - 1 with all its digits."""
    x = excess.real
    y = excess.imag
    near = (jnp.abs(x) < 0.5) & (jnp.abs(y) < 0.5)
    x = jnp.where(near, x, 0.0)
    y = jnp.where(near, y, 0.0)
    # |ratio|**2 = 1 + x (2 + x) + y**2
    log_modulus = jnp.where(near, 0.5 * jnp.log1p(x * (2 + x) + y * y), jnp.log(jnp.abs(ratio)))
    angle = jnp.arctan2(jnp.where(near, y, ratio.imag), ratio.real)
    return lax.complex(log_modulus, angle)


complex_log.defjvp(lambda args, dots: (complex_log(*args), dots[1] * _inverse(args[0])))


def _right_half_plane(x: Array, y: Array, gap: Array, n: Array) -> tuple[Array, Array]:
    """(L, c) with [y]_n / [x]_n = c exp(L), for x > 0, Re y >= 0 and gap = y - x."""
    shift = shift_for(x)
    y = jnp.where(n == 0, x, y)

    # c is the factor by which the ratio changes when x and y are both shifted up.
    def step(j: Array, factor: Array) -> Array:
        return factor * ((y + j) * _inverse(y + n + j)) * (1 + n / (x + j))

    factor = fori_loop(0, shift, step, jnp.ones_like(y))
    x = x + shift
    y = y + shift

    # L = log Gamma(y + n) - log Gamma(y) - log Gamma(x + n) + log Gamma(x). First come the four
    # Stirling series, which have only odd powers.
    inverses = _inverse(jnp.stack([y, y + n, x + 0j, x + n + 0j]))
    odd = jnp.asarray(stirling_series(0, shift)[::-2], x.dtype)
    series = scan(lambda total, c: (total * inverses * inverses + c, None), 0 * inverses, odd)[0]
    signs = jnp.asarray([-1, 1, 1, -1], x.dtype)[:, None]

    # The four leading terms (z - 1/2) log z - z, regrouped so that nothing large cancels:
    #   gap log((y + n) / y) + n log((y + n) / (x + n)) + (1/2 - x) log(y (x + n) / (x (y + n)))
    over_y, over_yn, over_x, over_xn = inverses
    ratios = jnp.stack([1 + n * over_y, (y + n) * over_xn, (y * over_yn) * (1 + n * over_x)])
    excesses = jnp.stack([n * over_y, gap * over_xn, (gap * over_x) * (n * over_yn)])
    multipliers = jnp.stack([gap, n + 0j, 0.5 - x + 0j])
    leading = jnp.sum(multipliers * complex_log(ratios, excesses), axis=0)
    return leading + jnp.sum(signs * series * inverses, axis=0), factor


@jax.jit
@mixing_complex
def complex_rising_quotient(x: Array, y: Array, gap: Array, n: Array, turn: Array) -> Array:
    """exp(-i turn) [y]_n / [x]_n, for x > 0 and any complex y, given `gap` = y - x. Scalars.

    The factors of negative real part are reflected into the right half-plane.
    """
    # This far out the quotient is a power of n, and 1 / n could underflow in the general formula.
    size = lax.stop_gradient(1 + x + jnp.abs(y.real) + jnp.abs(y.imag))
    capped = jnp.minimum(n, size * size * (100 / epsilon(x)))
    log_beyond = gap * jnp.log(jnp.where(n > capped, n / capped, 1.0))
    n = capped

    # The first f factors have a negative real part, and [y]_f = (-1)**f [1 - y - f]_f.
    flipped = lax.stop_gradient(jnp.clip(jnp.ceil(-y.real), 0, n))
    sign = 1 - 2 * jnp.round(flipped % 2)
    mirrored_y = jnp.where(flipped > 0, 1 - y - flipped, x)
    later_y = jnp.where(flipped < n, y + flipped, x + flipped)
    later_gap = jnp.where(flipped < n, gap, 0)

    # One call serves both the mirrored factors and the later ones.
    logs, factors = _right_half_plane(
        x=jnp.stack([x, x + flipped]),
        y=jnp.stack([mirrored_y, later_y]),
        gap=jnp.stack([mirrored_y - x, later_gap]),
        n=jnp.stack([flipped, n - flipped]),
    )
    return sign * factors[0] * factors[1] * jnp.exp(logs[0] + logs[1] + log_beyond - 1j * turn)
