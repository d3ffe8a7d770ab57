"""A user's function as a rule for the chances of each trial."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._core.checks import is_traced
from hbjax._core.types import Arrays, Operand, Pair, Tree
from hbjax._numerics.elementary import epsilon, log, log1p, log_complement
from hbjax._numerics.random import exponential
from hbjax._numerics.roots import first_true
from hbjax._parametric import Condition, Parametric, whole
from hbjax._runtime import CACHE_BLOCK, Cost, for_each, while_loop
from hbjax.laws._rules import Rule

# Nothing is assumed of the function between trials, so each is visited, up to this one.
LONGEST = 2**17
# Trials that a draw looks at in one step.
_CHUNK = 256
# Above any exponential draw: it stands for the hazard of a sure success.
_SURE = 64.0


class Definition(NamedTuple):
    """What a class of trials defines. Each function takes one model and one number."""

    probability: Callable[..., ArrayLike] | None = None
    log_survival: Callable[..., ArrayLike] | None = None
    # The step of a `log_survival` that is smooth in k, with all its digits.
    log_failure: Callable[..., Array] | None = None

    @property
    def name(self) -> str:
        return "probability" if self.probability else "log_survival"

    def value(self, model: Parametric, m: Array) -> Array:
        value = jnp.asarray(getattr(self, self.name)(model, m), m.dtype)
        if value.ndim:
            raise TypeError(
                f"{type(model).__name__}.{self.name} gave an array of shape {value.shape} for one "
                "trial, but must give one number"
            )
        return value

    def log_unbroken(self, model: Parametric, k: Array) -> Array:
        """`log_survival`, which is 0 at k = 0 without being asked; NaN if it is positive."""
        value = jnp.where(k == 0, 0.0, self.value(model, jnp.maximum(k, 1)))
        return jnp.where(value > 64 * epsilon(k), np.nan, jnp.where(value > 0, 0.0, value))

    def log_chances(self, model: Parametric, m: Array) -> Pair:
        """The log-probabilities that trial m succeeds and fails; NaN if they are none."""
        if self.probability:
            p = self.value(model, m)
            p = jnp.where((p >= 0) & (p <= 1), p, np.nan)
            return log(p, quick=True), log1p(-p, quick=True)
        fall = self.log_failure(model, m) if self.log_failure else self._fall(model, m)
        return log_complement(fall), fall

    def _fall(self, model: Parametric, m: Array) -> Array:
        before, after = self.log_unbroken(model, m - 1), self.log_unbroken(model, m)
        fall = after - jnp.where(before == -np.inf, 0.0, before)
        rounding = 64 * epsilon(m) * (1 - before)
        return jnp.where(fall > rounding, np.nan, jnp.where(fall > 0, 0.0, fall))


class CustomRule(Rule):
    """The trials after the first `offset` of the model `kind(*parameters)`."""

    _leaves: ClassVar[tuple[str, ...]] = ("parameters", "offset")
    _static: ClassVar[tuple[str, ...]] = ("kind",)
    _core_axes = {"parameters": 1}  # noqa: RUF012
    parameters: Array
    offset: Array
    kind: Any

    def _domain(self) -> Iterator[Condition]:
        for position, (name, interval) in enumerate(self.kind._ranges.items()):
            yield interval(name, self.parameters[..., position])
        yield whole("offset", self.offset)

    @property
    def _definition(self) -> Definition:
        return self.kind._definition

    def _members_at_once(self, table: int) -> int | None:
        """A limit for a batch whose members each hold a table of this size, if it needs one."""
        members = max(2**22 // table, 1)
        return members if math.prod(self.batch_shape) > members else None

    def _model(self) -> Any:
        return self.kind._at(self.parameters)

    def _log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        of_trial = functools.partial(self._definition.log_chances, self._model())
        return jnp.vectorize(of_trial)(self.offset + index + 1)

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        success, failure = self._log_chances(index)
        return jnp.exp(success), jnp.exp(failure)

    def _log_unbroken(self, k: Array, after: Operand = 0.0) -> Array:
        """log P(none of the trials from `after` + 1 to k succeeds), given a `log_survival`."""
        at = lambda n: self._definition.log_unbroken(self._model(), self.offset + n)
        start = at(after)
        fall = at(k) - jnp.where(start == -np.inf, 0.0, start)
        return jnp.where(k > after, fall, 0.0)

    def _next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        rule, shape = lax.stop_gradient(self), trials.shape
        draws = exponential(seeds, trials.dtype), trials, jnp.zeros_like(trials) + last
        if self._definition.log_survival:
            return rule._each(_by_bisection, *draws, block=CACHE_BLOCK)
        # All the draws of one model go together, so that they share its hazards.
        lead = len(shape) - len(self.batch_shape)
        flat = math.prod(shape[:lead]), *shape[lead:]
        rows = (jnp.moveaxis(x.reshape(flat), 0, -1) for x in draws)
        times = rule._each(_by_chunks, *rows, ranks=(1, 1, 1), block=256)
        return jnp.moveaxis(times, -1, 0).reshape(shape)

    def _checked(self, result: Tree) -> Tree:
        leaves = jax.tree.leaves(result)
        if not is_traced(self, leaves) and leaves[0].size:
            # Bad parameters account for their own share of NaN.
            unknown = np.isnan(leaves[0]).mean()
            if unknown and unknown > 1 - np.mean(np.asarray(self._valid())) + 1e-12:
                self._require_proper(getattr(self, "size", None) or LONGEST)
        return result

    def _require_proper(self, trials: int) -> None:
        """Raise if the function gives no probability at one of these trials."""
        rule = CustomRule._make(parameters=self.parameters, offset=self.offset, kind=self.kind)
        trials = min(trials, LONGEST)
        first = for_each(_first_improper, (trials,), rule, cores=rule._cores, cost=Cost(trials))
        if is_traced(first) or not np.isfinite(first).any():
            return
        where = np.unravel_index(np.argmax(np.isfinite(first)), first.shape)
        member = jax.tree.map(lambda leaf: leaf[where], rule._broadcast(first.shape))
        model, m = member._model(), member.offset + first[where]
        wanted = "from 0 to 1" if self._definition.probability else "at most 0, and never rise"
        raise ValueError(
            f"{model!r}.{self._definition.name}({int(m)}) is "
            f"{float(self._definition.value(model, m)):.6g}, but must be {wanted}"
        )


def _first_improper(trials: int, rule: CustomRule) -> Array:
    index = jnp.arange(trials, dtype=rule._dtype)
    first = jnp.min(jnp.where(jnp.isnan(rule._log_chances(index)[1]), index + 1, np.inf))
    return jnp.where(rule._valid(), first, np.nan)


def _by_bisection(rule: CustomRule, depth: Array, after: Array, last: Array) -> Array:
    """The first trial past `after` by which the hazards add up to `depth`."""
    over = ~(after < last)
    start, end = jnp.where(over, 0.0, after), jnp.where(over, 0.0, last)
    time = first_true(lambda k: -rule._log_unbroken(k, start) - depth, start + 1, end + 1)
    return jnp.where(jnp.isnan(after), after, jnp.where(over | (time > last), np.inf, time))


def _by_chunks(rule: CustomRule, depths: Array, after: Array, last: Array) -> Array:
    """`_by_bisection` for many draws, by adding the hazards up to trial `LONGEST`."""
    last = jnp.minimum(last, LONGEST)

    def waiting(state: Arrays) -> Array:
        start, _, times = state
        return (times == np.inf) & (jnp.maximum(start, after) < last)

    def next_chunk(state: Arrays) -> Arrays:
        start, left, times = state
        log_failure = rule._log_chances(start + jnp.arange(_CHUNK, dtype=start.dtype))[1]
        totals = jnp.pad(jnp.cumsum(jnp.minimum(-log_failure, _SURE)), (1, 0))
        target = left + totals[jnp.clip(after - start, 0, _CHUNK).astype(np.int32)]
        place = jnp.searchsorted(totals, target, side="right")
        time = start + place.astype(start.dtype) + 0 * totals[jnp.minimum(place, _CHUNK)]
        arrived = waiting(state) & ~(target >= totals[-1])
        within = start + jnp.minimum(place, _CHUNK).astype(start.dtype) <= last
        return start + _CHUNK, target - totals[-1], jnp.where(arrived & within, time, times)

    first = jnp.min(jnp.where(after < last, after, LONGEST), initial=LONGEST)
    state = first, depths, jnp.where(jnp.isnan(after), after, np.inf)
    return while_loop(lambda state: waiting(state).any(), next_chunk, state)[2]
