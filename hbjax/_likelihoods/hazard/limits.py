"""The limits of the harmonic and the power hazard, whose likelihoods have closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand
from hbjax._likelihoods.bernoulli import Counts, bernoulli_loglik
from hbjax._likelihoods.hazard.odds import HazardOdds
from hbjax._numerics.elementary import largest_float, near_infinity, power_of
from hbjax._solver import Limit, Point, Status


def hazard_limits(surface: HazardOdds) -> list[Limit]:
    """The limits that may beat every peak, given what is fixed. A later one wins a tie."""
    if surface.free_weights == 0:
        return []
    weights = _WeightLimits(surface)
    if "w1" in surface.fixed:
        return weights.with_w1(surface.fixed["w1"])
    if "w" in surface.fixed:
        return weights.with_total(surface.fixed["w"])
    steps = [_step(surface)] if surface.free_power else []
    if "w2" in surface.fixed:
        return steps + weights.with_w2(surface.fixed["w2"])
    return [*steps, weights.constant_rate(), *weights.with_free_weights()]


class _WeightLimits:
    """The limits in which a weight is 0 or infinite, for each choice of what is fixed."""

    def __init__(self, surface: HazardOdds) -> None:
        self.surface = surface
        self.one = jnp.ones_like(surface.last)
        power = surface.fixed.get("power", self.one)
        self.power = (power,) if "power" in surface.names else ()
        self.infinite = surface.infinite_weight(power)
        self.tiny = self.one / near_infinity(self.one)
        self.no_success, self.no_failure = (count == 0 for count in surface.total)
        self.only_first = (surface.later_successes == 0) & ~self.no_success

    def at(self, applies: Array, w1: Operand, w2: Operand, loglik: Operand = 0.0) -> Limit:
        """A degenerate limit that is the maximum wherever it applies."""
        return Limit(applies, True, Status.DEGENERATE, loglik * self.one, (w1, w2, *self.power))

    def with_w1(self, w1: Array) -> list[Limit]:
        return [self.at(self.no_success, w1, self.infinite * jnp.maximum(w1, 1))]

    def with_total(self, w: Array) -> list[Limit]:
        return [
            self.at(self.no_success, self.tiny * jnp.minimum(w, 1), jnp.where(w < np.inf, w, 1.0)),
            self.at(self.no_failure & (w == np.inf), self.infinite, 0.0),
        ]

    def with_w2(self, w2: Array) -> list[Limit]:
        impossible = jnp.where((w2 == 0) & (self.surface.first.failures > 0), -np.inf, 0.0)
        vanishing = self.tiny * jnp.where(w2 > 0, jnp.minimum(w2, 1), 1)
        return [
            self.at(self.no_success | (self.only_first & (w2 == 0)), vanishing, w2, impossible),
            self.at(self.no_failure, self.infinite * jnp.maximum(w2, 1), w2),
        ]

    def with_free_weights(self) -> list[Limit]:
        first = self.surface.first
        several = self.surface.rows > 1
        return [
            self.at(self.only_first & several, *first.weights(self.tiny), bernoulli_loglik(*first)),
            self.at(self.no_failure, jnp.where(several, self.infinite, 1.0), 0.0),
            self.at(self.no_success, self.tiny, 1.0),
        ]

    def constant_rate(self) -> Limit:
        """w1 and w2 infinite in a fixed ratio. It is the only answer if one index was observed."""
        surface = self.surface
        only = surface.too_few & (surface.rows <= 1 if surface.free_power else True)
        status = jnp.where(only, Status.DEGENERATE, Status.CONSTANT_RATE)
        model = *surface.total.weights(self.infinite), *self.power
        return Limit(True, only, status, bernoulli_loglik(*surface.total), model)


def _step(surface: HazardOdds) -> Limit:
    """As the power grows: one rate, a lower one at the last success, and then none."""
    before = surface.before_last_success
    at = surface.at_last_success
    index = surface.last_success
    drops = at.rate < before.rate
    applies = index > 0
    # No falling hazard does better where the trials before the last success need just one rate.
    unbeaten = (index == 1) | (before.failures == 0)
    if "w2" in surface.fixed:  # w1 is then infinite, so no earlier trial can have failed
        applies = (index > 1) & (before.failures == 0)
        drops = at.failures > 0
        before = before._replace(successes=before.successes + 1)
    merged = Counts(before.successes + at.successes, before.failures + at.failures)
    apart = bernoulli_loglik(*before) + bernoulli_loglik(*at)
    loglik = jnp.where(drops, apart, bernoulli_loglik(*merged))
    rates = jax.tree.map(lambda a, b: jnp.where(drops, a, b), before, merged)

    def step_at(power: Array) -> Point:
        # With a drop, the clock at the last success gives the two rates their ratio. Without one,
        # w lies between the clocks of that index and of the next.
        at_index = power_of(index, power) / (before.rate / at.rate - 1)
        w1, w2 = rates.weights(jnp.where(drops, at_index, power_of(index * (index + 1), power / 2)))
        return w1, surface.fixed.get("w2", w2), power

    # The steepest finite model stands in for the step.
    steepest = step_at(0.8 * math.log(largest_float(index)) / jnp.log(index + 1))
    nearest = step_at(surface.max_power())
    endless = tuple(jnp.where(a > b, np.inf, a) for a, b in zip(steepest, nearest, strict=True))
    return Limit(applies, unbeaten, Status.DEGENERATE, loglik, steepest, (nearest, endless))
