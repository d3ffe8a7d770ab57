"""Whether 1.234 has a decimal mark or a thousands separator."""

from collections.abc import Iterable

from hbjax._values.cells import AMBIGUOUS, Cell, number


def other_mark(mark: str | None) -> str:
    """A comma for a point, and otherwise a point."""
    return "," if mark == "." else "."


def evident_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark that cells such as 1,5 prove, or None if they prove neither or both."""
    proven = set()
    for cell in cells:
        fits_point = number(cell, ".") is not None
        fits_comma = number(cell, ",") is not None
        if fits_point != fits_comma:
            proven.add("." if fits_point else ",")
    return proven.pop() if len(proven) == 1 else None


def ambiguous_mark(cell: Cell) -> str | None:
    """The point or comma of a cell such as 1.234, which could be either. Other cells give None."""
    match = AMBIGUOUS.fullmatch(cell.rstrip("%+ ")) if isinstance(cell, str) else None
    return match[1] if match else None


def likely_mark(texts: list[str], whole: bool, delimiter: str | None) -> str | None:
    """Guess the decimal mark of a column that has ambiguous cells. None if either is as likely.

    Args:
        texts: The column's distinct cells.
        whole: Whether the column should hold whole numbers, such as counts.
        delimiter: The file's delimiter, if it is text.
    """
    ambiguous = [text.rstrip("%+ ") for text in texts if ambiguous_mark(text)]
    written = ambiguous_mark(ambiguous[0])
    has_integers = any(text.isdigit() for text in texts)
    # Semicolons are a sign of a country that writes decimal commas.
    in_comma_country = delimiter == ";"

    if not in_comma_country:
        # 1.234 is a decimal, unless it is a count that stands beside others such as 987.
        if written == "." and not (whole and has_integers):
            return "."
        # In a file that is split at commas, a quoted "1,234" is in thousands.
        if written == "," and delimiter == "," and (whole or has_integers):
            return "."
    # Counts with three decimals are rare, unless every one of them ends in 000.
    seems_grouped = whole and (has_integers or not all(x.endswith("000") for x in ambiguous))
    usual_separator = "." if in_comma_country else ","
    if seems_grouped and written == usual_separator:
        return other_mark(written)
    if in_comma_country and written == "," and not whole:
        return ","
    return None
