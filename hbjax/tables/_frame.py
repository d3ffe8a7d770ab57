"""Finding the table among the rows, without its titles, totals or notes."""

import re
from typing import Any

import numpy as np

from hbjax._values.cells import any_number, as_label, is_blank, is_datum, is_error
from hbjax.tables._bulk.rows import drop_rows
from hbjax.tables._column import Column
from hbjax.tables._delimiters import DELIMITER_NAMES, RULED_LINE, SPACES
from hbjax.tables._header import SAMPLE_ROWS, find_header, is_value, pick_one_table
from hbjax.tables._options import SITE_LAYOUTS, Options, listed
from hbjax.tables._source import RawTable, Row
from hbjax.tables._table import Table
from hbjax.tables._vocabulary import TOTAL

# A note starts with a mark, "Note" or "Source", or else it has at least two words.
_NOTE = re.compile(r"[#*(]|(notes?|sources?)\b|.*[^\W\d]{2}.*\s.*[^\W\d]{2}", re.I)
_COMMENT = re.compile(r"#\s|#$|##|#q2:|sep=|```")
# How a comment, a ruled line or a row of totals may start. It finds the suspects in the bulk.
_NOT_DATA_OPENING = r"#|sep=|```|[-=_:+|]{3}|grand|sub-?t|row |column |sum|som|tot|gesamt|insg"


def _sums_the_others(row: Row, others: list[Row]) -> bool:
    """Whether the row has numbers, and each is the sum of its column over two or more others."""
    numbers = enumerate(map(any_number, row.cells))
    totals = {position: number for position, number in numbers if number is not None}
    if not totals or len(others) < 2:
        return False
    sums = [sum(any_number(other.cell(position)) or 0 for other in others) for position in totals]
    return np.allclose(list(totals.values()), sums)


def _is_closing_note(row: Row, previous: Row, usual_width: Any) -> bool:
    """Whether a table's last row is a note, such as "Source: our survey".

    It is if it reads as prose and does not fit the columns, or if it stands apart with no values.
    """
    cells = row.filled
    if not cells or is_error(cells[0]):
        return False
    starts_with_word = not is_value(cells[0]) and not is_blank(cells[0])
    is_prose = starts_with_word and _NOTE.match(" ".join(map(str, cells)))
    has_values = any(map(is_value, cells))
    fits_the_columns = len(cells) > 1 and has_values and len(row.cells) == usual_width
    if is_prose and not fits_the_columns:
        return True
    stands_apart = row.line > previous.line + 1
    return stands_apart and not has_values and not any(map(is_blank, cells))


