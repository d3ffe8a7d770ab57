"""Whole sequences of trials, held as the times of their successes."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import (
    common_shape,
    float_type,
    is_traced,
    is_whole,
    largest,
    namespace,
    numbers,
    require,
    round_up,
    rounded_bound,
)
from hbjax._core.labels import Labels
from hbjax._core.text import counted
from hbjax._core.types import Arrays, Numbers, Values
from hbjax._numerics.grid import Grid
from hbjax.data._base import last_axis, positions, ragged, row_labels
from hbjax.data._constructor import constructor
from hbjax.data._exposure import Exposure, LogHazards, TrialData
from hbjax.data._records import checked_years, records_and_ties, without_missing
from hbjax.data._tally import as_codes, padded
from hbjax.data._transitions import Transitions


def _packed(times: Values) -> Values:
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
    """What `Sequences` hold for each replicate. The times rise, and are filled up with inf."""

    length: Array
    times: Array  # of the successes
    skipped: Array  # the trials that were not observed


def _of_whole(outcomes: np.ndarray) -> Hits | None:
    """The usual case, in one pass: nothing but 0 and 1."""
    places, (*batch, n) = np.flatnonzero(outcomes != 0), outcomes.shape
    if not outcomes.size or not np.all(outcomes.ravel()[places] == 1):
        return None
    (times,) = padded(places // n, [places % n + 1], math.prod(batch), min(n, 16))
    times = np.where(times > 0, times, np.inf).reshape(*batch, -1)
    return Hits._make([np.full(batch, float(n)), times, np.full((*batch, 1), np.inf)])


class Sequences(TrialData):
    """Sequences of successes and failures. Leading axes are separate data sets.

    Only the successes are stored, so a sequence costs what they cost, whatever its length.
    A list of sequences of unequal length is a batch.
    """

    _title = "Sequences"
    _unit = "trials"
    _padding = np.inf
    _leaves = ("_observed", "_length", "_times", "_skipped", "_ties", "_years")
    _optional: ClassVar = {"_ties": -1.0, "_years": [np.inf]}
    _static = ("_labels", "_extent", "_complete")
    _observed: Array
    _length: Array
    _times: Array
    _skipped: Array
    _ties: Array  # negative unless the successes are the records of a known series
    _years: Array  # of the successes, if they were given
    _complete: bool  # false if a trial is known to have been skipped

    @classmethod
    def _of(
        cls,
        dtype: np.dtype,
        sound: Values,
        hits: Hits,
        extent: float | None,
        labels: Labels | None,
        *optional: Values,
    ) -> "Sequences":
        length, times, skipped = hits
        xp = namespace(length, times, skipped)
        gaps = xp.isfinite(skipped).sum(axis=-1, dtype=length.dtype)
        complete = is_traced(gaps) or not gaps.any()
        skipped = skipped[..., :1] if complete and xp is np else skipped
        leaves = length - gaps, length, _packed(times), _packed(skipped), *optional
        static = {"_extent": rounded_bound(extent, 16), "_complete": complete}
        return cls._single(dtype, sound, labels, leaves, **static)

    @classmethod
    @constructor
    def from_outcomes(cls, x: Numbers) -> "Sequences":
        """One outcome for each trial on the last axis: 1, 0, or NaN for a trial not observed.

        Example:
            >>> Sequences.from_outcomes([1, 0, np.nan, 1])
            Sequences(3 trials)
        """
        outcomes = last_axis("x", ragged("x", x, np.nan), "the trials")
        xp, dtype, labels = namespace(outcomes), float_type(x), row_labels(x)
        if xp is np and (whole := _of_whole(outcomes)) is not None:
            sound = np.ones(whole.length.shape, bool)
            return cls._of(dtype, sound, whole, outcomes.shape[-1], labels)
        unseen, trial = xp.isnan(outcomes), positions(outcomes, 1)
        sound = require(unseen | (outcomes == 0) | (outcomes == 1), "x", outcomes, "0, 1 or NaN")
        length = xp.where(unseen, 0, trial).max(axis=-1, initial=0)
        times = xp.where(outcomes == 1, trial, np.inf)
        skipped = xp.where(unseen & (trial < length[..., None]), trial, np.inf)
        hits = Hits(length, times, skipped)
        return cls._of(dtype, sound.all(axis=-1), hits, outcomes.shape[-1], labels)

    @classmethod
    @constructor
    def from_success_times(cls, times: Numbers, n: Numbers) -> "Sequences":
        """The trials, counted from 1, at which successes fell among the first n.

        Args:
            times: Distinct times on the last axis, none above n. NaN and `inf` are padding.
            n: The number of trials of each sequence.
        """
        dtype, extent = float_type(times, n), largest(numbers("n", n))
        hits = last_axis("times", ragged("times", times, np.inf), "the successes")
        length = ragged("n", n, 0)
        xp = namespace(hits, length)
        batch = common_shape(**{"the batch of times": hits.shape[:-1], "n": length.shape})
        sound = require(is_whole(length, 0), "n", length, "a whole number >= 0")
        sound = xp.broadcast_to(sound, batch)
        hits = xp.broadcast_to(xp.where(xp.isnan(hits), np.inf, hits), batch + hits.shape[-1:])
        length, padding = xp.broadcast_to(length, batch), hits == np.inf
        inside = padding | (is_whole(hits, 1) & (hits <= length[..., None]))
        sound = sound & require(inside, "times", hits, "a whole number from 1 to n").all(axis=-1)
        hits = xp.sort(hits, axis=-1)
        # Where floats no longer count single trials, neighbours may round to one time.
        distinct = (hits[..., 1:] > hits[..., :-1]) | (hits[..., 1:] + 1 == hits[..., 1:])
        once = require(distinct, "a success time", hits[..., 1:], "given only once")
        sound = sound & once.all(axis=-1)
        none = xp.full((*batch, 1), np.inf)
        return cls._of(dtype, sound, Hits(length, hits, none), extent, row_labels(times))

    @classmethod
    def _of_present(
        cls, success: Values, present: Values, labels: Labels | None, *optional: Values
    ) -> "Sequences":
        """Sequences in which only the entries that are present count as trials."""
        xp = namespace(success, present)
        trial, batch = xp.cumsum(present, axis=-1).astype(float), present.shape[:-1]
        times, none = xp.where(success & present, trial, np.inf), xp.full((*batch, 1), np.inf)
        hits = Hits(xp.sum(present, axis=-1).astype(float), times, none)
        sound = np.ones(batch, bool)
        return cls._of(float_type(), sound, hits, present.shape[-1], labels, *optional)

    @classmethod
    @constructor
    def from_records(
        cls,
        series: Numbers,
        *,
        lower: bool = False,
        years: Numbers | None = None,
        missing: Numbers | None = None,
    ) -> "Sequences":
        """A success wherever a series sets a strict record; its first value is one.

        A value that only equals the record is no success, and is counted in `ties`.

        Args:
            series: Numbers on the last axis. NaN is left out, and is not counted as a trial: the
                m-th value that was seen of an iid series is a record with probability 1 / m.
            lower: Whether to count record lows.
            years: A rising number for each value, with which `plot.records` labels the records.
            missing: Codes that stand for NaN. Without it, a stray -9999 or 1e20 raises; `[]` says
                that there are no codes.

        Example:
            >>> Sequences.from_records([3.0, 1.0, 3.0, 4.0])
            Sequences(4 trials, 2 records, 1 tie)
        """
        given = last_axis("series", ragged("series", series, np.nan), "time")
        values = without_missing(given, missing)
        records, ties = records_and_ties(-values if lower else values)
        xp = namespace(values)
        present, optional = ~xp.isnan(values), [ties.sum(axis=-1)]
        if years is not None:
            optional.append(_packed(xp.where(records, checked_years(years, present), np.inf)))
        return cls._of_present(records, present, row_labels(series), *optional)

    @classmethod
    @constructor
    def from_tokens(cls, tokens: Any) -> "Sequences":
        """A success at the first occurrence of each token.

        Args:
            tokens: Words or other labels, a list of such lists, or an array with the tokens on
                its last axis. Under `jit` they must be numbers.

        Example:
            >>> int(Sequences.from_tokens("the cat saw the dog".split()).successes)
            4
        """
        codes, present = as_codes("tokens", tokens)
        xp = namespace(codes)
        order = xp.argsort(codes, axis=-1, stable=True)
        ranked = xp.take_along_axis(codes, order, axis=-1)
        changes = ranked[..., 1:] != ranked[..., :-1]
        new = xp.concatenate([xp.ones_like(present[..., :1]), changes], axis=-1)
        new = xp.take_along_axis(new, xp.argsort(order, axis=-1), axis=-1)
        return cls._of_present(new, present, None)

    @property
    def successes(self) -> Array:
        """The number of successes in each data set."""
        return (self._times < np.inf).sum(axis=(-2, -1))

    @property
    def ties(self) -> Array:
        """How many values equalled the record so far; NaN unless `from_records` made this.

        Rounding makes ties, and each may hide a record.
        """
        xp = namespace(self._ties)
        return xp.where(self._ties < 0, np.nan, self._ties).sum(axis=-1)

    @property
    def _are_records(self) -> bool:
        """Whether concrete data are known to be the records of series."""
        return bool(np.any(self._ties >= 0) or np.isfinite(self._years).any())

    def _record_years(self) -> Array:
        """The year of each success of each replicate, filled up with inf."""
        return self._years

    def _dated_from(self, first_year: int) -> Self:
        return self._replace(_years=self._times + (first_year - 1))

    def _contents(self) -> str:
        if np.isnan(self.ties):
            return super()._contents()
        records, ties = counted(self.successes, "record"), counted(self.ties, "tie")
        return f"{super()._contents()}, {records}, {ties}"

    def _hits(self) -> Hits:
        return Hits(self._length, self._times, self._skipped)

    def _within(self, bound: int | None) -> Self:
        """The same data with this static bound on their lengths, if those were traced."""
        return self._replace(_extent=rounded_bound(bound, 16)) if self._extent == np.inf else self

    def _transitions(self) -> Transitions:
        """Those of one data set. They are NaN if traced input had a gap, or passed its bound."""
        rows = Transitions.of_sequences(self._length, self._times, int(self._extent))
        unknown = jnp.isfinite(self._skipped).any() | (self._length > self._extent).any()
        return rows._replace(tally=rows.tally.at[0].add(jnp.where(unknown, np.nan, 0.0)))

    @property
    def _transition_rows(self) -> int:
        return int(self._extent) * self._replicates

    @property
    def _has_gaps(self) -> bool:
        return not self._complete

    def _grid(self, fine: bool) -> Grid:
        return Grid.covering(self._extent + (self._extent > 64), self._dtype, fine)

    def _design_parts(self) -> Sequence[Values]:
        return self._observed, self._length, self._skipped

    def _marks(self) -> tuple[Array, Array, Array]:
        """The indices of the successes and the skipped trials, and which of the two each is."""
        times = jnp.concatenate([self._times, self._skipped], axis=1)
        real, success = times < np.inf, (jnp.arange(times.shape[1]) < self._times.shape[1])[None]
        as_weight = lambda mask: mask.astype(times.dtype)
        index = jnp.where(real, times - 1, 0.0)
        return index, as_weight(real & success), as_weight(real & ~success)

    def _exposure(self) -> Exposure:
        index, successes, skipped = self._marks()
        runs = self._length, jnp.ones_like(self._length)
        return Exposure.sparse(index, successes, -(successes + skipped), *runs)

    def _expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        grid = dense or self._grid(fine=True)
        return grid.nodes(self._dtype), jnp.add(*self._exposure().on(grid))
