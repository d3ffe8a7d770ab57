"""The limit of the number of species over n**alpha.

With g = w1 / alpha and w = w1 + w2, its density is

    Gamma(w) / Gamma(g) x**(g - 1) W(x),

where W is the Wright function of `_algorithms/wright.py`. Its tails are integrals of the density.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.derivatives import no_derivative, unknown_slope
from hbjax._numerics.elementary import epsilon, log, log1p, tails_from_smaller
from hbjax._numerics.gamma import log_factorial, log_rising, second_difference
from hbjax._numerics.quadrature import log_integral
from hbjax._numerics.random import log_beta, log_gamma, seed_of, seeds_for
from hbjax._parametric import Condition, is_valid
from hbjax._runtime import while_loop
from hbjax.laws._algorithms.wright import log_wright
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._ruled import WithDiscount

# Terms cancel in the log density. It is NaN where their rounding errors would exceed this.
_MAX_NOISE = 1e-3


class MittagLeffler(ContinuousLaw, WithDiscount):
    """The three-parameter Mittag-Leffler law: the limit of `S_n / n**alpha` in species sampling.

    With g = w1 / alpha and w = w1 + w2, its moments are
    `E X**p = Gamma(w) Gamma(g + p) / (Gamma(g) Gamma(w + alpha p))`. At alpha = 1 it is
    Beta(w1, w2).

    Args:
        w1: The weight of a new species: > 0, or > -alpha if w2 = 0.
        w2: The weight of a draw that belongs to no species: >= 0, and > 0 if alpha = 1.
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
        finite = p > jnp.where(self.w2 == 0, -g - 1, -g)
        p = jnp.where(finite, p, 0.0)
        # The first factor of each gamma function is taken out, since w1 may be <= 0 at w2 = 0.
        # Together they are (w1 / w) (w + alpha p) / (w1 + alpha p).
        bottom = self.w1 + self.alpha * p
        first_success = self._rule.first_trial()[0]
        first_factors = first_success * (1 + self.w2 / jnp.where(bottom == 0, 1.0, bottom))
        log_rest = log_rising(g + 1, p) - log_rising(w + 1, self.alpha * p)
        return jnp.where(finite, first_factors * jnp.exp(log_rest), np.inf)

    def _var(self) -> Array:
        w = self.w1 + self.w2
        alpha = self.alpha
        weight = self._rule.odds(0.0)[0]
        # log(E X**2 / (E X)**2), with no difference of large numbers in it.
        leading = log1p(alpha * self.w2 / (weight * (w + alpha))) + log1p(alpha / (w + alpha))
        log_ratio = leading + second_difference(0, w + 1, alpha, alpha)
        return self._mean() ** 2 * jnp.expm1(log_ratio)

    def _to_real_line(self, x: Array) -> Array:
        """The variable in which the density is integrated: log x, or logit x at alpha = 1."""
        return jnp.log(x) - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))

    def _log_density(self, v: Array) -> Array:
        """The log density of V = `_to_real_line(X)`."""
        is_beta = self.alpha == 1
        w = self.w1 + self.w2
        g = self.w1 / self.alpha
        # log(Gamma(w) / Gamma(g)), in a form that also holds for w1 <= 0.
        first_success = self._rule.first_trial()[0]
        log_constant = log_factorial(w) - log_factorial(g) + log(first_success / self.alpha)

        alpha = jnp.where(is_beta, 0.5, self.alpha)
        general = g * v + log_wright(jnp.where(is_beta, 0.0, v), alpha, self.w2)

        # At alpha = 1 it is x**g (1 - x)**w2 / Gamma(w2), whose slope in alpha is not known.
        b = jnp.where(is_beta, self.w2, 1.0)
        beta = -g * jax.nn.softplus(-v) - b * jax.nn.softplus(v) - log_factorial(b) + log(b)
        beta += unknown_slope(self.alpha, is_beta)

        value = log_constant + jnp.where(is_beta, beta, general)
        cancelled = log_factorial(jnp.abs(g)) + log_factorial(jnp.abs(w)) + 1 / (1 - alpha)
        return jnp.where(epsilon(v) * cancelled > _MAX_NOISE, np.nan, value)

    def _logpdf(self, x: Array) -> Array:
        log_jacobian = -jnp.log(x) - jnp.log1p(-jnp.where(self.alpha == 1, x, 0.0))
        return self._log_density(self._to_real_line(x)) + log_jacobian

    def _log_tails(self, x: Array) -> Pair:
        # The density of V is integrated from x outward, on the side away from the mean.
        lower = x < self._mean()
        side = jnp.where(lower, -1.0, 1.0).astype(x.dtype)
        start = self._to_real_line(x)
        # It falls at least as exp(-decay |v|) there, so 200 e-folds leave nothing.
        decay_below = self.w1 / self.alpha + jnp.where(self.w2 == 0, 1.0, 0.0)
        decay = jnp.where(lower, decay_below, jnp.where(self.alpha == 1, self.w2, 1.0))
        ends = jnp.stack([start, start + side * 200 / jnp.minimum(decay, 1)])

        # As alpha nears 1 the density ends in a narrow cliff near x = 1. The variable u, with
        # v = cliff + width sinh(u), spreads that cliff out.
        frozen = lax.stop_gradient(self)
        width = jnp.where(frozen.alpha == 1, 1.0, 1 - frozen.alpha)
        cliff = width * jnp.log(frozen.alpha / width + jnp.abs(frozen.w1)) - jnp.log(frozen.alpha)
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
        """One draw, as (B1 B2)**alpha times a tilted stable variable.

        B1 is Beta(w1, w2) and B2 is Beta(w1 + alpha, 1 - alpha). The stable variable is drawn in
        Zolotarev's form (Devroye 2009), from an angle and a gamma variable. At alpha = 1 the draw
        is B1 alone.
        """
        beta_key, gamma_key, angle_key = jax.random.split(key, 3)
        alpha = jnp.where(self.alpha == 1, 0.5, self.alpha)
        dtype = self.alpha.dtype
        tilt = self.w1 + alpha
        first_weights = jnp.stack([self._rule.odds(0.0)[0], tilt])
        second_weights = jnp.stack([self.w2, 1 - alpha])
        log_betas = log_beta(seeds_for(beta_key, (2,)), first_weights, second_weights)

        def log_zolotarev(angle: Array) -> Array:  # less its value at 0
            angles = jnp.stack([alpha * angle, (1 - alpha) * angle, angle])
            log_sincs = jnp.log(jnp.sinc(angles / np.pi))
            return alpha * log_sincs[0] + (1 - alpha) * log_sincs[1] - log_sincs[2]

        # The angle's density on (0, pi) is in proportion to exp(-tilt / alpha log_zolotarev).
        # It is drawn by rejection from exp(-(angle / spread)**2).
        spread = jnp.sqrt(2 / (tilt * (1 - alpha)))

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            next_key, own_key = jax.random.split(state[0])
            position, test = jax.random.uniform(own_key, (2,), dtype)
            angle = spread * lax.erf_inv(position * lax.erf(np.pi / spread))
            log_acceptance = (angle / spread) ** 2 - tilt / alpha * log_zolotarev(angle)
            return next_key, angle, jnp.log(test) > log_acceptance

        was_rejected = lambda state: state[2]
        _, angle, _ = while_loop(was_rejected, propose, (angle_key, 0 * tilt, is_valid(self)))
        gamma = log_gamma(seed_of(gamma_key), 1 + jnp.nan_to_num(tilt * (1 - alpha) / alpha))
        log_stable = (1 - alpha) * (gamma - jnp.log1p(-alpha)) - alpha * jnp.log(alpha)
        log_stable -= log_zolotarev(angle)
        general = alpha * log_betas.sum() + log_stable
        return jnp.exp(jnp.where(self.alpha == 1, log_betas[0], general))
