"""A table whose columns can be picked by flag or by name, and read as numbers, flags or labels."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from hbjax.tables import _cells
from hbjax.tables._cells import Cell
from hbjax.tables._options import Options, listed

_MANY_ROWS = 2**16


def encode(cells: Sequence[Cell]) -> tuple[np.ndarray, list[Cell]]:
    """A code for each cell, and the distinct cells in order of appearance."""
    codes: dict[Cell, int] = {}
    return np.array([codes.setdefault(cell, len(codes)) for cell in cells], np.int32), list(codes)


class Column:
    """Cells as codes into their distinct values, so that each value is parsed once.

    What kind of column it is gets judged from `sample`, which leaves unused columns unread.
    """

    def __init__(self, name: str, position: int, sample: list[Cell], load: Callable) -> None:
        self.name, self.position, self._load = name, position, load
        self.sample = [cell for cell in sample if not _cells.is_blank(cell)]
        self.key = re.sub(r"[\W_]+", "_", re.sub(r"\(.*\)", "", name).casefold()).strip("_")

    @functools.cached_property
    def encoded(self) -> tuple[np.ndarray, list[Cell]]:
        return self._load()

    @property
    def label(self) -> str:
        return self.name or str(self.position + 1)

    def _mostly(self, read: Callable[[Cell], Any], share: float) -> bool:
        return sum(read(cell) is not None for cell in self.sample) >= share * len(self.sample) > 0

    @functools.cached_property
    def is_numeric(self) -> bool:
        return self._mostly(_cells.any_number, 0.5)

    @functools.cached_property
    def is_flag(self) -> bool:
        nearly = not self.is_numeric and self._mostly(_cells.flag, 0.8)
        return nearly or self._mostly(_cells.flag, 1)


class Table:
    def __init__(
        self, columns: list[Column], lines: np.ndarray, delimiter: str | None, options: Options
    ) -> None:
        self.columns, self.lines, self.delimiter, self.options = columns, lines, delimiter, options
        self.roles: dict[Column, str] = {}
        self.origin: tuple[Table, list[Column]] | None = None  # if this is another one turned
        single = isinstance(options.missing, str | int | float)
        codes = [options.missing] if single else options.missing
        self.missing = {str(code).strip().casefold() for code in codes}
        self._missing_values = {_cells.any_number(code) for code in self.missing} - {None}

    @property
    def free(self) -> list[Column]:
        """The columns that have no role yet."""
        return [column for column in self.columns if column not in self.roles]

    def assign(self, column: Column, role: str) -> Column:
        if self.roles.setdefault(column, role) != role:
            both = f"both the {self.roles[column]} and the {role}"
            raise ValueError(f"column {column.label!r} cannot be {both}")
        return column

    def given(self, flag: str, role: str | None = None) -> Column | None:
        """The column that the user named: exactly, in any letter case, or by position from 1."""
        wanted = getattr(self.options, flag)
        if wanted is None:
            return None
        name = str(wanted).strip()
        exactly, loosely = lambda c: c.name == name, lambda c: c.name.casefold() == name.casefold()
        for matches in (exactly, loosely, lambda c: str(c.position + 1) == name):
            found = list(filter(matches, self.columns))
            if len(found) > 1:
                remedy = f"give --{flag} the position of one"
                raise ValueError(f"{len(found)} columns are called {name!r}; {remedy}")
            if found:
                return self.assign(found[0], role or flag)
        known = listed([c.label for c in self.columns], 30)
        raise ValueError(f"--{flag} is {name!r}, but the columns are {known}")

    def named(
        self, role: str, names: Sequence[str], test: Callable[[Column], bool] = lambda _: True
    ) -> Column | None:
        """The one free column with a usual name for this role."""
        found = [column for column in self.free if column.key in names and test(column)]
        return self.assign(found[0], role) if len(found) == 1 else None

    def only(self, flag: str, role: str, candidates: Sequence[Column]) -> Column:
        if len(candidates) != 1:
            some = listed([c.label for c in candidates or self.columns], 20)
            fault = (
                f"It could be any of {some}" if candidates else f"None of {some} is left that fits"
            )
            raise ValueError(f"which column holds the {role}? {fault}; name it with --{flag}")
        return self.assign(candidates[0], role)

    def fail(self, column: Column, row: Any, problem: str) -> NoReturn:
        if self.origin is not None:  # name the cell as the user sees it
            self.origin[0].fail(self.origin[1][row], max(column.position - 1, 0), problem)
        codes, values = column.encoded
        cell = _cells.as_label(values[codes[row]])
        shown = repr(cell[:60]) if cell else "the empty cell"
        raise ValueError(f"row {self.lines[row]}, column {column.label!r}: {shown} {problem}")

    def check(self, column: Column, ok: np.ndarray, problem: str) -> None:
        if not ok.all():
            self.fail(column, np.argmin(ok), problem)

    def _is_declared_missing(self, cell: Cell) -> bool:
        if not self.missing:
            return False
        named = _cells.as_label(cell).casefold() in self.missing
        return named or _cells.any_number(cell) in self._missing_values

    def parse(
        self, column: Column, read: Callable[[Cell], float | None], expected: str, blanks: bool
    ) -> np.ndarray:
        """The column as floats. Declared missing codes are NaN, and the usual ones if `blanks`."""
        codes, values = column.encoded
        parsed = np.full(len(values), np.nan)
        for code, cell in enumerate(values):
            if self._is_declared_missing(cell) or (blanks and _cells.is_blank(cell)):
                continue
            value = read(cell)
            if value is None or not np.isfinite(value):
                hint = f"--missing={_cells.as_label(cell)[:60]!r}"
                problem = f"is not {expected}; if it marks a missing value, pass {hint}"
                self.fail(column, np.argmax(codes == code), problem)
            parsed[code] = value
        return parsed[codes]

    def flags(self, column: Column, blanks: bool = False) -> np.ndarray:
        return self.parse(column, _cells.flag, "yes or no (1 or 0, true or false)", blanks)

    def numbers(
        self,
        column: Column,
        *,
        whole: bool,
        blanks: bool = False,
        open_ends: bool = False,
        percent: bool = False,
    ) -> np.ndarray:
        decimal = self._decimal_mark(column, whole)

        def read(cell: Cell) -> float | None:
            if not percent and isinstance(cell, str) and cell.endswith("%"):
                return None
            return _cells.number(_cells.open_ended(cell)[0] if open_ends else cell, decimal)

        return self.parse(column, read, "a count" if whole else "a number", blanks)

    def marks(self, column: Column, *kinds: str) -> np.ndarray:
        """Where a cell is open-ended in one of these ways."""
        codes, values = column.encoded
        return np.array([_cells.open_ended(cell)[1] in kinds for cell in values])[codes]

    @functools.cached_property
    def _evident_mark(self) -> str | None:
        """The decimal mark, if some cell is a number under one mark alone."""
        cells = {cell for column in self.columns if column.is_numeric for cell in column.sample}
        readings = {tuple(_cells.number(cell, mark) is not None for mark in ".,") for cell in cells}
        marks = ["."] * ((True, False) in readings) + [","] * ((False, True) in readings)
        return marks[0] if len(marks) == 1 else None

    def _decimal_mark(self, column: Column, whole: bool) -> str:
        if self.options.decimal:
            return self.options.decimal
        codes, values = column.encoded
        texts = [c for c in values if isinstance(c, str) and not self._is_declared_missing(c)]
        doubts = [m for cell in texts if (m := _cells.AMBIGUOUS.fullmatch(cell.rstrip("%+ ")))]
        mark = self._evident_mark
        if mark is None and doubts:
            used = doubts[0][1]
            other, plain = "," if used == "." else ".", any(cell.isdigit() for cell in texts)
            local = self.delimiter == ";"  # a sign of a country that writes decimal commas
            # Counts with three decimals are rare, unless every one of them ends in 000.
            grouped = whole and (plain or any(not match.string.endswith("000") for match in doubts))
            point = (
                not (whole and plain) if used == "." else self.delimiter == "," and (whole or plain)
            )
            if point and not local:
                mark = "."
            elif grouped and (used == ",") != local:
                mark = other
            elif not whole and used == "," and local:
                mark = ","
            else:
                cell = doubts[0].string
                row = np.argmax(codes == values.index(cell)) if cell in values else 0
                problem = "may have a decimal mark or a thousands separator"
                self.fail(column, row, f"{problem}; pass --decimal {used} or --decimal {other}")
            if mark != used:
                reading = f"Numbers such as {doubts[0].string} were read as thousands."
                self.options.note(f"{reading} --decimal {used} says otherwise.")
        if mark == ",":
            self.options.note("The decimal mark is a comma.")
        return mark or "."

    def labels(self, column: Column) -> tuple[np.ndarray, list[str]]:
        """A code for each row, and the labels as text in order of appearance."""
        codes, values = column.encoded
        if "" in values:
            self.check(column, codes != values.index(""), "must hold a label")
        recoded, names = encode(list(map(_cells.as_label, values)))
        return codes if len(names) == len(values) else recoded[codes], names  # type: ignore[return-value]

    def row_labels(self, column: Column | None) -> tuple[np.ndarray, list[str]]:
        """`labels`, or without a column the number of each row."""
        if column:
            return self.labels(column)
        return np.arange(len(self.lines)), [f"row {line}" for line in self.lines]

    def merge_repeats(self) -> np.ndarray | None:
        """Keep the first of the rows that agree in every column with a role, and count them.

        Rows stay as they are, and the result is None, where merging would save little.
        """
        columns, size = list(self.roles), len(self.lines)
        kinds = math.prod(len(column.encoded[1]) for column in columns)
        # Rows with a missing code are reported one by one.
        if self.missing or size < _MANY_ROWS or kinds > 2 * size:
            return None
        counts, first = np.zeros(kinds, np.int32), np.full(kinds, size, np.int32)
        for start in range(0, size, _MANY_ROWS):
            kind: Any = np.intp(0)
            for codes, values in (column.encoded for column in columns):
                kind = kind * len(values) + codes[start : start + _MANY_ROWS]
            np.add.at(counts, kind, np.int32(1))
            np.minimum.at(first, kind, np.arange(start, start + len(kind), dtype=np.int32))
        seen = np.flatnonzero(counts)
        seen = seen[np.argsort(first[seen])]
        self.lines = self.lines[first[seen]]
        for column in columns:
            column.encoded = column.encoded[0][first[seen]], column.encoded[1]
        return counts[seen].astype(float)

    def transposed(self, labels: Column | None, columns: list[Column]) -> "Table":
        """The table turned, so that the names of `columns` are its first column."""
        cells = [[c.encoded[1][code] for code in c.encoded[0]] for c in columns]
        codes, names = self.row_labels(labels)
        periods: list[Cell] = [c.name or str(j) for j, c in enumerate(columns)]
        rows = [(names[code], [column[row] for column in cells]) for row, code in enumerate(codes)]
        lists = enumerate([("period", periods), *rows])
        turned = [Column(name, j, row, functools.partial(encode, row)) for j, (name, row) in lists]
        table = Table(turned, np.arange(len(columns)), self.delimiter, self.options)
        table.origin = self, columns
        return table

    def report(self) -> None:
        by_role: dict[str, list[str]] = {}
        for column, role in self.roles.items():
            by_role.setdefault(role, []).append(column.label)
        uses = [f"{role}: {listed(names)}" for role, names in by_role.items()]
        unused = [f"not used: {listed([c.label for c in self.free])}"] if self.free else []
        self.options.note(f"Columns. {'; '.join(uses + unused)}.")
