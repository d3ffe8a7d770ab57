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
ABUNDANCE = (
    "abundance",
    "size",
    "m",
    "k",
    "j",
    "r",
    "times_seen",
    "individuals",
    "reads",
    "occurrences",
)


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
    pairs, inverse = np.unique(
        codes.astype(np.int64) * (species.max() + 1) + species, return_inverse=True
    )
    if len(pairs) < len(counts) and not table.options.merge and counts.max() > 1:
        table.options.note(
            "Rows of one species were added. If they are of different samples, pass --by."
        )
    rows = roles.split_by(pairs // (species.max() + 1), size, np.bincount(inverse, counts))
    data = Abundances.from_counts(rows, missed=missed)
    return data.with_labels(labels) if labels else data[0]


def _site_table(table: Table, label: Column | None, numeric: list[Column]) -> Data:
    counts = np.array(
        [
            roles.counts_with_gaps(
                table, table.assign(c, "counts"), roles.whole_numbers(table, c, blanks=True)
            )
            for c in numeric
        ]
    )
    rows, names = (
        table.labels(label)
        if label
        else (np.arange(len(table.lines)), [f"row {line}" for line in table.lines])
    )
    columns = np.repeat(np.arange(len(numeric)), len(rows)), [column.label for column in numeric]
    down = np.tile(rows, len(numeric)), names
    if (
        label is not None
        and label.key.removesuffix("_id").removesuffix("_name") in roles.SPECIES
        and table.options.by is None
    ):
        table.roles[label] = "species"
        table.options.note("Each row is a species, and each column one data set.")
        return _abundances(table, counts.ravel(), down, columns)
    table.options.note(
        "Each row is one data set, and each column a species. For the reverse, head the "
        "first column `species`."
    )
    return _abundances(table, counts.ravel(), columns, down)


def read_abundances(table: Table) -> Data:
    count, by, species = (
        table.given("count"),
        table.given("by", "group"),
        table.given("value", "species"),
    )
    if (
        count is None
        and species is not None
        and species.is_numeric
        and len(table.columns) > 1
        and species.key not in roles.SPECIES
    ):
        count, species = species, None
        table.roles[count] = "count"
    if count is None and species is None:
        if any(c.key in ABUNDANCE for c in table.free) and any(
            c.key == "n_species" for c in table.free
        ):
            raise ValueError("these columns count species by abundance; use the layout `spectrum`")
        lone = sum(c.is_numeric for c in table.free) == 1  # else "N" is more likely a site
        species_named = [c for c in table.free if c.key in roles.SPECIES]
        count = table.named(
            "count",
            (*roles.COUNT, "abundance", "individuals", "reads"),
            lambda c: c.is_numeric and len(table.columns) <= 4 and (c.key != "n" or lone),
        )
        words = [c for c in table.free if not c.is_numeric and c.sample]
        first = table.free[0] if len(table.free) > 1 else None
        labelled = first is not None and (
            first.key in roles.GROUP
            or first in species_named
            or roles.is_identifier(first)
            or counts_up(first.sample[:50])
        )
        label = by or (first if labelled else next(iter(words), None))
        numeric = roles.without_totals(
            table, [c for c in table.free if c is not label and c not in words]
        )
        if count is None and len(numeric) > 1:
            return _site_table(table, label and table.assign(label, "group"), numeric)
        if count is None and numeric:
            count = table.assign(numeric[0], "count")
    species = species or table.named("species", roles.SPECIES)
    by = by or table.named(
        "group", roles.GROUP, lambda c: len(set(c.sample)) < len(c.sample) or c.key == "group"
    )
    if count is None:
        species = species or table.only("value", "species", table.free)
        table.options.note("Each row is one individual.")
    counts = roles.whole_numbers(table, count) if count else np.ones(len(table.lines))
    roles.complete_rows(table, counts)
    kinds = table.labels(species) if species else (np.arange(len(counts)), [])
    if table.options.merge and species is None:
        raise ValueError("--merge needs the column of species; name it with --value")
    return _abundances(table, np.nan_to_num(counts), kinds, roles.groups(table, by))
