"""What the models of trials have in common."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import broadcast_floats, largest, require, static_size
from hbjax._core.types import Names, Numbers, Operand, Pair, Shape
from hbjax._numerics.random import happens, rarer_chance, uniform_at
from hbjax._parametric import argument, whole
from hbjax._runtime.devices import beside
from hbjax._runtime.loops import scan
from hbjax.laws import DiscreteLaw, HarmonicRule, SuccessTime, Wait, count_rows, outcomes_by_jumps
from hbjax.models._base import Model

# Jumps go one after another, so they pay for many sequences side by side.
_MANY = 256


class Trials(Model):
    """A sequence of trials m = 1, 2, ..., each of which succeeds or fails."""

    _success_time: ClassVar[type[SuccessTime]]

    def _probability(self, m: Numbers, k: Numbers) -> Array:
        def of_member(model: Trials, m: Array, k: Array) -> Array:
            weight, against = model._odds(m - 1, k)
            return jnp.where(k < m, weight / (weight + against), np.nan)

        points = self._points(m=argument("m", m, whole, 1), k=k)
        return self._checked(self._each(of_member, *points))

    def count(self, n: Numbers) -> DiscreteLaw:
        """Law of the number of successes in n trials."""
        raise NotImplementedError

    def first_success(self) -> Wait:
        """Law of the trial of the first success, on 1, 2, ..."""
        return self.success_time(1)

    def _first_after(self, key: Array, entry: Array, last: Array, late: bool) -> Array:
        """Draws of the first success of subjects who enter, `late` or all at 0, after `entry`."""
        return self._next_success(key, entry, 0 * entry, last)

    def _most_successes(self, trials: float) -> float:
        """A count that is all but never passed."""
        count = self.count(trials)
        return largest(count.mean() + 12 * jnp.sqrt(count.var()) + 20) or 1.0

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
        raise NotImplementedError

    def next_success_time(self, l: Numbers, time: Numbers) -> DiscreteLaw:
        """The Markov transition of the success times: the law of K_(l+1) given K_l = `time`."""
        l, time = checked_progress(l, time)
        return self._after(time, l)._waiting(1, time + 1)

    def next_failures_before(self, l: Numbers, failures: Numbers) -> DiscreteLaw:
        """The law of the failures before success l + 1, given the number before success l."""
        l, failures = argument("l", l, whole), argument("failures", failures, whole)
        l, failures = broadcast_floats(l=l, failures=failures)
        return self._after(failures + l, l)._waiting(1, failures)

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

        def of_member(model: Trials, n: Array) -> Array:
            k = jnp.minimum(jnp.arange(level + 1, dtype=n.dtype), n)
            weight, against = (jnp.broadcast_to(x, k.shape) for x in model._odds(n, k))
            total = weight + against
            return jnp.diag(against / total) + jnp.diag((weight / total)[:-1], 1)

        return self._checked(self._each(of_member, trials))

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
        table = self._checked(_count_table(self, n, width))
        return table if log else jnp.exp(table)

    def success_time_table(self, l: int, n: int, *, log: bool = False) -> Array:
        """P(K_j = m) at `[..., m, j]`, for m = 0, ..., n and j = 0, ..., l; K_0 is 0."""
        l, n = static_size("l", l, 1), static_size("n", n, 1)
        self._result_shape((), (n + 1) * (l + 1))
        table = self._checked(_success_time_table(self, l, n))
        return table if log else jnp.exp(table)

    def sample(self, key: Array, n: int, shape: Shape = ()) -> Array:
        """The outcomes of n trials as 0.0 and 1.0, of shape `shape + batch + (n,)`."""
        n = static_size("n", n)
        full = self._result_shape(shape, n, "; sample_success_times skips the failures")
        jumps = isinstance(self, HarmonicRule) and math.prod(full) >= _MANY and n > 0
        return self._paths(_by_jumps if jumps else _trial_by_trial, key, n, full)

    def sample_success_times(self, key: Array, l: int, shape: Shape = ()) -> Array:
        """The first l success times, of shape `shape + batch + (l,)`; `inf` if one never comes.

        The cost follows l, not the times.
        """
        l = static_size("l", l)
        return self._simulate(_success_times, key, l, shape=self._result_shape(shape, l))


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


@functools.partial(jax.jit, static_argnums=(1, 2))
def _count_table(model: Trials, n: int, width: int) -> Array:
    return model._each(lambda member: count_rows(member, n, width))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _success_time_table(model: Trials, l: int, n: int) -> Array:
    def of_member(member: Trials) -> Array:
        k, index = jnp.meshgrid(*(jnp.arange(size, dtype=member._dtype) for size in (l, n)))
        table = count_rows(member, n - 1, l) + member._log_chances(index, k)[0]
        return jnp.pad(table, ((1, 0), (1, 0)), constant_values=-np.inf).at[0, 0].set(0)

    return model._each(of_member)


def _trial_by_trial(n: int, model: Trials, seeds: Pair) -> Array:
    def path(member: Trials, *seed: Array) -> Array:
        dtype, places = member._dtype, jnp.arange(n, dtype=np.uint32)

        def outcome(successes: Operand, place: Array) -> Array:
            chance = rarer_chance(*member._odds(place.astype(dtype), successes))
            success = happens(uniform_at(seed, place, dtype), chance)
            return jnp.where(jnp.isnan(chance), chance, success.astype(dtype))

        def step(successes: Array, place: Array) -> Pair:
            success = outcome(successes, place)
            return successes + success, success

        return (
            scan(step, jnp.zeros((), dtype), places)[1]
            if member._has_memory
            else outcome(0.0, places)
        )

    return model._each(path, *seeds)


def _by_jumps(n: int, model: Trials, seeds: Pair) -> Array:
    zero = jnp.zeros(seeds[0].shape, model._dtype)
    return outcomes_by_jumps(model._broadcast(zero.shape), seeds, zero, n)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _success_times(model: Trials, key: Array, l: int, shape: Shape) -> Array:
    model, zero = lax.stop_gradient(model), jnp.zeros(shape, model._dtype)

    def step(trials: Array, success: Pair) -> Pair:
        key, earlier = success
        time = model._next_success(key, trials, zero + earlier, np.inf)
        return time, time

    times = scan(step, zero, (jax.random.split(key, l), jnp.arange(l, dtype=zero.dtype)))[1]
    return jnp.moveaxis(times, 0, -1)
