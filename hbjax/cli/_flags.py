"""The flags that say how to read a file, which several commands share."""

from collections.abc import Callable
from typing import Any

import click

LAYOUTS = {
    "times": "a row for each subject, with its waiting time or its start and end dates",
    "counts": "events by period",
    "survivors": "a survival curve, or a cohort triangle",
    "sequence": "a row for each trial, with its outcome",
    "records": "a series, in which to find the records",
    "abundances": "a count for each species, or a table of sites and species",
    "spectrum": "how many species have each abundance",
    "text": "plain text, whose words are the species",
}
# The layouts that each subcommand takes. `fit` takes those above.
WITH_CALENDAR = {"cohorts": "a log of start and end dates, or a cohort triangle, on its calendar"}
WITH_CALENDAR |= LAYOUTS
_INCIDENCES = {"incidences": "a table of plots, traps or genomes, and the species present in each"}
FORECAST = WITH_CALENDAR | _INCIDENCES
OF_SPECIES = {name: FORECAST[name] for name in ("abundances", "incidences", "spectrum", "text")}
OF_WAITS = {name: LAYOUTS[name] for name in ("times", "counts", "survivors")}


def layout_help(layouts: dict[str, str]) -> str:
    # click does not wrap a paragraph that starts with \b.
    return "\b\nLAYOUT is one of:\n" + "\n".join(f"  {k:11} {v}" for k, v in layouts.items())


def layout(layouts: dict[str, str]) -> Callable:
    return click.argument("layout", type=choice(*layouts), metavar="LAYOUT")


def choice(*names: str) -> click.Choice:
    return click.Choice(names, case_sensitive=False)


def flag(name: str, value: str | None, text: str, **more: Any) -> Callable:
    """An option with a `value`, which is how --help shows it, and with the help `text`."""
    return click.option(name, metavar=value, help=text, **more)


def switch(name: str, text: str) -> Callable:
    return click.option(name, is_flag=True, help=text)


def together(*decorators: Callable) -> Callable:
    """Several flags as one decorator. --help lists them in this order."""

    def apply(command: Callable) -> Callable:
        for decorate in reversed(decorators):
            command = decorate(command)
        return command

    return apply


form = click.option("--format", "form", type=choice("table", "csv", "json"), default="table")
_count = flag("--count", "COLUMN", "The counts, or the weight of each row.")
_id = flag("--id", "COLUMN", "The customers, whose rows are then merged; or a survey's units.")
_of_logs = together(
    _count,
    _id,
    flag("--grace", "DAYS", "With --id, the gap between two rows that still counts as staying."),
    switch(
        "--still-active", "Trust a status of active up to --until, whatever the row's end date."
    ),
    flag(
        "--event",
        "COLUMN[=A,B]",
        "The column that says the event happened, and the values that mean yes.",
    ),
    flag(
        "--censored",
        "COLUMN[=A,B]",
        "The column that says a subject was still waiting, and the values that mean yes.",
    ),
    flag("--start", "COLUMN", "The date on which a subject started."),
    flag("--end", "COLUMN", "The date on which it ended; empty if it has not."),
    flag("--until", "DATE", "The last day that the dates cover; by default their latest."),
    flag(
        "--period",
        None,
        "What dates are counted in; for a log, by default months.",
        type=choice("day", "week", "month", "quarter", "year"),
    ),
)
of_subjects = together(
    flag("--time", "COLUMN", "The times or periods. A column is a name, or a position from 1."),
    _of_logs,
    flag("--entry", "COLUMN", "The time after which a subject came under observation."),
    flag(
        "--observed",
        "COLUMN",
        "The period that each subject is in now. A time that reaches it is censored.",
    ),
    flag("--first", "N", "The number that the file gives the first trial, if not 1.", type=int),
)
_by = flag("--by", "COLUMNS", "Make a data set of each group in these columns.")
of_customers = together(_by, _of_logs)
units = flag("--units", "N|COLUMN", "For incidences: how many units each survey had.")
_value = flag(
    "--value", "COLUMN", "The outcomes, the series (or all), the species, or the abundances."
)
_merge = switch("--merge", "Add up the abundances of all sites, as one sample.")
_filtered = flag(
    "--filtered",
    "yes|no",
    "Whether singletons were removed; by default this is guessed.",
    type=bool,
)
_split = flag(
    "--split",
    "HOW",
    "Split records by calendar day or month, or none; split text into words or characters.",
)
of_species = together(_value, _count, _by, _id, units, _merge, _filtered, _split)
of_data_sets = together(
    _value,
    _by,
    switch("--pool", "Take all the data sets as one."),
    _merge,
    _filtered,
    switch("--lower", "Count record lows."),
    flag("--size", "N|COLUMN", "Subjects in each data set: for shares, or to censor the rest."),
    flag(
        "--unit",
        None,
        "The unit of the survivors. A renewal rate is a share of the period before.",
        type=choice("counts", "percent", "fraction", "renewal"),
    ),
    flag(
        "--ranges",
        None,
        "Whether a label such as 'Week 2-4' counts survivors at its start or its end.",
        type=choice("start", "end"),
    ),
    switch("--ignore-returns", "Hold survivors that rise at their lowest value so far."),
    _split,
)
of_files = together(
    flag("--ignore", "COLUMNS", "Leave these columns out. It may be repeated.", multiple=True),
    switch("--ignore-case", "Take labels that differ only in case or spacing as one."),
    flag(
        "--where",
        "COLUMN=A,B",
        "Keep only the rows with these values. It may be repeated.",
        multiple=True,
    ),
    switch("--transpose", "Swap rows and columns: periods run across, or species down."),
    flag("--missing", "CODE", "A code for a missing value. Repeat it for several.", multiple=True),
    flag(
        "--dates",
        None,
        "The order in a date such as 01/02/25.",
        type=choice("day-first", "month-first", "year-first"),
    ),
    flag("--sheet", "NAME", "The sheet of a workbook, by name or position."),
    flag("--skip", "N", "Rows to pass over at the top.", type=click.IntRange(0), default=0),
    flag("--header", "N", "The row that names the columns; 0 for none.", type=click.IntRange(0)),
    flag("--delimiter", "CHAR", "A character, or tab, space, spaces (two or more) or none."),
    flag("--decimal", None, "The decimal mark.", type=click.Choice([".", ","])),
    flag("--encoding", "NAME", "The encoding of a text file, such as cp1250."),
)
