"""A table whose columns are read as numbers, dates or labels."""

import copy
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from hbjax._values import calendar, decimal
from hbjax._values import cells as _cells
from hbjax._values.cells import Cell, as_label
from hbjax.tables._bulk import encode
from hbjax.tables._column import Column
from hbjax.tables._options import Options, as_list
from hbjax.tables._picker import Picker
from hbjax.tables._questions import Offer, Question, offer

_MANY_ROWS = 2**16
SHOWN_ROWS = 5


def folded(label: str) -> str:
    """Without what tells apart two spellings of one name: case, spacing and a closing point."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().strip(".").split())


def _as_code(cell: Cell) -> Cell:
    """A number, or a text in any case; of a moment, only the day."""
    number = _cells.any_number(cell)
    return (
        re.sub(r"(?<=\d)[t ]\d\d?:\d\d.*", "", str(cell).casefold()) if number is None else number
    )


class Table(Picker):
    """Its columns' cells as values. A fault in one is named by its row and column."""

    def __init__(
        self, columns: list[Column], lines: np.ndarray, delimiter: str | None, options: Options
    ) -> None:
        super().__init__(columns, options)
        self.lines = lines
        self.delimiter = delimiter
        self.epoch = calendar.EPOCH_1900
        self.understood: dict[int, np.ndarray] = {}  # the first values, by the column's position
        self.missing = {str(code).strip().casefold() for code in as_list(options.missing)}
        self.missing_seen: set[str] = set()

    def literal(self) -> "Table":
        """The same, with no code for a missing value: that for survivors may be a period too."""
        table = copy.copy(self)
        table.missing = set()
        return table

    def part(self, rows: np.ndarray) -> "Table":
        """The rows at these positions, with the same roles."""
        table, columns = copy.copy(self), {column: column.taken(rows) for column in self.columns}
        table.columns, table.lines = list(columns.values()), self.lines[rows]
        table.roles = {columns[column]: role for column, role in self.roles.items()}
        return table

    def keep(self, rows: np.ndarray) -> None:
        """Only these rows, given by a mask or by their positions in order."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(rows) < len(self.lines):
            vars(self).update(vars(self.part(rows)))

    def place(self, column: Column, row: Any) -> str:
        """A cell and where the user finds it."""
        codes, values = column.encoded
        cell = as_label(values[codes[row]])
        shown = repr(cell[:60]) if cell else "the empty cell"
        if column.heading:
            return f"the column headed {shown}"
        part, row = divmod(row, len(self.lines))
        label = (column.parts[part] if column.parts else column).label
        return f"row {self.lines[row]}, column {label[:60]!r}: {shown}"

    def fail(self, column: Column, row: Any, problem: str, *offers: Offer) -> NoReturn:
        message = f"{self.place(column, row)} {problem}"
        raise Question(message, *offers) if offers else ValueError(message)

    def check(self, column: Column, ok: np.ndarray, problem: str, *offers: Offer) -> None:
        if not ok.all():
            self.fail(column, np.argmin(ok), problem, *offers)

    def check_values(self, column: Column, ok: np.ndarray, problem: str) -> None:
        """`check`, where the cell at fault may stand for a missing value."""
        if not ok.all():
            cell = column.encoded[1][column.encoded[0][np.argmin(ok)]]
            missing = offer("if it marks a missing value", missing=as_label(cell))
            self.check(column, ok, problem, *[missing] * _cells.may_be_a_code(cell))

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
        codes = {code for code in self.missing if _as_code(code) == _as_code(cell)}
        self.missing_seen |= codes
        return bool(codes)

    def says_none(self, flag: str) -> bool:
        """Whether `--missing none` or `--ignore none` vouches for all cells or all columns."""
        self.missing_seen |= {"none"} if flag == "missing" else set()
        return "none" in (self.missing if flag == "missing" else self.names_in(flag))

    def show(self, column: Column, values: np.ndarray) -> np.ndarray:
        """Remember how the first cells were understood."""
        if not column.heading:
            for i, part in enumerate(column.parts or [column]):
                first = values[i * len(self.lines) :][: min(len(self.lines), SHOWN_ROWS)]
                self.understood.setdefault(part.position, first.copy())
        return values

    def parse(
        self, column: Column, read: Callable[[Cell], float | None], expected: str, blanks: bool
    ) -> np.ndarray:
        """The column as floats. Declared missing codes are NaN, and the usual ones if `blanks`."""
        codes, values = column.encoded
        parsed = np.full(len(values), np.nan)
        for code, cell in enumerate(values):
            if self.is_declared_missing(cell) or (blanks and _cells.is_blank(cell)):
                continue
            value = read(cell)
            if value is None or not np.isfinite(value):
                self.check_values(column, codes != code, f"is not {expected}")
            parsed[code] = value
        return self.show(column, parsed[codes])

    def numbers(
        self,
        column: Column,
        *,
        whole: bool,
        blanks: bool = False,
        open_ends: bool = False,
        percent: bool = False,
        words: dict[Cell, float] | None = None,
    ) -> np.ndarray:
        mark = self.options.use("decimal") or self._decimal_mark(column, whole)

        def read(cell: Cell) -> float | None:
            if words and cell in words:
                return words[cell]
            if not percent and isinstance(cell, str) and cell.endswith("%"):
                return None
            return _cells.number(_cells.open_ended(cell)[0] if open_ends else cell, mark)

        return self.parse(column, read, "a count" if whole else "a number", blanks)

    def counts(self, column: Column, *, blanks: bool = False, percent: bool = False) -> np.ndarray:
        """Numbers of subjects, which may be fractional but not negative."""
        counts = self.numbers(column, whole=True, blanks=blanks, percent=percent)
        self.check_values(column, ~(counts < 0), "is negative")
        return counts

    def whole_numbers(
        self, column: Column, *, blanks: bool = False, open_ends: bool = False
    ) -> np.ndarray:
        values = self.numbers(column, whole=True, blanks=blanks, open_ends=open_ends)
        self.check_values(column, ~(values < 0), "is negative")
        if (fractional := values > np.floor(values)).any():
            used = decimal.separator(column.texts[fractional.argmax()])
            other = offer("if it has a thousands separator", decimal="," if used == "." else ".")
            self.check(column, ~fractional, "is not a whole number", *[other] * bool(used))
        return values

    @functools.cached_property
    def evident_mark(self) -> str | None:
        return decimal.evident_mark({x for c in self.columns if c.is_numeric for x in c.sample})

    def _decimal_mark(self, column: Column, whole: bool) -> str:
        values, mark = column.encoded[1], self.evident_mark
        texts = [c for c in values if isinstance(c, str) and not self.is_declared_missing(c)]
        doubt = next(filter(decimal.separator, texts), None)
        if mark is None and doubt:
            used = decimal.separator(doubt)
            mark = decimal.likely_mark(texts, whole, self.delimiter)
            if mark is None:
                other = "," if used == "." else "."
                offers = offer("if the first", decimal=used), offer("if the second", decimal=other)
                problem = "may have a decimal mark or a thousands separator"
                self.check(column, column.where(lambda cell: cell != doubt), problem, *offers)
            if mark != used:
                reading = f"Numbers such as {doubt} were read as thousands."
                self.options.note(f"{reading} --decimal {used} says otherwise.")
        if mark == ",":
            self.options.note("The decimal mark is a comma.")
        return self.options.settle("decimal", mark) if mark else "."

    def date_readings(self, column: Column, blanks: bool = False) -> dict[str, np.ndarray]:
        """The distinct cells as moments, in each order of day and month that fits them all."""
        codes, values = column.encoded
        absent = lambda c: self.is_declared_missing(c) or (blanks and _cells.is_blank(c))
        cells = ["" if absent(cell) else cell for cell in values]
        if column.is_numeric and not column.is_date:
            numbers = (_cells.any_number(cell) or 0 for cell in cells)
            moments = [calendar.counted_moment(number, self.epoch) for number in numbers]
            found = {"": np.array(moments, "datetime64[us]")}
            self.options.warn("Numbers were read as dates, as a spreadsheet or Unix counts them.")
        else:
            found = calendar.readings(cells, self.options.use("dates"))
        order, first = next(iter(found.items()))
        if not (ok := ~np.isnat(first) | list(map(absent, values))).all():
            in_another_order = calendar.is_date(values[codes[np.argmin(ok[codes])]])
            problem = "is not a date" + f" when read {order}" * in_another_order
            self.check_values(column, ok[codes], problem)
        return found

    def one_reading(self, column: Column, found: dict[str, np.ndarray]) -> np.ndarray:
        """The only one of `date_readings`, or else a question."""
        (order, first), *others = found.items()
        codes, values = column.encoded
        if others:
            row = np.argmax(((first != others[0][1]) & ~np.isnat(first))[codes])
            days = {k: x[codes[row]].astype("datetime64[D]") for k, x in found.items()}
            problem = (
                f"may be {' or '.join(map(str, days.values()))}, and no other date tells which"
            )
            self.fail(column, row, problem, *(offer(f"for {x}", dates=k) for k, x in days.items()))
        if order and any(map(calendar.needs_order, values)):
            self.options.note(f"The dates were read {self.options.settle('dates', order)}.")
        return first

    def labels(self, column: Column) -> tuple[np.ndarray, list[str]]:
        """A code for each row, and the labels as text in order of appearance."""
        for part in column.joins:
            self.labels(part)
        codes, values = column.encoded
        if column.words_only and not self.options.ignore_case:
            return codes, values  # type: ignore[return-value]
        for code, cell in enumerate(values):
            if (cell == "" or _cells.is_error(cell)) and not self.is_declared_missing(cell):
                self.check(column, codes != code, "must hold a label")
        recoded, names = self.spellings(list(map(as_label, values)), distinct=False)
        return codes if len(names) == len(values) else recoded[codes], names

    def spellings(self, texts: list[str], distinct: bool = True) -> tuple[np.ndarray, list[str]]:
        """A code for each text, and the labels. With --ignore-case, the first spelling serves."""
        if self.options.ignore_case:
            first: dict[str, str] = {}
            texts = [first.setdefault(folded(text), text) for text in texts]
            self.options.used |= {"ignore_case"} if len(first) < len(texts) else set()
        elif distinct:
            return np.arange(len(texts)), texts
        return encode(texts)  # type: ignore[return-value]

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
