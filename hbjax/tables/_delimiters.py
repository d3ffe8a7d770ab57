"""Splitting lines of text into cells."""

import csv
import io
import itertools
import operator
import re
from collections.abc import Iterator

import numpy as np

from hbjax._values.calendar import is_date
from hbjax._values.cells import Cell, any_number, is_datum, tidy
from hbjax.tables._options import Options
from hbjax.tables._questions import Question, offer
from hbjax.tables._vocabulary import GROUP, UNITS

# One space stands for any run of blanks, two for a run of two or more, and "" for one column.
NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
NAMES |= {"  ": "runs of spaces", "": "nothing"}
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": "  ", "none": ""}
RULE = re.compile(r"[-=_:+|,;\s]*[-=_]{3}[-=_:+|,;\s]*")
_LONGEST_CELL = 20  # in lines


def has_bare_quotes(data: bytes, delimiter: str) -> bool:
    """Whether quotes are text, as in a list of tokens: one is left open on a line that is whole."""
    if delimiter not in ("\t", "|", "") or b'"' not in data:
        return False
    raw = np.frombuffer(data, np.uint8)
    ends = np.append(np.flatnonzero(raw == ord("\n")), len(raw))
    each_line = lambda c: np.diff(np.searchsorted(np.flatnonzero(raw == ord(c)), ends), prepend=0)
    odd, widths = np.flatnonzero(each_line('"') % 2), each_line(delimiter or "\x1f")
    opens = re.compile(rb'(^|%s) *"' % re.escape((delimiter or "\x1f").encode()))
    starts = np.append(0, ends + 1)
    opened = any(opens.search(data[starts[i] : ends[i]]) for i in odd)
    return opened and bool((widths[odd] == np.bincount(widths[: max(odd) + 9]).argmax()).all())


def split_rows(
    text: str, delimiter: str, before: int, lenient: bool = False, bare: bool = False
) -> Iterator[tuple[int, list[Cell]]]:
    """Each row, with the number of its line if `before` lines came earlier."""
    lines = io.StringIO(text, newline=None)
    if delimiter in (" ", "  "):
        blanks = r"[ \t]+" if delimiter == " " else r"[ \t]{2,}|\t"
        cell = re.compile(rf'"([^"]*)"(?:{blanks}|$)|(.+?)(?:{blanks}|$)')
        for line, content in enumerate(lines, before + 1):
            yield line, [tidy(quoted or rest) for quoted, rest in cell.findall(content.strip())]
        return
    # An open quote swallows the rows after it, and so this last one.
    padded, start = [*lines, "\n"], 0
    quote = None if bare else '"'
    mark = delimiter or "\x1f"
    reader = csv.reader(padded, delimiter=mark, skipinitialspace=True, quotechar=quote)
    try:
        for cells in reader:
            if start == len(padded) - 1:
                return
            unclosed = reader.line_num == len(padded) or reader.line_num - start > _LONGEST_CELL
            if unclosed and not lenient:
                raise csv.Error("a quote is not closed")
            yield before + start + 1, list(map(tidy, cells))
            start = reader.line_num
    except csv.Error as error:
        if not lenient:
            row = before + start + 1
            raise ValueError(f"row {row} cannot be split into cells: {error}") from None


def _widths(lines: list[str], delimiter: str) -> list[int]:
    text = "\n".join(lines)
    bare = has_bare_quotes(text.encode(), delimiter)
    return [len(cells) for _, cells in split_rows(text, delimiter, 0, lenient=True, bare=bare)]


def _splits(lines: list[str], delimiter: str) -> bool:
    widths = _widths(lines, delimiter)
    return sum(width > 1 for width in widths) > len(widths) / 2


def _fits_header(header: str | None, body: list[str], delimiter: str) -> bool:
    """Whether the header has as many cells as most rows, and more than one."""
    widths = _widths([header or "", *body], delimiter)
    return widths[0] > 1 and 2 * widths.count(widths[0]) > len(widths) + 1


def _strong_delimiter(header: str | None, body: list[str]) -> str | None:
    """Tabs, semicolons or bars, unless they are text in cells that commas set apart."""
    found = [delimiter for delimiter in "\t;|" if _splits(body, delimiter)]
    if fitting := [delimiter for delimiter in found if _fits_header(header, body, delimiter)]:
        return fitting[0]
    if found and _fits_header(header, body, ","):
        pieces = (piece for line in body for piece in line.split(found[0]) if "," in piece)
        return "," if any(any_number(piece.strip()) is None for piece in pieces) else found[0]
    return next(iter(found), None)


def guess_delimiter(text: str, options: Options) -> str:
    if options.delimiter is None:
        found = _likely_delimiter(text, options)
        options.settle("delimiter", next((k for k, x in _SPELLED.items() if x == found), found))
        return found
    given = _SPELLED.get(options.use("delimiter").lower(), options.delimiter)
    if given not in NAMES and (len(given) > 1 or given in ('"', "\n", "\r")):
        raise ValueError(f"--delimiter is {given!r}, not one character, tab, space, spaces or none")
    return given


def _likely_delimiter(text: str, options: Options) -> str:
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = re.split(r"\r\n?|\n", text)[max(options.skip, (options.header or 1) - 1) :]
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    lines = [line for line in lines if not RULE.fullmatch(line)]
    # Rows that start or end with a digit are data, and the line before the first is their header.
    is_data = [bool(re.search(r"^\W*\d|\d\W*$", line)) for line in lines]
    body = [line for line, data in zip(lines, is_data, strict=True) if data][-200:] or lines[-200:]
    body = lines[-200:] if len(body) < len(lines) / 4 else body
    openings = (i for i in range(1, len(lines)) if is_data[i] and not is_data[i - 1])
    header = next((lines[i - 1] for i in openings), None)
    if strong := _strong_delimiter(header or next(iter(lines), None), body):
        return strong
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
            raise Question(
                f"a row such as {body[0]!r} may be two columns, or one number with a comma in it",
                offer("if two", delimiter=","),
                offer("if one", delimiter="none"),
            )
    # Names have spaces in them. Only values, or a column of groups, make those a delimiter.
    has_value = lambda line: any(is_datum(piece) or is_date(piece) for piece in line.split())
    grouped = options.by or options.id or set("".join(lines[:1]).lower().split()) & (GROUP | UNITS)
    valued = list(itertools.dropwhile(operator.not_, map(has_value, lines[-200:])))
    if 2 * sum(valued) < max(len(valued), 1) and not grouped:
        return ""
    one_name = header is not None and len(header.split()) == 1
    if not _splits(body, " ") or (one_name and len(set(_widths(body, " "))) > 1):
        return ""
    # Names with single spaces in them stay whole if wider gaps make an even table.
    rows = body if header is None else [header, *body]
    narrow, wide = (set(_widths(rows, delimiter)) for delimiter in (" ", "  "))
    return "  " if len(narrow) > 1 and len(wide) == 1 and wide != {1} else " "
