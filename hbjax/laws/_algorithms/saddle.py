"""Probabilities of a count from its pgf, by the trapezoid rule on a circle through the saddle.

The count X is one Bernoulli trial plus a sum T of others. With G the pgf of X, Cauchy's formula is

    P(X = k) = the mean of G(z) / z**k over the circle z = radius exp(i angle).

It holds for any radius. On the circle, G is the characteristic function of the *tilted* law, whose
odds of success are those of X times the radius. Tilting T so that its mean is k - 1/2 puts k in
its bulk, so the integral loses no digits however far out in a tail k lies. The tilted
characteristic function falls as fast as a Gaussian, so a fixed number of nodes serves any size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.complex import mixing_complex
from hbjax._numerics.elementary import log, tails_from_smaller
from hbjax._runtime import while_loop

# The nodes that are evaluated, from the angle 0 on. Past them the integrand is negligible.
_NODES = 48
# The rule aliases values a period apart. Half a period must span this many standard deviations,
# and as many further steps, for what is aliased to stay below 1e-16.
_SPAN = 9
# This only bounds the loop. A tilt that is a little off costs little accuracy.
_MAX_STEPS = 100


class _TiltSearch(NamedTuple):
    log_tilt: Array
    low: Array  # the answer lies between `low` and `high`
    high: Array
    variance: Array
    done: Array
    steps: Array | int


def find_tilt(moments: Callable[[Array], Pair], target: Array, low: Array, high: Array) -> Pair:
    """The log tilt in (low, high) at which the mean is `target`, and the variance there.

    `moments(log tilt)` gives the mean and the variance, which is the mean's derivative. The search
    is Newton's method on the logarithm of the mean, and bisects if a step leaves the bracket.
    """

    def improve(search: _TiltSearch) -> _TiltSearch:
        log_tilt = search.log_tilt
        mean, variance = moments(log_tilt)
        newton = log_tilt + jnp.log(target / mean) * mean / variance
        low = jnp.where(mean < target, log_tilt, search.low)
        high = jnp.where(mean < target, search.high, log_tilt)
        moved = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)

        # The target need only be in the bulk: within a twentieth of a standard deviation.
        variance = jnp.maximum(variance, 0.01)
        close_enough = ~(jnp.abs(mean - target) > 0.05 * jnp.sqrt(variance))  # NaN ends it too
        done = close_enough | (search.steps + 1 >= _MAX_STEPS) | (moved == log_tilt)
        log_tilt = jnp.where(done, log_tilt, moved)
        return _TiltSearch(log_tilt, low, high, variance, done, search.steps + 1)

    start = _TiltSearch(low, low - 1, high + 1, jnp.ones_like(low), jnp.asarray(False), 0)
    found = while_loop(lambda search: ~search.done, improve, start)
    return found.log_tilt, found.variance


class Circle(NamedTuple):
    """The tilted characteristic function of T, centred at k, on the nodes of the rule."""

    log_radius: Array
    log_scale: Array  # log(pgf(radius) / radius**k)
    period: Array  # the number of nodes on the whole circle
    chords: Array  # exp(i angle) - 1
    values: Array

    @classmethod
    def of(cls, log_radius: Array, log_scale: Array, variance: Array, centred: Callable) -> Self:
        """The circle of this radius, on which the tilted law of T has this `variance`.

        `centred(chord, angle)` must give pgf(z) / pgf(radius) exp(-i k angle) at a node z.
        """
        period = 2 * jnp.maximum(jnp.ceil(_SPAN * (jnp.sqrt(variance) + 1)), _NODES)
        angles = (jnp.arange(_NODES, dtype=period.dtype) + 0.5) * (2 * np.pi / period)
        chords = lax.complex(-2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles))
        values = jax.vmap(mixing_complex(centred))(chords, angles)
        return cls(log_radius, log_scale, period, chords, values)

    def _log_integral(self, kernel: Array, size: Array) -> Array:
        """log of the circle's mean of `kernel` pgf(z) / z**k. The kernel has about this `size`."""
        # The nodes below the real axis mirror those above, which doubles the real part.
        total = jnp.sum((self.values * kernel).real) * 2 / self.period
        # Near k = 1e15 the phases are noise, and the scale alone has every digit that counts.
        usable = (total > 0) & (total < np.inf)
        return self.log_scale + log(jnp.where(usable, total, size / self.period))

    @mixing_complex
    def logpmf(self, log_success: Array, failure: Array) -> Array:
        """log P(X = k), given the first trial's probabilities."""
        # The kernel is the first trial's pgf, failure + success z, in a unit that keeps it finite.
        log_unit = lax.stop_gradient(jnp.maximum(log_success + self.log_radius, 0))
        tilted_success = jnp.exp(log_success + self.log_radius - log_unit)
        failure = failure * jnp.exp(-log_unit)
        kernel = failure + tilted_success * (1 + self.chords)
        return log_unit + self._log_integral(kernel, failure + tilted_success)

    @mixing_complex
    def log_tails(self, log_success: Array, failure: Array) -> tuple[Array, Array]:
        """log P(X <= k) and log P(X > k), given the first trial's probabilities.

        The smaller tail is integrated, and the other follows from it. They are

            P(X <= k) = failure P(T = k) + P(T = k - 1) + P(T = k - 2) + ...
            P(X > k)  = success P(T = k) + P(T = k + 1) + P(T = k + 2) + ...

        so the kernel holds a geometric series in z, or in 1 / z. It is summed over half a period.
        """
        lower = self.log_radius < 0
        log_ratio = -jnp.abs(self.log_radius)  # the modulus of the series' ratio
        log_unit = lax.stop_gradient(jnp.where(lower, 0.0, jnp.maximum(log_success, log_ratio)))
        chords = jnp.where(lower, self.chords, self.chords.conj())
        # Half a period turns the nodes to i, -i, i, ...
        half_turn = jnp.asarray(1j * (-1.0) ** np.arange(_NODES), chords.dtype)
        last_power = jnp.exp(log_ratio * self.period / 2) * jnp.where(lower, half_turn, -half_turn)
        one_less_ratio = -jnp.expm1(log_ratio) - jnp.exp(log_ratio) * chords
        series = (1 + chords) * (1 - last_power) / one_less_ratio
        at_k = jnp.where(lower, failure, jnp.exp(log_success - log_unit))
        next_to_k = jnp.exp(log_ratio - log_unit)
        tail = log_unit + self._log_integral(at_k + next_to_k * series, at_k + next_to_k)
        # Where floats are coarser than the law is wide, a tail can pass 1 at its centre.
        tail = jnp.where(tail > 0, -math.log(2), tail)
        # This divides by 1. XLA would work the tail out twice, with other roundings, but it never
        # repeats a division.
        tail /= jnp.sign(self.period)
        return tails_from_smaller(jnp.where(lower, tail, np.inf), jnp.where(lower, np.inf, tail))
