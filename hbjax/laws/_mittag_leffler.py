"""The limit of the number of species over n**alpha."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.derivatives import no_derivative, unknown_slope
from hbjax._numerics.elementary import epsilon, log, log1p, log_sum, tails_from_smaller
from hbjax._numerics.gamma import log_factorial, rising, second_difference
from hbjax._numerics.quadrature import farthest, log_integral, peak_rule
from hbjax._numerics.random import log_beta, log_gamma, seed_of, seeds_for
from hbjax._parametric import Condition, is_valid
from hbjax._runtime import while_loop
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._ruled import WithDiscount

# Terms cancel in the log density. It is NaN where their rounding errors would exceed this.
_MAX_NOISE = 1e-3


def _sine(angle: Array, supplement: Array) -> Array:
    """sin(angle), given also pi - angle, which has the digits near pi."""
    return jnp.sin(jnp.minimum(angle, supplement))


def _path(log_x: Array, alpha: Array, w2: Array, angle: Array, rest: Array) -> Pair:
    """Where s - x s**alpha - w2 log s is real at an angle: log |s|, and its slope in the angle."""
    sine = _sine(angle, rest)
    inner = _sine(alpha * angle, rest + (1 - alpha) * angle)
    stable = log_x + jnp.log(inner / sine)
    plain = jnp.log(w2) + jnp.log(angle / sine)

    def improve(state: Pair) -> Pair:
        first = stable - (1 - alpha) * state[0]
        second = plain - state[0]
        ratio = jnp.exp(-jnp.abs(first - second))
        others = jnp.where(first > second, ratio, 1.0) / (1 + ratio)
        step = (jnp.maximum(first, second) + jnp.log1p(ratio)) / (1 - alpha + alpha * others)
        return state[0] + step, step

    # Newton's method approaches the root from below, so a step that fails to rise is rounding.
    going = lambda state: state[1] > epsilon(angle) ** 0.6 + 4 * epsilon(angle) * jnp.abs(state[0])
    start = jnp.maximum(stable / (1 - alpha), plain)
    t = while_loop(going, improve, (start, jnp.ones_like(start)))[0]
    others = jax.nn.sigmoid(plain - stable - alpha * t)
    slope = (1 - others) * alpha * jnp.cos(alpha * angle) / inner + others / angle
    return t, (slope - jnp.cos(angle) / sine) / (1 - alpha + alpha * others)


def _log_wright(log_x: Array, alpha: Array, w2: Array) -> Array:
    """log of the sum of (-x)**k / (k! Gamma(w2 - alpha k)).

    The series cancels by hundreds of digits. Hankel's integral for it, taken along the path of
    steepest descent, has a positive integrand. The path is held still under differentiation.
    """
    ceiling = math.log(farthest(log_x))

    @jax.jit
    def along_path(logit: Array) -> Pair:
        """The logarithms of the integrand's size times the angle, and of the rest of it."""
        angle = np.pi * jax.nn.sigmoid(logit)
        rest = np.pi * jax.nn.sigmoid(-logit)
        t, slope = _path(*lax.stop_gradient((log_x, alpha, w2)), angle, rest)
        # Where s overflows, so does the exponent, and it is negative.
        lost = ~(t < ceiling)
        t = jnp.where(lost, 0.0, t)
        slope = jnp.where(lost, 0.0, slope)
        sine = _sine(angle, rest)
        pull = jnp.exp(jnp.where(lost, 0.0, log_x) + alpha * t)
        size = jnp.exp(t) * jnp.cos(angle) - pull * jnp.cos(alpha * angle) - w2 * t
        phase = -pull * jnp.sin(alpha * angle) - w2 * angle
        phase -= lax.stop_gradient(phase)
        rise = slope * sine + jnp.cos(angle)
        run = slope * jnp.cos(angle) - sine
        rise = jnp.maximum(rise, jnp.finfo(t.dtype).tiny ** 0.25)
        direction = rise * jnp.cos(phase) + run * jnp.sin(phase)
        size = jnp.where(lost, -np.inf, size + t - jax.nn.softplus(-logit))
        return size, log(direction) - jax.nn.softplus(logit)

    # The first two terms of the series are all of it here, where the path would hug the axis.
    cut = 0.7 * math.log(epsilon(log_x)) - lax.stop_gradient(alpha * jnp.log1p(w2))
    short = log_x < cut
    log_small = jnp.minimum(log_x, cut)
    log_x = jnp.maximum(log_x, cut)
    second = (alpha - w2) * jnp.exp(rising(w2 + 1 - alpha, alpha))
    unit = lax.stop_gradient(jnp.maximum(log_small, jnp.log(w2)))
    first = w2 * jnp.exp(jnp.minimum(-unit, ceiling))
    series = unit + log(first + jnp.exp(log_small - unit) * second) - log_factorial(w2)
    # As alpha nears 1 the integrand gets a second, narrow peak. Its size has only that one.
    nodes, weights = peak_rule(lambda logit: along_path(logit)[0], -45.0, jnp.full_like(log_x, 60))
    return jnp.where(short, series, log_sum(jnp.add(*jax.vmap(along_path)(nodes)), weights))


