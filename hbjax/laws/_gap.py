"""The wait between two successive successes of harmonic trials."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import largest, round_up
from hbjax._core.types import Arrays, Numbers, Operand, Pair
from hbjax._numerics.elementary import (
    exp_remainder,
    log,
    log1p,
    log_add,
    log_complement,
    log_remainder,
    log_share,
    log_sum,
    tails_from_smaller,
    times_exp,
)
from hbjax._numerics.quadrature import log_integral
from hbjax._numerics.random import branch
from hbjax._numerics.roots import first_true
from hbjax._parametric import broadcast
from hbjax._runtime import scan
from hbjax.laws._algorithms.failure_moments import (
    failure_moments,
    rising_products,
    shifted_moment,
    wait_factors,
)
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._ruled import WithWeights

_MAX_TABLE = 2**16
_QUANTILE_TABLE = 2**12


def _row(tables: Array, k: Array) -> Array:
    return tables[jnp.clip(jnp.nan_to_num(k) - 1, 0, len(tables) - 1).astype(np.int32)]


def _log_beta_kernel(a: Array, b: Array, shift: Array) -> Array:
    """The log density of logit(Beta(a, b)) at `shift` from its mode, less that at the mode."""
    # By symmetry the smaller weight can come first, and then nothing below cancels.
    shift, a, b = jnp.where(a < b, shift, -shift), jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    share = a / (a + b)
    near = jnp.abs(shift) < 1
    t = jnp.where(near, shift, 0.0)
    inner = (a + b) * log_remainder(share * jnp.expm1(t)) - a * t * t * exp_remainder(t)
    high = jnp.maximum(shift - 30, 0)
    outer = log1p(share * jnp.expm1(shift - high))
    outer = jnp.where(high > 0, jax.nn.softplus(shift + jnp.log(a / b)) + log1p(-share), outer)
    return jnp.where(near, inner, a * shift - (a + b) * outer)


class Gap(DiscreteLaw, WithWeights):
    """Law of K_l - K_(l-1) for l >= 2, from `HarmonicTrials.gap`.

    The gap is geometric with rate B exp(-G), where B ~ Beta(w1, w2) and G ~ Gamma(l - 1, w1).
    Gaps up to 65,536 come from a recursion. A longer or a traced one is a double integral over B
    and G, which takes some hundredths of a second.
    """

    _leaves = ("w1", "w2")
    _static = ("l", "size")
    l: int
    size: int | None  # of the table that covers the points asked for, if one does

    @property
    def _block(self) -> int | None:  # type: ignore[override]
        return None if self.size else 2

    @property
    def _table_work(self) -> int:
        return (self.size or 0) * self.l

    def _sized_for(self, points: Numbers | None) -> Self:
        top = None if points is None else largest(points)
        size = None if top is None or top > _MAX_TABLE else max(round_up(top), 64)
        return self._replace(size=size)

    def _tables(self, size: int) -> Array:
        """The log pmf, cdf and sf at 1, ..., size.

        One more success multiplies the rate by a Beta(w1, 1) variable. So each of the three obeys
        (w1 + i) new(i) = w1 old(i) + i new(i - 1), for the pmf in the form of i pmf(i).
        """
        i = jnp.arange(1, size + 1, dtype=self.w1.dtype)
        later = FirstSuccess._make(w1=self.w1, w2=self.w2 + 1)
        logsf = jax.vmap(later._logsf)(jnp.append(0, i))
        logpmf = logsf[:-1] + log_share(self.w1 + 0 * i, self.w2 + i)
        first = jnp.stack([logpmf + jnp.log(i), log_complement(logsf[1:]), logsf[1:]], axis=1)
        shares = log_share(self.w1 + 0 * i, i), log_share(i, self.w1 + 0 * i)

        def step(before: Array, row: Arrays) -> Pair:
            return (log_add(row[0] + row[1], before + row[2]),) * 2

        def one_more(pair: Pair, _: None) -> tuple[Pair, None]:
            at_zero = jnp.asarray([-np.inf, -np.inf, 0], i.dtype)
            return (pair[1], scan(step, at_zero, (pair[1], *shares))[1]), None

        # As in `_log_average`, mix the two outcomes of the first trial.
        outcomes = jnp.stack(scan(one_more, (first, first), length=self.l - 1)[0])
        mixed = log_sum(outcomes, jnp.stack(self._rule.first_trial())[:, None, None])
        tails = tails_from_smaller(mixed[:, 1], mixed[:, 2])
        return jnp.stack([mixed[:, 0] - jnp.log(i), *tails], axis=1)

    def _logpmf(self, k: Array) -> Array:
        if self.size:
            return _row(self._tables(self.size), k)[0]
        return self._log_average(lambda log_rate: log_rate + _log_misses(log_rate, k - 1))

    def _log_tails(self, x: Array) -> Pair:
        if not self.size:
            return self._integrated_tails(x)
        _, logcdf, logsf = _row(self._tables(self.size), x)
        return logcdf, logsf

    def _invert(self, log_level: Array, upper: Array) -> Array:
        tables = self._tables(_QUANTILE_TABLE)

        def excess(tails: Any) -> Array:
            return jnp.where(upper, log_level - tails[1], tails[0] - log_level)

        short = jnp.sum(excess(tables[:, 1:].T) < 0).astype(log_level.dtype)
        high = jnp.where(short < _QUANTILE_TABLE, short + 1, np.inf)
        return first_true(lambda k: excess(self._integrated_tails(k)), short + 1, high)

    def _support(self) -> tuple[Operand, Operand]:
        return 1.0, np.inf

    def _factorial_moment(self, order: int) -> Array:
        # Given F failures before success l - 1, the gap is a first success with w2 + l - 1 + F.
        zero = jnp.zeros_like(self.w1)
        earlier = self.l - 1
        moments, _ = failure_moments(self.w1, self.w2, zero, zero + earlier, earlier, order)
        span = range(order + 1)
        binomials = jnp.asarray([[float(math.comb(p, b)) for b in span] for p in span], zero.dtype)
        finite = self.w1 > order
        terms = binomials * rising_products(self.w2 + earlier, order)
        terms *= jnp.where(finite, moments, 0)[None]
        failures = terms.sum(axis=1) * wait_factors(self.w1, order)
        return jnp.where(finite, shifted_moment(failures, zero + 1, order), np.inf)

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        """log E exp(log_term(log rate)).

        The first trial is taken out: what follows it has w2 + 1, and one success fewer to wait
        for if it succeeded. That keeps the Beta law proper at w2 = 0.
        """
        a = self.w1
        b = self.w2 + 1
        success, failure = self._rule.first_trial()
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
        plain = jax.vmap(lambda used: over_beta(lambda x: jnp.where(used, log_term(x), 0.0)))
        normaliser, direct = plain(jnp.array([False, True]))
        if self.l == 2:
            total = log_sum(jnp.stack([direct, total]), jnp.stack([success, failure]))
        return total - normaliser

    def _integrated_tails(self, x: Array) -> Pair:
        def tail(upper: Array) -> Array:
            def term(log_rate: Array) -> Array:
                logsf = _log_misses(log_rate, x)
                log_depth = log_rate + jnp.log(x)
                rare = log_depth < -40  # the cdf is x times the rate, which may underflow
                logcdf = jnp.where(rare, log_depth, log_complement(jnp.where(rare, -1.0, logsf)))
                return jnp.where(upper, logsf, logcdf)

            return self._log_average(term)

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _pgf(self, z: Array) -> Array:
        inner = jnp.where(z == 1, 0.5, z)
        average = self._log_average(lambda x: x - log(1 - inner + inner * jnp.exp(x)))
        return jnp.where(z == 1, self._pgf_at_one(z), z * jnp.exp(average))

    def _draw(self, seeds: Pair) -> Array:
        law = broadcast(self, seeds[0].shape)
        before = law._run_until(branch(seeds, 0), np.inf, self.l - 1)[0]
        wait = FirstSuccess._make(w1=law.w1, w2=law.w2 + before)._draw(seeds)
        return jnp.where(before == np.inf, before, wait)


def _log_misses(log_rate: Array, trials: Array) -> Array:
    """log (1 - rate)**trials, also where the rate underflows; finite, so that 0 trials give 0."""
    tiny = float(jnp.finfo(log_rate.dtype).tiny)
    plain = trials * log_complement(jnp.minimum(log_rate, -(tiny**0.25)))
    return jnp.where(log_rate < 0.9 * math.log(tiny), -times_exp(trials, log_rate), plain)
