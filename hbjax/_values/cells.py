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

_WORDS = ("na", "n/a", "nan", "null", "none", "#n/a")
MISSING = frozenset(["", *_WORDS, "-", "--", ".", "?", "*", "**", "***", "\u2013", "\u2014"])
_TRUE = ("1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui")
_FALSE = ("0", "false", "f", "no", "n", "falsch", "nein", "faux", "non")
FLAGS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)

_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")  # the typeset and the full-width ones
_SPACING = "[ '\u2019\u00a0\u202f\u2009]"
_AT_LEAST = re.compile(r"(?:>=|\u2265)\s*(.+)|(.+?)\s*(?:or more|and over|and above)", re.I)
_ABOVE = re.compile(r"(?:>|more than|over)\s*(.+)", re.IGNORECASE)
# One mark and then three digits: a decimal mark to some, and a thousands separator to others.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DURATION = re.compile(r"(?:(\d+) days?,? ?)?(?:(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?))?")
_ISO_DURATION = re.compile(r"P(?=.*\d)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+\.?\d*)S)?)?")
NOT_COMPUTED = "#a formula with no saved value"
_ERRORS = "REF|DIV/0|VALUE|NAME|NUM|NULL|SPILL|CALC|ERROR|BEZUG|WERT|ZAHL|VALEUR|NOM|VALOR"
_ERROR = re.compile(rf"#\u00a1?({_ERRORS})[!?]|Err:\d+|{NOT_COMPUTED}")


def _decoded(cell: bytes) -> str:
    """Text that was stored as bytes; or a binary id, such as a UUID, in hexadecimal digits."""
    text = cell.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else f"0x{cell.hex()}"


def tidy(cell: Any) -> Cell:
    """A value of any source as stripped text or a float."""
    if isinstance(cell, str):
        text = unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b\x1a"))
        text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.char}8[us]")
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bytes):
        return tidy(_decoded(cell))
    if is_missing(cell):
        return ""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, int | decimal.Decimal) and not -(2**53) <= cell <= 2**53:
        return format(decimal.Decimal(cell), "f")  # an identifier, whose digits must all stay
    return float(cell) if hasattr(cell, "__float__") else str(cell).removesuffix(" 00:00:00")


def as_label(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell)) if cell.is_integer() else repr(cell)


@functools.cache
def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"(?:{_SPACING}|{re.escape(',' if decimal == '.' else '.')})"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{2}})*(?:{group}\d{{3}})+|\d+)"
    return re.compile(rf"([-+]?)({whole}(?:{point}\d*)?|{point}\d+)([eE][-+]?\d+)?\s*(%?)")


def number(cell: Cell, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    match = _pattern(decimal).fullmatch(cell.lstrip("'").translate(_SIGNS))
    if match is None:
        return None
    sign, digits, exponent, percent = match.groups()
    digits = "".join("." if c == decimal else c for c in digits if c.isdigit() or c == decimal)
    return float(sign + digits + (exponent or "")) / (100 if percent else 1)


def open_ended(cell: Cell) -> tuple[Cell, str]:
    """The cell without its mark of an open end, and that mark: "", "+", ">" or ">="."""
    if isinstance(cell, str):
        if match := _AT_LEAST.fullmatch(cell):
            return match[1] or match[2], ">="
        if match := _ABOVE.fullmatch(cell):
            return match[1], ">"
        if len(cell) > 1 and cell.endswith("+"):
            return cell[:-1].strip(), "+"
    return cell, ""


@functools.lru_cache(2**14)
def any_number(cell: Cell) -> float | None:
    """The cell's value under either decimal mark, for telling numbers from words."""
    bare = open_ended(cell)[0]
    value = number(bare, ".")
    return number(bare, ",") if value is None else value


def flag(cell: Cell) -> float | None:
    value = any_number(cell) if not open_ended(cell)[1] else None
    return value if value in (0, 1) else FLAGS.get(str(cell).lower())


def seconds(cell: Cell) -> float | None:
    """Of a duration such as 2:10:05, 3:59.4, "12 days 06:00:00" or PT36H."""
    if not cell or not isinstance(cell, str):
        return None
    match = _DURATION.fullmatch(cell) or _ISO_DURATION.fullmatch(cell)
    if match is None:
        return None
    days, hours, minutes, rest = (float(part.replace(",", ".")) for part in match.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + rest


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_error(cell: Cell) -> bool:
    """Whether a spreadsheet failed to compute it. It then stands for a value that is not known."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def may_be_a_code(cell: Cell) -> bool:
    """Whether it could stand for "missing": a word, a negative number, or zeros or nines alone."""
    digits = set(re.findall(r"\d", as_label(cell)))
    is_negative = as_label(cell).startswith(("-", "\u2212"))
    is_odd = is_error(cell) or as_label(cell).startswith("#")
    return not is_odd and (is_negative or digits <= {"0"} or digits == {"9"})


def is_datum(cell: Cell) -> bool:
    return any(read(cell) is not None for read in (any_number, flag, seconds))
