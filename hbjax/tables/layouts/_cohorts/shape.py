"""Finding the periods, the data sets and their sizes in a table by period."""

import re

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables._column import FEW_VALUES, Column
from hbjax.tables._options import listed
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.across import assign_across, find_side_column
from hbjax.tables.layouts._cohorts.cells import PeriodCells, read_sizes
from hbjax.tables.layouts._cohorts.direction import period_columns, runs_across
from hbjax.tables.layouts._cohorts.down import assign_down

_SUMMARY = re.compile(r"all( \w+)?|(weighted )?(average|avg|mean)|overall", re.IGNORECASE)
# The search for a summary needs a full grid of data sets by periods. A larger one is not made.
_MOST_CELLS = 10**7


def _numeric_or_blank(columns: list[Column]) -> list[Column]:
    """The columns that could be periods. The latest ones may have no values yet."""
    return [column for column in columns if column.is_numeric or not column.sample]


def has_periods_across(table: Table) -> bool:
    """Whether several columns of numbers have names that could be periods."""
    return bool(period_columns(_numeric_or_blank(table.columns)))


def _drop_summary_rows(table: Table) -> None:
    """Among cohorts that are dates, drop a row such as "Average", which counts the others again."""
    dated = next((column for column in table.columns[:2] if column.is_date), None)
    if dated is None:
        return
    summaries = dated.where(lambda cell: _SUMMARY.fullmatch(str(cell)))
    if summaries.any():
        table.options.warn(f"Left out as a summary: row {listed(table.lines[summaries].tolist())}.")
        table.keep(~summaries)


def assign_period_roles(table: Table, usual_names: set[str]) -> None:
    """Give the columns of a table by period their roles, whichever way it runs.

    `usual_names` are the names that the layout's column of values often has.
    """
    if not table.roles:
        _drop_summary_rows(table)
    time = table.assign_given("time")
    by = table.assign_given_groups()
    if isinstance(table.options.use("size"), str):
        table.assign_given("size")
    values = table.assign_given("count") or table.assign_given("value", "count")
    if time is None and values is None:
        headed = period_columns(_numeric_or_blank(table.unassigned))
        side = None if by else find_side_column(table, headed)
        if runs_across(table, side, headed):
            assign_across(table, by or side, headed)
            return
    assign_down(table, usual_names)


def _summarises(values: np.ndarray, others: np.ndarray, has_odd_label: bool) -> bool:
    """Whether one data set is the sum or the mean of the others, which are the rows of `others`.

    If its label is unlike theirs, it need only lie between them, as a weighted mean does.
    """
    shared = ~np.isnan(values) & (np.sum(~np.isnan(others), axis=0) > 1)
    values = values[shared]
    others = others[:, shared]
    if len(values) < 2:
        return False
    if values.any() and np.allclose(values, np.nansum(others, axis=0)):
        return True
    low = np.nanmin(others, axis=0)
    high = np.nanmax(others, axis=0)
    # Counts are rounded to whole numbers, and shares to about three digits.
    rounding = np.where((values % 1 == 0) & (high > 1), 0.5, 0.002 * values)
    is_mean = (abs(values - np.nanmean(others, axis=0)) <= rounding).all()
    others_differ = (high - low > 20 * rounding).any()  # or else any of them is near the mean
    lies_between = ((low - rounding <= values) & (values <= high + rounding)).all()
    return bool((is_mean and others_differ) or (has_odd_label and lies_between))


def _ask_about_summaries(table: Table, cells: PeriodCells) -> None:
    """Ask about a first or last data set that has no digit in its label and sums the others up."""
    labels = cells.labels or []
    if len(labels) < 3 or cells.time is None or table.trusts_all_columns():
        return

    def is_word(label: str) -> bool:
        return not re.search(r"\d", label)

    ends = (0, len(labels) - 1)
    suspects = [i for i in ends if is_word(labels[i]) and labels.count(labels[i]) == 1]
    if not suspects or len(labels) * len(cells.time.distinct) > _MOST_CELLS:
        return
    grid = np.full((len(labels), len(cells.time.distinct)), np.nan)
    grid[cells.codes, cells.time.codes] = cells.values.rough_numbers()
    is_only_word = sum(map(is_word, labels)) == 1
    for suspect in suspects:
        if _summarises(grid[suspect], np.delete(grid, suspect, axis=0), is_only_word):
            raise AmbiguousInput(
                f"is {labels[suspect]!r} the sum or an average of the other data sets?",
                offer("if so", missing=labels[suspect]),
                offer("if it is one more", ignore="none"),
            )


def _refuse_payments(table: Table, cells: PeriodCells) -> None:
    """Refuse amounts by customer and date, which look like many data sets but do not fall."""
    group = table.column_for("group")
    time = table.column_for("time")
    if not (group and time and time.holds_dates) or group.is_date or cells.values.is_flag:
        return
    order = np.argsort(cells.codes, kind="stable")
    in_one_group = np.diff(cells.codes[order]) == 0
    steps = np.diff(cells.values.rough_numbers()[order])[in_one_group]
    if not len(steps):
        return
    # Many curves that hardly ever change are prices, unless they are of a handful of survivors.
    are_prices = (
        cells.n_datasets > FEW_VALUES
        and np.sum(steps == 0) > 0.9 * len(steps)
        and np.median(cells.values.sample_numbers) > 5
    )
    has_trend = abs(np.sum(steps < 0) - np.sum(steps > 0)) > 0.5 * len(steps)
    if are_prices or (roles.names_subjects(group) and not has_trend):
        raise ValueError(
            f"column {group.label!r} seems to name customers, with a row for each payment. For "
            "such a log, use the layout `times` or `cohorts`, with --id"
        )


def _cells_across(table: Table) -> tuple[PeriodCells, np.ndarray]:
    """The cells of a table whose rows are the data sets, and a code for each row."""
    columns = table.columns_for("periods")
    time = Column.headers(columns, table.n_rows)
    side = table.column_for("group")
    name_codes, names = table.row_labels(side)
    labels = [names[code] for code in name_codes] if side or table.n_rows > 1 else None
    rows = np.arange(table.n_rows)
    codes = np.tile(rows, len(columns))
    return PeriodCells(Column.stacked(columns), time, codes, labels, sizes=None), rows


def _cells_down(table: Table) -> tuple[PeriodCells, np.ndarray]:
    """The cells of a table whose periods run down, and the group of each row."""
    columns = table.columns_for("count", "data sets")
    time = table.column_for("time")
    if time is not None:
        time = Column.stacked([time] * len(columns))
    row_groups, labels = roles.groups(table)
    codes = row_groups
    if table.columns_for("data sets"):
        codes = np.repeat(np.arange(len(columns)), table.n_rows)
        labels = [column.label for column in columns]
    return PeriodCells(Column.stacked(columns), time, codes, labels, sizes=None), row_groups


def period_cells(table: Table) -> PeriodCells:
    """List the cells that the roles pick out, with the sizes of their data sets."""
    cells, row_codes = _cells_across(table) if table.across else _cells_down(table)
    _refuse_payments(table, cells)
    _ask_about_summaries(table, cells)
    size_column = table.column_for("size")
    if size_column is None:
        return cells
    sizes = read_sizes(table, size_column, row_codes)
    # In a wide table whose periods run down, one size serves all the data sets.
    return cells._replace(sizes=np.resize(sizes, cells.n_datasets))
