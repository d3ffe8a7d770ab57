"""A column of cells, and what kind of column it seems to be."""

import collections
import functools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from hbjax._values import calendar, decimal
from hbjax._values import cells as _cells
from hbjax._values.cells import Cell
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._bulk import columns as bulk_columns
from hbjax.tables._bulk.arrays import take_rows
from hbjax.tables._codes import Encoded, encode

# A column is judged by this many cells from each of its ends.
_END_CELLS = 1500
# Dates are slow to parse, so only about this many cells are tried as dates.
_DATES_TRIED = 50
# A status, a plan or a region has at most this many values.
FEW_VALUES = 12
# What databases write for a date that is not set.
_NO_DATE = (0, -1, "0", "-1", "0000-00-00", "0000-00-00 00:00:00")
# A larger number that is a date counts seconds since 1970, and not a spreadsheet's days.
_LEAST_UNIX_TIME = 1e8


def words_of(name: str) -> list[str]:
    """The words of a name such as "cloneCount" or "month_1_%", in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|%", spaced.casefold())


def _key_of(name: str) -> str:
    """A name in the form that the vocabulary has: "Start Date (UTC)" becomes "start_date"."""
    without_brackets = re.sub(r"\(.*\)", "", name)
    return re.sub(r"[\W_]+", "_", without_brackets.casefold()).strip("_")


def _ends_of(cells: Any) -> list[Any]:
    """The first and the last `_END_CELLS` cells, or all if there are no more."""
    return [*cells[:_END_CELLS], *cells[_END_CELLS:][-_END_CELLS:]]


def has_fractions(values: np.ndarray) -> bool:
    """Whether some value is not a whole number. NaN does not count."""
    return bool((values % 1 > 0).any())


class Column:
    """One column of a table.

    Its kind is judged from `sample`, so a column that is not used is never read in full.

    Attributes:
        name: The text in the header, or "" if there is none.
        position: Its place in the file, from 0.
        key: The name in lower case with underscores, to compare with the vocabulary.
        words: The words of the name, in lower case.
        sample: The cells at both ends that are not blank.
        has_blanks: Whether some cell at the ends is blank.
        is_empty: Whether no cell holds anything at all.
        parts: The columns that it was stacked from, one below the other, if any.
        joins: The columns of labels that it was joined from, side by side, if any.
        is_header: Whether its cells are the names of its `parts`, and not their cells.
    """

    parts: Sequence["Column"] = ()
    joins: Sequence["Column"] = ()
    is_header = False

    def __init__(
        self,
        name: str,
        position: int,
        cells: Sequence[Cell],
        load_bulk: Callable[[], Any] | None = None,
        head_size: int = 0,
    ) -> None:
        """In a large table, the Arrow column `load_bulk()` comes after `cells[:head_size]`."""
        self.name = name
        self.position = position
        self.key = _key_of(name)
        self.words = words_of(name)
        self._cells = list(cells)
        self._load_bulk = load_bulk
        self._head_size = head_size

        if load_bulk is not None and all(map(_cells.is_blank, cells)):
            cells = self.distinct  # the ends tell nothing, so look at the whole column
        ends = _ends_of(cells)
        self.sample = [cell for cell in ends if not _cells.is_blank(cell)]
        self.has_blanks = len(self.sample) < len(ends)
        if not self.sample:
            self.sample = _ends_of([cell for cell in cells if not _cells.is_blank(cell)])
        self.is_empty = not self.sample and all(cell == "" for cell in cells)

    # Making columns from others.

    @classmethod
    def of(cls, name: str, position: int, codes: np.ndarray, distinct: list[Cell]) -> "Column":
        """Make a column from cells that are encoded already."""
        column = cls(name, position, [distinct[code] for code in _ends_of(codes)])
        column.encoded = codes, distinct
        return column

    @classmethod
    def stacked(cls, parts: Sequence["Column"]) -> "Column":
        """Put columns of one length below each other, so that they are parsed as one."""
        if len(parts) == 1:
            return parts[0]
        # Encode the parts' distinct values together, and then translate each part's codes.
        new_codes, distinct = encode(cell for part in parts for cell in part.distinct)
        codes = np.empty((len(parts), len(parts[0].codes)), np.int32)
        start = 0
        for part, row in zip(parts, codes, strict=True):
            new_codes[start:].take(part.codes, out=row, mode="clip")
            start += len(part.distinct)
        column = cls.of(parts[0].name, parts[0].position, codes.ravel(), distinct)
        column.parts = parts
        return column

    @classmethod
    def headers(cls, parts: Sequence["Column"], rows: int) -> "Column":
        """Make a column of the name that stands above each cell of `stacked(parts)`."""
        codes, names = encode(part.name for part in parts)
        column = cls.of("", parts[0].position, np.repeat(codes, rows), names)
        column.parts = parts
        column.is_header = True
        return column

    @classmethod
    def joined(cls, parts: Sequence["Column"]) -> "Column":
        """Several columns of labels as one."""
        kinds, codes = np.unique([p.encoded[0] for p in parts], axis=1, return_inverse=True)
        texts = [list(map(_cells.as_label, part.encoded[1])) for part in parts]
        names = [", ".join(t[k] for t, k in zip(texts, kind, strict=True)) for kind in kinds.T]
        name = ",".join(part.label for part in parts)
        column = cls.of(name, parts[0].position, codes.ravel(), list(names))
        column = column.taken(np.arange(codes.size))  # in order of appearance
        column.joins = parts
        return column

    def taken(self, rows: np.ndarray) -> "Column":
        """A column of the cells at these rising positions, encoded in order of appearance."""
        if self._is_still_in_arrow:
            return self._taken_in_arrow(rows)
        old_codes, first_rows, codes = np.unique(
            self.codes[rows], return_index=True, return_inverse=True
        )
        by_appearance = np.argsort(first_rows)
        distinct = self.distinct
        kept = [distinct[code] for code in old_codes[by_appearance]]
        return Column.of(self.name, self.position, np.argsort(by_appearance)[codes], kept)

    def _taken_in_arrow(self, rows: np.ndarray) -> "Column":
        """Take rows of a large column without encoding it, since it may never be used."""
        bulk = self._bulk
        bulk_start, bulk_end = np.searchsorted(rows, [self._head_size, self._head_size + len(bulk)])
        in_bulk = rows[bulk_start:bulk_end] - self._head_size
        head = [self._cells[row] for row in rows[:bulk_start]]
        tail = [self._cells[row] for row in rows[bulk_end:] - len(bulk)]
        # These are enough to judge it by. The rest are taken only if they are needed.
        head += map(_cells.tidy, take_rows(bulk, in_bulk[:_END_CELLS]).to_pylist())
        rest = in_bulk[_END_CELLS:]
        load_rest = functools.partial(take_rows, bulk, rest) if len(rest) else None
        return Column(self.name, self.position, head + tail, load_rest, len(head))

    def by_day(self) -> "Column":
        """A large column without its times of day, which is quicker to parse. Others stay as is."""
        if self._bulk is None:
            return self
        days = bulk_columns.without_times_of_day(self._bulk)
        return Column(self.name, self.position, self._cells, lambda: days, self._head_size)

    # All the cells.

    @functools.cached_property
    def _bulk(self) -> Any:
        """The Arrow column between the head and the tail, or None in a small table."""
        return None if self._load_bulk is None else self._load_bulk()

    @property
    def _is_still_in_arrow(self) -> bool:
        """Whether this is a large column that nothing has needed to encode yet."""
        return self._bulk is not None and "encoded" not in vars(self)

    def _pieces(self) -> bulk_columns.LargeColumn:
        """The head, the bulk and the tail of a large column."""
        head = self._cells[: self._head_size]
        tail = self._cells[self._head_size :]
        return bulk_columns.LargeColumn(head, self._bulk, tail)

    @functools.cached_property
    def encoded(self) -> Encoded:
        """The pair of `codes` and `distinct`."""
        if self._bulk is None:
            return encode(self._cells)
        return self._encoded_labels or bulk_columns.encode_cells(self._pieces())

    @functools.cached_property
    def _encoded_labels(self) -> Encoded | None:
        return None if self._bulk is None else bulk_columns.encode_labels(self._pieces())

    @property
    def is_plain_labels(self) -> bool:
        """Whether this is a large column whose cells are all known to be fit for labels."""
        return self._encoded_labels is not None

    @property
    def codes(self) -> np.ndarray:
        """For each cell, its index in `distinct`."""
        return self.encoded[0]

    @property
    def distinct(self) -> list[Cell]:
        """The distinct cells, in order of appearance."""
        return self.encoded[1]

    def cell(self, row: Any) -> Cell:
        """The cell at this position from 0."""
        return self.distinct[self.codes[row]]

    @property
    def texts(self) -> np.ndarray:
        """Each cell as a label."""
        codes, distinct = self.encoded
        labels = distinct if self.is_plain_labels else list(map(_cells.as_label, distinct))
        return np.array(labels, object)[codes]

    def id_numbers(self) -> np.ndarray | None:
        """A whole number for each id of a large column, or None if that is not quickly found."""
        return None if self._bulk is None else bulk_columns.id_numbers(self._pieces())

    def rough_numbers(self) -> np.ndarray:
        """Each cell under either decimal mark, or NaN. It is for judging a table's shape."""
        return np.array(list(map(_cells.any_number, self.distinct)), float)[self.codes]

    def where(self, test: Callable[[Cell], Any]) -> np.ndarray:
        """A mask of the cells that pass the test, which runs once for each distinct value."""
        passes = np.array([bool(test(cell)) for cell in self.distinct])
        return passes[self.codes] if passes.any() else np.zeros(len(self.codes), bool)

    def open_ends(self, marks: Collection[str] = ("+", ">", ">=")) -> np.ndarray:
        """A mask of the cells that are open-ended, such as "12+", with one of these marks."""
        return self.where(lambda cell: _cells.open_ended(cell)[1] in marks)

    @property
    def zone(self) -> str | None:
        """The time zone of a large column of typed times, which `by_day` would drop."""
        return None if self._bulk is None else getattr(self._bulk.type, "tz", None)

    @property
    def repeats_anywhere(self) -> bool:
        """Whether some value occurs twice, judged by more than the sample."""
        if self._is_still_in_arrow:
            return self.repeats or bulk_columns.has_repeats(self._bulk)
        return len(self.distinct) < len(self.codes)

    # The name.

    @property
    def label(self) -> str:
        """What messages call it: its name, or else its position from 1."""
        return self.name or str(self.position + 1)

    def name_has(self, words: Collection[str]) -> bool:
        """Whether some word of its name is one of these."""
        return any(word in words for word in self.words)

    # What the sample shows.

    @functools.cached_property
    def _sample_counts(self) -> collections.Counter[Cell]:
        return collections.Counter(self.sample)

    @property
    def repeats(self) -> bool:
        """Whether some value occurs twice in the sample."""
        return len(self._sample_counts) < len(self.sample)

    @property
    def n_values(self) -> int:
        """The number of distinct values in the sample."""
        return len(self._sample_counts)

    @property
    def has_many_values(self) -> bool:
        """Whether the sample has more values than a status, a plan or a region has."""
        return self.n_values > FEW_VALUES

    def _parses(self, parse: Callable[[Cell], Any], share: float) -> bool:
        """Whether there is a sample, and `parse` accepts at least this share of it."""
        counts = self._sample_counts
        parsed = sum(count for cell, count in counts.items() if parse(cell) is not None)
        return parsed >= share * len(self.sample) > 0

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the sample are numbers. The rest are faults to be named."""
        return self._parses(_cells.any_number, 0.5)

    @functools.cached_property
    def is_flag(self) -> bool:
        """Whether it holds yes and no. Words may have a few strays, but numbers must be 0 or 1."""
        return self._parses(_cells.flag, 1 if self.is_numeric else 0.8)

    @functools.cached_property
    def is_duration(self) -> bool:
        """Whether at least half of the sample are durations, such as 2:10:05."""
        return self._parses(_cells.seconds, 0.5)

    @functools.cached_property
    def is_date(self) -> bool:
        """Whether at least half of the sample are written as dates."""
        present = [cell for cell in self.sample if cell not in _NO_DATE]
        step = 1 + len(present) // _DATES_TRIED
        tried = list(map(calendar.fill_unknown_parts, present[::step]))
        # Numbers are dates only if they all are, as 20250131 or 31.01.25.
        needed = len(tried) if self.is_numeric else len(tried) / 2
        if not tried or sum(map(calendar.is_date, tried)) < needed:
            return False
        # 2025.01 could be a month, but is more likely a decimal.
        return not any(re.fullmatch(r"\d+\.\d+", _cells.as_label(cell)) for cell in tried)

    @property
    def holds_dates(self) -> bool:
        """Whether it has dates: written as such, or as a spreadsheet or Unix counts them.

        Numbers are taken for dates only if the column's name suggests it.
        """
        if self.is_date or not self.is_numeric:
            return self.is_date
        numbers = self.sample_numbers[self.sample_numbers > 0][:_DATES_TRIED]
        names = {"date", "timestamp", "at"}
        # A Unix time is seldom anything else, so a weaker name will do for it.
        if (numbers > _LEAST_UNIX_TIME).all():
            names |= vocabulary.START | vocabulary.END | {"time", "ms"}
        if not self.name_has(names) or len(numbers) == 0:
            return False
        return all(map(calendar.datetime_of_number, numbers))

    @functools.cached_property
    def sample_numbers(self) -> np.ndarray:
        """The sample as numbers under either decimal mark, with NaN for a cell that is none."""
        numbers = np.array([_cells.any_number(cell) for cell in self.sample], float)
        ambiguous = np.array([decimal.ambiguous_mark(cell) == "." for cell in self.sample], bool)
        # Among whole numbers, 1.200 is one too; but 1.000 alone is a share.
        are_thousands = not has_fractions(numbers[~ambiguous]) and (numbers != 1).any()
        return np.where(ambiguous & are_thousands, np.round(numbers * 1000), numbers)
