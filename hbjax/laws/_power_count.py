"""The number of successes in power trials, for any power and any number of them."""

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


class PowerCount(IndependentCount, WithPower):
    """Law of S_n in power trials, from `PowerTrials.count`. Its log pgf is a smooth sum."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "power", "offset", "n")
    _block = 16
    _sharp: ClassVar[bool] = True
    _stretch: Operand = 0.0  # see `LongCount`
    _log_unit: Any = 0.0  # w1 and w2 are in this unit, so that a tilt cannot overflow

    def _domain(self) -> Iterator[Condition]:
        yield from WithPower._domain(self)
        n, power = jnp.broadcast_arrays(self.n, self.power)
        yield Condition("n", whole("n", n).holds | ((n == np.inf) & (power > 1)), "whole")

    def _quadrature(self, start: float, count: Array, *log_scales: Array) -> Pair:
        """Log clocks and weights, to sum a term that turns where the clock passes each scale."""
        offset = jnp.asarray(self.offset + start, count.dtype)
        turns = lax.stop_gradient(jnp.sort(jnp.stack(log_scales)) + self._log_unit)
        clocks, weights = power_rule(self.power, offset, count, turns, self._sharp, self._stretch)
        # Unused nodes must not turn an infinite term into NaN.
        return jnp.where(weights == 0, log(4 * self.w1), clocks - self._log_unit), weights

    def _sum(self, term: Callable[[Array, Array], Array], start: float, count: Array) -> Array:
        clocks, weights = self._quadrature(start, count, log(self.w1 + self.w2))
        return jnp.sum(weights * term(*self._rule.odds_at(clocks)))

    def _log_none_later(self) -> Array:
        clocks, weights = self._quadrature(1, self._later, log(self.w2), log(self.w1 + self.w2))
        return jnp.sum(weights * self._rule.log_chances_at(clocks)[1])

    def _log_every(self) -> Array:
        # These terms never fall, so the rule is told of a turn at infinity.
        n = jnp.where(self.n < np.inf, self.n, 0.0)
        never = jnp.full_like(self.w1, np.inf)
        clocks, weights = self._quadrature(0, n, log(self.w1 + self.w2), never)
        return jnp.sum(weights * self._rule.log_chances_at(clocks)[0])

    def _log_odds_later(self) -> Array:
        clocks, weights = self._quadrature(1, self._later, log(self.w2 + 1))
        return log_sum(jnp.subtract(*self._rule.log_chances_at(clocks)), weights)

    def _tilted(self, log_radius: Array) -> Self:
        excess = log_radius + jnp.log(self.w1) - math.log(largest_float(self.w1)) / 2
        unit = lax.stop_gradient(jnp.maximum(excess, 0))
        tilted = super()._tilted(log_radius - unit)
        return tilted._replace(w2=self.w2 * jnp.exp(-unit), _log_unit=unit)

    def _log_pgf_later(self, log_radius: Array) -> Array:
        tilted = log_add(log(self.w2), log(self.w1) + log_radius)
        clocks, weights = self._quadrature(1, self._later, log(self.w1 + self.w2), tilted)
        success, failure = self._rule.log_chances_at(clocks)
        near = jnp.abs(log_radius) < 0.5
        close = log1p(jnp.exp(success) * jnp.expm1(jnp.where(near, log_radius, 0.0)))
        return jnp.sum(weights * jnp.where(near, close, log_add(failure, success + log_radius)))

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        clocks, weights = self._quadrature(1, self._later, log(self.w1 + self.w2))
        weight, against = self._rule.odds_at(clocks)
        success = weight / (weight + against)
        failure = against / (weight + against)

        def pgf(chord: Array, turn: Array) -> Array:
            logs = complex_log(failure + success * (1 + chord), success * chord)
            size = jnp.sum(weights * logs.real)
            phase = jnp.sum(weights * logs.imag)
            return jnp.exp(lax.complex(size, phase - turn))

        return pgf

    def _pgf_anywhere(self, z: Array) -> Array:
        return jnp.where((jnp.abs(z) <= 1 + 1e-6) | (z.real >= 0), super()._pgf_anywhere(z), np.nan)

    def pgf(self, z: Numbers) -> Array:
        """E z**X, for real or complex z in the unit disc or the right half-plane."""
        if not is_traced(z):
            point = np.asarray(z)
            outside = (np.abs(point) > 1 + 1e-6) & (point.real < 0)
            require(~outside, "|z|", np.abs(point), "at most 1 where the real part is negative")
        return super().pgf(z)


class LongCount(PowerCount):
    """The count in n exp(`_stretch`) trials, for a power of at most 1: more than a float holds."""

    _leaves = (*PowerCount._leaves, "_stretch")
    _sharp = False
