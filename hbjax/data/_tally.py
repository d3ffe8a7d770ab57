"""Compression of host data to its distinct values."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hbjax._core.checks import is_missing, is_traced, round_up
from hbjax._core.frames import is_frame, names_of
from hbjax._core.labels import first_few
from hbjax._values.cells import as_label, tidy

# Small inputs are padded up to this many rows in all, so that they share one compilation.
_FREE_ROWS = 4096


def _are_small_integers(values: Any) -> bool:
    integers = isinstance(values, np.ndarray) and values.dtype.kind == "i"
    return integers and values.min(initial=0) >= 0 and values.max(initial=0) <= len(values)


def _of_columns(name: str, frame: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Labels such as "pro, north", as a file's groups of several columns have."""
    parts = [factorize(f"{name}[{column!r}]", frame[column]) for column in names_of(frame)]
    kinds, codes = np.unique([codes for codes, _ in parts], axis=1, return_inverse=True)
    texts = [[as_label(tidy(label)) for label in labels] for _, labels in parts]
    labels = (", ".join(text[k] for text, k in zip(texts, kind, strict=True)) for kind in kinds.T)
    return codes.ravel(), tuple(labels)


def factorize(name: str, values: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Codes 0, 1, ... for a sequence of labels, and the distinct labels in sorted order."""
    if isinstance(values, str):
        raise ValueError(f"{name} must be a sequence of labels, not one string")
    if name == "by" and is_frame(values):
        return _of_columns(name, values)
    if not hasattr(values, "__len__") or len(getattr(values, "shape", (0,))) != 1:
        raise ValueError(f"{name} must have one axis, but has shape {np.shape(values)}")
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(values, pandas.Series | pandas.Categorical):
        codes, distinct = pandas.factorize(values, sort=True, use_na_sentinel=False)
        labels = distinct.tolist()
    elif _are_small_integers(values):  # counted, since sorting millions of them is slow
        present = np.bincount(values) > 0
        codes = (np.cumsum(present) - 1)[values]
        labels = np.flatnonzero(present).tolist()
    elif hasattr(values, "__array__") and np.asarray(values).dtype.kind in "biufUS":
        distinct, codes = np.unique(np.asarray(values), return_inverse=True)
        labels = distinct.tolist()
    else:
        items = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
        labels = list(dict.fromkeys(items))
        with contextlib.suppress(TypeError):  # labels that do not compare keep their order
            labels = sorted(labels)
        position = {label: code for code, label in enumerate(labels)}
        codes = np.fromiter(map(position.__getitem__, items), np.intp, len(items))
    for code, label in enumerate(labels):
        if is_missing(label):
            raise ValueError(f"{name}[{np.argmax(codes == code)}] is missing, but must be a label")
    return codes, tuple(labels)


def places_of(wanted: Any, labels: Sequence[Any]) -> np.ndarray:
    """The position among `labels` of each wanted label, or else of its text."""
    codes, distinct = factorize("labels", wanted)
    place = {label: i for i, label in enumerate(labels)}
    if len(place) < len(labels):
        raise ValueError("some data sets have the same label, so a label does not pick one")
    found = [place.get(label, place.get(str(label))) for label in distinct]
    if None in found:
        unknown = found.index(None)
        raise ValueError(
            f"labels[{np.argmax(codes == unknown)}] is {distinct[unknown]!r}, but no data set has "
            f"that label; they are {first_few(list(labels))}"
        )
    return np.array(found, np.int32)[codes]


def distinct_rows(
    group: np.ndarray, value: np.ndarray, weights: Sequence[np.ndarray], groups: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Add up the weights of equal (group, value) pairs; the rows come back sorted.

    Values are whole numbers >= 0. The small ones, which are most, are counted without a sort.
    """
    # Values below the span are counted in a table, which has no more cells than there are rows.
    span = int(min(value.max(initial=0) + 1, max(len(value) // max(groups, 1), 1)))
    small = value < span
    slot = np.where(small, group * span + np.minimum(value, span).astype(np.intp), groups * span)
    counted = [np.bincount(slot, w, groups * span + 1)[:-1] for w in weights]
    filled = np.flatnonzero(np.any([c != 0 for c in counted], axis=0))

    # The cells that were filled are sorted with the larger values, and equal neighbours merged.
    rest = np.flatnonzero(~small)
    rest = rest[np.any([w[rest] != 0 for w in weights], axis=0)]
    group = np.concatenate([filled // span, group[rest]])
    value = np.concatenate([filled % span, value[rest]])
    order = np.lexsort((value, group)) if rest.size else np.arange(len(value))
    group = group[order]
    value = value[order]
    first = np.flatnonzero((np.diff(group, prepend=-1) != 0) | (np.diff(value, prepend=-1) != 0))
    joined = (np.append(c[filled], w[rest]) for c, w in zip(counted, weights, strict=True))
    totals = [np.add.reduceat(column[order].astype(float), first) for column in joined]
    return group[first], value[first], totals


def padded(
    group: np.ndarray, columns: Sequence[np.ndarray], groups: int, given: int = 0
) -> list[np.ndarray]:
    """Lay rows that are sorted by group into arrays of shape (groups, width), filled with 0.

    `given` is the length of the input that the rows summarise.
    """
    lengths = np.bincount(group, minlength=groups)
    width = round_up(max(lengths.max(initial=1), min(given, _FREE_ROWS // max(groups, 1))))
    place = np.arange(len(group)) - (np.cumsum(lengths) - lengths)[group]
    tables = [np.zeros((groups, width)) for _ in columns]
    for table, column in zip(tables, columns, strict=True):
        table[group, place] = column
    return tables


def filled(rows: np.ndarray) -> np.ndarray:
    """A copy, with zeros added to the last axis up to a power of two."""
    table = np.zeros((*rows.shape[:-1], max(round_up(rows.shape[-1]), 16)))
    table[..., : rows.shape[-1]] = rows
    return table


def tally(value: np.ndarray, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The distinct values along the last axis, followed by their total weights."""
    batch = value.shape[:-1]
    given = value.shape[-1]
    groups = int(np.prod(batch))
    group = np.repeat(np.arange(groups), given)
    flat = [w.ravel() for w in weights]
    group, value, totals = distinct_rows(group, value.ravel(), flat, groups)
    tables = padded(group, [value, *totals], groups, given)
    return [table.reshape(*batch, table.shape[-1]) for table in tables]


def as_codes(name: str, labels: Any) -> tuple[Any, Any]:
    """Numbers that are equal where the labels are, and which entries of a ragged batch are real."""
    if isinstance(labels, str | bytes):
        raise ValueError(f"{name} must be a sequence of labels, not one string; split it first")
    if isinstance(labels, Mapping):
        raise ValueError(f"{name} is a mapping, which has no order; use Abundances.from_labels")
    if is_traced(labels):
        return labels, labels == labels
    if isinstance(labels, Iterator):
        labels = list(labels)
    listed = isinstance(labels, list | tuple) and labels
    if listed and all(isinstance(row, list | np.ndarray) for row in labels):
        rows = [factorize(name, row)[0] for row in labels]
        width = max(map(len, rows))
        codes = np.stack([np.pad(row, (0, width - len(row)), constant_values=-1) for row in rows])
        return codes, codes >= 0
    if hasattr(labels, "shape") and len(labels.shape) > 1:
        codes = factorize(name, np.asarray(labels).ravel())[0].reshape(labels.shape)
    else:
        codes = factorize(name, labels)[0]
    return codes, np.ones(codes.shape, bool)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row."""
    rows = np.ascontiguousarray(rows)
    as_bytes = rows.view((np.void, rows.itemsize * rows.shape[1])).ravel()
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]
