"""Harmonic trials that are watched for a random number N of trials, independent of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import dtype_of, static_size
from hbjax._core.types import Operand, Pair, Values
from hbjax._numerics.elementary import (
    epsilon,
    log,
    log1p,
    log_add,
    log_complement,
    log_sum,
    tails_from_smaller,
)
from hbjax._numerics.grid import suffix_sums
from hbjax._numerics.quadrature import gauss_panels, log_integral, summation_rule
from hbjax._numerics.random import branch, exponential
from hbjax._numerics.series import power_series, whole_power
from hbjax._parametric import Condition, broadcast, open_unit
from hbjax.laws._algorithms.recursion import count_rows
from hbjax.laws._discrete import DiscreteLaw, EntirePgfLaw
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._poisson import poisson_log_tails, poisson_logpmf
from hbjax.laws._ruled import WithWeights
from hbjax.laws._success_time import HarmonicSuccessTime
from hbjax.laws._tabulated import FiniteLaw, TabulatedLaw
from hbjax.laws._wait import TabulatedWait, Wait

# A later success has so narrow a peak that the sums over the window would miss it.
_MAX_SUCCESS = 1000


class RandomWindow(NamedTuple):
    """The laws of what is seen when trials are watched for a random number N of them.

    Attributes:
        count: The law of the number of successes in the window.
        first_success: The law of the first success, which is infinite if the window has none.
    """

    count: DiscreteLaw  # type: ignore[assignment]
    first_success: Wait

    def success_time(self, l: int) -> Wait:
        """The law of the trial at which success number l is seen.

        Args:
            l: The number of the success, from 1 to 1,000. Static under `jit`.

        Returns:
            A wait that is infinite if the window closes before that success.

        Example:
            >>> import hbjax as hb
            >>> window = hb.HarmonicTrials(1.0, 1.0).window(pmf=[0, 0.5, 0.5])
            >>> round(float(window.success_time(2).pmf(2)), 6)  # 1/2 * 1/3, if N = 2
            0.083333
        """
        l = static_size("l", l, 1, _MAX_SUCCESS, "the sums over the window would miss its peak")
        return self.first_success._replace(l=l)


class _SuccessInWindow(Wait, WithWeights):
    """Success l as seen in a window: P(n) = P(N >= n) P(K_l = n), and the rest is at infinity."""

    _static = ("l",)
    l: int = 1

    def _support(self) -> tuple[Operand, Operand]:
        return float(self.l), np.inf


class _Geometric(DiscreteLaw, WithWeights):
    """A law in a geometric window, which has P(N = n) = p (1 - p)**(n - 1) for n >= 1."""

    _leaves = ("w1", "w2", "p")
    p: Array

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield open_unit("p", self.p)

    def _run(self, seeds: Pair, last_success: float) -> Pair:
        """Draws of the trials and the successes, when the window closes or at `last_success`."""
        law = broadcast(self, seeds[0].shape)
        window = 1 + jnp.floor(exponential(seeds, dtype_of(law)) / -log1p(-law.p))
        return law._run_until(branch(seeds, 0), window, last_success)


class GeometricWindowCount(_Geometric, EntirePgfLaw):
    """S_N in a geometric window: the first trial, plus a Poisson count of random mean.

    That mean is w1 log(1 + (1 - p)(1 - exp(-E / w)) / p), with E a standard exponential, as
    Euler's integral for the pgf shows. So nothing depends on how long the window is.
    """

    _block = 4

    def _rate(self, e: Array | float) -> Array:
        """The mean of the Poisson count, where the exponential variable E has the value e."""
        return self.w1 * log1p(-(1 - self.p) / self.p * jnp.expm1(-e / (self.w1 + self.w2)))

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        """log E exp(log_term(rate)), as an integral over log e."""

        def integrand(log_e: Array) -> Array:
            e = jnp.exp(log_e)
            return log_e - e + log_term(self._rate(e))

        # The ends are generous, since `log_integral` finds the peak between them.
        low = jnp.log(self.p) - 60
        high = jnp.log(1e3 * (1 + self.w1 + self.w2)) + 30
        return log_integral(integrand, low, high)

    def _with_first(self, log_term: Callable[[Array, Array], Array], k: Array) -> Array:
        """log E (success term(rate, k - 1) + failure term(rate, k)), over the first trial too."""
        shares = jnp.stack(self._rule.first_trial())
        at_each_k = jax.vmap(log_term, in_axes=(None, 0))
        mixed = lambda rate: log_sum(at_each_k(rate, jnp.stack([k - 1, k])), shares)
        return self._log_average(mixed)

    def _factorial_moment(self, order: int) -> Array:
        # Given the rate, the moment is rate**(order - 1) (rate + order success).
        from_first = order * self._rule.first_trial()[0]
        log_moment = lambda rate: (order - 1) * log(rate) + log(rate + from_first)
        return jnp.exp(self._log_average(log_moment))

    def _logpmf(self, k: Array) -> Array:
        return self._with_first(poisson_logpmf, k)

    def _log_tails(self, x: Array) -> Pair:
        success, failure = self._rule.first_trial()

        def tail(upper: Array) -> Array:
            def term(rate: Array) -> Array:
                # With Y the Poisson count, the cdf is P(Y < x) + failure P(Y = x), and the sf is
                # P(Y > x) + success P(Y = x).
                logcdf, logsf = poisson_log_tails(rate, jnp.where(upper, x, jnp.maximum(x - 1, 0)))
                rest = jnp.where(upper, logsf, jnp.where(x > 0, logcdf, -np.inf))
                shares = jnp.stack([jnp.ones_like(x), jnp.where(upper, success, failure)])
                return log_sum(jnp.stack([rest, poisson_logpmf(rate, x)]), shares)

            return self._log_average(term)

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _pgf_anywhere(self, z: Array) -> Array:
        # (failure + success z) E exp((z - 1) rate), by Gauss's rule in log e. The terms are
        # complex, so there is no peak to find, and the ends are where they become negligible.
        points, weights = (jnp.asarray(part, self.p.dtype) for part in gauss_panels(128))
        low = lax.stop_gradient(jnp.log(self.p * jnp.minimum(self.w1 + self.w2, 1))) - 40
        high = lax.stop_gradient(jnp.log(50 + self._rate(np.inf) * jnp.maximum(z.real - 1, 0)))
        e = jnp.exp(low + (high - low) * points)
        terms = weights * (high - low) * e * jnp.exp((z - 1) * self._rate(e) - e)
        success, failure = self._rule.first_trial()
        return (failure + success * z) * terms.sum()

    def _draw(self, seeds: Pair) -> Array:
        return self._run(seeds, np.inf)[1]


class GeometricWindowFirstSuccess(_SuccessInWindow, _Geometric):
    """The first success in a geometric window, or success l."""

    @property
    def _block(self) -> int:  # type: ignore[override]
        return 64 if self.l == 1 else 1

    @property
    def _unbounded(self) -> DiscreteLaw:
        """The law of the same success if the window never closed."""
        if self.l == 1:
            return FirstSuccess._make(w1=self.w1, w2=self.w2)
        l = jnp.full_like(self.w1, self.l)
        return HarmonicSuccessTime._make(w1=self.w1, w2=self.w2, l=l, least=l, most=self.l)

    def _factorial_moment(self, order: int) -> Array:
        # The window may close first, so moments are infinite unless trial 1 surely ends the wait.
        sure = (self.w2 == 0) & (self.l == 1)
        return jnp.where(sure, float(order == 1), np.inf).astype(self.p.dtype)

    def _logpmf(self, k: Array) -> Array:
        return self._unbounded._logpmf(k) + (k - 1) * log1p(-self.p)

    def _log_tails(self, x: Array) -> Pair:
        return _tails_in_geometric_window(self, x)

    def _log_tails_at_infinity(self) -> Pair:
        return self._log_tails(jnp.full_like(self.p, np.inf))

    def _pgf(self, z: Array) -> Array:
        term = lambda m: self._unbounded._logpmf(m + self.l)
        series = power_series(term, z * (1 - self.p), rise=self.l - 1)
        return whole_power(z, self.l) * (1 - self.p) ** (self.l - 1) * series

    def _discounted_sum(self, decay: Array) -> Array:
        # 1 - E exp(-decay (K - 1)) is the chance of no success in a window that closes sooner.
        sooner = self._replace(p=self.p - (1 - self.p) * jnp.expm1(-decay))
        return 1 + jnp.exp(sooner._log_escape()) / jnp.expm1(decay)

    def _draw(self, seeds: Pair) -> Array:
        trials, successes = self._run(seeds, self.l)
        return jnp.where(successes < self.l, np.inf, trials)


@jax.jit
def _tails_in_geometric_window(law: GeometricWindowFirstSuccess, x: Array) -> Pair:
    """Both log tails at x. The upper one adds the successes that come too late to be seen."""
    decay = -log1p(-law.p)
    # The window has closed by then, even for a pmf that rises as n**(l - 1).
    closed_by = jnp.ceil((42 + 3 * law.l) / lax.stop_gradient(decay))
    terms = jnp.minimum(x - (law.l - 1), closed_by)
    failures, weights = summation_rule(terms)
    logpmf = jax.vmap(law._unbounded._logpmf)(failures + law.l)
    log_open = -decay * (failures + (law.l - 1))  # that the window is open at that trial
    log_seen = log_sum(logpmf + log_open, weights)
    log_missed = log_sum(logpmf + log_complement(log_open), weights)
    log_later = law._unbounded._log_tails(terms + (law.l - 1))[1]
    return tails_from_smaller(log_seen, log_add(log_missed, log_later))


class _Given(TabulatedLaw, WithWeights):
    """A law in a window of any given length: P(N = n) = window[n], for n = 0, 1, ..."""

    _leaves = ("w1", "w2", "window")
    _core_axes = {"window": 1}  # noqa: RUF012
    window: Array

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield window_condition(self.window)

    @property
    def _table_work(self) -> int:
        return self.window.shape[-1] ** 2


def window_condition(pmf: Values) -> Condition:
    """The condition that the window's pmf is a law, up to the roundings of float32."""
    slack = math.sqrt(epsilon(np.float32(0)))
    proper = (pmf >= 0).all(axis=-1) & (abs(pmf.sum(axis=-1) - 1) < slack)
    return Condition("the sum of pmf", proper, "1, with no negative entry")


