"""The rules for the odds of a trial, which a model and its laws have in common.

An *index* counts the trials that are over, so index m is trial m + 1.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Names, Operand, Pair
from hbjax._numerics.elementary import capped_exp, log_power, log_share
from hbjax._parametric import Condition, Parametric, closed_unit, non_negative, positive, whole
from hbjax.laws._algorithms.skipping import run_until


class Rule(Parametric):
    """The chances at each index, after some number of successes. A subclass gives the `odds`."""

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @property
    def has_memory(self) -> bool:
        """Whether the number of successes matters."""
        return False

    def odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        """The weight for success and the weight against it. The chances are their shares."""
        raise NotImplementedError

    def log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        """The log-probabilities of success and of failure; `quick` is as in `log`."""
        weight, against = self.odds(index, successes)
        return log_share(weight, against, quick), log_share(against, weight, quick)

    def chances(self, index: Operand, successes: Operand = 0.0) -> Pair:
        """The probabilities of success and of failure."""
        weight, against = self.odds(index, successes)
        return weight / (weight + against), against / (weight + against)

    def first_trial(self) -> Pair:
        """The `chances` at index 0."""
        return self.chances(jnp.zeros((), self.dtype))

    def next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        """Draws of the first successful trial after `trials`; infinite if it is past `last`.

        The shape of `trials` ends in the batch's shape. All the draws of one member must have had
        the same number of `successes`.
        """
        raise NotImplementedError


class WeightedRule(Rule):
    """A rule with the weights w1 and w2, under which the chance only falls between successes."""

    _leaves: ClassVar[Names] = ("w1", "w2")
    w1: Array
    w2: Array

    def _domain(self) -> Iterator[Condition]:
        yield positive("w1", self.w1)
        yield non_negative("w2", self.w2)

    def next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        time, total = run_until(self, seeds, last, successes + 1, after=(trials, successes))
        return jnp.where(total <= successes, np.inf, time)


class HarmonicRule(WeightedRule):
    """Index m has odds w1 : w2 + m."""

    def odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        against = self.w2 + index
        return jnp.broadcast_to(self.w1, against.shape), against


class PowerRule(WeightedRule):
    """Index m has the odds w1 : w2 + (offset + m)**power.

    The term (offset + m)**power is called the *clock*. It may overflow, so it is passed as a log.
    """

    _leaves = ("w1", "w2", "power", "offset")
    power: Array
    offset: Operand

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield positive("power", self.power)
        yield whole("offset", namespace(self.offset).asarray(self.offset))

    def log_clock(self, index: Operand) -> Array:
        """The logarithm of (offset + index)**power."""
        return log_power(jnp.asarray(self.offset + index), self.power)

    def odds_at(self, log_clock: Array) -> Pair:
        """The `odds` where the clock is exp(log_clock), in a unit that keeps them finite."""
        clock, log_unit = capped_exp(log_clock)
        return self.w1 * jnp.exp(-log_unit), self.w2 + clock

    def log_chances_at(self, log_clock: Array, quick: bool = False) -> Pair:
        """The `log_chances` where the clock is exp(log_clock)."""
        clock, log_unit = capped_exp(log_clock)
        weight, against = self.odds_at(log_clock)
        log_success = log_share(jnp.broadcast_to(self.w1, against.shape), self.w2 + clock, quick)
        return log_success - log_unit, log_share(against, weight, quick)

    def odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        return self.odds_at(self.log_clock(index))

    def log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        return self.log_chances_at(self.log_clock(index), quick)


class SpeciesRule(WeightedRule):
    """After k successes, index m has odds w1 + k alpha : w2 + m - k alpha."""

    _leaves = ("w1", "w2", "alpha")
    alpha: Array

    @property
    def has_memory(self) -> bool:
        return True

    def in_one_shape(self) -> Sequence[Array]:
        """w1, w2 and alpha, broadcast against each other."""
        values = self.w1, self.w2, self.alpha
        return namespace(*values).broadcast_arrays(*values)

    def _domain(self) -> Iterator[Condition]:
        w1, w2, alpha = self.in_one_shape()
        yield non_negative("w2", w2)
        yield closed_unit("alpha", alpha)
        inside = (w1 < np.inf) & ((w1 > 0) | ((w2 == 0) & (w1 > -alpha)))
        yield Condition("w1", inside, "finite and > 0, or > -alpha if w2 = 0")

    def odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        weight = self.w1 + successes * self.alpha
        against = self.w2 + (index - successes) + successes * (1 - self.alpha)
        # With w2 = 0 the first trial succeeds whatever w1 is.
        weight, against = jnp.broadcast_arrays(jnp.where(weight > 0, weight, 1.0), against)
        # More successes than trials cannot occur, and get harmless odds.
        return weight, jnp.where(index >= successes, against, 1.0)
