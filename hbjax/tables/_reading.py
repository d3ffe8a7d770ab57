"""A reading, shown before anything is estimated from it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from hbjax._core.text import Table as Rows
from hbjax._core.text import as_text, printable, text_table
from hbjax.data import Cohorts, Sequences, WaitingTimes
from hbjax.tables._options import Options, as_flags
from hbjax.tables._plan import Plan, plan_of
from hbjax.tables._read import kept, options_for, read_all
from hbjax.tables._table import Table

_MOST_COLUMNS = 8
_OUTCOMES = {"event": ("stays", "left"), "censored": ("left", "stays")}


@dataclasses.dataclass(frozen=True, repr=False)
class Reading:
    """What `hb.inspect` gives. Print it.

    Attributes:
        data: What `hb.read` gives.
        plan: The `layout`, the `delimiter`, the `header`'s row, what one `row` stands for, the
            columns' `roles`, and the `options` of `hb.read` that repeat the reading.
        flags: Those options, as the command takes them.
        rows: The first rows as they were understood, under the columns' names and roles.
        totals: Such as "150 customers, 91 left".
        notes: How the file was read.
        warnings: What changes its meaning, or makes the result doubtful.
    """

    data: Any
    plan: Plan
    flags: str
    rows: Rows
    totals: str
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        plan = self.plan
        facts = {"Layout": plan.layout, "Split at": plan.delimiter, "Header in row": plan.header}
        facts |= {"Each row is": plan.row, "In all": self.totals}
        notes = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        blocks = [
            "\n".join(f"{name + ':':15}{printable(fact)}" for name, fact in facts.items() if fact),
            text_table(self.rows) if self.rows else "",
            "\n".join(as_text([printable(note)]) for note in notes),
            f"To read it exactly so again:\n{printable(self.flags)}",
        ]
        return "\n\n".join(filter(None, blocks))


def _totals(data: Any, options: Options) -> str:
    total = lambda values: f"{np.nansum(np.asarray(values, float)):,.0f}"
    if isinstance(data, Cohorts | WaitingTimes):
        active = data.active if isinstance(data, Cohorts) else np.sum(data._active()[1], axis=-1)
        size = np.fmax(data.size, active)  # a cohort that has just begun has no `size` yet
        text = f"{total(size)} {options.counted_as}"
        text += f", {'an unknown number' if np.isnan(active).any() else total(size - active)} left"
        if options.shares:
            text = f"shares of an unknown number, {1 - np.sum(active) / np.sum(size):.1%} left"
    elif isinstance(data, Sequences):
        words = ("values", "records") if options.layout == "records" else ("trials", "successes")
        text = f"{total(data.size)} {words[0]}, {total(data.successes)} {words[1]}"
    else:
        species = " to ".join(dict.fromkeys(total(f(data.n_species)) for f in (np.min, np.max)))
        text = f"{total(data.size)} {data._unit}, {species} species"
        text += " each" * bool(data.batch_shape)
    return f"{text}, in {len(data):,} data sets" if data.batch_shape else text


def _shown(value: Any, role: str) -> str:
    if value != value:
        return "-"
    if role in _OUTCOMES:
        return _OUTCOMES[role][int(value)]
    return (
        f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix("T00:00:00.000000")
    )


def _first_rows(head: Table) -> Rows:
    columns = [["row", "", *map(str, head.lines)]]
    for column in head.columns[:_MOST_COLUMNS]:
        role, values = head.roles.get(column, "not used"), head.understood.get(column.position)
        cells = column.texts if values is None else [_shown(x, role) for x in values]
        columns.append([printable(text)[:24] for text in (column.label, role, *cells)])
    return list(zip(*columns, strict=False))


def _repeats(source: Any, plan: Plan, data: Any) -> bool:
    try:
        again = read_all(source, Options(plan.layout, **plan.options)).data
    except ValueError:
        return False
    leaves = jax.tree.leaves(again), jax.tree.leaves(data)
    equal = (np.array_equal(*pair, equal_nan=True) for pair in zip(*leaves, strict=False))
    return again.labels == data.labels and all(equal)


def inspect_with(path: Any, options: Options) -> Reading:
    source = kept(path)
    found = read_all(source, options)
    if found.table is None:
        plan = Plan(options.layout, None, None, "", (), options.given() | options.settled)
    else:
        plan = plan_of(found.table)
    if not _repeats(source, plan, found.data):  # then those given do, since nothing is random
        plan = plan._replace(options=options.given())
    return Reading(
        data=found.data,
        plan=plan,
        flags=as_flags(plan.options),
        rows=_first_rows(found.head) if found.head else [],
        totals=_totals(found.data, options),
        notes=[note for note in options.notes if note not in options.warnings],
        warnings=[note for note in options.notes if note in options.warnings],
    )


def inspect(path: Any, layout: str, **options: Any) -> Reading:
    """Show how `hb.read` understands a file or a frame. It needs the extra `cli`.

    Args:
        path: As for `hb.read`.
        layout: Likewise.
        **options: Likewise. Where two readings fit, a `ValueError` asks which.

    Returns:
        A `Reading`, which prints the plan, the first rows as understood, the totals, and the flags
        that repeat it. `hb.read(path, layout, **reading.plan.options)` gives its `data` again.

    Example:
        >>> import io
        >>> file = io.BytesIO(b"id;tenure;churned\\n7;3;yes\\n8;12;no")
        >>> reading = inspect(file, "times")
        >>> reading.totals
        '2 subjects, 1 left'
        >>> reading.flags
        "--ignore id --time tenure --event churned --delimiter ';' --header 1"
    """
    return inspect_with(path, options_for("inspect", layout, options))
