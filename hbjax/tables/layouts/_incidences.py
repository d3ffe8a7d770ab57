"""The layout `incidences`: which species are present in each plot, trap or genome."""

import numpy as np

from hbjax.data import Data, Incidences
from hbjax.tables import _cells
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._options import listed, typed
from hbjax.tables._table import Table
from hbjax.tables.layouts._sites import (
    ask_about_metadata,
    mothur_groups,
    row_label,
    species_are_rows,
)

_UNIT = {"unit", "plot", "trap", "quadrat", "transect", "sample", "station", "genome", "chapter"}
_NUMBER_OF_UNITS = ("units", "n_units", "num_units", "plots", "n_plots", "traps", "n_traps")
_MARKS = ("x", "X", "+")
# If this share of the columns hold only 0 and 1, the others are unlikely to be species.
_MOSTLY = 0.75


def _presence(cell: _cells.Cell, decimal: str) -> float | None:
    if cell in _MARKS:
        return 1.0
    flag = _cells.flag(cell)
    return _cells.number(cell, decimal) if flag is None else flag


def _amounts(table: Table, cells: Column) -> np.ndarray:
    """Counts, covers, flags or marks. An empty cell is an absence."""
    decimal = table.options.decimal or ("," if table.delimiter == ";" else ".")
    read = lambda cell: _presence(cell, decimal)
    amounts = table.parse(cells, read, "a presence, such as 1, yes, x or a count", blanks=True)
    table.check(cells, ~(amounts < 0), "is negative; if it means absent, name it with --missing")
    return roles.counts_with_gaps(table, cells, amounts)


def _surveys(tables: list[np.ndarray], labels: list[str] | None) -> Data:
    return Incidences.from_matrix(dict(zip(labels, tables, strict=True)) if labels else tables[0])


def _units_of_each(table: Table, units: Column | None, codes: np.ndarray) -> np.ndarray | None:
    """How many each survey had, if the file or --units says."""
    if units is None:
        number = table.options.units
        return None if number is None else np.full(codes.max() + 1, float(number))
    given = roles.whole_numbers(table, units)
    first = given[np.unique(codes, return_index=True)[1]]
    table.check(units, given == first[codes], "differs from its survey's; name surveys with --by")
    return first


def _with_empty_units(table: Table, present: np.ndarray, units: float | None) -> np.ndarray:
    if units is None:
        return present
    if units < len(present) or units % 1:
        raise ValueError(f"--units is {units:g}, but the file names {len(present):,} in one survey")
    return np.pad(present, [(0, int(units) - len(present)), (0, 0)])


def _ask_about_codes(table: Table, columns: list[Column], amounts: np.ndarray) -> None:
    """Among columns of 0 and 1, one of other numbers describes its row, as a treatment does."""
    binary = np.isin(amounts, (0, 1)).all(axis=1)
    odd = ~binary & ((amounts > 0).all(axis=1) | (binary.mean() > 0.95))
    if odd.any() and binary.mean() >= _MOSTLY and "none" not in table.names_in("ignore"):
        names = [column.label for column, is_odd in zip(columns, odd, strict=True) if is_odd]
        raise ValueError(
            f"most columns hold 0 and 1, but {listed(names)} other numbers. To leave them out, "
            f"pass {typed('ignore', ','.join(names))}; for a survey of each value, --by; if they "
            "are species, --ignore none"
        )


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


