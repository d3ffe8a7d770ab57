"""The rows of the likelihood of custom trials, and each row's term."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._numerics.elementary import times_log
from hbjax._numerics.grid import Grid
from hbjax.data import Exposure, TableForm, TrialForm
from hbjax.laws import LONGEST, definition_of, rule_of
from hbjax.models import CustomTrials

# Past this many trials, a `log_survival` is asked only at the head and at the times seen.
_LONGEST_DENSE = 4096
_HEAD = 32


def dense_grid(data: TrialForm) -> Grid:
    """Every trial that the data may hold, up to the limit unless they are a table."""
    return Grid(LONGEST if data.most_trials == np.inf else int(data.most_trials))


class TrialRows(NamedTuple):
    """Outcomes at some trials. With `runs`, there are that many failures at all up to each."""

    trial: Array
    successes: Array
    failures: Array
    runs: Array | None = None

    @staticmethod
    def are_dense(model: type[CustomTrials], data: TrialForm) -> bool:
        """Whether every trial gets a row. Only a `log_survival` can skip some."""
        short = data.most_trials <= _LONGEST_DENSE or isinstance(data, TableForm)
        return short or definition_of(model).log_survival is None

    @classmethod
    def of(cls, model: type[CustomTrials], data: TrialForm) -> "TrialRows":
        """The rows of one data set. The first is NaN if it is bad, or too long."""
        exposure = data.exposure()
        bad = data.is_bad()
        if exposure.ends is None or cls.are_dense(model, data):
            grid = dense_grid(data)
            rows = cls(grid.nodes(data.dtype) + 1, *exposure.on(grid))
            bad |= exposure.last_index() >= grid.size
        else:
            rows = cls._sparse(exposure, exposure.ends)
        return rows._replace(successes=rows.successes.at[0].add(jnp.where(bad, np.nan, 0.0)))

    @classmethod
    def _sparse(cls, exposure: Exposure, ends: Array) -> "TrialRows":
        """A row for each of the first trials, where most outcomes are, and then for each other."""
        grid = Grid(_HEAD)
        index = exposure.index
        is_late = index >= _HEAD
        long_runs = jnp.where(ends > _HEAD, exposure.runs, 0)
        # The head has counted the start of each long run already, so that part is taken off.
        overlap = jnp.zeros(_HEAD, ends.dtype).at[-1].set(-long_runs.sum())
        head = cls(grid.nodes(ends.dtype) + 1, *exposure.on(grid), overlap)
        late_successes = jnp.where(is_late, exposure.successes, 0)
        late_failures = jnp.where(is_late, exposure.failures, 0)
        late = cls(index + 1, late_successes, late_failures, 0 * index)
        runs = cls(ends, 0 * ends, 0 * ends, long_runs)
        return jax.tree.map(lambda *columns: jnp.concatenate(columns), head, late, runs)

    @property
    def used(self) -> Array:
        seen = (self.successes != 0) | (self.failures != 0)
        return seen if self.runs is None else seen | (self.runs != 0)

    @property
    def counts(self) -> Arrays:
        """The successes, the failures and any runs."""
        outcomes = self.successes, self.failures
        return outcomes if self.runs is None else (*outcomes, self.runs)

    def logs(self, model: CustomTrials) -> Arrays:
        """The log-probability of each of one row's `counts`."""
        rule = rule_of(model)
        chances = rule.log_chances(jnp.maximum(self.trial, 1) - 1)
        return chances if self.runs is None else (*chances, rule.log_no_success(self.trial))

    def term(self, model: CustomTrials) -> Array:
        """One row's share of the log-likelihood."""
        return functools.reduce(jnp.add, map(times_log, self.counts, self.logs(model)))
