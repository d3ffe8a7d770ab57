"""Splitting lines of text into cells, and guessing what they are split at."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from hbjax._values.calendar import is_date
from hbjax._values.cells import any_number, is_datum, tidy
from hbjax.tables._options import Options
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._source import Row
from hbjax.tables._vocabulary import GROUP, SAMPLING_UNITS

# One space stands for any run of blanks, two for a run of two or more, and "" for one column.
DELIMITER_NAMES = {
    ",": "commas",
    ";": "semicolons",
    "\t": "tabs",
    "|": "bars",
    " ": "spaces",
    "  ": "runs of spaces",
    "": "nothing",
}
SPACES = (" ", "  ")
# A parser needs some delimiter, so a file of one column gets a control character that text lacks.
NO_DELIMITER = "\x1f"
# The words by which --delimiter names those that are hard to type.
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": "  ", "none": ""}
# A line that is drawn across a table, such as "-----+-----".
RULED_LINE = re.compile(r"[-=_:+|,;\s]*[-=_]{3}[-=_:+|,;\s]*")
# A row of more lines than this comes from a quote that was never closed.
_MOST_LINES_IN_A_ROW = 20
# The delimiter is judged by this many lines: the last ones, since titles stand at the top.
_SAMPLE_LINES = 200


def has_bare_quotes(data: bytes, delimiter: str) -> bool:
    """Whether quotes are ordinary text, as in a list of tokens.

    They are if a cell opens a quote that its line does not close, and yet every line with an odd
    number of quotes has the usual number of cells. A cell of several lines would leave some short.
    """
    if delimiter not in ("\t", "|", "") or b'"' not in data:
        return False
    delimiter = delimiter or NO_DELIMITER
    raw = np.frombuffer(data, np.uint8)
    line_ends = np.append(np.flatnonzero(raw == ord("\n")), len(raw))
    line_starts = np.append(0, line_ends + 1)

    def count_by_line(char: str) -> np.ndarray:
        positions = np.flatnonzero(raw == ord(char))
        return np.diff(np.searchsorted(positions, line_ends), prepend=0)

    unbalanced = np.flatnonzero(count_by_line('"') % 2)
    opening_quote = re.compile(rb'(^|%s) *"' % re.escape(delimiter.encode()))
    if not any(opening_quote.search(data[line_starts[i] : line_ends[i]]) for i in unbalanced):
        return False
    widths = count_by_line(delimiter)
    usual_width = np.bincount(widths[: max(unbalanced) + 9]).argmax()
    return bool((widths[unbalanced] == usual_width).all())


def _split_at_blanks(lines: Iterator[str], delimiter: str, lines_before: int) -> Iterator[Row]:
    """Split each line at runs of blanks, except inside quotes."""
    blanks = r"[ \t]+" if delimiter == " " else r"[ \t]{2,}|\t"
    cell = re.compile(rf'"([^"]*)"(?:{blanks}|$)|(.+?)(?:{blanks}|$)')
    for line, text in enumerate(lines, lines_before + 1):
        yield Row(line, [tidy(quoted or bare) for quoted, bare in cell.findall(text.strip())])


def split_rows(
    text: str, delimiter: str, lines_before: int, lenient: bool = False, bare_quotes: bool = False
) -> Iterator[Row]:
    """Split text into rows of cells.

    Args:
        text: Whole lines of a file.
        delimiter: One character, or a key of `DELIMITER_NAMES`.
        lines_before: How many lines of the file come before the text.
        lenient: Whether to put up with a quote that is not closed, and stop at any other fault.
        bare_quotes: Whether quotes are ordinary text.
    """
    lines = io.StringIO(text, newline=None)
    if delimiter in SPACES:
        yield from _split_at_blanks(lines, delimiter, lines_before)
        return
    # An open quote swallows the lines after it. This extra one shows when that has happened.
    padded = [*lines, "\n"]
    reader = csv.reader(
        padded,
        delimiter=delimiter or NO_DELIMITER,
        skipinitialspace=True,
        quotechar=None if bare_quotes else '"',
    )
    lines_read = 0
    try:
        for cells in reader:
            if lines_read == len(padded) - 1:
                return
            swallowed_padding = reader.line_num == len(padded)
            is_too_long = reader.line_num - lines_read > _MOST_LINES_IN_A_ROW
            if (swallowed_padding or is_too_long) and not lenient:
                raise csv.Error("a quote is not closed")
            yield Row(lines_before + lines_read + 1, list(map(tidy, cells)))
            lines_read = reader.line_num
    except csv.Error as error:
        if not lenient:
            row = lines_before + lines_read + 1
            raise ValueError(f"row {row} cannot be split into cells: {error}") from None


def _widths(lines: list[str], delimiter: str) -> list[int]:
    """The number of cells in each row, under this delimiter."""
    text = "\n".join(lines)
    bare_quotes = has_bare_quotes(text.encode(), delimiter)
    rows = split_rows(text, delimiter, 0, lenient=True, bare_quotes=bare_quotes)
    return [len(row.cells) for row in rows]


def _splits_most(lines: list[str], delimiter: str) -> bool:
    """Whether the delimiter gives most rows more than one cell."""
    widths = _widths(lines, delimiter)
    return sum(width > 1 for width in widths) > len(widths) / 2


def _is_ragged(lines: list[str], delimiter: str) -> bool:
    """Whether the delimiter gives the rows different numbers of cells."""
    return len(set(_widths(lines, delimiter))) > 1


def _fits_header(header: str | None, body: list[str], delimiter: str) -> bool:
    """Whether the header has as many cells as most rows, and more than one."""
    widths = _widths([header or "", *body], delimiter)
    return widths[0] > 1 and 2 * widths.count(widths[0]) > len(widths) + 1


def _content_lines(text: str, options: Options) -> list[str]:
    """The lines from --skip or --header on, without empty ones, comments and ruled lines."""
    skipped = max(options.skip, (options.header or 1) - 1)
    return [
        line
        for line in re.split(r"\r\n?|\n", text)[skipped:]
        if line.strip() and not line.startswith("#") and not RULED_LINE.fullmatch(line)
    ]


def _header_and_body(lines: list[str]) -> tuple[str | None, list[str]]:
    """A rough guess of the header, and a sample of the lines of data.

    Lines that start or end with a digit are data, and the line before the first is their header.
    If under a quarter of the lines are such, the data are words and any line will do.
    """
    is_data = [bool(re.search(r"^\W*\d|\d\W*$", line)) for line in lines]
    body = list(itertools.compress(lines, is_data))[-_SAMPLE_LINES:]
    if len(body) < len(lines) / 4:
        body = lines[-_SAMPLE_LINES:]
    for i in range(1, len(lines)):
        if is_data[i] and not is_data[i - 1]:
            return lines[i - 1], body
    return None, body


def _strong_delimiter(header: str | None, body: list[str]) -> str | None:
    """A tab, semicolon or bar that splits most rows, since those are rare inside a cell.

    The result is a comma if they are only text in cells that commas set apart: `1,red;blue`.
    """
    candidates = [delimiter for delimiter in "\t;|" if _splits_most(body, delimiter)]
    if not candidates:
        return None
    for delimiter in candidates:
        if _fits_header(header, body, delimiter):
            return delimiter
    if _fits_header(header, body, ",") and not _commas_are_in_numbers(body, candidates[0]):
        return ","
    return candidates[0]


def _commas_are_in_numbers(body: list[str], delimiter: str | None) -> bool:
    """Whether every piece with a comma is a number, if the lines are split so (None: at blanks)."""
    pieces = (piece for line in body for piece in line.split(delimiter) if "," in piece)
    return all(any_number(piece.strip()) is not None for piece in pieces)


def _commas_delimit(header: str | None, body: list[str], layout: str) -> bool:
    """Whether commas set cells apart, and are not decimal marks or thousands separators."""
    splits_header = header is not None and _splits_most([header], ",")
    if not (_splits_most(body, ",") or (splits_header and any("," in line for line in body))):
        return False
    if (header is not None and "," in header) or not _commas_are_in_numbers(body, None):
        return True
    # Every comma could be inside a number, as in "3,5". That is likely only if some rows lack one,
    # if spaces split the rows, or if the values are measurements.
    has_spaces = _splits_most(body, " ")
    if not (_is_ragged(body, ",") or has_spaces or layout == "records"):
        return True
    if header is None and not has_spaces:
        raise AmbiguousInput(
            f"a row such as {body[0]!r} may be two columns, or one number with a comma in it",
            offer("if two", delimiter=","),
            offer("if one", delimiter="none"),
        )
    return False


def _spaces_delimit(
    lines: list[str], header: str | None, body: list[str], options: Options
) -> bool:
    """Whether spaces set cells apart.

    Names such as "Quercus robur" have spaces in them. So it takes values in the rows, or a column
    of groups, to make spaces a delimiter.
    """
    has_value = [
        any(is_datum(piece) or is_date(piece) for piece in line.split())
        for line in lines[-_SAMPLE_LINES:]
    ]
    first_value = has_value.index(True) if any(has_value) else None
    mostly_values = first_value is not None and 2 * sum(has_value) >= len(has_value) - first_value
    first_words = set(lines[0].lower().split()) if lines else set()
    has_groups = options.by or options.id or first_words & (GROUP | SAMPLING_UNITS)
    if not (mostly_values or has_groups) or not _splits_most(body, " "):
        return False
    has_one_name = header is not None and len(header.split()) == 1
    return not (has_one_name and _is_ragged(body, " "))


def _guess_delimiter(text: str, options: Options) -> str:
    """Try the delimiters in turn, from those that are least likely to stand inside a cell."""
    if declared := re.match(r'"?sep=(.)', text):  # Excel's own hint
        return declared[1]
    lines = _content_lines(text, options)
    header, body = _header_and_body(lines)
    if strong := _strong_delimiter(header or next(iter(lines), None), body):
        return strong
    if _commas_delimit(header, body, options.layout):
        return ","
    if not _spaces_delimit(lines, header, body, options):
        return ""
    # Names with single spaces in them stay whole if wider gaps make an even table.
    rows = body if header is None else [header, *body]
    widths_at_gaps = set(_widths(rows, "  "))
    gaps_fit = len(widths_at_gaps) == 1 and widths_at_gaps != {1}
    return "  " if gaps_fit and _is_ragged(rows, " ") else " "


def find_delimiter(text: str, options: Options) -> str:
    """The delimiter that --delimiter names, or else the one that the text seems to have."""
    if options.delimiter is None:
        guess = _guess_delimiter(text, options)
        spellings = (word for word, delimiter in _SPELLED.items() if delimiter == guess)
        options.settle("delimiter", next(spellings, guess))
        return guess
    given = _SPELLED.get(options.use("delimiter").lower(), options.delimiter)
    if given not in DELIMITER_NAMES and (len(given) > 1 or given in ('"', "\n", "\r")):
        raise ValueError(f"--delimiter is {given!r}, not one character, tab, space, spaces or none")
    return given
