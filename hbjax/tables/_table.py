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
from hbjax.tables._codes import encode
from hbjax.tables._column import Column
from hbjax.tables._column_set import ColumnSet
from hbjax.tables._options import LONGEST_QUOTE, Options, as_list
from hbjax.tables._questions import AmbiguousInput, Offer, offer

# Equal rows are merged only in a table of at least this many, and then this many at a time.
_MANY_ROWS = 2**16
# `inspect` shows this many rows.
PREVIEW_ROWS = 5


def folded(label: str) -> str:
    """Remove what tells apart two spellings of one name: case, spacing and a closing point."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().strip(".").split())


def _as_missing_code(cell: Cell) -> Cell:
    """The form in which a cell is compared with the codes of --missing.

    That is its number, or else its text in lower case and without a time of day.
    """
    number = _cells.any_number(cell)
    if number is not None:
        return number
    return re.sub(r"(?<=\d)[t ]\d\d?:\d\d.*", "", str(cell).casefold())


class Table(ColumnSet):
    """A set of columns whose cells can be parsed. A fault in one is named by its row and column.

    Attributes:
        lines: The number of each row in the file.
        delimiter: The file's delimiter, or None if it is not text.
        epoch: The date from which a spreadsheet's numbered days count.
        preview: The first parsed values of each column, by its position, for `inspect`.
        missing: The codes of --missing, in lower case.
        missing_seen: The codes of --missing that have had an effect.
    """

    def __init__(
        self, columns: list[Column], lines: np.ndarray, delimiter: str | None, options: Options
    ) -> None:
        super().__init__(columns, options)
        self.lines = lines
        self.delimiter = delimiter
        self.epoch = calendar.EPOCH_1900
        self.preview: dict[int, np.ndarray] = {}
        self.missing = {str(code).strip().casefold() for code in as_list(options.missing)}
        self.missing_seen: set[str] = set()

    # Rows.

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.lines)

    def subset(self, rows: np.ndarray) -> "Table":
        """A table of the rows at these rising positions, with the same roles."""
        shorter = {column: column.taken(rows) for column in self.columns}
        table = copy.copy(self)
        table.columns = list(shorter.values())
        table.lines = self.lines[rows]
        table.roles = {shorter[column]: role for column, role in self.roles.items()}
        return table

    def keep(self, rows: np.ndarray) -> None:
        """Drop all but these rows, which are given by a mask or by rising positions."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(positions) < self.n_rows:
            kept = self.subset(positions)
            self.columns = kept.columns
            self.lines = kept.lines
            self.roles = kept.roles

    def merge_repeats(self) -> np.ndarray | None:
        """Keep the first of the rows that agree in every column with a role, and count them.

        Rows stay as they are, and the result is None, where merging would save little.
        """
        columns = list(self.roles)
        size = self.n_rows
        combinations = math.prod(len(column.distinct) for column in columns)
        # Rows with a missing code are reported one by one.
        if self.missing or size < _MANY_ROWS or combinations > 2 * size:
            return None
        counts = np.zeros(combinations, np.int32)
        first_row = np.full(combinations, size, np.int32)
        for start in range(0, size, _MANY_ROWS):
            # A row's codes are the digits of one number, which names its combination.
            key: Any = np.intp(0)
            for column in columns:
                key = key * len(column.distinct) + column.codes[start : start + _MANY_ROWS]
            np.add.at(counts, key, np.int32(1))
            np.minimum.at(first_row, key, np.arange(start, start + len(key), dtype=np.int32))
        seen = np.flatnonzero(counts)
        seen = seen[np.argsort(first_row[seen])]
        kept = first_row[seen]
        self.lines = self.lines[kept]
        for column in columns:
            column.encoded = column.codes[kept], column.distinct
        return counts[seen].astype(float)

    # Faults.

    def describe_cell(self, column: Column, row: Any) -> str:
        """Quote a cell, and say where the user finds it. `column` may be stacked from several."""
        text = as_label(column.cell(row))
        quoted = repr(text[:LONGEST_QUOTE]) if text else "the empty cell"
        if column.is_header:
            return f"the column headed {quoted}"
        part, row = divmod(row, self.n_rows)
        label = (column.parts[part] if column.parts else column).label
        return f"row {self.lines[row]}, column {label[:LONGEST_QUOTE]!r}: {quoted}"

    def fail(self, column: Column, row: Any, problem: str, *offers: Offer) -> NoReturn:
        """Raise an error about one cell. With offers, it is a question."""
        message = f"{self.describe_cell(column, row)} {problem}"
        raise AmbiguousInput(message, *offers) if offers else ValueError(message)

    def check(self, column: Column, ok: np.ndarray, problem: str, *offers: Offer) -> None:
        """Raise an error about the first cell that is not `ok`, if there is one."""
        if not ok.all():
            self.fail(column, np.argmin(ok), problem, *offers)

    def check_values(self, column: Column, ok: np.ndarray, problem: str) -> None:
        """Check the cells, and offer --missing if the first bad one could be a code for that."""
        if ok.all():
            return
        row = np.argmin(ok)
        cell = column.cell(row)
        if _cells.may_mean_missing(cell):
            missing = offer("if it marks a missing value", missing=as_label(cell))
            self.fail(column, row, problem, missing)
        self.fail(column, row, problem)

    def strict_order(self, column: Column, keys: Sequence[np.ndarray], problem: str) -> np.ndarray:
        """Return `np.lexsort(keys)`, or refuse the first cell that ties with an earlier one."""
        order = np.lexsort(keys)
        sorted_keys = (key[order] for key in keys)
        ties = np.all([key[1:] == key[:-1] for key in sorted_keys], axis=0)
        if ties.any():
            self.fail(column, order[1:][ties].min(), problem)
        return order

    # Missing values.

    def is_declared_missing(self, cell: Cell) -> bool:
        """Whether --missing names this cell. The code is then recorded as having had an effect."""
        if not self.missing:
            return False
        wanted = _as_missing_code(cell)
        matches = {code for code in self.missing if _as_missing_code(code) == wanted}
        self.missing_seen |= matches
        return bool(matches)

    def trusts_all_cells(self) -> bool:
        """Whether `--missing none` says that every cell is what it seems."""
        self.missing_seen.add("none")
        return "none" in self.missing

    def trusts_all_columns(self) -> bool:
        """Whether `--ignore none` says that every column and data set is what it seems."""
        return "none" in self.names_in("ignore")

    def without_missing_codes(self) -> "Table":
        """A view that ignores --missing, since a code for survivors, like 0, may be a period."""
        table = copy.copy(self)
        table.missing = set()
        return table

    def _is_absent(self, cell: Cell, blanks: bool) -> bool:
        """Whether --missing names the cell, or it is blank where blanks are allowed."""
        return self.is_declared_missing(cell) or (blanks and _cells.is_blank(cell))

    # Numbers.

    def record_preview(self, column: Column, values: np.ndarray) -> None:
        """Remember how the first cells of a column, or of each of its parts, were understood."""
        if column.is_header:
            return
        for i, part in enumerate(column.parts or [column]):
            first = values[i * self.n_rows :][: min(self.n_rows, PREVIEW_ROWS)]
            self.preview.setdefault(part.position, first.copy())

    def parse(
        self, column: Column, read: Callable[[Cell], float | None], expected: str, blanks: bool
    ) -> np.ndarray:
        """Parse a column as floats, with NaN for the cells that --missing names.

        Args:
            column: The column to parse.
            read: Gives a cell's value, or None to refuse it.
            expected: What the error says that such a cell is not, such as "a number".
            blanks: Whether blank cells are NaN too.
        """
        parsed = np.full(len(column.distinct), np.nan)
        for code, cell in enumerate(column.distinct):
            if self._is_absent(cell, blanks):
                continue
            value = read(cell)
            if value is None or not np.isfinite(value):
                self.check_values(column, column.codes != code, f"is not {expected}")
            parsed[code] = value
        values = parsed[column.codes]
        self.record_preview(column, values)
        return values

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
        """Parse a column of numbers, under the decimal mark that is given or that it seems to have.

        Args:
            column: The column to parse.
            whole: Whether whole numbers are expected. That guides the guess, and is not checked.
            blanks: Whether blank cells are allowed, as NaN.
            open_ends: Whether a cell such as "12+" is allowed, as 12.
            percent: Whether a cell such as "50%" is allowed, as 0.5.
            words: The values of any words that are allowed.
        """
        mark = self.options.use("decimal") or self._decimal_mark(column, whole)

        def read(cell: Cell) -> float | None:
            if words and cell in words:
                return words[cell]
            if not percent and isinstance(cell, str) and cell.endswith("%"):
                return None
            return _cells.number(_cells.open_ended(cell)[0] if open_ends else cell, mark)

        return self.parse(column, read, "a count" if whole else "a number", blanks)

    def counts(self, column: Column, *, blanks: bool = False, percent: bool = False) -> np.ndarray:
        """Parse numbers of subjects, which may be fractional but not negative."""
        counts = self.numbers(column, whole=True, blanks=blanks, percent=percent)
        self.check_values(column, ~(counts < 0), "is negative")
        return counts

    def whole_numbers(
        self, column: Column, *, blanks: bool = False, open_ends: bool = False
    ) -> np.ndarray:
        """Parse numbers that may be neither negative nor fractional."""
        values = self.numbers(column, whole=True, blanks=blanks, open_ends=open_ends)
        self.check_values(column, ~(values < 0), "is negative")
        fractional = values > np.floor(values)
        if fractional.any():
            row = fractional.argmax()
            offers = []
            if written := decimal.ambiguous_mark(column.texts[row]):
                other = decimal.other_mark(written)
                offers.append(offer("if it has a thousands separator", decimal=other))
            self.fail(column, row, "is not a whole number", *offers)
        return values

    @functools.cached_property
    def evident_mark(self) -> str | None:
        """The decimal mark, if the samples of the columns of numbers prove it."""
        numeric = [column for column in self.columns if column.is_numeric]
        return decimal.evident_mark({cell for column in numeric for cell in column.sample})

    def _decimal_mark(self, column: Column, whole: bool) -> str:
        """The decimal mark for a column: the one that the table proves, or else a guess."""
        texts = [
            cell
            for cell in column.distinct
            if isinstance(cell, str) and not self.is_declared_missing(cell)
        ]
        mark = self.evident_mark or self._guess_decimal_mark(column, texts, whole)
        if mark is None:
            return "."
        if mark == ",":
            self.options.note("The decimal mark is a comma.")
        return self.options.settle("decimal", mark)

    def _guess_decimal_mark(self, column: Column, texts: list[str], whole: bool) -> str | None:
        """Guess or ask what a cell such as 1.234 means. None if the column has no such cell."""
        example = next(filter(decimal.ambiguous_mark, texts), None)
        if example is None:
            return None
        written = decimal.ambiguous_mark(example)
        mark = decimal.likely_mark(texts, whole, self.delimiter)
        if mark is None:
            self.check(
                column,
                column.where(lambda cell: cell != example),
                "may have a decimal mark or a thousands separator",
                offer("if the first", decimal=written),
                offer("if the second", decimal=decimal.other_mark(written)),
            )
        if mark != written:
            reading = f"Numbers such as {example} were read as thousands."
            self.options.note(f"{reading} --decimal {written} says otherwise.")
        return mark

    # Dates.

    def date_readings(self, column: Column, blanks: bool = False) -> dict[str, np.ndarray]:
        """Parse a column's distinct cells as times, in each order of day and month that fits all.

        The keys are the names of the orders, or "" for dates that were written as numbers.
        """
        absent = [self._is_absent(cell, blanks) for cell in column.distinct]
        cells = ["" if skip else cell for cell, skip in zip(column.distinct, absent, strict=True)]
        if column.is_numeric and not column.is_date:
            numbers = (_cells.any_number(cell) or 0 for cell in cells)
            times = [calendar.datetime_of_number(number, self.epoch) for number in numbers]
            readings = {"": np.array(times, "datetime64[us]")}
            self.options.warn("Numbers were read as dates, as a spreadsheet or Unix counts them.")
        else:
            readings = calendar.readings(cells, self.options.use("dates"))

        # The orders that are left all parse as many cells, so one of them shows any fault.
        order = next(iter(readings))
        distinct_ok = ~np.isnat(readings[order]) | absent
        if not distinct_ok.all():
            ok = distinct_ok[column.codes]
            fits_another_order = calendar.is_date(column.cell(np.argmin(ok)))
            problem = f"is not a date when read {order}" if fits_another_order else "is not a date"
            self.check_values(column, ok, problem)
        return readings

    def only_reading(self, column: Column, readings: dict[str, np.ndarray]) -> np.ndarray:
        """Return the one reading that `date_readings` left, or ask which of several is meant."""
        if len(readings) > 1:
            self._ask_for_date_order(column, readings)
        ((order, times),) = readings.items()
        if order and any(map(calendar.needs_order, column.distinct)):
            order = self.options.settle("dates", order)
            self.options.note(f"The dates were read {order}.")
        return times

    def _ask_for_date_order(self, column: Column, readings: dict[str, np.ndarray]) -> NoReturn:
        """Ask for the order of day and month, at the first cell where it matters."""
        first, second, *_ = readings.values()
        differs = (first != second) & ~np.isnat(first)
        row = np.argmax(differs[column.codes])
        code = column.codes[row]
        days = {order: times[code].astype("datetime64[D]") for order, times in readings.items()}
        problem = f"may be {' or '.join(map(str, days.values()))}, and no other date tells which"
        offers = [offer(f"for {day}", dates=order) for order, day in days.items()]
        self.fail(column, row, problem, *offers)

    # Labels.

    def labels(self, column: Column) -> tuple[np.ndarray, list[str]]:
        """Return a code for each row, and the labels as text in order of appearance."""
        for part in column.joins:
            self.labels(part)  # so that a fault is named in its own column
        codes, distinct = column.encoded
        if column.is_plain_labels and not self.options.ignore_case:
            return codes, distinct  # type: ignore[return-value]
        for code, cell in enumerate(distinct):
            if (cell == "" or _cells.is_error(cell)) and not self.is_declared_missing(cell):
                self.check(column, codes != code, "must hold a label")
        # Two cells may give one label, as the number 7 and the text "7" do.
        new_codes, names = self._encode_spellings(list(map(as_label, distinct)))
        return (codes if len(names) == len(distinct) else new_codes[codes]), names

    def row_labels(self, column: Column | None) -> tuple[np.ndarray, list[str]]:
        """Return the `labels` of a column, or without one, a label such as "row 2" for each row."""
        if column:
            return self.labels(column)
        return np.arange(self.n_rows), [f"row {line}" for line in self.lines]

    def header_labels(self, columns: Sequence[Column]) -> tuple[np.ndarray, list[str]]:
        """Return a code for each column, and their labels. Only --ignore-case merges any."""
        labels = [column.label for column in columns]
        if self.options.ignore_case:
            return self._encode_spellings(labels)
        return np.arange(len(labels)), labels

    def _encode_spellings(self, texts: list[str]) -> tuple[np.ndarray, list[str]]:
        """Encode texts. With --ignore-case, the first spelling of a name stands for the others."""
        if self.options.ignore_case:
            first_spelling: dict[str, str] = {}
            texts = [first_spelling.setdefault(folded(text), text) for text in texts]
            if len(first_spelling) < len(texts):
                self.options.use("ignore_case")
        return encode(texts)  # type: ignore[return-value]
