"""Waiting times held as a life table."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Arrays, Names, Values
from hbjax._numerics.grid import Grid
from hbjax.data._arrays import positions
from hbjax.data._exposure import Exposure, LogHazards, snap
from hbjax.data._forms.waits import ExactWaitForm, WaitForm
from hbjax.data._risk import RiskTable

_COUNTS = "successes", "failures"


class CountTable(WaitForm):
    """Successes and failures in each of T rows, of which the first `horizon` were observed."""

    _leaves: ClassVar[Names] = ("subjects", "horizon", "successes", "failures", "unstarted")
    optional: ClassVar = {"unstarted": 0.0}
    subjects: Array
    horizon: Array
    successes: Array
    failures: Array
    unstarted: Array  # subjects who have not finished a trial, and so tell a likelihood nothing

    def design_parts(self) -> Sequence[Values]:
        return self.subjects, self.retention()

    def shown_by(self, last: Values) -> Values:
        """Which rows of each replicate are over after this period."""
        return np.arange(self.successes.shape[-1]) < last[..., None]

    def censored_at(self, period: Values) -> Self:
        shown = self.shown_by(np.asarray(period)[..., None])
        counts = {k: np.where(shown, getattr(self, k), 0) for k in _COUNTS}
        horizon = np.minimum(self.horizon, shown.sum(axis=-1)).astype(self.dtype)
        return self._replace(horizon=horizon, **counts)

    def retention(self) -> Array:
        """For each replicate and trial, the share of its survivors who are followed to the next."""
        xp = namespace(self.failures)
        none = xp.zeros_like(self.failures[..., :1])
        followed = xp.concatenate([(self.successes + self.failures)[..., 1:], none], axis=-1)
        survivors = self.failures
        share = xp.where(survivors > 0, followed / xp.where(survivors > 0, survivors, 1), 1.0)
        trials = positions(share, 1).astype(share.dtype)
        return xp.where(trials < self.horizon[..., None], share, 0.0)


class TableForm(CountTable, ExactWaitForm):
    """A life table: row j is trial j + 1."""

    @property
    def risk_rows(self) -> int:
        return math.prod(self.successes.shape[-2:])

    def risk_table(self) -> RiskTable:
        return risk_table_of(self.successes, self.failures, self.unstarted)

    def grid(self, fine: bool) -> Grid:
        return Grid(self.successes.shape[-1])

    @property
    def most_trials(self) -> float:
        return self.successes.shape[-1]

    def exposure(self) -> Exposure:
        return Exposure.dense(self.successes.sum(axis=0), self.failures.sum(axis=0))

    def expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        grid = self.grid(fine=True)
        index = grid.nodes(self.dtype)
        followed = jnp.cumprod(jnp.concatenate([self.subjects[:, None], self.retention()], 1), 1)
        return index, followed[:, :-1].sum(axis=0) * jnp.exp(grid.cumulate(log_hazards(index)[1]))


def risk_table_of(successes: Array, failures: Array, unstarted: Array) -> RiskTable:
    """From one data set's counts, with a row for each replicate and a column for each period."""
    at_risk = successes + failures
    lost = snap(failures - jnp.pad(at_risk[:, 1:], ((0, 0), (0, 1))), 4 * failures)
    from_period_0 = lambda counts: jnp.pad(counts.sum(axis=0), (1, 0))
    at_risk, events, lost = map(from_period_0, (at_risk, successes, jnp.maximum(lost, 0)))
    time = jnp.arange(len(events), dtype=events.dtype)
    censored = lost.at[0].set(unstarted.sum())
    return RiskTable.of(time, at_risk, events, censored, active=censored)
