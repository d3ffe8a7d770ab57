"""First and second differences of log-gamma and its derivatives, free of cancellation.

Write F_0 for log-gamma and F_m for its m-th derivative. Each difference shifts its argument up by
the recurrence of the gamma function, and then differences Stirling's series term by term. The
derivative of a difference of F_m is a difference of F_(m+1), so autodiff is as exact as the value.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hbjax._core.types import Arrays, Pair, Tree
from hbjax._numerics.elementary import is_double, largest_float, log, log1p, log1p_ratio, polynomial
from hbjax._runtime import scan

# Coefficients of a polynomial, lowest power first.
Series: TypeAlias = Sequence[float]


@functools.cache
def bernoulli(n: int) -> Fraction:
    """The Bernoulli number B_n."""
    if n == 0:
        return Fraction(1)
    return -sum((math.comb(n + 1, j) * bernoulli(j) for j in range(n)), Fraction()) / (n + 1)


def shift_for(x: Array) -> int:
    """How far to shift, and how many Stirling terms to keep, for the precision of `x`."""
    return 8 if is_double(x) else 4


@functools.cache
def stirling_series(order: int, terms: int) -> tuple[float, ...]:
    """Coefficients of 1, 1/x, 1/x**2, ... in F_order(x), without its logarithmic part."""
    series = [Fraction(0)] * (2 * terms)
    for j in range(1, terms + 1):
        series[2 * j - 1] = bernoulli(2 * j) / (2 * j * (2 * j - 1))
    for reached in range(1, order + 1):
        series = [Fraction(0), *(-power * c for power, c in enumerate(series))]
        # The derivatives of (x - 1/2) log x - x feed in -1/(2x), and then 1/x.
        series[1] += {1: Fraction(-1, 2), 2: Fraction(1)}.get(reached, 0)
    return tuple(map(float, series))


def _recurrence_term(order: int) -> tuple[float, ...]:
    """F_order(x) - F_order(x + 1) as a polynomial in 1/x, for order >= 1."""
    return (0.0,) * order + (float((-1) ** order * math.factorial(order - 1)),)


def _horner(step: Callable[..., Tree], start: Any, coefficients: Series, rolled: bool) -> Tree:
    """Fold `step` over all but the last coefficient, from the highest power down.

    The derivatives' series run as loops: unrolled, they made a Hessian take long to compile.
    """
    if not rolled:
        return functools.reduce(step, coefficients[-2::-1], start)
    terms = jnp.asarray(coefficients[-2::-1], start[0].dtype)
    return scan(lambda state, coefficient: (step(state, coefficient), None), start, terms)[0]


def _polynomial_difference(coefficients: Series, x: Array, k: Array, rolled: bool = False) -> Array:
    """P(1/(x + k)) - P(1/x), by Horner's rule on differences.

    Beside P's value at the far point, the rule carries its drop from the near point.
    """
    near = 1 / x
    far = 1 / (x + k)
    gap = k / (x + k) * near

    def step(state: Pair, coefficient: Any) -> Pair:
        value, drop = state
        return far * value + coefficient, near * drop + gap * value

    start = jnp.full_like(gap, coefficients[-1]), jnp.zeros_like(gap)
    return -_horner(step, start, coefficients, rolled)[1]


class Corners(NamedTuple):
    """A function at the corners x, x + a, x + k and x + a + k, and its falls between them.

    Each fall is computed as a product, so that it keeps its digits however small a and k are.
    """

    here: Array  # f(x)
    past_a: Array  # f(x + a)
    past_k: Array  # f(x + k)
    past_both: Array  # f(x + a + k)
    near_a: Array  # f(x) - f(x + a)
    near_k: Array  # f(x) - f(x + k)
    far_a: Array  # f(x + k) - f(x + a + k)
    far_k: Array  # f(x + a) - f(x + a + k)
    mixed: Array  # near_a - far_a, which is also near_k - far_k

    @classmethod
    def of_reciprocal(cls, x: Array, a: Array, k: Array) -> "Corners":
        """The corners of f(x) = 1 / x."""
        here = 1 / x
        past_a = 1 / (x + a)
        past_k = 1 / (x + k)
        past_both = 1 / (x + a + k)
        # Near the largest float a reciprocal is flushed to 0, so k is divided instead.
        share_of_a = a * past_a
        share_of_k = k / (x + k)
        return cls(
            here,
            past_a,
            past_k,
            past_both,
            near_a=share_of_a * here,
            near_k=share_of_k * here,
            far_a=a * past_both * past_k,
            far_k=k / (x + a + k) * past_a,
            mixed=share_of_a * share_of_k * (here + past_both),
        )

    def squared(self) -> "Corners":
        """The corners of f**2, from p**2 - q**2 = (p - q) (p + q)."""
        here, past_a, past_k, past_both, near_a, near_k, far_a, far_k, mixed = self
        return Corners(
            near_a=near_a * (here + past_a),
            near_k=near_k * (here + past_k),
            far_a=far_a * (past_k + past_both),
            far_k=far_k * (past_a + past_both),
            mixed=mixed * (here + past_both) + near_k * far_a + near_a * far_k,
            here=here * here,
            past_a=past_a * past_a,
            past_k=past_k * past_k,
            past_both=past_both * past_both,
        )

    def times(self, other: Arrays, plus: Any) -> Arrays:
        """One step of Horner's rule, f g + `plus`, by the product rule for differences.

        `other` and the result are (past_both, far_a, far_k, mixed). Nothing is subtracted.
        """
        value, along_a, along_k, mixed = other
        return (
            self.past_both * value + plus,
            self.past_k * along_a + self.far_a * value,
            self.past_a * along_k + self.far_k * value,
            self.here * mixed + self.near_k * along_a + self.near_a * along_k + self.mixed * value,
        )


def _polynomial_second_difference(
    coefficients: Series, x: Array, a: Array, k: Array, rolled: bool = False
) -> Array:
    """P(1/x) - P(1/(x + a)) - P(1/(x + k)) + P(1/(x + a + k)), by Horner's rule on differences."""
    u = Corners.of_reciprocal(x, a, k)
    zero = jnp.zeros_like(u.mixed)
    # The top of Stirling's series has every other power only, so it runs in 1 / x**2.
    split = len(coefficients) - 1
    while split >= 2 and coefficients[split - 1] == 0 and coefficients[split - 2] != 0:
        split -= 2
    top = zero + coefficients[-1], zero, zero, zero
    state = _horner(u.squared().times, top, coefficients[split::2], rolled)
    return _horner(u.times, state, coefficients[: split + 1], rolled=False)[3]


