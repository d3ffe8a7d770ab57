"""The layout `times`: a row for each subject."""

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._cells import open_ended
from hbjax.tables._column import Column
from hbjax.tables._options import typed
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import parse_label, read_periods
from hbjax.tables.layouts._status import Status, ask_for_status, find_status
from hbjax.tables.layouts._tenure import date_columns, times_from_dates, times_from_durations

Columns = dict[str, np.ndarray]
_TIMES = known.TIME - {"age", "year", "date"}
_MONEY = {"price", "amount", "cost", "fee", "mrr", "revenue", "charges", "salary"}
_SUBJECTS = known.SIZE - {"total", "new", "start", "starting", "initial", "base"}
_UNFINISHED = (
    "If the times count completed periods, those still waiting have not finished their last one, "
    "and --first 0 counts it as survived. The start and end dates, with --start and --end, give "
    "the right answer"
)


def as_trials(
    table: Table, column: Column, values: np.ndarray, events: np.ndarray | np.bool_, hint: str = ""
) -> np.ndarray:
    """Periods as trials counted from 1."""
    first = table.options.first
    trials = values if first is None else values - first + 1
    hint = hint or "If your count starts at 0, pass --first 0"
    problem = f"is before the first trial{f'. {hint}' if first is None else ' that --first gives'}"
    table.check(column, ~((trials < 0) | ((trials == 0) & events)), problem)
    return trials


def _is_timed(column: Column) -> bool:
    worded = not column.is_date and all(map(parse_label, column.sample[:20])) and column.sample
    return column.is_numeric or column.is_duration or bool(worded)


def _named_time(table: Table) -> Column | None:
    time = table.given("time") or table.given("value", "time")
    if table.options.start is not None or table.options.end is not None:
        if time:
            raise ValueError("--time and the dates of --start and --end say the same; pass one")
        return None
    if any(getattr(table.options, flag) is not None for flag in ("until", "dates")):
        return time
    return time or table.named("time", _TIMES, _is_timed)


def _find_time(table: Table) -> Column | tuple[Column, Column]:
    """The column of times, or those of the starts and the ends."""
    options = table.options
    numeric = roles.measures(table)
    timed = [c for c in numeric if c.says(_TIMES) and not c.says({"age", "per", "at", "of"})]
    # Beside dates, "months_active" is the time, but "contract_months" is not.
    lasted = [c for c in timed if c.says(known.SPAN | known.STAYED | {"since", "survival"})]
    asked = any(x is not None for x in (options.start, options.end, options.until, options.dates))
    if (asked or len(lasted) != 1) and (dates := date_columns(table, ask=asked or not timed)):
        return dates
    if len(numeric) == 1 and numeric[0].says(_MONEY):
        name = numeric[0].label
        remedy = f"If they are the times, pass {typed('time', name)}"
        raise ValueError(f"the only numbers are in column {name!r}. {remedy}")
    best = [column for column in numeric if column.is_duration] or lasted
    return table.only("time", "time", best if len(best) == 1 else numeric)


def _periods(table: Table, time: Column) -> np.ndarray:
    ranged = lambda cell: (label := parse_label(cell)) and label.last > label.first
    problem = "is a range of periods, which only the layout `counts` takes"
    if not all(str(cell).isdigit() or not isinstance(cell, str) for cell in time.encoded[1]):
        table.check(time, ~time.where(ranged), problem)
    if time.is_date and not time.is_numeric:
        table.fail(time, 0, "is a date; name the columns of dates with --start and --end")
    worded = None if time.is_numeric else read_periods(table, time)
    times = roles.whole_numbers(table, time, open_ends=True) if worded is None else worded.last
    return times - at_least if (at_least := time.open_ends([">="])).any() else times


def _ask_for_weights(table: Table) -> None:
    """Rows that are all distinct, beside an unused number of subjects, may be a tally."""
    allowed = _SUBJECTS | known.COUNT | {"of", "num"}
    sized = lambda c: c.is_numeric and c.says(_SUBJECTS) and set(c.words) <= allowed
    time = table.holding("time")
    in_order = time is None or len(time.sample) < 2 or (np.diff(time.figures) >= 0).mean() >= 0.75
    for column in [] if any(map(roles.is_identifier, table.columns)) else filter(sized, table.free):
        keys = [c.encoded[0] for c in table.columns if c in table.roles or not c.is_numeric]
        whole = (column.figures % 1 == 0).all() and (in_order or column.key != "size")
        if whole and np.unique(keys, axis=1).shape[1] == len(table.lines):
            name = column.label
            remedy = f"Pass {typed('count', name)} if so, or else {typed('ignore', name)}"
            raise ValueError(f"does each row stand for the number in column {name!r}? {remedy}")


