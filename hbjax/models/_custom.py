"""Trials whose chances a user writes."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, cast

import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest, round_up, static_size
from hbjax._core.types import Numbers, Operand, Pair, Params, Tree
from hbjax._parametric import Condition, Interval, argument, whole
from hbjax._runtime import plus
from hbjax.laws import (
    LONGEST,
    LONGEST_TABLE,
    AnyLaw,
    ChainCount,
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
from hbjax.models._methods import DEFINING, FORMS, definition_in, require_traceable
from hbjax.models._parameters import declared, refuse_lost_parameters
from hbjax.models._trials import Trials, checked_progress
from hbjax.models._vectors import as_entries, entry_names, parameter_names, stacked


class CustomTrials(Trials):
    """Trials with chances of your own.

    Annotate each parameter as `Positive`, `Unit` (between 0 and 1) or `Real`, or as a vector such
    as `Unit[3]`. Then write one of these methods, in `jax.numpy`:

    - `probability(self, m)`: the chance that trial m = 1, 2, ... succeeds.
    - `probability(self, m, k)`: that chance after k successes, which makes a Markov chain.
    - `log_survival(self, k)`: log P(K > k), for the trial K of the first success.

    The method sees one model and single numbers, as floats. Callers get a form of it that
    broadcasts. It must be smooth in the parameters, but not in m or k. So trials are visited one by
    one, up to trial 131,072; the first success of a `log_survival` has no such limit.

    Example:
        >>> import hbjax as hb
        >>> class Fading(hb.CustomTrials):
        ...     first: hb.Unit
        ...     decay: hb.Unit
        ...
        ...     def probability(self, m, k):  # each success makes the next less likely
        ...         return self.first * self.decay**k
        >>> round(float(Fading(0.5, 0.5).count(2).pmf(2)), 6)  # 1/2 * 1/4
        0.125
    """

    _names: ClassVar[tuple[str, ...]] = ()
    _ranges: ClassVar[dict[str, Interval]] = {}
    _definition: ClassVar[Definition] = Definition()
    _describes_waits = True
    _takes_definitions = True
    _success_time = CustomSuccessTime
    # The trials that are over, and their successes. `after` makes leaves of them.
    _offset: Operand = 0.0
    _successes_so_far: Operand = 0.0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_leaves" in vars(cls):  # made by `after`
            return
        for parent in cls.__bases__:
            ranges = getattr(parent, "_ranges", {}).items()
            cls._ranges = cls._ranges | {k: v for k, v in ranges if k not in cls._ranges}
        inherited = parameter_names(cls._ranges)
        for name, interval, size in declared(cls, functools.partial(hasattr, CustomTrials)):
            cls._declare(name, interval, size)
        cls._leaves = cls._names = tuple(cls._ranges)
        refuse_lost_parameters(cls, inherited, parameter_names(cls._names))
        # What is known of a parent need not hold of its child.
        cls._harmonic_at = vars(cls).get("_harmonic_at")
        if definition := definition_in(cls):
            cls._definition = definition
            cls._has_memory = definition.is_chain
            cls._describes_waits = not definition.needs_successes
            cls._reach = LONGEST if definition.probability else np.inf
            for name in DEFINING:
                setattr(cls, name, _pinned(cls, name))

    @classmethod
    def _declare(cls, name: str, interval: Interval, size: int | None) -> None:
        entries = (name,) if size is None else entry_names(name, size)
        inherited = tuple(x for x in cls._ranges if parameter_names([x]) == (name,))
        if inherited not in ((), entries):
            raise TypeError(f"{cls.__name__}.{name} has another length than in its parent class")
        cls._ranges = cls._ranges | dict.fromkeys(entries, interval)
        if size is not None:
            vector = lambda self: stacked(*(getattr(self, entry) for entry in entries))
            setattr(cls, name, property(vector))

    def __init__(self, *args: Numbers, **kwargs: Numbers) -> None:
        self._require_complete()
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = parameter_names(self._names)
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in names])
        try:
            values = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}{signature}: {error}") from None
        self._assign(**as_entries(values, self._names))

    @classmethod
    def _require_complete(cls) -> None:
        if not any(cls._definition):
            raise TypeError(f"{cls.__name__} must define {FORMS}")
        if not cls._names:
            raise TypeError(f"{cls.__name__} has no parameter; declare one, as in `rate: hb.Unit`")
        if "_traceable" not in vars(cls):
            require_traceable(cls)
            cls._traceable = True  # type: ignore[attr-defined]

    def _domain(self) -> Iterator[Condition]:
        for name, interval in self._ranges.items():
            yield interval(name, getattr(self, name))

    def _rule(self) -> CustomRule:
        values = self._points(**{name: getattr(self, name) for name in self._names})
        kind = type(self).__base__ if "_offset" in self._leaves else type(self)
        return CustomRule._of(
            parameters=stacked(*values),
            offset=self._offset,
            earlier=self._successes_so_far,
            kind=kind,
        )

    def _law(self, law: type[AnyLaw], **fields: object) -> AnyLaw:
        return self._passing_labels(law._of(**vars(self._rule()), **fields))

    def _log_chances(self, index: Operand, successes: Operand = 0.0, quick: bool = False) -> Pair:
        return self._rule()._log_chances(index, successes)

    def _odds(self, index: Operand, successes: Operand = 0.0) -> Pair:
        return self._rule()._odds(index, successes)

    _chances = _odds

    def _next_success(self, seeds: Pair, trials: Array, successes: Array, last: Operand) -> Array:
        return self._rule()._next_success(seeds, trials, successes, last)

    def _most_successes(self, trials: float) -> float:
        if self._has_memory and trials > LONGEST_TABLE:
            return trials
        return super()._most_successes(trials)

    def _checked(self, result: Tree) -> Tree:
        return result if is_traced(self, result) else self._rule()._checked(result)

    def _waiting(self, l: Numbers, least: Numbers | None) -> Wait:
        law, definition = super()._waiting(l, least), self._definition
        if cast(CustomSuccessTime, law).most != 1:
            return law
        direct = SmoothFirstSuccess if definition.log_failure else SurvivalFirstSuccess
        return (CustomFirstSuccess if definition.probability else direct)._make(**vars(law))

    def _successes_argument(self, k: Numbers | None, call: str) -> Numbers:
        """A chain needs k, unless its author gave that a default. Other trials take none."""
        name = type(self).__name__
        if k is not None and not self._has_memory:
            raise TypeError(f"the trials of {name} are independent, so {call} takes no k")
        if k is None and self._definition.needs_successes:
            raise TypeError(f"{name} is a chain, so {call} also needs k, the successes so far")
        return 0 if k is None else k

    def probability(self, m: Numbers, k: Numbers | None = None) -> Array:
        """The probability that trial m = 1, 2, ... succeeds; in a chain, after k < m successes."""
        return self._probability(m, self._successes_argument(k, "probability"))

    def log_survival(self, k: Numbers) -> Array:
        """log P(K > k), for the trial K of the first success."""
        return self.first_success().logsf(k)

    def after(self, n: Numbers, k: Numbers | None = None) -> Self:
        """The model of the trials that follow the first n; in a chain, after k successes."""
        return self._after(n, self._successes_argument(k, "after"))

    def _after(self, n: Numbers, k: Numbers) -> Self:
        moved_on = lambda before, more: plus(*self._points(before=before, n=more))
        past = {}
        if self._has_memory:
            k, n = checked_progress(k, n, ("k", "n"))
            past["_successes_so_far"] = moved_on(self._successes_so_far, k)
        past["_offset"] = moved_on(self._offset, argument("n", n, whole))
        return _later(self._rule().kind)._of(**vars(self) | past)

    def count(self, n: Numbers) -> DiscreteLaw:
        """Law of the number of successes in n trials. `n` is static under `jit`."""
        n = argument("n", n, whole)
        longest = n if is_traced(n) else largest(n)
        most = static_size("n", longest, 0, LONGEST, "each trial is visited")
        law = ChainCount if self._has_memory else CustomCount
        return self._law(law, n=n, size=max(round_up(most), 16))

    def _shown(self) -> Params:
        names = parameter_names(self._leaves)
        return {name: getattr(self, name) for name in names}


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
def _later(kind: Any) -> Any:
    """The form of a class of trials that has further leaves, for the trials that are over."""
    leaves = (*kind._names, "_offset", *["_successes_so_far"] * kind._has_memory)
    reduce = lambda self: (_restore_later, (kind, vars(self)))
    return type(kind.__name__, (kind,), {"_leaves": leaves, "__reduce__": reduce})


def _restore_later(kind: type, fields: Params) -> CustomTrials:
    return _later(kind)._make(**fields)
