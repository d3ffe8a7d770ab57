"""Sequences of trials, held as the times of their successes."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, namespace, round_up, rounded_bound
from hbjax._core.types import Arrays, Values
from hbjax._numerics.grid import Grid
from hbjax.data._exposure import Exposure, LogHazards
from hbjax.data._forms.trials import TrialForm
from hbjax.data._transitions import Transitions


def packed_times(times: Values) -> Values:
    """Times in rising order with `inf` last; concrete ones are cut to the width that they need."""
    xp = namespace(times)
    times = xp.sort(times, axis=-1)
    width = max(times.shape[-1], 1)
    if xp is np:
        width = round_up(max(np.isfinite(times).sum(axis=-1).max(initial=0), min(width, 16)))
    times = times[..., :width]
    padding = [(0, 0)] * (times.ndim - 1) + [(0, width - times.shape[-1])]
    return xp.pad(times, padding, constant_values=np.inf)


class Hits(NamedTuple):
    """The outcomes of each replicate. The times rise, and are filled up with inf."""

    length: Array
    times: Array  # of the successes
    skipped: Array  # the trials that were not observed


class SequenceForm(TrialForm):
    """Only the successes and the gaps are stored, so the length of a sequence costs nothing."""

    padding = np.inf
    _leaves = ("observed", "length", "times", "skipped", "ties", "years")
    optional: ClassVar = {"ties": -1.0, "years": [np.inf]}
    _static = ("extent", "complete")
    observed: Array
    length: Array
    times: Array
    skipped: Array
    ties: Array  # negative unless the successes are the records of a known series
    years: Array  # of the successes, if they were given
    complete: bool  # false if a trial is known to have been skipped

    @classmethod
    def of(
        cls,
        dtype: np.dtype,
        sound: Values,
        hits: Hits,
        extent: float | None,
        *optional: Values,
    ) -> Self:
        length, times, skipped = hits
        xp = namespace(length, times, skipped)
        gaps = xp.isfinite(skipped).sum(axis=-1, dtype=length.dtype)
        complete = is_traced(gaps) or not gaps.any()
        skipped = skipped[..., :1] if complete and xp is np else skipped
        leaves = length - gaps, length, packed_times(times), packed_times(skipped), *optional
        static = {"extent": rounded_bound(extent, 16), "complete": complete}
        return cls.single(dtype, sound, leaves, **static)

    @property
    def successes(self) -> Array:
        """The number of successes in each data set."""
        return (self.times < np.inf).sum(axis=(-2, -1))

    @property
    def total_ties(self) -> Array:
        """The ties of each data set; NaN unless its successes are the records of known series."""
        xp = namespace(self.ties)
        return xp.where(self.ties < 0, np.nan, self.ties).sum(axis=-1)

    @property
    def are_records(self) -> bool:
        """Whether concrete data are known to be the records of series."""
        return bool(np.any(self.ties >= 0) or np.isfinite(self.years).any())

    def hits(self) -> Hits:
        """The length, the successes and the gaps of each replicate."""
        return Hits(self.length, self.times, self.skipped)

    def within(self, bound: int | None) -> Self:
        """The same data with this static bound on their lengths, if those were traced."""
        return self._replace(extent=rounded_bound(bound, 16)) if self.extent == np.inf else self

    def transitions(self) -> Transitions:
        """One data set's transitions; NaN if traced input had a gap, or passed its bound."""
        rows = Transitions.of_sequences(self.length, self.times, int(self.extent))
        unknown = jnp.isfinite(self.skipped).any() | (self.length > self.extent).any()
        return rows._replace(tally=rows.tally.at[0].add(jnp.where(unknown, np.nan, 0.0)))

    @property
    def transition_rows(self) -> int:
        return int(self.extent) * self.replicates

    @property
    def has_gaps(self) -> bool:
        return not self.complete

    def grid(self, fine: bool) -> Grid:
        return Grid.covering(self.extent + (self.extent > 64), self.dtype, fine)

    def design_parts(self) -> Sequence[Values]:
        return self.observed, self.length, self.skipped

    def marks(self) -> tuple[Array, Array, Array]:
        """The indices of the successes and the skipped trials, and which of the two each is."""
        times = jnp.concatenate([self.times, self.skipped], axis=1)
        real = times < np.inf
        success = (jnp.arange(times.shape[1]) < self.times.shape[1])[None]
        as_weight = lambda mask: mask.astype(times.dtype)
        index = jnp.where(real, times - 1, 0.0)
        return index, as_weight(real & success), as_weight(real & ~success)

    def exposure(self) -> Exposure:
        index, successes, skipped = self.marks()
        runs = self.length, jnp.ones_like(self.length)
        return Exposure.sparse(index, successes, -(successes + skipped), *runs)

    def expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        grid = dense or self.grid(fine=True)
        return grid.nodes(self.dtype), jnp.add(*self.exposure().on(grid))
