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
        lists = {k: as_list(getattr(options, k)) for k in ("ignore", "missing")}
        longer: dict[str, Any] = {
            k: lists[k] + as_list(v) for k, v in self.options.items() if k in lists
        }
        return dataclasses.replace(options, **(self.options | longer))


def offer(when: str, **options: Any) -> Offer:
    return Offer(when, options)


class Question(ValueError):
    """Only the user can settle it. It is open if its text names a flag for them to fill in."""

    def __init__(self, problem: str, *offers: Offer) -> None:
        super().__init__(problem)
        self.offers = offers
        self.is_open = " --" in problem or not offers


def _obstacle(read: Callable[[Options], Any], options: Options, depth: int) -> tuple[str, bool]:
    """What speaks against these options, or ""; and whether it is only a doubt of the result."""
    try:
        read(options)
    except Question as question:
        offers = question.offers if depth and not question.is_open else ()
    except ValueError as error:
        return str(error), False
    else:
        return next(iter(options.doubts), ""), True
    found = [_obstacle(read, each.taken(options.as_given), depth - 1) for each in offers]
    return min(found, key=lambda obstacle: bool(obstacle[0]), default=("", False))


def _worded(problem: str, offers: list[Offer], obstacles: list[tuple[str, bool]]) -> str:
    # A doubt that remains whatever the answer does not come from the answer.
    is_apart = len(offers) > 1 and len(set(obstacles)) == 1 and obstacles[0][1]
    good = [x for x, (fault, _) in zip(offers, obstacles, strict=True) if is_apart or not fault]
    problem += "." * (not problem.endswith(("?", ".")))
    if good:
        return f"{problem} Pass {', or '.join(map(str, good))}"
    return problem if " --" in problem else f"{problem} No flag helps here: {obstacles[0][0]}"


def asking(read: Callable[[Options], Found], options: Options) -> Found:
    """`read(options)`, or a plain `ValueError` whose hints all lead to a plausible result."""
    try:
        return read(options)
    except ValueError as error:
        message, offers = str(error), list(getattr(error, "offers", ()))
    if offers:
        obstacles = [_obstacle(read, each.taken(options.as_given), _DEPTH) for each in offers]
        message = _worded(message, offers, obstacles)
    half = _LONGEST_MESSAGE // 2
    raise ValueError(
        message if len(message) <= 2 * half else f"{message[:half]}...{message[-half:]}"
    )
