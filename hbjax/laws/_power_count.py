"""The number of successes in power trials, for any power and any number of them.

Sums over the trials are quadratures in the *clock*, which is (offset + index)**power.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import is_traced, require
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.complex import complex_log
from hbjax._numerics.elementary import largest_float, log, log1p, log_add, log_sum
from hbjax._numerics.quadrature import power_rule
from hbjax._parametric import Condition, whole
from hbjax.laws._count import IndependentCount
from hbjax.laws._ruled import WithPower

# A point of the unit circle may have been rounded to this modulus.
_UNIT_RADIUS = 1 + 1e-6


class PowerCount(IndependentCount, WithPower):
    """Law of S_n in power trials, from `PowerTrials.count`. Its log pgf is a smooth sum."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "power", "offset", "n")
    _block = 16
    _sharp: ClassVar[bool] = True  # whether the power may exceed 1; see `power_rule`
    _stretch: Operand = 0.0  # see `LongCount`
    _log_unit: Any = 0.0  # w1 and w2 are in this unit, so that a tilt cannot overflow

    def _domain(self) -> Iterator[Condition]:
        yield from WithPower._domain(self)
        n, power = jnp.broadcast_arrays(self.n, self.power)
        yield Condition("n", whole("n", n).holds | ((n == np.inf) & (power > 1)), "whole")

    def _quadrature(self, start: float, count: Array, *log_scales: Array) -> Pair:
        """Log clocks and weights, for a sum over `count` indices from `start`.

        The summand may turn, from level to falling, where the clock passes each of the scales.
        """
        offset = jnp.asarray(self.offset + start, count.dtype)
        turns = lax.stop_gradient(jnp.sort(jnp.stack(log_scales)) + self._log_unit)
        log_clocks, weights = power_rule(
            self.power, offset, count, turns, self._sharp, self._stretch
        )
        # Unused nodes must not turn an infinite term into NaN.
        harmless = log(4 * self.w1)
        return jnp.where(weights == 0, harmless, log_clocks - self._log_unit), weights

    def _sum(self, term: Callable[[Array, Array], Array], start: float, count: Array) -> Array:
        log_clocks, weights = self._quadrature(start, count, log(self.w1 + self.w2))
        return jnp.sum(weights * term(*self._rule.odds_at(log_clocks)))

    def _log_none_later(self) -> Array:
        log_clocks, weights = self._quadrature(1, self._later, log(self.w2), log(self.w1 + self.w2))
        return jnp.sum(weights * self._rule.log_chances_at(log_clocks)[1])

    def _log_every(self) -> Array:
        # These terms never fall, so the rule is told of a turn at infinity.
        n = jnp.where(self.n < np.inf, self.n, 0.0)
        never = jnp.full_like(self.w1, np.inf)
        log_clocks, weights = self._quadrature(0, n, log(self.w1 + self.w2), never)
        return jnp.sum(weights * self._rule.log_chances_at(log_clocks)[0])

    def _log_odds_later(self) -> Array:
        log_clocks, weights = self._quadrature(1, self._later, log(self.w2 + 1))
        log_success, log_failure = self._rule.log_chances_at(log_clocks)
        return log_sum(jnp.subtract(log_success, log_failure), weights)

    def _tilted(self, log_radius: Array) -> Self:
        # What would take w1 past the root of the largest float goes into the unit instead.
        excess = log_radius + jnp.log(self.w1) - math.log(largest_float(self.w1)) / 2
        log_unit = lax.stop_gradient(jnp.maximum(excess, 0))
        tilted = super()._tilted(log_radius - log_unit)
        return tilted._replace(w2=self.w2 * jnp.exp(-log_unit), _log_unit=log_unit)

    def _log_pgf_later(self, log_radius: Array) -> Array:
        # The sum over the trials of log(failure + success * radius).
        log_tilted_w = log_add(log(self.w2), log(self.w1) + log_radius)
        log_w = log(self.w1 + self.w2)
        log_clocks, weights = self._quadrature(1, self._later, log_w, log_tilted_w)
        log_success, log_failure = self._rule.log_chances_at(log_clocks)
        near_one = jnp.abs(log_radius) < 0.5
        near = log1p(jnp.exp(log_success) * jnp.expm1(jnp.where(near_one, log_radius, 0.0)))
        far = log_add(log_failure, log_success + log_radius)
        return jnp.sum(weights * jnp.where(near_one, near, far))

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        log_clocks, weights = self._quadrature(1, self._later, log(self.w1 + self.w2))
        weight, against = self._rule.odds_at(log_clocks)
        success = weight / (weight + against)
        failure = against / (weight + against)

        def pgf(chord: Array, turn: Array) -> Array:
            log_factors = complex_log(failure + success * (1 + chord), success * chord)
            log_modulus = jnp.sum(weights * log_factors.real)
            phase = jnp.sum(weights * log_factors.imag)
            return jnp.exp(lax.complex(log_modulus, phase - turn))

        return pgf

    def _pgf_anywhere(self, z: Array) -> Array:
        # Elsewhere a factor can vanish, and its logarithm is then too rough for the quadrature.
        summable = (jnp.abs(z) <= _UNIT_RADIUS) | (z.real >= 0)
        return jnp.where(summable, super()._pgf_anywhere(z), np.nan)

    def pgf(self, z: Numbers) -> Array:
        """The probability generating function, `E z**X`, at real or complex z.

        Args:
            z: Points in the unit disc or in the right half-plane. They broadcast against the batch.

        Returns:
            The value at each point. It is complex if z is.

        Example:
            >>> import hbjax as hb
            >>> count = hb.PowerTrials(1.0, 1.0, 2.0).count(2)  # with the chances 1/2 and 1/3
            >>> round(float(count.pgf(2.0)), 4)  # (1 + 1/2) (1 + 1/3)
            2.0
        """
        if not is_traced(z):
            point = np.asarray(z)
            outside = (np.abs(point) > _UNIT_RADIUS) & (point.real < 0)
            require(~outside, "|z|", np.abs(point), "at most 1 where the real part is negative")
        return super().pgf(z)


class LongCount(PowerCount):
    """The count in more trials than a float can hold, for a power of at most 1.

    The number of trials is n exp(`_stretch`).
    """

    _leaves = (*PowerCount._leaves, "_stretch")
    _sharp = False
