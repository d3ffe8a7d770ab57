"""Waiting times held as rows of distinct times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import is_traced
from hbjax._loops import scan
from hbjax.data._base import Labels
from hbjax.data._buckets import Buckets, buckets_for
from hbjax.data._exposure import Exposure, LogHazards
from hbjax.data._tally import distinct_rows, factorize, padded
from hbjax.data._waiting_times import WaitingTimes
from hbjax.special._elementary import epsilon
from hbjax.special._grid import Grid

# Nearly all real times lie below this, and share one compiled grid.
_ORDINARY_EXTENT = 1e18


class TimeRows(WaitingTimes):
    """The weight of events, of censorings and of late entries at each of some times."""

    _leaves = ("_subjects", "_times", "_events", "_censored", "_entered")
    _static = ("_labels", "_extent", "_late")
    _subjects: Array
    _times: Array
    _events: Array
    _censored: Array
    _entered: Array
    _extent: float  # a static bound on the times
    _late: bool  # whether entries were given

    @classmethod
    def of(
        cls, dtype: np.dtype, sound: Any, columns: list[Any], labels: Labels | None, late: bool
    ) -> "TimeRows":
        times, events, censored, entered = columns
        if times.shape[-1] == 0:
            times = events = censored = entered = np.zeros((*times.shape[:-1], 1))
        ordinary = not is_traced(times) and times.max(initial=0) < _ORDINARY_EXTENT
        return cls._single(
            dtype,
            sound,
            labels,
            _subjects=(events + censored).sum(axis=-1),
            _times=times,
            _events=events,
            _censored=censored,
            _entered=entered,
            _late=late,
            _extent=_ORDINARY_EXTENT if ordinary else np.inf,
        )

    def _grid(self, fine: bool) -> Grid:
        return Grid.covering(self._extent, self._dtype, fine)

    def _exposure(self) -> Exposure:
        before = jnp.maximum(self._times - 1, 0)
        return Exposure.sparse(
            before,
            self._events,
            jnp.zeros_like(before),
            jnp.stack([before, self._times]),
            jnp.stack([self._events, self._censored - self._entered]),
        )

    def _follow_up(self) -> tuple[Array, Array, Array]:
        """For each replicate, by rising time: the times, who enters then, and who is kept.

        The last is the share of those still followed who are not censored in that row. Within
        one time, events come first, then censorings, then entries.
        """
        zero = jnp.zeros_like(self._times)
        times = jnp.tile(self._times, (1, 3))
        order = jnp.argsort(times, axis=1, stable=True)
        leaving, lost, entering = (
            jnp.take_along_axis(jnp.concatenate(parts, axis=1), order, axis=1)
            for parts in [
                (self._events, self._censored, -self._entered),
                (zero, self._censored, zero),
                (zero, zero, self._entered),
            ]
        )
        followed = jnp.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
        # Where everyone is censored, rounding must not leave a few to be followed for ever.
        kept = jnp.where(lost > 0, 1 - lost / jnp.where(lost > 0, followed, 1), 1.0)
        kept = jnp.where(kept < 8 * epsilon(kept), 0.0, kept)
        return jnp.take_along_axis(times, order, axis=1), entering, kept

    def _expected_trials(self, log_hazards: LogHazards) -> tuple[Array, Array]:
        grid = Grid.covering(np.inf, self._dtype, fine=True)
        index = grid.nodes(self._dtype)
        log_success, log_failure = log_hazards(index)
        # The first trial is left out of the logarithm, since it may be impossible to fail.
        log_later = grid.cumulate(log_failure.at[0].set(0))
        times, entering, kept = self._follow_up()
        since = grid.interpolate(log_later, times.ravel()).reshape(times.shape)
        joining = entering * jnp.exp(-jnp.where(entering > 0, since, 0.0))
        present = jnp.maximum(self._subjects - self._entered.sum(axis=1), 0)

        def thin(followed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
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
        return index, trials.at[-1].add(
            jnp.where((jnp.abs(fall + 1) < 0.01) & (beyond < np.inf), beyond, 0.0)
        )


def grouped(dtype: np.dtype, columns: list[Any], by: Any, shape: tuple[int, ...]) -> WaitingTimes:
    codes, labels = factorize("by", by)
    if codes.shape != shape:
        raise ValueError(f"by has shape {codes.shape}, but times has shape {shape}")
    late = columns[0].shape != shape
    codes = np.resize(codes, columns[0].shape)  # late entries are rows of their own
    group, times, totals = distinct_rows(codes, columns[0], columns[1:], len(labels))
    columns = [times, *totals]

    def batch_of(members: np.ndarray) -> TimeRows:
        rows = np.isin(group, members)
        tables = padded(
            np.searchsorted(members, group[rows]),
            [c[rows] for c in columns],
            len(members),
            len(codes),
        )
        return TimeRows.of(dtype, np.ones(len(members), bool), tables, None, late)

    buckets = buckets_for(np.bincount(group, minlength=len(labels)))
    data = (
        batch_of(np.arange(len(labels)))
        if buckets is None
        else Buckets.of(list(map(batch_of, buckets)), buckets)
    )
    return data.with_labels(labels)  # type: ignore[return-value]
