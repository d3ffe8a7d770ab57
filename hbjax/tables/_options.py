"""What the user says about a file, and what the reader says back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

LAYOUTS = ("times", "counts", "survivors", "sequence", "records", "abundances", "spectrum", "text")


@dataclasses.dataclass
class Options:
    """The arguments of `read`, and the notes gathered while reading."""

    layout: str
    time: str | int | None = None
    count: str | int | None = None
    value: str | int | None = None
    censored: str | int | None = None
    event: str | int | None = None
    entry: str | int | None = None
    by: str | int | None = None
    sheet: str | int | None = None
    size: float | None = None
    first: int | None = None
    missing: Sequence[Any] = ()
    lower: bool = False
    pool: bool = False
    merge: bool = False
    ordered: bool = False
    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    shares: bool = False  # set when survivors were shares of an unknown number

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def listed(names: Sequence[Any], most: int = 6) -> str:
    shown = ", ".join(repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
