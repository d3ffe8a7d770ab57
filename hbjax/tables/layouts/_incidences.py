"""The layout `incidences`: which species are present in each plot, trap or genome.

The file has one of three shapes:

    Wide                 Long               Frequencies
    plot  oak  ash       plot  species      species  count  units
    1       1    0       1     oak          oak          2      2
    2       1    1       2     oak          ash          1      2
                         2     ash
"""

from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._values import cells as _cells
from hbjax.data import Data, Incidences
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._options import as_flag
from hbjax.tables._questions import AmbiguousInput
from hbjax.tables._table import Table
from hbjax.tables.layouts._sites import (
    ask_about_odd_columns,
    assign_site_table,
    find_mothur_samples,
    find_row_names,
)

# The usual names of a column that says how many units a survey had.
_NUMBER_OF_UNITS = ("units", "n_units", "num_units", "plots", "n_plots", "traps", "n_traps")
# Only a table of at most this many columns is searched for those names.
_WIDEST_LIST = 4
# What people write for "present", besides flags and numbers.
_MARKS = ("x", "X", "+")


def _holds_presence(column: Column) -> bool:
    """Whether a column has only flags and marks, which no label or total has."""
    return all(cell in _MARKS or _cells.flag(cell) is not None for cell in column.sample)


def _presence_columns(table: Table, row_names: Column | None) -> list[Column]:
    """The unassigned columns of numbers, flags or marks, less the rows' names and totals."""
    columns = [
        column
        for column in table.unassigned
        if column.is_numeric or _holds_presence(column)
        if column is not row_names and not roles.is_row_index(column)
    ]

    def is_total(column: Column) -> bool:
        if not roles.is_total(column) or _holds_presence(column):
            return False
        # A word of a text may be "total" too, but it is not the commonest.
        largest = max(np.nansum(other.sample_numbers) for other in columns)
        return np.nansum(column.sample_numbers) >= largest

    return [column for column in columns if not is_total(column)]


def _assign_wide(table: Table, unit: Column | None, by: Column | None) -> None:
    """Assign the roles of a table of units by species, or of species by units."""
    row_names = unit
    if unit is None and table.unassigned:
        row_names = find_row_names(table)
        if row_names and row_names.name and _holds_presence(row_names):  # it is a species
            row_names = None
    columns = _presence_columns(table, row_names)
    if len(columns) < 2:
        raise ValueError(
            "a table of incidences has a column for each species or for each unit. For a list of "
            "units and their species, pass --id and --value. If a column counts the units that "
            "hold each species, say with --units how many there were"
        )
    repeating = [c for c in table.unassigned if c not in columns and not c.is_numeric and c.repeats]
    if row_names in repeating and len(repeating) > len(columns) and table.options.by is None:
        text = "this seems to be a list; name its units with --id, and its species with --value"
        raise AmbiguousInput(text, names_a_flag=True)
    assign_site_table(table, row_names, columns, "unit")
    if table.across and by is not None:
        raise ValueError("--by sorts rows into surveys, so the rows must be units and not species")


def _assign_long(table: Table) -> None:
    """Assign any column of amounts, in a list whose units and species are known."""
    table.row_meaning = "one species in one unit"
    if table.column_for("count") is None:
        table.assign_if_unique("count", lambda column: column.is_numeric or column.is_flag)


def _assign_frequencies(table: Table) -> None:
    """Assign the counts and any species, in a list whose number of units is known."""
    table.row_meaning = "one species, with the number of units that hold it"
    if table.column_for("count") is None:
        table.assign_or_ask("count", "count", roles.measures(table))
    if table.column_for("species") is None:
        table.assign_if_unique("species", lambda column: not column.is_numeric)


def _find_number_of_units(table: Table) -> bool:
    """Whether --units or a column says how many units there were. Such a column is assigned."""
    given = table.options.units
    if isinstance(given, str):
        table.assign_given("units")
    elif given is None and len(table.columns) <= _WIDEST_LIST:
        return bool(table.assign_by_name("units", _NUMBER_OF_UNITS, lambda c: c.is_numeric))
    return given is not None


