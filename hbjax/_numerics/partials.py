"""The first and second derivatives of `rising_ratio`, written out for the inner loop of a search.

Autodiff of the exact gamma differences takes seven times as long. These keep about ten digits.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Arrays, Pair
from hbjax._numerics.elementary import is_double, log1p
from hbjax._numerics.gamma import Corners, stirling_series


def _shift(like: Array) -> int:
    """How far to shift, and how many of Stirling's terms to keep."""
    return 6 if is_double(like) else 4


def _with_fall(coefficients: Sequence[float], near: Array, far: Array, gap: Array) -> Pair:
    """P(far) and P(near) - P(far), for P with no constant term, given `gap` = near - far."""
    value, fall = coefficients[-1] * far, coefficients[-1] * gap
    for coefficient in coefficients[-2::-1]:
        value, fall = far * (value + coefficient), near * fall + gap * (value + coefficient)
    return value, fall


def _remainders(z: Array, a: Array, shift: Array) -> Arrays:
    """digamma(z) - log(y) + u / 2 and trigamma(z) - u - u**2 / 2, with y = z + shift = 1 / u.

    Gives both at z + a, and then by how much they are higher at z.
    """
    terms, u, v = _shift(z), 1 / (z + shift), 1 / (z + a + shift)
    gap = a * v * u
    squares = u * u, v * v, gap * (u + v)
    first, first_fall = _with_fall(stirling_series(1, terms)[2::2], *squares)
    second, second_fall = _with_fall(stirling_series(2, terms)[3::2], *squares)
    second, second_fall = v * second, u * second_fall + gap * second
    for j in range(terms):
        both = jnp.sign(shift) / ((z + j) * (z + a + j))
        far, gap = both * (z + j), both * a
        first, first_fall = first - far, first_fall - gap
        second, second_fall = second + far * far, second_fall + gap * (2 * far + gap)
    return first, second, first_fall, second_fall


@jax.jit
def partials(x: Array, a: Array, n: Array) -> tuple[Arrays, Arrays]:
    """In x, a and n; and in xx, aa (or xa), nn (or xn) and an."""
    shift = jnp.where(x < _shift(x), _shift(x), jnp.zeros_like(x))
    ra, qa, r_fall, q_fall = _remainders(x, a, shift)
    ran, qan, rn_fall, qn_fall = _remainders(x + n, a, shift)
    u = Corners.of_reciprocal(x + shift, a, n)
    square, logarithm = u.squared(), functools.partial(log1p, quick=True)
    in_x = (rn_fall - r_fall) + u.mixed / 2 + logarithm((a * u.here) * (n * u.past_both))
    in_a = (ra - ran) - u.far_k / 2 - logarithm(n * u.past_a)
    in_n = rn_fall - u.far_a / 2 - logarithm(a * u.past_k)
    in_xx = (qn_fall - q_fall) - u.mixed - square.mixed / 2
    in_aa, in_nn = (qa - qan) + u.far_k + square.far_k / 2, qn_fall + u.far_a + square.far_a / 2
    found = (in_x, in_a, in_n), (in_xx, in_aa, in_nn, -(qan + u.past_both + square.past_both / 2))
    # XLA repeats cheap arithmetic for each result that uses it, but never a division.
    return jax.tree.map(lambda value: value / jnp.sign(x), found)


def quadratic_about(x: Array, a: Array, n: Array) -> Callable[[Array, Array, Array], Array]:
    """A function with the first two derivatives of `rising_ratio` in x and a, at this point."""
    (in_x, in_a, _), (in_xx, in_aa, *_) = partials(jnp.where((n == 0) | (x == 0), 1.0, x), a, n)

    def quadratic(at_x: Array, at_a: Array, _: Array) -> Array:
        dx, da = at_x - x, at_a - a
        return dx * (in_x + in_xx * dx / 2) + da * (in_a + in_aa * (dx + da / 2))

    return quadratic
