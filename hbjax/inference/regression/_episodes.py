"""A regression's rows as stretches of trials, and the subjects that they belong to."""

from collections.abc import Collection, Hashable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from hbjax._runtime import FEW_ROWS
from hbjax.data import WaitingTimes, checked_times, factorize

# A model without a closed form for its survival is asked about so many trials at a time.
PIECE = 8
_MANY_PIECES = 2**14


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
        """The rows, and the number of subjects."""
        (time, flag, weight, start), _ = checked_times(times, censored, weights, entry)
        if time.ndim != 1:
            raise ValueError(
                f"times must have one axis, with an entry for each row, but has shape {time.shape}"
            )
        weight = np.ascontiguousarray(weight, float)
        subjects = weight.sum()
        if ids is not None:
            start, subjects = _joined(ids, time, flag, weight, None if entry is None else start)
        return cls(start, time - 1 + flag - start, 1 - flag, weight), subjects

    @property
    def end(self) -> np.ndarray:
        """The last trial of each."""
        return self.entry + self.failures + self.events

    def total(self, column: np.ndarray) -> float:
        return np.einsum("i,i", self.weights, column)

    def pooled(self) -> WaitingTimes:
        """All as one data set, without their covariates."""
        entry = self.entry if self.entry.any() else None
        censored = 1 - self.events
        return WaitingTimes.from_times(
            self.end, censored=censored, weights=self.weights, entry=entry
        )

    def up_to(self, last: float) -> Self:
        """Censored after this trial."""
        entry = np.minimum(self.entry, last)
        failures = np.minimum(self.failures, last - entry)
        return type(self)(entry, failures, self.events * (self.end <= last), self.weights)

    def in_pieces(self) -> Iterator[tuple[np.ndarray, Self]]:
        """Cut into episodes of up to `PIECE` trials: blocks of them, with the row of each."""
        trials = np.where(self.weights > 0, self.failures + self.events, 0)
        counts = np.ceil(trials / PIECE).astype(np.int64)
        ends = np.cumsum(counts)
        size = FEW_ROWS if ends[-1] <= 4 * FEW_ROWS else _MANY_PIECES
        for start in range(0, max(ends[-1], 1), size):
            places = np.arange(start, start + size)
            rows = np.searchsorted(ends, places, side="right").clip(max=len(ends) - 1)
            done = PIECE * (places - (ends - counts)[rows]).astype(self.entry.dtype)
            entry, failures, events, weights = (column[rows] for column in self)
            failures = np.minimum(failures - done, PIECE)
            real = places < ends[-1]
            yield (
                rows,
                type(self)(entry + done, failures, events * (failures < PIECE), weights * real),
            )


def _joined(
    ids: Any, time: np.ndarray, censored: np.ndarray, weight: np.ndarray, entry: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Each row's entry, and the number of subjects. By default an episode follows the last."""
    codes, labels = factorize("id", ids)
    if len(codes) != len(time):
        raise ValueError(f"id has {len(codes):,} entries, but there are {len(time):,} times")
    used = np.flatnonzero(weight > 0)
    order = used[np.lexsort((time[used], codes[used]))]
    same_subject = codes[order[1:]] == codes[order[:-1]]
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
