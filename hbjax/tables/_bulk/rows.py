"""Dropping the rows of a large table that are not data, such as empty rows and subtotals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.cells import tidy
from hbjax.tables._bulk.arrays import has_dictionary, is_text, map_chunks, take_rows, to_numpy
from hbjax.tables._source import Row

_DATE = r"^\d+[-/.]\d+[-/.]\d"


def _null_or_matching(column: Any, pattern: str) -> np.ndarray | None:
    """A mask of the cells that are null or match the pattern, or None if there is no such cell."""
    compute = optional("pyarrow.compute", "cli")
    is_encoded = has_dictionary(column)
    holds_text = is_text(column)

    def test(chunk: Any) -> np.ndarray:
        values = chunk.dictionary if is_encoded else chunk
        if holds_text:
            hits = compute.match_substring_regex(values, pattern, ignore_case=True)
        else:
            hits = values.is_null(nan_is_null=True)
        return to_numpy(hits).view(bool)

    masks = map_chunks(test, column)
    if not any(mask.any() for mask in masks):
        return None
    if is_encoded:
        pairs = zip(masks, column.chunks, strict=True)
        masks = [mask[to_numpy(chunk.indices)] for mask, chunk in pairs]
    return np.concatenate(masks)


def _is_all_dates(column: Any) -> bool:
    """Whether the column has a dictionary, and that shows every cell to be a date."""
    if not has_dictionary(column):
        return False
    match = optional("pyarrow.compute", "cli").match_substring_regex
    return not any(match(chunk.dictionary, _DATE).false_count for chunk in column.chunks)


def _suspect_rows(bulk: Any, opening: str) -> np.ndarray:
    """The positions of the rows that are empty, or whose first filled cell starts with `opening`.

    The columns are searched from the left, and only while some row has been empty so far.
    """
    suspects = np.zeros(0, int)
    empty_so_far = np.ones((), bool)
    for column in bulk.columns:
        blank_or_opening = _null_or_matching(column, rf"^\s*($|{opening})")
        if blank_or_opening is None:
            return np.sort(suspects)
        blank = _null_or_matching(column, r"^\s*$")
        if blank is None:
            blank = np.zeros(len(bulk), bool)
        suspects = np.append(suspects, np.flatnonzero(empty_so_far & blank_or_opening & ~blank))
        empty_so_far = empty_so_far & blank
        if not empty_so_far.any():
            break
    return np.sort(np.append(suspects, np.flatnonzero(empty_so_far)))


def drop_rows(
    bulk: Any, lines: np.ndarray, opening: str, is_unwanted: Callable[[Row], bool]
) -> tuple[Any, np.ndarray]:
    """Return the bulk and the numbers of its lines, without the unwanted rows.

    Args:
        bulk: An Arrow table.
        lines: The number of each of its rows in the file.
        opening: A pattern for how the first filled cell of an unwanted row may start.
        is_unwanted: The exact test. Only rows that are empty or start so are put to it.
    """
    if any(map(_is_all_dates, bulk.columns)):  # then every row is data
        return bulk, lines
    suspects = _suspect_rows(bulk, opening)
    if not suspects.size:
        return bulk, lines
    cells = zip(*(column.take(suspects).to_pylist() for column in bulk.columns), strict=True)
    unwanted = [
        is_unwanted(Row(int(line), list(map(tidy, row))))
        for line, row in zip(lines[suspects], cells, strict=True)
    ]
    if not any(unwanted):
        return bulk, lines
    kept = np.delete(np.arange(len(bulk)), suspects[np.array(unwanted, bool)])
    columns = [take_rows(column, kept) for column in bulk.columns]
    return optional("pyarrow", "cli").table(columns, bulk.column_names), lines[kept]
