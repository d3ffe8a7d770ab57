"""`hb.inspect`, which shows how a file is read before anything is estimated from it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from hbjax._core.text import Table as TextRows
from hbjax._core.text import as_text, printable, text_table
from hbjax.data import Cohorts, Sequences, WaitingTimes, form_of, unit_of
from hbjax.tables._options import DEFAULTS, Options, as_flags
from hbjax.tables._pipeline import read_all, rereadable
from hbjax.tables._plan import Plan, plan_of
from hbjax.tables._table import Table

# The preview is cut to this many columns, of this many characters, to fit a screen.
_PREVIEW_COLUMNS = 8
_PREVIEW_WIDTH = 24
# What the preview shows for 0 and for 1 in a column of flags, by the column's role.
_FLAG_WORDS = {"event": ("stays", "left"), "censored": ("left", "stays")}


@dataclasses.dataclass(frozen=True, repr=False)
class Reading:
    """An account of how a file was read, to check before trusting the data. Print it.

    `hb.inspect` makes it.

    Attributes:
        data: The data, as `hb.read` returns them.
        plan: The decisions as plain values: the `layout`, the `delimiter`, the `header`'s row, what
            one `row` stands for, the columns' `roles`, and the `options` of `hb.read` that repeat
            the reading.
        flags: The options of the plan, as the command takes them.
        rows: The first rows as they were understood, under the columns' names and roles.
        totals: What the data add up to, such as "150 customers, 91 left".
        notes: Sentences on how the file was read.
        warnings: Sentences on what changes its meaning, or makes the result hard to believe.

    Example:
        >>> import io
        >>> reading = inspect(io.BytesIO(b"tenure,churned\\n3,yes\\n12,no"), "times")
        >>> reading.plan.roles
        (('tenure', 'time'), ('churned', 'event'))
        >>> reading.warnings
        []
    """

    data: Any
    plan: Plan
    flags: str
    rows: TextRows
    totals: str
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        facts = {
            "Layout:": self.plan.layout,
            "Split at:": self.plan.delimiter,
            "Header in row:": self.plan.header,
            "Each row is:": self.plan.row,
            "In all:": self.totals,
        }
        notes = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        blocks = [
            "\n".join(f"{name:15}{printable(fact)}" for name, fact in facts.items() if fact),
            text_table(self.rows) if self.rows else "",
            "\n".join(as_text([printable(note)]) for note in notes),
            f"To read it exactly so again:\n{printable(self.flags)}",
        ]
        return "\n\n".join(filter(None, blocks))


def _total(values: Any) -> str:
    """The sum of the values that are not NaN, as a whole number in text."""
    return f"{np.nansum(np.asarray(values, float)):,.0f}"


def _totals_of_subjects(data: Cohorts | WaitingTimes, options: Options) -> str:
    """How many subjects there are, and how many of them left."""
    if isinstance(data, Cohorts):
        active = data.active
    else:
        _, active_by_age = form_of(data).active()
        active = np.sum(active_by_age, axis=-1)
    size = np.fmax(data.size, active)  # a cohort that has just begun has no `size` yet
    if options.shares:
        return f"shares of an unknown number, {1 - np.sum(active) / np.sum(size):.1%} left"
    left = "an unknown number" if np.isnan(active).any() else _total(size - active)
    return f"{_total(size)} {options.counted_as}, {left} left"


def _totals_of_species(data: Any) -> str:
    """How many draws or units there are, and how many species each sample has."""
    fewest = _total(np.min(data.n_species))
    most = _total(np.max(data.n_species))
    species = fewest if fewest == most else f"{fewest} to {most}"
    each = " each" if data.batch_shape else ""
    return f"{_total(data.size)} {unit_of(data)}, {species} species{each}"


def _totals(data: Any, options: Options) -> str:
    """What the data add up to, for the user to compare with what they know."""
    if isinstance(data, Cohorts | WaitingTimes):
        text = _totals_of_subjects(data, options)
    elif not isinstance(data, Sequences):
        text = _totals_of_species(data)
    elif options.layout == "records":
        text = f"{_total(data.size)} values, {_total(data.successes)} records"
    else:
        text = f"{_total(data.size)} trials, {_total(data.successes)} successes"
    return f"{text}, in {len(data):,} data sets" if data.batch_shape else text


def _value_as_text(value: Any, role: str) -> str:
    """A parsed number, date or flag as the preview shows it."""
    if value != value:  # NaN or NaT
        return "-"
    if role in _FLAG_WORDS:
        return _FLAG_WORDS[role][int(value)]
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).removesuffix("T00:00:00.000000")


def _preview(first_rows: Table) -> TextRows:
    """The first rows as they were understood, under a row of names and one of roles."""
    columns = [["row", "", *map(str, first_rows.lines)]]
    for column in first_rows.columns[:_PREVIEW_COLUMNS]:
        role = first_rows.roles.get(column, "not used")
        values = first_rows.preview.get(column.position)
        cells = column.texts if values is None else [_value_as_text(x, role) for x in values]
        columns.append([printable(text)[:_PREVIEW_WIDTH] for text in (column.label, role, *cells)])
    return list(zip(*columns, strict=False))


def _gives_same_data(source: Any, plan: Plan, data: Any) -> bool:
    """Whether reading the source again with the plan's options gives these data."""
    try:
        again = read_all(source, Options(plan.layout, **plan.options)).data
    except ValueError:
        return False
    if again.labels != data.labels:
        return False
    pairs = zip(jax.tree.leaves(again), jax.tree.leaves(data), strict=False)
    return all(np.array_equal(new, old, equal_nan=True) for new, old in pairs)


