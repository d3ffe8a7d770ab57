"""Spreadsheets. Their reader gives an empty cell for an error, so errors are looked up apart."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from hbjax._core.extras import optional
from hbjax.tables._cells import is_datum, tidy
from hbjax.tables._options import Options, listed
from hbjax.tables._source import MAX_BYTES, Row, Source, refuse_above

Errors = Iterator[tuple[int, int, str]]  # the row and the column from 0, and the text


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    parsed = lambda path: ElementTree.fromstring(archive.read(path))
    sheets = parsed("xl/workbook.xml").iterfind(".//{*}sheet")
    sheet = next(x for x in sheets if x.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(x for x in parsed("xl/_rels/workbook.xml.rels") if x.get("Id") == link)
    path = target.attrib["Target"]
    return archive.read(path[1:] if path.startswith("/") else f"xl/{path}")


def _xlsx_errors(archive: zipfile.ZipFile, name: str) -> Errors:
    xml = _sheet_xml(archive, name) if "xl/workbook.xml" in archive.namelist() else b""
    if not re.search(rb"""t=["']e["']|[<:]f[ >]""", xml):
        return
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c[@r]"):
        value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
        uncomputed = formula is not None and not value and cell.get("t") != "str"
        if cell.get("t") == "e" or uncomputed:
            letters, digits, _ = re.split(r"(\d+)", cell.attrib["r"])
            column = sum((ord(c) - ord("@")) * 26**i for i, c in enumerate(letters[::-1]))
            yield int(digits) - 1, column - 1, value or "#a formula with no saved value"


def _xls_errors(data: bytes, name: str) -> Errors:
    xlrd = optional("xlrd", "cli")
    book = xlrd.open_workbook(file_contents=data, on_demand=True, logfile=io.StringIO())
    for i, row in enumerate(book.sheet_by_name(name).get_rows()):
        errors = ((j, cell) for j, cell in enumerate(row) if cell.ctype == xlrd.XL_CELL_ERROR)
        yield from ((i, j, xlrd.error_text_from_code[cell.value]) for j, cell in errors)


def _with_errors(cells: list[list[Any]], errors: Errors) -> list[Row]:
    for i, j, text in errors:
        cells += [[] for _ in range(i + 1 - len(cells))]
        cells[i] += [""] * (j + 1 - len(cells[i]))
        cells[i][j] = text
    return [Row(line, list(map(tidy, row))) for line, row in enumerate(cells, 1)]


def _candidates(book: Any, options: Options) -> list[str]:
    names, sheet = book.sheet_names, str(options.sheet).casefold()
    if options.sheet is None:
        visible = optional("python_calamine", "cli").SheetVisibleEnum.Visible
        return [each.name for each in book.sheets_metadata if each.visible == visible] or names
    wanted = [name for name in names if name.casefold() == sheet]
    if not wanted and sheet.isdigit() and 1 <= int(sheet) <= len(names):
        wanted = [names[int(sheet) - 1]]
    if not wanted:
        remedy = f"--sheet takes one of {listed(names, 20)}"
        raise ValueError(f"there is no sheet {options.sheet!r}; {remedy}")
    return wanted


def from_workbook(data: bytes, options: Options) -> Source:
    """The sheet asked for, or else the first visible one with data."""
    calamine, xlrd = optional("python_calamine", "cli"), optional("xlrd", "cli")
    damage = calamine.CalamineError, xlrd.XLRDError, zipfile.BadZipFile, ElementTree.ParseError
    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            refuse_above(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in _candidates(book, options):
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            some = (cell for row in cells[:1000] for cell in row)
            if sum(hasattr(cell, "year") or is_datum(tidy(cell)) for cell in some) > 1:
                break
        errors = _xlsx_errors(archive, name) if archive else _xls_errors(data, name)
        rows = _with_errors(cells, errors)
    except damage as error:
        raise ValueError(f"the file is not a readable spreadsheet: {error}") from None
    if len(names := book.sheet_names) > 1:
        options.note(f"Sheet {name!r} was read. --sheet picks another of {listed(names)}.")
    return Source(rows)
