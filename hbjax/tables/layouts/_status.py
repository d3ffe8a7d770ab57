"""Who had the event, and who was still waiting."""

import numpy as np

from hbjax._values import cells as _cells
from hbjax._values.cells import Cell, as_label
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import FEW_VALUES, Column, words_of
from hbjax.tables._options import listed, typed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table

_NAMES = known.LEFT | known.STAYED | known.CENSORED | {"attrition", "delta", "exit", "fail"}
_NAMES |= {"status", "stat", "fustat", "outcome", "statut", "estado", "stato", "zustand"}
# What a status may be of, unlike a "marital status".
_QUALIFIERS = {"is", "has", "was", "flag", "code", "label", "final", "vital", "state", "os"}
_QUALIFIERS |= {"subscription", "sub", "account", "customer", "user", "member", "membership"}


def _says(cell: Cell, words: frozenset[str]) -> bool:
    found = words_of(str(cell))
    return 0 < len(found) < 3 and found[0] in words


def _choice(table: Table, role: str) -> str | None:
    """A flag's value, if it is such as "status=active" and not only a column."""
    choice = getattr(table.options, role)
    return choice if "=" in str(choice) and not table.find(role, choice) else None


def _report(table: Table, role: str, column: Column, chosen: list[Cell]) -> None:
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


def find_status(table: Table) -> Column | None:
    """Its role is "censored" or "event": what "yes" means."""
    options = table.options
    if options.censored is not None and options.event is not None:
        raise ValueError("--censored and --event say the same thing in opposite ways; pass one")
    for role in ("censored", "event"):
        if choice := _choice(table, role):
            options.use(role)
            return table.assign(roles.chosen_cells(table, role, choice)[0], role)
        if column := table.given(role):
            return column
    column = table.named("censored", known.CENSORED)
    return column or table.named("event", known.EVENT, lambda c: c.is_flag)


def counts_the_censored(table: Table) -> bool:
    """Whether a column "censored" holds numbers of subjects, and so is no status."""
    column = table.holding("censored")
    return bool(column and column.is_numeric and not column.is_flag) and not _choice(
        table, "censored"
    )


def _yes(table: Table, role: str, column: Column) -> np.ndarray:
    if choice := _choice(table, role):
        chosen = roles.chosen_cells(table, role, choice)[1]
        _report(table, role, column, chosen)
        is_unknown = lambda cell: _cells.is_blank(cell) or _cells.is_error(cell)
        read = lambda cell: 1.0 if cell in chosen else None if is_unknown(cell) else 0.0
        return table.parse(column, read, "a status", False)
    is_known = lambda x: (
        _cells.flag(x) is not None or _cells.is_blank(x) or table.is_declared_missing(x)
    )
    remedy = f"name the values that mean yes: {typed(role, f'{column.label}=VALUE')}"
    table.check(column, column.where(is_known), f"is not yes or no; {remedy}")
    return table.parse(column, _cells.flag, "yes or no", False)


def censored_by_status(table: Table, time: Column | None = None) -> np.ndarray | None:
    """1 or 0 for each row, or for each cell of `time`; NaN where it is missing."""
    if (column := table.holding("censored", "event")) is None:
        return None
    yes = _yes(table, table.roles[column], column)
    flags = yes if table.roles[column] == "censored" else 1 - yes
    if time is None:
        return flags
    marked = time.open_ends()
    flags = flags if len(flags) == len(marked) else np.resize(flags, len(marked))
    problem = f"is open-ended, but column {column.label!r} says that it is not censored"
    table.check(time, ~marked | (flags != 0), problem)
    return flags


def _values(column: Column) -> list[str]:
    """Its few distinct values, or none if they are many."""
    if column.has_many_values:
        return []
    values = [as_label(cell) for cell in column.encoded[1] if not _cells.is_blank(cell)]
    return values if len(values) <= FEW_VALUES else []


def is_status(column: Column) -> bool:
    """Whether its name or its values say that it tells who left."""
    words = set(column.words)
    named = words & _NAMES and words <= _NAMES | _QUALIFIERS
    values = _values(column)
    named = named or (words == {"state"} and len(values) == 2 and all(map(str.islower, values)))
    waiting, left = (sum(_says(x, side) for x in values) for side in (known.STAYED, known.LEFT))
    plain = sum(value.casefold() in known.STAYED | known.LEFT for value in values)
    if len(values) < 2:
        return bool(named and waiting)
    return bool(named or (left and waiting) or 2 * plain >= len(values))


