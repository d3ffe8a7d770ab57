"""Survivors as an array with a row for each data set."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hbjax.tables._column import Column
from hbjax.tables._questions import Offer
from hbjax.tables._table import Table


class Curves(NamedTuple):
    """Each row runs in the order of its periods, and is filled up with NaN."""

    values: np.ndarray
    periods: np.ndarray
    places: np.ndarray  # of the cells in `column`
    column: Column

    @classmethod
    def of(cls, column: Column, values: np.ndarray, periods: np.ndarray, codes: np.ndarray) -> Self:
        order = np.lexsort((periods, codes))
        lengths = np.bincount(codes)
        starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
        slots = codes[order], np.arange(len(order)) - starts
        tables = np.full((3, len(lengths), lengths.max() + 1), np.nan)
        tables[:, *slots] = values[order], periods[order], order
        return cls(tables[0], tables[1], tables[2], column).without()

    def _changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(
            change(self.values), change(self.periods), change(self.places), self.column
        )

    def without(self, cells: np.ndarray | bool = False) -> Self:
        """Less these cells, and those that have no value."""
        cells = cells | np.isnan(self.values)
        order = np.argsort(cells, axis=1, kind="stable")
        return self._changed(lambda x: np.take_along_axis(np.where(cells, np.nan, x), order, 1))

    def opened(self, rows: np.ndarray, values: np.ndarray, periods: np.ndarray) -> Self:
        """With one more value at the start of these rows."""
        longer = self._changed(lambda x: np.column_stack([x[:, 0], x]))
        longer.values[:, 0], longer.periods[:, 0] = np.where(rows, values, np.nan), periods
        return longer.without()

    def check(self, table: Table, faulty: np.ndarray, problem: str, *offers: Offer) -> None:
        """`faulty` is for the first columns."""
        if faulty.any():
            table.fail(self.column, self.first_place(faulty), problem, *offers)

    def first_place(self, cells: np.ndarray) -> int:
        cells = cells.reshape(len(self.places), -1)
        return int(self.places[:, : cells.shape[1]][cells][0])
