"""The layout `cohorts`, from a log with a row for each customer."""

import re
import warnings

import numpy as np

from hbjax.data import Cohorts
from hbjax.tables import _cells
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._covariates import holds_numbers
from hbjax.tables.layouts._status import find_status
from hbjax.tables.layouts._tenure import dated_rows

_MOST_CUSTOMERS = 10**8


def _as_text(table: Table, column: Column) -> np.ndarray:
    """None stands for an empty cell, and for a code that is declared missing."""
    codes, cells = column.encoded
    absent = lambda cell: cell == "" or table.is_declared_missing(cell)
    return np.array([None if absent(x) else _cells.as_label(x) for x in cells], object)[codes]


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
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", label) for label in labels):
        return np.array(list(map(int, labels)))[codes]
    return np.array(labels, object)[codes]


def _rows(table: Table, wanted: np.ndarray) -> np.ndarray:
    """The positions of the rows, each as often as the customers that it stands for."""
    count = table.holding("count")
    if count is None:
        return np.flatnonzero(wanted)
    numbers = roles.whole_numbers(table, count)
    table.check(count, ~np.isnan(numbers), "must be the number of customers in its row")
    if numbers.sum() > _MOST_CUSTOMERS:
        raise ValueError(f"the rows count over {_MOST_CUSTOMERS:,} customers; give a triangle")
    return np.repeat(np.arange(len(wanted)), numbers.astype(int) * wanted)


def read_log(table: Table, start: Column, end: Column) -> Cohorts:
    options = table.options
    by = table.given_groups() or table.named("group", ["group"])
    if table.given("count") is None:
        table.named("count", known.COUNT, lambda column: column.is_numeric)
    id = table.given("id")
    dates = dated_rows(table, start, end, find_status(table))
    id = id or table.sole("id", roles.is_identifier)
    if (stale := dates.seen_until < dates.until).any():
        options.warn(
            f"{stale.sum():,} rows have an end in the past, but a status that says that they have "
            "not left. They were counted as active."
        )
    roles.complete_rows(table, np.where(dates.unknown, np.nan, 0))
    rows = _rows(table, ~dates.unknown & ~dates.later)

    others = [column for column in table.free if column.name]
    table.roles |= dict.fromkeys(others, "kept for formulas and prices")
    frame = {column.name: _kept(table, column)[rows] for column in others}
    for column in (c for c, role in table.roles.items() if role == "group"):
        frame[column.name] = _as_text(table, column)[rows]
    id_name = id.name or "id" if id else "row"
    frame[id_name] = frame.get(id_name, _ids(table, id)[rows])
    codes, labels = roles.groups(table, by)
    by_name = None
    if labels is not None:
        by_name = ", ".join(c.label for c, role in table.roles.items() if role == "group")
        frame[by_name] = np.array(labels, object)[codes[rows]]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        base = Cohorts.from_dates(
            dates.first[rows],
            dates.last[rows],
            data=frame,
            until=dates.until,
            period=dates.period,
            by=by_name,
            id=id_name,
        )
    for warning in caught:
        # Rows that stand for several customers repeat their id by design.
        if not (table.holding("count") and "repeat an id" in str(warning.message)):
            options.warn(f"{warning.message}.".replace("`until`", "--until"))
    return base
