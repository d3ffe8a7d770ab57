"""The parameters that a user's class declares by its annotations."""

from __future__ import annotations

import inspect
import operator
import re
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from hbjax._core.types import Names
from hbjax._parametric import Interval, open_unit, positive

# These are columns of a fit's table.
_RESERVED = ("status", "loglik", "aic", "bic", "size")
_HAS_A_VALUE = "{title} has a value; to hold it in a fit, use fixed={{{name!r}: ...}}"
# Under `from __future__ import annotations`, an annotation is text such as "hb.Unit[3]".
_AS_TEXT = re.compile(r"(?:\w+\.)*(?P<kind>Positive|Unit|Real)(?:\[(?P<size>.+)\])?")


class _Vector(NamedTuple):
    """What `Unit[3]` gives."""

    interval: Interval
    size: int


class _Scalar:
    interval: ClassVar[Interval]
    size = None

    def __init__(self, *args: object) -> None:
        raise TypeError(f"write a vector with square brackets, as in hb.{type(self).__name__}[3]")

    def __class_getitem__(cls, size: Any) -> _Vector:
        if not hasattr(size, "__index__") or isinstance(size, bool) or size < 1:
            kind = f"hb.{cls.__name__}"
            raise TypeError(
                f"{kind}[{size!r}] is no vector; give one whole length, as in {kind}[3]"
            )
        return _Vector(cls.interval, operator.index(size))


if TYPE_CHECKING:
    Positive: TypeAlias = Array
    Unit: TypeAlias = Array
    Real: TypeAlias = Array
else:

    class Positive(_Scalar):
        """Declares a parameter of `CustomTrials` that is above 0.

        `Positive[3]` declares a vector of three such numbers.

        Example:
            >>> import hbjax as hb
            >>> class Ewens(hb.CustomTrials):
            ...     weight: hb.Positive
            ...
            ...     def probability(self, m):
            ...         return self.weight / (self.weight + m - 1)
            >>> Ewens(2.0)
            Ewens(weight=2)
        """

        interval = positive

    class Unit(_Scalar):
        """Declares a parameter of `CustomTrials` that lies between 0 and 1.

        `Unit[3]` declares a vector of three such numbers.

        Example:
            >>> import hbjax as hb
            >>> class Constant(hb.CustomTrials):
            ...     rate: hb.Unit
            ...
            ...     def probability(self, m):
            ...         return self.rate
            >>> Constant(0.25)
            Constant(rate=0.25)
        """

        interval = open_unit

    class Real(_Scalar):
        """Declares a parameter of `CustomTrials` that may have either sign.

        `Real[3]` declares a vector of three such numbers.

        Example:
            >>> import jax, hbjax as hb
            >>> class Logistic(hb.CustomTrials):
            ...     slope: hb.Real
            ...
            ...     def probability(self, m):
            ...         return jax.nn.sigmoid(self.slope * m)
            >>> Logistic(-0.5)
            Logistic(slope=-0.5)
        """

        interval = Interval(-np.inf, np.inf, "finite")


_KINDS: dict[str, Any] = {"Positive": Positive, "Unit": Unit, "Real": Real}


class Parameter(NamedTuple):
    name: str
    interval: Interval
    size: int | None  # of a vector


def _from_text(cls: type, title: str, text: str) -> Any:
    found = _AS_TEXT.fullmatch(text.strip("'\""))
    if not found:
        return None
    kind = _KINDS[found["kind"]]
    size = found["size"]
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


def _is_declaration(hint: object) -> bool:
    return isinstance(hint, _Vector) or any(hint is kind for kind in _KINDS.values())


def refuse_lost_parameters(cls: type, inherited: Names, names: Names) -> None:
    """Raise for what looks like a parameter, or like its value, and would be passed over."""
    for name, value in vars(cls).items():
        title = f"{cls.__name__}.{name}"
        if name in inherited and not isinstance(value, property):
            raise TypeError(_HAS_A_VALUE.format(title=title, name=name))
        if _is_declaration(value):
            raise TypeError(f"{title} needs a colon for its `=`, as in `{name}: hb.Unit`")
    for base in cls.__mro__:
        for name, hint in inspect.get_annotations(base).items():
            if _is_declaration(hint) and name not in names:
                raise TypeError(
                    f"{base.__name__}.{name} would be no parameter of {cls.__name__}; derive "
                    f"{base.__name__} from hb.CustomTrials"
                )


def declared(cls: type, is_taken: Callable[[str], bool]) -> Iterator[Parameter]:
    """The parameters that a class body annotates. Any other name with a value is a constant."""
    for name, hint in inspect.get_annotations(cls).items():
        title = f"{cls.__name__}.{name}"
        if isinstance(hint, str):
            hint = _from_text(cls, title, hint)
        if not _is_declaration(hint):
            if name not in vars(cls):
                raise TypeError(
                    f"{title} must be annotated as hb.Positive, hb.Unit or hb.Real; or as a "
                    "vector, such as hb.Unit[3]"
                )
        elif name in vars(cls):
            raise TypeError(_HAS_A_VALUE.format(title=title, name=name))
        elif name.startswith("_") or name in _RESERVED or is_taken(name):
            raise TypeError(f"{title} has a name that hbjax uses; choose another")
        else:
            yield Parameter(name, hint.interval, hint.size)
