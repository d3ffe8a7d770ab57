"""Harmonic trials on a clock that speeds up or slows down."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Arrays, Operand
from hbjax._numerics.elementary import largest_float
from hbjax._numerics.gamma import rising_ratio
from hbjax.models._custom import CustomTrials
from hbjax.models._parameters import Positive


class WeibullTrials(CustomTrials):
    """Trials whose log P(K > k) is that of `HarmonicTrials(w1, w2)` at k**shape.

    With shape > 1 the hazard can rise before it falls. This is the beta-discrete-Weibull law of
    Fader, Hardie, Liu, Davin and Steenburgh (2018).

    Args:
        w1: Weight of success, > 0.
        w2: Weight of failure, > 0.
        shape: The exponent of the clock, > 0. At 1 the trials are harmonic.

    Example:
        >>> round(float(WeibullTrials(1.0, 1.0, 2.0).first_success().sf(3)), 6)  # 1 / (1 + 3**2)
        0.1
    """

    w1: Positive
    w2: Positive
    shape: Positive

    _harmonic_at: ClassVar[dict[str, float]] = {"shape": 1.0}

    def log_survival(self, k: Any) -> Array:
        """log P(K > k), for the trial K of the first success."""
        log_clock = self.shape * jnp.log(k)
        beyond = jnp.maximum(log_clock - _log_ceiling(k), 0)
        return rising_ratio(self.w2, self.w1, jnp.exp(log_clock - beyond)) - self.w1 * beyond

    def _log_failure(self, m: Array) -> Array:
        """The step of `log_survival`, which is the same law with w2 moved on by the clock."""
        start, tick, beyond = weibull_clock(self.shape, m)
        return rising_ratio(self.w2 + start, self.w1, tick) - self.w1 * beyond

    def _tail_index(self) -> Array:
        return self.w1 * self.shape


def weibull_clock(shape: Array, m: Array, trials: Operand = 1.0) -> Arrays:
    """Its reading before trial m, its advance in so many, and the log of any past the ceiling.

    The first trial must stand alone.
    """
    before, ceiling = jnp.maximum(m - 1, 1), _log_ceiling(m)
    log_clock, rise = shape * jnp.log(before), shape * jnp.log1p(trials / before)
    clock = jnp.exp(jnp.minimum(log_clock, ceiling))
    room = jnp.maximum(ceiling - log_clock, 0)
    later = clock, clock * jnp.expm1(jnp.minimum(rise, room)), jnp.maximum(rise - room, 0)
    first = 0.0, 1.0, 0.0
    return jax.tree.map(lambda a, b: jnp.where(m > 1, a, b), later, first)


def _log_ceiling(like: Array) -> float:
    """Past this the clock might overflow, and the survival is a plain power of it."""
    return math.log(largest_float(like)) / 3
