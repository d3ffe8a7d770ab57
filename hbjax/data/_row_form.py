"""Waiting times held as rows of distinct times."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest, rounded_bound
from hbjax._core.labels import Labels
from hbjax._core.types import Arrays, Pair, Values
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.grid import Grid
from hbjax._runtime import scan
from hbjax.data._exposure import Exposure, LogHazards, TrialData
from hbjax.data._risk import RiskTable

# Nearly all real times lie below this, and share one compiled grid.
_ORDINARY_EXTENT = 1e18


class RowForm(TrialData):
    """The weight of events, of censorings and of late entries at each of some times."""

    _leaves = ("_subjects", "_times", "_events", "_censored", "_entered", "_gone")
    _optional: ClassVar = {"_gone": [0.0]}
    _static = ("_labels", "_extent", "_late")
    _subjects: Array
    _times: Array
    _events: Array
    _censored: Array
    _entered: Array
    # Of the censored, those who left in the unfinished period after. It is one 0 if none did.
    _gone: Array
    _late: bool  # whether entries were given

    @classmethod
    def of(
        cls, dtype: np.dtype, sound: Values, columns: list, labels: Labels | None, late: bool
    ) -> Self:
        """`columns` are the leaves from `_times` on."""
        if columns[0].shape[-1] == 0:
            columns = [np.zeros((*column.shape[:-1], 1)) for column in columns]
        times, events, censored, *_ = columns
        ordinary = not is_traced(times) and times.max(initial=0) < _ORDINARY_EXTENT
        leaves = (events + censored).sum(axis=-1), *columns
        extent = _ORDINARY_EXTENT if ordinary else np.inf
        return cls._single(dtype, sound, labels, leaves, _late=late, _extent=extent)

    @property
    def _columns(self) -> Arrays:
        return self._times, self._events, self._censored, self._entered

    @property
    def _most_trials(self) -> float:
        return self._extent if self._extent < _ORDINARY_EXTENT else np.inf

    def _tightened(self) -> Self:
        last = largest(self._times)
        return self if last is None else self._replace(_extent=rounded_bound(last, 64))

    def _rounded(self, small: bool) -> Self:
        """Many data sets repay a grid that ends where their times do. It has the same nodes."""
        return TrialData._rounded(self if small else self._tightened(), small)

    def _design_parts(self) -> Sequence[Values]:
        """If nobody enters, and nobody is censored before the end, only that end matters."""
        seen = (self._events != 0) | (self._censored != 0)
        last = np.max(self._times, -1, initial=0, where=seen, keepdims=True)
        irregular = (self._entered != 0) | ((self._censored != 0) & (self._times < last))
        end = np.where((self._censored != 0).any(axis=-1, keepdims=True), last, -1)
        matter = irregular.any(axis=-1, keepdims=True)
        return self._subjects, end, *(column * matter for column in self._columns)

    def _exposure(self) -> Exposure:
        before = jnp.maximum(self._times - 1, 0)
        ends = jnp.stack([before, self._times])
        runs = jnp.stack([self._events, self._censored - self._entered])
        return Exposure.sparse(before, self._events, jnp.zeros_like(before), ends, runs)

    @property
    def _has_entries(self) -> bool:
        return self._late

    @property
    def _risk_rows(self) -> int:
        return 2 * math.prod(self._times.shape[-2:])

    def _risk_table(self) -> RiskTable:
        gone = jnp.broadcast_to(self._gone, self._times.shape)
        return RiskTable.of_rows(*map(jnp.ravel, (*self._columns, gone)))

    def _censored_at(self, period: Values) -> Self:
        last = np.asarray(period, self._dtype)[..., None, None]
        times, events, censored, entered = map(np.asarray, self._columns)
        # Whoever entered later now enters and is censored at once, and so is never at risk.
        return self._replace(
            _subjects=self._subjects - np.where(times > last, entered, 0).sum(axis=-1),
            _times=np.minimum(times, last),
            _events=np.where(times > last, 0, events),
            _censored=np.where(times > last, events, 0) + censored,
            _gone=np.zeros_like(self._gone[..., :1]),
        )

    def _follow_up(self) -> tuple[Array, Array, Array]:
        """For each replicate, by rising time: the times, who enters then, and who is kept.

        The last is the share of those still followed who are not censored in that row. Within
        one time, events come first, then censorings, then entries.
        """
        zero = jnp.zeros_like(self._times)
        times = jnp.tile(self._times, (1, 3))
        order = jnp.argsort(times, axis=1, stable=True)
        by_time = lambda *parts: jnp.take_along_axis(jnp.concatenate(parts, axis=1), order, axis=1)
        leaving = by_time(self._events, self._censored, -self._entered)
        lost, entering = by_time(zero, self._censored, zero), by_time(zero, zero, self._entered)
        followed = jnp.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
        # Where everyone is censored, rounding must not leave a few to be followed for ever.
        kept = jnp.where(lost > 0, 1 - lost / jnp.where(lost > 0, followed, 1), 1.0)
        kept = jnp.where(kept < 8 * epsilon(kept), 0.0, kept)
        return jnp.take_along_axis(times, order, axis=1), entering, kept

    def _expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        grid = dense or Grid.covering(np.inf, self._dtype, fine=True)
        index = grid.nodes(self._dtype)
        log_success, log_failure = log_hazards(index)
        # The first trial is left out of the logarithm, since it may be impossible to fail.
        log_later = grid.cumulate(log_failure.at[0].set(0))
        times, entering, kept = self._follow_up()
        since = grid.interpolate(log_later, times.ravel()).reshape(times.shape)
        joining = entering * jnp.exp(-jnp.where(entering > 0, since, 0.0))
        present = jnp.maximum(self._subjects - self._entered.sum(axis=1), 0)

        def thin(followed: Array, row: Pair) -> Pair:
            after = followed * row[0] + row[1]
            return after, followed - after

        first = jnp.exp(log_failure[0])
        start = present * jnp.prod(jnp.where(times == 0, kept, 1.0), axis=1)
        kept = jnp.where(times == 0, 1.0, kept)
        always, ending = scan(thin, start * first, (kept.T, joining.T))
        ends = jnp.append(times.T, jnp.asarray(grid.top, times.dtype))
        weights = grid.runs(ends, jnp.append(ending, always.sum())).at[0].set(start.sum())
        trials = weights * jnp.exp(log_later)
        # Under a harmonic hazard all who outlast the grid succeed later, and tell only about w1.
        fall = (log_success[-1] - log_success[-2]) / jnp.diff(jnp.log(index[-2:]))[0]
        beyond = always.sum() * jnp.exp(grid.interpolate(log_later, ends[-1:])[0] - log_success[-1])
        harmonic = (jnp.abs(fall + 1) < 0.01) & (beyond < np.inf)
        return index, trials.at[-1].add(jnp.where(harmonic, beyond, 0.0))
