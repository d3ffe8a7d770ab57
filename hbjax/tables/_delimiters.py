"""Splitting lines of text into cells."""

import csv
import io
import re
from collections.abc import Iterator

from hbjax.tables._cells import Cell, any_number, tidy
from hbjax.tables._options import Options

# One space stands for any run of blanks, two for a run of two or more, and "" for one column.
NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
NAMES |= {"  ": "runs of spaces", "": "nothing"}
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}


def split_rows(
    text: str, delimiter: str, before: int, lenient: bool = False
) -> Iterator[tuple[int, list[Cell]]]:
    """Each row, with the number of its line if `before` lines came earlier."""
    lines = io.StringIO(text, newline=None)
    if delimiter in (" ", "  "):
        blanks = r"[ \t]+" if delimiter == " " else r"[ \t]{2,}|\t"
        cell = re.compile(rf'"([^"]*)"(?:{blanks}|$)|(.+?)(?:{blanks}|$)')
        for line, content in enumerate(lines, before + 1):
            yield line, [tidy(quoted or bare) for quoted, bare in cell.findall(content.strip())]
        return
    reader, start = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True), 0
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if not lenient and reader.line_num - start > 20:
                raise csv.Error("a quote is not closed")
            yield before + start + 1, list(map(tidy, cells))
            start = reader.line_num
    except csv.Error as error:
        if not lenient:
            row = before + start + 1
            raise ValueError(f"row {row} cannot be split into cells: {error}") from None


def _widths(lines: list[str], delimiter: str) -> list[int]:
    return [len(cells) for _, cells in split_rows("\n".join(lines), delimiter, 0, lenient=True)]


def _splits(lines: list[str], delimiter: str) -> bool:
    widths = _widths(lines, delimiter)
    return sum(width > 1 for width in widths) > len(widths) / 2


def guess_delimiter(text: str, options: Options) -> str:
    if options.delimiter is not None:
        given = _SPELLED.get(options.delimiter.lower(), options.delimiter)
        if len(given) > 1 or given in ('"', "\n", "\r"):
            raise ValueError(f"--delimiter is {given!r}, not one character, tab, space or none")
        return given
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = re.split(r"\r\n?|\n", text)[options.skip :]
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    # Rows that start or end with a digit are data, and the line before the first is their header.
    is_data = [bool(re.search(r"^\W*\d|\d\W*$", line)) for line in lines]
    body = [line for line, data in zip(lines, is_data, strict=True) if data][-200:] or lines[-200:]
    body = lines[-200:] if len(body) < len(lines) / 4 else body
    openings = (i for i in range(1, len(lines)) if is_data[i] and not is_data[i - 1])
    header = next((lines[i - 1] for i in openings), None)
    for delimiter in "\t;|":
        if _splits(body, delimiter):
            return delimiter
    # Commas may be decimal marks or thousands separators, if every piece between blanks is a
    # number.
    pieces = (piece for line in body for piece in line.split() if "," in piece)
    numeric = all(any_number(piece) is not None for piece in pieces)
    named = header is not None and _splits([header], ",")
    if _splits(body, ",") or (named and any("," in line for line in body)):
        headed = header is not None and "," in header
        uneven = len(set(_widths(body, ","))) > 1
        doubtful = uneven or _splits(body, " ") or options.layout == "records"
        if headed or not numeric or not doubtful:
            return ","
        if header is None and not _splits(body, " "):
            raise ValueError(
                f"a row such as {body[0]!r} may be two columns, or one number with a comma in it; "
                "pass --delimiter , or --delimiter none"
            )
    one_name = header is not None and len(header.split()) == 1
    if not _splits(body, " ") or (one_name and len(set(_widths(body, " "))) > 1):
        return ""
    # Names with single spaces in them stay whole if wider gaps make an even table.
    rows = body if header is None else [header, *body]
    narrow, wide = (set(_widths(rows, delimiter)) for delimiter in (" ", "  "))
    return "  " if len(narrow) > 1 and len(wide) == 1 and wide != {1} else " "
