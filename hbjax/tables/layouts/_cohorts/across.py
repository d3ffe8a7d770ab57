"""Tables with a row for each data set, whose periods run across."""

import re

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import measures
from hbjax.tables.layouts._cohorts.periods import parse_label


def _is_whole_cohort(column: Column) -> bool:
    """Whether it is the start of shares, under a name such as "Signup"."""
    return column.position > 0 and bool(column.sample) and bool((column.figures == 1).all())


def _size_across(table: Table, family: list[Column]) -> Column | None:
    """Any other column of counts may be the sizes, which would change every figure."""
    is_counts = lambda c: c.is_numeric and not (c.figures % 1 > 0).any() and not c.is_date
    others = [c for c in table.free if is_counts(c) and not roles.is_identifier(c)]
    before = [c for c in others if c.position < family[0].position]
    if table.options.layout == "counts" and len(before) == 1 and roles.is_total(before[0]):
        return None
    repeated = [c for c in others if np.array_equal(c.figures, family[0].figures)]
    named = [c for c in others if c.says(known.SIZE) and (c in before or not roles.is_total(c))]
    named = [c for c in named if not parse_label(c.name)]
    if len(found := repeated[:1] or named) == 1:
        return table.assign(found[0], "size")
    if doubtful := found or before:
        raise roles.question(table, doubtful[0], "hold the sizes of the cohorts", "size")
    return None


def _ask_for_the_rest(table: Table, family: list[Column]) -> None:
    after = [c for c in table.free if c.position > family[-1].position and c.is_numeric]
    for column in after if table.holding("withdrawn", "censored") is None else []:
        if not (roles.is_total(column) or measures.looks_like_shares(column)):
            raise roles.question(table, column, "count those still waiting at the end", "censored")


def _refuse_other_periods(table: Table, family: list[Column]) -> None:
    for column in table.free:
        numbered = column.position > family[0].position and re.search(r"\d", column.name)
        if numbered and column.is_numeric and not measures.looks_like_shares(column):
            rest = [table.name_of(c) for c in table.free if c.position >= column.position]
            problem = f"column {column.name!r} is not worded as {family[-1].name!r} is"
            raise Question(problem, offer("if it is no period", ignore=rest))


def find_across(table: Table, label: Column | None, family: list[Column]) -> None:
    opening = [c for c in table.free if c.position < family[0].position and _is_whole_cohort(c)]
    opening = opening[-1:] * (table.options.layout == "survivors")
    family = [table.assign(c, "periods") for c in (*opening, *family) if c is not label]
    _refuse_other_periods(table, family)
    if label and not table.holding("group"):
        table.assign(label, "group")
    has_sizes = table.options.size is not None or _size_across(table, family)
    if table.options.layout == "counts" and not has_sizes:
        _ask_for_the_rest(table, family)
    table.row, table.across = "one data set, whose periods run across", True


def row_labels(table: Table, family: list[Column]) -> Column | None:
    """The column that names the rows, if the periods run across."""
    before = [c for c in table.free if not family or c.position < family[0].position]
    sized = lambda c: c.says(known.SIZE) or _is_whole_cohort(c)
    words = [c for c in before if not c.is_numeric and c.sample]
    # A segment that all rows share does not name them, but dates do, wherever they stand.
    dates = [c for c in table.free if c.is_date and c not in family and not c.has_blanks]
    words = [c for c in words if len(set(c.sample)) > 1] or dates or words
    numbers = [c for c in before if c.is_numeric and not sized(c)]
    preferred = [c for c in numbers if not roles.is_identifier(c)][:1] + words[:1]
    return min(preferred, key=lambda c: c.position, default=next(iter(numbers), None))
