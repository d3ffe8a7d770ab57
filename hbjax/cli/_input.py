"""Reading the command's file, and telling how it was read."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

from hbjax._values.cells import any_number
from hbjax.cli._output import progress_console, say
from hbjax.tables import Options

Found = TypeVar("Found")


def options_of(flags: dict[str, Any]) -> Options:
    # A list of missing codes with commas is split, unless it is one number.
    parts = lambda code: [code] if any_number(code) is not None else code.split(",")
    flags["missing"] = tuple(part for code in flags["missing"] for part in parts(code))
    return Options(**flags)


def read_aloud(reader: Callable[[Any, Options], Found], file: str, options: Options) -> Found:
    try:
        with progress_console().status("Reading"):
            return reader(sys.stdin.buffer if file == "-" else file, options)
    finally:
        for note in sorted(options.notes, key=options.warnings.__contains__):
            say(f"Warning: {note}" if note in options.warnings else note)
