"""What the reader asks when the evidence is weak. It offers only answers that it has tried."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from hbjax.tables._options import Options, as_flags, as_list

Found = TypeVar("Found")
# An answer may lead to another question, whose answers are tried in turn, so many times over.
_DEPTH = 2
_LONGEST_MESSAGE = 2000


class Offer(NamedTuple):
    when: str  # such as "if they are counts"
    options: dict[str, Any]

    def __str__(self) -> str:
        return f"{as_flags(self.options)} {self.when}"

    def taken(self, options: Options) -> Options:
        lists = {k: as_list(getattr(options, k)) for k in ("ignore", "missing", "where")}
        longer: dict[str, Any] = {
            k: lists[k] + as_list(v) for k, v in self.options.items() if k in lists
        }
        return dataclasses.replace(options, **(self.options | longer))


def offer(when: str, **options: Any) -> Offer:
    return Offer(when, options)


class Question(ValueError):
    """Only the user can settle it. An open one names in its text a flag for them to fill in."""

    def __init__(self, problem: str, *offers: Offer, is_open: bool = False) -> None:
        super().__init__(problem)
        self.offers, self.is_open = offers, is_open


class _Trial(NamedTuple):
    """What came of reading with an answer."""

    error: str = ""
    doubt: str = ""  # of a result that is not plausible

    @property
    def fault(self) -> str:
        return self.error or self.doubt


def _tried(read: Callable[[Options], Any], options: Options, depth: int) -> _Trial:
    try:
        read(options)
        return _Trial(doubt=next(iter(options.doubts), ""))
    except Question as question:
        if question.is_open or depth == 0:
            return _Trial()
        offers = question.offers
    except ValueError as error:
        return _Trial(error=str(error))
    trials = [_tried(read, each.taken(options.as_given), depth - 1) for each in offers]
    return _Trial() if _Trial() in trials else trials[0]


def _worded(question: Question, trials: list[_Trial]) -> str:
    # A doubt that is the same whatever the answer does not speak against any.
    same_doubt = len(trials) > 1 and len(set(trials)) == 1 and trials[0].doubt
    pairs = zip(question.offers, trials, strict=True)
    good = [str(each) for each, trial in pairs if same_doubt or not trial.fault]
    problem = str(question) + "." * (not str(question).endswith(("?", ".")))
    if good:
        return f"{problem} Pass {', or '.join(good)}"
    return problem if question.is_open else f"{problem} No flag helps here: {trials[0].fault}"


def asking(read: Callable[[Options], Found], options: Options) -> Found:
    """`read(options)`, or a plain `ValueError` whose hints all lead to a plausible result."""
    try:
        return read(options)
    except ValueError as error:
        problem = error.with_traceback(None)  # which would hold the whole table in memory
    message = str(problem)
    if isinstance(problem, Question) and problem.offers:
        trials = [_tried(read, each.taken(options.as_given), _DEPTH) for each in problem.offers]
        message = _worded(problem, trials)
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]}...{message[-_LONGEST_MESSAGE // 2 :]}"
    raise ValueError(message)
