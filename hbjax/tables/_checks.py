"""Checks of a reading's result, which hold whoever wrote the file."""

import re

import numpy as np

from hbjax._values.cells import any_number
from hbjax.data import Data, SpeciesData
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._column_set import labels_of
from hbjax.tables._options import Options, as_flag, as_flags, listed
from hbjax.tables._table import Table, folded

# Among fewer subjects or draws than this, all may fare alike by chance.
_BEYOND_CHANCE = 5
_SPECIES_ROLES = ("species", "species names")
_GROUP_ROLES = ("group", "plan")
# The roles of columns whose name is itself the label of a species or a data set.
_LABELLED_BY_NAME = ("counts", "presence", "data sets")


def complete_rows(table: Table, *columns: np.ndarray) -> np.ndarray | slice:
    """An index of the rows that have no missing value, with a warning if there are others.

    Each of `columns` is floats, with NaN where a value is missing, or a mask of those places.
    """
    masks = [column if column.dtype == bool else np.isnan(column) for column in columns]
    missing = np.any(masks, axis=0)
    if not missing.any():
        return slice(None)
    rows = f"{missing.sum():,} rows, the first being row {table.lines[missing.argmax()]}"
    table.options.warn(f"Left out for a missing value: {rows}.")
    if missing.all():
        raise ValueError("every row has a missing value")
    return ~missing


def drop_missing_labels(table: Table) -> None:
    """Leave out the species, groups and ids that --missing names, in rows or in the header."""
    if not table.missing:
        return
    label_columns = table.columns_for(*_SPECIES_ROLES, *_GROUP_ROLES, "unit", "id")
    codes_among_values = set()
    for column, role in table.roles.items():
        if column not in label_columns and role != "kept":
            codes_among_values |= set(filter(table.is_declared_missing, column.distinct))

    absent = np.zeros(table.n_rows, bool)
    for column in label_columns:
        # A code that stands among the values was probably meant for those. As a label it may be
        # real: a species that is numbered so, or a group that is called NA.
        spared = codes_among_values
        if table.roles[column] in _SPECIES_ROLES:
            spared = {code for code in spared if any_number(code) is not None}
        codes = set(filter(table.is_declared_missing, column.distinct)) - spared
        absent |= column.where(codes.__contains__)
    if absent.any():
        complete_rows(table, absent)
        table.keep(~absent)

    for column in table.columns_for(*_LABELLED_BY_NAME):
        if column.name not in ("", *codes_among_values) and table.is_declared_missing(column.name):
            table.roles[column] = "left out"
            table.options.warn(f"Left out as missing: column {column.label!r}.")


def warn_that_nobody_left(table: Table) -> None:
    """Warn that the file seems to list only those who are still active."""
    table.options.warn_implausible(
        "Nobody left. If the file lists only those who are still active, it cannot tell how many "
        "stay: export those who have left too."
    )


def warn_if_all_or_none_left(
    table: Table, left: np.ndarray, weights: np.ndarray | None = None
) -> None:
    """Warn if the mask `left` is the same for so many subjects that the export seems one-sided."""
    weights = None if weights is None else np.nan_to_num(weights)
    stayers, leavers = np.bincount(left, weights, minlength=2)
    if leavers == 0 and stayers >= _BEYOND_CHANCE:
        warn_that_nobody_left(table)
    elif stayers == 0 and leavers >= 2 * _BEYOND_CHANCE and not table.options.implausible:
        table.options.warn_implausible(
            "Everyone left. If the file lacks those who are still active, or --until is later than "
            "the export, retention comes out too low."
        )


def warn_that_all_have_ends(table: Table, ends: np.ndarray, until: np.datetime64) -> None:
    """Warn of a log in which no end is empty, unless it is short or every end is still to come."""
    if len(ends) >= _BEYOND_CHANCE and (ends <= until).any():
        table.options.warn_implausible(
            "Every row has an end, so nearly everyone left. If the rows are invoices, name their "
            "customers with --id. If the ends are when a renewal is due, --event says who left."
        )


def refuse_one_sided_gaps(times: np.ndarray, censored: np.ndarray) -> None:
    """Refuse times that are missing for most of the censored but few of the others, or the reverse.

    Rows may be left out at random, but not for what became of them.
    """
    outcomes = {"still waiting": censored == 1, "who had the event": censored == 0}
    gaps = {who: np.isnan(times[rows]) for who, rows in outcomes.items() if rows.any()}
    lowest_share = min((lacks_time.mean() for lacks_time in gaps.values()), default=0)
    for who, lacks_time in gaps.items():
        if lacks_time.sum() > 1 and lacks_time.mean() > 0.5 and lowest_share < 0.25:
            raise ValueError(
                f"{lacks_time.sum():,} of the {len(lacks_time):,} {who} have no time, and to leave "
                "them out would bias every figure. The censored need their time so far, as the "
                "others need that of their event; or give start and end dates"
            )


