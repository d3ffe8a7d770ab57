"""Results as tables for a terminal, as CSV, or as JSON; and what is said beside them."""

import csv
import io
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from hbjax._core.labels import row_names
from hbjax._core.text import Table, amount, number, printable, text_table
from hbjax.data import Data
from hbjax.inference import SIGNIFICANCE, Misfit, verdict

# Laying out more rows than this takes `rich` longer than the fit took.
_RICH_ROWS = 200
# The library's advice, in the command's words.
_COMMANDS = {
    "see data.pool()": "see --pool",
    "Pool like cohorts,": "Pool like cohorts with --pool,",
    " If the data are shares, multiply them by the cohort's size.": "",
    "split the rows into groups with WaitingTimes.from_times(by=), and use hb.forecast": (
        "use `hbjax forecast times` with --by"
    ),
    "filtered=False": "--filtered no",
    "filtered=True": "--filtered yes",
    "dispersion=": "--dispersion",
    "another model=": "another --model",
    "check() of the fit says": "`hbjax fit` says",
    "ridge > 0": "--ridge",
    "hb.forecast(data)": "`hbjax forecast`",
    "hb.plot.hazard": "--plot",
    "hb.plot.accumulation": "--plot",
    "try WeibullTrials": "try --model weibull",
    "try PowerTrials": "try --model power",
    " hypothesis.records_permutation_test allows for ties.": "",
    "check() has": "--format csv has",
    "ask hb.outlook(data) instead": "use the layout `cohorts`",
    "as hb.Cohorts,": "in the layout `cohorts`,",
    "to_frame() has all": "--where picks others",
}
# What the horizon counts, and what is forecast.
WORDS = {
    "times": ("after period", "still active"),
    "survivors": ("after period", "still active"),
    "counts": ("after period", "still waiting"),
    "sequence": ("more trials", "successes"),
    "records": ("more values", "new records"),
    "abundances": ("more draws", "new species"),
    "incidences": ("more units", "new species"),
    "spectrum": ("more draws", "new species"),
    "text": ("more words", "new words"),
}
# Columns by name, as CSV and JSON have them.
Fields: TypeAlias = dict[str, np.ndarray]


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def in_command_words(text: str) -> str:
    for python, command in _COMMANDS.items():
        text = text.replace(python, command)
    return text


def advise(text: str) -> None:
    say(in_command_words(text))


def advise_anew(notes: Iterable[str], said: Sequence[str]) -> None:
    """Give each of these notes once, unless reading the file has."""
    for note in dict.fromkeys(map(in_command_words, notes)):
        if note not in said:
            say(note)


def judge(data: Data, found: Misfit) -> None:
    """Give the verdict of the check, if some data set fails it."""
    if np.any(found.pvalue < SIGNIFICANCE):
        advise(verdict(type(data).__name__, found, lambda: row_names(data)))


def progress_console() -> Console:
    return Console(stderr=True, quiet=not sys.stderr.isatty())


def groups_of(labels: Sequence[str] | None) -> np.ndarray:
    return np.array(labels, object) if labels else np.array([None])


def with_groups(groups: np.ndarray, columns: list[list[str]]) -> Table:
    """Columns, each under its title, as rows."""
    named = [] if groups[0] is None else [["group", *map(printable, groups)]]
    return list(zip(*named, *columns, strict=True))


def _json_value(value: object) -> object:
    """JSON has no NaN or infinity: they become null, and the text that `float` reads back."""
    if not isinstance(value, float) or np.isfinite(value):
        return value
    return None if np.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _csv_label(text: str) -> str:
    """A spreadsheet would run a label that starts like a formula; an apostrophe keeps it text."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if runs else text


def _write_csv(figures: Fields) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    shown = printable if sys.stdout.isatty() else str

    def cell(value: object) -> object:
        if isinstance(value, str):
            return shown(_csv_label(value))
        return "" if value != value else value

    writer.writerow(map(cell, figures))
    for row in zip(*(v.tolist() for v in figures.values()), strict=True):
        writer.writerow(map(cell, row))


def _write_json(figures: Fields) -> None:
    rows = zip(*(v.tolist() for v in figures.values()), strict=True)
    objects = (json.dumps(dict(zip(figures, map(_json_value, row), strict=True))) for row in rows)
    print("[\n  " + ",\n  ".join(objects) + "\n]")


def _write_table(rows: Table) -> None:
    if not sys.stdout.isatty() or len(rows) > _RICH_ROWS:
        print(text_table(rows))
        return
    table = RichTable(box=box.SIMPLE_HEAD, show_edge=False)
    for title in rows[0]:
        table.add_column(title, justify="left" if title in ("", "group", "status") else "right")
    for row in rows[1:]:
        table.add_row(*map(Text, row))  # as `Text`, a label is never read as markup
    # No figure is cut to fit a narrow window.
    width = max(map(len, text_table(rows).split("\n"))) + 2 * len(rows[0])
    Console(width=max(Console().width, width)).print(table)


def write(form: str, figures: Fields, parts: Callable[[], Sequence[str | Table]]) -> None:
    """`figures` are for programs, with the labels first; `parts` are for a person."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files for other programs are UTF-8; a terminal shows what it can.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    if form == "table":
        for i, part in enumerate(parts()):
            print(end="\n" * (i > 0))
            (print if isinstance(part, str) else _write_table)(part)  # type: ignore[arg-type]
    else:
        (_write_json if form == "json" else _write_csv)(figures)
    sys.stdout.flush()


def short(value: float) -> str:
    """Four digits, or all those before the point."""
    return amount(value) if value >= 1000 else number(value, 4)
