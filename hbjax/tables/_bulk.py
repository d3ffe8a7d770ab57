"""The middle of a large table, which stays in Arrow's arrays."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.cells import Cell, tidy
from hbjax._values.columns import plain
from hbjax.tables._source import Row

Encoded: TypeAlias = tuple[np.ndarray, list[Cell]]
_CLOCK = r"[T ,]+\d{1,2}:\d\d[^-+ZUG]*"
_PROBES = 4096


def encode(cells: Iterable[Cell]) -> Encoded:
    """A code for each cell, and the distinct cells in order of appearance."""
    codes: dict[Cell, int] = {}
    return np.array([codes.setdefault(cell, len(codes)) for cell in cells], np.int32), list(codes)


def _numpy(array: Any) -> np.ndarray:
    """Of flags or integers, with 1 for null. Arrow's own `to_numpy` would import pandas."""
    array = array.cast("uint8") if str(array.type) == "bool" else array
    return np.from_dlpack(array.fill_null(1) if array.null_count else array)


def _coded(column: Any) -> list[Any]:
    """Chunks that share one dictionary."""
    arrow = optional("pyarrow", "cli")
    if arrow.types.is_dictionary(column.type):
        return column.unify_dictionaries().chunks
    if arrow.types.is_nested(column.type) or isinstance(column.type, arrow.BaseExtensionType):
        column = arrow.chunked_array([[str(tidy(x)) for x in column.to_pylist()]])
    return column.dictionary_encode(null_encoding="encode").unify_dictionaries().chunks


def _is_text(kind: Any) -> bool:
    return str(getattr(kind, "value_type", kind)) in ("string", "large_string")


def without_clock_times(column: Any) -> Any:
    """With far fewer distinct values. A text keeps its zone."""
    arrow, compute = optional("pyarrow", "cli"), optional("pyarrow.compute", "cli")
    if arrow.types.is_timestamp(column.type):
        return compute.local_timestamp(column).cast(arrow.date32(), safe=False)
    if not _is_text(column.type):
        return column

    def cut(chunk: Any) -> Any:
        chunk = chunk.dictionary_encode()
        without_times = compute.replace_substring_regex(chunk.dictionary, _CLOCK, " 00:00")
        days = without_times.dictionary_encode()
        return arrow.DictionaryArray.from_arrays(days.indices.take(chunk.indices), days.dictionary)

    coded = arrow.types.is_dictionary(column.type)
    chunks = list(map(cut, column.chunks))
    return arrow.chunked_array(chunks if coded else [x.dictionary_decode() for x in chunks])


def with_bulk(cells: list[Cell], split: int, column: Any) -> Encoded:
    """`column` between `cells[:split]` and `cells[split:]`."""
    chunks = _coded(column)
    found = chunks[0].dictionary.to_pylist() if chunks else []
    codes, values = encode([*cells[:split], *map(tidy, found), *cells[split:]])
    joined, recoded, end = np.empty(len(cells) + len(column), np.int32), codes[split:], split
    for chunk in chunks:
        recoded.take(_numpy(chunk.indices), out=joined[end : end + len(chunk)], mode="clip")
        end += len(chunk)
    joined[:split], joined[end:] = codes[:split], recoded[len(found) :]
    return joined, values


def taken(column: Any, rows: np.ndarray) -> Any:
    """These rows, which are in order. Only one chunk at a time is written out in full."""
    arrow, ends = optional("pyarrow", "cli"), np.cumsum(list(map(len, column.chunks)))
    parts = zip(column.chunks, np.split(rows, np.searchsorted(rows, ends[:-1])), ends, strict=True)
    return arrow.chunked_array([plain(x.take(some - end + len(x))) for x, some, end in parts])


def recurs(column: Any) -> bool:
    """Whether some of a few thousand values, from all along it, occur again."""
    compute = optional("pyarrow.compute", "cli")
    probes = taken(column, np.arange(0, len(column), 1 + len(column) // _PROBES)).combine_chunks()
    return compute.sum(compute.is_in(column, probes), min_count=0).as_py() > len(probes)


def _matching(column: Any, pattern: str) -> np.ndarray | None:
    """Where a cell is null or matches, or None if that is nowhere."""
    compute = optional("pyarrow.compute", "cli")
    coded = hasattr(column.type, "index_type")
    match = lambda x: compute.match_substring_regex(x, pattern, ignore_case=True)
    match = match if _is_text(column.type) else lambda x: x.is_null(nan_is_null=True)
    hits = [_numpy(match(x.dictionary if coded else x)).view(bool) for x in column.chunks]
    if not any(hit.any() for hit in hits):
        return None
    pairs = zip(hits, column.chunks, strict=True)
    return np.concatenate([hit[_numpy(x.indices)] if coded else hit for hit, x in pairs])


def without_rows(
    bulk: Any, lines: np.ndarray, opening: str, unwanted: Callable[[Row], bool]
) -> tuple[Any, np.ndarray]:
    """Less the unwanted rows, each of which is empty or has a first cell that starts so."""
    odd, empty = np.zeros(0, int), np.ones((), bool)
    for column in bulk.columns:
        if (suspect := _matching(column, rf"^\s*($|{opening})")) is None:
            empty = np.zeros((), bool)
            break
        blank = _matching(column, r"^\s*$")
        blank = np.zeros(len(bulk), bool) if blank is None else blank
        odd, empty = np.append(odd, np.flatnonzero(empty & suspect & ~blank)), empty & blank
        if not empty.any():
            break
    odd = np.sort(np.append(odd, np.flatnonzero(empty)))
    cells = zip(*(c.take(odd).to_pylist() for c in bulk.columns if odd.size), strict=True)
    rows = (Row(int(lines[i]), list(map(tidy, row))) for i, row in zip(odd, cells, strict=True))
    dropped = odd[np.array(list(map(unwanted, rows)), bool)]
    if not dropped.size:
        return bulk, lines
    kept = np.delete(np.arange(len(bulk)), dropped)
    columns = [taken(column, kept) for column in bulk.columns]
    return optional("pyarrow", "cli").table(columns, bulk.column_names), lines[kept]
