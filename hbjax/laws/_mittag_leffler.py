"""The limit of the number of species over n**alpha."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._derivatives import no_derivative, unknown_slope
from hbjax._loops import fori_loop, while_loop
from hbjax._parametric import Condition
from hbjax.laws._base import tails_from_smaller
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._random import log_beta
from hbjax.laws._rules import SpeciesRule
from hbjax.special._elementary import epsilon, log, log1p
from hbjax.special._gamma import log_factorial, rising, second_difference
from hbjax.special._quadrature import farthest, log_integral

# Newton's method below approaches its root from one side, and has needed at most ten steps.
_PATH_STEPS = 14


def _sine(angle: Array, supplement: Array) -> Array:
    """sin(angle), given also pi - angle, which has the digits near pi."""
    return jnp.sin(jnp.minimum(angle, supplement))


def _path(log_x: Array, alpha: Array, w2: Array, angle: Array, rest: Array) -> tuple[Array, Array]:
    """Where s - x s**alpha - w2 log s is real at an angle: log |s|, and its slope in the angle."""
    sine, inner = _sine(angle, rest), _sine(alpha * angle, rest + (1 - alpha) * angle)
    stable, plain = log_x + jnp.log(inner / sine), jnp.log(w2) + jnp.log(angle / sine)

    def improve(_: int, t: Array) -> Array:
        others = jax.nn.sigmoid(plain - stable - alpha * t)
        excess = jnp.logaddexp(stable - (1 - alpha) * t, plain - t)
        return t + excess / (1 - alpha + alpha * others)

    t = fori_loop(0, _PATH_STEPS, improve, jnp.maximum(stable / (1 - alpha), plain))
    others = jax.nn.sigmoid(plain - stable - alpha * t)
    slope = (1 - others) * alpha * jnp.cos(alpha * angle) / inner + others / angle
    return t, (slope - jnp.cos(angle) / sine) / (1 - alpha + alpha * others)


def _log_wright(log_x: Array, alpha: Array, w2: Array) -> Array:
    """log of the sum of (-x)**k / (k! Gamma(w2 - alpha k)).

    The series cancels by hundreds of digits. Hankel's integral for it, taken along the path of
    steepest descent, has a positive integrand. The path is held still under differentiation.
    """
    ceiling = math.log(farthest(log_x))

    def integrand(logit: Array) -> Array:
        angle, rest = np.pi * jax.nn.sigmoid(logit), np.pi * jax.nn.sigmoid(-logit)
        t, slope = _path(*lax.stop_gradient((log_x, alpha, w2)), angle, rest)
        # Where s overflows, so does the exponent, and it is negative.
        lost = ~(t < ceiling)
        t, slope = jnp.where(lost, 0.0, t), jnp.where(lost, 0.0, slope)
        sine, pull = _sine(angle, rest), jnp.exp(jnp.where(lost, 0.0, log_x) + alpha * t)
        size = jnp.exp(t) * jnp.cos(angle) - pull * jnp.cos(alpha * angle) - w2 * t
        phase = -pull * jnp.sin(alpha * angle) - w2 * angle
        phase -= lax.stop_gradient(phase)
        rise, run = slope * sine + jnp.cos(angle), slope * jnp.cos(angle) - sine
        rise = jnp.maximum(rise, jnp.finfo(t.dtype).tiny ** 0.25)
        stretch = -jax.nn.softplus(logit) - jax.nn.softplus(-logit)
        direction = rise * jnp.cos(phase) + run * jnp.sin(phase)
        return jnp.where(lost, -np.inf, size + t + stretch + log(direction))

    # The first two terms of the series are all of it here, where the path would hug the axis.
    cut = 0.7 * math.log(epsilon(log_x)) - lax.stop_gradient(alpha * jnp.log1p(w2))
    short, log_small, log_x = log_x < cut, jnp.minimum(log_x, cut), jnp.maximum(log_x, cut)
    second = (alpha - w2) * jnp.exp(rising(w2 + 1 - alpha, alpha))
    unit = lax.stop_gradient(jnp.maximum(log_small, jnp.log(w2)))
    first = w2 * jnp.exp(jnp.minimum(-unit, ceiling))
    series = unit + log(first + jnp.exp(log_small - unit) * second) - log_factorial(w2)
    return jnp.where(short, series, log_integral(integrand, -45.0, jnp.full_like(log_x, 60.0)))


class MittagLeffler(ContinuousLaw, SpeciesRule):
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

    def __init__(self, w1: ArrayLike, w2: ArrayLike, alpha: ArrayLike) -> None:
        self._assign(w1=w1, w2=w2, alpha=alpha)

    _coupled = {"w1": ("w2", "alpha"), "alpha": ("w2",)}  # noqa: RUF012

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        _, w2, alpha = self._same_shape()
        proper = (alpha > 0) & ((alpha < 1) | (w2 > 0))
        yield Condition("alpha", proper, "> 0, and < 1 if w2 = 0, for the limit to have a density")

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.where(self.alpha == 1, 1.0, np.inf).astype(self.alpha.dtype)

    def _moment(self, p: Array) -> Array:
        g, w, edge = self.w1 / self.alpha, self.w1 + self.w2, self.w2 == 0
        finite = p > -g - edge
        p = jnp.where(finite, p, 0.0)
        bottom = self.w1 + self.alpha * p
        ratio = self._first_trial()[0] * (1 + self.w2 / jnp.where(bottom == 0, 1.0, bottom))
        return jnp.where(
            finite, ratio * jnp.exp(rising(g + 1, p) - rising(w + 1, self.alpha * p)), np.inf
        )

    def _var(self) -> Array:
        # The logarithm of E X**2 / (E X)**2, with no difference of large numbers in it.
        w, alpha, weight = self.w1 + self.w2, self.alpha, self._odds(0.0)[0]
        spread = log1p(alpha * self.w2 / (weight * (w + alpha))) + log1p(alpha / (w + alpha))
        return self._mean() ** 2 * jnp.expm1(spread + second_difference(0, w + 1, alpha, alpha))

    def _unfold(self, x: Array) -> Array:
        """The variable in which the density is integrated: log x, or logit x at alpha = 1."""
        return jnp.log(x) - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))

    def _log_density(self, v: Array) -> Array:
        """The log density of `_unfold(X)`."""
        beta, w = self.alpha == 1, self.w1 + self.w2
        alpha, b = jnp.where(beta, 0.5, self.alpha), jnp.where(beta, self.w2, 1.0)
        g = self.w1 / self.alpha
        constant = log_factorial(w) - log_factorial(g) + log(self._first_trial()[0] / self.alpha)
        wright = _log_wright(jnp.where(beta, 0.0, v), alpha, self.w2)
        polya = -g * jax.nn.softplus(-v) - b * jax.nn.softplus(v) - log_factorial(b) + log(b)
        return constant + jnp.where(beta, polya + unknown_slope(self.alpha, beta), g * v + wright)

    def _logpdf(self, x: Array) -> Array:
        return (
            self._log_density(self._unfold(x))
            - jnp.log(x)
            - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))
        )

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        lower, start = x < self._mean(), self._unfold(x)
        index = jnp.where(
            lower, self.w1 / self.alpha + (self.w2 == 0), jnp.where(self.alpha == 1, self.w2, 1.0)
        )
        side = jnp.where(lower, -1.0, 1.0).astype(x.dtype)

        # In the logarithm of the step, a tail is as easy to find at one scale as at another.
        def integrand(log_step: Array) -> Array:
            return log_step + self._log_density(start + side * jnp.exp(log_step))

        tail = log_integral(integrand, -80.0, jnp.log(200 / jnp.minimum(index, 1)))
        return tails_from_smaller(jnp.where(lower, tail, np.inf), jnp.where(lower, np.inf, tail))

    def _for_draws(self) -> Self:
        return no_derivative(
            self, "draws of MittagLeffler come by rejection, and have no derivative. ppf has one"
        )

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._draw_each(MittagLeffler._draw_one, key, shape)

    def _draw_one(self, key: Array) -> Array:
        """Two broken sticks, times a tilted stable variable in Zolotarev's form (Devroye 2009)."""
        beta_key, gamma_key, key = jax.random.split(key, 3)
        alpha, dtype = jnp.where(self.alpha == 1, 0.5, self.alpha), self.alpha.dtype
        tilt = self.w1 + alpha
        sticks = log_beta(
            beta_key, jnp.stack([self._odds(0.0)[0], tilt]), jnp.stack([self.w2, 1 - alpha])
        )

        def log_zolotarev(u: Array) -> Array:  # less its value at 0
            sincs = jnp.log(jnp.sinc(jnp.stack([alpha * u, (1 - alpha) * u, u]) / np.pi))
            return alpha * sincs[0] + (1 - alpha) * sincs[1] - sincs[2]

        spread = jnp.sqrt(2 / (tilt * (1 - alpha)))

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, draw = jax.random.split(state[0])
            place, test = jax.random.uniform(draw, (2,), dtype)
            u = spread * lax.erf_inv(place * lax.erf(np.pi / spread))
            return key, u, jnp.log(test) > (u / spread) ** 2 - tilt / alpha * log_zolotarev(u)

        u = while_loop(lambda state: state[2], propose, (key, jnp.zeros_like(tilt), self._valid()))[
            1
        ]
        log_gamma = jax.random.loggamma(
            gamma_key, 1 + jnp.nan_to_num(tilt * (1 - alpha) / alpha), dtype=dtype
        )
        stable = (
            (1 - alpha) * (log_gamma - jnp.log1p(-alpha))
            - alpha * jnp.log(alpha)
            - log_zolotarev(u)
        )
        return jnp.exp(jnp.where(self.alpha == 1, sticks[0], alpha * sticks.sum() + stable))
