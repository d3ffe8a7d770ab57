"""The arrays that a document names."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from hbjax._core.types import Values

Json: TypeAlias = dict[str, Any]


class ArrayWriter:
    """It gives each array an entry for the document, and keeps it for the archive."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def one(self, value: Values) -> Json:
        name = f"{len(self.arrays)}.npy"
        self.arrays[name] = np.asarray(value)
        return {"file": name, "jax": isinstance(value, jax.Array)}

    def named(self, values: Mapping[str, Values | None]) -> Json:
        """An entry for each array by its name. One that is None is left out."""
        return {k.lstrip("_"): self.one(value) for k, value in values.items() if value is not None}


class ArrayReader:
    def __init__(self, member: Callable[[str], np.ndarray]) -> None:
        self.member = member

    def one(self, entry: Json) -> Any:
        array = self.member(entry["file"])
        if array.dtype.kind not in "fi":
            raise TypeError(f"{entry['file']} does not hold numbers")
        array.flags.writeable = False
        # Where JAX would round it, it stays NumPy's.
        whole = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if entry["jax"] and whole else array

    def named(self, entries: Json) -> Json:
        return {name: self.one(entry) for name, entry in entries.items()}
