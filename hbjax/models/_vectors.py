"""A vector parameter is held as its entries, so that all that estimates sees only scalars.

`rates: hb.Unit[2]` has the entries "rates[0]" and "rates[1]". A user gives and gets one array with
the entries on its last axis, and reports name each entry.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from hbjax._core.checks import numbers
from hbjax._core.types import Names, Numbers, Params
from hbjax._runtime import elementwise, hosted


def entry_names(name: str, size: int) -> Names:
    return tuple(f"{name}[{i}]" for i in range(size))


def _by_parameter(entries: Iterable[str]) -> dict[str, list[str]]:
    """The entries of each parameter. A scalar is its own only entry."""
    groups: dict[str, list[str]] = {}
    for entry in entries:
        groups.setdefault(entry.partition("[")[0], []).append(entry)
    return groups


def parameter_names(entries: Iterable[str]) -> Names:
    return tuple(_by_parameter(entries))


def stacked(*entries: Any) -> Any:
    return elementwise(lambda xp, *entries: xp.stack(entries, axis=-1), *entries)


def as_vectors(by_entry: Mapping[str, Any]) -> dict[str, Any]:
    """From a value for each entry to one for each parameter. A value may be a pair of arrays."""
    found = {}
    for name, entries in _by_parameter(by_entry).items():
        values = [by_entry[entry] for entry in entries]
        found[name] = values[0] if entries == [name] else jax.tree.map(stacked, *values)
    return found


def as_entries(by_name: Mapping[str, Numbers], known: Iterable[str]) -> Params:
    """The reverse, for a model with the `known` entries. Any other name stays as it is."""
    groups = _by_parameter(known)
    found: dict[str, Any] = {}
    for name, value in by_name.items():
        entries = groups.get(name, [name])
        if repeated := found.keys() & set(entries):
            raise ValueError(f"{min(repeated)} is given twice: alone, and in its vector")
        if entries == [name]:
            found[name] = value
        else:
            found.update(zip(entries, _unstacked(name, value, len(entries)), strict=True))
    return found


def _unstacked(name: str, value: Numbers, size: int) -> list[Any]:
    vector = numbers(name, value)
    if vector.shape[-1:] != (size,):
        raise ValueError(
            f"{name} has shape {vector.shape}, but must have its {size} entries on the last axis"
        )
    split = lambda xp, vector: list(xp.moveaxis(vector, -1, 0))
    return split(np, vector) if isinstance(vector, np.ndarray) else hosted(split)(vector)
