"""Who had the event, and who was still waiting."""

from typing import NamedTuple

import numpy as np

from hbjax.tables import _cells
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._cells import Cell, as_label
from hbjax.tables._column import Column, words_of
from hbjax.tables._options import listed, typed
from hbjax.tables._table import Table

_NAMES = known.LEFT | known.STAYED | known.CENSORED | {"attrition", "delta", "exit", "fail"}
_NAMES |= {"status", "stat", "fustat", "outcome", "statut", "estado", "stato", "zustand"}
# What a status may be of, unlike a "marital status".
_QUALIFIERS = {"is", "has", "was", "flag", "code", "label", "final", "vital", "state", "os"}
_QUALIFIERS |= {"subscription", "sub", "account", "customer", "user", "member", "membership"}
_MOST_VALUES = 12


class Status(NamedTuple):
    column: Column
    role: str  # "censored" or "event": what "yes" means
    chosen: list[Cell] | None = None  # the values that mean yes, unless it holds flags

    @property
    def counts_the_censored(self) -> bool:
        column = self.column
        holds_numbers = column.is_numeric and not column.is_flag
        return self.role == "censored" and not self.chosen and holds_numbers

    def _yes(self, table: Table) -> np.ndarray:
        if self.chosen is None:
            example = typed(self.role, f"{self.column.label}=VALUE")
            remedy = f"; name the values that mean yes: {example}"
            return table.parse(self.column, _cells.flag, "yes or no", False, lambda _: remedy)
        chosen = set(self.chosen)
        read = lambda cell: 1.0 if cell in chosen else None if _cells.is_blank(cell) else 0.0
        return table.parse(self.column, read, "a status", False)

    def censored(self, table: Table, time: Column | None = None) -> np.ndarray:
        """1 or 0 for each row, or for each cell of `time`; NaN where it is missing."""
        flags = self._yes(table) if self.role == "censored" else 1 - self._yes(table)
        if time is None:
            return flags
        marked = time.open_ends()
        flags = flags if len(flags) == len(marked) else np.resize(flags, len(marked))
        problem = f"is open-ended, but column {self.column.label!r} says that it is not censored"
        table.check(time, ~marked | (flags != 0), problem)
        return flags


def _says(cell: Cell, words: frozenset[str]) -> bool:
    found = words_of(str(cell))
    return 0 < len(found) < 3 and found[0] in words


def _with_values(table: Table, role: str, choice: str) -> Status:
    column, chosen = roles.chosen_cells(table, role, choice)
    others = [as_label(cell) for cell in column.encoded[1] if cell not in chosen]
    others = [text for text in others if not table.is_declared_missing(text)]
    alike = [x for x in others if _says(x, known.LEFT if role == "event" else known.STAYED)]
    expected = known.STAYED if role == "event" else known.LEFT
    alike = alike or [x for x in others if len(others) > 1 and not _says(x, expected)]
    sides = ["the event", "still waiting"][:: 1 if role == "event" else -1]
    say = table.options.warn if alike else table.options.note
    say(
        f"In column {column.label!r}, {listed(list(map(as_label, chosen)))} was read as {sides[0]}"
        + (f", and {listed(alike or others)} as {sides[1]}." if others else ".")
    )
    return Status(table.assign(column, role), role, chosen)


def find_status(table: Table) -> Status | None:
    options = table.options
    if options.censored is not None and options.event is not None:
        raise ValueError("--censored and --event say the same thing in opposite ways; pass one")
    for role in ("censored", "event"):
        choice = getattr(options, role)
        if "=" in str(choice) and not table.find(role, choice):
            return _with_values(table, role, choice)
        if column := table.given(role):
            return Status(column, role)
    column = table.named("censored", known.CENSORED)
    column = column or table.named("event", known.EVENT, lambda c: c.is_flag)
    return Status(column, table.roles[column]) if column else None


def _values(column: Column) -> list[str]:
    """Its few distinct values, or none if they are many."""
    if len(set(column.sample)) > _MOST_VALUES:
        return []
    values = [as_label(cell) for cell in column.encoded[1] if not _cells.is_blank(cell)]
    return values if len(values) <= _MOST_VALUES else []


def is_status(column: Column) -> bool:
    """Whether its name or its values say that it tells who left."""
    words = set(column.words)
    named = words & _NAMES and words <= _NAMES | _QUALIFIERS
    values = _values(column)
    named = named or (words == {"state"} and len(values) == 2 and all(map(str.islower, values)))
    waiting, left = (sum(_says(x, side) for x in values) for side in (known.STAYED, known.LEFT))
    plain = sum(value.casefold() in known.STAYED | known.LEFT for value in values)
    return len(values) > 1 and bool(named or (left and waiting) or 2 * plain >= len(values))


def question(column: Column) -> ValueError:
    values, name = _values(column), column.label
    left = [value for value in values if _says(value, known.LEFT)]
    sure = left and all(value in left or _says(value, known.STAYED) for value in values)
    choice = typed("event", f"{name}={','.join(left) if sure else 'VALUE'}")
    return ValueError(
        f"does column {name!r}, with {listed(values, _MOST_VALUES)}, say who had the event? If so, "
        f"name the values that mean it: {choice}. If not, pass {typed('ignore', name)}"
    )


def ask_for_status(table: Table) -> None:
    """Nobody seems to be censored. That is asked about, if an unused column may say otherwise."""
    options = table.options
    inferred = options.time is None and options.value is None
    for column in table.free:
        name = column.label
        if column.is_flag and inferred:
            raise ValueError(
                f"column {name!r} holds flags. Pass {typed('censored', name)} if yes means still "
                f"waiting, {typed('event', name)} if yes means it happened, or else "
                + typed("ignore", name)
            )
        if is_status(column) and not column.is_flag:
            raise question(column)
        if column.says(known.END) and column.sample and column.has_blanks:
            raise ValueError(
                f"are those with nothing in column {name!r} still waiting? If so, pass "
                f"{typed('censored', f'{name}=')}. If not, {typed('ignore', name)}"
            )
    if two := [column for column in table.free if len(_values(column)) == 2]:
        remedy = typed("event", f"{two[0].label}=VALUE")
        options.warn(
            f"Everyone was taken to have had the event. If column {two[0].label!r} says who did, "
            f"pass {remedy}."
        )
    options.note("Nobody is censored.")
