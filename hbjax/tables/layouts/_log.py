"""The layout `cohorts`, from a log with a row for each customer."""

import re
import warnings

import numpy as np

from hbjax.data import Cohorts, Log
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._covariates import holds_numbers
from hbjax.tables.layouts._dated import dated_rows
from hbjax.tables.layouts._log_dates import find_dates
from hbjax.tables.layouts._status import find_status

_MOST_CUSTOMERS = 10**8
_SAY_SO = ("start", "end", "until", "id", "event", "censored", "grace", "still_active")


def find_log(table: Table) -> bool:
    """Whether it is one. If so, its dates get their roles."""
    table.given("id")
    asked = any(getattr(table.options, flag) not in (None, False) for flag in _SAY_SO)
    # In a log the ends have gaps, and in a long triangle no date does.
    gaps = any(column.is_date and column.has_blanks for column in table.columns)
    named = any(roles.names_subjects(c) and c.says(known.KEY) for c in table.columns)
    return find_dates(table, ask=asked or gaps or named)


def detect(table: Table) -> None:
    find_log(table)
    if not table.given_groups():
        table.named("group", ["group"])
    if not table.given("count") and not table.holding("id"):
        table.named("count", known.COUNT, lambda column: column.is_numeric)
    find_status(table)
    if not table.holding("id"):
        table.sole("names", roles.is_identifier)
    table.roles |= dict.fromkeys((column for column in table.free if column.name), "kept")


def _as_text(table: Table, column: Column) -> np.ndarray:
    """None stands for an empty cell, and for a code that is declared missing."""
    if column.words_only and not table.missing:
        return column.texts
    absent = column.where(lambda cell: cell == "" or table.is_declared_missing(cell))
    return np.where(absent, None, column.texts)  # type: ignore[call-overload]


def _kept(table: Table, column: Column) -> np.ndarray:
    """A column that a formula or a price may name later. Only then is a gap in it a fault."""
    if holds_numbers(table, column):
        try:
            return table.numbers(column, whole=False, blanks=True, percent=True)
        except ValueError as error:
            table.options.warn(f"Column {column.label!r} was kept as text, because {error}.")
    return _as_text(table, column)


def _ids(table: Table, column: Column | None) -> np.ndarray:
    """Whole numbers stay numbers, unless they are written as no number is, such as 007."""
    if column is None:
        return table.lines
    codes, labels = table.labels(column)
    if all(map(re.compile(r"0|[1-9][0-9]{0,17}").fullmatch, labels)):
        return np.array(list(map(int, labels)))[codes]
    return np.array(labels, object)[codes]


def _rows(table: Table) -> np.ndarray:
    """The positions of the rows, each as often as the customers that it stands for."""
    rows, count = np.arange(len(table.lines)), table.holding("count")
    if count is None:
        return rows
    numbers = table.whole_numbers(count)
    table.check(count, ~np.isnan(numbers), "must be the number of customers in its row")
    if not 0 < numbers.sum() <= _MOST_CUSTOMERS:
        raise ValueError(f"the rows must count from 1 to {_MOST_CUSTOMERS:,} customers")
    return np.repeat(rows, numbers.astype(int))


def apply(table: Table) -> Cohorts:
    dates, _, until = dated_rows(table)
    period = str(table.options.counted_in)
    frame = {column.name: _kept(table, column) for column in table.all_holding("kept")}
    frame |= {column.name: _as_text(table, column) for column in table.all_holding("group")}
    id = table.holding("id", "names")
    id_name, by_name = id.name or "id" if id else "row", None
    frame.setdefault(id_name, _ids(table, id))
    codes, labels = roles.groups(table)
    if labels is not None:
        by_name = ", ".join(column.label for column in table.all_holding("group"))
        frame[by_name] = np.array(labels, object)[codes]

    rows = _rows(table)
    frame = {name: column[rows] for name, column in frame.items()}
    columns = {"start": dates.first[rows], "end": dates.last[rows], "by": by_name, "id": id_name}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log, groups = Log.of(columns, frame, until, period, merge=False)
    for warning in caught:
        table.options.warn(f"{warning.message}.".replace("`until`", "--until"))
    return Cohorts._of_log(log, groups, until, period)
