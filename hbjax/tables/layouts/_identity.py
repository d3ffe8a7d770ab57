"""An id that repeats means that a row is not a subject."""

import numpy as np

from hbjax.data import gaps_between_rows
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table

# A row that starts within so many days of the end of another goes on from it.
_NEAR = 3
# A column whose name does not tell is an id only if so many of its rows do.
_ENOUGH = 5


def id_codes(table: Table) -> np.ndarray | None:
    """For each row, if the user named the ids."""
    if (id := table.holding("id")) is None:
        return None
    if table.holding("count"):
        raise ValueError("--id makes each row part of one subject, so it cannot have a --count")
    return table.labels(id)[0] if (numbers := id.numbered()) is None else numbers


def repeated_ids(table: Table, by_name: bool = True) -> list[Column]:
    """The columns without another role that could name subjects, and do so more than once."""
    count = table.holding("count")
    if (count and (count.figures != 1).any()) or table.holding("id"):
        return []
    could = lambda c: not by_name and c.has_many_values and not c.holds_dates and not c.has_blanks
    columns = table.free + table.all_holding("names", "kept")
    return [c for c in columns if (roles.names_subjects(c) or could(c)) and c.repeats_anywhere]


def question(table: Table, id: Column, rows: str) -> Question:
    return Question(
        f"column {id.label!r} repeats, so a row seems to be {rows}, and not a subject",
        offer("to merge the rows of each", id=table.name_of(id)),
    )


def _warn(table: Table, id: Column) -> None:
    known = id.encoded[0][~id.where(lambda cell: cell == "")]
    if repeats := len(known) - len(np.unique(known)):
        table.options.warn(
            f"{repeats:,} of {len(table.lines):,} rows repeat an id of column {id.label!r}. Each "
            "was counted as a subject of its own, as for one who comes back. --id merges those "
            "that go on from each other."
        )


def check_dated_rows(table: Table, start: np.ndarray, end: np.ndarray) -> None:
    """Whatever a column is called, it is an id if its rows mostly start where the last ended."""
    lasting = ~(end - start <= np.timedelta64(_NEAR, "D"))
    for id in repeated_ids(table, by_name=False):
        gaps = gaps_between_rows(id.encoded[0][lasting], start[lasting], end[lasting])
        chained, named = np.sum(np.abs(gaps) <= _NEAR), roles.names_subjects(id)
        if 2 * chained > len(gaps) and (named or chained >= _ENOUGH):
            raise question(table, id, "an invoice or a change of plan")
        if named:
            _warn(table, id)


def _are_last(ids: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.lexsort((times, ids))
    last = np.empty(len(ids), bool)
    last[order] = np.diff(ids[order], append=-1) != 0
    return last


def last_episodes(table: Table, times: np.ndarray, censored: np.ndarray) -> np.ndarray | None:
    """With --id, the row that holds each subject's whole time. Without it, the ids are checked."""
    if table.holding("entry"):  # each row then counts only its own stretch, as it should
        table.options.used.discard("id")  # so it has no effect
        return None
    if (ids := id_codes(table)) is not None:
        last = _are_last(ids, times)
        problem = "has the event, and a later row too. --id needs times from each one's start"
        table.check(table.all_holding("id")[0], last | (censored != 0), problem)
        return last
    for id in repeated_ids(table):
        last = _are_last(id.encoded[0], times)
        if last.mean() < 0.9 and censored[~last].all():
            raise question(table, id, "one period of a subject's time")
        _warn(table, id)
    return None