def _warn_of_near_duplicates(table: Table, labels: list[str], kind: str) -> None:
    """Warn of labels such as "Oak" and "oak ", which were kept apart."""
    first_spelling: dict[str, str] = {}
    pairs = []
    for label in labels:
        first = first_spelling.setdefault(folded(label), label)
        if first != label:
            pairs.append((first, label))
    if not pairs or table.options.ignore_case:
        return
    first, second = pairs[0]
    more = f", as were {len(pairs) - 1:,} more" if len(pairs) > 1 else ""
    table.options.warn(
        f"The {kind} {listed([first])} and {listed([second])} were kept apart{more}. "
        "They differ only in case or spacing; --ignore-case takes them as one."
    )


def _warn_of_nested_lineages(table: Table, species: list[str]) -> None:
    """Warn if "k__Bacteria" is counted beside "k__Bacteria|p__Firmicutes", which it includes."""
    parent_of = {label: re.sub(r"[|;][^|;]*$", "", label) for label in species if "__" in label}
    for label, parent in parent_of.items():
        if parent != label and parent in parent_of:
            table.options.warn(
                f"{listed([parent])} was counted as a species beside {listed([label])}, "
                "which it holds. If the table has every level of a lineage, keep only one."
            )
            return


def _warn_of_placeholders(table: Table, species: list[str], column: Column | None) -> None:
    """Warn of "species" such as "unknown", unless the species are the words of a text."""
    are_words = {"the", "of"} <= set(species) or (column and column.name_has({"word", "token"}))
    placeholders = [label for label in species if label.casefold() in vocabulary.PLACEHOLDER]
    if placeholders and not are_words and not table.trusts_all_cells():
        remedy = " ".join(as_flag("missing", label) for label in placeholders[:3])
        table.options.warn(
            f"Counted as a species each: {listed(placeholders)}. {remedy} leaves that out."
        )


def warn_of_odd_labels(table: Table) -> None:
    """Warn of labels that nearly agree, and of labels that name no one species."""
    if groups := table.column_for(*_GROUP_ROLES):
        _, labels = table.labels(groups)
        _warn_of_near_duplicates(table, labels, "groups")
    column = table.column_for(*_SPECIES_ROLES)
    if column:
        _, species = table.labels(column)
    elif table.across:
        species = []
    else:
        species = [each.name for each in table.columns_for("counts", "presence")]
    _warn_of_near_duplicates(table, species, "species")
    _warn_of_nested_lineages(table, species)
    _warn_of_placeholders(table, species, column)


def warn_of_odd_samples(table: Table, data: Data) -> None:
    """Warn of samples that have no species, or in which no species occurs twice."""
    if not isinstance(data, SpeciesData):
        return
    sizes = np.atleast_1d(data.size)
    species = np.atleast_1d(data.n_species)
    empty = species == 0
    if empty.any():
        names = [label for label, bare in zip(data.labels or [], empty, strict=False) if bare]
        text = (
            f"Nothing was found in {listed(names) or 'the sample'}. If that is not so, the counts "
            "are in another column, or the rows were split wrongly: `hbjax inspect` shows how."
        )
        if empty.mean() > 0.5:
            table.options.warn_implausible(text)
        else:
            table.options.warn(text)
        return
    all_singletons = sizes.sum() == species.sum() >= 2 * _BEYOND_CHANCE
    if all_singletons and table.row_meaning == "one individual":
        table.options.warn_implausible(
            "Every row is a species of its own. If the column holds ids, name that of the species "
            "with --value; if each row has a count, name it with --count."
        )


def _is_harmless_if_unused(table: Table, column: Column) -> bool:
    """Whether a column is an id, a total, empty, redundant, or made constant by --where."""
    is_filtered = bool(table.options.where) and column.n_values == 1
    is_redundant = column.position in table.redundant
    is_bookkeeping = roles.is_identifier(column) or roles.is_total(column)
    return is_bookkeeping or is_filtered or is_redundant or not column.sample


def report_columns(table: Table, expect_unused: bool = False) -> None:
    """Say what each column was taken for. Warn of unused columns and unused codes of --missing."""
    options = table.options
    by_role: dict[str, list[Column]] = {}
    for column, role in table.roles.items():
        by_role.setdefault(role, []).append(column)
    unused = []
    for column in table.unassigned:
        if expect_unused or _is_harmless_if_unused(table, column):
            by_role.setdefault("not needed", []).append(column)
        else:
            unused.append(column)
    uses = "; ".join(f"{role}: {labels_of(columns)}" for role, columns in by_role.items())
    options.note(f"Each row is {table.row_meaning}. Columns. {uses}.")
    if unused:
        options.warn(f"Columns not used: {labels_of(unused)}. --ignore says that this is meant.")
    if unseen := sorted(table.missing - table.missing_seen):
        options.warn(f"{as_flags({'missing': unseen})} had no effect: no cell in use is so.")
    options.use("missing")  # it has had its own warning


def warn_of_unused_options(options: Options) -> None:
    """Warn of the options that the user gave, but that no step has used."""
    unused = {name: value for name, value in options.given().items() if name not in options.used}
    if unused:
        options.warn(f"{as_flags(unused)} had no effect on this file.")
