"""Trials whose chances a user writes."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, cast

import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest, round_up, static_size
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Names, Numbers, Operand, Params, Tree
from hbjax._parametric import (
    Condition,
    Estimable,
    Interval,
    ParameterSpace,
    argument,
    assemble,
    checked,
    space_of,
    whole,
    with_labels_of,
)
from hbjax._runtime import plus
from hbjax.laws import (
    LONGEST,
    AnyLaw,
    ChainCount,
    CustomCount,
    CustomFirstSuccess,
    CustomRule,
    CustomSuccessTime,
    Defined,
    DiscreteLaw,
    SmoothFirstSuccess,
    SurvivalFirstSuccess,
    Wait,
    definition_of,
)
from hbjax.models._base import Traits, traits_of
from hbjax.models._methods import DEFINING, FORMS, definition_in, require_traceable
from hbjax.models._parameters import declared, refuse_lost_parameters
from hbjax.models._trials import Trials, checked_progress
from hbjax.models._vectors import as_entries, entry_names, parameter_names, stacked


class CustomTrials(Trials, Defined):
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

    _space = ParameterSpace((), {})
    _traits = Traits(describes_waits=True)
    _takes_definitions = True
    _traceable: ClassVar[bool]  # set on a class once its function has been traced
    __signature__: ClassVar[inspect.Signature | None]  # what `help` shows
    _success_time = CustomSuccessTime
    # The values of the further parameters at which a built-in subclass is the harmonic model.
    _harmonic_at: ClassVar[dict[str, float] | None] = None
    # The trials that are over, and their successes. `after` adds them to an instance's `_leaves`.
    _offset: Operand = 0.0
    _successes_so_far: Operand = 0.0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        ranges = _inherited_ranges(cls)
        inherited = parameter_names(ranges)
        for name, interval, size in declared(cls, functools.partial(hasattr, CustomTrials)):
            ranges |= dict.fromkeys(cls._entries_of(name, size, ranges), interval)
        cls._leaves = tuple(ranges)
        # What is known of a parent need not hold of its child, so `_harmonic_at` is not inherited.
        cls._space = ParameterSpace(cls._leaves, ranges, vars(cls).get("_harmonic_at"))
        refuse_lost_parameters(cls, inherited, parameter_names(cls._leaves))
        has_own_constructor = cls.__init__ is not CustomTrials.__init__
        cls.__signature__ = None if has_own_constructor else _signature_of(cls)
        if definition := definition_in(cls):
            cls._definition = definition
            cls._traits = Traits(
                describes_waits=not definition.needs_successes,
                has_memory=definition.is_chain,
                reach=LONGEST if definition.probability else np.inf,
            )
            for name in DEFINING:
                setattr(cls, name, _pinned(cls, name))

    @classmethod
    def _entries_of(cls, name: str, size: int | None, known: Iterable[str]) -> Names:
        """The scalar entries of a declared parameter. A vector also gets its property here."""
        entries = (name,) if size is None else entry_names(name, size)
        inherited = tuple(x for x in known if parameter_names([x]) == (name,))
        if inherited not in ((), entries):
            raise TypeError(f"{cls.__name__}.{name} has another length than in its parent class")
        if size is not None:
            vector = lambda self: stacked(*(getattr(self, entry) for entry in entries))
            setattr(cls, name, property(vector))
        return entries

    def __init__(self, *args: Numbers, **kwargs: Numbers) -> None:
        require_complete(type(self))
        signature = _signature_of(type(self))
        try:
            values = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}{signature}: {error}") from None
        self._assign(**as_entries(values, self._space.names))

    def _flatten(self) -> tuple[list[Any], Names]:
        """The leaves differ between instances, so their names are the tree's structure."""
        return [getattr(self, name) for name in self._leaves], self._leaves

    @classmethod
    def _unflatten(cls, static: Names, leaves: Any) -> Self:
        return cls._make(_leaves=static, **dict(zip(static, leaves, strict=True)))

    def _domain(self) -> Iterator[Condition]:
        for name, interval in self._space.ranges.items():
            yield interval(name, getattr(self, name))

    @property
    def _rule(self) -> CustomRule:
        values = self._points(**{name: getattr(self, name) for name in self._space.names})
        return assemble(
            CustomRule,
            parameters=stacked(*values),
            offset=self._offset,
            earlier=self._successes_so_far,
            kind=type(self),
        )

    def _law(self, law: type[AnyLaw], **fields: object) -> AnyLaw:
        return with_labels_of(self, assemble(law, **vars(self._rule), **fields))

    def _checked(self, result: Tree) -> Tree:
        return result if is_traced(self, result) else checked(self._rule, result)

    def _waiting(self, l: Numbers, least: Numbers | None) -> Wait:
        law = super()._waiting(l, least)
        definition = self._definition
        if cast(CustomSuccessTime, law).most != 1:
            return law
        direct = SmoothFirstSuccess if definition.log_failure else SurvivalFirstSuccess
        return (CustomFirstSuccess if definition.probability else direct)._make(**vars(law))

    def _successes_argument(self, k: Numbers | None, call: str) -> Numbers:
        """A chain needs k, unless its author gave that a default. Other trials take none."""
        name = type(self).__name__
        if k is not None and not self._traits.has_memory:
            raise TypeError(f"the trials of {name} are independent, so {call} takes no k")
        if k is None and self._definition.needs_successes:
            raise TypeError(f"{name} is a chain, so {call} also needs k, the successes so far")
        return 0 if k is None else k

    def probability(self, m: Numbers, k: Numbers | None = None) -> Array:
        """The probability that trial m succeeds.

        Args:
            m: The trial, counted from 1. It broadcasts against the batch.
            k: In a chain, the successes before it, fewer than m. Other trials take none.

        Returns:
            The probabilities.

        Example:
            >>> import hbjax as hb
            >>> model = hb.WeibullTrials(1.0, 1.0, 2.0)  # P(K > k) = 1 / (1 + k**2)
            >>> round(float(model.probability(2)), 6)  # 1 - (1/5) / (1/2)
            0.6
        """
        return self._probability(m, self._successes_argument(k, "probability"))

    def log_survival(self, k: Numbers) -> Array:
        """The log-probability that none of the first k trials succeeds.

        Args:
            k: The number of trials. It broadcasts against the batch.

        Returns:
            log P(K > k), where K is the trial of the first success.

        Example:
            >>> import hbjax as hb
            >>> model = hb.WeibullTrials(1.0, 1.0, 2.0)  # P(K > k) = 1 / (1 + k**2)
            >>> round(float(model.log_survival(1)), 4)  # log 1/2
            -0.6931
        """
        return self.first_success().logsf(k)

    def after(self, n: Numbers, k: Numbers | None = None) -> Self:
        """The model of the trials that follow the first n, such as for a customer of age n.

        Args:
            n: The number of trials that are over.
            k: In a chain, their successes. Other trials take none.

        Returns:
            A model of the same class, with further leaves that count what is over.

        Example:
            >>> import hbjax as hb
            >>> model = hb.WeibullTrials(1.0, 1.0, 2.0)  # P(K > k) = 1 / (1 + k**2)
            >>> round(float(model.after(1).probability(1)), 6)
            0.6
        """
        return self._after(n, self._successes_argument(k, "after"))

    def _after(self, n: Numbers, k: Numbers) -> Self:
        moved_on = lambda before, more: plus(*self._points(before=before, n=more))
        past = {}
        if self._traits.has_memory:
            k, n = checked_progress(k, n, ("k", "n"))
            past["_successes_so_far"] = moved_on(self._successes_so_far, k)
        past["_offset"] = moved_on(self._offset, argument("n", n, whole))
        kind = type(self)
        return assemble(kind, **vars(self) | past | {"_leaves": _later_leaves(kind)})

    def count(self, n: Numbers) -> DiscreteLaw:
        """The law of S_n, the number of successes in n trials.

        Args:
            n: The number of trials. Static under `jit`.

        Returns:
            A law on 0, 1, ..., n.

        Example:
            >>> import hbjax as hb
            >>> model = hb.WeibullTrials(1.0, 1.0, 2.0)  # P(K > k) = 1 / (1 + k**2)
            >>> round(float(model.count(2).mean()), 6)  # 0.5 + 0.6
            1.1
        """
        n = argument("n", n, whole)
        longest = n if is_traced(n) else largest(n)
        most = static_size("n", longest, 0, LONGEST, "each trial is visited")
        law = ChainCount if self._traits.has_memory else CustomCount
        return self._law(law, n=n, size=max(round_up(most), 16))

    def _shown(self) -> Params:
        names = parameter_names(self._leaves)
        return {name: getattr(self, name) for name in names}


