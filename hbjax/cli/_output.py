"""Results as tables for a terminal, as CSV, or as JSON; and the messages beside them.

Results go to standard output, and messages to standard error. A command gives its result twice: as
`Fields` for programs, and as parts, which are sentences and tables for a person.
"""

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
# The library's advice names Python calls. These are the command's words for them.
_TRANSLATIONS = {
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
# For each layout: what the horizon counts, and what is forecast.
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
# Whose value each of these fields is.
VALUE_TITLES = {"lifetime_value": "a new customer", "base_value": "all active customers"}
# Columns by name, as CSV and JSON have them.
Fields: TypeAlias = dict[str, np.ndarray]


def names_with_limits(name: str) -> list[str]:
    """The names of the three fields of an estimate and its limits."""
    return [name, f"{name}_lower", f"{name}_upper"]


def fields_with_limits(name: str, figures: Iterable) -> Fields:
    """The three fields of `figures`, which are (estimate, lower, upper)."""
    return dict(zip(names_with_limits(name), map(np.asarray, figures), strict=True))


def say(text: str) -> None:
    """Print a message to standard error."""
    print(printable(text), file=sys.stderr)


def in_command_words(text: str) -> str:
    for python, command in _TRANSLATIONS.items():
        text = text.replace(python, command)
    return text


def advise(text: str) -> None:
    """Say a message of the library's, with flags in place of the Python calls that it names."""
    say(in_command_words(text))


def advise_once(notes: Iterable[str], said: Sequence[str]) -> None:
    """Give each of these notes once, unless it was already `said` on reading the file."""
    for note in dict.fromkeys(map(in_command_words, notes)):
        if note not in said:
            say(note)


def warn_of_misfit(data: Data, found: Misfit) -> None:
    """Give the verdict of the check, if some data set fails it."""
    if np.any(found.pvalue < SIGNIFICANCE):
        advise(verdict(type(data).__name__, found, lambda: row_names(data)))


def progress_console() -> Console:
    """The console for spinners and progress bars. It is silent unless a person is watching."""
    return Console(stderr=True, quiet=not sys.stderr.isatty())


def groups_of(labels: Sequence[str] | None) -> np.ndarray:
    """The field `group`: each data set's label, or a single None if there are no labels."""
    return np.array(labels, object) if labels else np.array([None])


def with_groups(groups: np.ndarray, columns: list[list[str]]) -> Table:
    """A table from columns that each start with their title, after a column of any groups."""
    named = [] if groups[0] is None else [["group", *map(printable, groups)]]
    return list(zip(*named, *columns, strict=True))


def _json_value(value: object) -> object:
    """JSON has no NaN or infinity: they become null, and the text that `float` reads back."""
    if not isinstance(value, float) or np.isfinite(value):
        return value
    if np.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"


def _csv_label(text: str) -> str:
    """A spreadsheet would run a label that starts like a formula; an apostrophe keeps it text."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if runs else text


def _write_csv(fields: Fields) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    shown = printable if sys.stdout.isatty() else str

    def cell(value: object) -> object:
        if isinstance(value, str):
            return shown(_csv_label(value))
        is_nan = value != value
        return "" if is_nan else value

    writer.writerow(map(cell, fields))
    for row in zip(*(v.tolist() for v in fields.values()), strict=True):
        writer.writerow(map(cell, row))


def _write_json(fields: Fields) -> None:
    rows = zip(*(v.tolist() for v in fields.values()), strict=True)
    objects = (json.dumps(dict(zip(fields, map(_json_value, row), strict=True))) for row in rows)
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


def _write_parts(parts: Sequence[str | Table]) -> None:
    for i, part in enumerate(parts):
        if i > 0:
            print()
        if isinstance(part, str):
            print(part)
        else:
            _write_table(part)


def write(form: str, fields: Fields, parts: Callable[[], Sequence[str | Table]]) -> None:
    """Print a result in the `form` of --format: the `fields` as CSV or JSON, or else `parts()`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files for other programs are UTF-8; a terminal shows what it can.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    if form == "table":
        _write_parts(parts())
    elif form == "json":
        _write_json(fields)
    else:
        _write_csv(fields)
    sys.stdout.flush()


def short(value: float) -> str:
    """A number to four digits, or with all its digits before the point if they are more."""
    return amount(value) if value >= 1000 else number(value, 4)
