"""The values that a parameter or an argument may take."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hbjax._core.checks import is_traced, is_whole, namespace, narrow, numbers, require
from hbjax._core.types import Numbers, Values


class Condition(NamedTuple):
    """One requirement on one parameter."""

    name: str
    holds: Values
    domain: str


@dataclasses.dataclass(frozen=True)
class Interval:
    """The range of one parameter. Called with a name and a value, it gives their `Condition`."""

    low: float
    high: float
    text: str
    edges: tuple[float, ...] = ()  # the ends that belong to it

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    def __call__(self, name: str, value: Values) -> Condition:
        above = value >= self.low if self.low in self.edges else value > self.low
        below = value <= self.high if self.high in self.edges else value < self.high
        return Condition(name, above & below, self.text)


positive = Interval(0.0, np.inf, "finite and > 0")
non_negative = Interval(0.0, np.inf, "finite and >= 0", (0.0,))
open_unit = Interval(0.0, 1.0, "between 0 and 1, and neither of those")
up_to_one = Interval(0.0, 1.0, "> 0 and <= 1", (1.0,))
closed_unit = Interval(0.0, 1.0, "from 0 to 1", (0.0, 1.0))


def whole(name: str, value: Values, least: int = 0) -> Condition:
    return Condition(name, is_whole(value, least), f"a whole number >= {least}")


def argument(name: str, value: Numbers, condition: Callable[..., Condition], *extra: int) -> Any:
    """Check one argument of a method; a bad traced entry becomes NaN."""
    array = numbers(name, value)
    if not is_traced(array):
        array = np.asarray(array)
    _, holds, domain = condition(name, array, *extra)
    require(holds, name, array, domain)
    if is_traced(array):
        return jnp.where(holds, array, jnp.nan)
    # A Python number or an integer array must not widen float32 parameters.
    return value if np.isscalar(value) or getattr(value, "dtype", None) is not None else array


def argument_in(
    dtype: np.dtype, name: str, value: Numbers, condition: Callable[..., Condition]
) -> Any:
    """A checked argument, as an array of this float type."""
    array = numbers(name, argument(name, value, condition))
    return narrow(name, array, dtype, namespace(array))
