"""Waiting times held as rows of distinct times."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest, rounded_bound
from hbjax._core.types import Arrays, Pair, Values
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.grid import Grid
from hbjax._runtime import scan
from hbjax.data._exposure import Exposure, LogHazards
from hbjax.data._forms.base import Form
from hbjax.data._forms.waits import ExactWaitForm
from hbjax.data._risk import RiskTable

# Nearly all real times lie below this, and share one compiled grid.
_ORDINARY_EXTENT = 1e18


class RowForm(ExactWaitForm):
    """The weight of events, of censorings and of late entries at each of some times."""

    _leaves = ("subjects", "times", "events", "censored", "entered", "gone")
    optional: ClassVar = {"gone": [0.0]}
    _static = ("extent", "late")
    subjects: Array
    times: Array
    events: Array
    censored: Array
    entered: Array
    # Of the censored, those who left in the unfinished period after. It is one 0 if none did.
    gone: Array
    late: bool  # whether entries were given

    @classmethod
    def of(cls, dtype: np.dtype, sound: Values, columns: list, late: bool) -> Self:
        """`columns` are the leaves from `times` on."""
        if columns[0].shape[-1] == 0:
            columns = [np.zeros((*column.shape[:-1], 1)) for column in columns]
        times, events, censored, *_ = columns
        ordinary = not is_traced(times) and times.max(initial=0) < _ORDINARY_EXTENT
        leaves = (events + censored).sum(axis=-1), *columns
        extent = _ORDINARY_EXTENT if ordinary else np.inf
        return cls.single(dtype, sound, leaves, late=late, extent=extent)

    @property
    def columns(self) -> Arrays:
        return self.times, self.events, self.censored, self.entered

    @property
    def most_trials(self) -> float:
        return self.extent if self.extent < _ORDINARY_EXTENT else np.inf

    def tightened(self) -> Self:
        last = largest(self.times)
        return self if last is None else self._replace(extent=rounded_bound(last, 64))

    def rounded(self, small: bool) -> Self:
        """Many data sets repay a grid that ends where their times do. It has the same nodes."""
        return Form.rounded(self if small else self.tightened(), small)

    def design_parts(self) -> Sequence[Values]:
        """If nobody enters, and nobody is censored before the end, only that end matters."""
        seen = (self.events != 0) | (self.censored != 0)
        last = np.max(self.times, -1, initial=0, where=seen, keepdims=True)
        irregular = (self.entered != 0) | ((self.censored != 0) & (self.times < last))
        end = np.where((self.censored != 0).any(axis=-1, keepdims=True), last, -1)
        matter = irregular.any(axis=-1, keepdims=True)
        return self.subjects, end, *(column * matter for column in self.columns)

    def exposure(self) -> Exposure:
        before = jnp.maximum(self.times - 1, 0)
        ends = jnp.stack([before, self.times])
        runs = jnp.stack([self.events, self.censored - self.entered])
        return Exposure.sparse(before, self.events, jnp.zeros_like(before), ends, runs)

    @property
    def has_entries(self) -> bool:
        return self.late

    @property
    def risk_rows(self) -> int:
        return 2 * math.prod(self.times.shape[-2:])

    def risk_table(self) -> RiskTable:
        gone = jnp.broadcast_to(self.gone, self.times.shape)
        return RiskTable.of_rows(*map(jnp.ravel, (*self.columns, gone)))

    def censored_at(self, period: Values) -> Self:
        last = np.asarray(period, self.dtype)[..., None, None]
        times, events, censored, entered = map(np.asarray, self.columns)
        # Whoever entered later now enters and is censored at once, and so is never at risk.
        return self._replace(
            subjects=self.subjects - np.where(times > last, entered, 0).sum(axis=-1),
            times=np.minimum(times, last),
            events=np.where(times > last, 0, events),
            censored=np.where(times > last, events, 0) + censored,
            gone=np.zeros_like(self.gone[..., :1]),
        )

    def follow_up(self) -> tuple[Array, Array, Array]:
        """For each replicate, by rising time: the times, who enters then, and who is kept.

        The last is the share of those still followed who are not censored in that row. Within
        one time, events come first, then censorings, then entries.
        """
        zero = jnp.zeros_like(self.times)
        times = jnp.tile(self.times, (1, 3))
        order = jnp.argsort(times, axis=1, stable=True)
        by_time = lambda *parts: jnp.take_along_axis(jnp.concatenate(parts, axis=1), order, axis=1)
        leaving = by_time(self.events, self.censored, -self.entered)
        lost = by_time(zero, self.censored, zero)
        entering = by_time(zero, zero, self.entered)
        followed = jnp.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
        # Where everyone is censored, rounding must not leave a few to be followed for ever.
        kept = jnp.where(lost > 0, 1 - lost / jnp.where(lost > 0, followed, 1), 1.0)
        kept = jnp.where(kept < 8 * epsilon(kept), 0.0, kept)
        return jnp.take_along_axis(times, order, axis=1), entering, kept

    def expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        """The trials expected at index m are G(m) S(m).

        S is the model's survival. G is the number that would be followed if nobody succeeded: the
        censorings thin it at their observed rates, and one who enters at t adds 1 / S(t) to it.
        """
        grid = dense or Grid.covering(np.inf, self.dtype, fine=True)
        index = grid.nodes(self.dtype)
        log_success, log_failure = log_hazards(index)
        # The first trial is left out of the logarithm, since it may be impossible to fail.
        log_survival = grid.cumulate(log_failure.at[0].set(0))
        times, entering, kept = self.follow_up()
        at_entry = grid.interpolate(log_survival, times.ravel()).reshape(times.shape)
        joining = entering * jnp.exp(-jnp.where(entering > 0, at_entry, 0.0))
        from_the_start = jnp.maximum(self.subjects - self.entered.sum(axis=1), 0)

        def next_time(followed: Array, row: Pair) -> Pair:
            share_kept, joined = row
            after = followed * share_kept + joined
            return after, followed - after

        first_failure = jnp.exp(log_failure[0])
        at_first_trial = from_the_start * jnp.prod(jnp.where(times == 0, kept, 1.0), axis=1)
        kept = jnp.where(times == 0, 1.0, kept)
        for_ever, ending = scan(next_time, at_first_trial * first_failure, (kept.T, joining.T))
        ends = jnp.append(times.T, jnp.asarray(grid.top, times.dtype))
        followed = grid.runs(ends, jnp.append(ending, for_ever.sum()))
        trials = followed.at[0].set(at_first_trial.sum()) * jnp.exp(log_survival)

        # Under a harmonic hazard all who outlast the grid succeed later, and tell only about w1.
        # They are put at the last node, as the trials that give so many successes there.
        log_log_slope = (log_success[-1] - log_success[-2]) / jnp.diff(jnp.log(index[-2:]))[0]
        log_outlasting = grid.interpolate(log_survival, ends[-1:])[0]
        beyond = for_ever.sum() * jnp.exp(log_outlasting - log_success[-1])
        is_harmonic = (jnp.abs(log_log_slope + 1) < 0.01) & (beyond < np.inf)
        return index, trials.at[-1].add(jnp.where(is_harmonic, beyond, 0.0))
