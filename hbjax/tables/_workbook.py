"""Spreadsheets. Their reader gives an empty cell for an error, so errors are looked up apart."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from hbjax._core.extras import optional
from hbjax._values.calendar import EPOCH_1904
from hbjax._values.cells import NOT_COMPUTED, is_datum, is_error, tidy
from hbjax.tables._options import Options, listed
from hbjax.tables._source import MAX_BYTES, Row, Source, damage_named, refuse_above

Errors = Iterator[tuple[int, int, str]]  # the row and the column from 0, and the text
_DAMAGED = "the file is not a readable spreadsheet"
_XLSX_BOOK, _ODS_CONTENT = "xl/workbook.xml", "content.xml"
_FROM_1904 = re.compile(rb"""date1904=["'](1|true)|null-date [^>]*"1904-""")


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    parsed = lambda path: ElementTree.fromstring(archive.read(path))
    sheets = parsed(_XLSX_BOOK).iterfind(".//{*}sheet")
    sheet = next(x for x in sheets if x.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(x for x in parsed("xl/_rels/workbook.xml.rels") if x.get("Id") == link)
    path = target.attrib["Target"]
    return archive.read(path[1:] if path.startswith("/") else f"xl/{path}")


def _xlsx_errors(archive: zipfile.ZipFile, name: str) -> Errors:
    xml = _sheet_xml(archive, name)
    if not re.search(rb"""t=["']e["']|[<:]f[ >]""", xml):
        return
    cells = list(ElementTree.fromstring(xml).iterfind(".//{*}c[@r]"))
    results = {cell.findtext("{*}v") for cell in cells if cell.find("{*}f") is not None}
    # A program that cannot compute saves 0 for every formula, and asks Excel to do it.
    left_to_excel = results == {"0"} and b"fullCalcOnLoad" in archive.read(_XLSX_BOOK)
    for cell in cells:
        value, has_formula = cell.findtext("{*}v"), cell.find("{*}f") is not None
        uncomputed = has_formula and (left_to_excel or (not value and cell.get("t") != "str"))
        if cell.get("t") == "e" or uncomputed:
            letters, digits, _ = re.split(r"(\d+)", cell.attrib["r"])
            column = sum((ord(c) - ord("@")) * 26**i for i, c in enumerate(letters[::-1]))
            yield int(digits) - 1, column - 1, NOT_COMPUTED if uncomputed else value or "#ERROR!"


def _ods_errors(archive: zipfile.ZipFile, name: str) -> Errors:
    xml = archive.read(_ODS_CONTENT)
    if not re.search(rb'formula=|"error"', xml):
        return
    named = lambda element: {key.rpartition("}")[2]: value for key, value in element.items()}
    tables = ElementTree.fromstring(xml).iterfind(".//{*}spreadsheet/{*}table")
    i = 0
    for row in next(x for x in tables if named(x)["name"] == name).iterfind(".//{*}table-row"):
        j, height = 0, int(named(row).get("number-rows-repeated", 1))
        for cell in row:
            text, facts = "".join(cell.itertext()).strip(), named(cell)
            width = int(facts.get("number-columns-repeated", 1))
            uncomputed = "formula" in facts and "value-type" not in facts and not len(cell)
            if uncomputed or is_error(text):
                places = itertools.product(range(i, i + height), range(j, j + width))
                yield from ((*place, text or NOT_COMPUTED) for place in places)
            j += width
        i += height


def _errors_and_epoch(
    data: bytes, archive: zipfile.ZipFile | None, name: str
) -> tuple[Errors, Any]:
    if archive is None:
        xlrd = optional("xlrd", "cli")
        book = xlrd.open_workbook(file_contents=data, on_demand=True, logfile=io.StringIO())
        return _xls_errors(xlrd, book.sheet_by_name(name)), EPOCH_1904 if book.datemode else None
    for part, errors in {_XLSX_BOOK: _xlsx_errors, _ODS_CONTENT: _ods_errors}.items():
        if part in archive.namelist():
            from_1904 = _FROM_1904.search(archive.read(part))
            return errors(archive, name), EPOCH_1904 if from_1904 else None
    return iter(()), None


def _xls_errors(xlrd: Any, sheet: Any) -> Errors:
    for i, row in enumerate(sheet.get_rows()):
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
    calamine = optional("python_calamine", "cli")
    with damage_named(_DAMAGED):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            refuse_above(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = _candidates(book, options)
    with damage_named(_DAMAGED):
        for name in names:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            some = (cell for row in cells[:1000] for cell in row)
            if sum(hasattr(cell, "year") or is_datum(tidy(cell)) for cell in some) > 1:
                break
        errors, epoch = _errors_and_epoch(data, archive, name)
        rows = _with_errors(cells, errors)
    options.used.add("sheet")
    if len(names := book.sheet_names) > 1:
        options.settle("sheet", name)
        options.note(f"Sheet {name!r} was read. --sheet picks another of {listed(names)}.")
    return Source(rows, epoch=epoch)
