"""The parameters that a user's class declares by its annotations."""

import inspect
import operator
import re
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from hbjax._parametric import Interval, open_unit, positive

# These are columns of a fit's table.
_RESERVED = ("status", "loglik", "aic", "bic", "size")
# Under `from __future__ import annotations`, an annotation is text such as "hb.Unit[3]".
_AS_TEXT = re.compile(r"(?:\w+\.)*(?P<kind>Positive|Unit|Real)(?:\[(?P<size>.+)\])?")


class Declaration:
    """The annotation of a parameter. `hb.Unit[3]` makes that of a vector with three entries."""

    def __init__(self, name: str, interval: Interval, size: int | None = None) -> None:
        self.name = name
        self.interval = interval
        self.size = size

    def __getitem__(self, size: Any) -> "Declaration":
        whole = hasattr(size, "__index__") and not isinstance(size, bool) and size >= 1
        if self.size is not None or not whole:
            raise TypeError(
                f"{self}[{size!r}] is no vector; give one whole length, as in hb.{self.name}[3]"
            )
        return Declaration(self.name, self.interval, operator.index(size))

    def __repr__(self) -> str:
        return f"hb.{self.name}" + ("" if self.size is None else f"[{self.size}]")


_KINDS = {
    "Positive": Declaration("Positive", positive),
    "Unit": Declaration("Unit", open_unit),
    "Real": Declaration("Real", Interval(-np.inf, np.inf, "finite")),
}

if TYPE_CHECKING:
    Positive: TypeAlias = Array
    Unit: TypeAlias = Array
    Real: TypeAlias = Array
else:
    Positive, Unit, Real = _KINDS.values()


class Parameter(NamedTuple):
    name: str
    interval: Interval
    size: int | None  # of a vector


def _from_text(cls: type, title: str, text: str) -> Declaration | None:
    found = _AS_TEXT.fullmatch(text.strip("'\""))
    if not found:
        return None
    kind, size = _KINDS[found["kind"]], found["size"]
    if size is None:
        return kind
    if size.isdecimal():
        return kind[int(size)]
    constants = getattr(sys.modules.get(cls.__module__), "__dict__", {}) | dict(vars(cls))
    if size not in constants:
        raise TypeError(
            f"{title} is annotated as text, so its length must be a number or a constant of the "
            f"class or the module, and not {size!r}"
        )
    return kind[constants[size]]


def declared(cls: type, is_taken: Callable[[str], bool]) -> Iterator[Parameter]:
    """The parameters that a class body annotates. Any other name with a value is a constant."""
    for name, hint in inspect.get_annotations(cls).items():
        title = f"{cls.__name__}.{name}"
        if isinstance(hint, str):
            hint = _from_text(cls, title, hint)
        if not isinstance(hint, Declaration):
            if name not in vars(cls):
                raise TypeError(
                    f"{title} must be annotated as hb.Positive, hb.Unit or hb.Real; or as a "
                    "vector, such as hb.Unit[3]"
                )
        elif name in vars(cls):
            raise TypeError(
                f"{title} has a value; to hold it in a fit, use fixed={{{name!r}: ...}}"
            )
        elif name.startswith("_") or name in _RESERVED or is_taken(name):
            raise TypeError(f"{title} has a name that hbjax uses; choose another")
        else:
            yield Parameter(name, hint.interval, hint.size)