class MittagLeffler(ContinuousLaw, WithDiscount):
    """The three-parameter Mittag-Leffler law: the limit of S_n / n**alpha in species sampling.

    With g = w1 / alpha, E X**p = Gamma(w) Gamma(g + p) / (Gamma(g) Gamma(w + alpha p)).
    At alpha = 1 it is Beta(w1, w2).

    Args:
        w1: As in `SpeciesSampling`.
        w2: As in `SpeciesSampling`; it must be > 0 if alpha = 1.
        alpha: The discount, > 0 and <= 1.

    Example:
        >>> round(float(MittagLeffler(7 / 3, 5 / 4, 1 / 3).pdf(5.0)), 6)
        0.239571
    """

    _leaves = ("w1", "w2", "alpha")
    _block = 8

    def __init__(self, w1: Numbers, w2: Numbers, alpha: Numbers) -> None:
        self._assign(w1=w1, w2=w2, alpha=alpha)

    _coupled = {"w1": ("w2", "alpha"), "alpha": ("w2",)}  # noqa: RUF012

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        _, w2, alpha = self._rule.in_one_shape()
        proper = (alpha > 0) & ((alpha < 1) | (w2 > 0))
        yield Condition("alpha", proper, "> 0, and < 1 if w2 = 0, for the limit to have a density")

    def _support(self) -> tuple[Operand, Operand]:
        return 0.0, jnp.where(self.alpha == 1, 1.0, np.inf).astype(self.alpha.dtype)

    def _moment(self, p: Array) -> Array:
        g = self.w1 / self.alpha
        w = self.w1 + self.w2
        edge = self.w2 == 0
        finite = p > jnp.where(edge, -g - 1, -g)
        p = jnp.where(finite, p, 0.0)
        bottom = self.w1 + self.alpha * p
        ratio = self._rule.first_trial()[0] * (1 + self.w2 / jnp.where(bottom == 0, 1.0, bottom))
        logs = rising(g + 1, p) - rising(w + 1, self.alpha * p)
        return jnp.where(finite, ratio * jnp.exp(logs), np.inf)

    def _var(self) -> Array:
        # The logarithm of E X**2 / (E X)**2, with no difference of large numbers in it.
        w = self.w1 + self.w2
        alpha = self.alpha
        weight = self._rule.odds(0.0)[0]
        spread = log1p(alpha * self.w2 / (weight * (w + alpha))) + log1p(alpha / (w + alpha))
        return self._mean() ** 2 * jnp.expm1(spread + second_difference(0, w + 1, alpha, alpha))

    def _unfold(self, x: Array) -> Array:
        """The variable in which the density is integrated: log x, or logit x at alpha = 1."""
        return jnp.log(x) - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))

    def _log_density(self, v: Array) -> Array:
        """The log density of `_unfold(X)`."""
        beta = self.alpha == 1
        w = self.w1 + self.w2
        alpha = jnp.where(beta, 0.5, self.alpha)
        b = jnp.where(beta, self.w2, 1.0)
        g = self.w1 / self.alpha
        constant = (
            log_factorial(w) - log_factorial(g) + log(self._rule.first_trial()[0] / self.alpha)
        )
        wright = _log_wright(jnp.where(beta, 0.0, v), alpha, self.w2)
        polya = -g * jax.nn.softplus(-v) - b * jax.nn.softplus(v) - log_factorial(b) + log(b)
        value = constant + jnp.where(beta, polya + unknown_slope(self.alpha, beta), g * v + wright)
        cancelled = log_factorial(jnp.abs(g)) + log_factorial(jnp.abs(w)) + 1 / (1 - alpha)
        return jnp.where(epsilon(v) * cancelled > _MAX_NOISE, np.nan, value)

    def _logpdf(self, x: Array) -> Array:
        log_slope = -jnp.log(x) - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))
        return self._log_density(self._unfold(x)) + log_slope

    def _log_tails(self, x: Array) -> Pair:
        lower = x < self._mean()
        start = self._unfold(x)
        at_zero = self.w1 / self.alpha + jnp.where(self.w2 == 0, 1.0, 0.0)
        index = jnp.where(lower, at_zero, jnp.where(self.alpha == 1, self.w2, 1.0))
        side = jnp.where(lower, -1.0, 1.0).astype(x.dtype)
        # As alpha nears 1 the density ends in a narrow cliff near x = 1, which this scale spreads.
        frozen = lax.stop_gradient(self)
        width = jnp.where(frozen.alpha == 1, 1.0, 1 - frozen.alpha)
        cliff = width * jnp.log(frozen.alpha / width + jnp.abs(frozen.w1)) - jnp.log(frozen.alpha)
        ends = jnp.stack([start, start + side * 200 / jnp.minimum(index, 1)])
        first, last = jnp.arcsinh((ends - cliff) / width)

        def integrand(step: Array) -> Array:
            u = first + side * step
            return self._log_density(cliff + width * jnp.sinh(u)) + jnp.log(width * jnp.cosh(u))

        tail = log_integral(integrand, 0.0, side * (last - first))
        return tails_from_smaller(jnp.where(lower, tail, np.inf), jnp.where(lower, np.inf, tail))

    def _for_draws(self) -> Self:
        return no_derivative(self, "draws of MittagLeffler have no derivative; its ppf has one")

    def _draw(self, seeds: Pair) -> Array:
        return self._draw_each(MittagLeffler._draw_one, seeds)

    def _draw_one(self, key: Array) -> Array:
        """Two broken sticks, times a tilted stable variable in Zolotarev's form (Devroye 2009)."""
        beta_key, gamma_key, key = jax.random.split(key, 3)
        alpha = jnp.where(self.alpha == 1, 0.5, self.alpha)
        dtype = self.alpha.dtype
        tilt = self.w1 + alpha
        left = jnp.stack([self._rule.odds(0.0)[0], tilt])
        taken = jnp.stack([self.w2, 1 - alpha])
        sticks = log_beta(seeds_for(beta_key, (2,)), left, taken)

        def log_zolotarev(u: Array) -> Array:  # less its value at 0
            sincs = jnp.log(jnp.sinc(jnp.stack([alpha * u, (1 - alpha) * u, u]) / np.pi))
            return alpha * sincs[0] + (1 - alpha) * sincs[1] - sincs[2]

        spread = jnp.sqrt(2 / (tilt * (1 - alpha)))

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, draw = jax.random.split(state[0])
            place, test = jax.random.uniform(draw, (2,), dtype)
            u = spread * lax.erf_inv(place * lax.erf(np.pi / spread))
            return key, u, jnp.log(test) > (u / spread) ** 2 - tilt / alpha * log_zolotarev(u)

        _, u, _ = while_loop(lambda state: state[2], propose, (key, 0 * tilt, is_valid(self)))
        gamma = log_gamma(seed_of(gamma_key), 1 + jnp.nan_to_num(tilt * (1 - alpha) / alpha))
        stable = (1 - alpha) * (gamma - jnp.log1p(-alpha)) - alpha * jnp.log(alpha)
        stable -= log_zolotarev(u)
        return jnp.exp(jnp.where(self.alpha == 1, sticks[0], alpha * sticks.sum() + stable))
