"""Results as a table for a terminal, as CSV, or as JSON."""

import csv
import io
import json
import sys
from collections.abc import Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hbjax._core.text import number, printable, text_table
from hbjax.models import Model

# Laying out more rows than this takes `rich` longer than the fit took.
_RICH_ROWS = 200


def _json_value(value: object) -> object:
    """JSON has no NaN or infinity: they become null, and the text that `float` reads back."""
    if not isinstance(value, float) or np.isfinite(value):
        return value
    return None if np.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _csv_label(label: str | None) -> str:
    """A spreadsheet would run a label that starts like a formula; an apostrophe keeps it text."""
    text = label or ""
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
        else text
    )


def _table(
    labels: Sequence[str | None],
    figures: dict[str, np.ndarray],
    model: type[Model],
    fixed: set[str],
) -> list[list[str]]:
    columns = [["group", *map(printable, labels)]] if labels != [None] else []
    columns.append(["status", *figures["status"]])
    for name in model._names:
        columns.append([name, *map(number, figures[name])])
        if name not in fixed:
            columns.append(
                ["std. error", *(number(value, 4) for value in figures[f"{name}_stderr"])]
            )
    if (figures["status"] == "CONSTANT_RATE").any():
        columns.append(["p", *map(number, figures["p"])])
    columns.append(["loglik", *(number(value, 9) for value in figures["loglik"])])
    for name, title in [
        ("forecast", "forecast"),
        ("forecast_lower", "lower"),
        ("forecast_upper", "upper"),
    ]:
        if name in figures:
            columns.append([title, *(number(value, 4) for value in figures[name])])
    return [list(row) for row in zip(*columns, strict=True)]


def write(
    form: str,
    labels: Sequence[str | None],
    figures: dict[str, np.ndarray],
    model: type[Model],
    fixed: set[str],
) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files for other programs are UTF-8; a terminal shows what it can.
        sys.stdout.reconfigure(
            encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace"
        )
    names, rows = (
        ["group", *figures],
        zip(labels, *(v.tolist() for v in figures.values()), strict=True),
    )
    if form == "json":
        objects = (json.dumps(dict(zip(names, map(_json_value, row), strict=True))) for row in rows)
        print("[\n  " + ",\n  ".join(objects) + "\n]")
    elif form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(names)
        shown = printable if sys.stdout.isatty() else str
        writer.writerows(
            [shown(_csv_label(label)), *("" if v != v else v for v in values)]
            for label, *values in rows
        )
    elif sys.stdout.isatty() and len(labels) <= _RICH_ROWS:
        header, *body = _table(labels, figures, model, fixed)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for title in header:
            table.add_column(title, justify="left" if title in ("group", "status") else "right")
        for row in body:
            table.add_row(*map(Text, row))  # as `Text`, a label is never read as markup
        # No figure is cut to fit a narrow window.
        Console(
            width=max(
                Console().width, len(text_table([header, *body]).split("\n")[0]) + 2 * len(header)
            )
        ).print(table)
    else:
        print(text_table(_table(labels, figures, model, fixed)))
    sys.stdout.flush()
