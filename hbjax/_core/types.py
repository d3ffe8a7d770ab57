"""The types that many signatures share."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike


class _ArraySource(Protocol):
    """A column or a frame of pandas or Polars, or any other thing that NumPy can read."""

    def __array__(self) -> np.ndarray: ...


# What a user may give: a number, an array, a nested list, or a column.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"] | _ArraySource
# An array on a device or on the host.
Values: TypeAlias = Array | np.ndarray
# An array, or a constant that stands for one.
Operand: TypeAlias = Array | float
Shape: TypeAlias = tuple[int, ...]
Names: TypeAlias = tuple[str, ...]
# A function of one array.
Curve: TypeAlias = Callable[[Array], Array]
# Parameters by name.
Params: TypeAlias = dict[str, Array]
Pair: TypeAlias = tuple[Array, Array]
# The primals or the tangents of a rule of differentiation.
Arrays: TypeAlias = tuple[Array, ...]

Tree = TypeVar("Tree")
Output = TypeVar("Output")
