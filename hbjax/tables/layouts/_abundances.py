"""The layout `abundances`: a count for each species."""

from typing import Any

import numpy as np

from hbjax.data import Abundances, Data
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._header import counts_up
from hbjax.tables._options import typed
from hbjax.tables._table import Table
from hbjax.tables.layouts._sites import (
    ask_about_metadata,
    mothur_groups,
    row_label,
    species_are_rows,
)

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
    if table.options.merge:
        codes, labels = 0 * codes, None
        table.options.note("The counts of each species were added over the data sets.")
    size, missed = len(labels or [0]), None
    if MISSED in names:
        lost = species == names.index(MISSED)
        missed, counts = np.bincount(codes, counts * lost, size), counts * ~lost
    keys = codes.astype(np.int64) * (species.max() + 1) + species
    pairs, inverse = np.unique(keys, return_inverse=True)
    if len(pairs) < len(counts) and not table.options.merge and counts.max() > 1:
        table.options.warn("Rows of one species were added. For different samples, pass --by.")
    rows = roles.split_by(pairs // (species.max() + 1), size, np.bincount(inverse, counts))
    data = Abundances.from_counts(rows, missed=missed, filtered=table.options.filtered)
    return data.with_labels(labels) if labels else data[0]


def _site_table(table: Table, label: Column | None, numeric: list[Column]) -> Data:
    turned, cells = species_are_rows(table, label, numeric), Column.stacked(numeric)
    figures = table.numbers(cells, whole=True, blanks=True, percent=True)
    ask_about_metadata(table, numeric, figures.reshape(len(numeric), -1), not turned)
    counts = roles.counts_with_gaps(table, cells, roles.whole_numbers(table, cells, blanks=True))
    table.roles |= dict.fromkeys(numeric, "counts")
    if label in table.columns and label is not None:
        table.roles[label] = "species" if turned else "group"
    rows, names = table.row_labels(label)
    across = np.repeat(np.arange(len(numeric)), len(rows)), [column.label for column in numeric]
    down = np.tile(rows, len(numeric)), names
    kinds = ["a species", "one data set"][:: 1 if turned else -1]
    table.options.note(f"Each row is {kinds[0]}, and each column {kinds[1]}.")
    return _abundances(table, counts, *((down, across) if turned else (across, down)))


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


def _one_count_a_row(table: Table, count: Column | None, by: Column | None) -> Data:
    species = table.holding("species") or table.named("species", known.SPECIES)
    by = by or table.named("group", known.GROUP, lambda c: c.repeats or c.key == "group")
    if count is None:
        species = species or table.only("value", "species", table.free)
        table.options.note("Each row is one individual.")
    of_names = lambda c: not c.is_numeric and not c.repeats and not c.has_blanks
    species = species or table.sole("species", of_names)
    counts = roles.whole_numbers(table, count) if count else np.ones(len(table.lines))
    roles.complete_rows(table, counts)
    kinds = table.labels(species) if species else (np.arange(len(counts)), [])
    if table.options.merge and species is None:
        raise ValueError("--merge needs the column of species; name it with --value")
    return _abundances(table, np.nan_to_num(counts), kinds, roles.groups(table, by))


def read_abundances(table: Table) -> Data:
    samples = mothur_groups(table)
    count, by = table.given("count"), table.given_groups() or samples
    species = table.given("value", "species")
    countable = species and species.is_numeric and species.key not in known.SPECIES
    if count is None and species and countable and len(table.columns) > 1:
        count, species = species, None
        table.roles[count] = "count"
    if count is None and species is None and table.free:
        _refuse_spectrum(table)
        count = None if samples else _named_count(table)
    if count is None and species is None and table.free:
        label = by or row_label(table)
        counted = lambda c: c is not label and (c.is_numeric or not c.sample)
        index = lambda c: not c.name and roles.is_identifier(c) and len(table.free) > 1
        numeric = roles.without_totals([c for c in table.free if counted(c) and not index(c)])
        if len(numeric) > 1 or (numeric and samples):
            return _site_table(table, label, numeric)
        count = table.assign(numeric[0], "count") if numeric else None
    return _one_count_a_row(table, count, by)
