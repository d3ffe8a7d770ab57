"""The rules for the odds of a trial, which a model and its laws have in common."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Operand, Pair
from hbjax._numerics.elementary import capped_exp, log_power, log_share
from hbjax._parametric import Condition, Parametric, closed_unit, non_negative, positive, whole
from hbjax.laws._algorithms.skipping import run_until


class Rule(Parametric):
    """The chances at each index m, which is trial m + 1, after some number of successes."""

    _has_memory: ClassVar[bool] = False  # whether that number matters

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        """The weights of success and of failure."""
        raise NotImplementedError

    def _log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        """The log-probabilities of success and of failure; `quick` is as in `log`."""
        weight, against = self._odds(index, successes)
        return log_share(weight, against, quick), log_share(against, weight, quick)

    def _chances(self, index: Operand, successes: Operand = 0.0) -> Pair:
        """The probabilities of success and of failure."""
        weight, against = self._odds(index, successes)
        return weight / (weight + against), against / (weight + against)

    def _first_trial(self) -> Pair:
        return self._chances(jnp.zeros((), self._dtype))

    def _next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        """Draws of the first success after `trials`, whose shape ends in the batch's.

        It is infinite if none comes by trial `last`. All draws of a member have had the same
        number of `successes`.
        """
        raise NotImplementedError


class HarmonicRule(Rule):
    """Index m has odds w1 : w2 + m."""

    w1: Array
    w2: Array

    def _domain(self) -> Iterator[Condition]:
        yield positive("w1", self.w1)
        yield non_negative("w2", self.w2)

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        against = self.w2 + index
        return jnp.broadcast_to(self.w1, against.shape), against

    def _next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        time, total = run_until(self, seeds, last, successes + 1, after=(trials, successes))
        return jnp.where(total <= successes, np.inf, time)


class PowerRule(HarmonicRule):
    """Index m has odds w1 : w2 + (offset + m)**power."""

    power: Array
    offset: Operand

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield positive("power", self.power)
        yield whole("offset", namespace(self.offset).asarray(self.offset))

    def _log_clock(self, index: Operand) -> Array:
        return log_power(jnp.asarray(self.offset + index), self.power)

    def _odds_at(self, log_clock: Array) -> Pair:
        """`_odds` where (offset + m)**power is exp(log_clock), in a unit that keeps them finite."""
        clock, excess = capped_exp(log_clock)
        return self.w1 * jnp.exp(-excess), self.w2 + clock

    def _log_chances_at(self, log_clock: Array, quick: bool = False) -> Pair:
        clock, excess = capped_exp(log_clock)
        weight, against = self._odds_at(log_clock)
        success = log_share(jnp.broadcast_to(self.w1, against.shape), self.w2 + clock, quick)
        return success - excess, log_share(against, weight, quick)

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        return self._odds_at(self._log_clock(index))

    def _log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        return self._log_chances_at(self._log_clock(index), quick)


class SpeciesRule(HarmonicRule):
    """After k successes, index m has odds w1 + k alpha : w2 + m - k alpha."""

    _coupled = {"w1": ("w2", "alpha")}  # noqa: RUF012
    _has_memory = True
    alpha: Array

    def _same_shape(self) -> Sequence[Array]:
        values = self.w1, self.w2, self.alpha
        return namespace(*values).broadcast_arrays(*values)

    def _domain(self) -> Iterator[Condition]:
        w1, w2, alpha = self._same_shape()
        yield non_negative("w2", w2)
        yield closed_unit("alpha", alpha)
        inside = (w1 < np.inf) & ((w1 > 0) | ((w2 == 0) & (w1 > -alpha)))
        yield Condition("w1", inside, "finite and > 0, or > -alpha if w2 = 0")

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        weight = self.w1 + successes * self.alpha
        against = self.w2 + (index - successes) + successes * (1 - self.alpha)
        # With w2 = 0 the first trial succeeds whatever w1 is.
        weight, against = jnp.broadcast_arrays(jnp.where(weight > 0, weight, 1.0), against)
        return weight, jnp.where(index >= successes, against, 1.0)
