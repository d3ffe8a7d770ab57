"""Probabilities of a count from its pgf, by the trapezoid rule on a circle through the saddle.

The count is one Bernoulli trial plus a sum T of others. Tilting T so that its mean is k - 1/2
puts k in its bulk, so the integral loses no digits however far out in a tail k lies. The tilted
characteristic function falls as fast as a Gaussian, so a fixed number of nodes serves any size.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.complex import mixing_complex
from hbjax._numerics.elementary import log, tails_from_smaller
from hbjax._runtime import while_loop

_NODES = 48
# The rule aliases values a period apart. Half a period must span this many standard deviations,
# and as many further steps, for what is aliased to stay below 1e-16.
_SPAN = 9
_MAX_STEPS = 100


def find_tilt(moments: Callable[[Array], Pair], target: Array, low: Array, high: Array) -> Pair:
    """The point of (low, high) where the mean is `target`, and the variance there.

    `moments(log tilt)` gives the mean and the variance, which is the mean's derivative.
    """

    def improve(state: Any) -> Any:
        at, low, high, _, _, steps = state
        mean, variance = moments(at)
        newton = at + jnp.log(target / mean) * mean / variance
        variance = jnp.maximum(variance, 0.01)
        done = ~(jnp.abs(mean - target) > 0.05 * jnp.sqrt(variance)) | (steps + 1 >= _MAX_STEPS)
        low = jnp.where(mean < target, at, low)
        high = jnp.where(mean < target, high, at)
        moved = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        done |= moved == at
        return jnp.where(done, at, moved), low, high, variance, done, steps + 1

    start = (low, low - 1, high + 1, jnp.ones_like(low), jnp.asarray(False), 0)
    at, _, _, variance, _, _ = while_loop(lambda state: ~state[4], improve, start)
    return at, variance


class Circle(NamedTuple):
    """The tilted characteristic function of T, centred at k, on the nodes of the rule."""

    log_radius: Array
    log_scale: Array  # log(pgf(radius) / radius**k)
    period: Array
    chords: Array  # exp(i angle) - 1
    values: Array

    @classmethod
    def of(cls, log_radius: Array, log_scale: Array, variance: Array, centred: Callable) -> Self:
        """`centred(chord, angle)` is pgf(z) / pgf(radius) exp(-i k angle), at each node z."""
        period = 2 * jnp.maximum(jnp.ceil(_SPAN * (jnp.sqrt(variance) + 1)), _NODES)
        angles = (jnp.arange(_NODES, dtype=period.dtype) + 0.5) * (2 * np.pi / period)
        chords = lax.complex(-2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles))
        values = jax.vmap(mixing_complex(centred))(chords, angles)
        return cls(log_radius, log_scale, period, chords, values)

    def _log_integral(self, kernel: Array, size: Array) -> Array:
        total = jnp.sum((self.values * kernel).real) * 2 / self.period
        # Near k = 1e15 the phases are noise, and the scale alone has every digit that counts.
        usable = (total > 0) & (total < np.inf)
        return self.log_scale + log(jnp.where(usable, total, size / self.period))

    @mixing_complex
    def logpmf(self, log_success: Array, failure: Array) -> Array:
        """log P(X = k), given the first trial's probabilities."""
        unit = lax.stop_gradient(jnp.maximum(log_success + self.log_radius, 0))
        tilted = jnp.exp(log_success + self.log_radius - unit)
        failure = failure * jnp.exp(-unit)
        return unit + self._log_integral(failure + tilted * (1 + self.chords), failure + tilted)

    @mixing_complex
    def log_tails(self, log_success: Array, failure: Array) -> tuple[Array, Array]:
        """Both tails at k. The far one is a sum over half a period, in closed form."""
        lower = self.log_radius < 0
        log_ratio = -jnp.abs(self.log_radius)
        unit = lax.stop_gradient(jnp.where(lower, 0.0, jnp.maximum(log_success, log_ratio)))
        chords = jnp.where(lower, self.chords, self.chords.conj())
        half_turn = jnp.asarray(1j * (-1.0) ** np.arange(_NODES), chords.dtype)
        last = jnp.exp(log_ratio * self.period / 2) * jnp.where(lower, half_turn, -half_turn)
        series = (1 + chords) * (1 - last) / (-jnp.expm1(log_ratio) - jnp.exp(log_ratio) * chords)
        first = jnp.where(lower, failure, jnp.exp(log_success - unit))
        lead = jnp.exp(log_ratio - unit)
        tail = unit + self._log_integral(first + lead * series, first + lead)
        # Where floats are coarser than the law is wide, a tail can pass 1 at its centre.
        tail = jnp.where(tail > 0, -math.log(2), tail)
        # XLA would work the tail out twice, with other roundings, but it repeats no division.
        tail /= jnp.sign(self.period)
        return tails_from_smaller(jnp.where(lower, tail, np.inf), jnp.where(lower, np.inf, tail))
