"""Finding the header among the first rows.

The later rows show which columns hold values. The first row that has values there starts the
data, and the header is the last full row above it. The rest of this file is the exceptions:
headers of numbers, rows of units, faulty first rows, and headers inside comments.
"""

import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from hbjax._values.calendar import is_date
from hbjax._values.cells import Cell, any_number, as_label, is_blank, is_datum, is_open_ended
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import words_of
from hbjax.tables._options import SITE_LAYOUTS, Options, listed
from hbjax.tables._source import Row

# Some of the cells of each column, from the left.
CellsByColumn: TypeAlias = list[list[Cell]]

# The shape of a table is judged by this many of its first rows.
SAMPLE_ROWS = 300
# Signs of a number gone wrong, which the name of a column seldom has.
_BROKEN_NUMBER = re.compile(r"\d|^#|^[-+]?inf(inity)?$", re.I)
# The words that may head the column of row labels, in a table's top left corner.
_CORNER_WORDS = vocabulary.GROUP | vocabulary.SPECIES | vocabulary.TIME | {"feature"}
# A unit, such as "(mm)", "degC", or "m3/s"; or a format, such as "15s" or "yyyymmdd".
_UNIT = re.compile(
    r"[(\[].*[)\]]|\d+[sdn]|(deg|\u00b0)\w* ?\w?|\w{1,3}/\w{1,3}|[ymd][-/.ymd]{4,9}|"
    r"[ckm]m|hPa|%",
)
# These are flags only in a table that uses such flags, and otherwise the names of columns.
_FLAG_LETTERS = {"n", "t", "y", "f"}


def counts_up(cells: Sequence[Cell], least: int = 3) -> bool:
    """Whether the cells are at least `least` numbers that rise by 1, as periods do.

    Open-ended cells and the label of a total are passed over.
    """
    numbers = [
        any_number(cell)
        for cell in cells
        if not is_open_ended(cell) and not vocabulary.TOTAL.fullmatch(str(cell))
    ]
    if len(numbers) < least or None in numbers:
        return False
    return bool((np.diff(np.array(numbers)) == 1).all())


def is_value(cell: Cell, with_dates: bool = True) -> bool:
    """Whether a cell is a number, a flag, a duration or, unless that is switched off, a date."""
    return is_datum(cell) or (with_dates and is_date(cell))


def _has_digit(cell: Cell) -> bool:
    return bool(re.search(r"\d", str(cell)))


def _cells_by_column(rows: list[Row], width: int) -> CellsByColumn:
    """The cells of these rows that are not empty, for each of the first `width` columns."""
    return [[row.cell(j) for row in rows if row.cell(j) != ""] for j in range(width)]


def _value_columns(columns: CellsByColumn, with_dates: bool) -> list[int]:
    """The positions of the columns in which at least half of the cells are values."""
    return [
        position
        for position, cells in enumerate(columns)
        if cells and 2 * sum(is_value(cell, with_dates) for cell in cells) >= len(cells)
    ]


def _first_data_row(
    rows: list[Row], later_columns: CellsByColumn, usual_filled: float, with_dates: bool
) -> int | None:
    """The position of the first row that has mostly values where the later rows have them.

    A full row of cells such as NA is data too. The result is None if no row is data.
    """
    positions = _value_columns(later_columns, with_dates)
    if not positions:
        return None
    later_cells = (cell for position in positions for cell in later_columns[position][1:])
    letters_are_flags = any(str(cell).lower() in _FLAG_LETTERS for cell in later_cells)

    def is_data(cell: Cell) -> bool:
        is_name = not letters_are_flags and str(cell).lower() in _FLAG_LETTERS
        return not is_name and is_value(cell, with_dates)

    for i, row in enumerate(rows):
        cells = [cell for cell in map(row.cell, positions) if not is_blank(cell)]
        is_all_missing = len(row.filled) >= usual_filled and all(map(is_blank, row.filled))
        if 2 * sum(map(is_data, cells)) > len(cells) or is_all_missing:
            return i
    return None


def _is_faulty_data(row: Row, data_columns: CellsByColumn, spaced: bool, with_dates: bool) -> bool:
    """Whether a row that was taken for the header is really a row of data with a fault.

    It is if it shares a cell with the data below, or has something like "3x" or "#REF!" where
    they have values. `spaced` is whether the file is split at spaces, where a name may be in
    pieces and so not above its column.
    """
    if any(row.cell(position) in cells for position, cells in enumerate(data_columns)):
        return True
    above_values = [row.cell(position) for position in _value_columns(data_columns, with_dates)]
    # Numbered names, such as "Month 1" and "Month 2", are no broken numbers.
    are_numbered_names = (
        len(above_values) > 2
        and all(not is_blank(x) and _BROKEN_NUMBER.search(str(x)) for x in above_values[1:])
        and not any(map(is_datum, above_values))
    )
    if are_numbered_names or spaced:
        return False
    return any(is_blank(cell) or _BROKEN_NUMBER.search(str(cell)) for cell in above_values)


