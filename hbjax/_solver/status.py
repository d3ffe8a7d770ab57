"""What a fit found, for each data set."""

from __future__ import annotations

import enum

import numpy as np

from hbjax._core.types import Values


class Status(enum.IntEnum):
    """The outcome of a fit. `Fit.status` holds these as integers.

    Example:
        >>> Status(1).name, Status.BOUNDARY.valid
        ('BOUNDARY', True)
    """

    INTERIOR = 0
    BOUNDARY = 1
    CONSTANT_RATE = 2
    DEGENERATE = 3
    NO_DATA = 4
    BAD_DATA = 5
    NOT_CONVERGED = 6

    @property
    def valid(self) -> bool:
        """Whether the estimate is an ordinary member of the model."""
        return self <= Status.BOUNDARY

    @property
    def message(self) -> str:
        """What the status means for the estimates and their standard errors."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.INTERIOR: "An ordinary maximum.",
    Status.BOUNDARY: (
        "A parameter sits on the edge of its domain. It has no standard error, because the "
        "likelihood does not level off there; the other errors hold it at the edge."
    ),
    Status.CONSTANT_RATE: (
        "A constant success probability fits best, so w1 and w2 are infinite and have no "
        "standard errors. The model's hazard can only fall: a flat hazard is its limit, and a "
        "rising hazard is outside the model."
    ),
    Status.DEGENERATE: (
        "The data do not single out one set of parameters, so there are no standard errors. The "
        "best fit is a limit or is not unique, as when there is no success, no failure, no "
        "success after the first trial, one species, or only singletons."
    ),
    Status.NO_DATA: "The data set is empty, so there are no estimates or standard errors.",
    Status.BAD_DATA: (
        "The data hold a bad value or are impossible under the fixed parameters, so there are no "
        "estimates or standard errors."
    ),
    Status.NOT_CONVERGED: (
        "The optimizer did not reach a maximum, so there are no estimates or standard errors. "
        "Try the default optimizer, or more steps."
    ),
}


def status_counts(codes: Values) -> dict[Status, int]:
    """How often each status occurs, leaving out those that do not."""
    counts = np.bincount(np.ravel(codes), minlength=len(Status))
    return {status: int(counts[status]) for status in Status if counts[status]}


def describe_counts(codes: Values) -> str:
    """Such as "98 INTERIOR, 2 BOUNDARY"."""
    return ", ".join(f"{count:,} {status.name}" for status, count in status_counts(codes).items())