def _wide(table: Table, unit: Column | None, by: Column | None) -> Data:
    """A row for each unit and a column for each species, or the other way round."""
    label = unit or row_label(table)
    if unit is None and label and label.name and _holds_presence(label):
        label = None
    columns = _cell_columns(table, label)
    if len(columns) < 2:
        raise ValueError(
            "a table of incidences has a column for each species or for each unit. For a list of "
            "units and their species, pass --id and --value. If a column counts the units that "
            "hold each species, say with --units how many there were"
        )
    turned = table.options.transpose if unit else species_are_rows(table, label, columns)
    if turned and by is not None:
        raise ValueError("--by sorts rows into surveys, so the rows must be units and not species")
    amounts = _amounts(table, Column.stacked(columns)).reshape(len(columns), -1)
    ask_about_metadata(table, columns, np.ceil(amounts), not turned)
    _ask_about_codes(table, columns, amounts)
    table.roles |= dict.fromkeys(columns, "presence")
    codes, labels = roles.groups(table, by)
    if label is not None:
        table.roles[label] = "species" if turned else "unit"
        names = table.labels(label)[0]
        if len(set(zip(codes, names, strict=True))) < len(names):
            remedy = "" if turned else f" For a survey of each, pass {typed('by', label.label)}."
            table.options.warn(f"Rows with the same {label.label!r} were kept apart.{remedy}")
    kinds = ["a species", "a unit"][:: 1 if turned else -1]
    table.options.note(f"Each row is {kinds[0]}, and each column {kinds[1]}. Above 0 is present.")
    if turned:
        return _surveys([amounts], None)
    return _surveys(roles.split_by(codes, len(labels or [0]), amounts.T), labels)


def _long(
    table: Table, unit: Column, species: Column, by: Column | None, units: Column | None
) -> Data:
    """A row for each species in each unit."""
    count = table.given("count") or table.sole("count", lambda c: c.is_numeric or c.is_flag)
    present = _amounts(table, count) > 0 if count else np.ones(len(table.lines), bool)
    codes, labels = roles.groups(table, by)
    searched = _units_of_each(table, units, codes)
    if searched is None and present.all():
        table.options.warn(
            "A list lacks the units with no species. --units says how many there were."
        )
    pairs = np.stack([table.labels(unit)[0], table.labels(species)[0], present], axis=1)
    tables = []
    for survey, rows in enumerate(roles.split_by(codes, len(labels or [0]), pairs)):
        row, column = (np.unique(rows[:, i], return_inverse=True)[1] for i in (0, 1))
        found = np.zeros((row.max() + 1, column.max() + 1), bool)
        found[row[rows[:, 2] > 0], column[rows[:, 2] > 0]] = True
        tables.append(
            _with_empty_units(table, found, None if searched is None else searched[survey])
        )
    table.options.note("Each row is one species in one unit.")
    return _surveys(tables, labels)


def _frequencies(table: Table, by: Column | None, units: Column | None) -> Data:
    """A row for each species, with the number of units that hold it."""
    by = by or table.named("group", known.GROUP)
    count = table.given("count") or table.only("count", "counts of units", roles.measures(table))
    species = table.holding("species") or table.sole("species", lambda c: not c.is_numeric)
    codes, labels = roles.groups(table, by)
    if species is not None:
        twice = (
            "occurs twice in one survey. Name the surveys with --by, or the units with --id; if "
            "the column holds no species, leave it out with --ignore"
        )
        table.strict_order(species, (table.labels(species)[0], codes), twice)
    counts = roles.counts_with_gaps(table, count, roles.whole_numbers(table, count, blanks=True))
    searched = _units_of_each(table, units, codes)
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


def read_incidences(table: Table) -> Data:
    """Columns of species and of units make a list. Else a number of units makes frequencies."""
    by = table.given_groups()
    unit = table.given("id", "unit")
    if unit is None and by is None:
        unit = mothur_groups(table)
    species = table.given("value", "species")
    table.given("count")  # so that it is not taken for another role
    units = table.given("units") if isinstance(table.options.units, str) else None
    if table.options.units is None and len(table.columns) <= 4:
        units = table.named("units", _NUMBER_OF_UNITS, lambda c: c.is_numeric)
    has_units = units is not None or table.options.units is not None

    listed_species = lambda c: c.repeats and not c.is_numeric
    species = species or table.named("species", known.SPECIES, listed_species)
    if species is not None:
        unit = unit or table.named("unit", _UNIT, lambda c: c.repeats)
        if unit is None and not has_units:
            unit = table.only("id", "unit", [c for c in table.free if c.repeats][:2] or table.free)
    if species is not None and unit is not None:
        by = by or table.named("group", known.GROUP)
        return _long(table, unit, species, by, units)
    if has_units and unit is None:
        return _frequencies(table, by, units)
    if has_units or table.options.count is not None:
        raise ValueError(
            "--count and --units need a list: name its species with --value, or give --units"
        )
    return _wide(table, unit, by)
