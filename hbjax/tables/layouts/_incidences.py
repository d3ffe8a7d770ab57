"""The layout `incidences`: which species are present in each plot, trap or genome."""

from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._values import cells as _cells
from hbjax.data import Data, Incidences
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import typed
from hbjax.tables._questions import Question
from hbjax.tables._table import Table
from hbjax.tables.layouts._sites import check_columns, find_direction, mothur_groups, row_label

_NUMBER_OF_UNITS = ("units", "n_units", "num_units", "plots", "n_plots", "traps", "n_traps")
_MARKS = ("x", "X", "+")


def _presence(cell: _cells.Cell, decimal: str) -> float | None:
    if cell in _MARKS:
        return 1.0
    flag = _cells.flag(cell)
    return _cells.number(cell, decimal) if flag is None else flag


def _amounts(table: Table, cells: Column) -> np.ndarray:
    """Counts, covers, flags or marks. An empty cell is an absence."""
    decimal = table.options.use("decimal") or table.evident_mark or "."
    read = lambda cell: _presence(cell, decimal)
    amounts = table.parse(cells, read, "a presence, such as 1, yes, x or a count", blanks=True)
    table.check_values(cells, ~(amounts < 0), "is negative")
    return roles.counts_with_gaps(table, cells, amounts)


def _surveys(tables: list[Any], labels: list[str] | None) -> Data:
    return Incidences.from_matrix(dict(zip(labels, tables, strict=True)) if labels else tables[0])


def _units_of_each(table: Table, codes: np.ndarray) -> np.ndarray | None:
    """How many each survey had, if the file or --units says."""
    if (units := table.holding("units")) is None:
        number = table.options.use("units")
        return None if number is None else np.full(codes.max() + 1, float(number))
    given = table.whole_numbers(units)
    first = given[np.unique(codes, return_index=True)[1]]
    table.check(units, given == first[codes], "differs from its survey's; name surveys with --by")
    return first


def _holds_presence(column: Column) -> bool:
    """Whether it has only flags and marks, which no label or total has."""
    return all(cell in _MARKS or _cells.flag(cell) is not None for cell in column.sample)


def _cell_columns(table: Table, label: Column | None) -> list[Column]:
    is_index = lambda column: not column.name and roles.is_identifier(column)
    found = [c for c in table.free if c.is_numeric or _holds_presence(c)]
    found = [column for column in found if column is not label and not is_index(column)]

    def is_total(column: Column) -> bool:
        """A word of a text may be "total" too, but it is not the commonest."""
        if not roles.is_total(column) or _holds_presence(column):
            return False
        return np.nansum(column.figures) >= max(np.nansum(other.figures) for other in found)

    return [column for column in found if not is_total(column)]


def _find_wide(table: Table, unit: Column | None, by: Column | None) -> None:
    """A row for each unit and a column for each species, or the other way round."""
    label = unit or (row_label(table) if table.free else None)
    if unit is None and label and label.name and _holds_presence(label):
        label = None
    columns = _cell_columns(table, label)
    if len(columns) < 2:
        raise ValueError(
            "a table of incidences has a column for each species or for each unit. For a list of "
            "units and their species, pass --id and --value. If a column counts the units that "
            "hold each species, say with --units how many there were"
        )
    texts = [c for c in table.free if c not in columns and not c.is_numeric and c.repeats]
    if label in texts and len(texts) > max(len(columns), 1) and table.options.by is None:
        text = "this seems to be a list; name its units with --id, and its species with --value"
        raise Question(text, is_open=True)
    find_direction(table, label, columns, "unit")
    if table.across and by is not None:
        raise ValueError("--by sorts rows into surveys, so the rows must be units and not species")


def _wide(table: Table, columns: list[Column]) -> Data:
    amounts = _amounts(table, Column.stacked(columns)).reshape(len(columns), -1)
    check_columns(table, amounts)
    codes, labels = roles.groups(table)
    rows = np.arange(len(codes))
    if label := table.holding("species names", "unit"):
        rows = table.labels(label)[0]
        if len(set(zip(codes, rows, strict=True))) < len(rows) and not table.options.ignore_case:
            remedy = (
                "" if table.across else f" For a survey of each, pass {typed('by', label.label)}."
            )
            table.options.warn(f"Rows with the same {label.label!r} were kept apart.{remedy}")
    by_species = amounts.T if table.across else amounts
    if table.options.ignore_case:
        species = rows if table.across else table.spellings([c.label for c in columns])[0]
        merged = np.zeros((species.max() + 1, by_species.shape[1]))
        np.add.at(merged, species, by_species)
        by_species = merged
    if table.across:
        return _surveys([by_species.T], None)
    return _surveys(roles.split_by(codes, len(labels or [0]), by_species.T), labels)