def _weights(table: Table, repeats: np.ndarray | None) -> np.ndarray | None:
    if (count := table.holding("count")) is None:
        return repeats
    given = table.counts(count)
    return given if repeats is None else given * repeats


def _from_times(
    table: Table, time: Column, status: Status | None, weights: np.ndarray | None
) -> Columns:
    options = table.options
    censored = status.censored(table, time) if status else time.open_ends() * 1.0
    for flag in ("until", "dates"):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} is for the dates of --start and --end, which are not used")
    if time.is_duration:
        return {"times": times_from_durations(table, time, censored), "censored": censored}
    if options.period is not None and time.is_numeric:
        raise ValueError(f"--period is for dates and durations, but {time.label!r} holds numbers")
    waiting = bool((censored == 1).any())
    hint = f"{_UNFINISHED}. If 0 only names the first period, pass --first 0" * waiting
    if waiting and options.first == 0:
        options.warn(f"{_UNFINISHED}.")
    trials = as_trials(table, time, _periods(table, time), (censored == 0) & (weights != 0), hint)
    if entry := table.holding("entry"):
        entered = as_trials(table, entry, roles.whole_numbers(table, entry), np.False_)
        table.check(entry, ~(entered >= trials + censored), "is not before the time")
        return {"times": trials, "censored": censored, "entry": entered}
    return {"times": trials, "censored": censored}


def _assign_roles(
    table: Table, grouped: bool
) -> tuple[Column | tuple[Column, Column], Status | None]:
    for role in ("time", "start", "end", "count", "entry"):
        table.given(role)
    status, time = find_status(table), _named_time(table)
    usual = {"entry": ["entry"]} | ({"group": ["group"]} if grouped else {})
    if time or sum(column.is_date for column in table.columns) > 1:
        usual["count"] = list(known.COUNT)
    for role, names in usual.items():
        if table.holding(role) is None:
            table.named(role, names, lambda c, role=role: role == "group" or c.is_numeric)  # type: ignore[misc]
    found = time or _find_time(table)
    if table.holding("count") is None:
        _ask_for_weights(table)
    plain = isinstance(found, Column) and not found.is_duration
    if not plain and (table.holding("entry") or table.options.first is not None):
        raise ValueError("--entry and --first are for numbered periods, not for dates or durations")
    return found, status


def subjects(table: Table, grouped: bool, merge: bool) -> Columns:
    """The arguments of `WaitingTimes._from_subjects`, with NaN where a value is missing.

    With `merge`, rows that are alike may become one, and the table loses the others.
    """
    time, status = _assign_roles(table, grouped)
    if isinstance(time, tuple):
        columns = times_from_dates(table, *time, status)
        weights = _weights(table, columns.get("weights"))
    else:
        if status is None and not any(open_ended(cell)[1] for cell in time.encoded[1]):
            ask_for_status(table)
        weights = _weights(table, table.merge_repeats() if merge else None)
        columns = _from_times(table, time, status, weights)
    return columns if weights is None else columns | {"weights": weights}


def read_times(table: Table) -> Data:
    by = table.given_groups()
    columns = subjects(table, grouped=True, merge=by is None or by in table.columns)
    rows = roles.complete_rows(table, *columns.values())
    codes, labels = roles.groups(table, by or table.holding("group"))
    return grouped_times({k: column[rows] for k, column in columns.items()}, codes[rows], labels)


def grouped_times(columns: Columns, codes: np.ndarray, labels: list[str] | None) -> Data:
    if labels is None:
        return WaitingTimes._from_subjects(**columns)
    # A row of weight 0 keeps a group whose rows were all left out.
    empty = np.flatnonzero(np.bincount(codes, minlength=len(labels)) == 0)
    if empty.size:
        columns = {"weights": np.ones(len(codes))} | columns
        columns = {name: np.append(column, 0 * empty) for name, column in columns.items()}
    data = WaitingTimes._from_subjects(**columns, by=np.append(codes, empty))
    return data.with_labels(labels)