def _over_shift(term: Callable[..., Array], order: int, x: Array, *others: Array) -> Array:
    """The sum of `term(recurrence polynomial, x + j, *others)` over the steps of the shift."""
    x, *rest = (value[None] for value in jnp.broadcast_arrays(x, *others))
    steps = jnp.arange(shift_for(x), dtype=x.dtype).reshape((-1,) + (1,) * (x.ndim - 1))
    return term(_recurrence_term(order), x + steps, *rest).sum(axis=0)


def _times_log1p(factor: Array, top: Array, bottom: Array, quick: bool = False) -> Array:
    """factor * log(1 + top / bottom), also where that ratio underflows."""
    ratio = top / bottom
    lost = jnp.abs(ratio) < jnp.finfo(ratio.dtype).tiny
    return jnp.where(lost, factor / bottom * top, factor * log1p(ratio, quick))


def _log_product(top: Array, bottoms: Sequence[Array], quick: bool = False) -> Array:
    """log of the product of 1 + top / bottom, with one division and one logarithm."""
    # The product so far is 1 + excess / product.
    excess = top
    product = bottoms[0]
    for bottom in bottoms[1:]:
        excess = excess * (bottom + top) + top * product
        product = product * bottom
    # The product overflows only where it is negligible beside the other terms.
    return log1p(jnp.minimum(excess, largest_float(excess)) / product, quick)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def polygamma(order: int, x: Array) -> Array:
    """F_order(x), for order >= 1."""
    shift = shift_for(x)
    value = polynomial(stirling_series(order, shift), 1 / (x + shift))
    value += _over_shift(lambda coefficients, y: polynomial(coefficients, 1 / y), order, x)
    return value + log(x + shift) if order == 1 else value


