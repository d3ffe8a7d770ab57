"""The layout `times`: a row for each subject."""

from typing import TypeAlias

import numpy as np

from hbjax._values.cells import is_open_ended, seconds
from hbjax.data import Data, days_in, periods_between, waits_of_subjects
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.periods import is_range, parse_label, read_periods
from hbjax.tables.layouts._dated import read_dated_rows
from hbjax.tables.layouts._identity import last_episodes, repeated_ids
from hbjax.tables.layouts._log_dates import find_dates
from hbjax.tables.layouts._status import censored_by_status, find_status
from hbjax.tables.layouts._unused_columns import ask_for_status

# Arrays with an entry for each subject, by names such as "times", "censored" and "weights".
SubjectArrays: TypeAlias = dict[str, np.ndarray]

# Words for a waiting time. In a list of people, "age", "year" and "date" are something else.
_TIME_WORDS = vocabulary.TIME - {"age", "year", "date"}
# Words for a number of subjects.
_SUBJECT_WORDS = vocabulary.SIZE - {"total", "new", "start", "starting", "initial", "base"}
_SECONDS_IN_A_DAY = 86400
_UNFINISHED = (
    "If the times count completed periods, those still waiting have not finished their last one, "
    "and --first 0 counts it as survived. The start and end dates, with --start and --end, give "
    "the right answer"
)


def _could_be_times(column: Column) -> bool:
    """Whether a column holds numbers, durations, or labels such as "3 months"."""
    if column.is_numeric or column.is_duration:
        return True
    return bool(column.sample) and not column.is_date and all(map(parse_label, column.sample[:20]))


def _time_by_name(table: Table) -> Column | None:
    """Assign the column of times that the user names, or that has a usual name for it."""
    options = table.options
    time = table.assign_given("time") or table.assign_given("value", "time")
    if options.start is not None or options.end is not None:
        if time:
            raise ValueError("--time and the dates of --start and --end say the same; pass one")
        return None
    if options.until is not None or options.dates is not None:  # the user expects dates
        return time
    return time or table.assign_by_name("time", _TIME_WORDS, _could_be_times)


def _find_time_or_dates(table: Table) -> Column | None:
    """Assign a column of times and return it, or assign the dates that give them."""
    options = table.options
    numeric = roles.measures(table)
    # "visits_per_month" and "day_of_week" have a word of time too.
    timelike = [
        column
        for column in numeric
        if column.name_has(_TIME_WORDS) and not column.name_has({"age", "per", "at", "of"})
    ]
    # Beside dates, "months_active" is the time, but "contract_months" is not.
    lasting_words = vocabulary.SPAN | vocabulary.STAYED | {"since", "survival"}
    tenures = [column for column in timelike if column.name_has(lasting_words)]
    date_options = (options.start, options.end, options.until, options.dates)
    wants_dates = any(option is not None for option in date_options)
    if (wants_dates or len(tenures) != 1) and find_dates(table, ask=wants_dates or not timelike):
        return None
    if len(numeric) == 1 and numeric[0].name_has(vocabulary.MONEY):
        raise AmbiguousInput(
            f"the only numbers are in column {numeric[0].label!r}",
            offer("if they are the times", time=table.name_of(numeric[0])),
        )
    best = [column for column in numeric if column.is_duration] or tenures
    return table.assign_or_ask("time", "time", best if len(best) == 1 else numeric)


def _ask_for_weights(table: Table) -> None:
    """Ask whether the rows are a tally: all distinct, beside an unused number of subjects.

    tenure  churned  customers
    1       yes            120
    1       no              35
    """
    if any(map(roles.is_identifier, table.columns)):
        return
    allowed_words = _SUBJECT_WORDS | vocabulary.COUNT | {"of", "num"}
    time = table.column_for("time")
    is_sorted = (
        time is None or len(time.sample) < 2 or (np.diff(time.sample_numbers) >= 0).mean() >= 0.75
    )
    for column in table.unassigned_numeric:
        is_named_so = column.name_has(_SUBJECT_WORDS) and set(column.words) <= allowed_words
        if not is_named_so or not (column.sample_numbers % 1 == 0).all():
            continue
        if column.key == "size" and not is_sorted:  # such as that of a tumour or a firm
            continue
        keys = [c.codes for c in table.columns if c in table.roles or not c.is_numeric]
        if np.unique(keys, axis=1).shape[1] == table.n_rows:
            name = table.name_of(column)
            raise AmbiguousInput(
                f"does each row stand for the number in column {column.label!r}?",
                offer("if so", count=name),
                offer("if not", ignore=name),
            )