class WindowCount(_Given, FiniteLaw):
    """S_N in a window of any given pmf."""

    def _support(self) -> tuple[Operand, Operand]:
        return 0.0, len(self.window) - 1.0

    def _table(self) -> Pair:
        size = len(self.window)
        counts_by_length = count_rows(self._rule, size - 1, size)
        table = log_sum(counts_by_length, self.window[:, None] / self.window.sum())
        return table, jnp.full_like(self.w1, -np.inf)


class WindowFirstSuccess(_SuccessInWindow, _Given, TabulatedWait):
    """The first success in a window of any given pmf, or success l."""

    def _table(self) -> Pair:
        window = self.window / self.window.sum()
        index = jnp.arange(len(window) - 1, dtype=window.dtype)
        keep = lambda row: (row[-1], log_sum(row))  # log P(S_m = l - 1) and log P(S_m < l)
        log_one_short, log_short = count_rows(self._rule, len(index), self.l, keep)
        # P(n) = P(S_(n - 1) = l - 1) P(trial n succeeds) P(N >= n), for n = 1, 2, ...
        log_open = log(suffix_sums(window)[:-1])
        table = log_one_short[:-1] + self._rule.log_chances(index)[0] + log_open
        return jnp.pad(table, (1, 0), constant_values=-np.inf), log_sum(log_short, window)

    def _log_tails_at_infinity(self) -> Pair:
        table, log_escape = self._table()
        return tails_from_smaller(log_sum(table), log_escape)

    def _factorial_moment(self, order: int) -> Array:
        return jnp.where(self._log_escape() > -np.inf, np.inf, super()._factorial_moment(order))
