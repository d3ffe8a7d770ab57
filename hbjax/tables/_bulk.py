"""The middle of a large table, which stays in Arrow's arrays."""

import os
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.cells import Cell, as_label, tidy
from hbjax._values.columns import plain
from hbjax.tables._source import Row

Encoded: TypeAlias = tuple[np.ndarray, list[Cell]]
_CLOCK = r"[T ,]+\d{1,2}:\d\d[^-+ZUG]*"
_DATE = r"^\d+[-/.]\d+[-/.]\d"
_MANY = 20_000
_PROBES = 4096
_POWERS = 10 ** np.arange(10, dtype=np.int32)


def encode(cells: Iterable[Cell]) -> Encoded:
    """A code for each cell, and the distinct cells in order of appearance."""
    codes: dict[Cell, int] = {}
    return np.array([codes.setdefault(cell, len(codes)) for cell in cells], np.int32), list(codes)


def _numpy(array: Any) -> np.ndarray:
    """Of flags or integers, with 1 for null. Arrow's own `to_numpy` would import pandas."""
    array = array.cast("uint8") if str(array.type) == "bool" else array
    return np.from_dlpack(array.fill_null(1) if array.null_count else array)


def _arrow(values: np.ndarray | list[str]) -> Any:
    """Of integers or texts. Arrow's own `array` would import pandas too."""
    arrow = optional("pyarrow", "cli")
    if isinstance(values, list):
        texts = [text.encode() for text in values]
        ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        kind, buffers = arrow.string(), [ends, b"".join(texts)]
    else:
        kind, buffers = arrow.int64(), [values.astype(np.int64)]
    return arrow.Array.from_buffers(kind, len(values), [None, *map(arrow.py_buffer, buffers)])


def _each_chunk(function: Callable[[Any], Any], column: Any) -> list[Any]:
    """Arrow's functions use one core, but let other threads run."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, column.chunks))


def _coded(column: Any) -> list[Any]:
    """Chunks that share one dictionary."""
    arrow = optional("pyarrow", "cli")
    if arrow.types.is_dictionary(column.type):
        return column.unify_dictionaries().chunks
    if arrow.types.is_nested(column.type) or isinstance(column.type, arrow.BaseExtensionType):
        column = arrow.chunked_array([[str(tidy(x)) for x in column.to_pylist()]])
    return column.dictionary_encode(null_encoding="encode").chunks


def _is_text(kind: Any) -> bool:
    return str(kind.value_type if hasattr(kind, "index_type") else kind) in (
        "string",
        "large_string",
    )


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

    return arrow.chunked_array(_each_chunk(cut, column))


def _whole(cells: list[Cell], split: int, column: Any) -> Any:
    """As text, with the cells round it."""
    arrow, texts = optional("pyarrow", "cli"), list(map(as_label, cells))
    middle = column.cast(arrow.string()).chunks
    return arrow.chunked_array([_arrow(texts[:split]), *middle, _arrow(texts[split:])])


def numbered(cells: list[Cell], split: int, column: Any) -> np.ndarray | None:
    """For ids such as "cus_0042", a number that is their own. It spares hashing millions."""
    compute = optional("pyarrow.compute", "cli")
    prefix = re.sub(r"\d+$", "", as_label(cells[0])).encode()
    if (
        not (_is_text(column.type) or re.fullmatch(r"u?int\d+", str(column.type)))
        or column.null_count
    ):
        return None

    def numbers(chunk: Any) -> np.ndarray | None:
        digits = compute.binary_slice(chunk.cast("binary"), len(prefix), 99).view("string")
        lengths = _numpy(compute.binary_length(digits))
        fits = compute.and_(compute.starts_with(chunk, prefix), compute.ascii_is_decimal(digits))
        if fits.false_count or lengths.max(initial=0) > 9:
            return None
        return _numpy(digits.cast("int32")) + _POWERS[lengths]  # so that 042 is not 42

    parts = _each_chunk(numbers, _whole(cells, split, column))
    return None if any(part is None for part in parts) else np.concatenate(parts)


def as_words(cells: list[Cell], split: int, column: Any) -> Encoded | None:
    """`with_bulk` for many distinct words, such as ids, that `tidy` would leave as they are."""
    compute = optional("pyarrow.compute", "cli")
    # Where Arrow has coded a column already, only many values make this the quicker way.
    coded = column.chunks[:: 1 + column.num_chunks // 4] * hasattr(column.type, "index_type")
    few = coded and len(set().union(*(chunk.dictionary.to_pylist() for chunk in coded))) < _MANY
    if few or "" in cells or column.null_count or not _is_text(column.type):
        return None
    chunks = _coded(_whole(cells, split, column))
    if compute.match_substring_regex(chunks[-1].dictionary, r"^\w([!-9;-~ ]*\w)?$").false_count:
        return None
    return np.concatenate([_numpy(x.indices) for x in chunks]), chunks[-1].dictionary.to_pylist()


def with_bulk(cells: list[Cell], split: int, column: Any) -> Encoded:
    """`column` between `cells[:split]` and `cells[split:]`."""
    chunks = _coded(column)
    found = chunks[-1].dictionary.to_pylist() if chunks else []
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
    chunks = [plain(x.take(_arrow(some - end + len(x)))) for x, some, end in parts if len(some)]
    return arrow.chunked_array(chunks, None if chunks else arrow.string())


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
    hits = _each_chunk(lambda x: _numpy(match(x.dictionary if coded else x)).view(bool), column)
    if not any(hit.any() for hit in hits):
        return None
    pairs = zip(hits, column.chunks, strict=True)
    return np.concatenate([hit[_numpy(x.indices)] if coded else hit for hit, x in pairs])


def _are_dates(column: Any) -> bool:
    match = optional("pyarrow.compute", "cli").match_substring_regex
    is_coded = hasattr(column.type, "index_type")
    return is_coded and not any(match(x.dictionary, _DATE).false_count for x in column.chunks)


def without_rows(
    bulk: Any, lines: np.ndarray, opening: str, unwanted: Callable[[Row], bool]
) -> tuple[Any, np.ndarray]:
    """Less the unwanted rows, each of which is empty or has a first cell that starts so."""
    if any(map(_are_dates, bulk.columns)):  # then every row is data
        return bulk, lines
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