def _assign_usual_names(table: Table, has_time: bool, grouped: bool) -> None:
    """Assign the columns "entry" and "group" and a column of counts, unless the user has."""
    if not table.columns_for("entry"):
        table.assign_by_name("entry", ["entry"], lambda column: column.is_numeric)
    if grouped and not table.columns_for("group"):
        table.assign_by_name("group", ["group"])
    # Until something else is known to give the times, a column "n" may be them.
    times_are_known = has_time or sum(column.is_date for column in table.columns) > 1
    if times_are_known and not table.columns_for("count", "id"):
        table.assign_by_name("count", vocabulary.COUNT, lambda column: column.is_numeric)


def detect(table: Table, grouped: bool = True) -> None:
    """Assign the columns of the times or dates, the status, and any groups, weights and ids.

    Unless `grouped`, a column that is called "group" does not split the data.
    """
    table.assign_given_groups()
    for role in ("time", "start", "end", "count", "entry", "id", "observed"):
        table.assign_given(role)
    status = find_status(table)
    time = _time_by_name(table)
    _assign_usual_names(table, time is not None, grouped)
    time = time or _find_time_or_dates(table)
    if not table.columns_for("count", "id"):
        _ask_for_weights(table)

    is_numbered = time is not None and not time.is_duration
    needs_numbers = table.columns_for("entry", "observed") or table.options.first is not None
    if needs_numbers and not is_numbered:
        raise ValueError("--entry, --observed and --first are for numbered periods, not for dates")
    observed = table.column_for("observed")
    if status and observed:
        raise ValueError(f"column {status.label!r} and --observed both say who left; keep one")
    if time is None:
        return
    table.row_meaning = "a number of subjects" if table.column_for("count") else "one subject"
    if not (status or observed or any(map(is_open_ended, time.distinct))):
        ask_for_status(table, time)


def as_trials(
    table: Table, column: Column, values: np.ndarray, events: np.ndarray | np.bool_, hint: str = ""
) -> np.ndarray:
    """Renumber periods so that the first trial is 1, and refuse any that come before it.

    A time of 0 is allowed except in the mask `events`. `hint` is added to the error.
    """
    first = table.options.use("first")
    trials = values if first is None else values - first + 1
    ok = ~((trials < 0) | ((trials == 0) & events))
    if first is None:
        from_0 = offer("if your count starts at 0", first=0)
        table.check(column, ok, f"is before the first trial{hint}", from_0)
    else:
        table.check(column, ok, "is before the first trial that --first gives")
    return trials


def _parse_periods(table: Table, time: Column) -> np.ndarray:
    """Parse a column of times as whole periods. "12 or more" becomes the 11 that were outlasted."""
    are_plain = all(not isinstance(cell, str) or cell.isdigit() for cell in time.distinct)
    if not are_plain:
        problem = "is a range of periods, which only the layout `counts` takes"
        table.check(time, ~time.where(is_range), problem)
    if time.is_date and not time.is_numeric:
        table.fail(time, 0, "is a date; name the columns of dates with --start and --end")
    worded = None if time.is_numeric else read_periods(table, time)
    periods = table.whole_numbers(time, open_ends=True) if worded is None else worded.last
    at_least = time.open_ends([">="])
    return periods - at_least if at_least.any() else periods


def _durations_as_periods(table: Table, column: Column, censored: np.ndarray) -> np.ndarray:
    """Count durations in periods: rounded up for an event, and down for one who is waiting."""
    options = table.options
    period = options.settle("period", "day")
    options.counted_in = period
    durations = table.parse(column, seconds, "a duration", blanks=False)
    periods = durations / (_SECONDS_IN_A_DAY * days_in(period))
    options.note(f"Times are in {period}s. --period picks another.")
    if (periods[censored == 1] % 1 > 0).any() and period != "day":
        options.warn(
            "Durations do not tell whose last period was unfinished, so the share still waiting "
            "comes out too low. The start and end dates, with --start and --end, give the right "
            "answer."
        )
    return np.where(censored == 1, np.floor(periods), np.maximum(np.ceil(periods), 1))


