"""Reading the command's file, and telling how it was read."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

from hbjax._values.cells import any_number
from hbjax.cli._output import progress_console, say
from hbjax.tables import Options

Found = TypeVar("Found")


def options_of(flags: dict[str, Any]) -> Options:
    """The options of reading, from the flags that are left once a command has taken its own."""
    # A list of missing codes with commas is split, unless it is one number.
    parts = lambda code: [code] if any_number(code) is not None else code.split(",")
    flags["missing"] = tuple(part for code in flags["missing"] for part in parts(code))
    return Options(**flags)


def read_with_notes(reader: Callable[[Any, Options], Found], file: str, options: Options) -> Found:
    """Read the file, and then say how it was read, even if that failed. Warnings come last."""
    try:
        with progress_console().status("Reading"):
            return reader(sys.stdin.buffer if file == "-" else file, options)
    finally:
        for note in sorted(options.notes, key=lambda note: note in options.warnings):
            say(f"Warning: {note}" if note in options.warnings else note)
