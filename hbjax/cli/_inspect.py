"""`hbjax inspect`: how a file is read."""

import json
from typing import Any

from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import write
from hbjax.tables import Options, Reading, inspect_with


def _quietly(path: Any, options: Options) -> Reading:
    """Inspect a file. The reading shows the notes, so they are said only if it fails."""
    reading = inspect_with(path, options)
    options.notes.clear()
    return reading


def run(file: str, form: str, **flags: Any) -> None:
    reading = read_with_notes(_quietly, file, options_of(flags))
    fields = reading.plan._asdict() | {"flags": reading.flags, "totals": reading.totals}
    fields |= {"rows": reading.rows, "notes": reading.notes, "warnings": reading.warnings}
    text = json.dumps(fields, indent=2) if form == "json" else repr(reading)
    write("table", {}, lambda: [text])
