"""A table of sites by species: which way round it is, and which columns are not counts."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax._values.cells import Cell, as_label
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column, words_of
from hbjax.tables._header import counts_up
from hbjax.tables._options import listed, typed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table

_SPECIES = known.SPECIES | {"taxonomy", "feature", "sequence", "zotu", "esv", "sv", "sp", "spp"}
_SITES = known.GROUP | {"s", "samples", "sites", "quadrat", "transect", "srr", "err", "location"}
_SITES |= {"lake", "river", "pond", "island", "forest", "stand", "reef", "trap", "host", "year"}
_SITES |= {"subject", "patient", "library", "document", "doc", "book", "text", "author"}
_SITES |= {"unit", "genome", "chapter"}
# A sequence of bases, a hash of one, a lineage, or a Latin binomial.
_TAXON = re.compile(
    r"[ACGTN]{20,}|[0-9a-f]{32}|.*\b[kdpg]__.*|[A-Z][a-z]{3,}[ _.][a-z]{2,}(a|[uin]s|um|i|ae|or|x)"
)
_METADATA = {"year", "month", "day", "date", "elevation", "elev", "altitude", "depth", "area"}
_METADATA |= {"lat", "latitude", "lon", "long", "longitude", "easting", "northing", "utm", "ph"}
_METADATA |= {"temp", "temperature", "richness", "replicate", "block", "effort", "length", "age"}
_METADATA |= {"slope", "aspect", "rainfall", "salinity", "visit", "num", "treatment", "id"}
# No species is this many times all others together in every site.
_DOMINANCE = 10
# If this share of the columns are alike, the others are unlikely to be species.
_MOSTLY = 0.75


def _kind(names: Sequence[Cell]) -> int:
    """1 if these seem to be species, -1 if sites, and else 0."""
    texts = list(map(as_label, names[:200]))
    mostly = lambda test: 2 * sum(map(bool, map(test, texts))) > len(texts)
    if mostly(lambda text: _SITES & set(words_of(text)) or re.fullmatch("[A-Z]", text)):
        return -1
    return int(mostly(lambda text: _SPECIES & set(words_of(text)) or _TAXON.fullmatch(text)))


def _numbered(names: Sequence[Cell]) -> bool:
    return all(re.search(r"\d", as_label(name)) for name in names[:200])


def row_label(table: Table) -> Column | None:
    """The column that names the rows."""
    first = table.free[0]
    counting = counts_up(first.sample[:50]) or first.sample == ["1", "2"]
    numbered = roles.is_identifier(first) or counting
    named = first.key in known.GROUP | known.SPECIES or (not first.name and table.free[-1].name)
    if len(table.free) > 1 and (numbered or named):
        words = table.free[1] if first.is_numeric and not first.name else first
        return first if words.is_numeric else words
    return next((c for c in table.free if not c.is_numeric and c.sample), None)


def _species_are_rows(table: Table, label: Column | None, columns: list[Column]) -> bool:
    options, names = table.options, [column.label for column in columns]
    if options.use("transpose") or options.by is not None:
        return options.transpose
    if label and (label.says(_SPECIES) or label.says(_SITES)):
        return not label.says(_SITES)
    rows = label.sample if label else []
    evidence = _kind(rows) - _kind(names)
    flag = "id" if options.layout == "incidences" else "by"
    sites_down = typed(flag, label.label) if label else "--by none"
    plain = not rows or (_numbered(rows) and not _numbered(names)) or label.is_numeric  # type: ignore[union-attr]
    if evidence == 0 and len(table.lines) > len(columns) and not plain:
        raise Question(
            f"are the rows, such as {as_label(rows[0])[:60]!r}, species or sites?",
            offer("if they are species", transpose=True),
            offer("if they are sites", **{flag: label and table.name_of(label)}),
        )
    guess, other = ("a species", sites_down) if evidence > 0 else ("a site", "--transpose")
    options.warn(f"Each row was guessed to be {guess}; {other} says otherwise.")
    return evidence > 0


def find_direction(table: Table, label: Column | None, columns: list[Column], role: str) -> None:
    """`role` is that of the label if the rows are not species: "group" or "unit"."""
    named = table.holding("unit")
    table.across = (
        table.options.use("transpose") if named else _species_are_rows(table, label, columns)
    )
    table.roles |= dict.fromkeys(columns, "counts" if role == "group" else "presence")
    if label is not None and label in table.columns:
        table.roles[label] = "species names" if table.across else role
    kinds = "one species", "one sample" if role == "group" else "one unit"
    table.row = "{}, and each column {}".format(*(kinds if table.across else kinds[::-1]))


def _flank_the_species(columns: list[Column]) -> np.ndarray:
    """Those with plain names, before or after columns that are numbered or named by lineage."""
    is_coded = lambda name: re.search(r"\d|__", name) or _TAXON.fullmatch(name)
    coded = np.array([bool(is_coded(c.name)) or c.key in known.PLACEHOLDER for c in columns])
    within = np.maximum.accumulate(coded) & np.maximum.accumulate(coded[::-1])[::-1]
    return ~within & (np.mean([bool(re.search(r"\d|__", c.name)) for c in columns]) >= _MOSTLY)


def _are_graded(amounts: np.ndarray) -> np.ndarray:
    """Among columns of 0 and 1, one of other numbers describes its row, as a treatment does."""
    binary = np.isin(amounts, (0, 1)).all(axis=1)
    graded = ~binary & ((amounts > 0).all(axis=1) | (binary.mean() > 0.95))
    return graded & (binary.mean() >= _MOSTLY)


def _are_no_counts(columns: list[Column], counts: np.ndarray, sites_down: bool) -> np.ndarray:
    """Which columns describe their rows. `counts` has a row for each."""
    others, present = counts.sum(axis=0) - counts, (counts > 0).sum(axis=0) - 1
    odd = ((counts < 0) | (counts % 1 > 0)).any(axis=1)
    odd &= odd.mean() <= 0.5  # or else the table is not of counts at all
    named = np.array([c.says(_METADATA) and not _numbered([c.name]) for c in columns])
    odd |= named & (counts > 0).all(axis=1) & (len(columns) < 100)
    if sites_down and counts.shape[1] > 1 and len(columns) > 3:
        unlike = np.array([not _numbered([c.name]) for c in columns])
        years = ((counts >= 1900) & (counts <= 2100) & (counts > others)).all(axis=1)
        is_richness = (counts == present).all(axis=1) & (counts.shape[1] > 4)
        sums = (counts == others).all(axis=1) | is_richness
        odd |= unlike & (years | sums | (counts.min(axis=1) > _DOMINANCE * others.max(axis=1)))
    return odd


def check_columns(table: Table, counts: np.ndarray) -> None:
    """Ask about those that describe their rows. `counts` has a row for each column."""
    columns = table.all_holding("counts", "presence")
    if table.says_none("ignore"):
        return
    counts, of_presence = np.nan_to_num(counts), table.options.layout == "incidences"
    odd = _are_no_counts(columns, np.ceil(counts) if of_presence else counts, not table.across)
    if not table.across and not table.holding("level"):
        odd |= _flank_the_species(columns) | (_are_graded(counts) & of_presence)
    if doubtful := [column for column, is_odd in zip(columns, odd, strict=True) if is_odd]:
        raise Question(
            f"the numbers in column {listed([c.label for c in doubtful])} do not look like counts",
            offer("to leave them out", ignore=list(map(table.name_of, doubtful[:100]))),
            offer("if they are counts", ignore="none"),
        )
    totals = counts.sum(axis=1)
    if len(columns) > 3 and totals.max() > 2 * _DOMINANCE * (totals.sum() - totals.max()) > 0:
        name = columns[totals.argmax()].label
        table.options.warn(
            f"Column {name[:60]!r} holds {totals.max() / totals.sum():.1%} of all counts. If it is "
            "an id, a total or a measurement, leave it out with --ignore."
        )


def mothur_groups(table: Table, role: str) -> Column | None:
    """A `.shared` file lists every sample once for each label, which is a level of clustering."""
    if [column.key for column in table.columns[:3]] not in (
        ["label", "group", "numotus"],
        ["label", "group", "numasvs"],
    ):
        return None
    codes, levels = table.labels(table.columns[0])
    if len(levels) > 1:
        remedy = typed("where", f"{table.columns[0].name}={levels[1]}")
        table.options.warn(
            f"Only the first of the labels {listed(levels)} was read; {remedy} picks another."
        )
        table.keep(codes == 0)
    level, group, number = table.columns[:3]
    table.roles |= {level: "level", number: "number of OTUs"}
    # At each level but the finest, the last columns are empty.
    table.columns = [column for column in table.columns if not column.is_empty]
    return table.assign(group, role)
