"""The layout `abundances`: a count for each species."""

from typing import Any

import numpy as np

from hbjax.data import Abundances, Data
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._header import counts_up
from hbjax.tables._options import typed
from hbjax.tables._table import Table
from hbjax.tables.layouts._sites import check_columns, find_direction, mothur_groups, row_label
from hbjax.tables.layouts._species_list import ask_for_count, find_species

# A code for each count, and the labels that the codes stand for.
Coded = tuple[np.ndarray, Any]

# The species under which a file lists the draws that were missed.
MISSED = "(missed)"
_SYMBOLS = ("m", "k", "j", "r")
ABUNDANCE = ("abundance", "size", *_SYMBOLS, "times_seen", "individuals", "reads", "occurrences")
_COUNTED = {"count", "counts", "abundance", "individuals", "reads", "templates"}


def _abundances(table: Table, counts: np.ndarray, kinds: Coded, sets: Coded) -> Data:
    """From one count for each (data set, species) pair; repeated pairs are added."""
    (species, names), (codes, labels) = kinds, sets
    if labels and table.options.use("merge"):
        codes, labels = 0 * codes, None
        table.options.note("The counts of each species were added over the data sets.")
    size, missed = len(labels or [0]), None
    if MISSED in names:
        lost = species == names.index(MISSED)
        missed, counts = np.bincount(codes, counts * lost, size), counts * ~lost
    keys = codes.astype(np.int64) * (species.max() + 1) + species
    pairs, inverse = np.unique(keys, return_inverse=True)
    repeated = np.bincount(inverse, counts > 0).max() > 1
    if repeated and not table.options.merge and not table.options.ignore_case and counts.max() > 1:
        table.options.warn("Rows of one species were added. For different samples, pass --by.")
    rows = roles.split_by(pairs // (species.max() + 1), size, np.bincount(inverse, counts))
    data = Abundances.from_counts(rows, missed=missed, filtered=table.options.use("filtered"))
    return data.with_labels(labels) if labels else data[0]


def _site_table(table: Table, columns: list[Column]) -> Data:
    cells = Column.stacked(columns)
    figures = table.numbers(cells, whole=True, blanks=True, percent=True)
    check_columns(table, figures.reshape(len(columns), -1))
    counts = roles.counts_with_gaps(table, cells, table.whole_numbers(cells, blanks=True))
    rows, names = table.row_labels(table.holding("species names", "group"))
    places, headings = table.spellings([column.label for column in columns])
    across = np.repeat(places, len(rows)), headings
    down = np.tile(rows, len(columns)), names
    return _abundances(table, counts, *((down, across) if table.across else (across, down)))


def _refuse_spectrum(table: Table) -> None:
    numeric = [column for column in table.free if column.is_numeric]
    keys = {column.key for column in table.free}
    found = bool(keys & set(ABUNDANCE)) and "n_species" in keys
    if len(numeric) == 2 and all(c in numeric or c.key in known.GROUP for c in table.free):
        sizes, species = (column.figures for column in numeric)
        rising = len(sizes) > 2 and (np.diff(sizes) > 0).mean() > 0.8 and (sizes % 1 == 0).all()
        named = numeric[0].key in (*ABUNDANCE, "frequency", "freq", "count")
        labels = roles.is_identifier(numeric[0]) or numeric[0].says(known.GROUP | known.SPECIES)
        shaped = sizes[0] == 1 and species.argmax() == 0 and not counts_up(numeric[0].sample)
        found |= rising and (named or (shaped and not labels))
    if found:
        raise ValueError(
            "these columns count species by abundance; use the layout `spectrum`. If each row is "
            f"one species, name its count, as in {typed('count', numeric[-1].label)}"
        )


def _named_count(table: Table) -> Column | None:
    numeric = [column for column in table.free if column.is_numeric]
    small = len(table.columns) <= 4
    # Beside other numbers, "N" is more likely a site.
    fits = lambda c: c.is_numeric and small and (c.key != "n" or len(numeric) == 1)
    if count := table.named("count", known.COUNT | _COUNTED, fits):
        return count
    of_sites = table.free[0].says(known.GROUP) and not table.free[0].repeats
    counted = lambda c: c.says(_COUNTED) and not c.says({"total"})
    # A list of clones has mostly text beside its count; in a site table, "count" may be a word.
    whole_columns = sum(not (c.figures % 1 > 0).any() for c in numeric)
    of_sites |= whole_columns > 1 + 2 * (len(table.free) - len(numeric))
    found = [] if of_sites else list(filter(counted, numeric))
    found = [column for column in found if column.key in _COUNTED][:1] if len(found) > 1 else found
    return table.assign(found[0], "count") if found else None


def apply(table: Table) -> Data:
    if columns := table.all_holding("counts"):
        return _site_table(table, columns)
    species, count = table.holding("species"), table.holding("count")
    counts = table.whole_numbers(count) if count else np.ones(len(table.lines))
    checks.complete_rows(table, counts)
    kinds = table.labels(species) if species else (np.arange(len(counts)), [])
    if table.options.merge and species is None:
        raise ValueError("--merge needs the column of species; name it with --value")
    return _abundances(table, np.nan_to_num(counts), kinds, roles.groups(table))


def detect(table: Table) -> None:
    samples = mothur_groups(table, "group")
    count, by = table.given("count"), table.given_groups() or samples
    species = table.given("value", "species")
    countable = species and species.is_numeric and species.key not in known.SPECIES
    if count is None and species and countable and len(table.columns) > 1:
        count, species = species, None
        table.roles[count] = "count"
    if count is None and species is not None:
        count = table.named("count", known.COUNT | _COUNTED, lambda column: column.is_numeric)
    if count is None and species is None and table.free:
        _refuse_spectrum(table)
        count = None if samples else _named_count(table)
    if count is None and species is None and table.free:
        label = by or row_label(table)
        counted = lambda c: c is not label and (c.is_numeric or not c.sample)
        index = lambda c: not c.name and roles.is_identifier(c) and len(table.free) > 1
        numeric = roles.without_totals([c for c in table.free if counted(c) and not index(c)])
        if len(numeric) > 1 or (numeric and samples):
            ask_for_count(table, numeric if len(numeric) > 1 else [])
            return find_direction(table, label, numeric, "group")
        count = table.assign(numeric[0], "count") if numeric else None
    find_species(table, count)
