"""The three rules for the odds of a trial, which a model and its laws have in common."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import namespace
from hbjax._parametric import Condition, Parametric, non_negative, positive, whole
from hbjax.special._elementary import power_of
from hbjax.special._quadrature import power_rule, summation_rule


class HarmonicRule(Parametric):
    """Index m, which is trial m + 1, has odds w1 : w2 + m."""

    w1: Array
    w2: Array

    def _domain(self) -> Iterator[Condition]:
        yield positive("w1", self.w1)
        yield non_negative("w2", self.w2)

    def _clock(self, index: Any) -> Array:
        return index

    def _odds(self, index: Any, successes: Any = 0.0) -> tuple[Array, Array]:
        """The weights of success and of failure. They never move in favour of success with time."""
        against = self.w2 + self._clock(index)
        return jnp.broadcast_to(self.w1, against.shape), against

    def _first_trial(self) -> tuple[Array, Array]:
        """The probabilities of success and failure at index 0."""
        weight, against = self._odds(jnp.zeros_like(self.w1))
        return weight / (weight + against), against / (weight + against)

    def _summation(self, start: float, count: Array, scale: Array) -> tuple[Array, Array]:
        """Weights of failure and quadrature weights, to sum over `count` indices from `start`."""
        nodes, weights = summation_rule(count)
        return self.w2 + (start + nodes), weights

    def _sum(self, term: Callable[[Array, Array], Array], start: float, count: Array) -> Array:
        """The sum of `term(*odds)` over `count` indices from `start`."""
        against, weights = self._summation(start, count, self.w1 + self.w2)
        # Unused nodes must not turn an infinite term into NaN.
        against = jnp.where(weights == 0, 1.0, against)
        return jnp.sum(weights * term(jnp.broadcast_to(self.w1, against.shape), against))


class PowerRule(HarmonicRule):
    """Index m has odds w1 : w2 + (offset + m)**power."""

    power: Array
    offset: Any

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield positive("power", self.power)
        yield whole("offset", np.float32(0) + self.offset)

    def _clock(self, index: Any) -> Array:
        return power_of(self.offset + index, self.power)

    def _summation(self, start: float, count: Array, scale: Array) -> tuple[Array, Array]:
        offset = jnp.asarray(self.offset + start, count.dtype)
        clock, weights = power_rule(self.power, offset, count, scale)
        return self.w2 + clock, weights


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
