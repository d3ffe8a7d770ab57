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
from hbjax.laws._discrete import BoundedLaw, DiscreteLaw
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._poisson import poisson_log_tails, poisson_logpmf
from hbjax.laws._ruled import WithWeights
from hbjax.laws._success_time import HarmonicSuccessTime
from hbjax.laws._tabulated import FiniteLaw, TabulatedLaw
from hbjax.laws._wait import TabulatedWait, Wait

_MAX_SUCCESS = 1000


class RandomWindow(NamedTuple):
    """What is seen in a window of N trials.

    Attributes:
        count: Law of S_N.
        first_success: Law of the first success, which is infinite if the window has none.
    """

    count: DiscreteLaw  # type: ignore[assignment]
    first_success: Wait

    def success_time(self, l: int) -> Wait:
        """Law of the trial of success l, which is infinite if the window closes before it.

        Args:
            l: From 1 to 1,000. Static under `jit`.

        Example:
            >>> import hbjax as hb
            >>> window = hb.HarmonicTrials(1.0, 1.0).window(pmf=[0, 0.5, 0.5])
            >>> round(float(window.success_time(2).pmf(2)), 6)  # 1/2 * 1/3, if N = 2
            0.083333
        """
        l = static_size("l", l, 1, _MAX_SUCCESS, "the sums over the window would miss its peak")
        return self.first_success._replace(l=l)


class _SuccessInWindow(Wait, WithWeights):
    """P(n) = P(N >= n) P(K_l = n), with the rest of the mass at infinity."""

    _static = ("l",)
    l: int = 1

    def _support(self) -> tuple[Operand, Operand]:
        return float(self.l), np.inf


class _Geometric(DiscreteLaw, WithWeights):
    """P(N = n) = p (1 - p)**(n - 1), for n >= 1."""

    _leaves = ("w1", "w2", "p")
    p: Array

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield open_unit("p", self.p)

    def _run(self, seeds: Pair, last_success: float) -> Pair:
        law = broadcast(self, seeds[0].shape)
        window = 1 + jnp.floor(exponential(seeds, dtype_of(law)) / -log1p(-law.p))
        return law._run_until(branch(seeds, 0), window, last_success)


