"""A table of sites by species: which way round it is, and which columns are not counts."""

import re
from collections.abc import Sequence

import numpy as np

from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._cells import Cell, as_label
from hbjax.tables._column import Column, words_of
from hbjax.tables._header import counts_up
from hbjax.tables._options import listed, typed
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
_METADATA |= {"slope", "aspect", "rainfall", "salinity", "visit", "num"}
# No species is this many times all others together in every site.
_DOMINANCE = 10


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


def species_are_rows(table: Table, label: Column | None, columns: list[Column]) -> bool:
    options, names = table.options, [column.label for column in columns]
    if options.transpose or options.by is not None:
        return options.transpose
    if label and (label.says(_SPECIES) or label.says(_SITES)):
        return not label.says(_SITES)
    rows = label.sample if label else []
    evidence = _kind(rows) - _kind(names)
    sites_down = typed("by", label.label) if label else ""
    plain = not rows or (_numbered(rows) and not _numbered(names)) or label.is_numeric  # type: ignore[union-attr]
    if evidence == 0 and len(table.lines) > len(columns) and not plain:
        raise ValueError(
            f"are the rows, such as {as_label(rows[0])!r}, species or sites? Pass --transpose if "
            f"they are species, or {sites_down} if they are sites"
        )
    guess, other = ("a species", sites_down) if evidence > 0 else ("a site", "--transpose")
    options.warn(f"Each row was guessed to be {guess}{f'; {other} says otherwise' * bool(other)}.")
    return evidence > 0


def _are_no_counts(columns: list[Column], counts: np.ndarray, sites_down: bool) -> np.ndarray:
    """Which columns describe their rows. `counts` has a row for each."""
    counts = np.nan_to_num(counts)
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


def ask_about_metadata(
    table: Table, columns: list[Column], counts: np.ndarray, sites_down: bool
) -> None:
    if "none" in table.names_in("ignore"):
        return
    odd = _are_no_counts(columns, counts, sites_down)
    if names := [column.label for column, is_odd in zip(columns, odd, strict=True) if is_odd]:
        raise ValueError(
            f"the numbers in column {listed(names)} do not look like counts. To leave them out, "
            f"pass {typed('ignore', ','.join(names))}; if they are counts, --ignore none"
        )


def mothur_groups(table: Table) -> Column | None:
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
    return table.assign(group, "group")
