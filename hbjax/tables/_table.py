"""A table whose columns can be picked by flag or by name, and read as numbers, dates or labels."""

import copy
import functools
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

import numpy as np

from hbjax.tables import _calendar, _cells, _decimal
from hbjax.tables._cells import Cell, as_label
from hbjax.tables._column import Column, encode
from hbjax.tables._options import Name, Options, as_list, listed, typed

_MANY_ROWS = 2**16


def _missing_hint(cell: Cell) -> str:
    """A cell with a digit in it holds some value, which dropping its row would lose."""
    text = as_label(cell)
    if re.search(r"\d", text) and not text.startswith(("#", "-")):
        return ""
    return f"; if it marks a missing value, pass --missing={text[:60]!r}"


class Table:
    def __init__(
        self, columns: list[Column], lines: np.ndarray, delimiter: str | None, options: Options
    ) -> None:
        self.columns, self.lines, self.delimiter, self.options = columns, lines, delimiter, options
        self.roles: dict[Column, str] = {}
        self.missing = {str(code).strip().casefold() for code in as_list(options.missing)}
        self._missing_values = {_cells.any_number(code) for code in self.missing} - {None}

    @property
    def free(self) -> list[Column]:
        """The columns that have no role yet."""
        return [column for column in self.columns if column not in self.roles]

    def literal(self) -> "Table":
        """The same, with no code for a missing value: that for survivors may be a period too."""
        table = copy.copy(self)
        table.missing = set()
        return table

    def assign(self, column: Column, role: str) -> Column:
        if self.roles.setdefault(column, role) != role:
            both = f"both the {self.roles[column]} and the {role}"
            raise ValueError(f"column {column.label!r} cannot be {both}")
        return column

    def holding(self, role: str) -> Column | None:
        return next((column for column, held in self.roles.items() if held == role), None)

    def find(self, flag: str, wanted: Name) -> Column | None:
        """A column by its name, exactly or in any letter case, or by its position from 1."""
        name = str(wanted).strip()
        exactly, loosely = lambda c: c.name == name, lambda c: c.name.casefold() == name.casefold()
        for matches in (exactly, loosely, lambda c: str(c.position + 1) == name):
            found = list(filter(matches, self.columns))
            if len(found) > 1:
                remedy = f"give --{flag} the position of one"
                raise ValueError(f"{len(found)} columns are called {name!r}; {remedy}")
            if found:
                return found[0]
        return None

    def require(self, flag: str, wanted: Name) -> Column:
        if column := self.find(flag, wanted):
            return column
        known = listed([c.label for c in self.columns], 30)
        raise ValueError(f"--{flag} is {str(wanted).strip()!r}, but the columns are {known}")

    def names_in(self, flag: str) -> list[Name]:
        """Those of a flag that takes several columns, as a list or with commas."""
        split = lambda name: [name] if self.find(flag, name) else str(name).split(",")
        return [part for name in as_list(getattr(self.options, flag)) for part in split(name)]

    def given(self, flag: str, role: str | None = None) -> Column | None:
        """The column that the user named."""
        wanted = getattr(self.options, flag)
        return None if wanted is None else self.assign(self.require(flag, wanted), role or flag)

    def given_groups(self) -> Column | None:
        parts = [self.assign(self.require("by", name), "group") for name in self.names_in("by")]
        if len(parts) < 2:
            return next(iter(parts), None)
        for part in parts:
            self.labels(part)
        return Column.joined(parts)

    def named(
        self, role: str, names: Collection[str], test: Callable[[Column], bool] = lambda _: True
    ) -> Column | None:
        """The one free column with a usual name for this role."""
        return self.sole(role, lambda column: column.key in names and test(column))

    def sole(self, role: str, test: Callable[[Column], Any]) -> Column | None:
        found = list(filter(test, self.free))
        return self.assign(found[0], role) if len(found) == 1 else None

    def only(self, flag: str, role: str, candidates: Sequence[Column], more: str = "") -> Column:
        if len(candidates) != 1:
            some = listed([c.label for c in candidates or self.columns], 20)
            none = f"None of {some} is left that fits"
            fault = f"It could be any of {some}" if candidates else none
            raise ValueError(f"which column holds the {role}? {fault}; name it with --{flag}{more}")
        return self.assign(candidates[0], role)

    def place(self, column: Column, row: Any) -> str:
        """A cell and where the user finds it."""
        codes, values = column.encoded
        cell = as_label(values[codes[row]])
        shown = repr(cell[:60]) if cell else "the empty cell"
        if column.heading:
            return f"the column headed {shown}"
        part, row = divmod(row, len(self.lines))
        label = (column.parts[part] if column.parts else column).label
        return f"row {self.lines[row]}, column {label!r}: {shown}"

    def fail(self, column: Column, row: Any, problem: str) -> NoReturn:
        raise ValueError(f"{self.place(column, row)} {problem}")

    def check(self, column: Column, ok: np.ndarray, problem: str | Callable[[Cell], str]) -> None:
        if not ok.all():
            row, (codes, values) = np.argmin(ok), column.encoded
            self.fail(column, row, problem(values[codes[row]]) if callable(problem) else problem)

    def strict_order(self, column: Column, keys: Sequence[np.ndarray], problem: str) -> np.ndarray:
        """The order of the cells by `np.lexsort`. One that ties with an earlier one is refused."""
        order = np.lexsort(keys)
        sorted_keys = (key[order] for key in keys)
        ties = np.all([key[1:] == key[:-1] for key in sorted_keys], axis=0)
        if ties.any():
            self.fail(column, order[1:][ties].min(), problem)
        return order

    def is_declared_missing(self, cell: Cell) -> bool:
        if not self.missing:
            return False
        named = as_label(cell).casefold() in self.missing
        return named or _cells.any_number(cell) in self._missing_values

    def parse(
        self,
        column: Column,
        read: Callable[[Cell], float | None],
        expected: str,
        blanks: bool,
        hint: Callable[[Cell], str] = _missing_hint,
    ) -> np.ndarray:
        """The column as floats. Declared missing codes are NaN, and the usual ones if `blanks`."""
        codes, values = column.encoded
        parsed = np.full(len(values), np.nan)
        for code, cell in enumerate(values):
            if self.is_declared_missing(cell) or (blanks and _cells.is_blank(cell)):
                continue
            value = read(cell)
            if value is None or not np.isfinite(value):
                remedy = (_missing_hint if _cells.is_blank(cell) else hint)(cell)
                self.fail(column, np.argmax(codes == code), f"is not {expected}{remedy}")
            parsed[code] = value
        return parsed[codes]

    def numbers(
        self,
        column: Column,
        *,
        whole: bool,
        blanks: bool = False,
        open_ends: bool = False,
        percent: bool = False,
    ) -> np.ndarray:
        decimal = self.options.decimal or self._decimal_mark(column, whole)

        def read(cell: Cell) -> float | None:
            if not percent and isinstance(cell, str) and cell.endswith("%"):
                return None
            return _cells.number(_cells.open_ended(cell)[0] if open_ends else cell, decimal)

        return self.parse(column, read, "a count" if whole else "a number", blanks)

    def counts(self, column: Column, *, blanks: bool = False, percent: bool = False) -> np.ndarray:
        """Numbers of subjects, which may be fractional but not negative."""
        counts = self.numbers(column, whole=True, blanks=blanks, percent=percent)
        self.check(column, ~(counts < 0), "is negative")
        return counts

    @functools.cached_property
    def _evident_mark(self) -> str | None:
        return _decimal.evident_mark({x for c in self.columns if c.is_numeric for x in c.sample})

    def _decimal_mark(self, column: Column, whole: bool) -> str:
        values, mark = column.encoded[1], self._evident_mark
        texts = [c for c in values if isinstance(c, str) and not self.is_declared_missing(c)]
        doubt = next(filter(_decimal.separator, texts), None)
        if mark is None and doubt:
            used = _decimal.separator(doubt)
            mark = _decimal.likely_mark(texts, whole, self.delimiter)
            if mark is None:
                remedy = f"pass --decimal {used} or --decimal {',' if used == '.' else '.'}"
                problem = f"may have a decimal mark or a thousands separator; {remedy}"
                self.check(column, column.where(lambda cell: cell != doubt), problem)
            if mark != used:
                reading = f"Numbers such as {doubt} were read as thousands."
                self.options.note(f"{reading} --decimal {used} says otherwise.")
        if mark == ",":
            self.options.note("The decimal mark is a comma.")
        return mark or "."

    def date_readings(self, column: Column, blanks: bool = False) -> dict[str, np.ndarray]:
        """The column as moments, in each order of day and month that fits all of it."""
        codes, values = column.encoded
        absent = lambda c: self.is_declared_missing(c) or (blanks and _cells.is_blank(c))
        cells = ["" if absent(cell) else cell for cell in values]
        found = _calendar.readings(cells, self.options.dates)
        if column.is_numeric and not column.is_date:
            numbers = (_cells.any_number(cell) or 0 for cell in cells)
            found = {"": np.array(list(map(_calendar.counted_moment, numbers)), "datetime64[us]")}
            self.options.warn("Numbers were read as dates, as a spreadsheet or Unix counts them.")
        order, moments = next(iter(found.items()))

        def problem(cell: Cell) -> str:
            other = _calendar.is_date(cell)
            return f"is not a date{f' when read {order}' if other else _missing_hint(cell)}"

        self.check(column, (~np.isnat(moments) | list(map(absent, values)))[codes], problem)
        return {order: moments[codes] for order, moments in found.items()}

    def one_reading(self, column: Column, found: dict[str, np.ndarray]) -> np.ndarray:
        first, *others = found.values()
        if others:
            row = np.argmax((first != others[0]) & ~np.isnat(first))
            days = " or ".join(str(x[row].astype("datetime64[D]")) for x in found.values())
            flags = " or ".join(typed("dates", order) for order in found)
            self.fail(column, row, f"may be {days}, and no other date tells which; pass {flags}")
        return first

    def labels(self, column: Column) -> tuple[np.ndarray, list[str]]:
        """A code for each row, and the labels as text in order of appearance."""
        codes, values = column.encoded
        if "" in values:
            self.check(column, codes != values.index(""), "must hold a label")
        recoded, names = encode(map(as_label, values))
        return codes if len(names) == len(values) else recoded[codes], names  # type: ignore[return-value]

    def row_labels(self, column: Column | None) -> tuple[np.ndarray, list[str]]:
        """`labels`, or without a column the number of each row."""
        if column:
            return self.labels(column)
        return np.arange(len(self.lines)), [f"row {line}" for line in self.lines]

    def keep(self, rows: np.ndarray) -> None:
        """Only these rows. It is for a table whose columns have no roles yet."""
        self.columns, self.lines = [c.taken(rows) for c in self.columns], self.lines[rows]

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