def _lists_periods(row: Row) -> bool:
    """Whether a name is followed by numbers that rise from 0 or 1, as no survivors do.

    An example is `Cohort, 0, 1, 3, 6, 12`. The last number may repeat, as in `12, 12+`.
    """
    texts = list(map(as_label, row.filled))
    matches = (re.match(r"\D{0,2}(\d+)", text) for text in texts)
    numbers = [int(match[1]) for match in matches if match]
    rises = len(numbers) > 1 and all(np.diff(numbers[:-1]) > 0) and numbers[-1] > numbers[0]
    return rises and numbers[0] <= 1 and not _has_digit(texts[0])


def _has_corner(row: Row, rows_below: list[Row], layout: str) -> bool:
    """Whether a row's first cell heads the labels below it, and is not one more of them.

    It does if it is empty, or a word such as "site" or "sample_id". It does too if it is the only
    one with no digit, and the numbers beside it count up.
    """
    corner = str(row.cells[0])
    labels = [str(other.cells[0]) for other in rows_below]
    if not labels or not all(labels) or _has_digit(corner) or corner in labels:
        return False
    if layout in SITE_LAYOUTS and len(row.filled) < 3:  # a list of words may start with any word
        return False
    words = words_of(corner)
    if not corner or (words and words[0] in _CORNER_WORDS and words[1:] in ([], ["id"])):
        return True
    # A curve may open with a word too, but then no years follow it.
    return all(map(_has_digit, labels)) and counts_up(row.filled[1:], least=2)


def _is_header_of_numbers(rows: list[Row], position: int, usual_filled: float, layout: str) -> bool:
    """Whether the first row with numbers names the columns: the periods, days or samples."""
    row = rows[position]
    filled_above = len(rows[position - 1].filled) if position else 0
    has_header_above = filled_above >= usual_filled / 2 + 1
    if has_header_above or layout not in ("survivors", "counts", "records", *SITE_LAYOUTS):
        return False
    if any_number(row.cells[0]) is not None:  # numbers alone, with no corner
        if layout in SITE_LAYOUTS:
            return counts_up(row.cells, least=5)  # fewer could be counts, by chance
        return layout == "survivors" and counts_up(row.filled)
    after_corner = row.filled if row.cells[0] == "" else row.filled[1:]
    if counts_up(after_corner):
        return True
    if filled_above >= 2:  # the weaker signs below count only under a title, or at the top
        return False
    if layout == "survivors" and _lists_periods(row):
        return True
    return _has_corner(row, rows[position + 1 :], layout)


def _holds_units(row: Row, names: Row, width: int) -> bool:
    """Whether a row gives the units or the formats of the columns that the row `names` names."""
    cells = row.filled
    if "yyyy" in cells:  # then "mm" is the name of the month, and not millimetres
        cells = [cell for cell in cells if cell not in ("yyyy", "mm", "dd")]
    are_mostly_units = 2 * sum(bool(_UNIT.fullmatch(str(cell))) for cell in cells) > len(cells)
    is_short = len(row.cells) < width - 1  # only some columns have a unit
    return len(names.filled) == width > 1 and (are_mostly_units or is_short)


