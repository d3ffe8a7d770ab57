"""Simulation that jumps over failures, so that a path costs its successes and not its length.

Between successes the probability must only fall. Then a geometric jump at the current probability
proposes the next success, which is kept in proportion to the probability where it lands. This
thinning is exact. Every draw has a seed, against which the rule broadcasts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand, Pair
from hbjax._numerics.elementary import log1p
from hbjax._numerics.quadrature import farthest
from hbjax._numerics.random import exponential_at, uniform_at
from hbjax._parametric import Parametric, broadcast, is_valid
from hbjax._runtime import while_loop
from hbjax.laws._algorithms.recursion import Chances

# A draw takes a step for each success, so more than this many would seem to hang.
MAX_SUCCESSES = 10**7


class _Run(NamedTuple):
    jumps: Array
    trials: Array
    successes: Array

    @classmethod
    def start(cls, parameters: Parametric, trials: Array, successes: Array) -> "_Run":
        unusable = jnp.where(is_valid(parameters), 0.0, np.nan).astype(trials.dtype)
        return cls(jnp.uint32(0), trials + unusable, successes + unusable)

    def going(self, last: Operand, most: Operand) -> Array:
        return (self.trials < last) & (self.successes < most)

    def jump(self, rule: Chances, seeds: Pair, last: Operand, most: Operand) -> "_Run":
        jumps, trials, successes = self
        weight, against = rule.odds(trials, successes)
        wait = exponential_at(seeds, 2 * jumps, trials.dtype)
        landing = trials + jnp.floor(wait / log1p(weight / against, quick=True))
        endless = ~(landing < farthest(trials))
        later = rule.odds(jnp.where(endless, trials, landing), successes)[1]
        uniform = uniform_at(seeds, 2 * jumps + 1, trials.dtype)
        kept = uniform <= (weight + against) / (weight + later)
        kept &= ~endless & (landing < last)
        # Where a float no longer counts single trials, it must still move on.
        reached = jnp.maximum(landing + 1, jnp.nextafter(trials, np.inf))
        reached = jnp.where(endless, np.inf, reached)
        going = self.going(last, most)
        successes = jnp.where(going & kept, successes + 1, successes)
        return _Run(jumps + 1, jnp.where(going, reached, trials), successes)


def run_until(
    rule: Any,
    seeds: Pair,
    last: Operand,
    most: Operand,
    after: Sequence[Operand] = (0, 0),
    owner: Parametric | None = None,
) -> Pair:
    """The trials and successes at trial `last` or success `most`, going on from those `after`.

    They are NaN where the rule is invalid, or the `owner` that it came from.
    """
    rule = broadcast(rule, seeds[0].shape)
    parameters = rule if owner is None else broadcast(owner, seeds[0].shape)
    spread = lambda value: jnp.broadcast_to(jnp.asarray(value, rule.dtype), seeds[0].shape)
    last, most, *start = map(spread, (last, most, *after))
    jump = lambda run: run.jump(rule, seeds, last, most)
    going = lambda run: run.going(last, most).any()
    return while_loop(going, jump, _Run.start(parameters, *start))[1:]


def outcomes_by_jumps(rule: Any, seeds: Pair, n: int) -> Array:
    """Whether each of n trials succeeds, on a new last axis."""
    zero = jnp.zeros(seeds[0].shape, rule.dtype)
    rule = broadcast(rule, zero.shape)
    mark = lambda outcomes, index: outcomes.at[index].set(True, mode="drop")
    for _ in zero.shape:
        mark = jax.vmap(mark)

    def jump(state: tuple[_Run, Array]) -> tuple[_Run, Array]:
        before, outcomes = state
        run = before.jump(rule, seeds, n, np.inf)
        index = jnp.where(run.successes > before.successes, run.trials - 1, n)
        return run, mark(outcomes, index.astype(np.int32))

    start = _Run.start(rule, zero, zero), jnp.zeros((*zero.shape, n), bool)
    return while_loop(lambda state: state[0].going(n, np.inf).any(), jump, start)[1]
