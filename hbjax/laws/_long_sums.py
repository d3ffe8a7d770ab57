"""Sums over the wait for a success in power trials, for a power of at most 1.

As the power nears 1 the mass moves past the largest float: at 0.999 with w1 = 0.3 it lies near
trial 1e523. So the far trials are integrated in their logarithm, about wherever the peak is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Operand, Pair
from hbjax._numerics.elementary import epsilon, log, log_sum
from hbjax._numerics.quadrature import largest_index, peak_rule, summation_rule
from hbjax._numerics.roots import first_true
from hbjax.laws._power_count import LongCount
from hbjax.laws._ruled import WithPower

# The logarithm of the number of terms that go to `summation_rule`.
_LOG_NEAR = 30.0
# The logarithm of the longest wait that a float64 power below 1 can make likely is below this.
_LOG_LONGEST = 1e19


class Nodes(NamedTuple):
    """A quadrature whose nodes and weights may both exceed the largest float.

    The nodes are n exp(stretch), and their weights are weights exp(log_unit).
    """

    n: Array
    stretch: Array
    weights: Array
    log_unit: Array


def _split(log_n: Array) -> Pair:
    """A float n and a stretch, such that n exp(stretch) has the logarithm `log_n`."""
    log_largest = math.log(largest_index(log_n))
    return jnp.exp(jnp.minimum(log_n, log_largest)), jnp.maximum(log_n - log_largest, 0)


class LongWait(WithPower):
    """The sums that give the moments of `least` plus the failures before success l."""

    _leaves = ("w1", "w2", "power", "offset", "l", "least")
    _static = ("first",)
    l: Array
    least: Array
    first: bool  # whether l is 1

    def _count(self, n: Array, stretch: Operand = 0.0) -> LongCount:
        """The law of the successes in n exp(stretch) trials."""
        rule = {name: getattr(self, name) for name in ("w1", "w2", "power", "offset")}
        return LongCount._make(**rule, n=n, _stretch=stretch + jnp.zeros_like(n))

    def log_no_success(self, n: Array, stretch: Operand = 0.0) -> Array:
        """log P(no success in n exp(stretch) trials)."""
        return self._count(n, stretch)._log_none()

    def _log_short(self, log_n: Array) -> Array:
        """Chernoff's bound on log P(fewer than l successes in exp(log_n) trials)."""
        # P(S <= j) <= exp(j - mean) (mean / j)**j, for j below the mean.
        mean = self._count(*_split(log_n))._mean()
        j = self.l - 1
        bound = j * (1 + jnp.log(mean / jnp.maximum(j, 1))) - mean
        return jnp.where(mean > j, jnp.where(mean < np.inf, bound, -np.inf), 0.0)

    def log_reach(self, order: int) -> Array:
        """The logarithm of a number of trials past which nothing adds to a moment."""
        wait = lax.stop_gradient(self)

        def margin(log_n: Array) -> Array:
            # n**order P(wait > n) must be e**5 times below a rounding error, with log n to spare.
            needed = 5 - math.log(epsilon(log_n)) + order * log_n + jnp.log1p(log_n)
            return -wait._log_short(log_n) - needed

        return first_true(margin, jnp.zeros_like(wait.l), jnp.full_like(wait.l, _LOG_LONGEST))

    def _quadrature(self, order: int, count: Array) -> Nodes:
        """The nodes for a sum over n < count of terms like n**(order - 1) P(wait > n)."""
        wait = lax.stop_gradient(self)
        log_reach = self.log_reach(order)

        panels = 24 if self.first else 48  # a later success has a narrower peak
        near_reach = jnp.exp(jnp.minimum(log_reach, _LOG_NEAR))
        near_n, near_weights = summation_rule(count, near_reach, panels)
        zero = jnp.zeros_like(near_n)
        near = Nodes(near_n, zero, near_weights, zero)

        # The rest is an integral over log n, whose weights get the factor n as their unit.
        log_count = jnp.log(jnp.maximum(count - 0.5, 1))
        log_end = jnp.maximum(jnp.minimum(log_reach, log_count), _LOG_NEAR)
        log_integrand = lambda log_n: order * log_n + wait._log_short(log_n)
        log_n, far_weights = peak_rule(log_integrand, _LOG_NEAR, log_end)
        far = Nodes(*_split(log_n), far_weights, log_n)
        return Nodes(*map(jnp.concatenate, zip(near, far, strict=True)))

    def log_visits(self, count: Array) -> Array:
        """log of the sum of P(no success in n trials) over n < count, which may be infinite."""
        trials = self._quadrature(1, count)
        terms = jax.vmap(self.log_no_success)(trials.n, trials.stretch)
        return log_sum(terms + trials.log_unit, trials.weights)

    def _fewest_failures(self) -> Array:
        """A number of failures that is all but sure to be reached."""
        if self.first:
            return jnp.zeros_like(self.l)
        wait = lax.stop_gradient(self)
        # Until the mean count is ten standard deviations short of l, success l does not come.
        surplus = lambda n: wait._count(n)._mean() - (wait.l - 10 * jnp.sqrt(wait.l))
        trials = first_true(surplus, 0 * wait.l, jnp.full_like(wait.l, largest_index(wait.l)))
        return jnp.where(trials < math.exp(_LOG_NEAR), jnp.maximum(trials - wait.l, 0), 0.0)

    def _masses(self, order: int) -> Nodes:
        """The law's values, with their probabilities as weights, for moments of this order."""
        trials = self._quadrature(order, jnp.full_like(self.l, np.inf))
        failures = trials.n + self._fewest_failures()

        def logpmf(before: Array, stretch: Array) -> Array:
            count = self._count(before, stretch)
            log_one_short = count._log_none() if self.first else count._logpmf(self.l - 1)
            # That far out, stretching the trial divides its chance by exp(power * stretch).
            return log_one_short + self._rule.log_chances(before)[0] - self.power * stretch

        logs = jax.vmap(logpmf)(failures + (self.l - 1), trials.stretch)
        return trials._replace(n=self.least + failures, log_unit=trials.log_unit + logs)

    def log_factorial_moment(self, order: int) -> Array:
        return _log_factorial_moment(self._masses(order), order)

    def log_variance(self) -> Array:
        values = self._masses(2)
        mean = jnp.exp(_log_factorial_moment(values, 1) - values.stretch)  # in each node's unit
        log_squares = 2 * (log(jnp.abs(values.n - mean)) + values.stretch)
        total = log_sum(values.log_unit + log_squares, values.weights)
        return jnp.where(jnp.isinf(mean).any(), np.inf, total)


def _log_factorial_moment(values: Nodes, order: int) -> Array:
    """log E X (X - 1) ... (X - order + 1), with X**order taken out so that nothing overflows."""
    size = jnp.maximum(values.n, 1)
    factors = (values.n[:, None] - jnp.arange(order, dtype=size.dtype)[None]) / size[:, None]
    logs = values.log_unit + order * (jnp.log(size) + values.stretch)
    return log_sum(logs, values.weights * factors.prod(axis=1))
