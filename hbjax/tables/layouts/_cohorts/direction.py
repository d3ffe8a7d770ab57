"""Whether the periods of a table run across or down.

    Across                      Down
    cohort   M0  M1  M2         month  2023  2024
    2023    100  80  70         0       100    90
    2024     90  75             1        80    75

Either the header or a column at the side holds the periods. `runs_across` decides in three steps:

1. The labels. The header and the side each give no, weak or strong evidence of being periods, and
   the stronger one usually wins.
2. The values. Survivors fall as time goes on, so the way in which they fall is the way of time.
3. A guess from smaller signs, with a warning; or a question, if there is no sign at all.
"""

import collections
import enum
from typing import NamedTuple

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import Cell, any_number, is_open_ended
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._options import as_flag
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.measures import looks_like_shares
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, SEASON, parse_label

# A column at the side is judged by this many of its first cells.
_CELLS_JUDGED = 50


class _Evidence(enum.IntEnum):
    """How much the labels in a header or a column look like periods."""

    NONE = 0  # names, such as "basic" and "pro"
    WEAK = 1  # dates, years or other numbers, which could as well name cohorts or groups
    STRONG = 2  # ages, such as "Month 1" and "Month 2"


class _Direction(enum.Enum):
    """The way in which the periods run. The value is the word for it in a message."""

    ACROSS = "across"
    DOWN = "down"


class _Candidates(NamedTuple):
    """The places in a table where its periods could be."""

    headed: list[Column]  # the columns whose names would be the periods, if those run across
    side: Column | None  # the column that would then name the rows, and otherwise holds the periods
    time_columns: list[Column]  # any other columns of numbers with a name such as "month"


def _is_calendar_label(cell: Cell) -> bool:
    """Whether a label is a date, a month's name, a range of days, or a season such as 2010/11."""
    return bool(
        calendar.is_date(cell)
        or calendar.month_number(cell)
        or calendar.start_of_range(cell)
        or SEASON.fullmatch(str(cell))
    )


def period_columns(columns: list[Column]) -> list[Column]:
    """The largest set of columns whose names differ only in a number or a date, if it has several.

    Of "Users 1", "Users 2", "Rate 1" and "Rate 2", the counts come before the shares. A column such
    as "12 or more" is added at the end, however it is worded.
    """
    by_wording: dict[tuple[str, ...] | None, list[Column]] = collections.defaultdict(list)
    for column in columns:
        if _is_calendar_label(column.name):
            by_wording[None].append(column)
        elif label := parse_label(column.name):
            by_wording[label.wording].append(column)

    def rank(alike: list[Column]) -> tuple[int, bool]:
        are_counts = not any(map(looks_like_shares, alike))
        return len(alike), are_counts

    best = max(by_wording.values(), key=rank, default=[])
    if len(best) < 2:
        return []
    others = [column for column in columns if column not in best]
    return best + [c for c in others if is_open_ended(c.name) and parse_label(c.name)]


# Step 1: the labels.


def _evidence_of_header(columns: list[Column]) -> _Evidence:
    """How much the names of these columns look like periods."""
    if not columns:
        return _Evidence.NONE
    # "Cohort 1" and "Cohort 2" are groups, but "Cohort month 1" is a period.
    if any(c.name_has(vocabulary.GROUP) and not c.name_has(vocabulary.PERIOD) for c in columns):
        return _Evidence.NONE
    labels = [label for column in columns if (label := parse_label(column.name))]
    if len(labels) < len(columns):  # dates
        return _Evidence.WEAK
    lowest = min(label.first for label in labels)
    if lowest >= FIRST_YEAR:
        return _Evidence.WEAK
    names_time = labels[0].unit or columns[0].name_has(vocabulary.TIMELIKE | {"p"})  # "P1"
    # Bare numbers are ages if they start at 0 or 1. "X1" could be anything, but "X0" is a start.
    highest_start = 0 if labels[0].wording else 1
    return _Evidence.STRONG if names_time or lowest <= highest_start else _Evidence.WEAK


def _evidence_of_column(column: Column | None) -> _Evidence:
    """How much the cells of a column at the side look like periods."""
    if column is None or column.name_has(vocabulary.GROUP):
        return _Evidence.NONE
    if column.name and roles.is_identifier(column):
        return _Evidence.NONE
    cells = column.sample[:_CELLS_JUDGED]
    labels = [label for cell in cells if (label := parse_label(cell))]
    is_mostly_numbered = 2 * len(labels) > len(cells)
    if not is_mostly_numbered:
        return _Evidence.WEAK if all(map(_is_calendar_label, cells)) else _Evidence.NONE
    names_time = column.name_has(vocabulary.TIMELIKE) or labels[-1].unit
    are_ages = min(label.first for label in labels) < FIRST_YEAR
    return _Evidence.STRONG if names_time and are_ages else _Evidence.WEAK


def _ends_open(column: Column | None) -> bool:
    """Whether a column ends in a cell such as "12+", as only periods do."""
    return column is not None and any(map(is_open_ended, column.sample[-1:]))


