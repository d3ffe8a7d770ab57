"""Telling the format from the content, so that a wrong or missing extension does no harm."""

import re
from typing import Any

from hbjax._core.extras import optional
from hbjax.tables._arrow import from_frame, from_parquet, is_frame
from hbjax.tables._biom import from_biom, is_biom
from hbjax.tables._delimiters import guess_delimiter, has_bare_quotes, split_rows
from hbjax.tables._encoding import as_utf8
from hbjax.tables._options import Options
from hbjax.tables._source import Row, Source, content
from hbjax.tables._workbook import from_workbook

_BULK_BYTES, _END_BYTES = 2**20, 2**16
_END_LINES = 20  # a header alone may be longer than those bytes


def _middle(data: bytes, start: int, end: int, rows: list[Row], delimiter: str, bare: bool) -> Any:
    """These bytes as an Arrow table, or None if Arrow might read them unlike `split_rows`."""
    arrow, csv = optional("pyarrow", "cli"), optional("pyarrow.csv", "cli")
    quoted = not bare and data.find(b'"', start, end) >= 0
    if quoted and data.find(b' "', start, end) >= 0:
        indented = re.compile(rb'[\r\n%s] +"' % re.escape(delimiter.encode()))
        if indented.search(data, start - 1, end):
            return None
    if not bare and (data.count(b'"', 0, start) % 2 or data.count(b'"', end) % 2):
        return None
    width = len(next(row for row in [*rows[::-1], Row(0, [""])] if row.cells).cells)
    names = [str(j) for j in range(width)]
    # Coding a column as it is parsed is quick only if its values repeat.
    repeats = lambda j: len({row.cell(j) for row in rows}) < 0.95 * len(rows)
    coded = arrow.dictionary(arrow.int32(), arrow.string())
    kinds = {name: coded if repeats(j) else arrow.string() for j, name in enumerate(names)}
    try:
        reading = csv.ReadOptions(column_names=names, block_size=2**24)
        parsing = csv.ParseOptions(delimiter=delimiter or "\x1f", ignore_empty_lines=False)
        parsing.newlines_in_values, parsing.quote_char = quoted, quoted and '"'
        types = csv.ConvertOptions(column_types=kinds, check_utf8=False)
        bulk = csv.read_csv(arrow.py_buffer(memoryview(data)[start:end]), reading, parsing, types)
    except arrow.ArrowInvalid:  # ragged rows: the slow way reads them, or names them
        return None
    # Cells of several lines, or an open quote, would put the rows out of step with the lines.
    return None if quoted and len(bulk) != data.count(b"\n", start, end) else bulk


def _delimited(data: bytes, options: Options) -> Source:
    first_lines = re.match(rb"(.*\n){0,%d}" % _END_LINES, data)
    head_end = data.find(b"\n", max(_END_BYTES, first_lines.end() if first_lines else 0)) + 1
    head = data[: head_end or len(data)].decode()
    delimiter = guess_delimiter(head, options)
    bare = has_bare_quotes(data, delimiter)
    if bare:
        options.note("Quotes were read as text, since some are not closed.")

    def rows_of(text: str, before: int = 0, lenient: bool = False) -> list[Row]:
        return [Row(*row) for row in split_rows(text, delimiter, before, lenient, bare)]

    tail_start = data.rfind(b"\n", 0, max(len(data) - _END_BYTES, 0)) + 1
    large = len(data) > _BULK_BYTES and 0 < head_end < tail_start and not options.transpose
    if large and delimiter not in (" ", "  ") and delimiter.isascii():
        rows = rows_of(head, lenient=True)
        if (bulk := _middle(data, head_end, tail_start, rows, delimiter, bare)) is not None:
            tail = rows_of(data[tail_start:].decode(), head.count("\n") + len(bulk))
            return Source(rows_of(head) + tail, delimiter, None, bulk, len(rows))
    return Source(rows_of(data.decode()), delimiter)


def load(path: Any, options: Options) -> Source:
    data = b"" if is_frame(path) or is_biom(path, b"") else content(path)
    if is_biom(path, data):
        return from_biom(path, data, options)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return from_workbook(data, options)
    if options.sheet is not None:
        raise ValueError("--sheet is for spreadsheets, and this file is not one")
    if is_frame(path):
        return from_frame(path, options)
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return from_parquet(data, options)
    return _delimited(as_utf8(data, options), options)
