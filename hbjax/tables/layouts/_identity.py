"""Columns of ids. An id that repeats means that a row is not a subject."""

import numpy as np

from hbjax.data import gaps_between_rows
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table

# A row that starts within this many days of the end of another goes on from it.
_NEAR_DAYS = 3
# A column whose name does not say so is an id only if this many of its rows go on from others.
_LEAST_CHAINED = 5


def id_codes(table: Table) -> np.ndarray | None:
    """A whole number for each row's id, or None if the user named no column of ids."""
    column = table.column_for("id")
    if column is None:
        return None
    if table.column_for("count"):
        raise ValueError("--id makes each row part of one subject, so it cannot have a --count")
    numbers = column.id_numbers()
    return table.labels(column)[0] if numbers is None else numbers


def repeated_ids(table: Table, by_name: bool = True) -> list[Column]:
    """The columns without another role that could name subjects, and do so more than once.

    Unless `by_name`, any full column with many values could, and not only one such as "user_id".
    """
    count = table.column_for("count")
    is_tally = count is not None and (count.sample_numbers != 1).any()
    if is_tally or table.column_for("id"):
        return []

    def could_be_ids(column: Column) -> bool:
        if roles.names_subjects(column):
            return True
        if by_name:
            return False
        return column.has_many_values and not column.holds_dates and not column.has_blanks

    columns = table.unassigned + table.columns_for("names", "kept")
    return [column for column in columns if could_be_ids(column) and column.repeats_anywhere]


def merge_question(table: Table, ids: Column, row_meaning: str) -> AmbiguousInput:
    """The question whether to merge by `ids`, since a row seems to be such as "a payment"."""
    return AmbiguousInput(
        f"column {ids.label!r} repeats, so a row seems to be {row_meaning}, and not a subject",
        offer("to merge the rows of each", id=table.name_of(ids)),
    )


def _warn_of_repeats(table: Table, ids: Column) -> None:
    """Warn that rows with the same id were counted as different subjects."""
    present = ids.codes[~ids.where(lambda cell: cell == "")]
    if repeats := len(present) - len(np.unique(present)):
        table.options.warn(
            f"{repeats:,} of {table.n_rows:,} rows repeat an id of column {ids.label!r}. Each "
            "was counted as a subject of its own, as for one who comes back. --id merges those "
            "that go on from each other."
        )


def check_dated_rows(table: Table, start: np.ndarray, end: np.ndarray) -> None:
    """Ask for --id if the rows of some column's values mostly start where the last one ended.

    Such a column is an id, whatever it is called. One that is only named so gets a warning.
    """
    # Very short rows would seem to go on from each other by chance. A row with no end is long.
    long = ~(end - start <= np.timedelta64(_NEAR_DAYS, "D"))
    for column in repeated_ids(table, by_name=False):
        gaps = gaps_between_rows(column.codes[long], start[long], end[long])
        chained = np.sum(np.abs(gaps) <= _NEAR_DAYS)
        is_named_so = roles.names_subjects(column)
        if 2 * chained > len(gaps) and (is_named_so or chained >= _LEAST_CHAINED):
            raise merge_question(table, column, "an invoice or a change of plan")
        if is_named_so:
            _warn_of_repeats(table, column)


def _latest_of_each(ids: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A mask of the row with the highest time for each id."""
    order = np.lexsort((times, ids))
    is_latest = np.empty(len(ids), bool)
    is_latest[order] = np.diff(ids[order], append=-1) != 0
    return is_latest


def last_episodes(table: Table, times: np.ndarray, censored: np.ndarray) -> np.ndarray | None:
    """With --id, a mask of the row that holds each subject's whole time.

    Without it the result is None, and columns that seem to be ids get a question or a warning.
    """
    if table.column_for("entry"):  # each row then counts only its own stretch, as it should
        table.options.used.discard("id")  # so --id has no effect
        return None
    if (ids := id_codes(table)) is not None:
        is_latest = _latest_of_each(ids, times)
        problem = "has the event, and a later row too. --id needs times from each one's start"
        table.check(table.columns_for("id")[0], is_latest | (censored != 0), problem)
        return is_latest
    for column in repeated_ids(table):
        is_latest = _latest_of_each(column.codes, times)
        # With a row for each period, many rows are earlier ones, and none of those has the event.
        if is_latest.mean() < 0.9 and censored[~is_latest].all():
            raise merge_question(table, column, "one period of a subject's time")
        _warn_of_repeats(table, column)
    return None
