"""A column that describes the samples, in their own file or in a table of metadata."""

from collections.abc import Sequence

from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._table import Table


def _sample_of_each_row(table: Table, samples: Sequence[str], group: Column) -> list[str]:
    """Name each row by the column that holds the most of these samples, or else by its number."""
    by = table.assign_given_groups()
    candidates = [by] if by else [column for column in table.columns if column is not group]
    wanted = set(samples)
    _, best = table.row_labels(None)
    for column in candidates:
        names = column.texts.tolist()
        if len(wanted.intersection(names)) > len(wanted.intersection(best)):
            best = names
        if wanted.issubset(best):
            break
    return best


def groups_in(table: Table, name: str, samples: Sequence[str]) -> list[str]:
    """The value that the column `name` gives each sample. There must be exactly one for each."""
    column = table.require("group", name)
    row_samples = _sample_of_each_row(table, samples, column)
    groups_of: dict[str, set[str]] = {sample: set() for sample in samples}
    for sample, group in zip(row_samples, column.texts, strict=True):
        if sample in groups_of and group:
            groups_of[sample].add(group)
    if lacking := [sample for sample, groups in groups_of.items() if not groups]:
        raise ValueError(f"column {column.label!r} says nothing of the samples {listed(lacking)}")
    for sample, groups in groups_of.items():
        if len(groups) > 1:
            both = listed(sorted(groups))
            raise ValueError(f"column {column.label!r} gives the sample {sample!r} each of {both}")
    return [min(groups_of[sample]) for sample in samples]
