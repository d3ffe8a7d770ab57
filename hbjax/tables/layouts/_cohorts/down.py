"""Tables whose periods run down: wide, with a column for each data set, or long."""

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import measures
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, parse_dates, parse_label


def _holds_ages(column: Column) -> bool:
    """Whether a column starts with numbered periods, such as 3 or "Month 3", that are no years."""
    labels = [parse_label(cell) for cell in column.sample[:20]]
    are_ages = all(label is not None and label.first < FIRST_YEAR for label in labels)
    return are_ages and not column.is_date


def _is_named_as_cohort(column: Column) -> bool:
    """Whether a name such as "signup_month" says when a cohort began. "months_since" does not."""
    names_start = column.name_has(vocabulary.START - {"since", "from"})
    return names_start and column.key not in vocabulary.TIME


def _is_loosely_named_as_time(column: Column) -> bool:
    """Whether a column of ages or dates has a name such as "period_number" or "CohortIndex"."""
    names_time = column.name_has(vocabulary.TIMELIKE | {"index"})
    names_values = column.name_has({"count", "active"})  # as "active_in_month" does
    return names_time and not names_values and (_holds_ages(column) or column.is_date)


def _seems_long(table: Table) -> bool:
    """Whether several data sets share the rows: a column of labels repeats, or names groups."""
    if table.column_for("group"):
        return True
    labels = [c for i, c in enumerate(table.unassigned) if i == 0 or c.is_date or not c.is_numeric]
    return any(column.repeats or column.name_has(vocabulary.GROUP) for column in labels)


def _later_of_two_dates(table: Table) -> Column | None:
    """Of exactly two columns of dates, the periods: they never come before the cohort's date."""
    dated = [column for column in table.unassigned if column.is_date]
    if len(dated) != 2:
        return None
    left, right = (parse_dates(column.sample, table.options) for column in dated)
    if left is None or right is None or len(left) != len(right):
        return None
    return dated[1] if (right >= left).all() else dated[0]


def _time_by_name(table: Table) -> Column | None:
    """The one column whose name says that it holds the periods."""
    columns = [c for c in table.unassigned if c.sample and not _is_named_as_cohort(c)]
    named = [column for column in columns if column.key in vocabulary.TIME]
    # In a wide table a loose name may be that of a data set, so only a long one is searched so.
    if _seems_long(table):
        named = [c for c in columns if c in named or _is_loosely_named_as_time(c)]
        if not named:
            return _later_of_two_dates(table)
    if len(named) > 1:  # ages come before dates
        named = [c for c in named if _holds_ages(c) and not roles.is_identifier(c)]
    return named[0] if len(named) == 1 else None


def _time_by_position(table: Table) -> Column:
    """The first column after any groups, if it can be periods; or else the first of numbers."""
    columns = table.unassigned
    starts_with_groups = columns[0].key in vocabulary.GROUP and columns[0].repeats
    if starts_with_groups and len(columns) > 2:
        columns = columns[1:]
    first = columns[0]
    # The periods of survivors may have any labels, since their order is enough.
    could_be_periods = _holds_ages(first) or first.is_date or table.options.layout == "survivors"
    if could_be_periods and not first.repeats:
        return first
    return next((column for column in columns if column.is_numeric), first)


def _find_time(table: Table, has_values: bool) -> Column | None:
    """Assign the column of periods. A table of one column has only values."""
    if named := _time_by_name(table):
        return table.assign(named, "time")
    if len(table.unassigned) + has_values < 2:
        return None
    return table.assign(_time_by_position(table), "time")


def _find_groups(table: Table) -> Column | None:
    """Assign the column that tells the data sets of a long table apart."""

    def holds_labels(column: Column) -> bool:
        return bool(column.sample) and (column.is_date or not column.is_numeric)

    def is_loosely_named(column: Column) -> bool:  # "cohort_year", but not "cohort_size"
        return column.name_has(vocabulary.GROUP) and not column.name_has(vocabulary.SIZE)

    return (
        table.assign_by_name("group", vocabulary.GROUP)
        or table.assign_if_unique("group", holds_labels)
        or table.assign_if_unique("group", is_loosely_named)
    )


def _find_sizes(table: Table, is_long: bool) -> None:
    """Assign a column that is named as a size, and is the same in all the rows of a data set."""
    codes, _ = roles.groups(table)
    numeric = table.unassigned_numeric
    if len(numeric) + bool(table.column_for("count")) < 2:  # the only numbers are the values
        return
    # In a wide table, "users" may be one of the data sets.
    words = vocabulary.SIZE if is_long or len(numeric) == 2 else {"size"}

    def holds_sizes(column: Column) -> bool:
        if column not in numeric or not column.name_has(words):
            return False
        distinct_pairs = np.unique([codes, column.codes], axis=1).shape[1]
        n_datasets = codes.max() + 1
        return distinct_pairs == n_datasets < len(codes)

    table.assign_if_unique("size", holds_sizes)


def _find_values(
    table: Table, time: Column | None, is_long: bool, usual_names: set[str]
) -> list[Column]:
    """The columns of survivors or events: one in a long table, and otherwise one or more."""

    def is_leading_key(column: Column) -> bool:
        # Before the periods may stand the number of the row, or that of the only group.
        is_leading = time is not None and column.position < time.position
        return is_leading and (roles.is_row_index(column) or column.n_values == 1)

    numeric = [c for c in table.unassigned if c.is_numeric or (c.name and not c.sample)]
    numeric = [column for column in numeric if not is_leading_key(column)] or numeric
    columns = measures.data_columns(table, roles.without_totals(numeric))
    if columns and not is_long:
        return columns
    named = table.assign_by_name("count", vocabulary.COUNT | usual_names, lambda c: c in columns)
    return [named or table.assign_or_ask("count", "count", columns)]


def assign_down(table: Table, usual_names: set[str]) -> None:
    """Assign the roles that the user has not. `usual_names` are those of the column of values."""
    given_values = table.column_for("count")
    by = table.column_for("group")
    time = table.column_for("time") or _find_time(table, given_values is not None)
    periods_repeat = time is not None and time.repeats
    if by is None and periods_repeat:
        by = _find_groups(table)
    if table.options.size is None:
        _find_sizes(table, is_long=by is not None)

    if given_values is None:
        values = _find_values(table, time, by is not None or periods_repeat, usual_names)
        for column in values:
            table.assign(column, "count" if len(values) == 1 else "data sets")
    elif table.options.layout == "counts":
        measures.assign_at_risk(table, given_values)

    if by is None and periods_repeat:  # then the one column that is left must be the groups
        by = table.assign_if_unique("group", lambda _: True)
    table.row_meaning = "one period of one data set" if by else "one period"
