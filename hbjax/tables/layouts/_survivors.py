"""The layout `survivors`: a curve, or a cohort triangle."""

import numpy as np

from hbjax.data import Data, WaitingTimes
from hbjax.tables import _roles as roles
from hbjax.tables._options import Options
from hbjax.tables._table import Column, Table
from hbjax.tables.layouts._periods import long_form, periods_down, refuse_repeats

_GAP = "comes after a gap; every period from a cohort's first to its last is needed"
_RISE = (
    "is above the period before, but survivors cannot rise. For events by period, use the layout "
    "`counts`; for a thousands separator, --decimal"
)


def _periods(table: Table, time: Column | None) -> np.ndarray:
    if time is None:
        return np.arange(float(len(table.lines)))
    if not time.is_numeric:
        fault = f"The periods in column {time.label!r} are not numbers"
        table.options.note(f"{fault}, so the rows were taken in their order.")
        return table.labels(time)[0].astype(float)
    periods = roles.whole_numbers(table, time)
    table.check(time, ~np.isnan(periods), "must be a period")
    return periods


def _in_subjects(curves: np.ndarray, shares: bool, options: Options) -> np.ndarray:
    if options.size is not None or shares:
        with np.errstate(invalid="ignore"):
            curves = curves / curves[:, :1] * (options.size or 1)
        options.shares = options.size is None
    elif np.nanmin(curves[:, 0]) == np.nanmax(curves[:, 0]) == 100:
        remedy = "If it is a percentage, give the real number with --size."
        options.note(f"100 was read as a count of subjects. {remedy}")
    return curves


def read_survivors(whole: Table) -> Data:
    options = whole.options
    counted = "active", "survivors", "alive", "retained", "customers"
    table, time, values, by = periods_down(whole, counted)
    ordered = time is not None and time.is_numeric
    periods = _periods(table, time)
    read = lambda column: table.numbers(column, whole=True, blanks=True, percent=True)
    active, rows, codes, labels = long_form(table, values, by, read)
    if time:
        refuse_repeats(table, time, rows, codes, periods[rows])
    owner = codes if len(values) > 1 else 0 * codes
    seen = np.flatnonzero(~np.isnan(active))
    if not seen.size:
        raise ValueError("the table has no numbers of survivors")
    seen = seen[np.lexsort((periods[rows][seen], codes[seen]))]
    active, codes, when = active[seen], codes[seen], periods[rows][seen]
    follows = np.diff(codes, prepend=-1) == 0
    gaps, rises = np.diff(when, prepend=0) != 1, np.diff(active, prepend=0) > 0
    faults = {"is negative": active < 0, _GAP: follows & gaps, _RISE: follows & rises}
    for problem, faulty in faults.items():
        if faulty.any():
            table.fail(values[owner[seen][faulty.argmax()]], rows[seen][faulty.argmax()], problem)

    starts = active[~follows]
    signed = any(str(cell).endswith("%") for column in values for cell in column.sample)
    fractional = bool((active != np.floor(active)).any())
    full = 1.0 if signed or starts.max() <= 1 else 100.0
    shares = signed or (fractional and starts.max() <= 100)
    age = np.arange(len(codes)) - np.flatnonzero(~follows)[np.cumsum(~follows) - 1]
    # Shares may leave out the start, which is then everyone.
    late = (starts < full) & (when[~follows] == 1) & (shares and ordered)
    # Only in a triangle does a cohort start late, and then no later than the next one.
    opening = when[~follows] - late
    early = np.diff(opening) < 0
    newest_first = bool((np.diff(opening) < 0).all()) and periods.min() > 0
    if len(values) > 1 and early.any() and not newest_first:
        column = values[codes[~follows][early.argmax()]]
        table.fail(column, periods.argmin(), "must hold the size at the start")
    age += late[np.cumsum(~follows) - 1]
    curves = np.full((len(labels or [0]), max(age.max() + 1, 2)), np.nan)
    curves[codes[~follows], 0] = full
    curves[codes, age] = active
    given = "The first value of each data set is its size at the start."
    options.note("Period 0 was taken to be 100%." if late.any() else given)
    curves = _in_subjects(curves, shares, options)
    data = WaitingTimes.from_survivors(curves)
    return data.with_labels(labels) if labels else data[0]