class _RowFilter:
    """Drops the rows that are not data, by the same rules in a table's ends and in its bulk.

    Attributes:
        header: The header, once it has been found.
        notes: The lines that were dropped as closing notes.
        repeated_headers: The lines that were dropped as copies of the header.
        totals: The lines that were dropped as totals.
    """

    def __init__(self, raw: RawTable, options: Options) -> None:
        self.raw = raw
        self.options = options
        self.header: Row | None = None
        self.notes: list[int] = []
        self.repeated_headers: list[int] = []
        self.totals: list[int] = []

    def is_decoration(self, row: Row) -> bool:
        """Whether a row is empty, a ruled line or a comment."""
        if not row.filled:
            # In a frame of trials, an empty row is a trial that was not observed.
            return self.raw.names is None or self.options.layout != "sequence"
        if all(RULED_LINE.fullmatch(str(cell)) for cell in row.filled):
            return True
        if self.raw.delimiter is None or not _COMMENT.match(str(row.cells[0])):
            return False
        # Beside values, "#" is a label. But a comment that is split at spaces may have numbers.
        return self.raw.delimiter in SPACES or not any(map(is_datum, row.cells[1:]))

    def _is_labelled_total(self, row: Row, rows_above: list[Row]) -> bool:
        """Whether a row starts with a word such as "Total", and is one."""
        filled = row.filled
        if not (filled and isinstance(filled[0], str) and TOTAL.fullmatch(filled[0])):
            return False
        # In a list of words, "total" is one more, unless it is their total.
        return self.options.layout not in SITE_LAYOUTS or _sums_the_others(row, rows_above)

    def _drops(self, row: Row, rows_above: list[Row]) -> bool:
        """Whether a row is a copy of the header or a total. If so, its line is recorded."""
        if self.header is not None and row.filled == self.header.filled:
            self.repeated_headers.append(row.line)
            return True
        if self._is_labelled_total(row, rows_above):
            self.totals.append(row.line)
            return True
        return False

    def _ends_in_unlabelled_total(self, rows: list[Row]) -> bool:
        """Whether the last row sums the others, and lacks their label or closes a cohort table."""
        if not rows:
            return False
        last = rows[-1]
        lacks_label = last.cells[0] == "" and rows[0].cells[0] != ""
        closes_cohorts = self.options.layout == "survivors" and len(last.filled) > 2
        return (lacks_label or closes_cohorts) and _sums_the_others(last, rows[:-1])

    def trim(self, body: list[Row]) -> list[Row]:
        """Return the rows of data, without repeated headers, totals and closing notes."""
        sample = body[:SAMPLE_ROWS]
        with_dates = self.options.layout == "times"
        # In a table of words alone, a note could not be told from the data.
        if any(is_value(cell, with_dates) for row in sample for cell in row.cells):
            usual_width = np.median([len(row.cells) for row in sample])
            while len(body) > 1 and _is_closing_note(body[-1], body[-2], usual_width):
                self.notes.append(body.pop().line)
        kept: list[Row] = []
        for row in body:
            if not self._drops(row, kept):
                kept.append(row)
        if self._ends_in_unlabelled_total(kept):
            self.totals.append(kept.pop().line)
        return kept

    def trim_bulk(self, lines: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the bulk and its `lines`, without decoration, repeated headers and totals."""
        opening = _NOT_DATA_OPENING
        if self.header and self.header.filled:
            opening += "|" + re.escape(as_label(self.header.filled[0]))

        def is_unwanted(row: Row) -> bool:
            return self.is_decoration(row) or self._drops(row, [])

        return drop_rows(self.raw.bulk, lines, opening, is_unwanted)

    def dropped_between(self, first: int, last: int) -> int:
        """How many notes, repeated headers and totals were dropped between two lines."""
        return sum(first < line < last for line in self.notes + self.repeated_headers + self.totals)

    def report(self) -> None:
        """Tell the user which rows were dropped."""

        def tell(what: str, lines: list[int], warn: bool) -> None:
            if lines:
                self.options.tell(f"Left out as {what}: row {listed(sorted(lines))}.", warn=warn)

        tell("a note", self.notes, warn=True)
        tell("a repeated header", self.repeated_headers, warn=False)
        tell("totals", self.totals, warn=True)


def _filled_width(row: Row) -> int:
    """The number of cells up to the last one that is not empty."""
    return max((i for i, cell in enumerate(row.cells, 1) if cell != ""), default=0)


def _column_names(
    header: Row | None, body: list[Row], raw: RawTable, options: Options
) -> list[str]:
    """A name for each column, or "" where it has none."""
    width = max(map(_filled_width, body))
    if header is None:
        return [""] * max(width, len(raw.bulk.columns) if raw.bulk else 0)
    names = list(map(as_label, header.cells))
    # R, and many a table in plain text, give the first column no name.
    if len(names) == width - 1 and all(len(row.cells) == width for row in body[:SAMPLE_ROWS]):
        options.note("The header is one name short, so the first column is taken to have none.")
        return ["", *names]
    if width > len(names):
        row = next(row for row in body if _filled_width(row) > len(names))
        raise ValueError(
            f"row {row.line} has {_filled_width(row)} cells, but the header in row {header.line} "
            f"has {len(names)}. Check for a stray delimiter, or pass --delimiter, or --header"
        )
    return names


def _report_rows_above_data(rows: list[Row], header: Row | None, options: Options) -> None:
    """Tell of the rows above the header, which are titles, and below it, which are units."""
    header_line = header.line if header else np.inf
    if titles := [row.line for row in rows if row.line < header_line]:
        options.note(f"Left out as titles: row {listed(titles)}.")
    if units := [row.line for row in rows if row.line > header_line]:
        options.warn(f"Left out as the columns' units: row {listed(units)}.")


def _find_body(raw: RawTable, options: Options, row_filter: _RowFilter) -> list[Row]:
    """Return the rows of data outside the bulk, and give `row_filter` the header."""
    all_rows = raw.rows[options.use("skip") :]
    rows = [row for row in all_rows if not row_filter.is_decoration(row)]
    if not rows:
        raise ValueError("the file has no rows of data")
    if raw.names is not None:
        row_filter.header = Row(0, list(raw.names))
        start = 0
    else:
        if not raw.bulk:
            rows = pick_one_table(rows, options)
        comments = [row for row in all_rows[:SAMPLE_ROWS] if _COMMENT.match(str(row.cell(0)))]
        row_filter.header, start = find_header(rows, comments, options, raw.delimiter in SPACES)
        _report_rows_above_data(rows[:start], row_filter.header, options)
    if not rows[start:]:
        raise ValueError(f"the file has no rows of data after its header in row {rows[-1].line}")
    if body := row_filter.trim(rows[start:]):
        return body
    raise ValueError("the file has no rows of data, only totals or notes")


def _report_rows_read(table: Table, row_filter: _RowFilter) -> None:
    """Put a summary first among the notes, and tell of empty rows among the data."""
    header = row_filter.header
    if header is None:
        how = "no header"
    elif header.line:
        how = f"the header in row {header.line}"
    else:
        how = "named columns"
    if table.delimiter:
        how += f", split at {DELIMITER_NAMES.get(table.delimiter, repr(table.delimiter))}"
    table.options.notes.insert(0, f"Read {table.n_rows:,} rows with {how}.")

    first = table.lines[0]
    last = table.lines[-1]
    passed_over = last - first + 1 - table.n_rows - row_filter.dropped_between(first, last)
    if passed_over > 0:
        # In a single column, an empty row may have been a missing value.
        table.options.tell(
            f"Rows with no data were passed over between rows {first} and {last}.",
            warn=len(table.columns) == 1,
        )


def find_table(raw: RawTable, options: Options) -> Table:
    """Find the header and the rows of data, and cut them into columns."""
    row_filter = _RowFilter(raw, options)
    body = _find_body(raw, options, row_filter)
    names = _column_names(row_filter.header, body, raw, options)
    lines = np.array([row.line for row in body])
    head_size = len(body)
    bulk = None
    if raw.bulk is not None:
        bulk_start = raw.rows[raw.head_size - 1].line + 1
        head_size = int(np.sum(lines < bulk_start))
        bulk_lines = np.arange(bulk_start, bulk_start + len(raw.bulk), dtype=np.int32)
        bulk, bulk_lines = row_filter.trim_bulk(bulk_lines)
        lines = np.concatenate([lines[:head_size], bulk_lines, lines[head_size:]], dtype=np.int32)
    row_filter.report()

    def make_column(position: int, name: str) -> Column:
        cells = [row.cell(position) for row in body]
        if bulk is not None and position < bulk.num_columns:
            return Column(name, position, cells, lambda: bulk.column(position), head_size)
        empty_bulk = [""] * (len(lines) - len(body))
        return Column(name, position, cells[:head_size] + empty_bulk + cells[head_size:])

    columns = [make_column(position, name) for position, name in enumerate(names)]
    columns = [column for column in columns if column.name or not column.is_empty]
    table = Table(columns, lines, raw.delimiter, options)
    table.epoch = raw.epoch or table.epoch
    _report_rows_read(table, row_filter)
    return table


def transpose(table: Table) -> None:
    """Swap a table's rows and columns in place, and find its header anew."""
    options = table.options
    has_header = any(column.name for column in table.columns)
    rows = []
    for line, column in enumerate(table.columns, 1):
        codes, distinct = column.encoded
        cells = [distinct[code] for code in codes]
        rows.append(Row(line, [column.name, *cells] if has_header else cells))
    options.note("Rows and columns were swapped, and are named so from here on.")
    # Options such as --skip were for the file as it stood, and only the warnings are news.
    fresh_options = Options(options.layout)
    swapped = find_table(RawTable(rows), fresh_options)
    for warning in fresh_options.warnings:
        options.warn(warning)
    table.columns = swapped.columns
    table.lines = swapped.lines
