"""Results as a table for a terminal, as CSV, or as JSON."""

import csv
import io
import json
import sys
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hbjax._core.text import number, printable, text_table
from hbjax._core.types import Names

# Laying out more rows than this takes `rich` longer than the fit took.
_RICH_ROWS = 200
Labels: TypeAlias = Sequence[str | None]
Figures: TypeAlias = dict[str, np.ndarray]


def _json_value(value: object) -> object:
    """JSON has no NaN or infinity: they become null, and the text that `float` reads back."""
    if not isinstance(value, float) or np.isfinite(value):
        return value
    return None if np.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _csv_label(label: str | None) -> str:
    """A spreadsheet would run a label that starts like a formula; an apostrophe keeps it text."""
    text = label or ""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if runs else text


def _table(labels: Labels, figures: Figures, names: Names, fixed: set[str]) -> list[list[str]]:
    columns = [["group", *map(printable, labels)]] if labels != [None] else []
    columns.append(["status", *figures["status"]])
    for name in names:
        columns.append([name, *map(number, figures[name])])
        if name not in fixed:
            columns.append(["std. error", *(number(x, 4) for x in figures[f"{name}_stderr"])])
    if (figures["status"] == "CONSTANT_RATE").any():
        columns.append(["p", *map(number, figures["p"])])
    columns.append(["loglik", *(number(value, 9) for value in figures["loglik"])])
    for name in ("forecast", "forecast_lower", "forecast_upper"):
        if name in figures:
            columns.append(
                [name.removeprefix("forecast_"), *(number(value, 4) for value in figures[name])]
            )
    return [list(row) for row in zip(*columns, strict=True)]


def write(form: str, labels: Labels, figures: Figures, parameters: Names, fixed: set[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files for other programs are UTF-8; a terminal shows what it can.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    names = ["group", *figures]
    rows = zip(labels, *(v.tolist() for v in figures.values()), strict=True)
    if form == "json":
        objects = (json.dumps(dict(zip(names, map(_json_value, row), strict=True))) for row in rows)
        print("[\n  " + ",\n  ".join(objects) + "\n]")
    elif form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(names)
        shown = printable if sys.stdout.isatty() else str
        for label, *values in rows:
            writer.writerow([shown(_csv_label(label)), *("" if v != v else v for v in values)])
    elif sys.stdout.isatty() and len(labels) <= _RICH_ROWS:
        header, *body = _table(labels, figures, parameters, fixed)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for title in header:
            table.add_column(title, justify="left" if title in ("group", "status") else "right")
        for row in body:
            table.add_row(*map(Text, row))  # as `Text`, a label is never read as markup
        # No figure is cut to fit a narrow window.
        width = len(text_table([header, *body]).split("\n")[0]) + 2 * len(header)
        Console(width=max(Console().width, width)).print(table)
    else:
        print(text_table(_table(labels, figures, parameters, fixed)))
    sys.stdout.flush()
