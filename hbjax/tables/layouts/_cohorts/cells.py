"""A table by period, of any shape, as one list of cells."""

from typing import NamedTuple

import numpy as np

from hbjax._values import decimal
from hbjax._values.cells import any_number
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, Periods, dates_in, in_units


class Cells(NamedTuple):
    values: Column
    time: Column | None
    codes: np.ndarray  # the data set of each
    labels: list[str] | None
    sizes: np.ndarray | None  # of the data sets, if a column gives them

    @property
    def sets(self) -> int:
        return len(self.labels or [0])

    def cohort_starts(self, table: Table, periods: Periods) -> np.ndarray | None:
        """The period of the calendar in which each data set began, if its label tells."""
        labels = self.labels or []
        years = np.array([any_number(label) for label in labels], float)
        if periods.unit is None:
            yearly = labels and min(periods.first.min(), *years) >= FIRST_YEAR
            return years if yearly and not np.isnan(years).any() else None
        dated = labels and self.time is not None and self.time.is_date
        dates = dates_in(labels, table.options) if dated else None
        return None if dates is None else in_units(dates, periods.unit)


def sizes_of(table: Table, size: Column | None, codes: np.ndarray) -> np.ndarray | None:
    if size is None:
        return None
    given, sizes = table.counts(size, blanks=True), np.full(codes.max() + 1, np.nan)
    doubtful = size.where(decimal.separator) & (given % 1 > 0)
    table.check(size, ~doubtful, "is no whole number, with the decimal mark of the other cells")
    np.fmax.at(sizes, codes, given)
    table.check(size, ~np.isnan(sizes[codes]), "must be the size of its cohort")
    table.check(size, ~(given < sizes[codes]), "is not the size that another row gives its cohort")
    return sizes


def refuse_repeats(table: Table, time: Column, *keys: np.ndarray) -> None:
    remedy = "" if time.heading else "; name the columns of the groups with --by"
    table.strict_order(time, keys, f"occurs twice in one data set{remedy}")
