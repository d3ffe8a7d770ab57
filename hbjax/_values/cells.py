"""What one cell says: a number, a flag, a duration, an open-ended time, or nothing."""

import decimal
import functools
import re
import unicodedata
from typing import Any

import numpy as np

from hbjax._core.checks import is_missing

# Text from a text file, or what a spreadsheet or Parquet file typed as a number.
Cell = str | float

_MISSING_WORDS = ("na", "n/a", "nan", "null", "none", "#n/a")
# What stands for "no value" without the user saying so, in lower case.
MISSING = frozenset(
    ["", *_MISSING_WORDS, "-", "--", ".", "?", "*", "**", "***", "\u2013", "\u2014"]
)
_TRUE = ("1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui")
_FALSE = ("0", "false", "f", "no", "n", "falsch", "nein", "faux", "non")
FLAGS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)

_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")  # the typeset and the full-width ones
# Spaces and apostrophes that set groups of thousands apart.
_SPACING = "[ '\u2019\u00a0\u202f\u2009]"
_AT_LEAST = re.compile(r"(?:>=|\u2265)\s*(.+)|(.+?)\s*(?:or more|and over|and above)", re.I)
_ABOVE = re.compile(r"(?:>|more than|over)\s*(.+)", re.IGNORECASE)
# One mark and then three digits: a decimal mark to some, and a thousands separator to others.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DURATION = re.compile(r"(?:(\d+) days?,? ?)?(?:(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?))?")
_ISO_DURATION = re.compile(r"P(?=.*\d)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+\.?\d*)S)?)?")
# Every whole number up to this one is exactly a float.
_LARGEST_EXACT = 2**53
# The cell that we put where a spreadsheet holds a formula but not its result.
NOT_COMPUTED = "#a formula with no saved value"
# The error values of spreadsheets, in several languages.
_ERRORS = "REF|DIV/0|VALUE|NAME|NUM|NULL|SPILL|CALC|ERROR|BEZUG|WERT|ZAHL|VALEUR|NOM|VALOR"
_ERROR = re.compile(rf"#\u00a1?({_ERRORS})[!?]|Err:\d+|{NOT_COMPUTED}")


def _decoded(cell: bytes) -> str:
    """Bytes as text, or as hexadecimal digits if they are a binary id such as a UUID."""
    text = cell.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else f"0x{cell.hex()}"


def tidy(cell: Any) -> Cell:
    """Convert a value of any source to a cell: stripped text, or a float."""
    if isinstance(cell, str):
        text = unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b\x1a"))
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        # Exports write ="007" so that Excel keeps the zeros.
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.char}8[us]")  # in nanoseconds, `item` gives an integer
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, bytes):
        return tidy(_decoded(cell))
    if is_missing(cell):
        return ""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, int | decimal.Decimal) and not -_LARGEST_EXACT <= cell <= _LARGEST_EXACT:
        return format(decimal.Decimal(cell), "f")  # an identifier, whose digits must all stay
    if hasattr(cell, "__float__"):
        return float(cell)
    return str(cell).removesuffix(" 00:00:00")


def as_label(cell: Cell) -> str:
    """The cell as text. A whole number has no decimal point."""
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if cell.is_integer() else repr(cell)


@functools.cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    """The pattern of a number, whose groups are its sign, digits, exponent and percent sign."""
    point = re.escape(decimal)
    other_mark = re.escape("," if decimal == "." else ".")
    separator = f"(?:{_SPACING}|{other_mark})"
    # Groups of two digits may come before those of three, as in India's 12,34,567.
    whole = rf"(?:[1-9]\d{{0,2}}(?:{separator}\d{{2}})*(?:{separator}\d{{3}})+|\d+)"
    return re.compile(rf"([-+]?)({whole}(?:{point}\d*)?|{point}\d+)([eE][-+]?\d+)?\s*(%?)")


def number(cell: Cell, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is no number. 50% is 0.5."""
    if not isinstance(cell, str):
        return cell
    match = _number_pattern(decimal).fullmatch(cell.lstrip("'").translate(_SIGNS))
    if match is None:
        return None
    sign, digits, exponent, percent = match.groups()
    ungrouped = "".join(char for char in digits if char.isdigit() or char == decimal)
    value = float(sign + ungrouped.replace(decimal, ".") + (exponent or ""))
    return value / 100 if percent else value


def open_ended(cell: Cell) -> tuple[Cell, str]:
    """Split a cell such as "12+" into its value and its mark of an open end: "+", ">" or ">=".

    The mark is "" if the cell has none.
    """
    if isinstance(cell, str):
        if match := _AT_LEAST.fullmatch(cell):
            return match[1] or match[2], ">="
        if match := _ABOVE.fullmatch(cell):
            return match[1], ">"
        if len(cell) > 1 and cell.endswith("+"):
            return cell[:-1].strip(), "+"
    return cell, ""


def is_open_ended(cell: Cell) -> bool:
    """Whether the cell gives only a lower bound, as "12+" and "more than 12" do."""
    return bool(open_ended(cell)[1])


@functools.lru_cache(2**14)
def any_number(cell: Cell) -> float | None:
    """The cell's value under either decimal mark, for telling numbers from words."""
    bare, _ = open_ended(cell)
    value = number(bare, ".")
    return number(bare, ",") if value is None else value


def flag(cell: Cell) -> float | None:
    """Read the cell as 1 for yes or 0 for no. Anything else gives None."""
    value = None if is_open_ended(cell) else any_number(cell)
    return value if value in (0, 1) else FLAGS.get(str(cell).lower())


def seconds(cell: Cell) -> float | None:
    """The seconds in a duration such as 2:10:05, 3:59.4, "12 days 06:00:00" or PT36H, or None."""
    if not cell or not isinstance(cell, str):
        return None
    match = _DURATION.fullmatch(cell) or _ISO_DURATION.fullmatch(cell)
    if match is None:
        return None
    days, hours, minutes, rest = (float(part.replace(",", ".")) for part in match.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + rest


def is_blank(cell: Cell) -> bool:
    """Whether the cell is empty, or holds a usual sign for no value such as NA."""
    return isinstance(cell, str) and cell.lower() in MISSING


def is_error(cell: Cell) -> bool:
    """Whether a spreadsheet failed to compute the cell, whose value is then not known."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def may_mean_missing(cell: Cell) -> bool:
    """Whether the cell could be a code for "missing": a word, a negative, or all zeros or nines."""
    text = as_label(cell)
    if is_error(cell) or text.startswith("#"):
        return False
    digits = set(re.findall(r"\d", text))
    is_negative = text.startswith(("-", "\u2212"))
    return is_negative or digits <= {"0"} or digits == {"9"}


def is_datum(cell: Cell) -> bool:
    """Whether the cell is a number, a flag or a duration."""
    return any(read(cell) is not None for read in (any_number, flag, seconds))
