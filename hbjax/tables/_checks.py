"""Checks of a reading's result, which hold whoever wrote the file."""

import re

import numpy as np

from hbjax._values.cells import any_number
from hbjax.data import Data, SpeciesData
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._options import Options, as_flags, listed, typed
from hbjax.tables._table import Table, folded

# Among fewer subjects or draws, all may fare alike by chance.
_ENOUGH = 5
_SPECIES = ("species", "species names")
_GROUPS = ("group", "plan")
_OF_COLUMNS = ("counts", "presence", "data sets")


def complete_rows(table: Table, *columns: np.ndarray) -> np.ndarray | slice:
    """The rows in which none of these is missing: NaN, or in a mask true."""
    missing = np.any([x if x.dtype == bool else np.isnan(x) for x in columns], axis=0)
    if not missing.any():
        return slice(None)
    rows = f"{missing.sum():,} rows, the first being row {table.lines[missing.argmax()]}"
    table.options.warn(f"Left out for a missing value: {rows}.")
    if missing.all():
        raise ValueError("every row has a missing value")
    return ~missing


def without_missing_labels(table: Table) -> None:
    """Leave out the species, groups and ids that --missing names, in rows or in the header."""
    if not table.missing:
        return
    labelled = table.all_holding(*_SPECIES, *_GROUPS, "unit", "id")
    others = (c for c in table.roles if c not in labelled and table.roles[c] != "kept")
    of_values = {x for column in others for x in column.encoded[1] if table.is_declared_missing(x)}
    absent = np.zeros(len(table.lines), bool)
    for column in labelled:
        # A code that stands among the values may also be a number, or a group's name as NA is.
        of_species = table.roles[column] in _SPECIES
        spared = {x for x in of_values if not of_species or any_number(x) is not None}
        codes = set(filter(table.is_declared_missing, column.encoded[1])) - spared
        absent |= column.where(codes.__contains__)
    if absent.any():
        complete_rows(table, absent)
        table.keep(~absent)
    for column in table.all_holding(*_OF_COLUMNS):
        if column.name not in ("", *of_values) and table.is_declared_missing(column.name):
            table.roles[column] = "left out"
            table.options.warn(f"Left out as missing: column {column.label!r}.")


def nobody_left(table: Table) -> None:
    table.options.doubt(
        "Nobody left. If the file lists only those who are still active, it cannot tell how many "
        "stay: export those who have left too."
    )


def who_left(table: Table, left: np.ndarray, weights: np.ndarray | None = None) -> None:
    counts = np.bincount(left, None if weights is None else np.nan_to_num(weights), minlength=2)
    if counts[1] == 0 and counts[0] >= _ENOUGH:
        nobody_left(table)
    elif counts[0] == 0 and counts[1] >= 2 * _ENOUGH and not table.options.doubts:
        table.options.doubt(
            "Everyone left. If the file lacks those who are still active, or --until is later than "
            "the export, retention comes out too low."
        )


def all_have_ends(table: Table, ends: np.ndarray, until: np.datetime64) -> None:
    if len(ends) >= _ENOUGH and (ends <= until).any():
        table.options.doubt(
            "Every row has an end, so nearly everyone left. If the rows are invoices, name their "
            "customers with --id. If the ends are when a renewal is due, --event says who left."
        )


def censored_need_times(times: np.ndarray, censored: np.ndarray) -> None:
    """Rows may be left out at random, but not for what became of them."""
    sides = {"still waiting": censored == 1, "who had the event": censored == 0}
    lost = {who: np.isnan(times[rows]) for who, rows in sides.items() if rows.any()}
    for who, rows in lost.items():
        is_one_sided = rows.mean() > 0.5 and min(x.mean() for x in lost.values()) < 0.25
        if rows.sum() > 1 and is_one_sided:
            raise ValueError(
                f"{rows.sum():,} of the {len(rows):,} {who} have no time, and to leave them out "
                "would bias every figure. The censored need their time so far, as the others need "
                "that of their event; or give start and end dates"
            )


