"""What the user says about a file, and what the reader says back."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

# A column or a sheet, by its name or by its position from 1.
Name: TypeAlias = str | int | None
Names: TypeAlias = Name | Sequence[Name]
# These layouts may be tables of sites by species, which are read either way round.
SITE_LAYOUTS = ("abundances", "incidences")
# A message shows at most this many characters of a cell or a name.
LONGEST_QUOTE = 60


@dataclasses.dataclass
class Options:
    """The arguments of `read`, which documents them, and what was found while reading."""

    layout: str
    time: Name = None
    count: Name = None
    value: Name = None
    censored: Name = None
    event: Name = None
    entry: Name = None
    start: Name = None
    end: Name = None
    by: Names = None
    ignore: Names = ()
    where: str | Sequence[str] | None = None
    sheet: Name = None
    size: float | str | None = None
    unit: str | None = None
    first: int | None = None
    until: Any = None
    period: str | None = None
    dates: str | None = None
    split: str | None = None
    missing: Any = ()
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
        # What became of the options.
        self.as_given = self  # replaced by a copy before reading, which changes some of them
        self.used: set[str] = set()  # the names of those that had an effect
        self.settled: dict[str, Any] = {}  # the values found for those that were left open

        # What the user is told.
        self.notes: list[str] = []  # every message, in order
        self.warnings: set[str] = set()  # the notes that change what the data mean
        self.implausible: list[str] = []  # the warnings that the result is hard to believe

        # What the command needs to know about the data.
        self.shares = False  # whether survivors were shares of an unknown number
        self.notional_size = 1.0  # what such shares are multiplied by
        self.counted_in: str | None = None  # the period, if dates or durations gave the times
        self.counted_as = "subjects"  # the word for what a log counts, such as "customers"
        self.dated = False  # whether the file has a calendar
        self.series: np.ndarray | None = None  # the values behind records, by series and year
        self.years: np.ndarray | None = None  # the time of each column of `series`

    def given(self) -> dict[str, Any]:
        """The options that the user set to something other than their defaults."""
        values = {name: getattr(self.as_given, name) for name in DEFAULTS}
        return {
            name: value
            for name, value in values.items()
            if as_list(value) not in ([], as_list(DEFAULTS[name]))
        }

    def use(self, name: str) -> Any:
        """Return an option's value, and record that it had an effect."""
        self.used.add(name)
        return getattr(self, name)

    def settle(self, name: str, value: Any) -> Any:
        """Return the user's value of an option, or else `value`, which the plan then records."""
        if self.use(name) is None:
            self.settled[name] = value
            return value
        return getattr(self, name)

    def note(self, text: str) -> None:
        """Tell the user, once, something about how the file was read."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Tell the user of something that changes what the data mean."""
        self.note(text)
        self.warnings.add(text)

    def tell(self, text: str, *, warn: bool) -> None:
        """Give a warning if `warn` is true, and otherwise a note."""
        if warn:
            self.warn(text)
        else:
            self.note(text)

    def warn_implausible(self, text: str) -> None:
        """Warn that the result is hard to believe. No hint that leads to it is offered."""
        self.warn(text)
        self.implausible.append(text)


# The name and the default of every option.
DEFAULTS = {
    field.name: field.default for field in dataclasses.fields(Options) if field.name != "layout"
}


def listed(names: Sequence[Any], most: int = 6) -> str:
    """Quote the first `most` names for a message, and count the rest."""
    shortened = [name[:LONGEST_QUOTE] if isinstance(name, str) else name for name in names[:most]]
    text = ", ".join(map(repr, shortened))
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def as_flag(flag: str, value: str) -> str:
    """Write one flag with its value, quoted for a shell."""
    # After a space, a value such as -99 would look like another flag.
    joint = "=" if value.startswith("-") or flag == "missing" else " "
    return f"--{flag}{joint}{shlex.quote(value)}"


def as_flags(options: Mapping[str, Any]) -> str:
    """Write options of `read` as they are typed after the command."""
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        texts = [str(each) for each in as_list(value)]
        if name == "filtered":
            words.append(as_flag(flag, "yes" if value else "no"))
        elif value is True:
            words.append(f"--{flag}")
        elif name in ("by", "ignore") and not any("," in text for text in texts):
            words.append(as_flag(flag, ",".join(texts)))
        else:
            words += [as_flag(flag, text) for text in texts]
    return " ".join(words)


def as_list(value: Any) -> list[Any]:
    """The values of an option that may be None, one value or several."""
    if value is None:
        return []
    return [value] if np.ndim(value) == 0 else list(value)
