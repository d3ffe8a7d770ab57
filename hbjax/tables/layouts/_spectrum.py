"""The layout `spectrum`: how many species have each abundance."""

from hbjax.data import Abundances, Data
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._table import Table
from hbjax.tables.layouts._abundances import ABUNDANCE

_SPECIES_COUNT = ("n_species", "species", "num_species", "types", "words", "genes")


def detect(table: Table) -> None:
    size = table.given("value", "abundance") or table.given("time", "abundance")
    count = table.given("count")
    if not table.given_groups():
        table.named("group", known.GROUP)
    count = count or table.named("count", _SPECIES_COUNT, lambda c: c.is_numeric)
    size = size or table.named("abundance", ABUNDANCE)
    numeric = [c for c in table.free if c.is_numeric]
    if len(numeric) > 2 - (count is not None) - (size is not None):
        numeric = [c for c in numeric if not roles.is_identifier(c)]
    candidates = numeric[:1] if len(numeric) == 2 - (count is not None) else numeric
    size = size or table.only("value", "abundance", candidates)
    count = count or table.only("count", "count", [c for c in numeric if c is not size])
    table.row = "one abundance"


def apply(table: Table) -> Data:
    (size,), (count,) = table.all_holding("abundance"), table.all_holding("count")
    table.check(size, ~size.open_ends(), "is open-ended, but the fit needs every abundance")
    sizes, species = table.whole_numbers(size), table.whole_numbers(count)
    rows, (codes, labels) = checks.complete_rows(table, sizes, species), roles.groups(table)
    if (sizes == 0).any():
        table.options.warn("Species of abundance 0 were not seen, and were left out.")
    columns = "the abundances with --value, the numbers of species with --count"
    hint = f"occurs twice. Name {columns}, or the groups with --by"
    table.strict_order(size, (sizes, codes), hint)
    parts = (roles.split_by(codes[rows], len(labels or [0]), v[rows]) for v in (sizes, species))
    data = Abundances.from_spectrum(*parts, filtered=table.options.use("filtered"))
    return data.with_labels(labels) if labels else data[0]
