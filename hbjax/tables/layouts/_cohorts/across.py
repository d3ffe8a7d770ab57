"""Tables with a row for each data set, whose periods run across."""

import re

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column, has_fractions
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import measures
from hbjax.tables.layouts._cohorts.periods import parse_label


def _is_whole_cohort(column: Column) -> bool:
    """Whether a column is 100% throughout: the start of shares, under a name such as "Signup"."""
    return column.position > 0 and bool(column.sample) and bool((column.sample_numbers == 1).all())


def _could_be_counts(column: Column) -> bool:
    """Whether a column of numbers holds whole ones that are neither dates nor ids."""
    is_label = column.is_date or roles.is_identifier(column)
    return not has_fractions(column.sample_numbers) and not is_label


def _find_sizes(table: Table, first_period: Column) -> Column | None:
    """Find the column of the cohorts' sizes: one that repeats the first period, or is named so.

    Any other column of counts before the periods is asked about, since as the sizes it would
    change every figure.
    """
    counts = list(filter(_could_be_counts, table.unassigned_numeric))
    leading = [column for column in counts if column.position < first_period.position]
    # Before events, "Total" is their sum.
    if table.options.layout == "counts" and len(leading) == 1 and roles.is_total(leading[0]):
        return None

    def is_named_as_size(column: Column) -> bool:
        is_closing_total = roles.is_total(column) and column not in leading
        is_period = parse_label(column.name) is not None  # such as "Users 3"
        return column.name_has(vocabulary.SIZE) and not is_closing_total and not is_period

    copies = [c for c in counts if np.array_equal(c.sample_numbers, first_period.sample_numbers)]
    likely = copies[:1] or list(filter(is_named_as_size, counts))
    if len(likely) == 1:
        return table.assign(likely[0], "size")
    if possible := likely or leading:
        raise roles.role_question(table, possible[0], "hold the sizes of the cohorts", "size")
    return None


def _ask_about_closing_counts(table: Table, last_period: Column) -> None:
    """Ask whether a column of counts after the last period holds those who were still waiting."""
    if table.column_for("withdrawn", "censored") is not None:
        return
    for column in table.unassigned:
        if column.position <= last_period.position or not column.is_numeric:
            continue
        if not (roles.is_total(column) or measures.looks_like_shares(column)):
            does = "count those still waiting at the end"
            raise roles.role_question(table, column, does, "censored")


def _ask_about_stray_periods(table: Table, periods: list[Column]) -> None:
    """Ask about a column such as "Wk 3" after "Month 1", which may be a period that was missed."""
    for column in table.unassigned:
        is_numbered = column.position > periods[0].position and re.search(r"\d", column.name)
        if is_numbered and column.is_numeric and not measures.looks_like_shares(column):
            rest = [table.name_of(c) for c in table.unassigned if c.position >= column.position]
            problem = f"column {column.name!r} is not worded as {periods[-1].name!r} is"
            raise AmbiguousInput(problem, offer("if it is no period", ignore=rest))


def assign_across(table: Table, side: Column | None, headed: list[Column]) -> None:
    """Assign the roles, given the column that names the rows and the columns of the periods."""
    if table.options.layout == "survivors":
        leading = [column for column in table.unassigned if column.position < headed[0].position]
        starts = list(filter(_is_whole_cohort, leading))
        headed = starts[-1:] + headed
    periods = [table.assign(column, "periods") for column in headed if column is not side]
    _ask_about_stray_periods(table, periods)
    if side and not table.column_for("group"):
        table.assign(side, "group")
    has_sizes = table.options.size is not None or _find_sizes(table, periods[0])
    if table.options.layout == "counts" and not has_sizes:
        _ask_about_closing_counts(table, periods[-1])
    table.row_meaning = "one data set, whose periods run across"
    table.across = True


def find_side_column(table: Table, headed: list[Column]) -> Column | None:
    """The column that would name the rows, if the periods are the columns `headed`.

    It is the leftmost before them that holds words, or numbers that are neither sizes nor ids.
    An id serves if there is nothing else.
    """
    leading = [c for c in table.unassigned if not headed or c.position < headed[0].position]
    words = [column for column in leading if not column.is_numeric and column.sample]
    # A segment that all rows share does not name them, but dates do, wherever they stand.
    varying = [column for column in words if column.n_values > 1]
    dates = [c for c in table.unassigned if c.is_date and c not in headed and not c.has_blanks]
    texts = varying or dates or words
    numbers = [
        column
        for column in leading
        if column.is_numeric and not (column.name_has(vocabulary.SIZE) or _is_whole_cohort(column))
    ]
    not_ids = [column for column in numbers if not roles.is_identifier(column)]
    if preferred := not_ids[:1] + texts[:1]:
        return min(preferred, key=lambda column: column.position)
    return numbers[0] if numbers else None
