"""Operations on Arrow's chunked arrays."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.columns import plain


def to_numpy(array: Any) -> np.ndarray:
    """Convert flags or integers, with 1 for null. Arrow's own `to_numpy` would import pandas."""
    if str(array.type) == "bool":
        array = array.cast("uint8")
    return np.from_dlpack(array.fill_null(1) if array.null_count else array)


def to_arrow(values: np.ndarray | list[str]) -> Any:
    """Convert integers or a list of texts. Arrow's own `array` would import pandas."""
    arrow = optional("pyarrow", "cli")
    if isinstance(values, list):
        texts = [text.encode() for text in values]
        offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        kind = arrow.string()
        buffers = [offsets, b"".join(texts)]
    else:
        kind = arrow.int64()
        buffers = [values.astype(np.int64)]
    return arrow.Array.from_buffers(kind, len(values), [None, *map(arrow.py_buffer, buffers)])


def map_chunks(function: Callable[[Any], Any], column: Any) -> list[Any]:
    """Apply a function to each chunk, in threads. Arrow uses one core, but lets the others run."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, column.chunks))


def has_dictionary(column: Any) -> bool:
    """Whether Arrow holds the column as indices into its distinct values."""
    return hasattr(column.type, "index_type")


def is_text(column: Any) -> bool:
    """Whether the column's values are text, with or without a dictionary."""
    kind = column.type.value_type if has_dictionary(column) else column.type
    return str(kind) in ("string", "large_string")


def take_rows(column: Any, rows: np.ndarray) -> Any:
    """The values at these rising positions. Only one chunk at a time is decoded in full."""
    arrow = optional("pyarrow", "cli")
    chunk_ends = np.cumsum(list(map(len, column.chunks)))
    rows_by_chunk = np.split(rows, np.searchsorted(rows, chunk_ends[:-1]))
    taken = []
    for chunk, wanted, end in zip(column.chunks, rows_by_chunk, chunk_ends, strict=True):
        if len(wanted):
            chunk_start = end - len(chunk)
            taken.append(plain(chunk.take(to_arrow(wanted - chunk_start))))
    return arrow.chunked_array(taken, None if taken else arrow.string())