def _question(table: Table, column: Column) -> Question:
    values, name = _values(column), table.name_of(column)
    left, stayed = ([x for x in values if _says(x, side)] for side in (known.LEFT, known.STAYED))
    text = (
        f"does column {column.label!r}, with {listed(values, FEW_VALUES)}, say who had the event?"
    )
    if not left and 2 * len(stayed) > len(values):  # an export of live subscriptions only
        return Question(text, offer("if nobody did", censored=f"{name}={','.join(values)}"))
    unused = offer("if not", ignore=name)
    if left and len(left) + len(stayed) == len(values):
        return Question(text, offer("if so", event=f"{name}={','.join(left)}"), unused)
    remedy = f"If so, name the values that mean it: {typed('event', f'{name}=VALUE')}"
    return Question(f"{text} {remedy}", unused, is_open=True)


def _unused(table: Table) -> list[Column]:
    return table.free + table.all_holding("kept")


def require_ends(table: Table, has_end: np.ndarray, waiting: np.ndarray) -> None:
    """Those who have left by a status, used or not, need the date of that."""
    used = table.holding("event", "censored")
    for column in [used] if used else filter(is_status, _unused(table)):
        left = waiting == 0 if used else column.where(lambda x: _says(x, known.LEFT - known.UNPAID))
        problem = f"must be a date, as {column.label!r} says that it ended"
        table.check(table.all_holding("end")[0], has_end | ~left, problem)


def ask_about_unpaid_rows(table: Table) -> None:
    """A payment that failed, or an invoice that was never paid, covers no time."""
    for column in _unused(table):
        if column.says(known.MONEY) and column.is_numeric and (column.figures < 0).any():
            table.options.warn(
                f"Column {column.label!r} has amounts below 0. Their rows count as paid periods; "
                "if they are refunds, leave them and what they refund out of the file."
            )
        values = [] if column.is_numeric and not column.is_flag else _values(column)
        says_paid = column.is_flag and column.says({"paid", "captured", "succeeded", "successful"})
        is_unpaid = lambda x, flag=says_paid: (
            _cells.flag(x) == 0 if flag else _says(x, known.UNPAID)
        )
        unpaid = list(filter(is_unpaid, values))
        if 0 < len(unpaid) < len(values) and column.position not in table.named_by_user:
            name, paid = table.name_of(column), [x for x in values if x not in unpaid]
            raise Question(
                f"were the rows with {listed(unpaid)} in column {column.label!r} left unpaid?",
                offer("to leave them out", where=f"{name}={','.join(paid)}"),
                offer("if they count as time subscribed", ignore=name),
            )


def require_agreement(table: Table, ended: np.ndarray) -> None:
    """An unused status must say no more than the end dates do."""
    for column in filter(is_status, _unused(table)):
        codes, values = column.encoded
        sides = [np.bincount(codes[side], minlength=len(values)) > 0 for side in (ended, ~ended)]
        if (sides[0] & sides[1]).any() or ended.all():
            raise _question(table, column)
        table.explained.add(column.position)


def _ask_about_observation(table: Table, time: Column, other: Column) -> None:
    """A time that often reaches another number, and never passes it, is cut off by that number."""
    if not other.is_numeric or other.is_flag or not 10 <= len(other.figures) == len(time.figures):
        return
    for shorter, longer in ((time, other), (other, time)):
        reaches = np.mean(shorter.figures == longer.figures)
        if (shorter.figures <= longer.figures).all() and 0.05 <= reaches < 1:
            names = {"time": table.name_of(shorter), "observed": table.name_of(longer)}
            raise Question(
                f"are those still active whose {shorter.label!r} has reached {longer.label!r}, the "
                "number of the period that they are in now? If not, ignore one of the two.",
                offer("if so", **names),
            )


def ask_for_status(table: Table, time: Column) -> None:
    """Nobody seems to be censored. That is asked about, if an unused column may say otherwise."""
    options = table.options
    for column in table.free:
        name = table.name_of(column)
        unused = offer("if neither", ignore=name)
        if column.is_flag and options.time is None and options.value is None:
            waiting = offer("if yes means still waiting", censored=name)
            happened = offer("if it means the event", event=name)
            raise Question(f"column {column.label!r} holds flags", waiting, happened, unused)
        if is_status(column) and not column.is_flag:
            raise _question(table, column)
        if column.says(known.END) and column.sample and column.has_blanks:
            text = f"are those with nothing in column {column.label!r} still waiting?"
            raise Question(text, offer("if so", censored=f"{name}="), offer("if not", ignore=name))
        if not roles.is_identifier(column):
            _ask_about_observation(table, time, column)
    said = "Everyone was taken to have had the event."
    if two := [column for column in table.free if len(_values(column)) == 2]:
        remedy = typed("event", f"{two[0].label}=VALUE")
        options.warn(f"{said} If column {two[0].label!r} says who did, pass {remedy}.")
    elif any(map(roles.names_subjects, table.free)) and len(table.lines) >= 10:
        options.warn(f"{said} If those still waiting are not in the file, the times are too short.")
    options.note("Nobody is censored.")
