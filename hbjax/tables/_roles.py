"""The roles that several layouts share, and the account of every column."""

import unicodedata

import numpy as np

from hbjax.tables import _decimal
from hbjax.tables import _vocabulary as known
from hbjax.tables._cells import Cell, any_number, as_label
from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._table import Table


def is_identifier(column: Column) -> bool:
    named = column.key in known.IDENTIFIER or column.words[-1:] == ["id"]
    # A data frame's index is saved as a first column with no name.
    counts = list(map(as_label, column.sample[:3])) in (list("01"), list("012"), list("123"))
    index = column.position == 0 and column.key in ("", "unnamed_0") and counts
    return named or index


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


def groups(table: Table, by: Column | None) -> tuple[np.ndarray, list[str] | None]:
    if by is None:
        return np.zeros(len(table.lines), np.int32), None
    (codes, labels), first = table.labels(by), dict[str, str]()
    for label in labels:
        twin = first.setdefault(unicodedata.normalize("NFKC", label).casefold().strip("."), label)
        if twin != label:
            table.options.warn(f"The groups {twin!r} and {label!r} were kept apart.")
            break
    return codes, labels


def _why_not_whole(cell: Cell) -> str:
    if as_label(cell).startswith(("-", "\u2212")):
        return f"is negative; if it marks a missing value, pass --missing={as_label(cell)}"
    mark = {".": ",", ",": ".", None: None}[_decimal.separator(cell)]
    hint = f"; if it has a thousands separator, pass --decimal {mark}" if mark else ""
    return f"is not a whole number{hint}"


def whole_numbers(
    table: Table, column: Column, *, blanks: bool = False, open_ends: bool = False
) -> np.ndarray:
    values = table.numbers(column, whole=True, blanks=blanks, open_ends=open_ends)
    table.check(column, ~((values < 0) | (values > np.floor(values))), _why_not_whole)
    return values


def complete_rows(table: Table, *columns: np.ndarray) -> np.ndarray | slice:
    """The rows in which none of these is missing."""
    missing = np.any([np.isnan(column) for column in columns], axis=0)
    if not missing.any():
        return slice(None)
    rows = f"{missing.sum():,} rows, the first being row {table.lines[missing.argmax()]}"
    table.options.warn(f"Left out for a missing value: {rows}.")
    return ~missing


def split_by(codes: np.ndarray, count: int, values: np.ndarray) -> list[np.ndarray]:
    """The values of each group, in their order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(values[np.argsort(codes, kind="stable")], ends[:-1])


def counts_with_gaps(table: Table, column: Column, counts: np.ndarray) -> np.ndarray:
    """Counts in which an empty cell is 0, as in a pivot table. A missing one is refused."""
    if np.isnan(counts).any():
        empty = column.where(lambda cell: cell in ("", "-", "\u2013", "\u2014"))
        if not table.missing:
            problem = "is not a count; if it means none, name it with --missing"
            table.check(column, empty | ~np.isnan(counts), problem)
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
    if options.where is not None:
        column, cells = chosen_cells(table, "where", options.where)
        table.keep(column.where(set(cells).__contains__))
        options.note(f"Kept by --where: {len(table.lines):,} rows.")
    names = [x for x in table.names_in("ignore") if x != "none" or table.find("ignore", x)]
    if ignored := [table.require("ignore", name) for name in names]:
        table.columns = [column for column in table.columns if column not in ignored]
        options.note(f"Ignored: {listed([column.label for column in ignored])}.")
    if not table.columns:
        raise ValueError("--ignore leaves no column")


def account(table: Table, expected: bool = False) -> None:
    """Say what each column was taken for, and warn of unused ones unless those are `expected`."""
    by_role: dict[str, list[str]] = {}
    for column, role in table.roles.items():
        by_role.setdefault(role, []).append(column.label)
    constant = lambda c: table.options.where is not None and len(set(c.sample)) == 1
    harmless = lambda c: is_identifier(c) or is_total(c) or constant(c) or not c.sample
    idle = [column for column in table.free if expected or harmless(column)]
    by_role |= {"not needed": [column.label for column in idle]} if idle else {}
    uses = "; ".join(f"{role}: {listed(names)}" for role, names in by_role.items())
    table.options.note(f"Columns. {uses}.")
    if unused := [column.label for column in table.free if column not in idle]:
        table.options.warn(f"Columns not used: {listed(unused)}. --ignore says that this is meant.")
