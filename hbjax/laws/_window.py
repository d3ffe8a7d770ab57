"""Harmonic trials that are watched for a random number N of trials, independent of them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._parametric import Condition
from hbjax.laws._discrete import BoundedLaw, DiscreteLaw, tails_from_smaller
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._poisson import poisson_log_tails, poisson_logpmf
from hbjax.laws._random import exponential
from hbjax.laws._recursion import count_rows
from hbjax.laws._rules import HarmonicRule
from hbjax.laws._skipping import run_until
from hbjax.laws._tabulated import FiniteLaw, TabulatedLaw
from hbjax.special._elementary import epsilon, log, log1p, log_add, log_sum
from hbjax.special._grid import suffix_sums
from hbjax.special._quadrature import gauss_panels, log_integral, summation_rule
from hbjax.special._series import power_series


class RandomWindow(NamedTuple):
    """What is seen in a window of N trials.

    Attributes:
        count: Law of S_N.
        first_success: Law of the first success, which is infinite if the window has none.
    """

    count: DiscreteLaw  # type: ignore[assignment]
    first_success: DiscreteLaw


class _Geometric(DiscreteLaw, HarmonicRule):
    """P(N = n) = p (1 - p)**(n - 1), for n >= 1."""

    _leaves = ("w1", "w2", "p")
    p: Array

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield Condition("p", (self.p > 0) & (self.p < 1), "between 0 and 1")

    def _run(self, key: Array, shape: tuple[int, ...], last_success: float) -> tuple[Array, Array]:
        law, zero = self._broadcast(shape), jnp.zeros(shape, self._dtype)
        first, second = jax.random.split(key)
        window = 1 + jnp.floor(exponential(first, shape, zero.dtype) / -log1p(-law.p))
        return run_until(law, second, zero, zero, window, last_success)


class GeometricWindowCount(_Geometric, BoundedLaw):
    """S_N in a geometric window: the first trial, plus a Poisson count of random mean.

    That mean is w1 log(1 + (1 - p)(1 - exp(-E / w)) / p), with E a standard exponential, as
    Euler's integral for the pgf shows. So nothing depends on how long the window is.
    """

    _block = 4

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _rate(self, depth: Array | float) -> Array:
        return self.w1 * log1p(-(1 - self.p) / self.p * jnp.expm1(-depth / (self.w1 + self.w2)))

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        def integrand(log_depth: Array) -> Array:
            depth = jnp.exp(log_depth)
            return log_depth - depth + log_term(self._rate(depth))

        return log_integral(
            integrand, jnp.log(self.p) - 60, jnp.log(1e3 * (1 + self.w1 + self.w2)) + 30
        )

    def _with_first(self, log_term: Callable[[Array, Array], Array], k: Array) -> Array:
        """log E of a Poisson term at k less the first trial's outcome."""
        shares = jnp.stack(self._first_trial())
        both = jax.vmap(log_term, in_axes=(None, 0))
        return self._log_average(lambda rate: log_sum(both(rate, jnp.stack([k - 1, k])), shares))

    def _factorial_moment(self, order: int) -> Array:
        first = order * self._first_trial()[0]
        return jnp.exp(self._log_average(lambda rate: (order - 1) * log(rate) + log(rate + first)))

    def _logpmf(self, k: Array) -> Array:
        return self._with_first(poisson_logpmf, k)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        success, failure = self._first_trial()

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
        success, failure = self._first_trial()
        terms = weights * (high - low) * depth * jnp.exp((z - 1) * self._rate(depth) - depth)
        return (failure + success * z) * terms.sum()

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._run(key, shape, np.inf)[1]


class GeometricWindowFirstSuccess(_Geometric):
    """The first success in a geometric window: P(n) = (1 - p)**(n - 1) P(K = n), else infinite."""

    _block = 64

    @property
    def _unbounded(self) -> FirstSuccess:
        return FirstSuccess._make(w1=self.w1, w2=self.w2)

    def _support(self) -> tuple[Any, Any]:
        return 1.0, np.inf

    def _factorial_moment(self, order: int) -> Array:
        return jnp.where(self.w2 > 0, np.inf, float(order == 1)).astype(self.p.dtype)

    def _logpmf(self, k: Array) -> Array:
        return self._unbounded._logpmf(k) + (k - 1) * log1p(-self.p)

    def _log_sum(self, log_term: Callable[[Array], Array], count: Array) -> Array:
        """log of the sum of (1 - p)**m exp(log_term(m + 1)) over m < count."""
        decay = -log1p(-self.p)
        m, weights = summation_rule(count, reach=45 / decay)
        return log_sum(jax.vmap(log_term)(m + 1) - decay * m, weights)

    def _log_closed(self, count: Array) -> Array:
        """log P(the window closes within `count` trials, with no success)."""
        return log(self.p) + self._log_sum(self._unbounded._logsf, count)

    def _log_escape(self) -> Array:
        return self._log_closed(jnp.full_like(self.p, np.inf))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        still_open = x * log1p(-self.p) + self._unbounded._logsf(x)
        logcdf = self._log_sum(self._unbounded._logpmf, x)
        return tails_from_smaller(logcdf, log_add(self._log_closed(x), still_open))

    def _pgf(self, z: Array) -> Array:
        return z * power_series(lambda m: self._unbounded._logpmf(m + 1), z * (1 - self.p))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        trials, successes = self._run(key, shape, 1)
        return jnp.where(successes == 0, np.inf, trials)


class _Given(TabulatedLaw, HarmonicRule):
    """P(N = n) = window[n], for n = 0, 1, ..."""

    _leaves = ("w1", "w2", "window")
    _core_axes = {"window": 1}  # noqa: RUF012
    window: Array

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield window_condition(self.window)


def window_condition(pmf: Any) -> Condition:
    slack = math.sqrt(epsilon(np.float32(0)))
    proper = (pmf >= 0).all(axis=-1) & (abs(pmf.sum(axis=-1) - 1) < slack)
    return Condition("the sum of pmf", proper, "1, with no negative entry")


class WindowCount(_Given, FiniteLaw):
    """S_N in a window of any given pmf."""

    def _support(self) -> tuple[Any, Any]:
        return 0.0, len(self.window) - 1.0

    def _table(self) -> tuple[Array, Array]:
        size = len(self.window)
        table = log_sum(count_rows(self, size - 1, size), self.window[:, None] / self.window.sum())
        return table, jnp.full_like(self.w1, -np.inf)


class WindowFirstSuccess(_Given):
    """The first success in a window of any given pmf, infinite if the window has none."""

    def _support(self) -> tuple[Any, Any]:
        return 1.0, np.inf

    def _table(self) -> tuple[Array, Array]:
        window, law = self.window / self.window.sum(), FirstSuccess._make(w1=self.w1, w2=self.w2)
        n = jnp.arange(len(window), dtype=window.dtype)
        table = jax.vmap(law._logpmf_anywhere)(n) + log(window + suffix_sums(window))
        return table, log_sum(jax.vmap(law._logsf)(n), window)

    def _log_escape(self) -> Array:
        return self._table()[1]

    def _factorial_moment(self, order: int) -> Array:
        return jnp.where(self._log_escape() > -np.inf, np.inf, super()._factorial_moment(order))

    def _var(self) -> Array:
        return DiscreteLaw._var(self)
