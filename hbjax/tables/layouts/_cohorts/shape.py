"""Finding the periods, the data sets and their sizes in a table by period, wide or long."""

import re
from typing import NamedTuple

import numpy as np

from hbjax.tables import _decimal
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._cells import any_number
from hbjax.tables._column import Column
from hbjax.tables._options import typed
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts import measures
from hbjax.tables.layouts._cohorts.direction import period_columns, runs_across
from hbjax.tables.layouts._cohorts.periods import (
    FIRST_YEAR,
    Periods,
    dates_in,
    in_units,
    parse_label,
)


class Cells(NamedTuple):
    """A table of any shape as one list of cells."""

    values: Column
    time: Column | None
    codes: np.ndarray  # the data set of each
    labels: list[str] | None
    sizes: np.ndarray | None  # of the data sets, if a column gives them

    @property
    def sets(self) -> int:
        return len(self.labels or [0])

    def cohort_starts(self, table: Table, periods: Periods) -> np.ndarray | None:
        """The period of the calendar in which each data set began, if its label tells."""
        labels = self.labels or []
        years = np.array([any_number(label) for label in labels], float)
        if periods.unit is None:
            yearly = labels and min(periods.first.min(), *years) >= FIRST_YEAR
            return years if yearly and not np.isnan(years).any() else None
        dated = labels and self.time is not None and self.time.is_date
        dates = dates_in(labels, table.options) if dated else None
        return None if dates is None else in_units(dates, periods.unit)


def _sizes(table: Table, size: Column | None, codes: np.ndarray) -> np.ndarray | None:
    if size is None:
        return None
    given, sizes = table.numbers(size, whole=True, blanks=True), np.full(codes.max() + 1, np.nan)
    table.check(size, ~(given < 0), "is negative")
    doubtful = size.where(_decimal.separator) & (given % 1 > 0)
    table.check(size, ~doubtful, "is no whole number, with the decimal mark of the other cells")
    np.fmax.at(sizes, codes, given)
    table.check(size, ~np.isnan(sizes[codes]), "must be the size of its cohort")
    table.check(size, ~(given < sizes[codes]), "is not the size that another row gives its cohort")
    return sizes


def _given_size(table: Table) -> Column | None:
    return table.given("size") if isinstance(table.options.size, str) else None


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
        name = doubtful[0].label
        remedy = f"Pass {typed('size', name)} if so, or else {typed('ignore', name)}"
        raise ValueError(f"does column {name!r} hold the sizes of the cohorts? {remedy}")
    return None


def _ask_for_the_rest(table: Table, family: list[Column]) -> None:
    after = [c for c in table.free if c.position > family[-1].position and c.is_numeric]
    for column in after if table.holding("censored") is None else []:
        if not (roles.is_total(column) or measures.looks_like_shares(column)):
            name = column.label
            remedy = f"Pass {typed('censored', name)} if so, or else {typed('ignore', name)}"
            raise ValueError(f"does column {name!r} count those still waiting at the end? {remedy}")


def _refuse_other_periods(table: Table, family: list[Column]) -> None:
    for column in table.free:
        numbered = column.position > family[0].position and re.search(r"\d", column.name)
        if numbered and column.is_numeric and not measures.looks_like_shares(column):
            rest = ",".join(c.label for c in table.free if c.position >= column.position)
            raise ValueError(
                f"column {column.name!r} is not worded as {family[-1].name!r} is. If it is no "
                f"period, pass {typed('ignore', rest)}"
            )


def _across(table: Table, label: Column | None, family: list[Column], size: Column | None) -> Cells:
    opening = [c for c in table.free if c.position < family[0].position and _is_whole_cohort(c)]
    opening = opening[-1:] * (table.options.layout == "survivors")
    family = [table.assign(c, "periods") for c in (*opening, *family) if c is not label]
    _refuse_other_periods(table, family)
    if label and not table.holding("group"):
        table.assign(label, "group")
    if table.options.size is None:
        size = _size_across(table, family)
    if table.options.layout == "counts" and table.options.size is None and size is None:
        _ask_for_the_rest(table, family)
    table.options.note("Each row is one data set, and its periods run across.")
    (codes, names), rows = table.row_labels(label), np.arange(len(table.lines))
    labels = [names[code] for code in codes] if label or len(rows) > 1 else None
    time, sizes = Column.headings(family, len(rows)), _sizes(table, size, rows)
    return Cells(Column.stacked(family), time, np.tile(rows, len(family)), labels, sizes)


def _row_labels(table: Table, family: list[Column]) -> Column | None:
    """The column that names the rows, if the periods run across."""
    before = [c for c in table.free if not family or c.position < family[0].position]
    sized = lambda c: c.says(known.SIZE) or _is_whole_cohort(c)
    words = [c for c in before if not c.is_numeric and c.sample]
    numbers = [c for c in before if c.is_numeric and not sized(c)]
    preferred = [c for c in numbers if not roles.is_identifier(c)][:1] + words[:1]
    return min(preferred, key=lambda c: c.position, default=next(iter(numbers), None))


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


def _down(table: Table, by: Column | None, size: Column | None, counted: set[str]) -> Cells:
    time, value = table.holding("time"), table.holding("count")
    time = time or _time_down(table, value is not None)
    repeats = time is not None and time.repeats
    by = by or (_groups_down(table) if repeats else None)
    if table.options.size is None:
        size = _size_down(table, roles.groups(table, by)[0], by is not None)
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
    values = [table.assign(c, "count" if len(values) == 1 else "data sets") for c in values]
    if by is None and repeats:
        by = table.sole("group", lambda _: True)
    codes, labels = roles.groups(table, by)
    sizes = _sizes(table, size, codes)
    if len(values) > 1:
        codes, labels = np.repeat(np.arange(len(values)), len(codes)), [c.label for c in values]
        sizes = None if sizes is None else np.repeat(sizes, len(values))
    time = time and Column.stacked([time] * len(values))
    return Cells(Column.stacked(values), time, codes, labels, sizes)


def has_periods_across(table: Table) -> bool:
    return bool(period_columns([c for c in table.columns if c.is_numeric or not c.sample]))


def cells_by_period(table: Table, counted: set[str]) -> Cells:
    """`counted` are the usual names of the column of values."""
    time, by, size = table.given("time"), table.given_groups(), _given_size(table)
    value = table.given("count") or table.given("value", "count")
    if time is None and value is None:
        family = period_columns([c for c in table.free if c.is_numeric or not c.sample])
        label = by or _row_labels(table, family)
        if runs_across(table, None if by else label, family):
            return _across(table, label, family, size)
    return _down(table, by, size, counted)


def refuse_repeats(table: Table, time: Column, *keys: np.ndarray) -> None:
    order = np.lexsort(keys)
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if same.any():
        remedy = "" if time.heading else "; name the columns of the groups with --by"
        table.fail(time, order[1:][same].min(), f"occurs twice in one data set{remedy}")
