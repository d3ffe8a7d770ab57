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
from hbjax.tables import _bulk
from hbjax.tables import _vocabulary as known
from hbjax.tables._bulk import Encoded, encode

# A column is judged by this many cells from each of its ends.
_SAMPLE = 1500
FEW_VALUES = 12
_NO_DATE = (0, -1, "0", "-1", "0000-00-00", "0000-00-00 00:00:00")  # as databases write it


def words_of(name: str) -> list[str]:
    """The words of a name such as "cloneCount" or "month_1_%", in lower case."""
    return re.findall(r"[^\W\d_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def ends_of(cells: Any) -> list[Any]:
    return [*cells[:_SAMPLE], *cells[_SAMPLE:][-_SAMPLE:]]


class Column:
    """Cells as codes into their distinct values, so that each value is parsed once.

    What kind of column it is gets judged from `sample`, which leaves unused columns unread.
    """

    parts: Sequence["Column"] = ()  # if it is several columns, one below the other
    joins: Sequence["Column"] = ()  # if it is several columns of labels, side by side
    heading = False  # whether its cells are the names of its parts

    def __init__(
        self, name: str, position: int, cells: Sequence[Cell], bulk: Any = None, split: int = 0
    ) -> None:
        """`bulk()` gives an Arrow column, which comes between `cells[:split]` and the others."""
        self.name, self.position = name, position
        self._cells, self._split, self._load = list(cells), split, bulk
        if bulk is not None and all(map(_cells.is_blank, cells)):  # the ends tell nothing of it
            cells = self.encoded[1]
        sample = ends_of(cells)
        self.sample = [cell for cell in sample if not _cells.is_blank(cell)]
        self.has_blanks = len(self.sample) < len(sample)
        self.sample = self.sample or ends_of([c for c in cells if not _cells.is_blank(c)])
        self.is_empty = not self.sample and all(cell == "" for cell in cells)
        self.key = re.sub(r"[\W_]+", "_", re.sub(r"\(.*\)", "", name).casefold()).strip("_")
        self.words = words_of(name)

    @functools.cached_property
    def _bulk(self) -> Any:
        return self._load and self._load()

    @property
    def _pieces(self) -> tuple[list[Cell], int, Any]:
        return self._cells, self._split, self._bulk

    @classmethod
    def of(cls, name: str, position: int, codes: np.ndarray, values: list[Cell]) -> "Column":
        column = cls(name, position, [values[code] for code in ends_of(codes)])
        column.encoded = codes, values
        return column

    @classmethod
    def stacked(cls, parts: Sequence["Column"]) -> "Column":
        if len(parts) == 1:
            return parts[0]
        recoded, values = encode(cell for part in parts for cell in part.encoded[1])
        starts = np.cumsum([0, *(len(part.encoded[1]) for part in parts)])
        codes = np.empty((len(parts), len(parts[0].encoded[0])), np.int32)
        for start, part, row in zip(starts, parts, codes, strict=False):
            recoded[start:].take(part.encoded[0], out=row, mode="clip")
        column = cls.of(parts[0].name, parts[0].position, codes.ravel(), values)
        column.parts = parts
        return column

    @classmethod
    def headings(cls, parts: Sequence["Column"], rows: int) -> "Column":
        """The name above each cell of `stacked(parts)`."""
        codes, names = encode(part.name for part in parts)
        column = cls.of("", parts[0].position, np.repeat(codes, rows), names)
        column.parts, column.heading = parts, True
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
        """The cells at these positions, which are in order."""
        if self._bulk is not None and "encoded" not in vars(self):
            head, end = np.searchsorted(rows, [self._split, self._split + len(self._bulk)])
            inner = rows[head:end] - self._split
            first = [self._cells[i] for i in rows[:head]]
            # These are enough to judge it by. The rest are taken only if they are needed.
            first += map(_cells.tidy, _bulk.taken(self._bulk, inner[:_SAMPLE]).to_pylist())
            last = [self._cells[i] for i in rows[end:] - len(self._bulk)]
            rest = functools.partial(_bulk.taken, self._bulk, inner[_SAMPLE:])
            bulk = rest if len(inner) > _SAMPLE else None
            return Column(self.name, self.position, first + last, bulk, len(first))
        codes, values = self.encoded
        found, places, codes = np.unique(codes[rows], return_index=True, return_inverse=True)
        order = np.argsort(places)
        kept = [values[code] for code in found[order]]
        return Column.of(self.name, self.position, np.argsort(order)[codes], kept)

    @functools.cached_property
    def encoded(self) -> Encoded:
        if self._bulk is None:
            return encode(self._cells)
        return self.words_only or _bulk.with_bulk(*self._pieces)

    @functools.cached_property
    def words_only(self) -> Encoded | None:
        """`encoded`, if this is a large column whose cells are all fit to be labels."""
        return None if self._bulk is None else _bulk.as_words(*self._pieces)

    def numbered(self) -> np.ndarray | None:
        """A whole number for each distinct id of a large column, if that is quickly found."""
        return None if self._bulk is None else _bulk.numbered(*self._pieces)

    def by_day(self) -> "Column":
        """With fewer distinct values, where dropping the time of day is quick."""
        if self._bulk is None:
            return self
        days = _bulk.without_clock_times(self._bulk)
        return Column(self.name, self.position, self._cells, lambda: days, self._split)

    @property
    def zone(self) -> str | None:
        """That of a large column of typed times, which `by_day` does not show."""
        return getattr(getattr(self._bulk, "type", None), "tz", None)

    @property
    def texts(self) -> np.ndarray:
        """Each cell as a label."""
        codes, values = self.encoded
        labels = values if self.words_only else list(map(_cells.as_label, values))
        return np.array(labels, object)[codes]

    def rough_numbers(self) -> np.ndarray:
        """Each cell under either decimal mark, or NaN. It is for judging a table's shape."""
        codes, values = self.encoded
        return np.array(list(map(_cells.any_number, values)), float)[codes]

    def where(self, test: Callable[[Cell], Any]) -> np.ndarray:
        codes, values = self.encoded
        found = np.array([bool(test(cell)) for cell in values])
        return found[codes] if found.any() else np.zeros(len(codes), bool)

    def open_ends(self, marks: Collection[str] = ("+", ">", ">=")) -> np.ndarray:
        """Where a cell is open-ended in one of these ways."""
        return self.where(lambda cell: _cells.open_ended(cell)[1] in marks)

    @property
    def label(self) -> str:
        return self.name or str(self.position + 1)

    def says(self, words: Collection[str]) -> bool:
        return any(word in words for word in self.words)

    @functools.cached_property
    def _tally(self) -> collections.Counter[Cell]:
        return collections.Counter(self.sample)

    @property
    def repeats(self) -> bool:
        return len(self._tally) < len(self.sample)

    @property
    def has_many_values(self) -> bool:
        """More than a status, a plan or a region has."""
        return len(self._tally) > FEW_VALUES

    @property
    def repeats_anywhere(self) -> bool:
        if self._bulk is None or "encoded" in vars(self):
            return len(self.encoded[1]) < len(self.encoded[0])
        return self.repeats or _bulk.recurs(self._bulk)

    def _mostly(self, read: Callable[[Cell], Any], share: float) -> bool:
        found = sum(count for cell, count in self._tally.items() if read(cell) is not None)
        return found >= share * len(self.sample) > 0

    @functools.cached_property
    def is_numeric(self) -> bool:
        return self._mostly(_cells.any_number, 0.5)

    @functools.cached_property
    def is_flag(self) -> bool:
        nearly = not self.is_numeric and self._mostly(_cells.flag, 0.8)
        return nearly or self._mostly(_cells.flag, 1)

    @functools.cached_property
    def is_duration(self) -> bool:
        return self._mostly(_cells.seconds, 0.5)

    @functools.cached_property
    def is_date(self) -> bool:
        some = [cell for cell in self.sample if cell not in _NO_DATE]
        some = list(map(calendar.filled_in, some[:: 1 + len(some) // 50]))
        # Numbers are dates only if they all are, as 20250131 or 31.01.25.
        least = len(some) if self.is_numeric else len(some) / 2
        return sum(map(calendar.is_date, some)) >= least > 0 and not self._has_decimals(some)

    @property
    def holds_dates(self) -> bool:
        """Also if they have become numbers, as a spreadsheet or Unix counts them."""
        if self.is_date or not self.is_numeric:
            return self.is_date
        numbers = self.figures[self.figures > 0][:50]
        # A number of Unix is seldom anything else, so a weaker name will do for it.
        weak = known.START | known.END | {"time", "ms"} if (numbers > 1e8).all() else set()
        named = self.says({"date", "timestamp", "at", *weak})
        return named and len(numbers) > 0 and all(map(calendar.counted_moment, numbers))

    @staticmethod
    def _has_decimals(cells: list[Cell]) -> bool:
        return any(re.fullmatch(r"\d+\.\d+", _cells.as_label(cell)) for cell in cells)

    @functools.cached_property
    def figures(self) -> np.ndarray:
        """The numbers of the sample under either decimal mark; NaN for what is none."""
        numbers = np.array([_cells.any_number(cell) for cell in self.sample], float)
        pointed = np.array([decimal.separator(cell) == "." for cell in self.sample], bool)
        # Among whole numbers, 1.200 is one too; but 1.000 alone is a share.
        thousands = not (numbers[~pointed] % 1 > 0).any() and (numbers != 1).any()
        return np.where(pointed & thousands, np.round(numbers * 1000), numbers)
