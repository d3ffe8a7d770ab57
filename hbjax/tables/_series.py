"""The layouts in which the order of the rows matters: `sequence` and `records`."""

import re

import numpy as np

from hbjax.data import Data, Sequences
from hbjax.tables import _roles as roles
from hbjax.tables._cells import any_number
from hbjax.tables._table import Column, Table

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T][\d:.]+)?)?")
_SENTINEL = re.compile(r"-?9{2,}(\.9+)?")
# A gap in the trials becomes that many unobserved ones, up to this length.
_LONGEST = 10**8


def _columns(table: Table) -> tuple[Column | None, Column | None, Column | None]:
    value, time, by = (
        table.given("value") or table.given("count", "value"),
        table.given("time"),
        table.given("by", "group"),
    )
    by = by or table.named("group", ["group"])
    if time is None and len(table.free) + (value is not None) > 1:
        first = table.free[0]
        numbers = [any_number(cell) for cell in first.sample]
        steps = set() if None in numbers or first.is_flag else set(np.diff(numbers[:50]).tolist())  # type: ignore[arg-type]
        dated = all(_ISO_DATE.fullmatch(str(cell)) for cell in first.sample)
        time = (
            table.assign(first, "time")
            if steps in ({1}, {-1}) or dated
            else table.named("time", roles.TIME)
        )
    return value, time, by


def _positions(
    table: Table, time: Column | None, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The order of the rows by group and time, and their times if those are numbers."""
    if time is not None and time.is_numeric:
        times = keys = table.numbers(time, whole=False)
        table.check(time, ~np.isnan(times), "must be a time")
    elif time is not None and all(_ISO_DATE.fullmatch(str(cell)) for cell in time.encoded[1]):
        times, keys = None, np.argsort(np.argsort(time.encoded[1]))[time.encoded[0]]  # type: ignore[arg-type]
    else:
        table.options.note("The rows were taken in their order.")
        return np.argsort(codes, kind="stable"), None
    order = np.lexsort((keys, codes))
    twice = (np.diff(keys[order]) == 0) & (np.diff(codes[order]) == 0)
    if twice.any():
        table.fail(
            time,
            order[1:][twice].min(),
            "occurs twice in one series; name the groups with --by, or a finer time with --time",
        )
    if (np.diff(order)[np.diff(codes[order]) == 0] < 0).any():
        table.options.note(f"The rows were sorted by column {time.label!r}.")
    return order, times


def read_sequence(table: Table) -> Data:
    value, time, by = _columns(table)
    flags = [column for column in table.free if column.is_flag]
    wide = value is None and by is None and time is not None and 1 < len(flags) == len(table.free)
    values = (
        [table.assign(c, "data sets") for c in flags]
        if wide
        else [
            value
            or table.only("value", "outcomes", flags or table.free[:1] * (len(table.free) == 1))
        ]
    )
    codes, labels = roles.groups(table, by)
    order, times = _positions(table, time, codes)
    sequences = []
    for column in values:
        outcomes = table.flags(column, blanks=True)
        if np.isnan(outcomes).any():
            table.options.note("Missing outcomes were read as trials that were not observed.")
        for rows in roles.split_by(codes[order], len(labels or [0]), order):
            trial = np.arange(len(rows))
            if time is not None and times is not None:
                trial = times[rows] - (
                    times[rows[0]] if table.options.first is None else table.options.first
                )
                ok = (trial == np.floor(trial)) & (trial >= 0) & (trial < _LONGEST)
                if not ok.all():
                    table.fail(
                        time,
                        rows[ok.argmin()],
                        f"is not a whole number of trials, from 0 to {_LONGEST:,}, after the first",
                    )
                if trial[-1] >= len(rows):
                    table.options.note(
                        f"Gaps in column {time.label!r} were read as trials that were not observed."
                    )
            sequences.append(np.full(int(trial[-1]) + 1, np.nan))
            sequences[-1][trial.astype(int)] = outcomes[rows]
    labels = [column.label for column in values] if wide else labels
    return (
        Sequences.from_outcomes(sequences).with_labels(labels)
        if labels
        else Sequences.from_outcomes(sequences[0])
    )


def _refuse_sentinels(table: Table, column: Column, values: np.ndarray) -> None:
    """-99.9 and its kin are codes for "missing", if they lie far from all other values."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = np.concatenate([distinct[:3], distinct[-3:]])
    codes = [value for value in ends if _SENTINEL.fullmatch(f"{value:.10g}")]
    rest = np.setdiff1d(distinct, codes)
    for code in codes:
        if rest.size > 1 and max(rest[0] - code, code - rest[-1]) > 2 * (rest[-1] - rest[0]):
            hint = (
                f"looks like a code for a missing value. If it is, pass --missing={code:.10g}; if "
                "not, --missing=none"
            )
            table.check(column, values != code, hint)


def read_records(table: Table) -> Data:
    value, time, by = _columns(table)
    numeric = [c for c in table.free if c.is_numeric]
    for narrower in (lambda c: not roles.is_identifier(c), lambda c: not c.is_flag):
        numeric = list(filter(narrower, numeric)) or numeric
    value = value or table.only("value", "values", numeric)
    values = table.numbers(value, whole=False, blanks=True, percent=True)
    if "none" not in table.missing:
        _refuse_sentinels(table, value, values)
    if np.isnan(values).any():
        table.options.note(
            f"Missing values, which are not counted as trials: {np.isnan(values).sum():,}."
        )
    codes, labels = roles.groups(table, by)
    order, _ = _positions(table, time, codes)
    series = roles.split_by(codes[order], len(labels or [0]), values[order])
    table.options.note(
        "Record lows were counted."
        if table.options.lower
        else "Record highs were counted; --lower counts lows."
    )
    return Sequences.from_records(
        series if labels else series[0], lower=table.options.lower
    ).with_labels(labels)
