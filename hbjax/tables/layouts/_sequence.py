"""The layout `sequence`: a row for each trial."""

import numpy as np

from hbjax._values.cells import flag
from hbjax.data import Data, Sequences
from hbjax.tables import _roles as roles
from hbjax.tables._table import Table
from hbjax.tables.layouts._series import row_order, series_columns, time_column, times_of

# A gap in the trials becomes that many unobserved ones, up to this length.
_LONGEST = 10**8


def detect(table: Table) -> None:
    value, time, by = series_columns(table)
    flags = [column for column in table.free if column.is_flag]
    if value is None and by is None and time is not None and 1 < len(flags) == len(table.free):
        table.roles |= dict.fromkeys(flags, "data sets")
    elif value is None:
        table.only("value", "value", flags or table.free[:1] * (len(table.free) == 1))
    table.row = "one trial"


def apply(table: Table) -> Data:
    values, time = table.all_holding("value", "data sets"), time_column(table)
    codes, labels = roles.groups(table)
    times = times_of(table, time)
    order = row_order(table, time, times, codes)
    times = None if times is None or times.dtype.kind == "M" else times
    sequences = []
    for column in values:
        outcomes = table.parse(column, flag, "yes or no (1 or 0, true or false)", blanks=True)
        if np.isnan(outcomes).any():
            table.options.warn("Missing outcomes were read as trials that were not observed.")
        for rows in roles.split_by(codes[order], len(labels or [0]), order):
            trial = np.arange(len(rows))
            if time is not None and times is not None:
                first = table.options.use("first")
                trial = times[rows] - (times[rows[0]] if first is None else first)
                ok = (trial == np.floor(trial)) & (trial >= 0) & (trial < _LONGEST)
                if not ok.all():
                    problem = (
                        f"is not a whole number of trials, from 0 to {_LONGEST:,}, after the first"
                    )
                    table.fail(time, rows[ok.argmin()], problem)
                if trial[-1] >= len(rows):
                    gaps = f"Gaps in column {time.label!r}"
                    table.options.warn(f"{gaps} were read as trials that were not observed.")
            sequences.append(np.full(int(trial[-1]) + 1, np.nan))
            sequences[-1][trial.astype(int)] = outcomes[rows]
    labels = [column.label for column in values] if table.all_holding("data sets") else labels
    return Sequences.from_outcomes(sequences if labels else sequences[0]).with_labels(labels)