def _long(table: Table, unit: Column, species: Column) -> Data:
    """A row for each species in each unit."""
    count, (codes, labels) = table.holding("count"), roles.groups(table)
    present = _amounts(table, count) > 0 if count else np.ones(len(table.lines), bool)
    searched = _units_of_each(table, codes)
    if searched is None and present.all():
        table.options.warn(
            "A list lacks the units with no species. --units says how many there were."
        )
    entries = np.stack([table.labels(unit)[0], table.labels(species)[0], present], axis=1)
    tables = []
    for survey, rows in enumerate(roles.split_by(codes, len(labels or [0]), entries)):
        names, units = np.unique(rows[:, 0], return_inverse=True)
        size = len(names) if searched is None else searched[survey]
        if size < len(names) or size % 1:
            raise ValueError(
                f"--units is {size:g}, but the file names {len(names):,} in one survey"
            )
        shape = int(size), rows[:, 1].max() + 1
        sparse = optional("scipy.sparse", "cli").coo_array
        tables.append(sparse((rows[:, 2], (units, rows[:, 1])), shape))
    return _surveys(tables, labels)


def _frequencies(table: Table) -> Data:
    """A row for each species, with the number of units that hold it."""
    (count,), species = table.all_holding("count"), table.holding("species")
    codes, labels = roles.groups(table)
    if species is not None:
        twice = (
            "occurs twice in one survey. Name the surveys with --by, or the units with --id; if "
            "the column holds no species, leave it out with --ignore"
        )
        table.strict_order(species, (table.labels(species)[0], codes), twice)
    counts = roles.counts_with_gaps(table, count, table.whole_numbers(count, blanks=True))
    searched = _units_of_each(table, codes)
    assert searched is not None
    table.check(count, counts <= searched[codes], "is more than the number of units")
    rows = roles.split_by(codes, len(labels or [0]), counts)
    if all(row[0] == size for row, size in zip(rows, searched, strict=True)):
        table.options.warn(
            "The first count was taken as a species in every unit. If it is the number of units, "
            "as in iNEXT's lists, leave its row out."
        )
    data = Incidences.from_frequencies(rows, searched)
    return data.with_labels(labels) if labels else data[0]


def detect(table: Table) -> None:
    """Columns of species and of units make a list. Else a number of units makes frequencies."""
    samples = mothur_groups(table, "unit") if table.options.by is None else None
    by, unit = table.given_groups(), table.given("id", "unit") or samples
    species = table.given("value", "species")
    table.given("count")  # so that it is not taken for another role
    units = table.given("units") if isinstance(table.options.units, str) else None
    if table.options.units is None and len(table.columns) <= 4:
        units = table.named("units", _NUMBER_OF_UNITS, lambda c: c.is_numeric)
    has_units = units is not None or table.options.units is not None

    listed_species = lambda c: c.repeats and not c.is_numeric
    species = species or table.named("species", known.SPECIES, listed_species)
    if species is not None:
        unit = unit or table.named("unit", known.UNITS, lambda c: c.repeats)
        if unit is None and not has_units:
            unit = table.only("id", "unit", [c for c in table.free if c.repeats][:2] or table.free)
    if (species is None or unit is None) and not has_units and table.options.count is None:
        return _find_wide(table, unit, by)
    if by is None:
        table.named("group", known.GROUP)
    if species is not None and unit is not None:
        table.row = "one species in one unit"
        if table.holding("count") is None:
            table.sole("count", lambda c: c.is_numeric or c.is_flag)
    elif has_units and unit is None:
        table.row = "one species, with the number of units that hold it"
        if table.holding("count") is None:
            table.only("count", "count", roles.measures(table))
        if species is None:
            table.sole("species", lambda c: not c.is_numeric)
    else:
        raise ValueError(
            "--count and --units need a list: name its species with --value, or give --units"
        )


def apply(table: Table) -> Data:
    if columns := table.all_holding("presence"):
        return _wide(table, columns)
    unit, species = table.holding("unit"), table.holding("species")
    return _long(table, unit, species) if unit and species else _frequencies(table)
