"""The wait between two successive successes of harmonic trials."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax.laws._discrete import DiscreteLaw, tails_from_smaller
from hbjax.laws._failure_moments import (
    failure_moments,
    rising_products,
    shifted_moment,
    wait_factors,
)
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._rules import HarmonicRule
from hbjax.laws._skipping import run_until
from hbjax.special._elementary import (
    exp_remainder,
    log,
    log1p,
    log_complement,
    log_remainder,
    log_sum,
)
from hbjax.special._quadrature import log_integral


def _log_beta_kernel(a: Array, b: Array, shift: Array) -> Array:
    """The log density of logit(Beta(a, b)) at `shift` from its mode, less that at the mode."""
    # By symmetry the smaller weight can come first, and then nothing below cancels.
    shift, a, b = jnp.where(a < b, shift, -shift), jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    share, near = a / (a + b), jnp.abs(shift) < 1
    t = jnp.where(near, shift, 0.0)
    inner = (a + b) * log_remainder(share * jnp.expm1(t)) - a * t * t * exp_remainder(t)
    high = jnp.maximum(shift - 30, 0)
    outer = log1p(share * jnp.expm1(shift - high))
    outer = jnp.where(high > 0, jax.nn.softplus(shift + jnp.log(a / b)) + log1p(-share), outer)
    return jnp.where(near, inner, a * shift - (a + b) * outer)


class Gap(DiscreteLaw, HarmonicRule):
    """Law of K_l - K_(l-1) for l >= 2, from `HarmonicTrials.gap`.

    The gap is geometric with rate B exp(-G), where B ~ Beta(w1, w2) and G ~ Gamma(l - 1, w1).
    Each probability is a double integral over B and G, and takes a few milliseconds.
    """

    _leaves = ("w1", "w2")
    _static = ("l",)
    _block = 2
    l: int

    def _support(self) -> tuple[Any, Any]:
        return 1.0, np.inf

    def _factorial_moment(self, order: int) -> Array:
        # Given F failures before success l - 1, the gap is a first success with w2 + l - 1 + F.
        zero, earlier = jnp.zeros_like(self.w1), self.l - 1
        moments, _ = failure_moments(self.w1, self.w2, zero, zero + earlier, earlier, order)
        span = range(order + 1)
        binomials = jnp.asarray([[float(math.comb(p, b)) for b in span] for p in span], zero.dtype)
        finite = self.w1 > order
        terms = (
            binomials
            * rising_products(self.w2 + earlier, order)
            * jnp.where(finite, moments, 0)[None]
        )
        failures = terms.sum(axis=1) * wait_factors(self.w1, order)
        return jnp.where(finite, shifted_moment(failures, zero + 1, order), np.inf)

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        """log E exp(log_term(log rate)).

        The first trial is taken out: what follows it has w2 + 1, and one success fewer to wait
        for if it succeeded. That keeps the Beta law proper at w2 = 0.
        """
        a, b, (success, failure) = self.w1, self.w2 + 1, self._first_trial()
        width = lax.stop_gradient(jnp.minimum(jnp.sqrt(1 / a + 1 / b), 1.0))
        room = 1e3 / jnp.minimum(lax.stop_gradient(a), 1) + 100 * jnp.sqrt(jnp.minimum(a, b))

        def over_beta(term: Callable[[Array], Array]) -> Array:
            def integrand(x: Array) -> Array:
                log_rate = -jax.nn.softplus(jnp.log(b / a) - width * x)
                return _log_beta_kernel(a, b, width * x) + term(log_rate)

            return log_integral(integrand, -room, room)

        shape = max(self.l - 2, 1)

        def over_gamma(log_g: Array) -> Array:
            g = jnp.exp(log_g)
            mixture = log(success + failure * g / shape) if self.l > 2 else 0.0
            density = shape * log_g - g - math.lgamma(shape) + mixture
            return density + over_beta(lambda log_rate: log_term(log_rate - g / a))

        total = log_integral(over_gamma, -80.0, jnp.log(1e3 * (shape + 1 + lax.stop_gradient(a))))
        # Two more integrals over B alone: its normaliser, and the case with no G at all.
        plain = jax.vmap(
            lambda own: over_beta(lambda log_rate: jnp.where(own, log_term(log_rate), 0.0))
        )
        normaliser, direct = plain(jnp.array([False, True]))
        if self.l == 2:
            total = log_sum(jnp.stack([direct, total]), jnp.stack([success, failure]))
        return total - normaliser

    def _logpmf(self, k: Array) -> Array:
        return self._log_average(lambda log_rate: log_rate + (k - 1) * _log_miss(log_rate))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        def tail(upper: Array) -> Array:
            def term(log_rate: Array) -> Array:
                logsf = x * _log_miss(log_rate)
                rare = (
                    log_rate + jnp.log(x) < -40
                )  # the cdf is x times the rate, which may underflow
                logcdf = jnp.where(
                    rare, log_rate + jnp.log(x), log_complement(jnp.where(rare, -1.0, logsf))
                )
                return jnp.where(upper, logsf, logcdf)

            return self._log_average(term)

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _pgf(self, z: Array) -> Array:
        inner = jnp.where(z == 1, 0.5, z)
        average = self._log_average(
            lambda log_rate: log_rate - log(1 - inner + inner * jnp.exp(log_rate))
        )
        return jnp.where(z == 1, self._pgf_at_one(z), z * jnp.exp(average))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        law, zero = self._broadcast(shape), jnp.zeros(shape, self._dtype)
        first, second = jax.random.split(key)
        before = run_until(law, first, zero, zero, np.inf, self.l - 1)[0]
        wait = FirstSuccess._make(w1=law.w1, w2=law.w2 + before)._draw(second, shape)
        return jnp.where(before == np.inf, before, wait)


def _log_miss(log_rate: Array) -> Array:
    """log(1 - rate), kept finite so that 0 trials of it is 0."""
    return log_complement(jnp.minimum(log_rate, -(float(jnp.finfo(log_rate.dtype).tiny) ** 0.25)))
