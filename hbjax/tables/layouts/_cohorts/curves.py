"""Survivors as an array with a row for each data set."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hbjax.tables._column import Column
from hbjax.tables._questions import Offer
from hbjax.tables._table import Table


class SurvivorCurves(NamedTuple):
    """Three arrays of one shape, with a row for each data set.

    A row holds the values that are present, in the order of their periods, and then at least one
    NaN. So column 0 has each curve's first value, whichever period that is of.
    """

    values: np.ndarray  # the survivors
    periods: np.ndarray  # the period of each value
    positions: np.ndarray  # where each value stands in `column`, so that an error can name its cell
    column: Column  # the cells that the values were parsed from

    @classmethod
    def of(cls, column: Column, values: np.ndarray, periods: np.ndarray, codes: np.ndarray) -> Self:
        """Arrange a list of cells, given the value, the period and the data set of each."""
        order = np.lexsort((periods, codes))
        lengths = np.bincount(codes)
        curve_starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
        rank_in_curve = np.arange(len(order)) - curve_starts

        def arranged(ordered: np.ndarray) -> np.ndarray:
            array = np.full((len(lengths), lengths.max() + 1), np.nan)
            array[codes[order], rank_in_curve] = ordered
            return array

        curves = cls(arranged(values[order]), arranged(periods[order]), arranged(order), column)
        return curves.without()

    def _map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Apply one change to all three arrays."""
        return self._replace(
            values=change(self.values),
            periods=change(self.periods),
            positions=change(self.positions),
        )

    def without(self, mask: np.ndarray | bool = False) -> Self:
        """Drop the masked values and any that are NaN, and close the gaps to the left."""
        dropped = mask | np.isnan(self.values)
        order = np.argsort(dropped, axis=1, kind="stable")
        return self._map(lambda x: np.take_along_axis(np.where(dropped, np.nan, x), order, axis=1))

    def prepended(self, rows: np.ndarray, values: np.ndarray, periods: np.ndarray) -> Self:
        """Put one more value, with its period, at the start of the curves in the mask `rows`."""
        longer = self._map(lambda x: np.column_stack([x[:, 0], x]))
        longer.values[:, 0] = np.where(rows, values, np.nan)
        longer.periods[:, 0] = periods
        return longer.without()

    def refuse(self, table: Table, faulty: np.ndarray, problem: str, *offers: Offer) -> None:
        """Raise an error about the first value in the mask `faulty`, if there is one.

        The mask may cover only the first columns, or be a vector for column 0 alone.
        """
        if faulty.any():
            table.fail(self.column, self._first_position(faulty), problem, *offers)

    def describe_first(self, table: Table, mask: np.ndarray) -> str:
        """Quote the cell of the first value in a mask, and say where the user finds it."""
        return table.describe_cell(self.column, self._first_position(mask))

    def _first_position(self, mask: np.ndarray) -> int:
        mask = mask.reshape(len(self.positions), -1)
        return int(self.positions[:, : mask.shape[1]][mask][0])
