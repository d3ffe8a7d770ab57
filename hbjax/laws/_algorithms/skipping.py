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
from hbjax._numerics.quadrature import largest_index
from hbjax._numerics.random import exponential_at, uniform_at
from hbjax._parametric import Parametric, broadcast, is_valid
from hbjax._runtime import while_loop
from hbjax.laws._algorithms.recursion import Chances

# A draw takes a step for each success, so more than this many would seem to hang.
MAX_SUCCESSES = 10**7


class _Run(NamedTuple):
    """How far each draw has come. A draw ends at trial `last` or at success `most`."""

    jumps: Array  # so far, which is the same for all draws and numbers their random streams
    trials: Array
    successes: Array

    @classmethod
    def start(cls, parameters: Parametric, trials: Array, successes: Array) -> "_Run":
        """A run from these trials and successes, or from NaN where the parameters are invalid."""
        nan_if_invalid = jnp.where(is_valid(parameters), 0.0, np.nan).astype(trials.dtype)
        return cls(jnp.uint32(0), trials + nan_if_invalid, successes + nan_if_invalid)

    def going(self, last: Operand, most: Operand) -> Array:
        return (self.trials < last) & (self.successes < most)

    def jump(self, rule: Chances, seeds: Pair, last: Operand, most: Operand) -> "_Run":
        """Propose the next success of each draw that is still going, and keep it or not."""
        jumps, trials, successes = self
        weight, against = rule.odds(trials, successes)

        # If the chance stayed as it is, the failures before the next success would be geometric.
        hazard = log1p(weight / against, quick=True)
        landing = trials + jnp.floor(exponential_at(seeds, 2 * jumps, trials.dtype) / hazard)
        endless = ~(landing < largest_index(trials))

        # The proposal is kept with the probability (chance at the landing) / (chance now).
        later_against = rule.odds(jnp.where(endless, trials, landing), successes)[1]
        uniform = uniform_at(seeds, 2 * jumps + 1, trials.dtype)
        kept = uniform <= (weight + against) / (weight + later_against)
        kept &= ~endless & (landing < last)

        # Where a float no longer counts single trials, the run must still move on.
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
    """Draws of the trials and the successes, when trial `last` or success `most` is reached.

    Args:
        rule: The odds of each trial.
        seeds: One for each draw.
        last: The trial at which to stop. The last jump may take the trials past it.
        most: The number of successes at which to stop.
        after: The trials and the successes to go on from.
        owner: The law that the rule came from. Draws are NaN where it is invalid, or where the
            rule is if there is no owner.
    """
    rule = broadcast(rule, seeds[0].shape)
    parameters = rule if owner is None else broadcast(owner, seeds[0].shape)
    spread = lambda value: jnp.broadcast_to(jnp.asarray(value, rule.dtype), seeds[0].shape)
    last, most, *start = map(spread, (last, most, *after))
    jump = lambda run: run.jump(rule, seeds, last, most)
    going = lambda run: run.going(last, most).any()
    end = while_loop(going, jump, _Run.start(parameters, *start))
    return end.trials, end.successes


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
        # A draw without a new success marks the index n, which is out of range and dropped.
        index = jnp.where(run.successes > before.successes, run.trials - 1, n)
        return run, mark(outcomes, index.astype(np.int32))

    start = _Run.start(rule, zero, zero), jnp.zeros((*zero.shape, n), bool)
    _, outcomes = while_loop(lambda state: state[0].going(n, np.inf).any(), jump, start)
    return outcomes
