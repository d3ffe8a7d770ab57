"""The success times of a user's trials.

Their probabilities are tabulated up to a last trial. Past it, the tail is taken to fall as a power
of the trial, if the two stretches before it agree on that power. Otherwise the tail is unknown, and
what depends on it is NaN.
"""

from collections.abc import Callable, Hashable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest, numbers
from hbjax._core.types import Arrays, Numbers, Pair
from hbjax._numerics.elementary import epsilon, log, tails_from_logsf
from hbjax._numerics.quadrature import largest_index, summation_rule
from hbjax._numerics.random import branch
from hbjax._runtime import Cost, fori_loop
from hbjax.laws._custom.rule import LONGEST, WithCustomRule
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._success_time import RecursiveSuccessTime
from hbjax.laws._wait import Wait

# The three *cuts* that bound the two stretches, as shares of the last trial visited.
_CUTS = (1 / 16, 1 / 4, 1.0)
# Rows of work for one point of a smooth law, with room for a quantile's search.
_SEARCH = 8


class CustomSuccessTime(RecursiveSuccessTime, WithCustomRule):
    """A success time of custom trials, or the failures before it."""

    _leaves = (*WithCustomRule._leaves, "l", "least")
    _static = ("kind", "most", "size")
    _LONGEST = LONGEST

    @property
    def _block(self) -> int | None:  # type: ignore[override]
        return self._members_at_once(self.size or 1)

    def _sized_for(self, points: Numbers | None) -> Self:
        needs_far_tail = (
            points is None or is_traced(points) or np.any(numbers("k", points) == np.inf)
        )
        law = super()._sized_for(points)
        return super()._sized_for(None) if needs_far_tail and law.size < LONGEST else law

    def _apply(self, method: str, *options: Hashable, **points: Numbers) -> Any:
        law = self if self.size else self._sized_for(None)
        return RecursiveSuccessTime._apply(law, method, *options, **points)

    def _cuts(self) -> Array:
        """The three values, in rising order, between which the tail's power is measured."""
        return self.least + (self.size - 1) * jnp.asarray(_CUTS, self._dtype) // 1

    def _decay(self) -> Pair:
        """log P(X > cut) at the last two cuts, and the tail index on the stretch before each.

        That index is the slope of -log P(X > x) against log x.
        """
        cuts = self._cuts()
        logsf = jax.vmap(self._tail_function())(cuts)[1]
        exhausted = logsf[1:] == -np.inf  # which counts as a very steep fall
        falls = jnp.where(exhausted, 0.0, logsf[:-1]) - jnp.where(exhausted, -1e3, logsf[1:])
        return logsf[1:], falls / jnp.diff(jnp.log(cuts))

    def _log_tails_at_infinity(self) -> Pair:
        if self.size < LONGEST:  # no infinite point was asked for
            return super()._log_tails_at_infinity()
        (_, last_logsf), (earlier_index, last_index) = self._decay()
        # A tail that has stopped falling stays. One that falls at a steady power goes to 0.
        stopped = last_index <= 64 * epsilon(last_index)
        steady = last_index >= 0.9 * earlier_index
        log_finite, log_escape = tails_from_logsf(jnp.where(stopped, last_logsf, -np.inf))
        known = stopped | steady
        return jnp.where(known, log_finite, np.nan), jnp.where(known, log_escape, np.nan)

    def _masses_to(self, cut: Array) -> Arrays:
        """Values, their log-probabilities, and the weights of a sum over those up to `cut`."""
        values = self.least + jnp.arange(self.size, dtype=cut.dtype)
        return values, self._table()[0], (values <= cut).astype(cut.dtype)

    def _factorial_moment(self, order: int) -> Array:
        def up_to(cut: Array) -> Array:
            values, logpmf, weights = self._masses_to(cut)
            log_factors = sum(log(jnp.maximum(values - j, 0)) for j in range(order))
            return jnp.sum(weights * jnp.exp(logpmf + log_factors))

        # Two estimates, one for each of the last two cuts. Past a cut, a power tail adds
        # P(X > cut) cut**order index / (index - order).
        cuts = self._cuts()[1:]
        logsf, index = self._decay()
        surplus = jnp.where(index > order, index - order, 1.0)
        beyond = jnp.exp(logsf + order * jnp.log(cuts)) * index / surplus
        rough, fine = jax.vmap(up_to)(cuts) + beyond

        # The finer one is trusted if its tail is below rounding, or if the two share four digits.
        negligible = logsf[1] + order * jnp.log(cuts[1]) < jnp.log(epsilon(fine) * fine)
        agreed = (index > order).all() & (jnp.abs(fine - rough) <= 1e-4 * fine)
        # The moment is infinite if the index has settled, and is clearly below the order.
        drift = jnp.abs(index[1] - index[0])
        diverges = (drift <= 0.05 * index[1]) & (index[1] + 3 * drift < order)
        diverges |= self._log_escape() > -np.inf
        return jnp.where(diverges, np.inf, jnp.where(agreed | negligible, fine, np.nan))

    def _draw(self, seeds: Pair) -> Array:
        l, least = (jnp.broadcast_to(x, seeds[0].shape) for x in (self.l, self.least))

        def next_time(j: Array, trials: Array) -> Array:
            successes = jnp.full_like(l, j.astype(l.dtype))
            time = self._rule.next_success(branch(seeds, j), trials, successes, np.inf)
            return jnp.where(successes < l, time, trials)

        return fori_loop(0, self._bound(), next_time, jnp.zeros_like(l)) - l + least


