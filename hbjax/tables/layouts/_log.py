"""The layout `cohorts`, from a log with a row for each customer."""

import re
import warnings

import numpy as np

from hbjax.data import Cohorts, Log, cohorts_of_log
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._covariates import holds_numbers
from hbjax.tables.layouts._dated import read_dated_rows
from hbjax.tables.layouts._log_dates import find_dates
from hbjax.tables.layouts._status import find_status

# A row with a count is repeated that often, so the counts must fit in memory.
_MOST_CUSTOMERS = 10**8
# Whoever gives one of these options has a log, and not a triangle.
_ONLY_FOR_LOGS = ("start", "end", "until", "id", "event", "censored", "grace", "still_active")
# A whole number with no leading zero, that fits in 64 bits.
_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,17}")


def find_log(table: Table) -> bool:
    """Whether the table is a log. If so, its dates get their roles."""
    table.assign_given("id")
    user_says_so = any(getattr(table.options, name) not in (None, False) for name in _ONLY_FOR_LOGS)
    # In a log the ends have gaps, and in a long triangle no date does.
    dates_have_gaps = any(column.is_date and column.has_blanks for column in table.columns)
    has_ids = any(roles.names_subjects(c) and c.name_has(vocabulary.KEY) for c in table.columns)
    return find_dates(table, ask=user_says_so or dates_have_gaps or has_ids)


def detect(table: Table) -> None:
    """Assign the dates, the status, and any groups, counts and ids. Other columns are "kept"."""
    find_log(table)
    if not table.assign_given_groups():
        table.assign_by_name("group", ["group"])
    if not table.assign_given("count") and not table.column_for("id"):
        table.assign_by_name("count", vocabulary.COUNT, lambda column: column.is_numeric)
    find_status(table)
    if not table.column_for("id"):  # these ids only name the customers, and merge no rows
        table.assign_if_unique("names", roles.is_identifier)
    for column in table.unassigned:
        if column.name:
            table.assign(column, "kept")


def _as_text(table: Table, column: Column) -> np.ndarray:
    """A column as text, with None for an empty cell and for a code of --missing."""
    if column.is_plain_labels and not table.missing:
        return column.texts
    absent = column.where(lambda cell: cell == "" or table.is_declared_missing(cell))
    return np.where(absent, None, column.texts)  # type: ignore[call-overload]


def _as_numbers_or_text(table: Table, column: Column) -> np.ndarray:
    """Parse a column that a formula or a price may name later. Only then is a gap in it a fault."""
    if holds_numbers(table, column):
        try:
            return table.numbers(column, whole=False, blanks=True, percent=True)
        except ValueError as error:
            table.options.warn(f"Column {column.label!r} was kept as text, because {error}.")
    return _as_text(table, column)


def _customer_ids(table: Table, column: Column | None) -> np.ndarray:
    """The ids, as numbers unless one is written as no number is (007); or the rows' numbers."""
    if column is None:
        return table.lines
    codes, labels = table.labels(column)
    if all(map(_PLAIN_INTEGER.fullmatch, labels)):
        return np.array(list(map(int, labels)))[codes]
    return np.array(labels, object)[codes]


def _row_of_each_customer(table: Table) -> np.ndarray:
    """The positions of the rows, each as often as the customers that it stands for."""
    rows = np.arange(table.n_rows)
    count = table.column_for("count")
    if count is None:
        return rows
    numbers = table.whole_numbers(count)
    table.check(count, ~np.isnan(numbers), "must be the number of customers in its row")
    if not 0 < numbers.sum() <= _MOST_CUSTOMERS:
        raise ValueError(f"the rows must count from 1 to {_MOST_CUSTOMERS:,} customers")
    return np.repeat(rows, numbers.astype(int))


def apply(table: Table) -> Cohorts:
    """Build the cohorts, with a log of the single customers and their other columns."""
    dates = read_dated_rows(table)
    period = str(table.options.counted_in)
    group_columns = table.columns_for("group")
    frame = {c.name: _as_numbers_or_text(table, c) for c in table.columns_for("kept")}
    frame |= {column.name: _as_text(table, column) for column in group_columns}

    id_column = table.column_for("id", "names")
    id_name = "row" if id_column is None else id_column.name or "id"
    frame.setdefault(id_name, _customer_ids(table, id_column))
    codes, labels = roles.groups(table)
    by_name = None
    if labels is not None:
        by_name = ", ".join(column.label for column in group_columns)
        frame[by_name] = np.array(labels, object)[codes]

    rows = _row_of_each_customer(table)
    frame = {name: column[rows] for name, column in frame.items()}
    columns = {"start": dates.start[rows], "end": dates.end[rows], "by": by_name, "id": id_name}
    # The log's own warnings become the reader's, and name flags in place of arguments.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log, groups = Log.of(columns, frame, dates.until, period, merge=False)
    for warning in caught:
        table.options.warn(f"{warning.message}.".replace("`until`", "--until"))
    return cohorts_of_log(log, groups, dates.until, period)
