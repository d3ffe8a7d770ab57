"""Finding the periods, the data sets and their sizes in a table by period."""

import re

from hbjax.tables._options import listed
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.across import cells_across, row_labels
from hbjax.tables.layouts._cohorts.cells import Cells
from hbjax.tables.layouts._cohorts.direction import period_columns, runs_across
from hbjax.tables.layouts._cohorts.down import cells_down

_SUMMARY = re.compile(r"all( \w+)?|(weighted )?(average|avg|mean)|overall", re.IGNORECASE)


def has_periods_across(table: Table) -> bool:
    return bool(period_columns([c for c in table.columns if c.is_numeric or not c.sample]))


def _drop_summaries(table: Table) -> None:
    """Among cohorts that are dates, a row such as "Average" would count the others again."""
    first = table.columns[0]
    if (
        first.is_date
        and (summaries := first.where(lambda cell: _SUMMARY.fullmatch(str(cell)))).any()
    ):
        table.options.warn(f"Left out as a summary: row {listed(table.lines[summaries].tolist())}.")
        table.keep(~summaries)


def cells_by_period(table: Table, counted: set[str]) -> Cells:
    """`counted` are the usual names of the column of values."""
    if not table.roles:
        _drop_summaries(table)
    time, by = table.given("time"), table.given_groups()
    size = table.given("size") if isinstance(table.options.size, str) else None
    value = table.given("count") or table.given("value", "count")
    if time is None and value is None:
        family = period_columns([c for c in table.free if c.is_numeric or not c.sample])
        label = by or row_labels(table, family)
        if runs_across(table, None if by else label, family):
            return cells_across(table, label, family, size)
    return cells_down(table, by, size, counted)