class CustomFirstSuccess(CustomSuccessTime):
    """The first success of trials that have a `probability`."""

    def _logsf_table(self) -> Pair:
        """log P(K > k) for k = 0, ..., size, and the log-probability of success at each index."""
        log_success, log_failure = self._rule.log_chances(jnp.arange(self.size, dtype=self._dtype))
        return jnp.pad(jnp.cumsum(log_failure), (1, 0)), log_success

    def _table(self) -> Pair:
        logsf, log_success = self._logsf_table()
        return logsf[:-1] + log_success, logsf[-1]

    def _tail_function(self) -> Callable[[Array], Pair]:
        logsf = self._logsf_table()[0][1:]
        past = jnp.where(logsf[-1] == -np.inf, logsf[-1], np.nan)
        return lambda k: tails_from_logsf(self._look_up(logsf, k, past))


class SurvivalFirstSuccess(CustomFirstSuccess):
    """The first success of trials that have a `log_survival`. Only sums need its table."""

    def _sized_for(self, points: Numbers | None) -> Self:
        latest = None if points is None else largest(points)
        return super()._sized_for(None if latest and latest >= LONGEST else points)

    def _logpmf(self, k: Array) -> Array:
        failures = k - self.least
        return self._rule.log_no_success(failures) + self._rule.log_chances(failures)[0]

    def _tail_function(self) -> Callable[[Array], Pair]:
        return lambda k: tails_from_logsf(self._rule.log_no_success(k - self.least + 1))


class SmoothFirstSuccess(SurvivalFirstSuccess):
    """The first success for a smooth `log_survival` with a known tail. Its sums are integrals."""

    _block = 64  # type: ignore[assignment]

    def _cost(self, terms: int = 1) -> Cost:
        return Cost(_SEARCH * terms)

    def _cuts(self) -> Array:
        # An integral costs no more for being long, so the cuts lie far out, but short of overflow.
        last = min(largest_index(self.l) ** 0.7, 1e100)
        return last ** jnp.asarray([0.5, 0.75, 1.0], self._dtype)

    def _masses_to(self, cut: Array) -> Arrays:
        failures, weights = summation_rule(jnp.full_like(cut, np.inf), cut, panels=512)
        return self.least + failures, jax.vmap(self._logpmf)(self.least + failures), weights

    def _factorial_moment(self, order: int) -> Array:
        tail_index = cast(Callable, self._rule.definition.tail_index)
        diverges = tail_index(self._rule.model()) <= order
        return jnp.where(diverges, np.inf, super()._factorial_moment(order))

    def _pgf(self, z: Array) -> Array:
        return DiscreteLaw._pgf(self, z)

    def _discounted_sum(self, decay: Array) -> Array:
        return Wait._discounted_sum(self, decay)