@polygamma.defjvp
def _polygamma_jvp(order: int, primals: Arrays, tangents: Arrays) -> Pair:
    return polygamma(order, *primals), tangents[0] * polygamma(order + 1, *primals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def difference(order: int, x: Array, k: Array) -> Array:
    """F_order(x + k) - F_order(x), for x > 0 and k >= 0."""
    shift = shift_for(x)
    y = x + shift
    value = _polynomial_difference(stirling_series(order, shift), y, k, rolled=order > 0)
    if order == 0:
        # The difference of Stirling's leading terms, (y - 1/2) log y - y.
        value += _times_log1p(y - 0.5, k, y) + k * (log(y + k) - 1)
        # Undo the shift: subtract log(1 + k / (x + j)) for each step j. The first stands alone,
        # since x may be tiny. The others are in the unit x + 1, so that their product is finite.
        unit = 1 / (x + 1)
        steps = [1 + j * unit for j in range(shift - 1)]
        return value - log1p_ratio(k, x) - _log_product(k * unit, steps)
    value += _over_shift(_polynomial_difference, order, x, k)
    return value + log1p(k / y) if order == 1 else value  # only the digamma has a logarithm


def _combine(like: Array, *pairs: tuple[Any, Any]) -> Array:
    """The sum of tangent * slope() over the pairs. A slope whose tangent is zero is not traced."""
    terms = [tangent * slope() for tangent, slope in pairs if type(tangent) is not SymbolicZero]
    return sum(terms, jnp.zeros_like(like))


def _difference_jvp(order: int, primals: Arrays, tangents: Arrays) -> Pair:
    x, k = primals
    dx, dk = tangents
    value = difference(order, x, k)
    along_x = dx, lambda: difference(order + 1, x, k)
    return value, _combine(value, along_x, (dk, lambda: polygamma(order + 1, x + k)))


difference.defjvp(_difference_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 4))
@functools.partial(jax.jit, static_argnums=(0, 4))
def second_difference(order: int, x: Array, a: Array, k: Array, quick: bool = False) -> Array:
    """difference(order, x, k) - difference(order, x + a, k), for x > 0 and a, k >= 0."""

    def surplus(x: Array) -> Array:  # (x + a)(x + k) / (x + a + k) - x
        return jnp.maximum(a, k) / (x + a + k) * jnp.minimum(a, k)

    shift = shift_for(x)
    y = x + shift
    value = -_polynomial_second_difference(stirling_series(order, shift), y, a, k, rolled=order > 0)
    if order == 0:
        # The second difference of Stirling's leading terms, (y - 1/2) log y - y.
        value += _times_log1p(y - 0.5, surplus(y), y, quick)
        value -= _times_log1p(a, k, y + a, quick) + _times_log1p(k, a, y + k, quick)
        # Undo the shift as in `difference`. Step j has log(1 + surplus(x + j) / (x + j)).
        near = 1 / (x + 1)
        far = 1 / (x + 1 + a + k)
        steps = [(1 + j * near) * (1 + j * far) for j in range(shift - 1)]
        first = log1p_ratio(surplus(x), x, quick)
        return value - first - _log_product(surplus(x + 1) * near, steps, quick)
    value -= _over_shift(_polynomial_second_difference, order, x, a, k)
    return value + log1p(surplus(y) / y) if order == 1 else value


def _second_difference_jvp(order: int, quick: bool, primals: Arrays, tangents: Arrays) -> Pair:
    x, a, k = primals
    dx, da, dk = tangents
    value = second_difference(order, x, a, k, quick)
    along_x = dx, lambda: second_difference(order + 1, x, a, k)
    along_a = da, lambda: -difference(order + 1, x + a, k)
    return value, _combine(value, along_x, along_a, (dk, lambda: -difference(order + 1, x + k, a)))


second_difference.defjvp(_second_difference_jvp, symbolic_zeros=True)


def _from_zero(value: Array, x: Array, empty: Array) -> Array:
    """Extend a product that starts with the factor x to x = 0, and refuse x < 0."""
    return jnp.where(x == 0, jnp.where(empty, 0.0, -np.inf), jnp.where(x > 0, value, np.nan))


@jax.jit
def log_rising(x: Array, n: Array) -> Array:
    """log [x]_n = log Gamma(x + n) - log Gamma(x), for arrays of one type and rank."""
    return _from_zero(difference(0, jnp.where(x == 0, 1.0, x), n), x, n == 0)


@functools.partial(jax.jit, static_argnames="quick")
def log_rising_ratio(x: Array, a: Array, n: Array, quick: bool = False) -> Array:
    """log([x]_n / [x + a]_n), for arrays of one type and rank."""
    value = second_difference(0, jnp.where(x == 0, 1.0, x), a, n, quick)
    return _from_zero(value, x, (n == 0) | (a == 0))


def log_rising_quotient(top: Array, bottom: Array, gap: Array, n: Array) -> Array:
    """log([top]_n / [bottom]_n), given `gap` = top - bottom, of either sign, exactly."""
    above = gap > 0
    value = log_rising_ratio(jnp.where(above, bottom, top), jnp.where(above, gap, -gap), n)
    return jnp.where(above, -value, value)


def log_factorial(n: Array) -> Array:
    return log_rising(jnp.ones_like(n), n)
