"""Whole sequences of trials, held as the times of their successes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jax import Array

from hbjax._core.checks import (
    common_shape,
    float_type,
    is_whole,
    largest,
    namespace,
    numbers,
    require,
)
from hbjax._core.labels import Labels
from hbjax._core.text import counted
from hbjax._core.types import Numbers, Values
from hbjax.data._arrays import last_axis, positions, ragged, row_labels
from hbjax.data._base import Data, data_with, form_of
from hbjax.data._constructor import constructor
from hbjax.data._forms.sequences import Hits, SequenceForm, packed_times
from hbjax.data._records import checked_years, records_and_ties, without_missing
from hbjax.data._tally import as_codes, padded


def _of_whole(outcomes: np.ndarray) -> Hits | None:
    """The usual case, in one pass: nothing but 0 and 1."""
    places = np.flatnonzero(outcomes != 0)
    *batch, n = outcomes.shape
    if not outcomes.size or not np.all(outcomes.ravel()[places] == 1):
        return None
    (times,) = padded(places // n, [places % n + 1], math.prod(batch), min(n, 16))
    times = np.where(times > 0, times, np.inf).reshape(*batch, -1)
    return Hits._make([np.full(batch, float(n)), times, np.full((*batch, 1), np.inf)])


class Sequences(Data[SequenceForm]):
    """Sequences of successes and failures. Leading axes are separate data sets.

    Only the successes are stored, so a sequence costs what they cost, whatever its length.
    A list of sequences of unequal length is a batch.

    Example:
        >>> import hbjax as hb
        >>> hb.Sequences.from_outcomes([[1, 0, 1], [1, 1]]).successes.tolist()
        [2, 2]
    """

    _form_types = (SequenceForm,)
    _unit = "trials"

    @classmethod
    @constructor
    def from_outcomes(cls, x: Numbers) -> Sequences:
        """Build the data from the outcome of each trial.

        Args:
            x: 1 for a success, 0 for a failure, or NaN for a trial that was not observed, on the
                last axis.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> Sequences.from_outcomes([1, 0, np.nan, 1])
            Sequences(3 trials)
        """
        outcomes = last_axis("x", ragged("x", x, np.nan), "the trials")
        xp = namespace(outcomes)
        dtype = float_type(x)
        labels = row_labels(x)
        if xp is np and (whole := _of_whole(outcomes)) is not None:
            sound = np.ones(whole.length.shape, bool)
            return data_with(cls, SequenceForm.of(dtype, sound, whole, outcomes.shape[-1]), labels)
        unseen = xp.isnan(outcomes)
        trial = positions(outcomes, 1)
        sound = require(unseen | (outcomes == 0) | (outcomes == 1), "x", outcomes, "0, 1 or NaN")
        length = xp.where(unseen, 0, trial).max(axis=-1, initial=0)
        times = xp.where(outcomes == 1, trial, np.inf)
        skipped = xp.where(unseen & (trial < length[..., None]), trial, np.inf)
        hits = Hits(length, times, skipped)
        form = SequenceForm.of(dtype, sound.all(axis=-1), hits, outcomes.shape[-1])
        return data_with(cls, form, labels)

    @classmethod
    @constructor
    def from_success_times(cls, times: Numbers, n: Numbers) -> Sequences:
        """The trials, counted from 1, at which successes fell among the first n.

        Args:
            times: Distinct times on the last axis, none above n. NaN and `inf` are padding.
            n: The number of trials of each sequence.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> import hbjax as hb
            >>> hb.Sequences.from_success_times([1, 4, 70], 1000)
            Sequences(1,000 trials)
        """
        dtype = float_type(times, n)
        extent = largest(numbers("n", n))
        hits = last_axis("times", ragged("times", times, np.inf), "the successes")
        length = ragged("n", n, 0)
        xp = namespace(hits, length)
        batch = common_shape(**{"the batch of times": hits.shape[:-1], "n": length.shape})
        sound = require(is_whole(length, 0), "n", length, "a whole number >= 0")
        sound = xp.broadcast_to(sound, batch)
        hits = xp.broadcast_to(xp.where(xp.isnan(hits), np.inf, hits), batch + hits.shape[-1:])
        length = xp.broadcast_to(length, batch)
        padding = hits == np.inf
        inside = padding | (is_whole(hits, 1) & (hits <= length[..., None]))
        sound = sound & require(inside, "times", hits, "a whole number from 1 to n").all(axis=-1)
        hits = xp.sort(hits, axis=-1)
        # Where floats no longer count single trials, neighbours may round to one time.
        distinct = (hits[..., 1:] > hits[..., :-1]) | (hits[..., 1:] + 1 == hits[..., 1:])
        once = require(distinct, "a success time", hits[..., 1:], "given only once")
        sound = sound & once.all(axis=-1)
        none = xp.full((*batch, 1), np.inf)
        form = SequenceForm.of(dtype, sound, Hits(length, hits, none), extent)
        return data_with(cls, form, row_labels(times))

    @classmethod
    def _of_present(
        cls, success: Values, present: Values, labels: Labels | None, *optional: Values
    ) -> Sequences:
        """Sequences in which only the entries that are present count as trials."""
        xp = namespace(success, present)
        trial = xp.cumsum(present, axis=-1).astype(float)
        batch = present.shape[:-1]
        times = xp.where(success & present, trial, np.inf)
        none = xp.full((*batch, 1), np.inf)
        hits = Hits(xp.sum(present, axis=-1).astype(float), times, none)
        sound = np.ones(batch, bool)
        form = SequenceForm.of(float_type(), sound, hits, present.shape[-1], *optional)
        return data_with(cls, form, labels)

    @classmethod
    @constructor
    def from_records(
        cls,
        series: Numbers,
        *,
        lower: bool = False,
        years: Numbers | None = None,
        missing: Numbers | None = None,
    ) -> Sequences:
        """A success wherever a series sets a strict record; its first value is one.

        A value that only equals the record is no success, and is counted in `ties`.

        Args:
            series: Numbers on the last axis. NaN is left out, and is not counted as a trial: the
                m-th value that was seen of an iid series is a record with probability 1 / m.
            lower: Whether to count record lows.
            years: A rising number for each value, with which `plot.records` labels the records.
            missing: Codes that stand for NaN. Without it, a stray -9999 or 1e20 raises; `[]` says
                that there are no codes.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> Sequences.from_records([3.0, 1.0, 3.0, 4.0])
            Sequences(4 trials, 2 records, 1 tie)
        """
        given = last_axis("series", ragged("series", series, np.nan), "time")
        values = without_missing(given, missing)
        records, ties = records_and_ties(-values if lower else values)
        xp = namespace(values)
        present = ~xp.isnan(values)
        optional = [ties.sum(axis=-1)]
        if years is not None:
            optional.append(packed_times(xp.where(records, checked_years(years, present), np.inf)))
        return cls._of_present(records, present, row_labels(series), *optional)

    @classmethod
    @constructor
    def from_tokens(cls, tokens: Any) -> Sequences:
        """A success at the first occurrence of each token.

        Args:
            tokens: Words or other labels, a list of such lists, or an array with the tokens on
                its last axis. Under `jit` they must be numbers.

        Returns:
            One data set, or a batch with one for each row.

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
        return form_of(self).successes

    @property
    def ties(self) -> Array:
        """How many values equalled the record so far; NaN unless `from_records` made this.

        Rounding makes ties, and each may hide a record.
        """
        return form_of(self).total_ties

    def _contents(self) -> str:
        if np.isnan(self.ties):
            return super()._contents()
        records = counted(self.successes, "record")
        ties = counted(self.ties, "tie")
        return f"{super()._contents()}, {records}, {ties}"
