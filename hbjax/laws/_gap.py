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

# Gaps up to this come from a table. A longer one is an integral, whose cost does not grow.
_MAX_TABLE = 2**16
# A quantile is looked up in a table of this size first, which spares most searches the integral.
_QUANTILE_TABLE = 2**12


def _row(tables: Array, k: Array) -> Array:
    """The log pmf, cdf and sf at the gap k, from `Gap._tables`."""
    return tables[jnp.clip(jnp.nan_to_num(k) - 1, 0, len(tables) - 1).astype(np.int32)]


def _log_beta_kernel(a: Array, b: Array, shift: Array) -> Array:
    """The log density of logit(Beta(a, b)) at `shift` from its mode, less its value at the mode.

    With share = a / (a + b), it is a * shift - (a + b) log(1 + share (exp(shift) - 1)).
    """
    # By symmetry the smaller weight can come first, and then nothing below cancels.
    in_order = a < b
    shift = jnp.where(in_order, shift, -shift)
    a, b = jnp.where(in_order, a, b), jnp.where(in_order, b, a)
    share = a / (a + b)

    # Near the mode the terms of first order cancel, so only their remainders are computed.
    near = jnp.abs(shift) < 1
    t = jnp.where(near, shift, 0.0)
    near_mode = (a + b) * log_remainder(share * jnp.expm1(t)) - a * t * t * exp_remainder(t)

    # Far above the mode exp(shift) would overflow.
    surplus = jnp.maximum(shift - 30, 0)
    moderate = log1p(share * jnp.expm1(shift - surplus))
    extreme = jax.nn.softplus(shift + jnp.log(a / b)) + log1p(-share)
    logarithm = jnp.where(surplus > 0, extreme, moderate)
    return jnp.where(near, near_mode, a * shift - (a + b) * logarithm)


