"""From a file's bytes to rows of cells, whatever its format."""

import codecs
import gzip
import io
import os
import re
import zipfile
from typing import Any, NamedTuple

from hbjax._core.extras import optional
from hbjax.tables._cells import Cell, any_number, tidy
from hbjax.tables._delimiters import guess_delimiter, split_rows
from hbjax.tables._options import Options, listed

# Far above any real table: 10 million rows of times take about a tenth of this.
MAX_BYTES = 2**31
MAX_CELLS = 10**9
# Above this size the middle of a file is left to Arrow, and only its ends are looked at by row.
_BULK_BYTES, _END_BYTES, _END_ROWS = 2**20, 2**16, 1000

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class Row(NamedTuple):
    line: int  # as the user's editor or spreadsheet numbers it
    cells: list[Cell]


class Source(NamedTuple):
    rows: list[Row]
    delimiter: str | None = None
    names: list[str] | None = None  # if the format has a header of its own
    bulk: Any = None  # an Arrow table of the rows that follow `rows[:split]`
    split: int = 0


def _refuse_above(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"the input has more than {limit:,} {unit}, the limit; split it by group")


def _read_all(stream: Any) -> bytes:
    parts, size = [], 0
    while part := stream.read(2**24):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(part)
        _refuse_above(size, MAX_BYTES, "bytes")
    return b"".join(parts)


def content(path: Any) -> bytes:
    if hasattr(path, "read"):
        data = _read_all(path)
    else:
        _refuse_above(os.path.getsize(path), MAX_BYTES, "bytes")
        with open(path, "rb") as stream:
            data = _read_all(stream)
    if data.startswith(b"\x1f\x8b"):
        try:
            return _read_all(gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError) as error:
            raise ValueError(f"the gzip file is damaged: {error}") from None
    return data


def _encoding(data: bytes) -> str:
    for mark, name in _BOMS:
        if data.startswith(mark):
            return name
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="replace")
        if sum(c > "\x7f" for c in text[:_END_BYTES]) > 4 * text[:_END_BYTES].count("\ufffd") > 0:
            row = text.count("\n", 0, text.index("\ufffd")) + 1
            fault = f"row {row} has a byte that is not UTF-8, as the rest of the file is"
            raise ValueError(f"{fault}; mend it, or pass --encoding") from None
        # Western text has accents here and there. Whole words of high bytes are another script.
        if run := re.search(rb"[\x80-\xff]{4}", data):
            sample = data[data.rfind(b"\n", 0, run.start()) + 1 :][:_END_BYTES]
            pages = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
            detect = optional("charset_normalizer", "cli").from_bytes
            best = detect(sample, cp_isolation=pages).best()
            return best.encoding if best else "cp1252"
        return "cp1252"
    return "utf-8"


def as_utf8(data: bytes, options: Options) -> bytes:
    name = options.encoding or _encoding(data)
    if name != "utf-8" or options.encoding:
        try:
            data = data.decode(name).removeprefix("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            fault = f"the file cannot be read as {name} ({error})"
            raise ValueError(f"{fault}; name its encoding with --encoding") from None
        if not name.startswith("utf") and not options.encoding:
            remedy = "If names look wrong, pass --encoding."
            options.note(f"The file is not UTF-8, and was read as {name}. {remedy}")
    if b"\0" in data:
        raise ValueError(
            "the file is not text, a spreadsheet or Parquet; for text, pass --encoding"
        )
    return data


def _delimited(data: bytes, options: Options) -> Source:
    head_end = data.find(b"\n", _END_BYTES) + 1
    head = data[: head_end or len(data)].decode()
    delimiter = guess_delimiter(head, options)
    tail_start = data.rfind(b"\n", 0, max(len(data) - _END_BYTES, 0)) + 1
    if len(data) > _BULK_BYTES and 0 < head_end < tail_start and delimiter not in (" ", "  "):
        arrow, csv = optional("pyarrow", "cli"), optional("pyarrow.csv", "cli")
        rows = [Row(*row) for row in split_rows(head, delimiter, 0, lenient=True)]
        names = [str(j) for j in range(len(rows[-1].cells))]
        middle = memoryview(data)[head_end:tail_start]
        coded = arrow.dictionary(arrow.int32(), arrow.string())
        quoted = data.find(b'"', head_end, tail_start) >= 0
        try:
            reading = csv.ReadOptions(column_names=names, block_size=2**22)
            parsing = csv.ParseOptions(delimiter=delimiter or "\x1f", ignore_empty_lines=False)
            parsing.newlines_in_values = quoted
            types = csv.ConvertOptions(column_types=dict.fromkeys(names, coded))
            bulk = csv.read_csv(arrow.py_buffer(middle), reading, parsing, types)
        except arrow.ArrowInvalid:  # ragged rows: the slow way reads them, or names them
            bulk = None
        closed = data.count(b'"', 0, head_end) % 2 == data.count(b'"', tail_start) % 2 == 0
        if bulk is not None and closed:
            tail = split_rows(data[tail_start:].decode(), delimiter, rows[-1].line + len(bulk))
            return Source(rows + [Row(*row) for row in tail], delimiter, None, bulk, len(rows))
    return Source([Row(*row) for row in split_rows(data.decode(), delimiter, 0)], delimiter)


def _workbook(data: bytes, options: Options) -> Source:
    calamine = optional("python_calamine", "cli")
    try:
        if data.startswith(b"PK"):
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            _refuse_above(sum(part.file_size for part in parts), MAX_BYTES, "bytes")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        sheet = str(options.sheet).casefold()
        wanted = [name for name in names if options.sheet is None or name.casefold() == sheet]
        if not wanted and sheet.isdigit() and 1 <= int(sheet) <= len(names):
            wanted = [names[int(sheet) - 1]]
        if not wanted:
            remedy = f"--sheet takes one of {listed(names, 20)}"
            raise ValueError(f"there is no sheet {options.sheet!r}; {remedy}")
        for name in wanted:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = [Row(line, list(map(tidy, row))) for line, row in enumerate(cells, 1)]
            if sum(any_number(c) is not None for row in rows[:_END_ROWS] for c in row.cells) > 1:
                break
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"the file is not a readable spreadsheet: {error}") from None
    if len(names) > 1:
        options.note(f"Sheet {name!r} was read. --sheet picks another of {listed(names)}.")
    return Source(rows)


def decoded(table: Any) -> Any:
    """An Arrow table without dictionaries, which may list values that no row has."""
    arrow = optional("pyarrow", "cli")
    plain = lambda c: c.cast(c.type.value_type) if arrow.types.is_dictionary(c.type) else c
    columns = list(map(plain, table.columns))
    return arrow.table(columns, table.column_names)


def _parquet(data: bytes) -> Source:
    arrow, parquet = optional("pyarrow", "cli"), optional("pyarrow.parquet", "cli")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        _refuse_above(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the file is not readable Parquet: {error}") from None
    table = table.drop_columns([c for c in table.column_names if c.startswith("__index_level_")])
    head = zip(*(column.to_pylist() for column in table[:_END_ROWS].columns), strict=True)
    rows = [Row(line, list(map(tidy, row))) for line, row in enumerate(head, 1)]
    bulk = decoded(table[_END_ROWS:]) if len(table) > _END_ROWS else None
    return Source(rows, None, table.column_names, bulk, len(rows))


def load(path: Any, options: Options) -> Source:
    """The format is told from the content, so a wrong or missing extension does no harm."""
    data = content(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(data, options)
    if options.sheet is not None:
        raise ValueError("--sheet is for spreadsheets, and this file is not one")
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return _parquet(data)
    return _delimited(as_utf8(data, options), options)