def _twins(table: Table, labels: list[str], kind: str) -> None:
    first: dict[str, str] = {}
    twins = [
        (x, label) for label in labels if (x := first.setdefault(folded(label), label)) != label
    ]
    if twins and not table.options.ignore_case:
        more = f", as were {len(twins) - 1:,} more" * (len(twins) > 1)
        table.options.warn(
            f"The {kind} {listed(twins[0][:1])} and {listed(twins[0][1:])} were kept apart{more}. "
            "They differ only in case or spacing; --ignore-case takes them as one."
        )


def labels(table: Table) -> None:
    """Labels that nearly agree, and those that name no species."""
    groups = table.holding(*_GROUPS)
    if groups:
        _twins(table, table.labels(groups)[1], "groups")
    column = table.holding(*_SPECIES)
    names = [c.name for c in table.all_holding("counts", "presence") if not table.across]
    species = table.labels(column)[1] if column else names
    _twins(table, species, "species")
    lineages = {label: re.sub(r"[|;][^|;]*$", "", label) for label in species if "__" in label}
    if inner := [
        label for label, parent in lineages.items() if parent != label and parent in lineages
    ]:
        table.options.warn(
            f"{listed([lineages[inner[0]]])} was counted as a species beside {listed(inner[:1])}, "
            "which it holds. If the table has every level of a lineage, keep only one."
        )
    are_words = {"the", "of"} <= set(species) or (column and column.says({"word", "token"}))
    unnamed = [label for label in species if label.casefold() in known.PLACEHOLDER]
    if unnamed and not are_words and not table.says_none("missing"):
        remedy = " ".join(typed("missing", label) for label in unnamed[:3])
        table.options.warn(
            f"Counted as a species each: {listed(unnamed)}. {remedy} leaves that out."
        )


def draws(table: Table, data: Data) -> None:
    if not isinstance(data, SpeciesData):
        return
    sizes, species = np.atleast_1d(data.size), np.atleast_1d(data.n_species)
    if (empty := species == 0).any():
        names = [label for label, none in zip(data.labels or [], empty, strict=False) if none]
        (table.options.doubt if empty.mean() > 0.5 else table.options.warn)(
            f"Nothing was found in {listed(names) or 'the sample'}. If that is not so, the counts "
            "are in another column, or the rows were split wrongly: `hbjax inspect` shows how."
        )
    elif table.row == "one individual" and sizes.sum() == species.sum() >= 2 * _ENOUGH:
        table.options.doubt(
            "Every row is a species of its own. If the column holds ids, name that of the species "
            "with --value; if each row has a count, name it with --count."
        )


def columns(table: Table, expected: bool = False) -> None:
    """Say what each column was taken for, and warn of unused ones unless those are `expected`."""
    by_role: dict[str, list[str]] = {}
    for column, role in table.roles.items():
        by_role.setdefault(role, []).append(column.label)
    constant = lambda c: table.options.where and len(set(c.sample)) == 1
    harmless = lambda c: roles.is_identifier(c) or roles.is_total(c) or constant(c) or not c.sample
    idle = [c for c in table.free if expected or harmless(c) or c.position in table.explained]
    by_role |= {"not needed": [column.label for column in idle]} if idle else {}
    uses = "; ".join(f"{role}: {listed(names)}" for role, names in by_role.items())
    table.options.note(f"Each row is {table.row}. Columns. {uses}.")
    if unused := [column.label for column in table.free if column not in idle]:
        table.options.warn(f"Columns not used: {listed(unused)}. --ignore says that this is meant.")
    if unseen := sorted(table.missing - table.missing_seen):
        table.options.warn(f"{as_flags({'missing': unseen})} had no effect: no cell in use is so.")
    table.options.used.add("missing")


def effects(options: Options) -> None:
    if idle := {name: x for name, x in options.given().items() if name not in options.used}:
        options.warn(f"{as_flags(idle)} had no effect on this file.")
