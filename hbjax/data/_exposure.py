"""Successes and failures by trial index: what waiting times, sequences and walks all reduce to."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.pytree import Node
from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon, product
from hbjax._numerics.grid import Grid

# From indices to the log-probabilities of success and of failure there.
LogHazards = Callable[[Array], Pair]


def snap(total: Array, cancelled: Array) -> Array:
    """Make a difference exactly 0 where only rounding is left of it."""
    noise = jnp.abs(total) < 2 * epsilon(total) * cancelled
    return total - lax.stop_gradient(jnp.where(noise, total, 0.0))


class Exposure(Node):
    """One data set's outcomes. Index m is trial m + 1, or state m of a walk.

    There are `successes` and `failures` at each `index`, and `runs` further failures at every
    index below `ends`. Negative weights take failures away, as late entry does. Without `ends`,
    `index` is 0, 1, 2, ...
    """

    _leaves = ("index", "successes", "failures", "ends", "runs")
    index: Array
    successes: Array
    failures: Array
    ends: Array | None
    runs: Array

    @classmethod
    def dense(cls, successes: Array, failures: Array) -> "Exposure":
        index = jnp.arange(successes.shape[-1], dtype=successes.dtype)
        return cls._make(index=index, successes=successes, failures=failures, ends=None, runs=None)

    @classmethod
    def sparse(cls, *fields: Array) -> "Exposure":
        return cls._make(**{k: v.ravel() for k, v in zip(cls._leaves, fields, strict=True)})

    def on(self, grid: Grid) -> Pair:
        """The weights of success and of failure on the grid's nodes."""
        if self.ends is None:
            return self.successes, self.failures
        failures = grid.points(self.index, self.failures) + grid.runs(self.ends, self.runs)
        near = Grid(grid.head)
        taken = near.runs(self.ends, jnp.maximum(-self.runs, 0))
        failures = snap(failures, jnp.pad(4 * taken, (0, grid.size - grid.head)))
        return grid.points(self.index, self.successes), failures

    def _total(self, counts: Array, where: Array) -> Array:
        if self.ends is None:  # a batch of tables shares its indices, so this is one matrix product
            return product(where.astype(counts.dtype), counts)
        return jnp.sum(jnp.where(where, counts, 0.0))

    def successes_before(self, m: Array | float) -> Array:
        return self._total(self.successes, self.index < m)

    def successes_from(self, m: Array | float) -> Array:
        return self._total(self.successes, self.index >= m)

    def failures_before(self, m: Array | float) -> Array:
        total = self._total(self.failures, self.index < m)
        if self.ends is None:
            return total
        lengths = self.runs * jnp.minimum(self.ends, m)
        return snap(total + lengths.sum(), 4 * jnp.maximum(-lengths, 0).sum())

    def any_before(self, m: Array) -> Array:
        if self.ends is None:  # in a table, every trial up to the last was observed
            return m > 0
        return self.successes_before(m) + self.failures_before(m) > 0

    def last_success(self) -> Array:
        return jnp.max(jnp.where(self.successes > 0, self.index, 0.0))

    def last_index(self) -> Array:
        """The highest index at which anything was observed."""
        last = jnp.max(jnp.where((self.successes > 0) | (self.failures > 0), self.index, 0.0))
        if self.ends is None:
            return last
        return jnp.maximum(last, jnp.max(jnp.where(self.runs > 0, self.ends - 1, 0.0)))
