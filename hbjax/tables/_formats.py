"""Telling the format from the content, so that a wrong or missing extension does no harm."""

import re
from typing import Any

from hbjax._core.extras import optional
from hbjax.tables._arrow import from_frame, from_parquet, is_frame
from hbjax.tables._biom import from_biom, is_biom
from hbjax.tables._delimiters import (
    NO_DELIMITER,
    SPACES,
    find_delimiter,
    has_bare_quotes,
    split_rows,
)
from hbjax.tables._encoding import as_utf8
from hbjax.tables._options import Options
from hbjax.tables._source import RawTable, Row, read_bytes
from hbjax.tables._workbook import from_workbook

# A text file above this size has its middle parsed by Arrow, which is far quicker than Python.
_BULK_BYTES = 2**20
# About this much of each end is still split in Python, to find the header, totals and notes.
_END_BYTES = 2**16
# The head also has at least this many lines, since a header alone may be longer than those bytes.
_HEAD_LINES = 20
# Encoding a column as it is parsed is quick only if under this share of its values are distinct.
_MOSTLY_DISTINCT = 0.95
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and the old .xls


def _has_indented_quote(data: bytes, start: int, end: int, delimiter: str) -> bool:
    """Whether a quoted cell follows spaces, which Python's parser skips and Arrow's does not."""
    if data.find(b' "', start, end) < 0:  # far quicker than the pattern
        return False
    indented = re.compile(rb'[\r\n%s] +"' % re.escape(delimiter.encode()))
    return bool(indented.search(data, start - 1, end))


def _column_types(head: list[Row]) -> dict[str, Any]:
    """The Arrow type for each column of the bulk: text, encoded if the head's values repeat."""
    arrow = optional("pyarrow", "cli")
    width = next((len(row.cells) for row in reversed(head) if row.cells), 1)
    encoded = arrow.dictionary(arrow.int32(), arrow.string())
    types = {}
    for position in range(width):
        distinct = {row.cell(position) for row in head}
        repeats = len(distinct) < _MOSTLY_DISTINCT * len(head)
        types[str(position)] = encoded if repeats else arrow.string()
    return types


def _parse_bulk(
    data: bytes, start: int, end: int, head: list[Row], delimiter: str, bare_quotes: bool
) -> Any:
    """Parse `data[start:end]` with Arrow. None if Arrow might read it unlike `split_rows`."""
    arrow = optional("pyarrow", "cli")
    csv = optional("pyarrow.csv", "cli")
    quoted = not bare_quotes and data.find(b'"', start, end) >= 0
    if quoted and _has_indented_quote(data, start, end, delimiter):
        return None
    # An odd number of quotes in the head or the tail means that the cut goes through a cell.
    if not bare_quotes and (data.count(b'"', 0, start) % 2 or data.count(b'"', end) % 2):
        return None
    types = _column_types(head)
    try:
        reading = csv.ReadOptions(column_names=list(types), block_size=2**24)
        parsing = csv.ParseOptions(delimiter=delimiter or NO_DELIMITER, ignore_empty_lines=False)
        parsing.newlines_in_values = quoted
        parsing.quote_char = '"' if quoted else False
        converting = csv.ConvertOptions(column_types=types, check_utf8=False)
        buffer = arrow.py_buffer(memoryview(data)[start:end])
        bulk = csv.read_csv(buffer, reading, parsing, converting)
    except arrow.ArrowInvalid:  # ragged rows: the slow way reads them, or names them
        return None
    # Cells of several lines, or an open quote, would put the rows out of step with the lines.
    if quoted and len(bulk) != data.count(b"\n", start, end):
        return None
    return bulk


def _end_of_head(data: bytes) -> int:
    """The position just after the head's last line, or 0 if the file is no longer than a head."""
    first_lines = re.match(rb"(.*\n){0,%d}" % _HEAD_LINES, data)
    least = max(_END_BYTES, first_lines.end() if first_lines else 0)
    return data.find(b"\n", least) + 1


def _from_text(data: bytes, options: Options) -> RawTable:
    """Split delimited text, given as UTF-8, into rows."""
    head_end = _end_of_head(data)
    head_text = data[: head_end or len(data)].decode()
    delimiter = find_delimiter(head_text, options)
    bare_quotes = has_bare_quotes(data, delimiter)
    if bare_quotes:
        options.note("Quotes were read as text, since some are not closed.")

    def rows_of(text: str, lines_before: int = 0, lenient: bool = False) -> list[Row]:
        return list(split_rows(text, delimiter, lines_before, lenient, bare_quotes))

    tail_start = data.rfind(b"\n", 0, max(len(data) - _END_BYTES, 0)) + 1
    is_large = len(data) > _BULK_BYTES and 0 < head_end < tail_start
    arrow_can_split = delimiter not in SPACES and delimiter.isascii()
    if is_large and arrow_can_split and not options.transpose:
        head = rows_of(head_text, lenient=True)
        bulk = _parse_bulk(data, head_end, tail_start, head, delimiter, bare_quotes)
        if bulk is not None:
            tail = rows_of(data[tail_start:].decode(), head_text.count("\n") + len(bulk))
            # The head is split again, strictly, so that a fault in it is named.
            return RawTable(rows_of(head_text) + tail, delimiter, bulk=bulk, head_size=len(head))
    return RawTable(rows_of(data.decode()), delimiter)


def load(path: Any, options: Options) -> RawTable:
    """Turn a file, a frame or a matrix into rows of cells."""
    in_memory = is_frame(path) or is_biom(path, b"")
    data = b"" if in_memory else read_bytes(path)
    if is_biom(path, data):
        return from_biom(path, data, options)
    if data.startswith(_WORKBOOK_SIGNATURES):
        return from_workbook(data, options)
    if options.sheet is not None:
        raise ValueError("--sheet is for spreadsheets, and this file is not one")
    if is_frame(path):
        return from_frame(path, options)
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:  # a header may start with PAR1 too
        return from_parquet(data, options)
    return _from_text(as_utf8(data, options), options)
