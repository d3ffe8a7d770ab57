"""What the user says about a file, and what the reader says back."""

import dataclasses
import shlex
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Name: TypeAlias = str | int | None  # of a column, or its position from 1
# These may be tables of sites by species, which are read either way round.
SITE_LAYOUTS = "abundances", "incidences"


@dataclasses.dataclass
class Options:
    """The arguments of `read`, and after them what was found while reading."""

    layout: str
    time: Name = None
    count: Name = None
    value: Name = None
    censored: Name = None
    event: Name = None
    entry: Name = None
    start: Name = None
    end: Name = None
    by: Name | Sequence[Name] = None
    ignore: Name | Sequence[Name] = ()
    where: str | None = None
    sheet: Name = None
    size: float | str | None = None
    unit: str | None = None
    first: int | None = None
    until: Any = None
    period: str | None = None
    dates: str | None = None
    split: str | None = None
    missing: Sequence[Any] = ()
    transpose: bool = False
    ignore_returns: bool = False
    lower: bool = False
    pool: bool = False
    merge: bool = False
    ordered: bool = False
    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    id: Name = None
    units: float | str | None = None
    filtered: bool | None = None

    def __post_init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: set[str] = set()  # the notes that change what the data mean
        self.shares = False  # whether survivors were shares of an unknown number
        self.counted_in: str | None = None  # the period, if dates or durations gave the times
        self.dated = False  # whether the file has a calendar
        self.notional_size = 1.0  # what such shares are multiplied by
        self.series: np.ndarray | None = None  # the values behind records: (series, years)
        self.years: np.ndarray | None = None  # the time of each of their columns

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(text)
        self.warnings.add(text)


def listed(names: Sequence[Any], most: int = 6) -> str:
    shown = ", ".join(repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def typed(flag: str, value: str) -> str:
    """A flag with its value, as a shell takes it."""
    return f"--{flag}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"


def as_list(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)
