"""Harmonic trials on a clock that speeds up or slows down."""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Operand
from hbjax._numerics.elementary import largest_float
from hbjax._numerics.gamma import log_rising_ratio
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
        """The log-probability that none of the first k trials succeeds.

        Args:
            k: The number of trials. It broadcasts against the batch.

        Returns:
            log P(K > k), where K is the trial of the first success.

        Example:
            >>> import hbjax as hb
            >>> model = hb.WeibullTrials(1.0, 1.0, 2.0)  # P(K > k) = 1 / (1 + k**2)
            >>> round(float(model.log_survival(1)), 4)  # log 1/2
            -0.6931
        """
        log_clock = self.shape * jnp.log(k)
        beyond = jnp.maximum(log_clock - _log_ceiling(k), 0)
        return log_rising_ratio(self.w2, self.w1, jnp.exp(log_clock - beyond)) - self.w1 * beyond

    def _log_failure(self, m: Array) -> Array:
        """The step of `log_survival`, which is the same law with w2 moved on by the clock."""
        tick = tick_of(self.shape, m)
        return (
            log_rising_ratio(self.w2 + tick.reading, self.w1, tick.advance)
            - self.w1 * tick.log_beyond
        )

    def _tail_index(self) -> Array:
        return self.w1 * self.shape


class Tick(NamedTuple):
    """How the clock k**shape moves over some trials."""

    reading: Array  # before them
    advance: Array  # up to the ceiling
    log_beyond: Array  # the rise of its logarithm past the ceiling


def tick_of(shape: Array, m: Array, trials: Operand = 1.0) -> Tick:
    """The tick over so many trials, from trial m on. The first trial must stand alone."""
    before = jnp.maximum(m - 1, 1)
    ceiling = _log_ceiling(m)
    log_clock = shape * jnp.log(before)
    log_rise = shape * jnp.log1p(trials / before)
    reading = jnp.exp(jnp.minimum(log_clock, ceiling))
    room = jnp.maximum(ceiling - log_clock, 0)
    advance = reading * jnp.expm1(jnp.minimum(log_rise, room))
    log_beyond = jnp.maximum(log_rise - room, 0)
    # The first trial takes the clock from 0 to 1, whatever the shape.
    return Tick(
        reading=jnp.where(m > 1, reading, 0.0),
        advance=jnp.where(m > 1, advance, 1.0),
        log_beyond=jnp.where(m > 1, log_beyond, 0.0),
    )


def _log_ceiling(like: Array) -> float:
    """Past this the clock might overflow, and the survival is a plain power of it."""
    return math.log(largest_float(like)) / 3
