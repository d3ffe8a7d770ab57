"""A column that describes the samples, in their own file or in a table of metadata."""

from collections.abc import Sequence

from hbjax.tables._column import Column
from hbjax.tables._options import listed
from hbjax.tables._table import Table


def _sample_of_each_row(table: Table, samples: Sequence[str], group: Column) -> list[str]:
    """From the column that names the most of them, or else the numbers of the rows."""
    by = table.given_groups()
    candidates = (
        [by.texts.tolist()] if by else (c.texts.tolist() for c in table.columns if c is not group)
    )
    wanted = set(samples)
    best = table.row_labels(None)[1]
    for names in candidates:
        if len(wanted.intersection(names)) > len(wanted.intersection(best)):
            best = names
        if wanted.issubset(best):
            break
    return best


def groups_in(table: Table, name: str, samples: Sequence[str]) -> list[str]:
    column = table.require("group", name)
    found: dict[str, set[str]] = {sample: set() for sample in samples}
    for sample, group in zip(
        _sample_of_each_row(table, samples, column), column.texts, strict=True
    ):
        if sample in found and group:
            found[sample].add(group)
    if lacking := [sample for sample, groups in found.items() if not groups]:
        raise ValueError(f"column {column.label!r} says nothing of the samples {listed(lacking)}")
    for sample, groups in found.items():
        if len(groups) > 1:
            both = listed(sorted(groups))
            raise ValueError(f"column {column.label!r} gives the sample {sample!r} each of {both}")
    return [min(found[sample]) for sample in samples]
