"""Cells as codes into a list of their distinct values, so that each value is parsed only once."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from hbjax._values.cells import Cell

# A code for each cell, and the distinct cells that the codes index.
Encoded: TypeAlias = tuple[np.ndarray, list[Cell]]


def encode(cells: Iterable[Cell]) -> Encoded:
    """Return a code for each cell, and the distinct cells in order of appearance."""
    code_of: dict[Cell, int] = {}
    codes = [code_of.setdefault(cell, len(code_of)) for cell in cells]
    return np.array(codes, np.int32), list(code_of)
