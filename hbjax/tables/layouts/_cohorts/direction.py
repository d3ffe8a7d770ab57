"""Whether the periods of a table run across or down."""

import collections
import enum

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import Cell, any_number, open_ended
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import typed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.measures import looks_like_shares
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, SEASON, parse_label


class _Sign(enum.IntEnum):
    """How much a row or column of labels looks like periods."""

    NONE = 0
    WEAK = 1  # dates, or numbers that could as well name groups
    STRONG = 2


def _is_dated(cell: Cell) -> bool:
    dated = calendar.is_date(cell) or calendar.month_number(cell) or calendar.start_of_range(cell)
    return bool(dated or SEASON.fullmatch(str(cell)))


def period_columns(columns: list[Column]) -> list[Column]:
    """The most columns whose names differ only in a number or a date; counts before shares."""
    families = collections.defaultdict(list)
    for column in columns:
        label = parse_label(column.name) if column.name else None
        if _is_dated(column.name) or label:
            families[None if _is_dated(column.name) else label and label.wording].append(column)
    rank = lambda family: (len(family), not any(map(looks_like_shares, family)))
    found = max(families.values(), key=rank, default=[])
    ends = [c for c in columns if open_ended(c.name)[1] and parse_label(c.name) and c not in found]
    return found + ends if len(found) > 1 else []


def _sign_of_header(family: list[Column]) -> _Sign:
    labels = [label for column in family if (label := parse_label(column.name))]
    if not family or any(c.says(known.GROUP) and not c.says(known.PERIOD) for c in family):
        return _Sign.NONE
    if len(labels) < len(family) or (lowest := min(x.first for x in labels)) >= FIRST_YEAR:
        return _Sign.WEAK
    timed = labels[0].unit or family[0].says(known.TIMELIKE | {"p"})
    return _Sign.STRONG if timed or lowest <= (not labels[0].wording) else _Sign.WEAK


def _sign_of_column(column: Column | None) -> _Sign:
    if column is None or column.says(known.GROUP) or (column.name and roles.is_identifier(column)):
        return _Sign.NONE
    labels = [label for cell in column.sample[:50] if (label := parse_label(cell))]
    if 2 * len(labels) <= len(column.sample[:50]):
        return _Sign.WEAK if all(map(_is_dated, column.sample[:50])) else _Sign.NONE
    timed = column.says(known.TIMELIKE) or labels[-1].unit
    return _Sign.STRONG if timed and min(x.first for x in labels) < FIRST_YEAR else _Sign.WEAK


def _falls(curves: np.ndarray) -> bool:
    """Whether every row falls, read from its left or every row from its right."""
    steps = np.diff(curves)
    return (steps < 0).any() != (steps > 0).any()


def _by_shape(family: list[Column]) -> bool | None:
    """Whether survivors fall across; None if they fall both ways or neither."""
    matrix = np.array([column.rough_numbers() for column in family])
    across, down = _falls(matrix.T) and (np.diff(matrix.T) < 0).any(), _falls(matrix)
    return None if across == down else bool(across)


def _guess(table: Table, label: Column | None, family: list[Column], signs: list[_Sign]) -> bool:
    header, side = signs
    if header == _Sign.STRONG:
        return any_number(family[0].name) == 0 or family[0].name.endswith(" 0")
    if label is None or side == _Sign.NONE:
        return True
    if label.says(known.TIMELIKE - {"year"}):
        return False
    if any_number(family[0].name) is not None:
        return True
    if _is_dated(family[0].name):
        return family[0].has_blanks and not family[-1].has_blanks
    if label.says(known.TIMELIKE) or label.is_numeric:
        return False
    raise Question(
        f"do the periods run down column {label.label!r}, or across from {family[0].label!r}?",
        offer("if down", time=table.name_of(label)),
        offer("if across", transpose=True),
    )


def runs_across(table: Table, label: Column | None, family: list[Column]) -> bool:
    """`label` is the column that would name the rows, and `family` would be the periods."""
    if table.options.use("transpose"):
        return bool(family)
    timed = [c for c in table.free if c.key in known.TIME and c not in family and c.is_numeric]
    header, side = _sign_of_header(family), max(map(_sign_of_column, [label, *timed]))
    if header == _Sign.NONE or (label and any(open_ended(cell)[1] for cell in label.sample[-1:])):
        return False
    # Bare numbers from 1 may also name groups, beside periods of the calendar.
    sure = header == _Sign.STRONG and (side == _Sign.NONE or family[0].name != "1")
    if header > side and (sure or label is None or label.says(known.GROUP)):
        return True
    across = _by_shape(family) if table.options.layout == "survivors" else None
    if side > header:
        return bool(across) and not timed
    if header > side and header == _Sign.STRONG:
        return across is not False or not (label and label.key in known.TIME - {"year"})
    if across is None:
        across = _guess(table, label, family, [header, side])
        other = typed("time", (timed or [label or family[0]])[0].label) if across else "--transpose"
        way = "across" if across else "down"
        table.options.warn(f"The periods were guessed to run {way}; {other} says otherwise.")
    return across
