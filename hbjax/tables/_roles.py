"""The roles that several layouts share, and the account of every column."""

import numpy as np

from hbjax._values.cells import Cell, any_number, as_label
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import as_list, listed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table


def is_identifier(column: Column) -> bool:
    named = column.key in known.IDENTIFIER or column.words[-1:] == ["id"]
    # A data frame's index is saved as a first column with no name.
    counts = list(map(as_label, column.sample[:3])) in (list("01"), list("012"), list("123"))
    index = column.position == 0 and column.key in ("", "unnamed_0") and counts
    return named or index


def names_subjects(column: Column) -> bool:
    """Whether its name is such as "id", "customer_id" or "email"."""
    words = set(column.words)
    named = words & known.SUBJECT and words <= known.SUBJECT | known.KEY | {"name", "address"}
    # A "contract" or a "subscription" with few values is a kind of plan.
    return column.key == "id" or bool(named and (words & known.KEY or column.has_many_values))


def question(table: Table, column: Column, does: str, flag: str) -> Question:
    """Whether an unused column has the role of this flag."""
    name = table.name_of(column)
    offers = offer("if so", **{flag: name}), offer("if not", ignore=name)
    return Question(f"does column {column.label!r} {does}?", *offers)


def is_total(column: Column) -> bool:
    return bool(known.TOTAL.fullmatch(column.name))


def without_totals(columns: list[Column]) -> list[Column]:
    return [column for column in columns if not is_total(column)] or columns


def measures(table: Table) -> list[Column]:
    """The free numbers and durations, less identifiers and flags as far as that leaves any."""
    columns = [column for column in table.free if column.is_numeric or column.is_duration]
    for narrower in (lambda c: not is_identifier(c), lambda c: not c.is_flag):
        columns = list(filter(narrower, columns)) or columns
    return columns


def groups(table: Table) -> tuple[np.ndarray, list[str] | None]:
    if (by := table.holding("group")) is None:
        return np.zeros(len(table.lines), np.int32), None
    return table.labels(by)


def split_by(codes: np.ndarray, count: int, values: np.ndarray) -> list[np.ndarray]:
    """The values of each group, in their order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(values[np.argsort(codes, kind="stable")], ends[:-1])


def counts_with_gaps(table: Table, column: Column, counts: np.ndarray) -> np.ndarray:
    """Counts in which an empty cell is 0, as in a pivot table. A missing one is refused."""
    if np.isnan(counts).any():
        empty = column.where(lambda cell: cell in ("", "-", "\u2013", "\u2014"))
        if not table.missing:
            table.check_values(column, empty | ~np.isnan(counts), "is not a count")
        table.options.warn("Empty cells were read as counts of 0.")
    return np.nan_to_num(counts)


def chosen_cells(table: Table, flag: str, choice: str) -> tuple[Column, list[Cell]]:
    """The column of a flag such as "status=active,paused", and its cells that are named."""
    places = [i for i, c in enumerate(choice) if c == "=" and table.find(flag, choice[:i])]
    name, _, _ = choice.partition("=")
    name = choice[: places[-1]] if places else name
    column, rest = table.require(flag, name), choice[len(name) + 1 :]
    meaning = lambda cell: x if (x := any_number(cell)) is not None else str(cell).casefold()
    present = {meaning(cell) for cell in column.encoded[1]}
    wanted = [rest] if rest.casefold() in present else [x.strip() for x in rest.split(",")]
    if absent := [value for value in wanted if meaning(value) not in present]:
        values = listed(list(map(as_label, column.encoded[1])), 12)
        fault = f"--{flag} names {listed(absent)}, but column {column.label!r} holds {values}"
        if len(absent) == len(wanted):
            raise ValueError(fault)
        table.options.warn(f"{fault}.")
    named = set(map(meaning, wanted))
    return column, [cell for cell in column.encoded[1] if meaning(cell) in named]


def narrow(table: Table) -> None:
    """Apply --where and --ignore."""
    options = table.options
    for where in as_list(options.use("where")):
        column, cells = chosen_cells(table, "where", where)
        table.keep(column.where(set(cells).__contains__))
        options.note(f"Kept by --where: {len(table.lines):,} rows.")
    if ignored := table.columns_in("ignore"):
        table.columns = [column for column in table.columns if column not in ignored]
        options.note(f"Ignored: {listed([column.label for column in ignored])}.")
    if not table.columns:
        raise ValueError("--ignore leaves no column")
