"""A user's function as a rule for the chances of each trial."""

import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import is_traced
from hbjax._core.types import Arrays, Names, Operand, Pair, Tree
from hbjax._numerics.random import exponential
from hbjax._numerics.roots import first_true
from hbjax._parametric import (
    Condition,
    Parametric,
    cores_of,
    is_valid,
    model_at,
    space_of,
    vmap_members,
    whole,
)
from hbjax._runtime import CACHE_BLOCK, Cost, for_each, while_loop
from hbjax.laws._custom.definition import Definition, definition_of
from hbjax.laws._ruled import Ruled
from hbjax.laws._rules import Rule

# Nothing is assumed of the function between trials, so each is visited, up to this one.
LONGEST = 2**17
# A table of a count takes the square of the trials in steps, and has at most so many.
LONGEST_TABLE = 2**14
# The entries of all the tables that a batch holds at a time: 32 MiB in float64.
_MOST_ENTRIES = 2**22
# Trials that a draw looks at in one step.
_CHUNK = 256
# Above any exponential draw: it stands for the hazard of a sure success.
_SURE = 64.0


class CustomRule(Rule):
    """The rule of a user's model, from some point of its trials on.

    The model is `kind(*parameters)`. `offset` trials are over, of which `earlier` succeeded.
    """

    _leaves: ClassVar[tuple[str, ...]] = ("parameters", "offset", "earlier")
    _static: ClassVar[tuple[str, ...]] = ("kind",)
    _core_axes = {"parameters": 1}  # noqa: RUF012
    parameters: Array
    offset: Array
    earlier: Any
    kind: Any

    def _domain(self) -> Iterator[Condition]:
        for position, (name, interval) in enumerate(space_of(self.kind).ranges.items()):
            yield interval(name, self.parameters[..., position])
        yield whole("offset", self.offset)
        yield whole("k", self.earlier)

    @property
    def definition(self) -> Definition:
        return definition_of(self.kind)

    @property
    def has_memory(self) -> bool:
        return self.definition.is_chain

    def model(self) -> Any:
        return model_at(self.kind, self.parameters)

    def state(self, index: Operand, successes: Operand) -> Arrays:
        """The arguments of the user's function. It never gets more successes than trials."""
        trial = self.offset + index + 1
        if not self.has_memory:
            return (trial,)
        return tuple(jnp.broadcast_arrays(trial, self.earlier + jnp.minimum(successes, index)))

    def log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        of_trial = functools.partial(self.definition.log_chances, self.model())
        return jnp.vectorize(of_trial)(*self.state(index, successes))

    def odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        if self.definition.log_survival:
            success, failure = self.log_chances(index)
            return jnp.exp(success), jnp.exp(failure)
        of_trial = functools.partial(self.definition.chance, self.model())
        chance = jnp.vectorize(of_trial)(*self.state(index, successes))
        return chance, 1 - chance

    chances = odds

    def log_no_success(self, k: Array, after: Operand = 0.0) -> Array:
        """log P(none of the trials from `after` + 1 to k succeeds), given a `log_survival`."""
        up_to = lambda n: self.definition.log_no_success(self.model(), self.offset + n)
        start = up_to(after)
        log_survival = up_to(k) - jnp.where(start == -np.inf, 0.0, start)
        return jnp.where(k > after, log_survival, 0.0)

    def next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        rule = lax.stop_gradient(self)
        shape = trials.shape
        # The next success comes when the cumulative hazard passes an exponential draw.
        draws = exponential(seeds, trials.dtype), trials, jnp.zeros_like(trials) + last
        if self.definition.log_survival:
            return vmap_members(rule, _by_bisection, *draws, block=CACHE_BLOCK)
        # All the draws of one model go together on a last axis, so that they share its hazards.
        draw_axes = len(shape) - len(self.batch_shape)
        flat_shape = math.prod(shape[:draw_axes]), *shape[draw_axes:]
        rows = (jnp.moveaxis(x.reshape(flat_shape), 0, -1) for x in (*draws, successes))
        times = vmap_members(rule, _by_chunks, *rows, ranks=(1, 1, 1, 1), block=256)
        return jnp.moveaxis(times, -1, 0).reshape(shape)

    def _checked(self, result: Tree) -> Tree:
        if _has_unexplained_nan(self, result):
            self.require_proper(LONGEST)
        return result

    def require_proper(self, trials: int, most_successes: int | None = None) -> None:
        """Raise if the function gives no probability in a state that these trials may reach."""
        # A chain is checked at each count of successes too. For other trials `counts` is 0.
        counts = (most_successes or min(trials, LONGEST_TABLE)) * self.has_memory
        trials = min(trials, LONGEST_TABLE if counts == LONGEST_TABLE else LONGEST)
        cost = Cost(trials * max(counts, 1))
        found = for_each(_first_improper, (trials, counts), self, cores=cores_of(self), cost=cost)
        if is_traced(found) or not np.isfinite(found[0]).any():
            return
        where = np.unravel_index(np.argmax(np.isfinite(found[0])), found[0].shape)
        member = self[where]
        model = member.model()
        state = member.state(*(x[where] for x in found))
        wanted = "from 0 to 1" if self.definition.probability else "at most 0, and never rise"
        raise ValueError(
            f"{model!r}.{self.definition.name}({', '.join(str(int(x)) for x in state)}) is "
            f"{float(self.definition.value(model, *state)):.9g}, but must be {wanted}"
        )


