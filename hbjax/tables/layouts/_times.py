"""The layout `times`: a row for each subject."""

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables._table import Column, Table


def as_trials(table: Table, column: Column, values: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Periods as trials counted from 1."""
    first = table.options.first
    trials = values if first is None else values - first + 1
    hint = "is before the first trial. If your count starts at 0, pass --first 0"
    table.check(column, ~((trials < 0) | ((trials == 0) & events)), hint)
    return trials


def censored_rows(
    table: Table, column: Column | None, means_censored: bool, time: Column
) -> np.ndarray:
    marked = table.marks(time, "+", ">", ">=")
    if column is None:
        return marked.astype(float)
    flags = table.flags(column) if means_censored else 1 - table.flags(column)
    problem = f"is open-ended, but column {column.label!r} says that it is not censored"
    table.check(time, ~marked | (flags != 0), problem)
    return flags


def read_times(table: Table) -> Data:
    time = table.given("time") or table.given("value", "time")
    count = table.given("count")
    by = table.given("by", "group")
    entry = table.given("entry")
    flag, means_censored = roles.censoring(table)
    by, entry = by or table.named("group", ["group"]), entry or table.named("entry", ["entry"])
    inferred = time is None
    usual = [name for name in roles.TIME if name not in ("age", "year", "date")]
    time = time or table.named("time", usual, lambda c: c.is_numeric)
    if time is not None:
        count = count or table.named("count", roles.COUNT, lambda c: c.is_numeric)
    numeric = [c for c in table.free if c.is_numeric]
    for narrower in (lambda c: not roles.is_identifier(c), lambda c: not c.is_flag):
        numeric = list(filter(narrower, numeric)) or numeric
    time = time or table.only("time", "time", numeric)
    if inferred and flag is None and (unexplained := [c for c in table.free if c.is_flag]):
        raise ValueError(
            f"column {unexplained[0].label!r} holds flags. Pass --censored if yes means still "
            f"waiting, --event if yes means it happened, or --time {time.label!r} to ignore it"
        )

    weights = table.merge_repeats()
    censored = censored_rows(table, flag, means_censored, time)
    times = roles.whole_numbers(table, time, open_ends=True)
    if (at_least := table.marks(time, ">=")).any():
        times -= at_least
    if count:
        given = table.numbers(count, whole=True)
        table.check(count, ~(given < 0), "is negative")
        weights = given if weights is None else given * weights
    trials = as_trials(table, time, times, (censored == 0) & (weights != 0))
    columns = {"times": trials, "censored": censored, "weights": weights}
    if entry:
        columns["entry"] = as_trials(table, entry, roles.whole_numbers(table, entry), np.False_)  # type: ignore[arg-type]
        table.check(entry, ~(columns["entry"] >= trials + censored), "is not before the time")
    rows = roles.complete_rows(table, *(c for c in columns.values() if c is not None))
    codes, labels = roles.groups(table, by)
    kept = {name: column[rows] for name, column in columns.items() if column is not None}
    return grouped_times(kept, codes[rows], labels)


def grouped_times(
    columns: dict[str, np.ndarray], codes: np.ndarray, labels: list[str] | None
) -> Data:
    if labels is None:
        return WaitingTimes.from_times(**columns)
    # A row of weight 0 keeps a group whose rows were all left out.
    empty = np.flatnonzero(np.bincount(codes, minlength=len(labels)) == 0)
    if empty.size:
        columns = {"weights": np.ones(len(codes))} | columns
        columns = {name: np.append(column, 0 * empty) for name, column in columns.items()}
    return WaitingTimes.from_times(**columns, by=np.append(codes, empty)).with_labels(labels)
