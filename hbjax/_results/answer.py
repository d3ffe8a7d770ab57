"""What a `Prediction` and a `Forecast` share: figures that can be added, compared and printed."""

from __future__ import annotations

import math
from collections.abc import Hashable
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from hbjax._core.labels import BatchAxes, Labels, frame, place_of, resolve, row_names
from hbjax._core.text import Parts, Table, number, printable
from hbjax._core.types import Shape, Values
from hbjax._results.batched import Batched, Selection
from hbjax._results.figures import Figures, summed
from hbjax._runtime import hosted, on_host

# A report shows this many rows at most.
MOST_ROWS = 40


class Contrast(NamedTuple):
    """The names of two data sets, of which the second was subtracted from the first."""

    first: str
    second: str


class Answer(Batched):
    """Estimates with limits. The data sets that they are about are on their last `_rank` axes."""

    estimate: Array
    _rank: int | None  # None if the figures cannot be told apart by data set

    @property
    def _figures(self) -> Figures:
        raise NotImplementedError

    def _with(self, figures: Figures, rank: int, labels: Labels | None) -> Self:
        """Other figures for the same question."""
        raise NotImplementedError

    def _combined(self, figures: Figures, rank: int, contrast: Contrast | None) -> Self:
        """The same, under the title of a total or of a `contrast`."""
        raise NotImplementedError

    def _data_sets(self) -> BatchAxes:
        shape = self._data_set_axes()[1]
        labelled = self._labels is not None and shape[:1] == (len(self._labels),)
        return BatchAxes(shape, list(self._labels or ()) if labelled else None)

    def __getitem__(self, index: Any) -> Self:
        """Index the data sets as an array, or by a label or a list of labels."""
        sets = self._data_sets()
        skip = len(self._data_set_axes()[0])
        selection = Selection(sets.batch_shape, *resolve(sets, index))
        figures = selection.of(self._figures, skip)
        return self._with(figures, figures.estimate.ndim - skip, selection.labels)

    def _data_set_axes(self) -> tuple[Shape, Shape]:
        """The shapes before the data sets' axes, and of those axes."""
        if self._rank is None:
            raise ValueError(
                "these figures are not known to be one for each data set, so their errors cannot "
                "be combined. Write the sum or the difference in the function given to predict. "
                "If the result came through jit, vmap or tree.map, combine it before that"
            )
        shape = np.shape(self.estimate)
        split = len(shape) - self._rank
        return shape[:split], shape[split:]

    def total(self) -> Self:
        """The sum over all data sets, with limits that allow for the errors that they share.

        Returns:
            A result of the same kind without the batch's axes. One unknown figure makes it NaN.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.subscribers(hb.datasets.retention(), 1).total().estimate[0]))
            544
        """
        before, batch = self._data_set_axes()
        if not batch:
            return self

        def in_one_row(leaf: Values) -> Values:
            return leaf.reshape(*before, math.prod(batch), *leaf.shape[len(before + batch) :])

        def added_up(xp: ModuleType, figures: Figures) -> Figures:
            return summed(xp, jax.tree.map(in_one_row, figures))

        return self._combined(hosted(added_up)(on_host(self._figures)), 0, None)

    def difference(self, a: Hashable, b: Hashable) -> Self:
        """Data set `a` minus data set `b`, with limits that allow for the errors that they share.

        Args:
            a: A label, or a position along the first batch axis.
            b: The label or the position of the data set to subtract. Where the labels are numbers,
                two that are both labels are taken as labels.

        Returns:
            A result of the same kind without that axis.

        Example:
            >>> import hbjax as hb
            >>> shares = hb.forecast(hb.datasets.retention(), 6)
            >>> [round(float(x), 3) for x in shares.difference("high_end", "regular")]
            [0.255, 0.213, 0.296]
        """
        before, batch = self._data_set_axes()
        if not batch:
            raise ValueError("a difference needs a batch of data sets, and here is one")
        labels = self._data_sets().labels
        places = _places(a, b, labels, batch[0])
        if places[0] == places[1]:
            raise ValueError(f"a and b are {a!r} and {b!r}, which are the same data set")
        last_axis = len(before + batch) - 1

        def subtracted(xp: ModuleType, figures: Figures) -> Figures:
            def at(place: int) -> Figures:
                return jax.tree.map(lambda x: x[(slice(None),) * len(before) + (place,)], figures)

            side_by_side = lambda *pair: xp.stack(pair, axis=last_axis)
            return summed(xp, jax.tree.map(side_by_side, at(places[0]), at(places[1]).negated()))

        names = (printable(labels[i]) if labels else f"data set {i}" for i in places)
        found = hosted(subtracted)(on_host(self._figures))
        return self._combined(found, len(batch) - 1, Contrast(*names))

    @property
    def _entries(self) -> Shape:
        """The shape of one data set's figures."""
        shape = np.shape(self.estimate)
        return shape[: len(shape) - len(self.batch_shape)]

    def _columns(self) -> dict[str, np.ndarray]:
        return {k: by_data_set(self, getattr(self, k)) for k in ("estimate", "lower", "upper")}

    def to_frame(self) -> Any:
        """The figures as a pandas data frame. It needs the extra `frames`.

        Returns:
            A row for each figure, indexed by its data set's label.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention())
            >>> list(fit.predict(lambda model: model.probability(1)).to_frame())
            ['estimate', 'lower', 'upper']
        """
        sets = np.arange(math.prod(self.batch_shape))
        rows = frame(self, {}).iloc[np.repeat(sets, math.prod(self._entries))]
        return rows.assign(**self._columns())

    def _cells(self, name: str, values: np.ndarray) -> list[str]:
        """One column of the report, under its heading."""
        return [name, *map(number, values)]

    def _table(self) -> Table:
        columns = [self._cells(name, x[:MOST_ROWS]) for name, x in self._columns().items()]
        if self.batch_shape:
            names = row_names(self, MOST_ROWS)
            each = math.prod(self._entries)
            columns.insert(0, ["", *(names[row // each] for row in range(len(columns[0]) - 1))])
        return list(zip(*columns, strict=True))

    def _listing(self) -> Parts:
        """The table, and a word on any rows that it leaves out."""
        size = np.size(self.estimate)
        if size <= MOST_ROWS:
            return [self._table()]
        return [
            self._table(),
            f"These are the first {MOST_ROWS} of {size:,} rows; to_frame() has all.",
        ]


def by_data_set(answer: Answer, values: Values) -> np.ndarray:
    """Values of the answer's shape in the order of its rows: each data set's side by side."""
    shape = math.prod(answer._entries), math.prod(answer.batch_shape)
    return np.asarray(values).reshape(shape).T.ravel()


def _places(a: Any, b: Any, labels: list[Any] | None, size: int) -> list[int]:
    """The positions of two data sets that are given by label or by position."""
    known = labels or []

    def place(key: Any) -> int:
        is_position = isinstance(key, int | np.integer) and -size <= key < size
        if not is_position or (a in known and b in known):
            return place_of(key, known)
        if key in known and known.index(key) != key:
            raise ValueError(
                f"{key!r} is the label of one data set and the position of another. Give two "
                "labels, or labels as text"
            )
        return int(key) % size

    if repeated := [key for key in (a, b) if known.count(key) > 1 and a in known and b in known]:
        raise ValueError(f"several data sets are labelled {repeated[0]!r}, so it does not pick one")
    return [place(a), place(b)]
