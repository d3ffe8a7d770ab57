"""The limit of the number of species over n**alpha."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._parametric import Condition
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._discrete import tails_from_smaller
from hbjax.laws._random import log_beta
from hbjax.laws._rules import SpeciesRule
from hbjax.special._elementary import largest_float, log
from hbjax.special._gamma import log_factorial, rising
from hbjax.special._quadrature import log_integral

# Newton's method below approaches its root from one side, and has needed at most ten steps.
_PATH_STEPS = 14


def _path(log_x: Array, alpha: Array, w2: Array, logit: Array) -> tuple[Array, Array, Array]:
    """Where s - x s**alpha - w2 log s is real: the angle, log |s|, and its slope in the angle."""
    angle, rest = np.pi * jax.nn.sigmoid(logit), np.pi * jax.nn.sigmoid(-logit)
    sine = jnp.sin(jnp.minimum(angle, rest))
    stable, plain = log_x + jnp.log(jnp.sin(alpha * angle) / sine), jnp.log(w2 * angle / sine)

    def improve(_: int, t: Array) -> Array:
        share = jax.nn.sigmoid(stable + alpha * t - plain)
        return t - (t - jnp.logaddexp(stable + alpha * t, plain)) / (1 - alpha * share)

    t = lax.fori_loop(0, _PATH_STEPS, improve, jnp.maximum(stable / (1 - alpha), plain))
    share = jax.nn.sigmoid(stable + alpha * t - plain)
    slope = share * alpha / jnp.tan(alpha * angle) + (1 - share) / angle - jnp.cos(angle) / sine
    return angle, jnp.minimum(t, 0.9 * np.log(largest_float(t)).item()), slope / (1 - alpha * share)


def _log_wright(log_x: Array, alpha: Array, w2: Array) -> Array:
    """log of the sum of (-x)**k / (k! Gamma(w2 - alpha k)).

    The series cancels by hundreds of digits. Hankel's integral for it, taken along the path of
    steepest descent, has a positive integrand. The path is held still under differentiation.
    """

    def integrand(logit: Array) -> Array:
        angle, t, slope = _path(*lax.stop_gradient((log_x, alpha, w2)), logit)
        sine = jnp.sin(np.pi * jax.nn.sigmoid(-jnp.abs(logit)))
        pull = jnp.exp(log_x + alpha * t)
        size = jnp.exp(t) * jnp.cos(angle) - pull * jnp.cos(alpha * angle) - w2 * t
        phase = -pull * jnp.sin(alpha * angle) - w2 * angle
        phase -= lax.stop_gradient(phase)
        rise, run = slope * sine + jnp.cos(angle), slope * jnp.cos(angle) - sine
        stretch = -jax.nn.softplus(logit) - jax.nn.softplus(-logit)
        direction = jnp.maximum(rise, jnp.finfo(t.dtype).tiny ** 0.25) * jnp.cos(
            phase
        ) + run * jnp.sin(phase)
        return size + t + stretch + log(direction)

    return log_integral(integrand, -45.0, jnp.full_like(log_x, 45.0))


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
        return self._moment(jnp.full_like(self.w1, 2)) - self._mean() ** 2

    def _unfold(self, x: Array) -> Array:
        """The variable in which the density is integrated: log x, or logit x at alpha = 1."""
        return jnp.log(x) - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))

    def _log_density(self, v: Array) -> Array:
        """The log density of `_unfold(X)`."""
        beta, w = self.alpha == 1, self.w1 + self.w2
        alpha, b = jnp.where(beta, 0.5, self.alpha), jnp.where(beta, self.w2, 1.0)
        g = self.w1 / self.alpha
        constant = log_factorial(w) - log_factorial(g) + log(self._first_trial()[0] / self.alpha)
        # With w2 = 0 the Wright function is x times a constant this close to 0, and underflows.
        near = jnp.maximum(v, -25.0 if v.dtype.itemsize == 8 else -12.0)
        held = jnp.where(self.w2 == 0, near, v)
        wright = _log_wright(jnp.where(beta, 0.0, held), alpha, self.w2) + (v - held)
        polya = -w * jax.nn.softplus(v) - log_factorial(b) + log(b)
        return constant + g * v + jnp.where(beta, polya, wright)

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
        tail = log_integral(
            lambda step: self._log_density(start + side * step), 0.0, 50 / jnp.minimum(index, 1)
        )
        return tails_from_smaller(jnp.where(lower, tail, np.inf), jnp.where(lower, np.inf, tail))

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

        u = lax.while_loop(
            lambda state: state[2], propose, (key, jnp.zeros_like(tilt), self._valid())
        )[1]
        log_gamma = jax.random.loggamma(
            gamma_key, 1 + jnp.nan_to_num(tilt * (1 - alpha) / alpha), dtype=dtype
        )
        stable = (
            (1 - alpha) * (log_gamma - jnp.log1p(-alpha))
            - alpha * jnp.log(alpha)
            - log_zolotarev(u)
        )
        return jnp.exp(jnp.where(self.alpha == 1, sticks[0], alpha * sticks.sum() + stable))
