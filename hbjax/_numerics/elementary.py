"""Elementary functions that keep their digits, and their derivatives' digits, at the extremes.

Inside `lax.scan`, a second derivative may bypass a custom rule and differentiate the function's
body instead. So every body here is differentiable too, and a rule only makes the result better.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._core.checks import namespace
from hbjax._core.types import Arrays, Curve, Operand, Pair


def is_double(x: ArrayLike) -> bool:
    return jnp.finfo(jnp.result_type(x)).bits == 64


def epsilon(x: ArrayLike) -> float:
    return float(jnp.finfo(jnp.result_type(x)).eps)


def largest_float(x: ArrayLike) -> float:
    return float(jnp.finfo(jnp.result_type(x)).max)


def near_infinity(like: Operand) -> float:
    """A value that stands in for infinity in a fitted model, with room left to compute."""
    return 1e30 if is_double(like) else 1e12


def least_infinite(like: Operand) -> float:
    """The size past which a fitted value comes from `near_infinity`, and not from the data."""
    return near_infinity(like) ** 0.6


def product(*factors: Any) -> Array:
    """The matrix product, at the precision of its type: a GPU or a TPU would otherwise use less."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def contraction(subscripts: str, *factors: Any) -> Array:
    """`einsum` of NumPy's arrays or of JAX's, at the precision of `product`."""
    xp = namespace(*factors)
    options = {"optimize": True} if xp is np else {"precision": "highest"}
    return xp.einsum(subscripts, *factors, **options)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log_near(u: Array, offset: Array) -> Array:
    """log(u), given `offset` = u - 1 with more digits than the subtraction would give.

    XLA's CPU backend calls a scalar library routine for each logarithm. This one is plain
    arithmetic on the bits, which vectorises and takes a third of the time.
    """
    info = jnp.finfo(u.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(u, integer)
    # u = mantissa 2**exponent, with the mantissa from sqrt(1/2) to sqrt(2).
    exponent = (bits - np.array(math.sqrt(0.5), u.dtype).view(integer)) >> info.nmant
    mantissa = u
    for part in (exponent >> 1, exponent - (exponent >> 1)):  # 2**-exponent may not be a float
        mantissa *= lax.bitcast_convert_type((info.maxexp - 1 - part) << info.nmant, u.dtype)

    # log(1 + f) = 2 atanh(s) = 2 s + 2 s**3 / 3 + ..., where |s| < 0.172 and 2 s = f - s f.
    f = jnp.where(exponent == 0, offset, mantissa - 1)
    s = f / (2 + f)
    terms = 10 if is_double(u) else 4
    series = polynomial([2 / (2 * j + 3) for j in range(terms)], s * s)
    log_mantissa = f - s * (f - s * s * series)

    value = exponent.astype(np.int32).astype(u.dtype) * math.log(2) + log_mantissa
    special = jnp.where(u == 0, -np.inf, jnp.where(u > 0, u, np.nan))
    return jnp.where((u > 0) & (u < np.inf), value, special)


def _logarithm(library: Curve, by_bits: Curve, root: float) -> Callable[..., Array]:
    """Make the function log(x - root), from the `library`'s version and the one `by_bits`.

    Its derivative is 0 where it is -inf, so that an unused -inf spoils no gradient.

    Wherever a function takes `quick`, that chooses `log_near`. It runs faster and compiles
    slower, so it is for the inner loops alone.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    @functools.partial(jax.jit, static_argnums=1)
    def logarithm(x: Array, quick: bool = False) -> Array:
        value = (by_bits if quick else library)(jnp.where(x == root, 1.0, x))
        return jnp.where(x == root, -np.inf, value)

    @logarithm.defjvp
    def slope(quick: bool, primals: Arrays, tangents: Arrays) -> Pair:
        (x,) = primals
        (dx,) = tangents
        return logarithm(x, quick), dx * reciprocal(jnp.where(x == root, np.inf, x - root))

    return logarithm


log = _logarithm(jnp.log, lambda u: log_near(u, u - 1), 0)
log1p = _logarithm(jnp.log1p, lambda t: log_near(1 + t, t), -1)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, whose derivatives need no further division and do not overflow in x**2."""
    return 1 / x


reciprocal.defjvps(lambda dx, inverse, _: -(dx * inverse) * inverse)


def log1p_ratio(top: Array, bottom: Array, quick: bool = False) -> Array:
    """log(1 + top / bottom), also where that ratio is beyond the range of a float."""
    # Near overflow, the 1 is negligible, and the ratio is taken in the unit 2**(2 half).
    half = jnp.finfo(jnp.result_type(top, bottom)).maxexp // 2
    scaled_top = top * 2.0**-half
    scaled_bottom = bottom * 2.0**half
    huge = scaled_top > scaled_bottom / 16
    ratio = jnp.where(huge, scaled_top, top) / jnp.where(huge, scaled_bottom, bottom)
    value = log1p(jnp.where(huge, ratio - 1, ratio), quick)
    return jnp.where(huge, value + 2 * half * math.log(2), value)


@jax.jit
def log_ratio(top: Array, bottom: Array) -> Array:
    """log(top / bottom), with all its digits whether the two are close or a float's range apart."""
    rising = top > bottom
    gap = jnp.where(rising, top - bottom, bottom - top)
    least = jnp.where(rising, bottom, top)
    size = jnp.where(least == 0, np.inf, log1p_ratio(gap, jnp.where(least == 0, 1.0, least)))
    return jnp.where(rising, size, -size)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
@functools.partial(jax.jit, static_argnums=2)
def log_share(a: Array, b: Array, quick: bool = False) -> Array:
    """log(a / (a + b)), for a, b >= 0. Autodiff of either obvious formula cancels."""
    return jnp.where(a == 0, -np.inf, -log1p_ratio(b, jnp.where(a == 0, 1.0, a), quick))


@log_share.defjvp
def _log_share_jvp(quick: bool, primals: Arrays, tangents: Arrays) -> Pair:
    a, b = primals
    da, db = tangents
    safe = jnp.where(a == 0, np.inf, a)  # the value is -inf there, and its derivative unused
    return log_share(a, b, quick), da * _reciprocal_gap(safe, b) - db * reciprocal(safe + b)


@jax.custom_jvp
def _reciprocal_gap(a: Array, b: Array) -> Array:
    """1/a - 1/(a + b)."""
    return b * (1 / (a + b)) * (1 / a)


@_reciprocal_gap.defjvp
def _reciprocal_gap_jvp(primals: Arrays, tangents: Arrays) -> Pair:
    a, b = primals
    da, db = tangents
    gap = _reciprocal_gap(a, b)
    far = reciprocal(a + b)
    return gap, db * far * far - da * gap * (reciprocal(a) + far)


@jax.jit
def log_complement(x: Array) -> Array:
    """log(1 - exp(x)), for x <= 0."""
    near = x > -math.log(2)
    x = jnp.where(x > 0, 0.0, x)
    return jnp.where(near, log(-jnp.expm1(x)), log1p(-jnp.exp(jnp.where(near, -1.0, x))))


def log_event_chance(log_hazard: Array) -> Array:
    """log(1 - exp(-hazard)): the log-chance of an event, from its log cumulative hazard.

    It holds also where the hazard underflows.
    """
    tiny = log_hazard < -40  # then the chance is the hazard itself, to rounding error
    hazard = jnp.exp(jnp.clip(log_hazard, -41, 41))
    return jnp.where(tiny, log_hazard, log_complement(-hazard))


@jax.jit
def log_sum(terms: Array, weights: Array | float = 1.0) -> Array:
    """log(sum(weights * exp(terms))) over the first axis, with finite gradients at zero terms."""
    weights = jnp.broadcast_to(jnp.asarray(weights, terms.dtype), terms.shape)
    top = lax.stop_gradient(jnp.max(jnp.where(weights != 0, terms, -np.inf), axis=0))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    # A term of weight 0 may tower over the rest, and still has a derivative in its weight.
    scaled = jnp.exp(jnp.minimum(terms - top[None], 0.5 * math.log(largest_float(terms))))
    return top + log(jnp.sum(weights * scaled, axis=0))


@jax.jit
def log_add(x: Array, y: Array) -> Array:
    """log(exp(x) + exp(y)), with finite gradients where both are -inf."""
    high = jnp.where(x > y, x, y)
    low = jnp.where(x > y, y, x)
    return high + log1p(jnp.exp(low - jnp.where(high == -np.inf, 0.0, high)))


@jax.jit
def times_log(weight: Array, logarithm: Array) -> Array:
    """weight * logarithm, where 0 * -inf is 0."""
    impossible = logarithm == -np.inf
    product = weight * jnp.where(impossible, 0.0, logarithm)
    return jnp.where(impossible & (weight != 0), -np.inf, product)


# Below this size the closed forms that follow cancel, and their series converge fast.
_SERIES_RADIUS = 0.2


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    return 1 + x * exp_remainder(x)


@jax.jit
def exp_remainder(x: Array) -> Array:
    """(exp(x) - 1 - x) / x**2."""
    small = jnp.abs(x) < _SERIES_RADIUS
    far = jnp.where(small, 1.0, x)
    series = polynomial([1 / math.factorial(j + 2) for j in range(13)], jnp.where(small, x, 0.0))
    return jnp.where(small, series, (jnp.expm1(far) - far) / (far * far))


@jax.jit
def log_remainder(x: Array) -> Array:
    """x - log(1 + x)."""
    small = jnp.abs(x) < _SERIES_RADIUS
    # The series of `log_near`, without its first term x.
    s = jnp.where(small, x / (2 + x), 0.0)
    series = s * (x - s * s * polynomial([2 / (2 * j + 3) for j in range(9)], s * s))
    return jnp.where(small, series, x - log1p(x))


def log_power(m: Array, power: Array, quick: bool = False) -> Array:
    """log(m**power) for m >= 0, differentiable in `power` at m = 0."""
    return jnp.where(m == 0, -np.inf, power * log(jnp.where(m == 0, 1.0, m), quick))


def capped_exp(x: Array) -> Pair:
    """exp(x), stopped short of overflow, and the logarithm of the factor that this leaves out."""
    ceiling = math.log(largest_float(x)) - 2
    return jnp.exp(jnp.where(x > ceiling, ceiling, x)), jnp.where(x > ceiling, x - ceiling, 0.0)


def times_exp(factor: Array, x: Array) -> Array:
    """factor * exp(x), where the exponential alone may leave the range of a float."""
    half = namespace(x).exp(x / 2)
    return factor * half * half


def power_of(m: Array, power: Array, quick: bool = False) -> Array:
    """m**power for m >= 0, stopped short of overflow."""
    return capped_exp(log_power(m, power, quick))[0]


def tails_from_smaller(logcdf: Array, logsf: Array) -> Pair:
    """Both tails from whichever is smaller: the other has lost digits in being close to 1.

    A tail that was not computed is given as `inf`. It is never taken, even if the other is NaN.
    """
    lower = (logcdf < logsf) | (logsf == np.inf)
    small = jnp.where(lower, logcdf, logsf)
    large = log_complement(small)
    return jnp.where(lower, small, large), jnp.where(lower, large, small)


def tails_from_logsf(logsf: Array) -> Pair:
    """Both tails from an upper tail that keeps its relative precision near 0."""
    return log_complement(logsf), logsf
