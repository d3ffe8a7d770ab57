"""A table by period, of any shape, as one list of cells."""

from typing import NamedTuple

import numpy as np

from hbjax._values import decimal
from hbjax._values.cells import any_number
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, Periods, parse_dates, period_numbers


class PeriodCells(NamedTuple):
    """The cells of a table by period, each with the label of its period and its data set."""

    values: Column  # the survivors or events, stacked if they fill several columns
    time: Column | None  # the label of each cell's period, if the table has such labels
    codes: np.ndarray  # the data set of each cell, from 0
    labels: list[str] | None  # of the data sets; None for a single one with no name
    sizes: np.ndarray | None  # of the data sets, if a column gives them

    @property
    def n_datasets(self) -> int:
        """The number of data sets."""
        return roles.count_groups(self.labels)

    def cohort_starts(self, table: Table, periods: Periods) -> np.ndarray | None:
        """The period of the calendar in which each data set began, if its label tells."""
        if not self.labels:
            return None
        if periods.unit is None:  # the periods are numbers, which may be years
            years = np.array([any_number(label) for label in self.labels], float)
            are_years = (years >= FIRST_YEAR).all() and periods.first.min() >= FIRST_YEAR
            return years if are_years else None
        if self.time is None or not self.time.is_date:
            return None
        dates = parse_dates(self.labels, table.options)
        return None if dates is None else period_numbers(dates, periods.unit)


def read_sizes(table: Table, column: Column, codes: np.ndarray) -> np.ndarray:
    """Each data set's size, from a column that gives it in one or more of the set's rows."""
    given = table.counts(column, blanks=True)
    # A size of 1.200 beside shares such as 80.5 is written in another style than they are.
    misread = column.where(decimal.ambiguous_mark) & (given % 1 > 0)
    table.check(column, ~misread, "is no whole number, with the decimal mark of the other cells")
    sizes = np.full(codes.max() + 1, np.nan)
    np.fmax.at(sizes, codes, given)
    table.check(column, ~np.isnan(sizes[codes]), "must be the size of its cohort")
    disagrees = given < sizes[codes]
    table.check(column, ~disagrees, "is not the size that another row gives its cohort")
    return sizes


def refuse_repeats(table: Table, time: Column, *keys: np.ndarray) -> None:
    """Refuse two cells that agree in all the keys, such as their data set and their period."""
    remedy = "" if time.is_header else "; name the columns of the groups with --by"
    table.strict_order(time, keys, f"occurs twice in one data set{remedy}")
