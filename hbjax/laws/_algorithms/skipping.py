"""Simulation that jumps over failures, so that a path costs its successes and not its length."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand, Pair
from hbjax._numerics.elementary import log1p
from hbjax._numerics.quadrature import farthest
from hbjax._numerics.random import exponential
from hbjax._runtime.loops import while_loop
from hbjax.laws._algorithms.recursion import Chances

# A draw takes a step for each success, so more than this many would seem to hang.
MAX_SUCCESSES = 10**7


def run_until(
    rule: Chances, key: Array, trials: Array, successes: Array, last: Operand, most: Operand
) -> Pair:
    """Go on from `trials` trials with `successes` successes, until trial `last` or success `most`.

    Between successes the probability must only fall. Then a geometric jump at the current
    probability proposes the next success, which is kept in proportion to the probability where it
    lands. This thinning is exact. All arrays, and the leaves of `rule`, have one shape.
    """

    def running(trials: Array, successes: Array) -> Array:
        return (trials < last) & (successes < most)

    def jump(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, trials, successes = state
        key, draw = jax.random.split(key)
        wait, test = exponential(draw, (2, *trials.shape), trials.dtype)
        weight, against = rule._odds(trials, successes)
        landing = trials + jnp.floor(wait / log1p(weight / against))
        endless = ~(landing < farthest(trials))
        later = rule._odds(jnp.where(endless, trials, landing), successes)[1]
        kept = test > log1p((later - against) / (weight + against))
        kept &= ~endless & (landing < last)
        # Where a float no longer counts single trials, it must still move on.
        reached = jnp.maximum(landing + 1, jnp.nextafter(trials, np.inf))
        reached = jnp.where(endless, np.inf, reached)
        going = running(trials, successes)
        successes = jnp.where(going & kept, successes + 1, successes)
        return key, jnp.where(going, reached, trials), successes

    unusable = jnp.where(rule._valid(), 0.0, np.nan).astype(trials.dtype)
    start = (key, trials + unusable, successes + unusable)
    return while_loop(lambda state: running(*state[1:]).any(), jump, start)[1:]
