"""What the user says about a file, and what the reader says back."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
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
    where: str | Sequence[str] | None = None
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
    header: int | None = None
    grace: Any = None
    observed: Name = None
    ranges: str | None = None
    still_active: bool = False
    ignore_case: bool = False

    def __post_init__(self) -> None:
        self.as_given = self  # a copy from before reading, which changes some of them
        self.used: set[str] = set()  # the options that had a say
        self.settled: dict[str, Any] = {}  # the values found for those that were left open
        self.doubts: list[str] = []  # the warnings that the result is not plausible
        self.notes: list[str] = []
        self.warnings: set[str] = set()  # the notes that change what the data mean
        self.shares = False  # whether survivors were shares of an unknown number
        self.counted_in: str | None = None  # the period, if dates or durations gave the times
        self.counted_as = "subjects"  # what a log's total is of
        self.dated = False  # whether the file has a calendar
        self.notional_size = 1.0  # what such shares are multiplied by
        self.series: np.ndarray | None = None  # the values behind records: (series, years)
        self.years: np.ndarray | None = None  # the time of each of their columns

    def given(self) -> dict[str, Any]:
        """Those that differ from their defaults."""
        fields = dataclasses.fields(self)[1:]
        values = ((field, getattr(self.as_given, field.name)) for field in fields)
        return {f.name: x for f, x in values if as_list(x) not in ([], as_list(f.default))}

    def use(self, name: str) -> Any:
        """An option's value, at a step where it has an effect."""
        self.used.add(name)
        return getattr(self, name)

    def settle(self, name: str, value: Any) -> Any:
        """The user's value, or else this one, which the plan then records."""
        if self.use(name) is None:
            self.settled[name] = value
            return value
        return getattr(self, name)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(text)
        self.warnings.add(text)

    def doubt(self, text: str) -> None:
        self.warn(text)
        self.doubts.append(text)


def listed(names: Sequence[Any], most: int = 6) -> str:
    shown = ", ".join(repr(name[:60] if isinstance(name, str) else name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def typed(flag: str, value: str) -> str:
    """A flag with its value, as a shell takes it."""
    joint = "=" if value.startswith("-") or flag == "missing" else " "
    return f"--{flag}{joint}{shlex.quote(value)}"


def as_flags(options: Mapping[str, Any]) -> str:
    """Options of `read`, as they are typed after the command."""
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if name == "filtered":
            words.append(typed(flag, "yes" if value else "no"))
        elif value is True:
            words.append(f"--{flag}")
        elif name in ("by", "ignore") and not any("," in str(x) for x in as_list(value)):
            words.append(typed(flag, ",".join(map(str, as_list(value)))))
        else:
            words += [typed(flag, str(each)) for each in as_list(value)]
    return " ".join(words)


def as_list(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)
