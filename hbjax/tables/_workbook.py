"""Spreadsheets. Their reader gives an empty cell for an error, so errors are looked up apart."""

import inspect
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
from hbjax.tables._source import MAX_BYTES, RawTable, Row, failing_as, refuse_above

# The cells that failed to compute: the row and the column from 0, and the error's text.
ErrorCells = Iterator[tuple[int, int, str]]
_DAMAGED = "the file is not a readable spreadsheet"
_XLSX_BOOK = "xl/workbook.xml"
_ODS_CONTENT = "content.xml"
# How each of those two parts says that the days are numbered from 1904.
_FROM_1904 = re.compile(rb"""date1904=["'](1|true)|null-date [^>]*"1904-""")
# A sheet is searched for data in this many of its first rows.
_ROWS_SEARCHED = 1000


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    """The XML of the sheet with this name in an .xlsx file."""
    sheets = ElementTree.fromstring(archive.read(_XLSX_BOOK)).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
    link_id = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link = next(link for link in links if link.get("Id") == link_id)
    path = link.attrib["Target"]
    return archive.read(path[1:] if path.startswith("/") else f"xl/{path}")


def _row_and_column(reference: str) -> tuple[int, int]:
    """The positions from 0 of a cell such as "AB12"."""
    letters, digits, _ = re.split(r"(\d+)", reference)
    column = 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(digits) - 1, column - 1


def _xlsx_errors(archive: zipfile.ZipFile, name: str) -> ErrorCells:
    """The errors, and the formulas with no saved value, in a sheet of an .xlsx file."""
    xml = _sheet_xml(archive, name)
    if not re.search(rb"""t=["']e["']|[<:]f[ >]""", xml):  # it has neither, so spare the parsing
        return
    cells = list(ElementTree.fromstring(xml).iterfind(".//{*}c[@r]"))
    results = {cell.findtext("{*}v") for cell in cells if cell.find("{*}f") is not None}
    # A program that cannot compute saves 0 for every formula, and asks Excel to do it.
    left_to_excel = results == {"0"} and b"fullCalcOnLoad" in archive.read(_XLSX_BOOK)
    for cell in cells:
        value = cell.findtext("{*}v")
        has_formula = cell.find("{*}f") is not None
        lacks_value = not value and cell.get("t") != "str"
        if has_formula and (left_to_excel or lacks_value):
            yield *_row_and_column(cell.attrib["r"]), NOT_COMPUTED
        elif cell.get("t") == "e":
            yield *_row_and_column(cell.attrib["r"]), value or "#ERROR!"


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """An element's attributes, by their names without the namespace."""
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _ods_errors(archive: zipfile.ZipFile, name: str) -> ErrorCells:
    """The errors, and the formulas with no saved value, in a sheet of an .ods file."""
    xml = archive.read(_ODS_CONTENT)
    if not re.search(rb'formula=|"error"', xml):
        return
    sheets = ElementTree.fromstring(xml).iterfind(".//{*}spreadsheet/{*}table")
    sheet = next(sheet for sheet in sheets if _attributes(sheet)["name"] == name)
    top = 0
    for row in sheet.iterfind(".//{*}table-row"):
        # One element may stand for a block of equal cells.
        height = int(_attributes(row).get("number-rows-repeated", 1))
        left = 0
        for cell in row:
            text = "".join(cell.itertext()).strip()
            attributes = _attributes(cell)
            width = int(attributes.get("number-columns-repeated", 1))
            lacks_value = "value-type" not in attributes and not len(cell)
            if ("formula" in attributes and lacks_value) or is_error(text):
                for i, j in itertools.product(range(top, top + height), range(left, left + width)):
                    yield i, j, text or NOT_COMPUTED
            left += width
        top += height


def _xls_errors(xlrd: Any, sheet: Any) -> ErrorCells:
    """The errors in a sheet of an .xls file."""
    for i, row in enumerate(sheet.get_rows()):
        for j, cell in enumerate(row):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield i, j, xlrd.error_text_from_code[cell.value]


def _errors_and_epoch(
    data: bytes, archive: zipfile.ZipFile | None, name: str
) -> tuple[ErrorCells, Any]:
    """A sheet's errors, and the workbook's epoch if it is not the usual one."""
    if archive is None:
        xlrd = optional("xlrd", "cli")
        book = xlrd.open_workbook(file_contents=data, on_demand=True, logfile=io.StringIO())
        return _xls_errors(xlrd, book.sheet_by_name(name)), EPOCH_1904 if book.datemode else None
    for part, find_errors in {_XLSX_BOOK: _xlsx_errors, _ODS_CONTENT: _ods_errors}.items():
        if part in archive.namelist():
            from_1904 = _FROM_1904.search(archive.read(part))
            return find_errors(archive, name), EPOCH_1904 if from_1904 else None
    return iter(()), None


def _rows_with_errors(cells: list[list[Any]], errors: ErrorCells) -> list[Row]:
    """Write the errors into the cells, which grow if they must, and return the rows."""
    for i, j, text in errors:
        cells += [[] for _ in range(i + 1 - len(cells))]
        cells[i] += [""] * (j + 1 - len(cells[i]))
        cells[i][j] = text
    return [Row(line, list(map(tidy, row))) for line, row in enumerate(cells, 1)]


def _candidate_sheets(book: Any, options: Options) -> list[str]:
    """The name of the sheet that --sheet picks, or else the names of the visible ones."""
    names = book.sheet_names
    if options.sheet is None:
        visible = optional("python_calamine", "cli").SheetVisibleEnum.Visible
        return [each.name for each in book.sheets_metadata if each.visible == visible] or names
    wanted = str(options.sheet).casefold()
    if matching := [name for name in names if name.casefold() == wanted]:
        return matching
    if wanted.isdigit() and 1 <= int(wanted) <= len(names):
        return [names[int(wanted) - 1]]
    remedy = f"--sheet takes one of {listed(names, 20)}"
    raise ValueError(f"there is no sheet {options.sheet!r}; {remedy}")


def _cells_of(book: Any, name: str) -> list[list[Any]]:
    """The rows of one sheet, from its cell A1 on."""
    # Merged ranges are not needed. From version 0.12 on, calamine warns unless it is told so.
    can_be_told = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    settings = {"load_merged_cells": False} if can_be_told else {}
    return book.get_sheet_by_name(name, **settings).to_python(skip_empty_area=False)


def _has_data(cells: list[list[Any]]) -> bool:
    """Whether a sheet has at least two dates or values, unlike a cover page."""
    first_cells = (cell for row in cells[:_ROWS_SEARCHED] for cell in row)
    return sum(hasattr(cell, "year") or is_datum(tidy(cell)) for cell in first_cells) > 1


def from_workbook(data: bytes, options: Options) -> RawTable:
    """Load the sheet that was asked for, or else the first visible one with data."""
    calamine = optional("python_calamine", "cli")
    with failing_as(_DAMAGED):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            refuse_above(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    candidates = _candidate_sheets(book, options)
    with failing_as(_DAMAGED):
        for name in candidates:
            cells = _cells_of(book, name)
            if _has_data(cells):
                break
        errors, epoch = _errors_and_epoch(data, archive, name)
        rows = _rows_with_errors(cells, errors)
    options.use("sheet")
    if len(book.sheet_names) > 1:
        options.settle("sheet", name)
        remedy = f"--sheet picks another of {listed(book.sheet_names)}."
        options.note(f"Sheet {name!r} was read. {remedy}")
    return RawTable(rows, epoch=epoch)
