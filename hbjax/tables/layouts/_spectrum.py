"""The layout `spectrum`: how many species have each abundance."""

from hbjax.data import Abundances, Data
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._table import Table
from hbjax.tables.layouts._abundances import ABUNDANCE_NAMES

# The usual names of the column that counts the species.
_SPECIES_COUNT_NAMES = ("n_species", "species", "num_species", "types", "words", "genes")


def detect(table: Table) -> None:
    """Assign the abundances and the numbers of species: by flags, by names, or in that order."""
    abundance = table.assign_given("value", "abundance") or table.assign_given("time", "abundance")
    count = table.assign_given("count")
    if not table.assign_given_groups():
        table.assign_by_name("group", vocabulary.GROUP)
    count = count or table.assign_by_name("count", _SPECIES_COUNT_NAMES, lambda c: c.is_numeric)
    abundance = abundance or table.assign_by_name("abundance", ABUNDANCE_NAMES)

    numeric = table.unassigned_numeric
    n_needed = (abundance is None) + (count is None)
    if len(numeric) > n_needed:
        numeric = [column for column in numeric if not roles.is_identifier(column)]
    if abundance is None:
        # With just enough columns left, the abundances are the first of them.
        candidates = numeric[:1] if len(numeric) == n_needed else numeric
        abundance = table.assign_or_ask("value", "abundance", candidates)
    if count is None:
        table.assign_or_ask("count", "count", [c for c in numeric if c is not abundance])
    table.row_meaning = "one abundance"


def apply(table: Table) -> Data:
    """Build the abundances, with a data set for each group."""
    (abundance,) = table.columns_for("abundance")
    (count,) = table.columns_for("count")
    problem = "is open-ended, but the fit needs every abundance"
    table.check(abundance, ~abundance.open_ends(), problem)
    abundances = table.whole_numbers(abundance)
    n_species = table.whole_numbers(count)
    complete = checks.complete_rows(table, abundances, n_species)
    codes, labels = roles.groups(table)
    if (abundances == 0).any():
        table.options.warn("Species of abundance 0 were not seen, and were left out.")
    problem = (
        "occurs twice. Name the abundances with --value, the numbers of species with --count, or "
        "the groups with --by"
    )
    table.strict_order(abundance, (abundances, codes), problem)

    n_groups = roles.count_groups(labels)
    data = Abundances.from_spectrum(
        roles.split_by(codes[complete], n_groups, abundances[complete]),
        roles.split_by(codes[complete], n_groups, n_species[complete]),
        filtered=table.options.use("filtered"),
    )
    return data.with_labels(labels) if labels else data[0]
