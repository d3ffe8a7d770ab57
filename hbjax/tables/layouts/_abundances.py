"""The layout `abundances`: a count for each species."""

from typing import Any

import numpy as np

from hbjax.data import Abundances, Data
from hbjax.tables import _roles as roles
from hbjax.tables._frame import counts_up
from hbjax.tables._table import Column, Table

# A code for each count, and the labels that the codes stand for.
Coded = tuple[np.ndarray, Any]

# The species under which a file lists the draws that were missed.
MISSED = "(missed)"
_SYMBOLS = ("m", "k", "j", "r")
ABUNDANCE = ("abundance", "size", *_SYMBOLS, "times_seen", "individuals", "reads", "occurrences")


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
        table.options.note("Rows of one species were added. For different samples, pass --by.")
    rows = roles.split_by(pairs // (species.max() + 1), size, np.bincount(inverse, counts))
    data = Abundances.from_counts(rows, missed=missed)
    return data.with_labels(labels) if labels else data[0]


def _site_table(table: Table, label: Column | None, numeric: list[Column]) -> Data:
    read = lambda column: roles.whole_numbers(table, table.assign(column, "counts"), blanks=True)
    counts = np.array([roles.counts_with_gaps(table, c, read(c)) for c in numeric])
    rows, names = table.row_labels(label)
    columns = np.repeat(np.arange(len(numeric)), len(rows)), [column.label for column in numeric]
    down = np.tile(rows, len(numeric)), names
    key = label.key.removesuffix("_id").removesuffix("_name") if label else None
    if label and key in roles.SPECIES and table.options.by is None:
        table.roles[label] = "species"
        table.options.note("Each row is a species, and each column one data set.")
        return _abundances(table, counts.ravel(), down, columns)
    remedy = "For the reverse, head the first column `species`."
    table.options.note(f"Each row is one data set, and each column a species. {remedy}")
    return _abundances(table, counts.ravel(), columns, down)


def read_abundances(table: Table) -> Data:
    count = table.given("count")
    by = table.given("by", "group")
    species = table.given("value", "species")
    countable = species and species.is_numeric and species.key not in roles.SPECIES
    if count is None and species and countable and len(table.columns) > 1:
        count, species = species, None
        table.roles[count] = "count"
    if count is None and species is None:
        keys = {column.key for column in table.free}
        if keys & set(ABUNDANCE) and "n_species" in keys:
            raise ValueError("these columns count species by abundance; use the layout `spectrum`")
        lone = sum(c.is_numeric for c in table.free) == 1  # else "N" is more likely a site
        species_named = [c for c in table.free if c.key in roles.SPECIES]
        fits = lambda c: c.is_numeric and len(table.columns) <= 4 and (c.key != "n" or lone)
        count = table.named("count", (*roles.COUNT, "abundance", "individuals", "reads"), fits)
        words = [c for c in table.free if not c.is_numeric and c.sample]
        first = table.free[0] if len(table.free) > 1 else None
        numbered = first and (roles.is_identifier(first) or counts_up(first.sample[:50]))
        labelled = first and (numbered or first.key in roles.GROUP or first in species_named)
        label = by or (first if labelled else next(iter(words), None))
        numeric = roles.without_totals(table, [c for c in table.free if c not in (label, *words)])
        if count is None and len(numeric) > 1:
            return _site_table(table, label and table.assign(label, "group"), numeric)
        if count is None and numeric:
            count = table.assign(numeric[0], "count")
    species = species or table.named("species", roles.SPECIES)
    repeats = lambda c: len(set(c.sample)) < len(c.sample) or c.key == "group"
    by = by or table.named("group", roles.GROUP, repeats)
    if count is None:
        species = species or table.only("value", "species", table.free)
        table.options.note("Each row is one individual.")
    counts = roles.whole_numbers(table, count) if count else np.ones(len(table.lines))
    roles.complete_rows(table, counts)
    kinds = table.labels(species) if species else (np.arange(len(counts)), [])
    if table.options.merge and species is None:
        raise ValueError("--merge needs the column of species; name it with --value")
    return _abundances(table, np.nan_to_num(counts), kinds, roles.groups(table, by))
