"""A table of sites by species: which way round it is, and which columns are not counts."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hbjax._values.cells import Cell, as_label
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column, words_of
from hbjax.tables._column_set import labels_of
from hbjax.tables._header import counts_up
from hbjax.tables._options import LONGEST_QUOTE, as_flag, listed
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table

# Words in the names of species, and of sites.
_SPECIES_WORDS = vocabulary.SPECIES | {"taxonomy", "feature", "sequence", "zotu", "esv", "sv"}
_SPECIES_WORDS |= {"sp", "spp"}
_SITE_WORDS = vocabulary.GROUP | {"s", "samples", "sites", "quadrat", "transect", "srr", "err"}
_SITE_WORDS |= {"location", "lake", "river", "pond", "island", "forest", "stand", "reef", "trap"}
_SITE_WORDS |= {"host", "year", "subject", "patient", "library", "document", "doc", "book", "text"}
_SITE_WORDS |= {"author", "unit", "genome", "chapter"}
# A sequence of bases, a hash of one, a lineage, or a Latin binomial.
_TAXON = re.compile(
    r"[ACGTN]{20,}|[0-9a-f]{32}|.*\b[kdpg]__.*|[A-Z][a-z]{3,}[ _.][a-z]{2,}(a|[uin]s|um|i|ae|or|x)"
)
# Words in the names of columns that describe a site.
_METADATA = {"year", "month", "day", "date", "elevation", "elev", "altitude", "depth", "area"}
_METADATA |= {"lat", "latitude", "lon", "long", "longitude", "easting", "northing", "utm", "ph"}
_METADATA |= {"temp", "temperature", "richness", "replicate", "block", "effort", "length", "age"}
_METADATA |= {"slope", "aspect", "rainfall", "salinity", "visit", "num", "treatment", "id"}
# How the header of mothur's .shared file starts.
_MOTHUR_HEADERS = (["label", "group", "numotus"], ["label", "group", "numasvs"])
# No species is this many times all others together in every site.
_DOMINANCE = 10
# If this share of the columns are alike, the others are unlikely to be species.
_MOSTLY = 0.75
# The kind of a table's labels is judged by this many of them.
_NAMES_JUDGED = 200


def _species_score(names: Sequence[Cell]) -> int:
    """Score labels as 1 if most seem to be species, -1 if most seem to be sites, and else 0."""
    texts = list(map(as_label, names[:_NAMES_JUDGED]))

    def most_are(test: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts) > len(texts)

    if most_are(lambda text: _SITE_WORDS & set(words_of(text)) or re.fullmatch("[A-Z]", text)):
        return -1
    if most_are(lambda text: _SPECIES_WORDS & set(words_of(text)) or _TAXON.fullmatch(text)):
        return 1
    return 0


def _all_have_digits(names: Sequence[Cell]) -> bool:
    """Whether the labels are all numbered, as "S1" and "OTU_2" are."""
    return all(re.search(r"\d", as_label(name)) for name in names[:_NAMES_JUDGED])


def find_row_names(table: Table) -> Column | None:
    """The column that names the rows: the first if it looks so, and else the first of text."""
    columns = table.unassigned
    first = columns[0]
    counts_the_rows = counts_up(first.sample[:50]) or first.sample == ["1", "2"]
    is_named_so = first.key in vocabulary.GROUP | vocabulary.SPECIES or roles.is_identifier(first)
    is_empty_corner = not first.name and bool(columns[-1].name)
    if len(columns) > 1 and (counts_the_rows or is_named_so or is_empty_corner):
        # A frame's index may stand before the real names.
        is_index = first.is_numeric and not first.name
        return columns[1] if is_index and not columns[1].is_numeric else first
    return next((column for column in columns if not column.is_numeric and column.sample), None)


def _guess_species_are_rows(table: Table, row_names: Column | None, columns: list[Column]) -> bool:
    """Guess the direction by comparing the rows' labels with the columns', with a warning.

    With no evidence the rows are sites, as is the custom. But a table that is longer than it is
    wide may well list species, so that is asked, unless its rows are only numbered.
    """
    rows = row_names.sample if row_names else []
    headers = [column.label for column in columns]
    evidence = _species_score(rows) - _species_score(headers)
    flag = "id" if table.options.layout == "incidences" else "by"
    if row_names and rows and evidence == 0 and table.n_rows > len(columns):
        only_rows_have_digits = _all_have_digits(rows) and not _all_have_digits(headers)
        if not (only_rows_have_digits or row_names.is_numeric):
            raise AmbiguousInput(
                f"are the rows, such as {as_label(rows[0])[:LONGEST_QUOTE]!r}, species or sites?",
                offer("if they are species", transpose=True),
                offer("if they are sites", **{flag: table.name_of(row_names)}),
            )
    if evidence > 0:
        remedy = as_flag(flag, row_names.label) if row_names else "--by none"
        table.options.warn(f"Each row was guessed to be a species; {remedy} says otherwise.")
    else:
        table.options.warn("Each row was guessed to be a site; --transpose says otherwise.")
    return evidence > 0


def _species_are_rows(table: Table, row_names: Column | None, columns: list[Column]) -> bool:
    """Whether each row is a species: by the user's flags, the corner's name, or else a guess."""
    options = table.options
    if options.use("transpose") or options.by is not None or table.column_for("unit"):
        return options.transpose
    if row_names and row_names.name_has(_SITE_WORDS):
        return False
    if row_names and row_names.name_has(_SPECIES_WORDS):
        return True
    return _guess_species_are_rows(table, row_names, columns)


def assign_site_table(
    table: Table, row_names: Column | None, columns: list[Column], site_role: str
) -> None:
    """Find which way round a site table is, and assign its roles.

    Args:
        table: The table.
        row_names: The column that names the rows, if there is one.
        columns: The columns of counts or of presence.
        site_role: The role of a column of sites: "group" for abundances, "unit" for incidences.
    """
    table.across = _species_are_rows(table, row_names, columns)
    table.roles |= dict.fromkeys(columns, "counts" if site_role == "group" else "presence")
    # Names that were joined from several columns are not in the table, and those keep their roles.
    if row_names is not None and row_names in table.columns:
        table.roles[row_names] = "species names" if table.across else site_role
    site = "one sample" if site_role == "group" else "one unit"
    if table.across:
        table.row_meaning = f"one species, and each column {site}"
    else:
        table.row_meaning = f"{site}, and each column one species"


# Each test below returns a mask of the columns that seem to describe their rows, and not to count.
# Its array of numbers has a row for each column of the table.


def _flank_the_species(columns: list[Column]) -> np.ndarray:
    """Mark plain names before or after a block of coded ones, as in `pH, OTU1, OTU2, OTU3`."""
    is_coded = np.array([bool(re.search(r"\d|__", column.name)) for column in columns])
    is_taxon = [bool(_TAXON.fullmatch(c.name)) or c.key in vocabulary.PLACEHOLDER for c in columns]
    is_species = is_coded | is_taxon
    from_first_species = np.maximum.accumulate(is_species)
    up_to_last_species = np.maximum.accumulate(is_species[::-1])[::-1]
    return ~(from_first_species & up_to_last_species) & (is_coded.mean() >= _MOSTLY)


def _are_graded_among_binary(amounts: np.ndarray) -> np.ndarray:
    """Mark columns of other numbers, such as a treatment, among those that hold only 0 and 1."""
    is_binary = np.isin(amounts, (0, 1)).all(axis=1)
    is_never_zero = (amounts > 0).all(axis=1)
    stands_out = ~is_binary & (is_never_zero | (is_binary.mean() > 0.95))
    return stands_out & (is_binary.mean() >= _MOSTLY)


def _are_measurements(columns: list[Column], counts: np.ndarray) -> np.ndarray:
    """Mark columns with negatives or fractions, and those that are named as metadata."""
    has_odd_values = ((counts < 0) | (counts % 1 > 0)).any(axis=1)
    has_odd_values &= has_odd_values.mean() <= 0.5  # or else the table is not of counts at all
    is_named_so = np.array(
        [column.name_has(_METADATA) and not _all_have_digits([column.name]) for column in columns]
    )
    # Among the hundreds of words of a text, "year" and "long" are species.
    is_metadata = is_named_so & (counts > 0).all(axis=1) & (len(columns) < 100)
    return has_odd_values | is_metadata


def _are_summaries(columns: list[Column], counts: np.ndarray) -> np.ndarray:
    """Where rows are sites, mark years, totals, numbers of species, and huge values."""
    n_sites = counts.shape[1]
    if n_sites < 2 or len(columns) < 4:  # so few numbers could match by chance
        return np.zeros(len(columns), bool)
    sum_of_others = counts.sum(axis=0) - counts
    others_present = (counts > 0).sum(axis=0) - 1
    is_year = ((counts >= 1900) & (counts <= 2100) & (counts > sum_of_others)).all(axis=1)
    is_total = (counts == sum_of_others).all(axis=1)
    is_richness = (counts == others_present).all(axis=1) & (n_sites > 4)
    is_dominant = counts.min(axis=1) > _DOMINANCE * sum_of_others.max(axis=1)
    is_numbered = np.array([_all_have_digits([column.name]) for column in columns])
    return ~is_numbered & (is_year | is_total | is_richness | is_dominant)


def _warn_of_dominant_column(table: Table, columns: list[Column], amounts: np.ndarray) -> None:
    """Warn if one of four or more columns holds nearly all the counts."""
    totals = amounts.sum(axis=1)
    largest = totals.max()
    rest = totals.sum() - largest
    if len(columns) > 3 and rest > 0 and largest > 2 * _DOMINANCE * rest:
        name = columns[totals.argmax()].label[:LONGEST_QUOTE]
        table.options.warn(
            f"Column {name!r} holds {largest / totals.sum():.1%} of all counts. If it is "
            "an id, a total or a measurement, leave it out with --ignore."
        )


def ask_about_odd_columns(table: Table, amounts: np.ndarray) -> None:
    """Ask about columns that seem to describe their rows. `amounts` has a row for each column."""
    if table.trusts_all_columns():
        return
    columns = table.columns_for("counts", "presence")
    amounts = np.nan_to_num(amounts)
    is_presence = table.options.layout == "incidences"
    counts = np.ceil(amounts) if is_presence else amounts  # a cover of 0.5 is a presence too
    odd = _are_measurements(columns, counts)
    if not table.across:
        odd |= _are_summaries(columns, counts)
        is_mothur = table.column_for("level") is not None  # its other columns are all species
        if not is_mothur:
            odd |= _flank_the_species(columns)
            if is_presence:
                odd |= _are_graded_among_binary(amounts)
    if suspects := [column for column, is_odd in zip(columns, odd, strict=True) if is_odd]:
        raise AmbiguousInput(
            f"the numbers in column {labels_of(suspects)} do not look like counts",
            offer("to leave them out", ignore=list(map(table.name_of, suspects[:100]))),
            offer("if they are counts", ignore="none"),
        )
    _warn_of_dominant_column(table, columns, amounts)


def find_mothur_samples(table: Table, role: str) -> Column | None:
    """In mothur's `.shared` file, give the column of samples this role. Other files give None.

    Such a file lists every sample once for each label, which is a level of clustering. Only the
    rows of the first level are kept.
    """
    if [column.key for column in table.columns[:3]] not in _MOTHUR_HEADERS:
        return None
    codes, levels = table.labels(table.columns[0])
    if len(levels) > 1:
        remedy = as_flag("where", f"{table.columns[0].name}={levels[1]}")
        table.options.warn(
            f"Only the first of the labels {listed(levels)} was read; {remedy} picks another."
        )
        table.keep(codes == 0)
    level, samples, n_otus = table.columns[:3]
    table.roles |= {level: "level", n_otus: "number of OTUs"}
    # At each level but the finest, the last columns are empty.
    table.columns = [column for column in table.columns if not column.is_empty]
    return table.assign(samples, role)