def _pinned(cls: type[CustomTrials], name: str) -> Callable[[CustomTrials, Numbers], Array]:
    """A public method, which stays that of `cls` when a child calls it through `super()`."""

    @functools.wraps(getattr(cls, name))
    def method(self: CustomTrials, *args: Numbers, **kwargs: Numbers) -> Array:
        model = self
        if definition_of(self) is not definition_of(cls):
            is_later = "_offset" in leaf_names(self)
            leaves = _later_leaves(cls) if is_later else leaf_names(cls)
            model = cls._make(**vars(self) | {"_leaves": leaves})
        return getattr(CustomTrials, name)(model, *args, **kwargs)

    return method


def _signature_of(kind: type[CustomTrials]) -> inspect.Signature:
    """A class's constructor takes its parameters, in the order in which they are declared."""
    by_place_or_name = inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = parameter_names(space_of(kind).names)
    return inspect.Signature([inspect.Parameter(name, by_place_or_name) for name in names])


def _inherited_ranges(cls: type[CustomTrials]) -> dict[str, Interval]:
    """The parameters of all a class's parents. An earlier parent's range wins."""
    ranges: dict[str, Interval] = {}
    for parent in cls.__bases__:
        if issubclass(parent, Estimable):
            for name, interval in space_of(parent).ranges.items():
                ranges.setdefault(name, interval)
    return ranges


def _later_leaves(kind: type[CustomTrials]) -> Names:
    """The leaves of a model some of whose trials are over."""
    past = ("_offset", "_successes_so_far") if traits_of(kind).has_memory else ("_offset",)
    return *space_of(kind).names, *past


def require_complete(kind: type[CustomTrials]) -> None:
    """Raise unless a user's class has parameters and a function that JAX can trace."""
    if not any(definition_of(kind)):
        raise TypeError(f"{kind.__name__} must define {FORMS}")
    if not space_of(kind).names:
        raise TypeError(f"{kind.__name__} has no parameter; declare one, as in `rate: hb.Unit`")
    if "_traceable" not in vars(kind):
        require_traceable(kind)
        kind._traceable = True


def _restore_later(kind: type[CustomTrials], fields: Params) -> CustomTrials:
    """Old pickles of a model from `after` call this."""
    return kind._make(**fields, _leaves=_later_leaves(kind))
