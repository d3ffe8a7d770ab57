"""The layout `times`: a row for each subject."""

import numpy as np

from hbjax._values.cells import open_ended, seconds
from hbjax.data import Data, WaitingTimes, days_in, periods_between
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import parse_label, read_periods
from hbjax.tables.layouts._dated import dated_rows
from hbjax.tables.layouts._identity import last_episodes, repeated_ids
from hbjax.tables.layouts._log_dates import find_dates
from hbjax.tables.layouts._status import ask_for_status, censored_by_status, find_status

Columns = dict[str, np.ndarray]
_TIMES = known.TIME - {"age", "year", "date"}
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
    first = table.options.use("first")
    trials = values if first is None else values - first + 1
    ok = ~((trials < 0) | ((trials == 0) & events))
    if first is not None:
        table.check(column, ok, "is before the first trial that --first gives")
    from_0 = offer("if your count starts at 0", first=0)
    table.check(column, ok, f"is before the first trial{hint}", from_0)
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


def _find_time(table: Table) -> Column | None:
    """The column of times, or None if dates give them."""
    options = table.options
    numeric = roles.measures(table)
    timed = [c for c in numeric if c.says(_TIMES) and not c.says({"age", "per", "at", "of"})]
    # Beside dates, "months_active" is the time, but "contract_months" is not.
    lasted = [c for c in timed if c.says(known.SPAN | known.STAYED | {"since", "survival"})]
    asked = any(x is not None for x in (options.start, options.end, options.until, options.dates))
    if (asked or len(lasted) != 1) and find_dates(table, ask=asked or not timed):
        return None
    if len(numeric) == 1 and numeric[0].says(known.MONEY):
        times = offer("if they are the times", time=table.name_of(numeric[0]))
        raise Question(f"the only numbers are in column {numeric[0].label!r}", times)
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
    times = table.whole_numbers(time, open_ends=True) if worded is None else worded.last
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
            name = table.name_of(column)
            text = f"does each row stand for the number in column {column.label!r}?"
            raise Question(text, offer("if so", count=name), offer("if not", ignore=name))


def detect(table: Table, grouped: bool = True) -> None:
    table.given_groups()
    for role in ("time", "start", "end", "count", "entry", "id", "observed"):
        table.given(role)
    status, time = find_status(table), _named_time(table)
    usual = {"entry": ["entry"]} | ({"group": ["group"]} if grouped else {})
    if time or sum(column.is_date for column in table.columns) > 1:
        usual["count"] = list(known.COUNT) * (table.holding("id") is None)
    for role, names in usual.items():
        if not table.all_holding(role):
            table.named(role, names, lambda c, role=role: role == "group" or c.is_numeric)  # type: ignore[misc]
    time = time or _find_time(table)
    if not table.all_holding("count", "id"):
        _ask_for_weights(table)
    numbered = time is not None and not time.is_duration
    if not numbered and (table.all_holding("entry", "observed") or table.options.first is not None):
        raise ValueError("--entry, --observed and --first are for numbered periods, not for dates")
    if status and table.holding("observed"):
        raise ValueError(f"column {status.label!r} and --observed both say who left; keep one")
    if time is None:
        return
    table.row = "a number of subjects" if table.holding("count") else "one subject"
    marked = status or table.holding("observed") or any(open_ended(x)[1] for x in time.encoded[1])
    if not marked:
        ask_for_status(table, time)


def _from_durations(table: Table, column: Column, censored: np.ndarray) -> np.ndarray:
    """An event falls in the period that it ends in; the others outlasted their whole ones."""
    options = table.options
    period = options.counted_in = options.settle("period", "day")
    spans = table.parse(column, seconds, "a duration", blanks=False) / (86400 * days_in(period))
    options.note(f"Times are in {period}s. --period picks another.")
    if (spans[censored == 1] % 1 > 0).any() and period != "day":
        options.warn(
            "Durations do not tell whose last period was unfinished, so the share still waiting "
            "comes out too low. The start and end dates, with --start and --end, give the right "
            "answer."
        )
    return np.where(censored == 1, np.floor(spans), np.maximum(np.ceil(spans), 1))


def _from_times(table: Table, time: Column, weights: np.ndarray | None) -> Columns:
    options, censored = table.options, censored_by_status(table, time)
    censored = time.open_ends() * 1.0 if censored is None else censored
    for flag in ("until", "dates"):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} is for the dates of --start and --end, which are not used")
    if time.is_duration:
        return {"times": _from_durations(table, time, censored), "censored": censored}
    if options.period is not None and time.is_numeric:
        raise ValueError(f"--period is for dates and durations, but {time.label!r} holds numbers")
    periods = _periods(table, time)
    if observed := table.holding("observed"):
        current = table.whole_numbers(observed)
        table.check(time, ~(periods > current), f"is more than its {observed.label!r}")
        # Whoever is in the current period has outlasted only those before it.
        censored = np.where(np.isnan(current), np.nan, periods == current)
        periods = periods - censored
    waiting = bool((censored == 1).any())
    if waiting and options.first == 0:
        options.warn(f"{_UNFINISHED}.")
    events = (censored == 0) & (weights != 0)
    trials = as_trials(table, time, periods, events, f". {_UNFINISHED}" * waiting)
    if entry := table.holding("entry"):
        entered = as_trials(table, entry, table.whole_numbers(entry), np.False_)
        table.check(entry, ~(entered >= trials + censored), "is not before the time")
        return {"times": trials, "censored": censored, "entry": entered}
    return {"times": trials, "censored": censored}


def _weights(table: Table, repeats: np.ndarray | None = None) -> Columns:
    if count := table.holding("count"):
        return {"weights": table.counts(count) * (1 if repeats is None else repeats)}
    return {} if repeats is None else {"weights": repeats}


def subjects(table: Table, merge: bool) -> Columns:
    """The arguments of `WaitingTimes._from_subjects`, with NaN where a value is missing.

    They have an entry for each row that the table keeps. With `merge`, the rows of one id become
    one, and so may rows that are alike.
    """
    if (time := table.holding("time")) is None:
        dated, seen_until, _ = dated_rows(table)
        found = periods_between(dated.first, dated.last, seen_until, str(table.options.counted_in))
        return {name: column * 1.0 for name, column in found.items()} | _weights(table)
    has_ids = table.holding("id") or repeated_ids(table)
    weights = _weights(table, table.merge_repeats() if merge and not has_ids else None)
    columns = _from_times(table, time, weights.get("weights")) | weights
    checks.censored_need_times(columns["times"], columns["censored"])
    checked = has_ids and (merge or not table.holding("id"))
    if (
        checked
        and (rows := last_episodes(table, columns["times"], columns["censored"])) is not None
    ):
        table.keep(rows)
        columns = {name: column[rows] for name, column in columns.items()}
    # A column `censored` of zeros is how a statistician says that all times are complete.
    if table.holding("event", "observed") or columns["censored"].any():
        checks.who_left(table, columns["censored"] == 0, columns.get("weights"))
    return columns


def apply(table: Table) -> Data:
    # A group whose rows are all left out stays, with no subjects.
    labels = roles.groups(table)[1] if table.holding("time") is None else None
    columns = subjects(table, merge=True)
    rows = checks.complete_rows(table, *columns.values())
    codes, kept = roles.groups(table)
    if labels and kept and labels != kept:
        codes = np.array(list(map(labels.index, kept)))[codes]
    columns = {name: column[rows] for name, column in columns.items()}
    return grouped_times(columns, codes[rows], labels or kept)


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
