"""Tables whose periods run down: a column for each data set, or a row for each cell."""

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import measures
from hbjax.tables.layouts._cohorts.periods import FIRST_YEAR, dates_in, parse_label


def _is_age(column: Column) -> bool:
    labels = [parse_label(cell) for cell in column.sample[:20]]
    return not column.is_date and all(x is not None and x.first < FIRST_YEAR for x in labels)


def _later_dates(table: Table) -> list[Column]:
    """Of two columns of dates, one is the cohort, and the other is never before it."""
    dated = [column for column in table.free if column.is_date]
    days = [dates_in(column.sample, table.options) for column in dated] if len(dated) == 2 else []
    if not days or days[0] is None or days[1] is None or len(days[0]) != len(days[1]):
        return []
    return [dated[int((days[1] >= days[0]).all())]]


def _time_down(table: Table, has_value: bool) -> Column | None:
    of_cohort = lambda c: c.says(known.START - {"since", "from"}) and c.key not in known.TIME
    free = [column for column in table.free if column.sample and not of_cohort(column)]
    named = [column for column in free if column.key in known.TIME]
    keys = [c for i, c in enumerate(table.free) if i == 0 or c.is_date or not c.is_numeric]
    if table.holding("group") or any(c.repeats or c.says(known.GROUP) for c in keys):
        worded = lambda c: c.says(known.TIMELIKE | {"index"}) and not c.says({"count", "active"})
        named = [c for c in free if c in named or (worded(c) and (_is_age(c) or c.is_date))]
        named = named or _later_dates(table)
    if len(named) > 1:
        named = [c for c in named if _is_age(c) and not roles.is_identifier(c)] or named
    if len(named) == 1:
        return table.assign(named[0], "time")
    if len(table.free) + has_value < 2:
        return None
    grouped = table.free[0].key in known.GROUP and table.free[0].repeats and len(table.free) > 2
    first = table.free[grouped]
    labelled = _is_age(first) or first.is_date or table.options.layout == "survivors"
    numbers = (c for c in table.free[grouped:] if c.is_numeric)
    return table.assign(first if labelled and not first.repeats else next(numbers, first), "time")


def _groups_down(table: Table) -> Column | None:
    by = table.named("group", known.GROUP)
    by = by or table.sole("group", lambda c: c.sample and (c.is_date or not c.is_numeric))
    return by or table.sole("group", lambda c: c.says(known.GROUP) and not c.says(known.SIZE))


def _size_down(table: Table, codes: np.ndarray, long: bool) -> Column | None:
    def constant(column: Column) -> bool:
        pairs = np.unique([codes, column.encoded[0]], axis=1)
        return pairs.shape[1] == codes.max() + 1 < len(codes)

    numeric = [column for column in table.free if column.is_numeric]
    names = known.SIZE if long or len(numeric) == 2 else {"size"}
    fits = lambda c: c in numeric and c.says(names) and constant(c)
    return table.sole("size", fits) if len(numeric) + bool(table.holding("count")) > 1 else None


def find_down(table: Table, counted: set[str]) -> None:
    time, value, by = table.holding("time"), table.holding("count"), table.holding("group")
    time = time or _time_down(table, value is not None)
    repeats = time is not None and time.repeats
    by = by or (_groups_down(table) if repeats else None)
    if table.options.size is None:
        _size_down(table, roles.groups(table)[0], by is not None)
    if value is None:
        numeric = [c for c in table.free if c.is_numeric or (c.name and not c.sample)]
        # Before the periods may stand the number of the row, or that of the only group.
        is_key = lambda c: (not c.name and roles.is_identifier(c)) or len(set(c.sample)) == 1
        keys = [c for c in numeric if time and c.position < time.position and is_key(c)]
        numeric = [column for column in numeric if column not in keys] or numeric
        values = measures.data_columns(table, roles.without_totals(numeric))
        if by or repeats or not values:
            value = table.named("count", known.COUNT | counted, values.__contains__)
            values = [value or table.only("count", "count", values)]
    else:
        values = [value]
        if table.options.layout == "counts":
            measures.note_the_stock(table, value)
    for column in values:
        table.assign(column, "count" if len(values) == 1 else "data sets")
    if by is None and repeats:
        by = table.sole("group", lambda _: True)
    table.row = "one period of one data set" if by else "one period"
