"""The layouts of waiting times: `times`, `counts` and `survivors`."""

import re
from typing import Any

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables._cells import any_number
from hbjax.tables._frame import counts_up
from hbjax.tables._table import Column, Table

# A table of counts is held period by period up to this length, and as rows of times beyond it.
_LONGEST_TABLE = 1024
# Periods that start this high are calendar years.
_CALENDAR = 1000


def _trials(table: Table, column: Column, values: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Periods as trials counted from 1."""
    first = table.options.first
    trials = values if first is None else values - first + 1
    hint = "is before the first trial. If your count starts at 0, pass --first 0"
    table.check(column, ~((trials < 0) | ((trials == 0) & events)), hint)
    return trials


def _censored(
    table: Table, column: Column | None, means_censored: bool, time: Column
) -> np.ndarray:
    marked = table.marks(time, "+", ">", ">=")
    if column is None:
        return marked.astype(float)
    flags = table.flags(column) if means_censored else 1 - table.flags(column)
    table.check(
        time,
        ~marked | (flags != 0),
        f"is open-ended, but column {column.label!r} says that it is not censored",
    )
    return flags


def read_times(table: Table) -> Data:
    time, count, by, entry = (
        table.given("time") or table.given("value", "time"),
        table.given("count"),
        table.given("by", "group"),
        table.given("entry"),
    )
    flag, means_censored = roles.censoring(table)
    by, entry = by or table.named("group", ["group"]), entry or table.named("entry", ["entry"])
    inferred = time is None
    time = time or table.named(
        "time",
        [name for name in roles.TIME if name not in ("age", "year", "date")],
        lambda c: c.is_numeric,
    )
    if time is not None:
        count = count or table.named("count", roles.COUNT, lambda c: c.is_numeric)
    numeric = [c for c in table.free if c.is_numeric]
    for narrower in (lambda c: not roles.is_identifier(c), lambda c: not c.is_flag):
        numeric = list(filter(narrower, numeric)) or numeric
    time = time or table.only("time", "time", numeric)
    if inferred and flag is None and (unexplained := [c for c in table.free if c.is_flag]):
        raise ValueError(
            f"column {unexplained[0].label!r} holds flags. Pass --censored if yes means still waiting, "
            f"--event if yes means it happened, or --time {time.label!r} alone to ignore it"
        )

    censored = _censored(table, flag, means_censored, time)
    times = roles.whole_numbers(table, time, open_ends=True)
    if (at_least := table.marks(time, ">=")).any():
        times -= at_least
    weights = None
    if count:
        weights = table.numbers(count, whole=True)
        table.check(count, ~(weights < 0), "is negative")
    columns = {
        "times": _trials(table, time, times, (censored == 0) & (weights != 0)),
        "censored": censored,
        "weights": weights,
    }
    if entry:
        columns["entry"] = _trials(table, entry, roles.whole_numbers(table, entry), np.False_)  # type: ignore[arg-type]
        table.check(
            entry, ~(columns["entry"] >= columns["times"] + censored), "is not before the time"
        )
    rows = roles.complete_rows(table, *(c for c in columns.values() if c is not None))
    codes, labels = roles.groups(table, by)
    kept = {name: column[rows] for name, column in columns.items() if column is not None}
    return _grouped_times(kept, codes[rows], labels)


def _grouped_times(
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


def _header_periods(columns: list[Column]) -> bool:
    """Whether the names of the columns count periods, as 0, 1, 2 or "Month 1", "Month 2" do."""
    unit = rf"^({'|'.join(roles.TIME)}|m|y|w|d|q|p)[\s_.]*(?=\d)"
    return counts_up([re.sub(unit, "", column.name, flags=re.I) for column in columns], least=2)


def _periods_down(
    table: Table, counted: tuple[str, ...]
) -> tuple[Table, Column | None, list[Column], Column | None]:
    """The table with its periods running down the rows; its time, values and group columns."""
    time, by = table.given("time"), table.given("by", "group")
    value = table.given("count") or table.given("value", "count")
    numeric = roles.without_totals(table, [c for c in table.free if c.is_numeric or not c.sample])
    if time is None and value is None:
        label = by or (
            table.free[0]
            if table.free and not (table.free[0] in numeric and _header_periods(numeric))
            else None
        )
        across = [c for c in numeric if c is not label]
        if (
            label is not None
            and across
            and across[0].key in ("size", "cohort_size", "customers", "users", "n")
            and _header_periods(across[1:])
        ):
            raise ValueError(
                f"column {across[0].label!r} looks like the cohorts' sizes; rename it 0 if it is period 0, or remove it"
            )
        if _header_periods(across) and (
            label is None
            or label.key not in roles.TIME
            or len(across) > 2
            and not counts_up(label.sample)
            or any_number(across[0].name) == 0
            or label.key == "year"
        ):
            for column in across:
                table.assign(column, "periods")
            turned = table.transposed(label and table.assign(label, "group"), across)
            table.options.note("Each row is one data set, and its periods run across.")
            return turned, turned.columns[0], turned.columns[1:], None

    time = time or table.named("time", roles.TIME)
    if time is None and len(table.free) + (value is not None) > 1:
        first = next((c for c in table.free if c.is_numeric), table.free[0])
        leading = (
            table.free[0]
            if table.options.layout == "survivors"
            and len(set(table.free[0].sample)) == len(table.free[0].sample)
            else first
        )
        time = table.assign(leading, "time")
    repeats = time is not None and len(set(time.sample)) < len(time.sample)
    by = by or (table.named("group", roles.GROUP) if repeats else None)
    if (
        by is None
        and repeats
        and len(words := [c for c in table.free if not c.is_numeric and c.sample]) == 1
    ):
        by = table.assign(words[0], "group")
    numeric = [c for c in numeric if c in table.free and (c.sample or c.name)]
    if value is None and (by or repeats or not numeric):
        value = table.named("count", (*roles.COUNT, *counted)) or table.only(
            "count", "count", numeric
        )
    if by is None and repeats and len(table.free) == 1:
        by = table.assign(table.free[0], "group")
    return table, time, [value] if value else [table.assign(c, "data sets") for c in numeric], by


def _long_form(
    table: Table, values: list[Column], by: Column | None, read: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str] | None]:
    """For every cell of the value columns: its value, its row, and its data set; and their labels."""
    rows, (codes, labels) = np.arange(len(table.lines)), roles.groups(table, by)
    if len(values) > 1:
        codes, labels = np.repeat(np.arange(len(values)), len(rows)), [c.label for c in values]
    return np.concatenate([read(c) for c in values]), np.tile(rows, len(values)), codes, labels


def _refuse_repeats(table: Table, time: Column, rows: np.ndarray, *keys: np.ndarray) -> None:
    order = np.lexsort(keys)
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if same.any():
        table.fail(
            time,
            rows[order[1:][same]].min(),
            "occurs twice in one data set; name the column of groups with --by",
        )


def _period_numbers(table: Table, time: Column) -> np.ndarray:
    """Periods, with a word before the number, such as "Month 3", taken off."""
    if time.is_numeric:
        return roles.whole_numbers(table, time, open_ends=True)
    read = lambda cell: (
        float(m[1]) if (m := re.fullmatch(r"[^\W\d]+[\s_.]*(\d+)\+?", str(cell))) else None
    )  # noqa: E731
    return table.parse(time, read, "a period", blanks=False)


def read_counts(whole: Table) -> Data:
    options = whole.options
    flag, means_censored = roles.censoring(whole)
    # A column of numbers called "censored" counts those who left the study in each period.
    lost_column = (
        flag
        if flag is not None and means_censored and not flag.is_flag and flag.is_numeric
        else None
    )
    table, time, values, by = _periods_down(whole, ("events",))
    if time is None:
        options.note("There is no column of periods, so the rows are trials 1, 2, ...")
    periods = _period_numbers(table, time) if time else np.arange(1.0, len(table.lines) + 1)

    def read(column: Column) -> np.ndarray:
        counts = table.numbers(column, whole=True, blanks=by is None and len(values) > 1)
        table.check(column, ~(counts < 0), "is negative")
        return roles.counts_with_gaps(table, column, counts)

    counts, rows, codes, labels = _long_form(table, values, by, read)
    periods, censored = periods[rows], np.zeros(len(rows))
    if time:
        table.check(time, ~np.isnan(periods[: len(table.lines)]), "must be a period")
        if (
            options.first is None
            and periods.min() >= _CALENDAR
            and counts_up(sorted(set(periods)), 2)
        ):
            table.fail(
                time,
                0,
                f"looks like a calendar year. Pass --first {periods.min():.0f} if it is the first trial, or else --first 1",
            )
        censored = _censored(table, None if lost_column else flag, means_censored, time)[rows]
        closed = set(zip(codes[censored == 0], periods[censored == 0], strict=True))
        # "12+" is more than 12 after a row for 12, and else 12 or more.
        plus = table.marks(time, "+")[rows] & np.array(
            [key not in closed for key in zip(codes, periods, strict=True)]
        )
        periods = periods - (plus | table.marks(time, ">=")[rows])
        for last in np.unique(periods[(censored == 1) & table.marks(time, "+", ">", ">=")[rows]])[
            :3
        ]:
            options.note(f"The open-ended row was read as more than {last:.0f}.")
        _refuse_repeats(table, time, rows, codes, periods, censored)
        events = np.bincount(rows, (censored == 0) & (counts > 0)) > 0
        _trials(table, time, periods[: len(table.lines)], events)
        periods = periods if options.first is None else periods - options.first + 1
    size = len(labels or [0])
    if lost_column:
        extra = np.nan_to_num(table.numbers(lost_column, whole=True, blanks=True))
        if len(values) > 1:
            raise ValueError(
                f"column {lost_column.label!r} counts the censored, so name the one column of events with --count"
            )
        counts, periods, codes, censored = (
            np.append(counts, extra),
            np.tile(periods, 2),
            np.tile(codes, 2),
            np.append(censored, 1 + 0 * extra),
        )
    ends = np.zeros(size)
    np.maximum.at(ends, codes, periods)
    if options.size is not None:
        rest = options.size - np.bincount(codes, counts, size)
        if (rest < 0).any():
            raise ValueError(
                f"--size is {options.size:g}, but a data set counts {options.size - rest.min():g} subjects"
            )
        counts, periods, codes, censored = (
            np.append(*pair)
            for pair in [
                (counts, rest),
                (periods, ends),
                (codes, np.arange(size)),
                (censored, np.ones(size)),
            ]
        )
    elif not censored.any():
        options.note(
            "Nobody is censored. If some were still waiting at the end, give all subjects with --size."
        )
    used = periods > 0
    if ends.max() > _LONGEST_TABLE or ends.max() < 1:
        return _grouped_times(
            {"times": periods[used], "censored": censored[used], "weights": counts[used]},
            codes[used],
            labels,
        )
    tables = np.zeros((2, size, int(ends.max())))
    np.add.at(
        tables,
        (censored[used].astype(int), codes[used], periods[used].astype(int) - 1),
        counts[used],
    )
    data = WaitingTimes.from_counts(*tables)
    return data.with_labels(labels) if labels else data[0]


def read_survivors(whole: Table) -> Data:
    options = whole.options
    table, time, values, by = _periods_down(
        whole, ("active", "survivors", "alive", "retained", "customers")
    )
    ordered = time is not None and time.is_numeric
    periods = (
        roles.whole_numbers(table, time) if time and ordered else np.arange(float(len(table.lines)))
    )
    if time and not ordered:
        options.note(
            f"The periods in column {time.label!r} are not numbers, so the rows were taken in their order."
        )
        periods = table.labels(time)[0].astype(float)
    if time:
        table.check(time, ~np.isnan(periods), "must be a period")
    read = lambda column: table.numbers(column, whole=True, blanks=True, percent=True)  # noqa: E731
    active, rows, codes, labels = _long_form(table, values, by, read)
    if time:
        _refuse_repeats(table, time, rows, codes, periods[rows])
    owner = codes if len(values) > 1 else 0 * codes
    seen = np.flatnonzero(~np.isnan(active))
    if not seen.size:
        raise ValueError("the table has no numbers of survivors")
    seen = seen[np.lexsort((periods[rows][seen], codes[seen]))]
    active, codes, when = active[seen], codes[seen], periods[rows][seen]
    follows = np.diff(codes, prepend=-1) == 0
    for ok, problem in [
        (active >= 0, "is negative"),
        (
            ~follows | (np.diff(when, prepend=0) == 1),
            "comes after a gap; every period from a cohort's first to its last is needed",
        ),
        (
            ~follows | (np.diff(active, prepend=0) <= 0),
            "is above the period before, but survivors cannot rise. For events by period, use the layout `counts`; for a thousands separator, --decimal",
        ),
    ]:
        if not ok.all():
            table.fail(values[owner[seen][ok.argmin()]], rows[seen][ok.argmin()], problem)

    starts = active[~follows]
    signed = any(str(cell).endswith("%") for column in values for cell in column.sample)
    fractional = bool((active != np.floor(active)).any())
    full = 1.0 if signed or starts.max() <= 1 else 100.0
    shares = signed or (fractional and starts.max() <= 100)
    age = np.arange(len(codes)) - np.flatnonzero(~follows)[np.cumsum(~follows) - 1]
    # Shares may leave out the start, which is then everyone.
    late = (
        (starts < full) & (when[~follows] == 1)
        if shares and ordered
        else np.zeros(len(starts), bool)
    )
    # Only in a triangle does a cohort start late, and then no later than the next one.
    opening = when[~follows] - late
    if (
        len(values) > 1
        and (early := np.diff(opening) < 0).any()
        and (np.diff(opening) > 0).any() | (len(set(opening)) < len(opening)) | (periods.min() == 0)
    ):
        table.fail(
            values[codes[~follows][early.argmax()]],
            periods.argmin(),
            "must hold the size at the start",
        )
    age += late[np.cumsum(~follows) - 1]
    curves = np.full((len(labels or [0]), max(age.max() + 1, 2)), np.nan)
    curves[codes[~follows], 0] = full
    curves[codes, age] = active
    options.note(
        "Period 0 was taken to be 100%."
        if late.any()
        else "The first value of each data set is its size at the start."
    )
    if options.size is not None or shares:
        with np.errstate(invalid="ignore"):
            curves = curves / curves[:, :1] * (options.size or 1)
        options.shares = options.size is None
    elif (starts == 100).all():
        options.note(
            "100 was read as a count of subjects. If it is a percentage, give the real number with --size."
        )
    data = WaitingTimes.from_survivors(curves)
    return data.with_labels(labels) if labels else data[0]
