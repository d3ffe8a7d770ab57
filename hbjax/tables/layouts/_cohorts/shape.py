"""Finding the periods, the data sets and their sizes in a table by period."""

import re

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.across import find_across, row_labels
from hbjax.tables.layouts._cohorts.cells import Cells, sizes_of
from hbjax.tables.layouts._cohorts.direction import period_columns, runs_across
from hbjax.tables.layouts._cohorts.down import find_down

_SUMMARY = re.compile(r"all( \w+)?|(weighted )?(average|avg|mean)|overall", re.IGNORECASE)
_MOST_CELLS = 10**7


def has_periods_across(table: Table) -> bool:
    return bool(period_columns([c for c in table.columns if c.is_numeric or not c.sample]))


def _drop_summaries(table: Table) -> None:
    """Among cohorts that are dates, a row such as "Average" would count the others again."""
    dated = next((column for column in table.columns[:2] if column.is_date), None)
    if dated and (summaries := dated.where(lambda cell: _SUMMARY.fullmatch(str(cell)))).any():
        table.options.warn(f"Left out as a summary: row {listed(table.lines[summaries].tolist())}.")
        table.keep(~summaries)


def find_periods(table: Table, counted: set[str]) -> None:
    """`counted` are the usual names of the column of values."""
    if not table.roles:
        _drop_summaries(table)
    time, by = table.given("time"), table.given_groups()
    if isinstance(table.options.use("size"), str):
        table.given("size")
    value = table.given("count") or table.given("value", "count")
    if time is None and value is None:
        family = period_columns([c for c in table.free if c.is_numeric or not c.sample])
        label = by or row_labels(table, family)
        if runs_across(table, None if by else label, family):
            return find_across(table, label, family)
    find_down(table, counted)


def _sums_up(values: np.ndarray, others: np.ndarray, is_unlike: bool) -> bool:
    """Whether a data set is the others' sum or mean; or with an unlike label, some average."""
    shared = ~np.isnan(values) & (np.sum(~np.isnan(others), axis=0) > 1)
    values, others = values[shared], others[:, shared]
    if len(values) < 2:
        return False
    low, high = np.nanmin(others, axis=0), np.nanmax(others, axis=0)
    rounding = np.where((values % 1 == 0) & (high > 1), 0.5, 0.002 * values)
    is_mean = (abs(values - np.nanmean(others, axis=0)) <= rounding).all()
    between = ((low - rounding <= values) & (values <= high + rounding)).all()
    is_sum = values.any() and np.allclose(values, np.nansum(others, axis=0))
    return bool(
        is_sum or (is_mean and (high - low > 20 * rounding).any()) or (is_unlike and between)
    )


def _ask_about_summaries(table: Table, cells: Cells) -> None:
    labels, wordy = cells.labels or [], lambda label: not re.search(r"\d", label)
    if len(labels) < 3 or cells.time is None or table.says_none("ignore"):
        return
    suspects = [
        i for i in (0, len(labels) - 1) if wordy(labels[i]) and labels.count(labels[i]) == 1
    ]
    if not suspects:
        return
    times, periods = cells.time.encoded
    if len(labels) * len(periods) > _MOST_CELLS:
        return
    grid = np.full((len(labels), len(periods)), np.nan)
    grid[cells.codes, times] = cells.values.rough_numbers()
    for code in suspects:
        if _sums_up(grid[code], np.delete(grid, code, axis=0), sum(map(wordy, labels)) == 1):
            raise Question(
                f"is {labels[code]!r} the sum or an average of the other data sets?",
                offer("if so", missing=labels[code]),
                offer("if it is one more", ignore="none"),
            )


def _refuse_payments(table: Table, cells: Cells) -> None:
    """Amounts by customer and date look like many data sets. But they do not fall."""
    group, time = table.holding("group"), table.holding("time")
    if not (group and time and time.holds_dates) or group.is_date or cells.values.is_flag:
        return
    order = np.argsort(cells.codes, kind="stable")
    steps = np.diff(cells.values.rough_numbers()[order])
    steps = steps[np.diff(cells.codes[order]) == 0]
    is_flat = (
        cells.sets > 12
        and np.sum(steps == 0) > 0.9 * len(steps)
        and np.median(cells.values.figures) > 5
    )
    falls = abs(np.sum(steps < 0) - np.sum(steps > 0)) > 0.5 * len(steps)
    if len(steps) and (is_flat or (roles.names_subjects(group) and not falls)):
        raise ValueError(
            f"column {group.label!r} seems to name customers, with a row for each payment. For "
            "such a log, use the layout `times` or `cohorts`, with --id"
        )


def cells_of(table: Table) -> Cells:
    """Those that the roles pick out."""
    rows = np.arange(len(table.lines))
    if table.across:
        values, label = table.all_holding("periods"), table.holding("group")
        time: Column | None = Column.headings(values, len(rows))
        codes, names = table.row_labels(label)
        labels = [names[code] for code in codes] if label or len(rows) > 1 else None
        sets_of_rows, codes = rows, np.tile(rows, len(values))
    else:
        values, time = table.all_holding("count", "data sets"), table.holding("time")
        time = time and Column.stacked([time] * len(values))
        sets_of_rows, labels = roles.groups(table)
        codes = sets_of_rows
        if table.all_holding("data sets"):
            codes, labels = np.repeat(np.arange(len(values)), len(rows)), [c.label for c in values]
    cells = Cells(Column.stacked(values), time, codes, labels, None)
    _refuse_payments(table, cells)
    _ask_about_summaries(table, cells)
    sizes = sizes_of(table, table.holding("size"), sets_of_rows)
    return cells._replace(sizes=None if sizes is None else np.resize(sizes, cells.sets))
