"""The success times of a user's trials.

What lies past the last trial visited is taken to go on as a power of the trial, if two stretches
before it agree on that. Otherwise it is unknown, and what depends on it is NaN.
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
from hbjax._numerics.quadrature import farthest, summation_rule
from hbjax._numerics.random import branch
from hbjax._runtime import Cost, fori_loop
from hbjax.laws._custom.rule import LONGEST, WithCustomRule
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._success_time import RecursiveSuccessTime
from hbjax.laws._wait import Wait

# The last trial visited, and the ends of the two stretches before it, as shares of it.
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
        endless = points is None or is_traced(points) or np.any(numbers("k", points) == np.inf)
        law = super()._sized_for(points)
        return super()._sized_for(None) if endless and law.size < LONGEST else law

    def _apply(self, method: str, *options: Hashable, **points: Numbers) -> Any:
        law = self if self.size else self._sized_for(None)
        return RecursiveSuccessTime._apply(law, method, *options, **points)

    def _cuts(self) -> Array:
        return self.least + (self.size - 1) * jnp.asarray(_CUTS, self._dtype) // 1

    def _decay(self) -> Pair:
        """log P(X > cut) at the last two cuts, and the tail's index before each."""
        cuts = self._cuts()
        logsf = jax.vmap(self._tail_function())(cuts)[1]
        gone = logsf[1:] == -np.inf
        falls = jnp.where(gone, 0.0, logsf[:-1]) - jnp.where(gone, -1e3, logsf[1:])
        return logsf[1:], falls / jnp.diff(jnp.log(cuts))

    def _log_tails_at_infinity(self) -> Pair:
        if self.size < LONGEST:  # no infinite point was asked for
            return super()._log_tails_at_infinity()
        (_, left), (earlier, index) = self._decay()
        stopped = index <= 64 * epsilon(index)
        steady = index >= 0.9 * earlier
        escape = jnp.where(stopped, left, -np.inf)
        finite, escape = tails_from_logsf(escape)
        known = stopped | steady
        return jnp.where(known, finite, np.nan), jnp.where(known, escape, np.nan)

    def _masses_to(self, cut: Array) -> Arrays:
        """Values, their log-probabilities, and the weights of a sum over those up to `cut`."""
        values = self.least + jnp.arange(self.size, dtype=cut.dtype)
        return values, self._table()[0], (values <= cut).astype(cut.dtype)

    def _factorial_moment(self, order: int) -> Array:
        def up_to(cut: Array) -> Array:
            values, logpmf, weights = self._masses_to(cut)
            logs = sum(log(jnp.maximum(values - j, 0)) for j in range(order))
            return jnp.sum(weights * jnp.exp(logpmf + logs))

        cuts = self._cuts()[1:]
        logsf, index = self._decay()
        surplus = jnp.where(index > order, index - order, 1.0)
        beyond = jnp.exp(logsf + order * jnp.log(cuts)) * index / surplus
        rough, fine = jax.vmap(up_to)(cuts) + beyond
        negligible = logsf[1] + order * jnp.log(cuts[1]) < jnp.log(epsilon(fine) * fine)
        agreed = (index > order).all() & (jnp.abs(fine - rough) <= 1e-4 * fine)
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
        success, failure = self._rule.log_chances(jnp.arange(self.size, dtype=self._dtype))
        return jnp.pad(jnp.cumsum(failure), (1, 0)), success

    def _table(self) -> Pair:
        logsf, success = self._logsf_table()
        return logsf[:-1] + success, logsf[-1]

    def _tail_function(self) -> Callable[[Array], Pair]:
        logsf = self._logsf_table()[0][1:]
        past = jnp.where(logsf[-1] == -np.inf, logsf[-1], np.nan)
        return lambda k: tails_from_logsf(self._look_up(logsf, k, past))


class SurvivalFirstSuccess(CustomFirstSuccess):
    """The first success of trials that have a `log_survival`. Only sums need its table."""

    def _sized_for(self, points: Numbers | None) -> Self:
        top = None if points is None else largest(points)
        return super()._sized_for(None if top and top >= LONGEST else points)

    def _logpmf(self, k: Array) -> Array:
        before = k - self.least
        return self._rule.log_unbroken(before) + self._rule.log_chances(before)[0]

    def _tail_function(self) -> Callable[[Array], Pair]:
        return lambda k: tails_from_logsf(self._rule.log_unbroken(k - self.least + 1))


class SmoothFirstSuccess(SurvivalFirstSuccess):
    """The same where `log_survival` is smooth and has a known tail, so that sums are integrals."""

    _block = 64  # type: ignore[assignment]

    def _cost(self, terms: int = 1) -> Cost:
        return Cost(_SEARCH * terms)

    def _cuts(self) -> Array:
        return min(farthest(self.l) ** 0.7, 1e100) ** jnp.asarray([0.5, 0.75, 1.0], self._dtype)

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