class GeometricWindowCount(_Geometric, BoundedLaw):
    """S_N in a geometric window: the first trial, plus a Poisson count of random mean.

    That mean is w1 log(1 + (1 - p)(1 - exp(-E / w)) / p), with E a standard exponential, as
    Euler's integral for the pgf shows. So nothing depends on how long the window is.
    """

    _block = 4

    def _rate(self, depth: Array | float) -> Array:
        return self.w1 * log1p(-(1 - self.p) / self.p * jnp.expm1(-depth / (self.w1 + self.w2)))

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        def integrand(log_depth: Array) -> Array:
            depth = jnp.exp(log_depth)
            return log_depth - depth + log_term(self._rate(depth))

        high = jnp.log(1e3 * (1 + self.w1 + self.w2)) + 30
        return log_integral(integrand, jnp.log(self.p) - 60, high)

    def _with_first(self, log_term: Callable[[Array, Array], Array], k: Array) -> Array:
        """log E of a Poisson term at k less the first trial's outcome."""
        shares = jnp.stack(self._rule.first_trial())
        both = jax.vmap(log_term, in_axes=(None, 0))
        return self._log_average(lambda rate: log_sum(both(rate, jnp.stack([k - 1, k])), shares))

    def _factorial_moment(self, order: int) -> Array:
        first = order * self._rule.first_trial()[0]
        return jnp.exp(self._log_average(lambda rate: (order - 1) * log(rate) + log(rate + first)))

    def _logpmf(self, k: Array) -> Array:
        return self._with_first(poisson_logpmf, k)

    def _log_tails(self, x: Array) -> Pair:
        success, failure = self._rule.first_trial()

        def tail(upper: Array) -> Array:
            def term(rate: Array) -> Array:
                # Both tails at x differ from the Poisson tails by a share of one probability.
                logcdf, logsf = poisson_log_tails(rate, jnp.where(upper, x, jnp.maximum(x - 1, 0)))
                rest = jnp.where(upper, logsf, jnp.where(x > 0, logcdf, -np.inf))
                shares = jnp.stack([jnp.ones_like(x), jnp.where(upper, success, failure)])
                return log_sum(jnp.stack([rest, poisson_logpmf(rate, x)]), shares)

            return self._log_average(term)

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _pgf_anywhere(self, z: Array) -> Array:
        points, weights = (jnp.asarray(part, self.p.dtype) for part in gauss_panels(128))
        low = lax.stop_gradient(jnp.log(self.p * jnp.minimum(self.w1 + self.w2, 1))) - 40
        high = lax.stop_gradient(jnp.log(50 + self._rate(np.inf) * jnp.maximum(z.real - 1, 0)))
        depth = jnp.exp(low + (high - low) * points)
        success, failure = self._rule.first_trial()
        terms = weights * (high - low) * depth * jnp.exp((z - 1) * self._rate(depth) - depth)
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
        if self.l == 1:
            return FirstSuccess._make(w1=self.w1, w2=self.w2)
        l = jnp.full_like(self.w1, self.l)
        return HarmonicSuccessTime._make(w1=self.w1, w2=self.w2, l=l, least=l, most=self.l)

    def _factorial_moment(self, order: int) -> Array:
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
    """Each success by trial x falls in the window or after it; a later one is in neither."""
    decay = -log1p(-law.p)
    # The window has closed by then, even for a pmf that rises as n**(l - 1).
    count = jnp.minimum(x - (law.l - 1), jnp.ceil((42 + 3 * law.l) / lax.stop_gradient(decay)))
    m, weights = summation_rule(count)
    logpmf = jax.vmap(law._unbounded._logpmf)(m + law.l)
    log_open = -decay * (m + (law.l - 1))
    missed = log_sum(logpmf + log_complement(log_open), weights)
    later = law._unbounded._log_tails(count + (law.l - 1))[1]
    return tails_from_smaller(log_sum(logpmf + log_open, weights), log_add(missed, later))


class _Given(TabulatedLaw, WithWeights):
    """P(N = n) = window[n], for n = 0, 1, ..."""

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
    slack = math.sqrt(epsilon(np.float32(0)))
    proper = (pmf >= 0).all(axis=-1) & (abs(pmf.sum(axis=-1) - 1) < slack)
    return Condition("the sum of pmf", proper, "1, with no negative entry")


class WindowCount(_Given, FiniteLaw):
    """S_N in a window of any given pmf."""

    def _support(self) -> tuple[Operand, Operand]:
        return 0.0, len(self.window) - 1.0

    def _table(self) -> Pair:
        size = len(self.window)
        table = log_sum(
            count_rows(self._rule, size - 1, size), self.window[:, None] / self.window.sum()
        )
        return table, jnp.full_like(self.w1, -np.inf)


class WindowFirstSuccess(_SuccessInWindow, _Given, TabulatedWait):
    """The first success in a window of any given pmf, or success l."""

    def _table(self) -> Pair:
        window = self.window / self.window.sum()
        index = jnp.arange(len(window) - 1, dtype=window.dtype)
        one_short, short = count_rows(
            self._rule, len(index), self.l, lambda row: (row[-1], log_sum(row))
        )
        table = one_short[:-1] + self._rule.log_chances(index)[0] + log(suffix_sums(window)[:-1])
        return jnp.pad(table, (1, 0), constant_values=-np.inf), log_sum(short, window)

    def _log_tails_at_infinity(self) -> Pair:
        table, escape = self._table()
        return tails_from_smaller(log_sum(table), escape)

    def _factorial_moment(self, order: int) -> Array:
        return jnp.where(self._log_escape() > -np.inf, np.inf, super()._factorial_moment(order))
