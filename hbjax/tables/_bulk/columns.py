"""Encoding one column of a large table."""

import re
from typing import Any, NamedTuple

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.cells import Cell, as_label, tidy
from hbjax.tables._bulk.arrays import (
    has_dictionary,
    is_text,
    map_chunks,
    take_rows,
    to_arrow,
    to_numpy,
)
from hbjax.tables._codes import Encoded, encode

# A time of day, up to where its zone would start.
_TIME_OF_DAY = r"[T ,]+\d{1,2}:\d\d[^-+ZUG]*"
# A text that `tidy` would leave as it is, and that is neither an error nor a time of day.
_PLAIN_LABEL = r"^\w([!-9;-~ ]*\w)?$"
# With fewer distinct values than this, it is quicker to tidy each of them in Python.
_MANY_VALUES = 20_000
# About this many values are looked up, to tell whether a column repeats.
_PROBES = 4096
# An id of more digits than this would not fit in 32 bits.
_MOST_DIGITS = 9
_POWERS_OF_TEN = 10 ** np.arange(_MOST_DIGITS + 1, dtype=np.int32)


class LargeColumn(NamedTuple):
    """A column of a large table, in its three pieces."""

    head: list[Cell]  # the first cells
    bulk: Any  # an Arrow column of the cells between
    tail: list[Cell]  # the last cells

    @property
    def ends(self) -> list[Cell]:
        """The cells of the head and the tail."""
        return self.head + self.tail

    def as_text(self) -> Any:
        """The whole column as one Arrow column of text."""
        arrow = optional("pyarrow", "cli")
        head = to_arrow(list(map(as_label, self.head)))
        tail = to_arrow(list(map(as_label, self.tail)))
        return arrow.chunked_array([head, *self.bulk.cast(arrow.string()).chunks, tail])


def _encoded_chunks(column: Any) -> list[Any]:
    """The chunks of an Arrow column, as indices into one dictionary that they all share."""
    arrow = optional("pyarrow", "cli")
    if arrow.types.is_dictionary(column.type):
        return column.unify_dictionaries().chunks
    if arrow.types.is_nested(column.type) or isinstance(column.type, arrow.BaseExtensionType):
        column = arrow.chunked_array([[str(tidy(value)) for value in column.to_pylist()]])
    return column.dictionary_encode(null_encoding="encode").chunks


def encode_cells(column: LargeColumn) -> Encoded:
    """Encode any large column. Each distinct value of its bulk is tidied in Python."""
    chunks = _encoded_chunks(column.bulk)
    dictionary = chunks[-1].dictionary.to_pylist() if chunks else []
    # Encode the head, the dictionary and the tail in one go, and then look the bulk's rows up.
    short_codes, distinct = encode([*column.head, *map(tidy, dictionary), *column.tail])
    head_size = len(column.head)
    after_head = short_codes[head_size:]
    codes = np.empty(head_size + len(column.bulk) + len(column.tail), np.int32)
    codes[:head_size] = short_codes[:head_size]
    filled = head_size
    for chunk in chunks:
        # "clip" spares the copy that NumPy makes when it checks the indices.
        after_head.take(to_numpy(chunk.indices), out=codes[filled:][: len(chunk)], mode="clip")
        filled += len(chunk)
    codes[filled:] = after_head[len(dictionary) :]
    return codes, distinct


def _has_small_dictionary(bulk: Any) -> bool:
    """Whether Arrow has encoded the column already, and some of its chunks show few values."""
    if not has_dictionary(bulk):
        return False
    chunks = bulk.chunks[:: 1 + bulk.num_chunks // 4]
    values = set().union(*(chunk.dictionary.to_pylist() for chunk in chunks))
    return bool(chunks) and len(values) < _MANY_VALUES


def encode_labels(column: LargeColumn) -> Encoded | None:
    """Encode a column of many plain labels, such as ids, wholly in Arrow.

    The result is None if some cell needs tidying, or if `encode_cells` would be quicker.
    """
    compute = optional("pyarrow.compute", "cli")
    bulk = column.bulk
    if _has_small_dictionary(bulk) or "" in column.ends or bulk.null_count or not is_text(bulk):
        return None
    chunks = _encoded_chunks(column.as_text())
    dictionary = chunks[-1].dictionary
    if compute.match_substring_regex(dictionary, _PLAIN_LABEL).false_count:
        return None
    codes = np.concatenate([to_numpy(chunk.indices) for chunk in chunks])
    return codes, dictionary.to_pylist()


def id_numbers(column: LargeColumn) -> np.ndarray | None:
    """Turn ids such as "cus_0042" into numbers that tell them apart, without hashing millions.

    The result is None unless every cell is the same prefix followed by a few digits.
    """
    compute = optional("pyarrow.compute", "cli")
    prefix = re.sub(r"\d+$", "", as_label(column.ends[0])).encode()
    is_integer = re.fullmatch(r"u?int\d+", str(column.bulk.type))
    if not (is_text(column.bulk) or is_integer) or column.bulk.null_count:
        return None

    def numbers_of(chunk: Any) -> np.ndarray | None:
        digits = compute.binary_slice(chunk.cast("binary"), len(prefix), 99).view("string")
        lengths = to_numpy(compute.binary_length(digits))
        fits = compute.and_(compute.starts_with(chunk, prefix), compute.ascii_is_decimal(digits))
        if fits.false_count or lengths.max(initial=0) > _MOST_DIGITS:
            return None
        # A leading 1 keeps 042 apart from 42.
        return to_numpy(digits.cast("int32")) + _POWERS_OF_TEN[lengths]

    parts = map_chunks(numbers_of, column.as_text())
    return None if any(part is None for part in parts) else np.concatenate(parts)


def without_times_of_day(bulk: Any) -> Any:
    """Cut times down to their days, which leaves far fewer values. A text keeps its zone."""
    arrow = optional("pyarrow", "cli")
    compute = optional("pyarrow.compute", "cli")
    if arrow.types.is_timestamp(bulk.type):
        return compute.local_timestamp(bulk).cast(arrow.date32(), safe=False)
    if not is_text(bulk):
        return bulk

    def cut(chunk: Any) -> Any:
        chunk = chunk.dictionary_encode()
        at_midnight = compute.replace_substring_regex(chunk.dictionary, _TIME_OF_DAY, " 00:00")
        days = at_midnight.dictionary_encode()
        return arrow.DictionaryArray.from_arrays(days.indices.take(chunk.indices), days.dictionary)

    return arrow.chunked_array(map_chunks(cut, bulk))


def has_repeats(bulk: Any) -> bool:
    """Whether any of a few thousand values, taken from all along the column, occurs again."""
    compute = optional("pyarrow.compute", "cli")
    positions = np.arange(0, len(bulk), 1 + len(bulk) // _PROBES)
    probes = take_rows(bulk, positions).combine_chunks()
    occurrences = compute.sum(compute.is_in(bulk, probes), min_count=0).as_py()
    return occurrences > len(probes)
