"""The layout `abundances`: a count for each species.

The file is a list with one column of counts (`_species_list.py`), or a table of sites by species
(`_sites.py`).
"""

from typing import TypeAlias

import numpy as np

from hbjax.data import Abundances, Data
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column, has_fractions
from hbjax.tables._header import counts_up
from hbjax.tables._options import as_flag
from hbjax.tables._table import Table
from hbjax.tables.layouts._sites import (
    ask_about_odd_columns,
    assign_site_table,
    find_mothur_samples,
    find_row_names,
)
from hbjax.tables.layouts._species_list import ask_for_count, find_species

# A code for each count, and the labels that the codes stand for, if there are any.
Labelled: TypeAlias = tuple[np.ndarray, list[str] | None]

# The species under which a file lists the draws that were missed.
MISSED = "(missed)"
# The usual names of a spectrum's column of abundances. The letters are the textbooks' symbols.
ABUNDANCE_NAMES = {"abundance", "size", "times_seen", "individuals", "reads", "occurrences"}
ABUNDANCE_NAMES |= {"m", "k", "j", "r"}
# Words for a count of individuals.
_COUNT_WORDS = {"count", "counts", "abundance", "individuals", "reads", "templates"}
_COUNT_NAMES = vocabulary.COUNT | _COUNT_WORDS
# A table with more columns than this is more likely one of sites than a list.
_WIDEST_LIST = 4


def _has_shape_of_spectrum(abundances: Column, species: Column) -> bool:
    """Whether the first of two columns rises as abundances do, and is named or shaped as such.

    The shape is that it starts at 1, where the second is largest, and skips some numbers.
    """
    sizes = abundances.sample_numbers
    rises = len(sizes) > 2 and (np.diff(sizes) > 0).mean() > 0.8 and (sizes % 1 == 0).all()
    if not rises:
        return False
    if abundances.key in ABUNDANCE_NAMES | {"frequency", "freq", "count"}:
        return True
    names_rows = abundances.name_has(vocabulary.GROUP | vocabulary.SPECIES)
    if names_rows or roles.is_identifier(abundances) or counts_up(abundances.sample):
        return False
    return bool(sizes[0] == 1 and species.sample_numbers.argmax() == 0)


def _refuse_spectrum(table: Table) -> None:
    """Refuse a table that counts species by their abundance, which would pass for two samples."""
    numeric = table.unassigned_numeric
    keys = {column.key for column in table.unassigned}
    is_named_so = bool(keys & ABUNDANCE_NAMES) and "n_species" in keys
    rest_are_groups = all(c in numeric or c.key in vocabulary.GROUP for c in table.unassigned)
    is_shaped_so = len(numeric) == 2 and rest_are_groups and _has_shape_of_spectrum(*numeric)
    if is_named_so or is_shaped_so:
        raise ValueError(
            "these columns count species by abundance; use the layout `spectrum`. If each row is "
            f"one species, name its count, as in {as_flag('count', numeric[-1].label)}"
        )


def _seems_site_table(table: Table) -> bool:
    """Whether the first column names distinct sites, or whole numbers far outnumber the text.

    A list of clones has mostly text beside its count. In a site table, "count" may be a word.
    """
    first = table.unassigned[0]
    if first.name_has(vocabulary.GROUP) and not first.repeats:
        return True
    numeric = table.unassigned_numeric
    n_whole = sum(not has_fractions(column.sample_numbers) for column in numeric)
    n_text = len(table.unassigned) - len(numeric)
    return n_whole > 1 + 2 * n_text


def _count_by_name(table: Table) -> Column | None:
    """Assign the column whose name says that it holds the counts of a list."""
    numeric = table.unassigned_numeric

    def fits(column: Column) -> bool:
        # Beside other numbers, "N" is more likely a site.
        return column.is_numeric and (column.key != "n" or len(numeric) == 1)

    is_narrow = len(table.columns) <= _WIDEST_LIST
    if is_narrow and (count := table.assign_by_name("count", _COUNT_NAMES, fits)):
        return count
    if _seems_site_table(table):
        return None
    named = [c for c in numeric if c.name_has(_COUNT_WORDS) and not c.name_has({"total"})]
    if len(named) > 1:  # then only an exact name will do
        named = [column for column in named if column.key in _COUNT_WORDS]
    return table.assign(named[0], "count") if named else None


def _columns_of_counts(table: Table, row_names: Column | None) -> list[Column]:
    """The unassigned columns that could hold counts: not the rows' names, numbers or totals."""
    columns = [c for c in table.unassigned if c is not row_names and (c.is_numeric or not c.sample)]
    if len(table.unassigned) > 1:
        columns = [column for column in columns if not roles.is_row_index(column)]
    return roles.without_totals(columns)


