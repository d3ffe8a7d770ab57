"""The roles that several layouts share, and the options that pick rows and columns."""

import numpy as np

from hbjax._values.cells import Cell, any_number, as_label
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._column_set import labels_of
from hbjax.tables._options import as_list, listed
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table

# How the numbers of a data frame's rows begin.
_INDEX_STARTS = (["0", "1"], ["0", "1", "2"], ["1", "2", "3"])
# What a pivot table shows for a count of 0: nothing, or a dash.
_EMPTY_COUNT = ("", "-", "\u2013", "\u2014")


def is_identifier(column: Column) -> bool:
    """Whether a column seems only to tell the rows apart: an id, or the rows' numbers."""
    if column.key in vocabulary.IDENTIFIER or column.words[-1:] == ["id"]:
        return True
    # A data frame's index is saved as a first column with no name.
    is_first_and_unnamed = column.position == 0 and column.key in ("", "unnamed_0")
    return is_first_and_unnamed and list(map(as_label, column.sample[:3])) in _INDEX_STARTS


def is_row_index(column: Column) -> bool:
    """Whether a column has no name, and holds the numbers of the rows."""
    return not column.name and is_identifier(column)


def names_subjects(column: Column) -> bool:
    """Whether a column's name is such as "id", "customer_id" or "email"."""
    if column.key == "id":
        return True
    words = set(column.words)
    allowed = vocabulary.SUBJECT | vocabulary.KEY | {"name", "address"}
    if not (column.name_has(vocabulary.SUBJECT) and words <= allowed):
        return False
    # A "contract" or a "subscription" with few values is a kind of plan.
    return column.name_has(vocabulary.KEY) or column.has_many_values


def role_question(table: Table, column: Column, does: str, flag: str) -> AmbiguousInput:
    """The question whether an unused column has the role of `flag`, which `does` puts in words."""
    name = table.name_of(column)
    return AmbiguousInput(
        f"does column {column.label!r} {does}?",
        offer("if so", **{flag: name}),
        offer("if not", ignore=name),
    )


def is_total(column: Column) -> bool:
    """Whether a column has a name such as "Total"."""
    return bool(vocabulary.TOTAL.fullmatch(column.name))


def without_totals(columns: list[Column]) -> list[Column]:
    """The columns that are not named as totals, or all of them if that would leave none."""
    return [column for column in columns if not is_total(column)] or columns


def measures(table: Table) -> list[Column]:
    """The unassigned numbers and durations, less identifiers and flags as far as any are left."""
    columns = [column for column in table.unassigned if column.is_numeric or column.is_duration]
    columns = [column for column in columns if not is_identifier(column)] or columns
    return [column for column in columns if not column.is_flag] or columns


def groups(table: Table) -> tuple[np.ndarray, list[str] | None]:
    """Each row's group as a code, and the groups' labels. With no groups: zeros and None."""
    by = table.column_for("group")
    if by is None:
        return np.zeros(table.n_rows, np.int32), None
    return table.labels(by)


def count_groups(labels: list[str] | None) -> int:
    """The number of data sets that have these labels. Without labels there is one."""
    return len(labels) if labels else 1


def split_by(codes: np.ndarray, count: int, values: np.ndarray) -> list[np.ndarray]:
    """Split the values into `count` groups by their codes, and keep their order in each."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(values[np.argsort(codes, kind="stable")], ends[:-1])


def gaps_as_zeros(table: Table, column: Column, counts: np.ndarray) -> np.ndarray:
    """Read an empty cell as 0, as in a pivot table. A cell such as NA needs --missing."""
    gaps = np.isnan(counts)
    if gaps.any():
        if not table.missing:
            is_empty = column.where(lambda cell: cell in _EMPTY_COUNT)
            table.check_values(column, is_empty | ~gaps, "is not a count")
        table.options.warn("Empty cells were read as counts of 0.")
    return np.nan_to_num(counts)


def _comparable(cell: Cell) -> Cell:
    """The form in which a cell is compared with a flag's value: a number, or text in lower case."""
    number = any_number(cell)
    return str(cell).casefold() if number is None else number


def _split_choice(table: Table, flag: str, choice: str) -> tuple[Column, str]:
    """Split "COLUMN=VALUES". A name may have "=" in it, so the longest that exists is taken."""
    names = [choice[:i] for i, char in enumerate(choice) if char == "="]
    existing = [name for name in names if table.find(flag, name)]
    name = existing[-1] if existing else choice.partition("=")[0]
    return table.require(flag, name), choice[len(name) + 1 :]


def chosen_cells(table: Table, flag: str, choice: str) -> tuple[Column, list[Cell]]:
    """Return the column of a choice such as "status=active,paused", and the cells that it names."""
    column, values = _split_choice(table, flag, choice)
    present = set(map(_comparable, column.distinct))
    # One value may have a comma in it.
    is_one_value = values.casefold() in present
    wanted = [values] if is_one_value else [value.strip() for value in values.split(",")]
    if absent := [value for value in wanted if _comparable(value) not in present]:
        held = listed(list(map(as_label, column.distinct)), 12)
        fault = f"--{flag} names {listed(absent)}, but column {column.label!r} holds {held}"
        if len(absent) == len(wanted):
            raise ValueError(fault)
        table.options.warn(f"{fault}.")
    chosen = set(map(_comparable, wanted))
    return column, [cell for cell in column.distinct if _comparable(cell) in chosen]


def apply_where_and_ignore(table: Table) -> None:
    """Keep only the rows that --where picks, and drop the columns that --ignore names."""
    options = table.options
    for choice in as_list(options.use("where")):
        column, cells = chosen_cells(table, "where", choice)
        table.keep(column.where(set(cells).__contains__))
        options.note(f"Kept by --where: {table.n_rows:,} rows.")
    if ignored := table.columns_in("ignore"):
        table.columns = [column for column in table.columns if column not in ignored]
        options.note(f"Ignored: {labels_of(ignored)}.")
    if not table.columns:
        raise ValueError("--ignore leaves no column")
