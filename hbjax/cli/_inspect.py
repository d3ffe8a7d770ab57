"""`hbjax inspect`: how a file is read."""

import json
from typing import Any

from hbjax.cli._input import options_of, read_aloud
from hbjax.cli._output import write
from hbjax.tables import Options, Reading, inspect_with


def _quietly(path: Any, options: Options) -> Reading:
    """The notes go to standard error only if there is no reading to show them."""
    reading = inspect_with(path, options)
    options.notes.clear()
    return reading


def run(file: str, form: str, **flags: Any) -> None:
    reading = read_aloud(_quietly, file, options_of(flags))
    fields = reading.plan._asdict() | {"flags": reading.flags, "totals": reading.totals}
    fields |= {"rows": reading.rows, "notes": reading.notes, "warnings": reading.warnings}
    text = json.dumps(fields, indent=2) if form == "json" else repr(reading)
    write("table", {}, lambda: [text])