def _count_beside_value(table: Table, value: Column) -> Column | None:
    """Assign the counts, where --value names a column. If that holds numbers, it is the counts."""
    if value.is_numeric and value.key not in vocabulary.SPECIES and len(table.columns) > 1:
        table.roles[value] = "count"
        return value
    return table.assign_by_name("count", _COUNT_NAMES, lambda column: column.is_numeric)


def detect(table: Table) -> None:
    """Tell a list from a table of sites, and assign the counts, the species and the samples."""
    mothur_samples = find_mothur_samples(table, "group")
    count = table.assign_given("count")
    by = table.assign_given_groups() or mothur_samples
    value = table.assign_given("value", "species")
    if count is None and value is not None:
        count = _count_beside_value(table, value)
    if count or value or not table.unassigned:
        find_species(table, count)
        return

    _refuse_spectrum(table)
    count = None if mothur_samples else _count_by_name(table)
    if count is None:
        row_names = by or find_row_names(table)
        columns = _columns_of_counts(table, row_names)
        if len(columns) > 1:
            ask_for_count(table, columns)
        if len(columns) > 1 or (columns and mothur_samples):
            assign_site_table(table, row_names, columns, "group")
            return
        if columns:
            count = table.assign(columns[0], "count")
    find_species(table, count)


def _build(table: Table, counts: np.ndarray, species: Labelled, samples: Labelled) -> Data:
    """Build abundances from counts, each of a species in a sample. Repeated pairs are added."""
    options = table.options
    species_codes, species_names = species
    sample_codes, labels = samples
    if labels and options.use("merge"):
        sample_codes = np.zeros_like(sample_codes)
        labels = None
        options.note("The counts of each species were added over the data sets.")
    n_samples = roles.count_groups(labels)
    missed = None
    if species_names and MISSED in species_names:
        is_missed = species_codes == species_names.index(MISSED)
        missed = np.bincount(sample_codes, counts * is_missed, n_samples)
        counts = counts * ~is_missed

    n_species = species_codes.max() + 1
    keys = sample_codes.astype(np.int64) * n_species + species_codes
    pairs, pair_codes = np.unique(keys, return_inverse=True)
    pairs_repeat = np.bincount(pair_codes, counts > 0).max() > 1
    # Repeats are expected with these options, and in a list with a row for each individual.
    if pairs_repeat and not (options.merge or options.ignore_case) and counts.max() > 1:
        options.warn("Rows of one species were added. For different samples, pass --by.")
    by_sample = roles.split_by(pairs // n_species, n_samples, np.bincount(pair_codes, counts))
    data = Abundances.from_counts(by_sample, missed=missed, filtered=options.use("filtered"))
    return data.with_labels(labels) if labels else data[0]


def _from_site_table(table: Table, columns: list[Column]) -> Data:
    """Build abundances from a table of sites by species, or of species by sites."""
    cells = Column.stacked(columns)
    # A lenient parse comes first, so that a column such as pH is asked about as a whole.
    numbers = table.numbers(cells, whole=True, blanks=True, percent=True)
    ask_about_odd_columns(table, numbers.reshape(len(columns), -1))
    counts = roles.gaps_as_zeros(table, cells, table.whole_numbers(cells, blanks=True))
    row_codes, row_labels = table.row_labels(table.column_for("species names", "group"))
    column_codes, column_labels = table.header_labels(columns)
    by_row = (np.tile(row_codes, len(columns)), row_labels)
    by_column = (np.repeat(column_codes, len(row_codes)), column_labels)
    if table.across:
        return _build(table, counts, species=by_row, samples=by_column)
    return _build(table, counts, species=by_column, samples=by_row)


def _from_list(table: Table) -> Data:
    """Build abundances from a row for each species in each sample, or for each individual."""
    count = table.column_for("count")
    counts = table.whole_numbers(count) if count else np.ones(table.n_rows)
    checks.complete_rows(table, counts)  # it warns of missing counts, which become 0 below
    species: Labelled
    if names := table.column_for("species"):
        species = table.labels(names)
    elif table.options.merge:
        raise ValueError("--merge needs the column of species; name it with --value")
    else:
        species = (np.arange(len(counts)), None)
    return _build(table, np.nan_to_num(counts), species, samples=roles.groups(table))


def apply(table: Table) -> Data:
    """Build the abundances, with a data set for each sample."""
    columns = table.columns_for("counts")
    return _from_site_table(table, columns) if columns else _from_list(table)
