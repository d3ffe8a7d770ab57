"""The usual names of columns, and the roles that several layouts share."""

import numpy as np

from hbjax.tables._frame import TOTAL
from hbjax.tables._table import Column, Table

_UNITS = ("time", "period", "year", "quarter", "month", "week", "day", "cycle", "trial")
_SPANS = ("t", "k", "age", "tenure", "duration", "lifetime", "wait")
TIME = (*_UNITS, *(f"{unit}s" for unit in _UNITS), *_SPANS, "date")
COUNT = ("count", "counts", "n", "weight", "weights", "freq", "frequency", "number")
CENSORED = ("censored", "is_censored", "cens", "censor")
EVENT = ("event", "observed", "churned", "churn", "died", "failed", "converted", "conceived")
GROUP = ("group", "cohort", "segment", "site", "plot", "sample", "station", "market", "series")
IDENTIFIER = ("id", "index", "no", "row", "subject", "customer", "user", "patient", "")
SPECIES = ("species", "taxon", "taxa", "otu", "asv", "word", "token", "gene", "type", "allele")


def is_identifier(column: Column) -> bool:
    named = column.key in IDENTIFIER[:-1] or column.key.endswith("_id")
    # A data frame's index is saved as a first column with no name.
    counts = column.sample[:3] in (["0", "1", "2"], ["1", "2", "3"], [0, 1, 2], [1, 2, 3])
    index = column.position == 0 and column.key in ("", "unnamed_0") and counts
    return named or index


def without_totals(table: Table, columns: list[Column]) -> list[Column]:
    kept = [column for column in columns if not TOTAL.fullmatch(column.name)]
    return kept or columns


def censoring(table: Table) -> tuple[Column | None, bool]:
    """The column that says who was censored, and whether "yes" in it means censored."""
    if table.options.censored is not None and table.options.event is not None:
        raise ValueError("--censored and --event say the same thing in opposite ways; pass one")
    column = table.given("censored") or table.given("event")
    is_flag = lambda c: c.is_flag
    column = column or table.named("censored", CENSORED) or table.named("event", EVENT, is_flag)
    return column, column is not None and table.roles[column] == "censored"


def groups(table: Table, by: Column | None) -> tuple[np.ndarray, list[str] | None]:
    return table.labels(by) if by else (np.zeros(len(table.lines), np.int32), None)


def whole_numbers(
    table: Table, column: Column, *, blanks: bool = False, open_ends: bool = False
) -> np.ndarray:
    values = table.numbers(column, whole=True, blanks=blanks, open_ends=open_ends)
    hint = "; if it has a thousands separator, pass --decimal"
    faulty = (values < 0) | (values > np.floor(values))
    table.check(column, ~faulty, f"is not a whole number >= 0{hint}")
    return values


def complete_rows(table: Table, *columns: np.ndarray) -> np.ndarray | slice:
    """The rows in which none of these is missing."""
    missing = np.any([np.isnan(column) for column in columns], axis=0)
    if not missing.any():
        return slice(None)
    rows = f"{missing.sum():,} rows, the first being row {table.lines[missing.argmax()]}"
    table.options.note(f"Left out for a missing value: {rows}.")
    return ~missing


def split_by(codes: np.ndarray, count: int, values: np.ndarray) -> list[np.ndarray]:
    """The values of each group, in their order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(values[np.argsort(codes, kind="stable")], ends[:-1])


def counts_with_gaps(table: Table, column: Column, counts: np.ndarray) -> np.ndarray:
    """Counts in which an empty cell is 0, as in a pivot table. A missing one is refused."""
    if np.isnan(counts).any():
        codes, values = column.encoded
        empty = np.array([cell in ("", "-", "\u2013", "\u2014") for cell in values])[codes]
        if not table.missing:
            problem = "is not a count; if it means none, name it with --missing"
            table.check(column, empty | ~np.isnan(counts), problem)
        table.options.note("Empty cells were read as counts of 0.")
    return np.nan_to_num(counts)