def _find_unit_of_list(table: Table, required: bool) -> Column | None:
    """Assign the column of units beside one of species. Unless `required`, only by its name."""
    unit = table.assign_by_name("unit", vocabulary.SAMPLING_UNITS, lambda column: column.repeats)
    if unit is None and required:
        repeating = [column for column in table.unassigned if column.repeats]
        return table.assign_or_ask("id", "unit", repeating[:2] or table.unassigned)
    return unit


def detect(table: Table) -> None:
    """Tell the three shapes apart, and assign the roles.

    Columns of species and of units make a long table. Else a number of units makes frequencies.
    """
    mothur_samples = find_mothur_samples(table, "unit") if table.options.by is None else None
    by = table.assign_given_groups()
    unit = table.assign_given("id", "unit") or mothur_samples
    species = table.assign_given("value", "species")
    count = table.assign_given("count")
    knows_number_of_units = _find_number_of_units(table)

    # In a wide table, a column "species" names the rows, and so does not repeat.
    species = species or table.assign_by_name(
        "species", vocabulary.SPECIES, lambda column: column.repeats and not column.is_numeric
    )
    if species is not None and unit is None:
        unit = _find_unit_of_list(table, required=not knows_number_of_units)
    is_long = species is not None and unit is not None
    if not (is_long or knows_number_of_units or count):
        _assign_wide(table, unit, by)
        return
    if by is None:
        table.assign_by_name("group", vocabulary.GROUP)
    if is_long:
        _assign_long(table)
    elif knows_number_of_units and unit is None:
        _assign_frequencies(table)
    else:
        raise ValueError(
            "--count and --units need a list: name its species with --value, or give --units"
        )


def _parse_amounts(table: Table, column: Column) -> np.ndarray:
    """Parse counts, covers, flags or marks. An empty cell is an absence."""
    decimal = table.options.use("decimal") or table.evident_mark or "."

    def read(cell: _cells.Cell) -> float | None:
        if cell in _MARKS:
            return 1.0
        flag = _cells.flag(cell)
        return _cells.number(cell, decimal) if flag is None else flag

    amounts = table.parse(column, read, "a presence, such as 1, yes, x or a count", blanks=True)
    table.check_values(column, ~(amounts < 0), "is negative")
    return roles.gaps_as_zeros(table, column, amounts)


def _from_matrices(matrices: list[Any], labels: list[str] | None) -> Data:
    """Build incidences from each survey's matrix of units by species."""
    if labels:
        return Incidences.from_matrix(dict(zip(labels, matrices, strict=True)))
    return Incidences.from_matrix(matrices[0])


def _units_by_survey(table: Table, codes: np.ndarray) -> np.ndarray | None:
    """How many units each survey had, or None if neither the file nor --units says."""
    column = table.column_for("units")
    if column is None:
        number = table.options.use("units")
        return None if number is None else np.full(codes.max() + 1, float(number))
    by_row = table.whole_numbers(column)
    _, first_rows = np.unique(codes, return_index=True)
    by_survey = by_row[first_rows]
    problem = "differs from its survey's; name surveys with --by"
    table.check(column, by_row == by_survey[codes], problem)
    return by_survey


def _row_name_codes(table: Table, survey_codes: np.ndarray) -> np.ndarray:
    """A code for the name of each row of a wide table. Names that repeat get a warning."""
    names = table.column_for("species names", "unit")
    if names is None:
        return np.arange(table.n_rows)
    codes, _ = table.labels(names)
    repeat_in_survey = len(set(zip(survey_codes, codes, strict=True))) < len(codes)
    if repeat_in_survey and not table.options.ignore_case:
        text = f"Rows with the same {names.label!r} were kept apart."
        if not table.across:
            text += f" For a survey of each, pass {as_flag('by', names.label)}."
        table.options.warn(text)
    return codes


