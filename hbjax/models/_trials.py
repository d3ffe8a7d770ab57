"""What the models of trials have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, floats, is_traced, largest, require, static_size
from hbjax._core.pytree import static_names
from hbjax._core.types import Names, Numbers, Shape
from hbjax._parametric import argument, for_each_member, whole
from hbjax._runtime import beside, on_host, plus
from hbjax.laws import (
    LONGEST_TABLE,
    Defined,
    DiscreteLaw,
    SuccessTime,
    Wait,
    count_rows,
    log_then,
    rule_of,
)
from hbjax.models._base import Model, Traits, result_shape, traits_of
from hbjax.models._simulation import draw_outcomes, draw_success_times


class Trials(Model):
    """A sequence of trials m = 1, 2, ..., each of which succeeds or fails."""

    _success_time: ClassVar[type[SuccessTime]]

    def _probability(self, m: Numbers, k: Numbers) -> Array:
        m = argument("m", m, whole, 1)
        k = argument("k", k, whole)
        if not is_traced(m, k):
            require(np.less(k, m), "k", k, "less than m")
        return for_each_member(self, _chance, (), *self._points(m=m, k=k))

    def count(self, n: Numbers) -> DiscreteLaw:
        """The law of S_n, the number of successes in n trials.

        Args:
            n: The number of trials.

        Returns:
            A law on 0, 1, ..., n.

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> round(float(records.count(2).mean()), 6)
            1.5
        """
        raise NotImplementedError

    def first_success(self) -> Wait:
        """The law of the trial of the first success.

        Returns:
            A law on 1, 2, ..., which may also have mass at infinity.

        Example:
            >>> import hbjax as hb
            >>> model = hb.PowerTrials(1.0, 1.0, 2.0)  # the chances are 1/2, 1/3, 1/6, ...
            >>> round(float(model.first_success().pmf(3)), 6)  # 1/2 * 2/3 * 1/6
            0.055556
        """
        return self.success_time(1)

    def _waiting(self, l: Numbers, least: Numbers | None) -> Wait:
        l = argument("l", l, whole, 1)
        most = largest(l)
        static = {"size": None} if "size" in static_names(self._success_time) else {}
        least = l if least is None else least
        return self._law(self._success_time, l=l, least=least, most=most and int(most), **static)

    def success_time(self, l: Numbers) -> Wait:
        """The law of K_l, the trial of the l-th success.

        Args:
            l: Which success, from 1 on. For the law's moments it must be static under `jit`.

        Returns:
            A law on l, l + 1, ...

        Example:
            >>> import hbjax as hb
            >>> model = hb.HarmonicTrials(1.0, 1.0)  # the chances are 1/2, 1/3, 1/4, ...
            >>> round(float(model.success_time(2).pmf(2)), 6)  # 1/2 * 1/3
            0.166667
        """
        return self._waiting(l, None)

    def failures_before(self, l: Numbers) -> Wait:
        """The law of the number of failures before the l-th success, which is K_l - l.

        Args:
            l: Which success, from 1 on.

        Returns:
            A law on 0, 1, ...

        Example:
            >>> import hbjax as hb
            >>> model = hb.HarmonicTrials(1.0, 1.0)  # the chances are 1/2, 1/3, 1/4, ...
            >>> round(float(model.failures_before(2).pmf(0)), 6)  # 1/2 * 1/3
            0.166667
        """
        return self._waiting(l, 0)

    def _after(self, n: Numbers, k: Numbers) -> Trials:
        """The trials that follow n with k successes."""
        raise NotImplementedError

    def next_success_time(self, l: Numbers, time: Numbers) -> DiscreteLaw:
        """The law of the trial of success l + 1, given the trial of success l.

        The success times are a Markov chain, and this is its transition.

        Args:
            l: The successes so far.
            time: The trial of the last of them.

        Returns:
            A law on time + 1, time + 2, ...

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> round(float(records.next_success_time(1, 4).pmf(5)), 6)
            0.2
        """
        l, time = checked_progress(l, time)
        return self._after(time, l)._waiting(1, on_host(time) + 1)

    def next_failures_before(self, l: Numbers, failures: Numbers) -> DiscreteLaw:
        """The law of the failures before success l + 1, given those before success l.

        Args:
            l: The successes so far.
            failures: The failures before the last of them.

        Returns:
            A law on failures, failures + 1, ...

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> round(float(records.next_failures_before(1, 3).pmf(3)), 6)  # trial 5 succeeds
            0.2
        """
        l = argument("l", l, whole)
        failures = argument("failures", failures, whole)
        l, failures = floats(l=l, failures=failures)
        return self._after(plus(failures, l), l)._waiting(1, failures)

    def transition_matrix(self, n: Numbers, level: int) -> Array:
        """P(S_(n+1) = j | S_n = i) at `[..., i, j]`, for the counts 0, ..., level.

        The law of S_(n+1) is that of S_n times this matrix. The last row lacks the step past
        `level`, and a count above n, which cannot occur, has the chances of n.

        Args:
            n: The number of trials so far.
            level: The highest count. Static under `jit`.

        Returns:
            An array of shape `batch + (level + 1, level + 1)`.

        Example:
            >>> import hbjax as hb
            >>> hb.HarmonicTrials(1.0, 1.0).transition_matrix(2, 1).tolist()
            [[0.75, 0.25], [0.0, 0.75]]
        """
        level = static_size("level", level)
        (trials,) = self._points(n=argument("n", n, whole))
        result_shape((), self.batch_shape, (level + 1) ** 2 * trials.size)
        return self._table(_transitions, (level + 1, level + 1), trials)

    def count_table(self, n: int, k: int | None = None, *, log: bool = False) -> Array:
        """P(S_m = j) for m = 0, ..., n and j = 0, ..., k, by the three-term recursion.

        Args:
            n: The last number of trials. Static under `jit`.
            k: The last count; n by default. Static under `jit`.
            log: Whether to give logarithms, which never underflow.

        Returns:
            An array of shape `batch + (n + 1, k + 1)`.

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> [round(p, 6) for p in records.count_table(2)[2].tolist()]
            [0.0, 0.5, 0.5]
        """
        n = static_size("n", n)
        width = 1 + (n if k is None else static_size("k", k))
        result_shape((), self.batch_shape, (n + 1) * width, "; count(n) gives one row at less cost")
        return self._table(_count_table, (n + 1, width), exp=not log)

    def success_time_table(self, l: int, n: int, *, log: bool = False) -> Array:
        """The probability that success j falls on trial m, for all m up to n and j up to l.

        Args:
            l: The last success. Static under `jit`.
            n: The last trial. Static under `jit`.
            log: Whether to give logarithms, which never underflow.

        Returns:
            An array of shape `batch + (n + 1, l + 1)`, with P(K_j = m) at `[..., m, j]`. K_0 is 0.

        Example:
            >>> import hbjax as hb
            >>> model = hb.HarmonicTrials(1.0, 1.0)  # the chances are 1/2, 1/3, 1/4, ...
            >>> round(float(model.success_time_table(2, 3)[2, 1]), 6)  # 1/2 * 1/3
            0.166667
        """
        l = static_size("l", l, 1)
        n = static_size("n", n, 1)
        result_shape((), self.batch_shape, (n + 1) * (l + 1))
        return self._table(_success_time_table, (n + 1, l + 1), exp=not log)

    def sample(self, key: Array, n: int, shape: Shape = ()) -> Array:
        """Draw the outcomes of the first n trials.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            n: The number of trials. Static under `jit`.
            shape: Leading axes of independent draws.

        Returns:
            1.0 for a success and 0.0 for a failure, in an array of shape `shape + batch + (n,)`.

        Example:
            >>> import jax, hbjax as hb
            >>> model = hb.HarmonicTrials(1.0, 1.0)  # the chances are 1/2, 1/3, 1/4, ...
            >>> model.sample(jax.random.key(0), 10, (3,)).shape
            (3, 10)
        """
        n = static_size("n", n)
        full = result_shape(shape, self.batch_shape, n, "; sample_success_times skips the failures")
        return draw_outcomes(self, key, n, full)

    def sample_success_times(self, key: Array, l: int, shape: Shape = ()) -> Array:
        """Draw the trials of the first l successes.

        The failures are skipped, so the cost follows l, however late the successes come.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            l: The number of successes. Static under `jit`.
            shape: Leading axes of independent draws.

        Returns:
            An array of shape `shape + batch + (l,)`, with `inf` for a success that never comes.

        Example:
            >>> import jax, hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> float(records.sample_success_times(jax.random.key(0), 3)[0])  # the first is sure
            1.0
        """
        l = static_size("l", l)
        full = result_shape(shape, self.batch_shape, 0)
        return draw_success_times(self, key, np.asarray(np.inf), l, full)


class IndependentTrials(Trials):
    """Trials whose chances do not depend on the successes so far."""

    _traits = Traits(describes_waits=True)
    after: Callable[..., Trials]

    def probability(self, m: Numbers) -> Array:
        """The probability that trial m succeeds.

        Args:
            m: The trial, counted from 1. It broadcasts against the batch.

        Returns:
            The probabilities.

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> records.probability([1, 2, 4]).tolist()
            [1.0, 0.5, 0.25]
        """
        return self._probability(m, 0)

    def _after(self, n: Numbers, k: Numbers) -> Trials:
        return self.after(n)


def trials_after(model: Trials, n: Numbers, k: Numbers) -> Trials:
    """`model.after`, in one form for all models. Independent trials ignore the successes k."""
    return model._after(n, k)


def most_successes(model: Trials, trials: float) -> float:
    """A count of successes in so many trials that is all but never passed."""
    if traits_of(model).has_memory and isinstance(model, Defined) and trials > LONGEST_TABLE:
        return trials  # a user's chain has no law of so long a count
    count = model.count(trials)
    return largest(np.asarray(count.mean()) + 12 * np.sqrt(count.var()) + 20) or 1.0


def checked_progress(
    count: Numbers, trials: Numbers, names: Names = ("l", "time")
) -> tuple[Any, Any]:
    """Check a number of successes against the number of trials that gave them."""
    count = argument(names[0], count, whole)
    trials = argument(names[1], trials, whole)
    given = [value for value in (count, trials) if isinstance(value, Array)]
    xp = jnp if largest(count) is None or largest(trials) is None else np
    count, trials = xp.broadcast_arrays(xp.asarray(count), xp.asarray(trials))
    ok = require(count <= trials, names[0], count, f"at most {names[1]}")
    return beside(given, (count, trials)) if xp is np else (jnp.where(ok, count, np.nan), trials)


def _chance(model: Trials, m: Array, k: Array) -> Array:
    return jnp.where(k < m, rule_of(model).chances(m - 1, k)[0], np.nan)


def _transitions(model: Trials, n: Array, rows: int, columns: int) -> Array:
    k = jnp.minimum(jnp.arange(rows, dtype=n.dtype), n)
    success, failure = (jnp.broadcast_to(x, k.shape) for x in rule_of(model).chances(n, k))
    return jnp.diag(failure) + jnp.diag(success[:-1], 1)


def _count_table(model: Trials, rows: int, columns: int) -> Array:
    return count_rows(rule_of(model), rows - 1, columns)


def _success_time_table(model: Trials, rows: int, columns: int) -> Array:
    k, index = jnp.meshgrid(
        *(jnp.arange(size - 1, dtype=dtype_of(model)) for size in (columns, rows))
    )
    table = log_then(
        count_rows(rule_of(model), rows - 2, columns - 1), rule_of(model).log_chances(index, k)[0]
    )
    return jnp.pad(table, ((1, 0), (1, 0)), constant_values=-np.inf).at[0, 0].set(0)