class WithCustomRule(Ruled):
    """A law of a user's trials. Its fields start with those of their rule."""

    _leaves: ClassVar[Names] = CustomRule._leaves
    _core_axes = CustomRule._core_axes
    parameters: Array
    offset: Array
    earlier: Any = 0.0  # old pickles lack it
    kind: Any

    @property
    def _rule(self) -> CustomRule:
        return CustomRule._make(
            parameters=self.parameters, offset=self.offset, earlier=self.earlier, kind=self.kind
        )

    def _members_at_once(self, table: int) -> int | None:
        """How many members, each with a `table` of this size, fit in memory; None if all do."""
        members = max(_MOST_ENTRIES // table, 1)
        return members if math.prod(self.batch_shape) > members else None

    def _checked(self, result: Tree) -> Tree:
        if _has_unexplained_nan(self, result):
            trials = getattr(self, "size", None) or LONGEST
            self._rule.require_proper(trials, getattr(self, "most", None))
        return result


def _has_unexplained_nan(batch: Parametric, result: object) -> bool:
    """Whether a concrete result has a larger share of NaN than invalid parameters account for."""
    leaves = jax.tree.leaves(result)
    if is_traced(batch, leaves) or not leaves[0].size:
        return False
    nan_share = np.isnan(leaves[0]).mean()
    if not nan_share:
        return False
    invalid_share = 1 - np.mean(np.asarray(is_valid(batch)))
    return bool(nan_share > invalid_share + 1e-12)


def _first_improper(trials: int, counts: int, rule: CustomRule) -> Pair:
    """The first state at which the user's function gives no probability: its index and successes.

    The index is infinite if there is no such state, and NaN if the parameters are invalid.
    """
    if counts:
        first, successes = _first_improper_state(trials, counts, rule)
    else:
        index = jnp.arange(trials, dtype=rule.dtype)
        first = jnp.min(jnp.where(jnp.isnan(rule.log_chances(index)[1]), index, np.inf))
        successes = jnp.zeros_like(first)
    return jnp.where(is_valid(rule), first, np.nan), successes


def _first_improper_state(trials: int, counts: int, rule: CustomRule) -> Pair:
    """`_first_improper` for a chain, among only the states that it can reach."""
    k = jnp.arange(counts, dtype=rule.dtype)

    def improper(index: Array, reached: Array) -> Array:
        return reached & jnp.isnan(rule.chances(index, k)[0])

    def advanced(state: Pair) -> Pair:
        index, reached = state
        success, failure = (reached & (x > 0) for x in rule.chances(index, k))
        return index + 1, failure | jnp.pad(success[:-1], (1, 0))

    going = lambda state: (state[0] < trials) & ~improper(*state).any()
    index, reached = while_loop(going, advanced, (k[0], k == 0))
    return jnp.where(index < trials, index, np.inf), k[jnp.argmax(improper(index, reached))]


def _by_bisection(rule: CustomRule, cumulative_hazard: Array, after: Array, last: Array) -> Array:
    """The first trial past `after` by which the hazards add up to `cumulative_hazard`.

    It is infinite if it would be past `last`.
    """
    finished = ~(after < last)
    start = jnp.where(finished, 0.0, after)
    end = jnp.where(finished, 0.0, last)
    excess = lambda k: -rule.log_no_success(k, start) - cumulative_hazard
    time = first_true(excess, start + 1, end + 1)
    return jnp.where(jnp.isnan(after), after, jnp.where(finished | (time > last), np.inf, time))


def _by_chunks(
    rule: CustomRule, cumulative_hazards: Array, after: Array, last: Array, successes: Array
) -> Array:
    """`_by_bisection` for many draws of one model, by adding hazards up to trial `LONGEST`."""
    last = jnp.minimum(last, LONGEST)
    count = jnp.max(successes, initial=0)  # which is the same for all

    # The state is the chunk's first index, the hazard that each draw has left, and the times.
    def waiting(state: Arrays) -> Array:
        start, _, times = state
        return (times == np.inf) & (jnp.maximum(start, after) < last)

    def next_chunk(state: Arrays) -> Arrays:
        start, hazard_left, times = state
        index = start + jnp.arange(_CHUNK, dtype=start.dtype)
        log_failure = rule.log_chances(index, count)[1]
        totals = jnp.pad(jnp.cumsum(jnp.minimum(-log_failure, _SURE)), (1, 0))
        # A draw that begins inside the chunk skips the hazards before its beginning.
        target = hazard_left + totals[jnp.clip(after - start, 0, _CHUNK).astype(np.int32)]
        place = jnp.searchsorted(totals, target, side="right")
        place_in_chunk = jnp.minimum(place, _CHUNK)
        nan_if_improper = 0 * totals[place_in_chunk]
        time = start + place.astype(start.dtype) + nan_if_improper
        arrived = waiting(state) & ~(target >= totals[-1])
        in_time = start + place_in_chunk.astype(start.dtype) <= last
        return start + _CHUNK, target - totals[-1], jnp.where(arrived & in_time, time, times)

    first = jnp.min(jnp.where(after < last, after, LONGEST), initial=LONGEST)
    state = first, cumulative_hazards, jnp.where(jnp.isnan(after), after, np.inf)
    _, _, times = while_loop(lambda state: waiting(state).any(), next_chunk, state)
    return times
