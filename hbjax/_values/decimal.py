"""Whether 1.234 has a decimal mark or a thousands separator."""

from collections.abc import Iterable

from hbjax._values.cells import AMBIGUOUS, Cell, number


def evident_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark, if some cell is a number under one mark alone."""
    readings = {tuple(number(cell, mark) is not None for mark in ".,") for cell in cells}
    marks = ["."] * ((True, False) in readings) + [","] * ((False, True) in readings)
    return marks[0] if len(marks) == 1 else None


def separator(cell: Cell) -> str | None:
    """The mark in a cell that could be either."""
    match = AMBIGUOUS.fullmatch(cell.rstrip("%+ ")) if isinstance(cell, str) else None
    return match and match[1]


def likely_mark(texts: list[str], whole: bool, delimiter: str | None) -> str | None:
    """The decimal mark of a column with doubtful cells, or None if either is as likely."""
    doubts = [text.rstrip("%+ ") for text in texts if separator(text)]
    used, plain = separator(doubts[0]), any(text.isdigit() for text in texts)
    local = delimiter == ";"  # a sign of a country that writes decimal commas
    # Counts with three decimals are rare, unless every one of them ends in 000.
    grouped = whole and (plain or any(not text.endswith("000") for text in doubts))
    point = not (whole and plain) if used == "." else delimiter == "," and (whole or plain)
    if point and not local:
        return "."
    if grouped and (used == ",") != local:
        return "," if used == "." else "."
    return "," if not whole and used == "," and local else None
