"""Waiting times held as a life table."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Arrays, Names, Values
from hbjax._numerics.grid import Grid
from hbjax.data._base import positions
from hbjax.data._exposure import Exposure, LogHazards, TrialData, snap
from hbjax.data._risk import RiskTable

_COUNTS = "_successes", "_failures"


class TableForm(TrialData):
    """Successes and failures at each of the trials 1, ..., T; followed for `_horizon` trials."""

    _leaves: ClassVar[Names] = ("_subjects", "_horizon", "_successes", "_failures", "_unstarted")
    _optional: ClassVar = {"_unstarted": 0.0}
    _subjects: Array
    _horizon: Array
    _successes: Array
    _failures: Array
    _unstarted: Array  # subjects who have not finished a trial, and so tell a likelihood nothing

    def _grid(self, fine: bool) -> Grid:
        return Grid(self._successes.shape[-1])

    @property
    def _most_trials(self) -> float:
        return self._successes.shape[-1]

    def _design_parts(self) -> Sequence[Values]:
        return self._subjects, self._retention()

    def _exposure(self) -> Exposure:
        return Exposure.dense(self._successes.sum(axis=0), self._failures.sum(axis=0))

    def _risk_table(self) -> RiskTable:
        at_risk = self._successes + self._failures
        lost = snap(self._failures - jnp.pad(at_risk[:, 1:], ((0, 0), (0, 1))), 4 * self._failures)
        from_period_0 = lambda counts: jnp.pad(counts.sum(axis=0), (1, 0))
        at_risk, events, lost = map(from_period_0, (at_risk, self._successes, jnp.maximum(lost, 0)))
        time = jnp.arange(len(events), dtype=events.dtype)
        censored = lost.at[0].set(self._unstarted.sum())
        return RiskTable.of(time, at_risk, events, censored, active=censored)

    def _shown_by(self, last: Values) -> Values:
        """Which rows of each replicate are over after this period."""
        return np.arange(self._successes.shape[-1]) < last[..., None]

    def _censored_at(self, period: Values) -> Self:
        shown = self._shown_by(np.asarray(period)[..., None])
        counts = {k: np.where(shown, getattr(self, k), 0) for k in _COUNTS}
        horizon = np.minimum(self._horizon, shown.sum(axis=-1)).astype(self._dtype)
        return self._replace(_horizon=horizon, **counts)

    def _retention(self) -> Array:
        """For each replicate and trial, the share of its survivors who are followed to the next."""
        xp = namespace(self._failures)
        none = xp.zeros_like(self._failures[..., :1])
        followed = xp.concatenate([(self._successes + self._failures)[..., 1:], none], axis=-1)
        survivors = self._failures
        share = xp.where(survivors > 0, followed / xp.where(survivors > 0, survivors, 1), 1.0)
        trials = positions(share, 1).astype(share.dtype)
        return xp.where(trials < self._horizon[..., None], share, 0.0)

    def _expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        grid = self._grid(fine=True)
        index = grid.nodes(self._dtype)
        followed = jnp.cumprod(jnp.concatenate([self._subjects[:, None], self._retention()], 1), 1)
        return index, followed[:, :-1].sum(axis=0) * jnp.exp(grid.cumulate(log_hazards(index)[1]))