def _from_wide(table: Table, columns: list[Column]) -> Data:
    """Build incidences from a table of units by species, or of species by units."""
    by_column = _parse_amounts(table, Column.stacked(columns)).reshape(len(columns), -1)
    ask_about_odd_columns(table, by_column)
    survey_codes, labels = roles.groups(table)
    row_codes = _row_name_codes(table, survey_codes)
    by_species = by_column.T if table.across else by_column
    if table.options.ignore_case:  # add up the spellings of one species
        species_codes = row_codes if table.across else table.header_labels(columns)[0]
        merged = np.zeros((species_codes.max() + 1, by_species.shape[1]))
        np.add.at(merged, species_codes, by_species)
        by_species = merged
    by_unit = by_species.T
    if table.across:
        return _from_matrices([by_unit], None)
    return _from_matrices(roles.split_by(survey_codes, roles.count_groups(labels), by_unit), labels)


def _sparse_matrix(entries: np.ndarray, given_units: float | None) -> Any:
    """One survey's matrix of units by species, from rows of a unit, a species, and 1 or 0."""
    unit_codes, species_codes, present = entries.T
    listed_units, rows = np.unique(unit_codes, return_inverse=True)
    n_listed = len(listed_units)
    n_units = n_listed if given_units is None else given_units
    if n_units < n_listed or n_units % 1:
        raise ValueError(f"--units is {n_units:g}, but the file names {n_listed:,} in one survey")
    shape = (int(n_units), species_codes.max() + 1)
    return optional("scipy.sparse", "cli").coo_array((present, (rows, species_codes)), shape)


def _from_long(table: Table, unit: Column, species: Column) -> Data:
    """Build incidences from a row for each species in each unit."""
    survey_codes, labels = roles.groups(table)
    count = table.column_for("count")
    present = _parse_amounts(table, count) > 0 if count else np.ones(table.n_rows, bool)
    n_units = _units_by_survey(table, survey_codes)
    if n_units is None and present.all():
        table.options.warn(
            "A list lacks the units with no species. --units says how many there were."
        )
    unit_codes, _ = table.labels(unit)
    species_codes, _ = table.labels(species)
    entries = np.stack([unit_codes, species_codes, present], axis=1)
    by_survey = roles.split_by(survey_codes, roles.count_groups(labels), entries)
    matrices = [
        _sparse_matrix(rows, None if n_units is None else n_units[survey])
        for survey, rows in enumerate(by_survey)
    ]
    return _from_matrices(matrices, labels)


def _from_frequencies(table: Table) -> Data:
    """Build incidences from a row for each species, with the number of units that hold it."""
    (count,) = table.columns_for("count")
    survey_codes, labels = roles.groups(table)
    if species := table.column_for("species"):
        species_codes, _ = table.labels(species)
        problem = (
            "occurs twice in one survey. Name the surveys with --by, or the units with --id; if "
            "the column holds no species, leave it out with --ignore"
        )
        table.strict_order(species, (species_codes, survey_codes), problem)
    counts = roles.gaps_as_zeros(table, count, table.whole_numbers(count, blanks=True))
    n_units = _units_by_survey(table, survey_codes)
    assert n_units is not None  # `detect` picks this shape only then
    table.check(count, counts <= n_units[survey_codes], "is more than the number of units")
    by_survey = roles.split_by(survey_codes, roles.count_groups(labels), counts)
    if all(own[0] == units for own, units in zip(by_survey, n_units, strict=True)):
        table.options.warn(
            "The first count was taken as a species in every unit. If it is the number of units, "
            "as in iNEXT's lists, leave its row out."
        )
    data = Incidences.from_frequencies(by_survey, n_units)
    return data.with_labels(labels) if labels else data[0]


def apply(table: Table) -> Data:
    """Build the incidences, with a data set for each survey."""
    if columns := table.columns_for("presence"):
        return _from_wide(table, columns)
    unit = table.column_for("unit")
    species = table.column_for("species")
    return _from_long(table, unit, species) if unit and species else _from_frequencies(table)
