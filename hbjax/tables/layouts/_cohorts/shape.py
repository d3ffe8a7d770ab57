"""Finding the periods, the data sets and their sizes in a table by period."""

from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.across import cells_across, row_labels
from hbjax.tables.layouts._cohorts.cells import Cells
from hbjax.tables.layouts._cohorts.direction import period_columns, runs_across
from hbjax.tables.layouts._cohorts.down import cells_down


def has_periods_across(table: Table) -> bool:
    return bool(period_columns([c for c in table.columns if c.is_numeric or not c.sample]))


def cells_by_period(table: Table, counted: set[str]) -> Cells:
    """`counted` are the usual names of the column of values."""
    time, by = table.given("time"), table.given_groups()
    size = table.given("size") if isinstance(table.options.size, str) else None
    value = table.given("count") or table.given("value", "count")
    if time is None and value is None:
        family = period_columns([c for c in table.free if c.is_numeric or not c.sample])
        label = by or row_labels(table, family)
        if runs_across(table, None if by else label, family):
            return cells_across(table, label, family, size)
    return cells_down(table, by, size, counted)