def _side_may_be_periods(candidates: _Candidates) -> bool:
    """Whether there is a column at the side, and its name does not say that it holds groups."""
    return candidates.side is not None and not candidates.side.name_has(vocabulary.GROUP)


# Step 2: the values.


def _direction_of_fall(table: Table, columns: list[Column]) -> _Direction | None:
    """The one direction in which the values fall as survivors do.

    The result is None if they do so both ways or neither, or if they are not survivors.
    """
    if table.options.layout != "survivors":
        return None
    values = np.array([column.rough_numbers() for column in columns]).T
    steps_across = np.diff(values, axis=1)
    steps_down = np.diff(values, axis=0)
    fall_across = (steps_across < 0).any() and not (steps_across > 0).any()
    # Rows may be listed with the latest period first, so values that only rise count too.
    fall_down = (steps_down < 0).any() != (steps_down > 0).any()
    if fall_across == fall_down:
        return None
    return _Direction.ACROSS if fall_across else _Direction.DOWN


def _header_numbers_groups(table: Table, candidates: _Candidates) -> bool:
    """Whether a header 1, 2, 3 numbers groups, beside periods of the calendar.

    The side must be named as a time, and the values must fall down it. "year" does not count,
    since it as often names cohorts.

        date       1    2
        2025-01  100  120
        2025-02   80   95
    """
    side = candidates.side
    if side is None or not _side_may_be_periods(candidates) or candidates.headed[0].name != "1":
        return False
    falls_down = _direction_of_fall(table, candidates.headed) is _Direction.DOWN
    return falls_down and side.key in vocabulary.TIME - {"year"}


# Step 3: a guess.


def _guess(
    table: Table, candidates: _Candidates, of_header: _Evidence, of_side: _Evidence
) -> _Direction:
    """Pick a direction by the first of several small signs that applies, or else ask."""
    side = candidates.side
    first = candidates.headed[0]
    last = candidates.headed[-1]
    if of_header is _Evidence.STRONG:
        # Both look like ages. Only periods start at 0, where cohorts start at 1.
        starts_at_zero = any_number(first.name) == 0 or first.name.endswith(" 0")
        return _Direction.ACROSS if starts_at_zero else _Direction.DOWN
    if side is None or of_side is _Evidence.NONE:  # the header is the only candidate
        return _Direction.ACROSS
    if side.name_has(vocabulary.TIMELIKE - {"year"}):  # "year" may as well name the cohorts
        return _Direction.DOWN
    if any_number(first.name) is not None:  # such as years
        return _Direction.ACROSS
    if _is_calendar_label(first.name):
        # On a calendar that runs across, late cohorts are blank at first, and all reach the end.
        is_staircase = first.has_blanks and not last.has_blanks
        return _Direction.ACROSS if is_staircase else _Direction.DOWN
    if side.name_has(vocabulary.TIMELIKE) or side.is_numeric:
        return _Direction.DOWN
    raise AmbiguousInput(
        f"do the periods run down column {side.label!r}, or across from {first.label!r}?",
        offer("if down", time=table.name_of(side)),
        offer("if across", transpose=True),
    )


def _warn_of_guess(table: Table, candidates: _Candidates, guess: _Direction) -> None:
    """Say which way the periods were guessed to run, and which flag gives the other way."""
    if guess is _Direction.DOWN:
        remedy = "--transpose"
    elif candidates.time_columns:
        remedy = as_flag("time", candidates.time_columns[0].label)
    else:
        remedy = as_flag("time", (candidates.side or candidates.headed[0]).label)
    table.options.warn(f"The periods were guessed to run {guess.value}; {remedy} says otherwise.")


def runs_across(table: Table, side: Column | None, headed: list[Column]) -> bool:
    """Whether the periods are the names of the columns `headed`, and do not run down a column.

    Args:
        table: The table, in which no column is known yet to hold the periods.
        side: The column that would name the rows, if there is one.
        headed: The result of `period_columns`.
    """
    if table.options.use("transpose"):
        return bool(headed)
    time_columns = [
        column
        for column in table.unassigned
        if column.key in vocabulary.TIME and column not in headed and column.is_numeric
    ]
    candidates = _Candidates(headed, side, time_columns)
    of_header = _evidence_of_header(headed)
    of_side = max(map(_evidence_of_column, [side, *time_columns]))

    if of_header is _Evidence.NONE or _ends_open(side):
        return False
    if of_side > of_header:
        # "Month 1" at the side may name a cohort, but only the values can show that.
        return _direction_of_fall(table, headed) is _Direction.ACROSS and not time_columns
    if of_header is _Evidence.STRONG and of_side is _Evidence.NONE:
        return True
    if of_header is _Evidence.STRONG and of_side is _Evidence.WEAK:
        return not _header_numbers_groups(table, candidates)
    if of_header > of_side and not _side_may_be_periods(candidates):
        return True

    # The labels are a tie, or the header's lead is too weak to go by.
    direction = _direction_of_fall(table, headed)
    if direction is None:
        direction = _guess(table, candidates, of_header, of_side)
        _warn_of_guess(table, candidates, direction)
    return direction is _Direction.ACROSS