def inspect_with(path: Any, options: Options) -> Reading:
    """Read a file with these options, and return the account of it."""
    source = rereadable(path)
    result = read_all(source, options)
    if result.table is None:
        explicit = options.given() | options.settled
        plan = Plan(options.layout, delimiter=None, header=None, row="", roles=(), options=explicit)
    else:
        plan = plan_of(result.table)
    if not _gives_same_data(source, plan, result.data):
        # The user's own options always repeat the reading, since nothing in it is random.
        plan = plan._replace(options=options.given())
    return Reading(
        data=result.data,
        plan=plan,
        flags=as_flags(plan.options),
        rows=_preview(result.first_rows) if result.first_rows else [],
        totals=_totals(result.data, options),
        notes=[note for note in options.notes if note not in options.warnings],
        warnings=[note for note in options.notes if note in options.warnings],
    )


def inspect(path: Any, layout: str, **options: Any) -> Reading:
    """Show how `hb.read` understands a file or a data frame, so that you can check it.

    It needs the extra `cli`. Warnings are not raised, but kept in the result.

    Args:
        path: A path, an open binary file, a data frame or a sparse matrix.
        layout: What the file holds, such as "times" or "abundances". `hb.read` lists the layouts.
        **options: Any of the keyword arguments of `hb.read`, which describes each of them.

    Returns:
        A `Reading`, which prints the plan, the first rows as understood, the totals, and the flags
        that repeat it. `hb.read(path, layout, **reading.plan.options)` gives its `data` again.

    Raises:
        ValueError: If the file has a fault, or if two readings fit. The message then asks which.
        TypeError: If `hb.read` has no such option.

    Example:
        >>> import io
        >>> file = io.BytesIO(b"id;tenure;churned\\n7;3;yes\\n8;12;no")
        >>> reading = inspect(file, "times")
        >>> reading.totals
        '2 subjects, 1 left'
        >>> reading.flags
        "--ignore id --time tenure --event churned --delimiter ';' --header 1"
    """
    for name in options:
        if name not in DEFAULTS:
            raise TypeError(f"inspect has no option {name!r}; it has {', '.join(DEFAULTS)}")
    return inspect_with(path, Options(layout, **options))
