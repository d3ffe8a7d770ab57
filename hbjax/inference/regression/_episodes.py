"""A regression's rows as stretches of trials, and the subjects that they belong to."""

from collections.abc import Collection, Hashable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from hbjax._runtime import FEW_ROWS
from hbjax.data import WaitingTimes, checked_times, factorize

# A model without a closed form for its survival is asked about so many trials at a time.
PIECE = 8
_MANY_PIECES = 2**14  # in one block of a large job; blocks of one size share a compiled program


class Episodes(NamedTuple):
    """After `entry` trials, each row has so many failures, and then perhaps a success."""

    entry: np.ndarray
    failures: np.ndarray
    events: np.ndarray  # 1 unless censored
    weights: np.ndarray

    @classmethod
    def of(
        cls, times: Any, censored: Any, weights: Any, entry: Any, ids: Collection[Hashable] | None
    ) -> tuple[Self, float]:
        """The rows of `regress`'s arguments, and the number of subjects that they belong to."""
        (time, is_censored, weight, start), _ = checked_times(times, censored, weights, entry)
        if time.ndim != 1:
            raise ValueError(
                f"times must have one axis, with an entry for each row, but has shape {time.shape}"
            )
        weight = np.ascontiguousarray(weight, float)
        subjects = weight.sum()
        if ids is not None:
            given_entry = None if entry is None else start
            start, subjects = _joined(ids, time, is_censored, weight, given_entry)
        failures = time - 1 + is_censored - start
        return cls(start, failures, 1 - is_censored, weight), subjects

    @property
    def end(self) -> np.ndarray:
        """The number of each row's last trial."""
        return self.entry + self.failures + self.events

    def total(self, column: np.ndarray) -> float:
        """The weighted sum of a value for each row."""
        return np.einsum("i,i", self.weights, column)

    def pooled(self) -> WaitingTimes:
        """All the rows as one data set, without their covariates."""
        entry = self.entry if self.entry.any() else None
        censored = 1 - self.events
        return WaitingTimes.from_times(
            self.end, censored=censored, weights=self.weights, entry=entry
        )

    def up_to(self, last: float) -> Self:
        """The episodes, censored after the trial `last`."""
        entry = np.minimum(self.entry, last)
        failures = np.minimum(self.failures, last - entry)
        return type(self)(entry, failures, self.events * (self.end <= last), self.weights)

    def in_pieces(self) -> Iterator[tuple[np.ndarray, Self]]:
        """Cut the episodes into pieces of up to `PIECE` trials, and yield them in equal blocks.

        Each block comes as (the row of each piece, the pieces). Pieces of weight 0 fill the last.
        """
        trials = np.where(self.weights > 0, self.failures + self.events, 0)
        # The pieces are numbered through all rows. A row has the numbers from `starts` to `ends`.
        counts = np.ceil(trials / PIECE).astype(np.int64)
        ends = np.cumsum(counts)
        starts = ends - counts
        total = ends[-1]
        block = FEW_ROWS if total <= 4 * FEW_ROWS else _MANY_PIECES
        for first in range(0, max(total, 1), block):
            numbers = np.arange(first, first + block)
            rows = np.searchsorted(ends, numbers, side="right").clip(max=len(ends) - 1)
            trials_before = PIECE * (numbers - starts[rows]).astype(self.entry.dtype)
            entry, failures, events, weights = (column[rows] for column in self)
            failures = np.minimum(failures - trials_before, PIECE)
            events = events * (failures < PIECE)  # only a row's last piece has room for its event
            weights = weights * (numbers < total)
            yield rows, type(self)(entry + trials_before, failures, events, weights)


def _joined(
    ids: Any, time: np.ndarray, censored: np.ndarray, weight: np.ndarray, entry: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Check the episodes of each id, and give each row's entry and the number of subjects.

    Without `entry`, an episode starts where the subject's previous one ended.
    """
    codes, labels = factorize("id", ids)
    if len(codes) != len(time):
        raise ValueError(f"id has {len(codes):,} entries, but there are {len(time):,} times")
    used = np.flatnonzero(weight > 0)
    order = used[np.lexsort((time[used], codes[used]))]
    same_subject = codes[order[1:]] == codes[order[:-1]]
    # Each pair (earlier[i], later[i]) is two rows of one subject that follow each other.
    earlier = order[:-1][same_subject]
    later = order[1:][same_subject]

    def refuse(faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            first = earlier[faulty.argmax()]
            second = later[faulty.argmax()]
            raise ValueError(f"rows {first} and {second} of id {labels[codes[first]]!r} {problem}")

    if entry is None:
        remedy = "Each episode's time is the subject's age at its end, and not its length"
        refuse(time[later] == time[earlier], f"have the same time. {remedy}")
        entry = np.zeros_like(time)
        entry[later] = time[earlier]
    refuse(entry[later] < time[earlier], "overlap: one has its entry before the other's time")
    remedy = "Censor every episode but the last, and give a subject who comes back a new id"
    refuse(censored[earlier] == 0, f"go on after the event. {remedy}")
    refuse(weight[later] != weight[earlier], "differ in weight, so the subjects cannot be counted")
    return entry, weight.sum() - weight[later].sum()
