"""Independent trials whose chances a user writes."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Annotated, Any, ClassVar, Self, TypeAlias, cast

import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest, round_up, static_size
from hbjax._core.types import Numbers, Operand, Pair, Params, Tree
from hbjax._parametric import Condition, Interval, argument, open_unit, positive, whole
from hbjax._runtime import elementwise, plus
from hbjax.laws import (
    LONGEST,
    AnyLaw,
    CustomCount,
    CustomFirstSuccess,
    CustomRule,
    CustomSuccessTime,
    Definition,
    DiscreteLaw,
    SmoothFirstSuccess,
    SurvivalFirstSuccess,
    Wait,
)
from hbjax.models._trials import IndependentTrials

Positive: TypeAlias = Annotated[Array, positive]
Unit: TypeAlias = Annotated[Array, open_unit]
Real: TypeAlias = Annotated[Array, Interval(-np.inf, np.inf, "finite")]

_BY_NAME = {"Positive": Positive, "Unit": Unit, "Real": Real}
# These are columns of a fit's table.
_RESERVED = ("status", "loglik", "aic", "bic", "size")


def _declared(cls: type) -> Iterator[tuple[str, Interval]]:
    """The parameters that a class body annotates. Any other name with a value is a constant."""
    for name, hint in inspect.get_annotations(cls).items():
        if isinstance(hint, str):  # as under `from __future__ import annotations`
            hint = _BY_NAME.get(hint.rpartition(".")[2])
        interval, *_ = getattr(hint, "__metadata__", [None])
        title = f"{cls.__name__}.{name}"
        if not isinstance(interval, Interval):
            if name not in vars(cls):
                raise TypeError(f"{title} must be annotated as hb.Positive, hb.Unit or hb.Real")
        elif name in vars(cls):
            raise TypeError(
                f"{title} has a value; to hold it in a fit, use fixed={{{name!r}: ...}}"
            )
        elif name.startswith("_") or name in _RESERVED or hasattr(CustomTrials, name):
            raise TypeError(f"{title} has a name that hbjax uses; choose another")
        else:
            yield name, interval


class CustomTrials(IndependentTrials):
    """Independent trials with chances of your own.

    Annotate each parameter as `Positive`, `Unit` (between 0 and 1) or `Real`. Then write, in
    `jax.numpy`, either `probability(self, m)`, the chance that trial m = 1, 2, ... succeeds, or
    `log_survival(self, k)`, which is log P(K > k) for k = 1, 2, ... The method sees scalar
    parameters and one trial, as a float. Callers get a form of it that broadcasts.

    It must be smooth in the parameters, but not in the trial. So trials are visited one by one,
    up to trial 131,072; the first success of a `log_survival` has no such limit.

    Example:
        >>> class Fading(CustomTrials):
        ...     first: Unit
        ...     decay: Unit
        ...
        ...     def probability(self, m):
        ...         return self.first * self.decay ** (m - 1)
        >>> round(float(Fading(0.5, 0.5).first_success().sf(2)), 6)  # 1/2 * 3/4
        0.375
    """

    _names: ClassVar[tuple[str, ...]] = ()
    _ranges: ClassVar[dict[str, Interval]] = {}
    _definition: ClassVar[Definition] = Definition()
    _success_time = CustomSuccessTime
    _offset: Operand = 0.0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_leaves" in vars(cls):  # made by `after`
            return
        cls._ranges = cls._ranges | dict(_declared(cls))
        cls._leaves = cls._names = tuple(cls._ranges)
        # What is known of a parent need not hold of its child.
        cls._harmonic_at = vars(cls).get("_harmonic_at")
        definition = Definition(
            *map(vars(cls).get, ("probability", "log_survival", "_log_failure"))
        )
        if definition.probability and definition.log_survival:
            raise TypeError(f"{cls.__name__} must define probability or log_survival, not both")
        if any(definition):
            cls._definition = definition
            cls._reach = LONGEST if definition.probability else np.inf
            for name in ("probability", "log_survival"):
                setattr(cls, name, _pinned(cls, name))

    def __init__(self, *args: Numbers, **kwargs: Numbers) -> None:
        self._require_complete()
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in self._names])
        try:
            values = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}{signature}: {error}") from None
        self._assign(**values)

    @classmethod
    def _require_complete(cls) -> None:
        if not any(cls._definition):
            raise TypeError(
                f"{cls.__name__} must define probability(self, m) or log_survival(self, k)"
            )
        if not cls._names:
            raise TypeError(f"{cls.__name__} has no parameter; declare one, as in `rate: hb.Unit`")

    def _domain(self) -> Iterator[Condition]:
        for name, interval in self._ranges.items():
            yield interval(name, getattr(self, name))

    def _rule(self) -> CustomRule:
        values = self._points(**{name: getattr(self, name) for name in self._names})
        kind = type(self).__base__ if "_offset" in self._leaves else type(self)
        parameters = elementwise(lambda xp, *values: xp.stack(values, axis=-1), *values)
        return CustomRule._of(parameters=parameters, offset=self._offset, kind=kind)

    def _law(self, law: type[AnyLaw], **fields: object) -> AnyLaw:
        return law._of(**vars(self._rule()), **fields)

    def _log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        return self._rule()._log_chances(index)

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        return self._rule()._odds(index)

    def _next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        return self._rule()._next_success(seeds, trials, successes, last)

    def _checked(self, result: Tree) -> Tree:
        return result if is_traced(self, result) else self._rule()._checked(result)

    def _waiting(self, l: Numbers, least: Numbers | None) -> Wait:
        law, definition = super()._waiting(l, least), self._definition
        if cast(CustomSuccessTime, law).most != 1:
            return law
        direct = SmoothFirstSuccess if definition.log_failure else SurvivalFirstSuccess
        return (CustomFirstSuccess if definition.probability else direct)._make(**vars(law))

    def log_survival(self, k: Numbers) -> Array:
        """log P(K > k), for the trial K of the first success."""
        return self.first_success().logsf(k)

    def after(self, n: Numbers) -> Self:
        """The model of the trials that follow the first n."""
        offset = plus(*self._points(offset=self._offset, n=argument("n", n, whole)))
        return _later(self._rule().kind)._of(**vars(self) | {"_offset": offset})

    def count(self, n: Numbers) -> DiscreteLaw:
        """Law of the number of successes in n trials. `n` is static under `jit`."""
        n = argument("n", n, whole)
        longest = n if is_traced(n) else largest(n)
        most = static_size("n", longest, 0, LONGEST, "each trial is visited")
        return self._law(CustomCount, n=n, size=max(round_up(most), 16))


def _pinned(cls: type[CustomTrials], name: str) -> Callable[[CustomTrials, Numbers], Array]:
    """A public method, which stays that of `cls` when a child calls it through `super()`."""

    @functools.wraps(getattr(cls, name))
    def method(self: CustomTrials, *args: Numbers, **kwargs: Numbers) -> Array:
        kind = _later(cast(type, cls)) if "_offset" in self._leaves else cls
        same = type(self)._definition is cls._definition
        model = self if same else kind._make(**vars(self))
        return getattr(CustomTrials, name)(model, *args, **kwargs)

    return method


@functools.cache
def _later(kind: type) -> Any:
    """The form of a class of trials that has one more leaf, for the trials that are over."""
    leaves = (*kind._names, "_offset")  # type: ignore[attr-defined]
    reduce = lambda self: (_restore_later, (kind, vars(self)))
    return type(kind.__name__, (kind,), {"_leaves": leaves, "__reduce__": reduce})


def _restore_later(kind: type, fields: Params) -> CustomTrials:
    return _later(kind)._make(**fields)
