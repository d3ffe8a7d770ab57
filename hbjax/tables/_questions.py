"""What the reader asks when the evidence is weak. It offers only answers that it has tried."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from hbjax.tables._options import Options, as_flags, as_list

Result = TypeVar("Result")
# An answer may lead to another question, whose answers are tried in turn, up to this depth.
_FOLLOW_UP_DEPTH = 2
# A longer message loses its middle, so that a very wide table does not flood the screen.
_LONGEST_MESSAGE = 2000
# An answer adds to the user's values of these options, where it replaces those of the others.
_REPEATABLE = ("ignore", "missing", "where")


class Offer(NamedTuple):
    """One possible answer to a question about a file."""

    when: str  # the case in which it is right, such as "if they are counts"
    options: dict[str, Any]  # the options of `read` that say so

    def __str__(self) -> str:
        return f"{as_flags(self.options)} {self.when}"

    def added_to(self, options: Options) -> Options:
        """A fresh copy of `options` that includes this answer."""
        changes = dict(self.options)
        for name in _REPEATABLE:
            if name in changes:
                changes[name] = as_list(getattr(options, name)) + as_list(changes[name])
        return dataclasses.replace(options, **changes)


def offer(when: str, **options: Any) -> Offer:
    """Make an answer, as in `offer("if they are counts", unit="counts")`."""
    return Offer(when, options)


class AmbiguousInput(ValueError):
    """A question about the file that only the user can settle.

    Attributes:
        offers: The possible answers.
        names_a_flag: Whether the text itself names a flag whose value the user must fill in. The
            question then has an answer even if no offer works.
    """

    def __init__(self, problem: str, *offers: Offer, names_a_flag: bool = False) -> None:
        super().__init__(problem)
        self.offers = offers
        self.names_a_flag = names_a_flag


class _Attempt(NamedTuple):
    """What came of reading the file with one answer. Both fields are empty if all went well."""

    error: str = ""  # why the reading failed
    implausible: str = ""  # the first warning that its result is hard to believe

    @property
    def fault(self) -> str:
        return self.error or self.implausible


def _attempt(read: Callable[[Options], Any], options: Options, depth: int) -> _Attempt:
    """Read with these options, and follow up to `depth` further questions."""
    try:
        read(options)
        return _Attempt(implausible=next(iter(options.implausible), ""))
    except AmbiguousInput as question:
        if question.names_a_flag or depth == 0:
            return _Attempt()
        offers = question.offers
    except ValueError as error:
        return _Attempt(error=str(error))
    attempts = [_attempt(read, each.added_to(options.as_given), depth - 1) for each in offers]
    return attempts[0] if all(attempt.fault for attempt in attempts) else _Attempt()


def _message(question: AmbiguousInput, attempts: list[_Attempt]) -> str:
    """Word the question, with those of its offers that worked."""
    # A warning that is the same whatever the answer does not speak against any.
    same_warning = len(attempts) > 1 and len(set(attempts)) == 1 and attempts[0].implausible
    hints = [
        str(answer)
        for answer, attempt in zip(question.offers, attempts, strict=True)
        if same_warning or not attempt.fault
    ]
    problem = str(question)
    if not problem.endswith(("?", ".")):
        problem += "."
    if hints:
        return f"{problem} Pass {', or '.join(hints)}"
    if question.names_a_flag:
        return problem
    return f"{problem} No flag helps here: {attempts[0].fault}"


def read_or_ask(read: Callable[[Options], Result], options: Options) -> Result:
    """Return `read(options)`, or raise a plain `ValueError` whose hints have all been tried."""
    try:
        return read(options)
    except ValueError as error:
        problem = error.with_traceback(None)  # a traceback would hold the whole table in memory
    message = str(problem)
    if isinstance(problem, AmbiguousInput) and problem.offers:
        attempts = [
            _attempt(read, answer.added_to(options.as_given), _FOLLOW_UP_DEPTH)
            for answer in problem.offers
        ]
        message = _message(problem, attempts)
    if len(message) > _LONGEST_MESSAGE:
        half = _LONGEST_MESSAGE // 2
        message = f"{message[:half]}...{message[-half:]}"
    raise ValueError(message)