def _read_times(table: Table, time: Column, weights: np.ndarray | None) -> SubjectArrays:
    """Read the arrays "times", "censored" and any "entry" of a table with a column of times."""
    options = table.options
    censored = censored_by_status(table, time)
    if censored is None:
        censored = time.open_ends().astype(float)
    for flag in ("until", "dates"):
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} is for the dates of --start and --end, which are not used")
    if time.is_duration:
        return {"times": _durations_as_periods(table, time, censored), "censored": censored}
    if options.period is not None and time.is_numeric:
        raise ValueError(f"--period is for dates and durations, but {time.label!r} holds numbers")

    periods = _parse_periods(table, time)
    if observed := table.column_for("observed"):
        current = table.whole_numbers(observed)
        table.check(time, ~(periods > current), f"is more than its {observed.label!r}")
        # Whoever is in the current period has outlasted only those before it.
        censored = np.where(np.isnan(current), np.nan, periods == current)
        periods = periods - censored
    some_wait = (censored == 1).any()
    if some_wait and options.first == 0:
        options.warn(f"{_UNFINISHED}.")
    events = (censored == 0) & (weights != 0)
    trials = as_trials(table, time, periods, events, hint=f". {_UNFINISHED}" if some_wait else "")

    arrays = {"times": trials, "censored": censored}
    if entry := table.column_for("entry"):
        entered = as_trials(table, entry, table.whole_numbers(entry), events=np.False_)
        table.check(entry, ~(entered >= trials + censored), "is not before the time")
        arrays["entry"] = entered
    return arrays


def _read_weights(table: Table, repeats: np.ndarray | None = None) -> SubjectArrays:
    """The array "weights", if the rows have counts or each stands for `repeats` merged ones."""
    if count := table.column_for("count"):
        return {"weights": table.counts(count) * (1 if repeats is None else repeats)}
    return {} if repeats is None else {"weights": repeats}


def _subjects_from_dates(table: Table) -> SubjectArrays:
    """Count the periods between each subscription's start and end."""
    log = read_dated_rows(table)
    period = str(table.options.counted_in)
    arrays = periods_between(log.start, log.end, log.last_seen, period)
    return {name: array * 1.0 for name, array in arrays.items()} | _read_weights(table)


def read_subjects(table: Table, merge: bool) -> SubjectArrays:
    """Return the arguments of `waits_of_subjects`, with NaN where a value is missing.

    They have an entry for each row that the table keeps. With `merge`, the rows of one id become
    one, and so may rows that are alike.
    """
    time = table.column_for("time")
    if time is None:
        return _subjects_from_dates(table)
    given_ids = table.column_for("id")
    has_ids = given_ids or repeated_ids(table)
    repeats = table.merge_repeats() if merge and not has_ids else None
    weights = _read_weights(table, repeats)
    arrays = _read_times(table, time, weights.get("weights")) | weights
    checks.refuse_one_sided_gaps(arrays["times"], arrays["censored"])

    keeps_episodes = given_ids and not merge  # a regression takes the ids along instead
    if has_ids and not keeps_episodes:
        rows = last_episodes(table, arrays["times"], arrays["censored"])
        if rows is not None:
            table.keep(rows)
            arrays = {name: array[rows] for name, array in arrays.items()}
    # A column `censored` of zeros is how a statistician says that all times are complete.
    if table.column_for("event", "observed") or arrays["censored"].any():
        checks.warn_if_all_or_none_left(table, arrays["censored"] == 0, arrays.get("weights"))
    return arrays


def grouped_times(arrays: SubjectArrays, codes: np.ndarray, labels: list[str] | None) -> Data:
    """Build waiting times, with a data set for each label. `codes` gives each subject's label."""
    if labels is None:
        return waits_of_subjects(**arrays)
    # A row of weight 0 keeps a group whose rows were all left out.
    empty = np.flatnonzero(np.bincount(codes, minlength=len(labels)) == 0)
    if empty.size:
        arrays = {"weights": np.ones(len(codes))} | arrays
        arrays = {name: np.append(array, np.zeros_like(empty)) for name, array in arrays.items()}
    data = waits_of_subjects(**arrays, by=np.append(codes, empty))
    return data.with_labels(labels)


def apply(table: Table) -> Data:
    """Build the waiting times, with a data set for each group."""
    # Reading dates may drop rows. A group that loses all of them stays, with no subjects.
    all_labels = roles.groups(table)[1] if table.column_for("time") is None else None
    arrays = read_subjects(table, merge=True)
    complete = checks.complete_rows(table, *arrays.values())
    codes, labels = roles.groups(table)
    if all_labels and labels and all_labels != labels:
        codes = np.array(list(map(all_labels.index, labels)))[codes]
    arrays = {name: array[complete] for name, array in arrays.items()}
    return grouped_times(arrays, codes[complete], all_labels or labels)
