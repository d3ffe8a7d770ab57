"""What the models of trials have in common."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import floats, is_traced, largest, require, static_size
from hbjax._core.types import Arrays, Names, Numbers, Operand, Pair, Shape, Values
from hbjax._numerics.binomial import binomial
from hbjax._numerics.random import branch, happens, rarer_chance, uniform_at
from hbjax._parametric import argument, whole
from hbjax._runtime import beside, fori_loop, on_host, plus, scan, while_loop
from hbjax.laws import (
    STEPWISE,
    DiscreteLaw,
    HarmonicRule,
    SuccessTime,
    Wait,
    count_rows,
    log_then,
    outcomes_by_jumps,
)
from hbjax.models._base import Model

# Jumps go one after another, so they pay for many sequences side by side.
_MANY = 256


class Trials(Model):
    """A sequence of trials m = 1, 2, ..., each of which succeeds or fails."""

    _success_time: ClassVar[type[SuccessTime]]

    def _probability(self, m: Numbers, k: Numbers) -> Array:
        m = argument("m", m, whole, 1)
        k = argument("k", k, whole)
        if not is_traced(m, k):
            require(np.less(k, m), "k", k, "less than m")
        return self._map(_chance, (), *self._points(m=m, k=k))

    def count(self, n: Numbers) -> DiscreteLaw:
        """Law of the number of successes in n trials."""
        raise NotImplementedError

    def first_success(self) -> Wait:
        """Law of the trial of the first success, on 1, 2, ..."""
        return self.success_time(1)

    def _first_after(self, seeds: Pair, entry: Array, last: Array, late: bool) -> Array:
        """Draws of the first success of subjects who enter, `late` or all at 0, after `entry`."""
        return self._next_success(seeds, entry, 0 * entry, last)

    def _most_successes(self, trials: float) -> float:
        """A count that is all but never passed."""
        count = self.count(trials)
        return largest(np.asarray(count.mean()) + 12 * np.sqrt(count.var()) + 20) or 1.0

    def _waiting(self, l: Numbers, least: Numbers | None) -> Wait:
        l = argument("l", l, whole, 1)
        most = largest(l)
        static = {"size": None} if "size" in self._success_time._static else {}
        least = l if least is None else least
        return self._law(self._success_time, l=l, least=least, most=most and int(most), **static)

    def success_time(self, l: Numbers) -> Wait:
        """Law of the trial of success l >= 1, on l, l + 1, ... Its moments need a static `l`."""
        return self._waiting(l, None)

    def failures_before(self, l: Numbers) -> Wait:
        """Law of the number of failures before success l: `success_time(l)` less l."""
        return self._waiting(l, 0)

    def _after(self, n: Numbers, k: Numbers) -> "Trials":
        """The trials that follow n with k successes."""
        raise NotImplementedError

    def next_success_time(self, l: Numbers, time: Numbers) -> DiscreteLaw:
        """The Markov transition of the success times: the law of K_(l+1) given K_l = `time`."""
        l, time = checked_progress(l, time)
        return self._after(time, l)._waiting(1, on_host(time) + 1)

    def next_failures_before(self, l: Numbers, failures: Numbers) -> DiscreteLaw:
        """The law of the failures before success l + 1, given the number before success l."""
        l, failures = argument("l", l, whole), argument("failures", failures, whole)
        l, failures = floats(l=l, failures=failures)
        return self._after(plus(failures, l), l)._waiting(1, failures)

    def transition_matrix(self, n: Numbers, level: int) -> Array:
        """P(S_(n+1) = j | S_n = i) at `[..., i, j]`, for the counts 0, ..., level.

        The law of S_(n+1) is that of S_n times this matrix. The last row lacks the step past
        `level`, and a count above n, which cannot occur, has the chances of n.

        Args:
            n: The number of trials so far.
            level: The highest count. Static under `jit`.

        Example:
            >>> import hbjax as hb
            >>> hb.HarmonicTrials(1.0, 1.0).transition_matrix(2, 1).tolist()
            [[0.75, 0.25], [0.0, 0.75]]
        """
        level = static_size("level", level)
        (trials,) = self._points(n=argument("n", n, whole))
        self._result_shape((), (level + 1) ** 2 * trials.size)
        return self._table(_transitions, (level + 1, level + 1), trials)

    def count_table(self, n: int, k: int | None = None, *, log: bool = False) -> Array:
        """P(S_m = j) for m = 0, ..., n and j = 0, ..., k, by the three-term recursion.

        Args:
            n: The last number of trials. Static under `jit`.
            k: The last count; n by default. Static under `jit`.
            log: Whether to give logarithms, which never underflow.

        Returns:
            An array of shape `batch + (n + 1, k + 1)`.
        """
        n = static_size("n", n)
        width = 1 + (n if k is None else static_size("k", k))
        self._result_shape((), (n + 1) * width, "; count(n) gives one row at less cost")
        return self._table(_count_table, (n + 1, width), exp=not log)

    def success_time_table(self, l: int, n: int, *, log: bool = False) -> Array:
        """P(K_j = m) at `[..., m, j]`, for m = 0, ..., n and j = 0, ..., l; K_0 is 0."""
        l, n = static_size("l", l, 1), static_size("n", n, 1)
        self._result_shape((), (n + 1) * (l + 1))
        return self._table(_success_time_table, (n + 1, l + 1), exp=not log)

    def sample(self, key: Array, n: int, shape: Shape = ()) -> Array:
        """The outcomes of n trials as 0.0 and 1.0, of shape `shape + batch + (n,)`."""
        n = static_size("n", n)
        full = self._result_shape(shape, n, "; sample_success_times skips the failures")
        jumps = isinstance(self, HarmonicRule) and math.prod(full) >= _MANY and n > 0
        return self._paths(outcomes_by_jumps if jumps else _trial_by_trial, key, n, full)

    def sample_success_times(self, key: Array, l: int, shape: Shape = ()) -> Array:
        """The first l success times, of shape `shape + batch + (l,)`; `inf` if one never comes.

        The cost follows l, not the times.
        """
        l = static_size("l", l)
        return self._sample_times_up_to(key, np.asarray(np.inf), l, self._result_shape(shape, 0))

    def _sample_times_up_to(self, key: Array, last: Values, l: int, shape: Shape) -> Array:
        """The first l success times, which are `inf` past trial `last`."""
        self._result_shape(shape, l, batch=())
        cost = STEPWISE._replace(most_points=min(2**12, max(2**22 // max(l, 1), 1)))
        limits = np.int32(l), last.astype(self._dtype)
        return self._simulate(_success_times, (), key, shape, cost, *limits, lengths=(l,))

    def _sample_survivors(self, key: Array, subjects: Values, periods: int, shape: Shape) -> Array:
        """How many of so many subjects are without a success after 0, 1, ..., `periods` trials."""
        self._result_shape(shape, periods + 1, batch=())
        cost = STEPWISE._replace(most_points=min(2**10, max(2**22 // periods, 1)))
        given = subjects.astype(self._dtype), np.int32(periods)
        return self._simulate(_survivors, (), key, shape, cost, *given, lengths=(periods + 1,))


class IndependentTrials(Trials):
    """Trials whose chances do not depend on the successes so far."""

    _describes_waits = True
    after: Callable[..., Trials]

    def probability(self, m: Numbers) -> Array:
        """The probability that trial m = 1, 2, ... succeeds."""
        return self._probability(m, 0)

    def _after(self, n: Numbers, k: Numbers) -> Trials:
        return self.after(n)


def checked_progress(
    count: Numbers, trials: Numbers, names: Names = ("l", "time")
) -> tuple[Any, Any]:
    """Check a number of successes against the number of trials that gave them."""
    count, trials = argument(names[0], count, whole), argument(names[1], trials, whole)
    given = [value for value in (count, trials) if isinstance(value, Array)]
    xp = jnp if largest(count) is None or largest(trials) is None else np
    count, trials = xp.broadcast_arrays(xp.asarray(count), xp.asarray(trials))
    ok = require(count <= trials, names[0], count, f"at most {names[1]}")
    return beside(given, (count, trials)) if xp is np else (jnp.where(ok, count, np.nan), trials)


def _chance(model: Trials, m: Array, k: Array) -> Array:
    return jnp.where(k < m, model._chances(m - 1, k)[0], np.nan)


def _transitions(model: Trials, n: Array, rows: int, columns: int) -> Array:
    k = jnp.minimum(jnp.arange(rows, dtype=n.dtype), n)
    success, failure = (jnp.broadcast_to(x, k.shape) for x in model._chances(n, k))
    return jnp.diag(failure) + jnp.diag(success[:-1], 1)


def _count_table(model: Trials, rows: int, columns: int) -> Array:
    return count_rows(model, rows - 1, columns)


def _success_time_table(model: Trials, rows: int, columns: int) -> Array:
    k, index = jnp.meshgrid(*(jnp.arange(size - 1, dtype=model._dtype) for size in (columns, rows)))
    table = log_then(count_rows(model, rows - 2, columns - 1), model._log_chances(index, k)[0])
    return jnp.pad(table, ((1, 0), (1, 0)), constant_values=-np.inf).at[0, 0].set(0)


def _trial_by_trial(model: Trials, seeds: Pair, n: int) -> Array:
    def path(member: Trials, *seed: Array) -> Array:
        dtype, places = member._dtype, jnp.arange(n, dtype=np.uint32)

        def outcome(successes: Operand, place: Array) -> Array:
            chance = rarer_chance(*member._odds(place.astype(dtype), successes))
            success = happens(uniform_at(seed, place, dtype), chance)
            return jnp.where(jnp.isnan(chance), chance, success.astype(dtype))

        def step(successes: Array, place: Array) -> Pair:
            success = outcome(successes, place)
            return successes + success, success

        if not member._has_memory:
            return outcome(0.0, places)
        return scan(step, jnp.zeros((), dtype), places)[1]

    return model._each(path, *seeds)


def _success_times(model: Trials, seeds: Pair, wanted: Array, last: Array, l: int) -> Array:
    """Past the `wanted` ones the entries are padding. They cost nothing, nor do infinite ones."""
    model = lax.stop_gradient(model)
    zero = jnp.zeros(seeds[0].shape, model._dtype)
    last = jnp.broadcast_to(lax.stop_gradient(last), zero.shape)

    def going(state: Arrays) -> Array:
        earlier, trials, _ = state
        return (earlier < wanted.max()) & (trials < np.inf).any()

    def step(state: Arrays) -> Arrays:
        earlier, trials, times = state
        successes = zero + earlier.astype(zero.dtype)
        time = model._next_success(branch(seeds, earlier), trials, successes, last)
        return earlier + 1, time, times.at[earlier].set(time)

    times = jnp.zeros((l, *zero.shape), zero.dtype)
    if l:
        drawn, trials, times = while_loop(going, step, (np.int32(0), zero, times))
        places = jnp.arange(l, dtype=np.int32).reshape(l, *[1] * zero.ndim)
        times = jnp.where(places < drawn, times, trials[None])
    return jnp.moveaxis(times, 0, -1)


def _survivors(model: Trials, seeds: Pair, subjects: Array, periods: Array, length: int) -> Array:
    """In each period, the successes among those still waiting are binomial."""
    model, subjects = lax.stop_gradient((model, subjects))
    shape = seeds[0].shape

    def step(period: Array, state: Pair) -> Pair:
        waiting, curves = state
        index = period.astype(waiting.dtype) - 1
        chances = model._each(lambda member, index: member._chances(index), index)
        success, failure = (jnp.broadcast_to(chance, shape) for chance in chances)
        waiting -= binomial(branch(seeds, period), waiting, success, failure)
        return waiting, curves.at[period].set(waiting)

    start = jnp.broadcast_to(subjects, shape)
    curves = jnp.broadcast_to(start, (length, *shape))
    curves = fori_loop(np.int32(1), periods.max() + 1, step, (start, curves))[1]
    return jnp.moveaxis(curves, 0, -1)
