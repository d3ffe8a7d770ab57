"""The Wright function in the density of the Mittag-Leffler law.

    W(x) = the sum over k of (-x)**k / (k! Gamma(w2 - alpha k))

That series cancels by hundreds of digits. Hankel's integral for 1 / Gamma turns it into

    W(x) = the integral of exp(s - x s**alpha - w2 log s) ds / (2 pi i).

Along the path of steepest descent the exponent is real, so the integrand is positive. The path is
written as s = exp(t + i angle), with t a function of the angle from 0 to pi. Its lower half is the
mirror image. It is held still under differentiation, since the integral does not depend on it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon, log, log_sum
from hbjax._numerics.gamma import log_factorial, log_rising
from hbjax._numerics.quadrature import largest_index, peak_rule
from hbjax._runtime import while_loop


def _sine(angle: Array, supplement: Array) -> Array:
    """sin(angle), given also pi - angle, which has the digits near pi."""
    return jnp.sin(jnp.minimum(angle, supplement))


def _path(log_x: Array, alpha: Array, w2: Array, angle: Array, supplement: Array) -> Pair:
    """The path's t = log |s| at this angle, and the slope of t in the angle.

    The exponent is real where |s| sin(angle) = x |s|**alpha sin(alpha angle) + w2 angle. Divided
    by its left side, that says that a term in x and a term in w2 add up to 1.
    """
    sine = _sine(angle, supplement)
    alpha_sine = _sine(alpha * angle, supplement + (1 - alpha) * angle)
    # The logarithms of the two terms at t = 0.
    x_offset = log_x + jnp.log(alpha_sine / sine)
    w2_offset = jnp.log(w2) + jnp.log(angle / sine)

    def improve(state: Pair) -> Pair:
        """Newton's step on the logarithm of the terms' sum."""
        t, _ = state
        log_x_term = x_offset - (1 - alpha) * t
        log_w2_term = w2_offset - t
        ratio = jnp.exp(-jnp.abs(log_x_term - log_w2_term))
        w2_share = jnp.where(log_x_term > log_w2_term, ratio, 1.0) / (1 + ratio)
        log_total = jnp.maximum(log_x_term, log_w2_term) + jnp.log1p(ratio)
        step = log_total / (1 - alpha + alpha * w2_share)
        return t + step, step

    def is_rising(state: Pair) -> Array:
        # Newton's method approaches the root from below, so a step that fails to rise is rounding.
        t, step = state
        return step > epsilon(angle) ** 0.6 + 4 * epsilon(angle) * jnp.abs(t)

    start = jnp.maximum(x_offset / (1 - alpha), w2_offset)  # where the larger term alone is 1
    t, _ = while_loop(is_rising, improve, (start, jnp.ones_like(start)))

    # The slope, by implicit differentiation of the same equation.
    w2_share = jax.nn.sigmoid(w2_offset - x_offset - alpha * t)
    in_angle = (1 - w2_share) * alpha * jnp.cos(alpha * angle) / alpha_sine + w2_share / angle
    return t, (in_angle - jnp.cos(angle) / sine) / (1 - alpha + alpha * w2_share)


def _log_two_terms(log_x: Array, alpha: Array, w2: Array) -> Array:
    """log W(x) for a tiny x, from the first two terms of the series."""
    # w2! W(x) = w2 + slope x
    slope = (alpha - w2) * jnp.exp(log_rising(w2 + 1 - alpha, alpha))
    log_unit = lax.stop_gradient(jnp.maximum(log_x, jnp.log(w2)))  # since both may underflow
    constant = w2 * jnp.exp(jnp.minimum(-log_unit, math.log(largest_index(log_x))))
    return log_unit + log(constant + jnp.exp(log_x - log_unit) * slope) - log_factorial(w2)


def _log_hankel_integral(log_x: Array, alpha: Array, w2: Array) -> Array:
    """log W(x), by integration along the path, over the logit of angle / pi."""

    @jax.jit
    def along_path(logit: Array) -> Pair:
        """The logarithms of the integrand's size times the angle, and of the rest of it."""
        angle = np.pi * jax.nn.sigmoid(logit)
        supplement = np.pi * jax.nn.sigmoid(-logit)
        t, slope = _path(*lax.stop_gradient((log_x, alpha, w2)), angle, supplement)
        # Where s overflows, so does the exponent, and it is negative.
        overflows = ~(t < math.log(largest_index(log_x)))
        t = jnp.where(overflows, 0.0, t)
        slope = jnp.where(overflows, 0.0, slope)

        # The exponent. Its imaginary part is 0 on the path, but has derivatives.
        x_term = jnp.exp(jnp.where(overflows, 0.0, log_x) + alpha * t)  # x |s|**alpha
        real = jnp.exp(t) * jnp.cos(angle) - x_term * jnp.cos(alpha * angle) - w2 * t
        phase = -x_term * jnp.sin(alpha * angle) - w2 * angle
        phase -= lax.stop_gradient(phase)

        # ds / d angle = |s| (run + i rise), and the integral takes the imaginary part.
        sine = _sine(angle, supplement)
        run = slope * jnp.cos(angle) - sine
        rise = jnp.maximum(slope * sine + jnp.cos(angle), jnp.finfo(t.dtype).tiny ** 0.25)
        direction = rise * jnp.cos(phase) + run * jnp.sin(phase)

        # The two softplus terms are the logarithm of d (angle / pi) / d logit.
        log_size = jnp.where(overflows, -np.inf, real + t - jax.nn.softplus(-logit))
        return log_size, log(direction) - jax.nn.softplus(logit)

    # As alpha nears 1 the integrand gets a second, narrow peak. Its size has only that one.
    log_size = lambda logit: along_path(logit)[0]
    logits, weights = peak_rule(log_size, -45.0, jnp.full_like(log_x, 60))
    return log_sum(jnp.add(*jax.vmap(along_path)(logits)), weights)


def log_wright(log_x: Array, alpha: Array, w2: Array) -> Array:
    """log W(x), for 0 < alpha < 1 and w2 >= 0. All are scalars."""
    # Below this cut the path would hug the axis, and two terms are all of the series.
    cut = 0.7 * math.log(epsilon(log_x)) - lax.stop_gradient(alpha * jnp.log1p(w2))
    series = _log_two_terms(jnp.minimum(log_x, cut), alpha, w2)
    integral = _log_hankel_integral(jnp.maximum(log_x, cut), alpha, w2)
    return jnp.where(log_x < cut, series, integral)
