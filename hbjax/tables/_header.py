"""Finding the header among the first rows."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from hbjax._values.calendar import is_date
from hbjax._values.cells import Cell, any_number, as_label, is_blank, is_datum, open_ended
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import words_of
from hbjax.tables._options import SITE_LAYOUTS, Options, listed
from hbjax.tables._source import Row

# Signs of a number gone wrong, which the name of a column seldom has.
_NO_NAME = re.compile(r"\d|^#|^[-+]?inf(inity)?$", re.I)
_CORNERS = known.GROUP | known.SPECIES | known.TIME | {"feature"}
# Such as "(mm)", "degC", or "m3/s"; or a format, such as "15s" or "yyyymmdd".
_UNIT = re.compile(
    r"[(\[].*[)\]]|\d+[sdn]|(deg|\u00b0)\w* ?\w?|\w{1,3}/\w{1,3}|[ymd][-/.ymd]{4,9}|"
    r"[ckm]m|hPa|%",
)
_SAMPLE = 300


def counts_up(cells: Sequence[Cell], least: int = 3) -> bool:
    """Whether these are periods: numbers that rise by 1, perhaps with an open end."""
    plain = (c for c in cells if not open_ended(c)[1] and not known.TOTAL.fullmatch(str(c)))
    values = list(map(any_number, plain))
    return len(values) >= least and None not in values and bool((np.diff(values) == 1).all())  # type: ignore[arg-type]


def is_value(cell: Cell, dated: bool = True) -> bool:
    return is_datum(cell) or (dated and is_date(cell))


def _data_columns(columns: list[list[Cell]], dated: bool) -> list[int]:
    values = lambda cells: sum(is_value(cell, dated) for cell in cells)
    return [j for j, cells in enumerate(columns) if 2 * values(cells) >= len(cells) > 0]


def _first_data_row(
    rows: list[Row], columns: list[list[Cell]], usual: float, dated: bool
) -> int | None:
    """The first row that has mostly values where the later rows have them."""
    numeric = _data_columns(columns, dated)
    # "n" and "t" are flags only in a table that uses such flags, and else the names of columns.
    letters = {"n", "t", "y", "f"}
    lettered = any(str(cell).lower() in letters for j in numeric for cell in columns[j][1:])
    for i, row in enumerate(rows if numeric else []):
        cells = [cell for j in numeric if not is_blank(cell := row.cell(j))]
        data = sum(is_value(c, dated) for c in cells if lettered or str(c).lower() not in letters)
        all_missing = len(row.filled) >= usual and all(map(is_blank, row.filled))
        if 2 * data > len(cells) or all_missing:
            return i
    return None


def _is_faulty_data(row: Row, columns: list[list[Cell]], spaced: bool, dated: bool) -> bool:
    """Whether a row just under a possible header is data with a fault, and not the header."""
    if any(row.cell(j) in cells for j, cells in enumerate(columns)):
        return True
    names = [row.cell(j) for j in _data_columns(columns, dated)]
    worded = lambda name: len(names) > 1 and not is_blank(name) and _NO_NAME.search(str(name))
    if all(map(worded, names[1:])) and len(names) > 2 and not any(map(is_datum, names)):
        return False  # numbered names, such as "Month 1" and "Month 2"
    return not spaced and any(is_blank(name) or _NO_NAME.search(str(name)) for name in names)


def _lists_periods(row: Row, layout: str) -> bool:
    """Whether some names are followed by numbers that rise from 0 or 1, as no survivors do."""
    texts = list(map(as_label, row.filled))
    numbers = [int(x[1]) for text in texts if (x := re.match(r"\D{0,2}(\d+)", text))]
    rising = len(numbers) > 1 and all(np.diff(numbers[:-1]) > 0) and numbers[-1] > numbers[0]
    return rising and layout == "survivors" and numbers[0] <= 1 and not re.search(r"\d", texts[0])


def _has_corner(row: Row, below: list[Row], layout: str) -> bool:
    """Whether the first cell is a heading, and not one more label of a row."""
    corner, labels = str(row.cells[0]), [str(other.cells[0]) for other in below]
    words = words_of(corner)
    if not all(labels) or not labels or re.search(r"\d", corner):
        return False
    if layout in SITE_LAYOUTS and len(row.filled) < 3:  # a list of words may start with any
        return False
    named = not corner or (words[:1] and words[0] in _CORNERS and words[1:] in ([], ["id"]))
    # A curve may open with a word, but not with years.
    unlike = all(re.search(r"\d", label) for label in labels) and counts_up(row.filled[1:], 2)
    return bool(named or unlike) and corner not in labels


def _is_numbered_header(rows: list[Row], start: int, usual: float, layout: str) -> bool:
    """Whether a row of numbers names the columns: the periods, the days or the samples."""
    row, above = rows[start], len(rows[start - 1].filled) if start else 0
    if layout not in ("survivors", "counts", "records", *SITE_LAYOUTS) or above >= usual / 2 + 1:
        return False
    if any_number(row.cells[0]) is not None:
        numbered_species = layout in SITE_LAYOUTS and counts_up(row.cells, least=5)
        return numbered_species or (layout == "survivors" and counts_up(row.filled))
    if counts_up(row.filled[row.cells[0] != "" :]):
        return True
    below = rows[start + 1 :]
    return above < 2 and (_lists_periods(row, layout) or _has_corner(row, below, layout))


def _holds_units(row: Row, names: Row, width: int) -> bool:
    """Whether a row gives the units or the formats of the columns that the one above names."""
    cells = [x for x in row.filled if "yyyy" not in row.filled or x not in ("yyyy", "mm", "dd")]
    are_units = 2 * sum(bool(_UNIT.fullmatch(str(cell))) for cell in cells) > len(cells)
    return len(names.filled) == width > 1 and (are_units or len(row.cells) < width - 1)


def _likely_header(rows: list[Row], options: Options, spaced: bool) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""
    rows, dated = rows[:_SAMPLE], options.layout == "times"
    later = rows[len(rows) // 3 :]
    width = max(len(row.cells) for row in later)
    usual = float(np.median([len(row.filled) for row in later]))
    columns = [[c for row in later if not is_blank(c := row.cell(j))] for j in range(width)]
    start = _first_data_row(rows, columns, usual, dated)
    if start is None:
        first = next(i for i, row in enumerate(rows) if len(row.filled) >= min(usual, 2))
        return first, first + 1
    if _is_numbered_header(rows, start, usual, options.layout):
        return start, start + 1
    full = [i for i in range(start) if len(rows[i].filled) >= max(min(usual, 2), usual / 2)]
    if not full:
        return None, start
    header = full[-1]
    if header - 1 in full and _holds_units(rows[header], rows[header - 1], width):
        return header - 1, header + 1
    others = [[c for row in rows[start:] if (c := row.cell(j)) != ""] for j in range(width)]
    while header - 1 in full and (usual > 1 or " " not in str(rows[header - 1].cells[0])):
        if not _is_faulty_data(rows[header], others, spaced, dated):
            break
        header -= 1
    has_units = header + 1 < start and _holds_units(rows[header + 1], rows[header], width)
    return header, header + 1 + has_units


def _uncommented(row: Row) -> Row:
    first = str(row.cell(0)).lstrip("# ") if re.match(r"#+(\s|$)", str(row.cell(0))) else None
    return row if first is None else Row(row.line, [first][: bool(first)] + row.cells[1:])


def _is_heading(row: Row) -> bool:
    named = len(row.filled) > 1 and not any(is_value(cell) for cell in row.filled)
    return named or (not is_value(row.cells[0]) and counts_up(row.filled[1:]))


def one_table(rows: list[Row], options: Options) -> list[Row]:
    """Of tables that follow each other after empty rows, that of --header or else the longest."""
    starts = [0]
    for i in range(1, len(rows) - 1):
        before, row, after = rows[i - 1 : i + 2]
        apart = before.line + 1 < row.line == after.line - 1
        if apart and _is_heading(row) and not _is_heading(after):
            earlier = rows[starts[-1] : i]
            ended = len(earlier) > 1 and any(map(_is_heading, earlier)) and not _is_heading(before)
            starts += [i] * (ended and row.cells not in [other.cells for other in earlier])
    tables = [rows[a:b] for a, b in itertools.pairwise([*starts, len(rows)])]
    numbered = lambda table: sum(bool(re.search(r"\d", str(x))) for x in table[0].filled) > 1
    of_periods = options.layout in ("survivors", "counts")
    size = lambda table: (of_periods and numbered(table), len(table))
    reached = [table for table in tables if table[-1].line >= (options.header or np.inf)]
    found = reached[0] if reached else max(tables, key=size)
    if others := [table[0].line for table in tables if table is not found]:
        say = options.note if options.header else options.warn
        say(f"Left out as other tables: those from row {listed(others)}. --header picks one.")
    return found


def find_header(
    rows: list[Row], comments: list[Row], options: Options, spaced: bool
) -> tuple[Row | None, int]:
    """The header, if there is one, and the position of the first row of data."""
    position, start = _likely_header(rows, options, spaced)
    if options.use("header") == 0:
        return None, start if position is None else position
    if options.header is not None:
        header = next((row for row in rows + comments if row.line == options.header), None)
        if header is None:
            raise ValueError(f"--header is {options.header}, but that row is empty or passed over")
        start = sum(row.line <= header.line for row in rows)
        has_values = [any(map(is_value, row.filled)) for row in rows[start : start + 2]]
        return _uncommented(header), start + (has_values == [False, True] and len(header.cells) > 1)
    header = None if position is None else rows[position]
    first = rows[min(start, len(rows) - 1)]
    width = len(first.cells)
    if header is None or len(header.cells) < width:
        after = header.line if header else 0
        above = [_uncommented(row) for row in comments if after < row.line < first.line]
        last = next((row for row in above[::-1] if row.filled), None)
        header = last if last and len(last.cells) == width and _is_heading(last) else header
    options.settle("header", header.line if header else 0)
    return header, start