def _guess_header(rows: list[Row], layout: str, spaced: bool) -> tuple[int | None, int]:
    """The positions of the header, or None if there is none, and of the first row of data."""
    rows = rows[:SAMPLE_ROWS]
    with_dates = layout == "times"  # elsewhere, dates may name the columns
    later = rows[len(rows) // 3 :]  # these are taken to be below any titles
    width = max(len(row.cells) for row in later)
    usual_filled = float(np.median([len(row.filled) for row in later]))
    later_columns = [
        [cell for cell in cells if not is_blank(cell)] for cells in _cells_by_column(later, width)
    ]

    start = _first_data_row(rows, later_columns, usual_filled, with_dates)
    wider_than_a_title = min(usual_filled, 2)
    if start is None:  # a table of words, whose header is its first row that is no title
        header = next(i for i, row in enumerate(rows) if len(row.filled) >= wider_than_a_title)
        return header, header + 1
    if _is_header_of_numbers(rows, start, usual_filled, layout):
        return start, start + 1

    least_filled = max(wider_than_a_title, usual_filled / 2)
    full_rows = [i for i in range(start) if len(rows[i].filled) >= least_filled]
    if not full_rows:
        return None, start
    header = full_rows[-1]
    if header - 1 in full_rows and _holds_units(rows[header], rows[header - 1], width):
        return header - 1, header + 1

    # Move up past first rows of data whose faults hid them.
    data_columns = _cells_by_column(rows[start:], width)
    while header - 1 in full_rows:
        title_is_above = usual_filled <= 1 and " " in str(rows[header - 1].cells[0])
        if title_is_above or not _is_faulty_data(rows[header], data_columns, spaced, with_dates):
            break
        header -= 1
    has_units = header + 1 < start and _holds_units(rows[header + 1], rows[header], width)
    return header, header + (2 if has_units else 1)


def _uncommented(row: Row) -> Row:
    """The row without a leading "# "."""
    first = str(row.cell(0))
    if not re.match(r"#+(\s|$)", first):
        return row
    name = first.lstrip("# ")
    return Row(row.line, [name, *row.cells[1:]] if name else row.cells[1:])


def _looks_like_header(row: Row) -> bool:
    """Whether a row is several names and no values, or a name and then periods."""
    if len(row.filled) > 1 and not any(map(is_value, row.filled)):
        return True
    return not is_value(row.cells[0]) and counts_up(row.filled[1:])


def _starts_new_table(earlier: list[Row], row: Row, following: Row) -> bool:
    """Whether a row after a gap is the header of another table than the `earlier` rows are."""
    has_data_below = following.line == row.line + 1 and not _looks_like_header(following)
    if not (_looks_like_header(row) and has_data_below):
        return False
    previous = earlier[-1]
    earlier_is_a_table = any(map(_looks_like_header, earlier)) and not _looks_like_header(previous)
    # The same header again only starts another page of one table.
    return earlier_is_a_table and all(row.cells != other.cells for other in earlier)


def _split_into_tables(rows: list[Row]) -> list[list[Row]]:
    """Split the rows wherever a new header follows an empty row."""
    starts = [0]
    for i in range(1, len(rows) - 1):
        follows_a_gap = rows[i].line > rows[i - 1].line + 1
        if follows_a_gap and _starts_new_table(rows[starts[-1] : i], rows[i], rows[i + 1]):
            starts.append(i)
    return [rows[start:stop] for start, stop in itertools.pairwise([*starts, len(rows)])]


def pick_one_table(rows: list[Row], options: Options) -> list[Row]:
    """Of tables that follow each other in a file, return the one at --header, or else the longest.

    In a layout by period, a table whose header has numbers comes before a longer one.
    """
    tables = _split_into_tables(rows)

    def rank(table: list[Row]) -> tuple[bool, int]:
        names_periods = sum(map(_has_digit, table[0].filled)) > 1
        return options.layout in ("survivors", "counts") and names_periods, len(table)

    reaching_header = [table for table in tables if table[-1].line >= (options.header or np.inf)]
    picked = reaching_header[0] if reaching_header else max(tables, key=rank)
    if others := [table[0].line for table in tables if table is not picked]:
        options.tell(
            f"Left out as other tables: those from row {listed(others)}. --header picks one.",
            warn=not options.header,
        )
    return picked


def _given_header(rows: list[Row], comments: list[Row], line: int) -> tuple[Row, int]:
    """The header in the line that --header names, and the position of the first row of data."""
    header = next((row for row in rows + comments if row.line == line), None)
    if header is None:
        raise ValueError(f"--header is {line}, but that row is empty or passed over")
    start = sum(row.line <= line for row in rows)
    # One row with no values, before one that has some, gives the units.
    have_values = [any(map(is_value, row.filled)) for row in rows[start : start + 2]]
    if have_values == [False, True] and len(header.cells) > 1:
        start += 1
    return _uncommented(header), start


def _commented_header(comments: list[Row], after_line: int, first_data: Row) -> Row | None:
    """The last comment above the data, such as "# time count", if it names all their columns."""
    above = [_uncommented(row) for row in comments if after_line < row.line < first_data.line]
    last = next((row for row in reversed(above) if row.filled), None)
    if last and len(last.cells) == len(first_data.cells) and _looks_like_header(last):
        return last
    return None


def find_header(
    rows: list[Row], comments: list[Row], options: Options, spaced: bool
) -> tuple[Row | None, int]:
    """Return the header, or None if there is none, and the position of the first row of data.

    Args:
        rows: The rows of one table, without empty ones and comments.
        comments: The comments near the top, one of which may be the header.
        options: The user's options, of which --header overrides the guess.
        spaced: Whether the file is split at spaces.
    """
    position, start = _guess_header(rows, options.layout, spaced)
    if options.use("header") == 0:
        return None, start if position is None else position
    if options.header is not None:
        return _given_header(rows, comments, options.header)
    header = None if position is None else rows[position]
    first_data = rows[min(start, len(rows) - 1)]
    if header is None or len(header.cells) < len(first_data.cells):
        header = _commented_header(comments, header.line if header else 0, first_data) or header
    options.settle("header", header.line if header else 0)
    return header, start
