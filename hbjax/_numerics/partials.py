"""The first and second derivatives of `log_rising_ratio`, written out for a search's inner loop.

With G = log-gamma, that function is f(x, a, n) = G(x + n) - G(x) - G(x + a + n) + G(x + a). So its
derivatives are differences of the digamma function psi, and of the trigamma function psi':

    f_x  = [psi(x + n) - psi(x + a + n)] - [psi(x) - psi(x + a)],   and f_xx likewise with psi'
    f_a  = psi(x + a) - psi(x + a + n),                             and f_aa = f_xa likewise
    f_n  = psi(x + n) - psi(x + a + n),                             and f_nn = f_xn likewise
    f_an = -psi'(x + a + n)

Each psi is split into its leading terms, whose differences `Corners` has without cancellation, and
a small remainder from Stirling's series. Autodiff of the exact gamma differences takes seven times
as long. These keep about ten digits.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import is_double, log1p
from hbjax._numerics.gamma import Corners, stirling_series


class Partials(NamedTuple):
    """The derivatives of `log_rising_ratio(x, a, n)`, each named by its variables."""

    x: Array
    a: Array
    n: Array
    xx: Array
    aa: Array  # also the derivative in x and a
    nn: Array  # also the derivative in x and n
    an: Array


class _Remainders(NamedTuple):
    """psi(z) - log(y) + 1 / (2 y) and psi'(z) - 1 / y - 1 / (2 y**2), for y = z + shift."""

    digamma: Array  # at z + a
    trigamma: Array
    digamma_drop: Array  # from z to z + a
    trigamma_drop: Array


def _shift(like: Array) -> int:
    """How far to shift a small argument, and how many of Stirling's terms to keep."""
    return 6 if is_double(like) else 4


def _value_and_drop(coefficients: Sequence[float], near: Array, far: Array, gap: Array) -> Pair:
    """P(far) and P(near) - P(far) by Horner's rule, given `gap` = near - far. P(0) is 0."""
    value = coefficients[-1] * far
    drop = coefficients[-1] * gap
    for coefficient in coefficients[-2::-1]:
        inner = value + coefficient
        value = far * inner
        drop = near * drop + gap * inner
    return value, drop


def _remainders(z: Array, a: Array, shift: Array) -> _Remainders:
    """The remainders at z + a, and their drops from z. `shift` is 0 or `_shift(z)`."""
    terms = _shift(z)
    near = 1 / (z + shift)
    far = 1 / (z + a + shift)
    gap = a * far * near
    # The digamma's series has the even powers of 1 / y, and the trigamma's the odd ones.
    squares = near * near, far * far, gap * (near + far)
    digamma, digamma_drop = _value_and_drop(stirling_series(1, terms)[2::2], *squares)
    even, even_drop = _value_and_drop(stirling_series(2, terms)[3::2], *squares)
    trigamma = far * even
    trigamma_drop = near * even_drop + gap * even

    # Undo the shift, by psi(z) = psi(z + 1) - 1 / z and psi'(z) = psi'(z + 1) + 1 / z**2.
    for j in range(terms):
        over_product = jnp.sign(shift) / ((z + j) * (z + a + j))  # 0 where nothing was shifted
        far = over_product * (z + j)
        gap = over_product * a
        digamma -= far
        digamma_drop -= gap
        trigamma += far * far
        trigamma_drop += gap * (2 * far + gap)
    return _Remainders(digamma, trigamma, digamma_drop, trigamma_drop)


@jax.jit
def partials(x: Array, a: Array, n: Array) -> Partials:
    """The derivatives at one point, for x > 0."""
    shift = jnp.where(x < _shift(x), _shift(x), jnp.zeros_like(x))
    at_x = _remainders(x, a, shift)
    past_n = _remainders(x + n, a, shift)
    # The leading terms are psi(y) = log y - u / 2 and psi'(y) = u + u**2 / 2, with u = 1 / y.
    u = Corners.of_reciprocal(x + shift, a, n)
    u_squared = u.squared()
    logarithm = functools.partial(log1p, quick=True)
    log_mixed = logarithm((a * u.here) * (n * u.past_both))
    derivatives = Partials(
        x=(past_n.digamma_drop - at_x.digamma_drop) + u.mixed / 2 + log_mixed,
        a=(at_x.digamma - past_n.digamma) - u.far_k / 2 - logarithm(n * u.past_a),
        n=past_n.digamma_drop - u.far_a / 2 - logarithm(a * u.past_k),
        xx=(past_n.trigamma_drop - at_x.trigamma_drop) - u.mixed - u_squared.mixed / 2,
        aa=(at_x.trigamma - past_n.trigamma) + u.far_k + u_squared.far_k / 2,
        nn=past_n.trigamma_drop + u.far_a + u_squared.far_a / 2,
        an=-(past_n.trigamma + u.past_both + u_squared.past_both / 2),
    )
    # This divides by 1. XLA repeats cheap arithmetic for each result that uses it, but never a
    # division, so each of these is then worked out once.
    return jax.tree.map(lambda value: value / jnp.sign(x), derivatives)


def quadratic_about(x: Array, a: Array, n: Array) -> Callable[[Array, Array, Array], Array]:
    """A function with the first two derivatives of `log_rising_ratio` in x and a, at this point."""
    f = partials(jnp.where((n == 0) | (x == 0), 1.0, x), a, n)

    def quadratic(at_x: Array, at_a: Array, _: Array) -> Array:
        dx = at_x - x
        da = at_a - a
        return dx * (f.x + f.xx * dx / 2) + da * (f.a + f.aa * (dx + da / 2))

    return quadratic