class Gap(DiscreteLaw, WithWeights):
    """Law of K_l - K_(l-1) for l >= 2, from `HarmonicTrials.gap`.

    The gap is geometric with the rate B exp(-G), for B ~ Beta(w1, w2) and G ~ Gamma(l - 1, w1).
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
        longest = None if points is None else largest(points)
        if longest is None or longest > _MAX_TABLE:
            return self._replace(size=None)
        return self._replace(size=max(round_up(longest), 64))

    def _tables(self, size: int) -> Array:
        """The log pmf, cdf and sf at 1, ..., size.

        One more success multiplies the rate by a Beta(w1, 1) variable. So each of the three obeys
        (w1 + i) new(i) = w1 old(i) + i new(i - 1), for the pmf in the form of i pmf(i).
        """
        i = jnp.arange(1, size + 1, dtype=self.w1.dtype)
        # The recursion starts from the wait that follows the first trial.
        after_first_trial = FirstSuccess._make(w1=self.w1, w2=self.w2 + 1)
        logsf = jax.vmap(after_first_trial._logsf)(jnp.append(0, i))
        logpmf = logsf[:-1] + log_share(self.w1 + 0 * i, self.w2 + i)
        first = jnp.stack([logpmf + jnp.log(i), log_complement(logsf[1:]), logsf[1:]], axis=1)
        log_shares = log_share(self.w1 + 0 * i, i), log_share(i, self.w1 + 0 * i)

        def next_row(previous: Array, inputs: Arrays) -> Pair:
            old, log_share_of_old, log_share_of_previous = inputs
            new = log_add(old + log_share_of_old, previous + log_share_of_previous)
            return new, new

        def one_more_success(last_two: Pair, _: None) -> tuple[Pair, None]:
            old = last_two[1]
            at_zero = jnp.asarray([-np.inf, -np.inf, 0], i.dtype)
            return (old, scan(next_row, at_zero, (old, *log_shares))[1]), None

        # If the first trial succeeds, one success fewer remains. So mix the last two tables.
        last_two, _ = scan(one_more_success, (first, first), length=self.l - 1)
        mixed = log_sum(jnp.stack(last_two), jnp.stack(self._rule.first_trial())[:, None, None])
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

        # If the quantile is in the table, the bracket is that one point, and there is no search.
        too_short = jnp.sum(excess(tables[:, 1:].T) < 0).astype(log_level.dtype)
        high = jnp.where(too_short < _QUANTILE_TABLE, too_short + 1, np.inf)
        return first_true(lambda k: excess(self._integrated_tails(k)), too_short + 1, high)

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
        # E [c + F]_p is the sum over b of C(p, b) [c + b]_(p - b) E (F)_b, with c = w2 + l - 1.
        terms = binomials * rising_products(self.w2 + earlier, order)
        terms *= jnp.where(finite, moments, 0)[None]
        own_moments = terms.sum(axis=1) * wait_factors(self.w1, order)
        return jnp.where(finite, shifted_moment(own_moments, zero + 1, order), np.inf)

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        """log E exp(log_term(log rate)), over the random rate B exp(-G).

        The first trial is taken out: what follows it has w2 + 1, and one success fewer to wait
        for if it succeeded. That keeps the Beta law proper at w2 = 0.
        """
        a = self.w1
        b = self.w2 + 1
        success, failure = self._rule.first_trial()
        # B is integrated over its logit, in steps of about its standard deviation from the mode.
        width = lax.stop_gradient(jnp.minimum(jnp.sqrt(1 / a + 1 / b), 1.0))
        reach = 1e3 / jnp.minimum(lax.stop_gradient(a), 1) + 100 * jnp.sqrt(jnp.minimum(a, b))

        def over_beta(term: Callable[[Array], Array]) -> Array:
            def integrand(x: Array) -> Array:
                log_rate = -jax.nn.softplus(jnp.log(b / a) - width * x)
                return _log_beta_kernel(a, b, width * x) + term(log_rate)

            return log_integral(integrand, -reach, reach)

        # g = w1 G is a standard gamma variable of the shape l - 2 after a first success, and l - 1
        # after a failure. The two densities differ by the factor g / (l - 2).
        shape = max(self.l - 2, 1)

        def over_gamma(log_g: Array) -> Array:
            g = jnp.exp(log_g)
            mixture = log(success + failure * g / shape) if self.l > 2 else 0.0
            density = shape * log_g - g - math.lgamma(shape) + mixture
            return density + over_beta(lambda log_rate: log_term(log_rate - g / a))

        total = log_integral(over_gamma, -80.0, jnp.log(1e3 * (shape + 1 + lax.stop_gradient(a))))
        # Two more integrals over B alone: its normaliser, and the case with no G at all.
        without_g = jax.vmap(lambda used: over_beta(lambda x: jnp.where(used, log_term(x), 0.0)))
        normaliser, direct = without_g(jnp.array([False, True]))
        if self.l == 2:
            total = log_sum(jnp.stack([direct, total]), jnp.stack([success, failure]))
        return total - normaliser

    def _integrated_tails(self, x: Array) -> Pair:
        """Both log tails at x, as means of the geometric law's tails."""

        def tail(upper: Array) -> Array:
            def term(log_rate: Array) -> Array:
                logsf = _log_misses(log_rate, x)
                log_hazard = log_rate + jnp.log(x)
                rare = log_hazard < -40  # the cdf is x times the rate, which may underflow
                usual = log_complement(jnp.where(rare, -1.0, logsf))
                logcdf = jnp.where(rare, log_hazard, usual)
                return jnp.where(upper, logsf, logcdf)

            return self._log_average(term)

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _pgf(self, z: Array) -> Array:
        # A geometric law has the pgf z rate / (1 - z + z rate).
        safe_z = jnp.where(z == 1, 0.5, z)
        log_term = lambda log_rate: log_rate - log(1 - safe_z + safe_z * jnp.exp(log_rate))
        return jnp.where(z == 1, self._pgf_at_one(z), z * jnp.exp(self._log_average(log_term)))

    def _draw(self, seeds: Pair) -> Array:
        law = broadcast(self, seeds[0].shape)
        previous_success = law._run_until(branch(seeds, 0), np.inf, self.l - 1)[0]
        wait = FirstSuccess._make(w1=law.w1, w2=law.w2 + previous_success)._draw(seeds)
        return jnp.where(previous_success == np.inf, previous_success, wait)


def _log_misses(log_rate: Array, trials: Array) -> Array:
    """log (1 - rate)**trials, also where the rate underflows; finite, so that 0 trials give 0."""
    tiny = float(jnp.finfo(log_rate.dtype).tiny)
    plain = trials * log_complement(jnp.minimum(log_rate, -(tiny**0.25)))
    return jnp.where(log_rate < 0.9 * math.log(tiny), -times_exp(trials, log_rate), plain)
