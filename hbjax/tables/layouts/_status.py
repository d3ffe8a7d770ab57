"""Reading the column that says who had the event, and who was still waiting.

`_unused_columns.py` looks for such a column among those that got no role.
"""

import numpy as np

from hbjax._values import cells as _cells
from hbjax._values.cells import Cell, as_label
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column, words_of
from hbjax.tables._options import as_flag, listed
from hbjax.tables._table import Table


def status_is_among(cell: Cell, words: frozenset[str]) -> bool:
    """Whether a cell of one or two words, such as "cancelled early", starts with one of these."""
    found = words_of(str(cell))
    return 0 < len(found) < 3 and found[0] in words


def _given_choice(table: Table, role: str) -> str | None:
    """The value of --event or --censored, if it is such as "status=active" and not only a name."""
    choice = getattr(table.options, role)
    return choice if "=" in str(choice) and not table.find(role, choice) else None


def find_status(table: Table) -> Column | None:
    """Assign the status, if there is one. Its role, "censored" or "event", is what "yes" means."""
    options = table.options
    if options.censored is not None and options.event is not None:
        raise ValueError("--censored and --event say the same thing in opposite ways; pass one")
    for role in ("censored", "event"):
        if choice := _given_choice(table, role):
            options.use(role)
            column, _ = roles.chosen_cells(table, role, choice)
            return table.assign(column, role)
        if given := table.assign_given(role):
            return given
    censored = table.assign_by_name("censored", vocabulary.CENSORED)
    return censored or table.assign_by_name("event", vocabulary.EVENT, lambda c: c.is_flag)


def counts_the_censored(table: Table) -> bool:
    """Whether the column with the role "censored" holds numbers of subjects, and is no status."""
    column = table.column_for("censored")
    if column is None or not column.is_numeric or column.is_flag:
        return False
    return not _given_choice(table, "censored")


def _report_choice(table: Table, role: str, column: Column, chosen: list[Cell]) -> None:
    """Say how a status was split. It is a warning if some value may be on the wrong side."""
    others = [as_label(cell) for cell in column.distinct if cell not in chosen]
    others = [text for text in others if not table.is_declared_missing(text)]
    words_for = {"event": vocabulary.LEFT, "censored": vocabulary.STAYED}
    meaning_of = {"event": "the event", "censored": "still waiting"}
    opposite = "censored" if role == "event" else "event"

    # With --event status=cancelled, "expired" is suspect. So is an unknown word among several.
    suspects = [text for text in others if status_is_among(text, words_for[role])]
    if not suspects and len(others) > 1:
        suspects = [text for text in others if not status_is_among(text, words_for[opposite])]
    named = listed(list(map(as_label, chosen)))
    text = f"In column {column.label!r}, {named} was read as {meaning_of[role]}"
    if others:
        text += f", and {listed(suspects or others)} as {meaning_of[opposite]}"
    table.options.tell(f"{text}.", warn=bool(suspects))


def _parse_choice(table: Table, role: str, column: Column, choice: str) -> np.ndarray:
    """Parse a status as 1 for the values that `choice` names, and 0 for the others."""
    _, chosen = roles.chosen_cells(table, role, choice)
    _report_choice(table, role, column, chosen)

    def read(cell: Cell) -> float | None:
        if cell in chosen:
            return 1.0
        return None if _cells.is_blank(cell) or _cells.is_error(cell) else 0.0

    return table.parse(column, read, "a status", blanks=False)


def _parse_flags(table: Table, role: str, column: Column) -> np.ndarray:
    """Parse a status of yes and no as 1 and 0. Another word gets a hint to name the values."""

    def is_flag_or_missing(cell: Cell) -> bool:
        is_flag = _cells.flag(cell) is not None
        return is_flag or _cells.is_blank(cell) or table.is_declared_missing(cell)

    remedy = f"name the values that mean yes: {as_flag(role, f'{column.label}=VALUE')}"
    table.check(column, column.where(is_flag_or_missing), f"is not yes or no; {remedy}")
    return table.parse(column, _cells.flag, "yes or no", blanks=False)


def censored_by_status(table: Table, time: Column | None = None) -> np.ndarray | None:
    """Return 1 for the censored, 0 for the others and NaN if missing; or None with no status.

    There is an entry for each row, or for each cell of `time`, whose open ends must agree with it.
    """
    column = table.column_for("censored", "event")
    if column is None:
        return None
    role = table.roles[column]
    choice = _given_choice(table, role)
    yes = (
        _parse_choice(table, role, column, choice) if choice else _parse_flags(table, role, column)
    )
    censored = yes if role == "censored" else 1 - yes
    if time is None:
        return censored
    open_ends = time.open_ends()
    if len(censored) != len(open_ends):  # `time` is stacked, once for each column of counts
        censored = np.resize(censored, len(open_ends))
    problem = f"is open-ended, but column {column.label!r} says that it is not censored"
    table.check(time, ~open_ends | (censored != 0), problem)
    return censored
