"""The three rules for the odds of a trial, which a model and its laws have in common."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import namespace
from hbjax._parametric import Condition, Parametric, non_negative, positive, whole
from hbjax.special._elementary import capped_exp, log_power, log_share


class HarmonicRule(Parametric):
    """Index m, which is trial m + 1, has odds w1 : w2 + m."""

    w1: Array
    w2: Array

    def _domain(self) -> Iterator[Condition]:
        yield positive("w1", self.w1)
        yield non_negative("w2", self.w2)

    def _odds(self, index: Any, successes: Any = 0.0) -> tuple[Array, Array]:
        """The weights of success and of failure. They never move in favour of success with time."""
        against = self.w2 + index
        return jnp.broadcast_to(self.w1, against.shape), against

    def _log_chances(self, index: Any, successes: Any = 0.0) -> tuple[Array, Array]:
        """The log-probabilities of success and of failure."""
        weight, against = self._odds(index, successes)
        return log_share(weight, against), log_share(against, weight)

    def _first_trial(self) -> tuple[Array, Array]:
        """The probabilities of success and failure at index 0."""
        weight, against = self._odds(jnp.zeros_like(self.w1))
        return weight / (weight + against), against / (weight + against)


class PowerRule(HarmonicRule):
    """Index m has odds w1 : w2 + (offset + m)**power."""

    power: Array
    offset: Any

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield positive("power", self.power)
        yield whole("offset", namespace(self.offset).asarray(self.offset))

    def _odds_at(self, log_clock: Array) -> tuple[Array, Array]:
        """`_odds` where (offset + m)**power is exp(log_clock), in a unit that keeps them finite."""
        clock, excess = capped_exp(log_clock)
        return self.w1 * jnp.exp(-excess), self.w2 + clock

    def _log_chances_at(self, log_clock: Array) -> tuple[Array, Array]:
        clock, excess = capped_exp(log_clock)
        weight, against = self._odds_at(log_clock)
        success = log_share(jnp.broadcast_to(self.w1, against.shape), self.w2 + clock) - excess
        return success, log_share(against, weight)

    def _odds(self, index: Any, successes: Any = 0.0) -> tuple[Array, Array]:
        return self._odds_at(log_power(self.offset + index, self.power))

    def _log_chances(self, index: Any, successes: Any = 0.0) -> tuple[Array, Array]:
        return self._log_chances_at(log_power(self.offset + index, self.power))


class SpeciesRule(HarmonicRule):
    """After k successes, index m has odds w1 + k alpha : w2 + m - k alpha."""

    _coupled = {"w1": ("w2", "alpha")}  # noqa: RUF012
    alpha: Array

    def _same_shape(self) -> list[Any]:
        values = self.w1, self.w2, self.alpha
        return namespace(*values).broadcast_arrays(*values)

    def _domain(self) -> Iterator[Condition]:
        w1, w2, alpha = self._same_shape()
        yield non_negative("w2", w2)
        yield Condition("alpha", (alpha >= 0) & (alpha <= 1), "from 0 to 1")
        inside = (w1 < np.inf) & ((w1 > 0) | ((w2 == 0) & (w1 > -alpha)))
        yield Condition("w1", inside, "finite and > 0, or > -alpha if w2 = 0")

    def _odds(self, index: Any, successes: Any = 0.0) -> tuple[Array, Array]:
        weight = self.w1 + successes * self.alpha
        against = self.w2 + (index - successes) + successes * (1 - self.alpha)
        # With w2 = 0 the first trial succeeds whatever w1 is.
        weight, against = jnp.broadcast_arrays(jnp.where(weight > 0, weight, 1.0), against)
        return weight, jnp.where(index >= successes, against, 1.0)
