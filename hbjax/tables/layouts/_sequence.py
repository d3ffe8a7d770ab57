"""The layout `sequence`: a row for each trial."""

import numpy as np

from hbjax._values.cells import flag
from hbjax.data import Data, Sequences
from hbjax.tables import _roles as roles
from hbjax.tables._column import Column
from hbjax.tables._table import Table
from hbjax.tables.layouts._series import assign_series_roles, read_times, row_order, time_column

# A gap in the trials becomes that many unobserved ones, up to this length.
_LONGEST = 10**8


def detect(table: Table) -> None:
    """Assign the column of outcomes, or one for each sequence, and any times and groups."""
    value, time, by = assign_series_roles(table)
    table.row_meaning = "one trial"
    if value is not None:
        return
    remaining = table.unassigned
    flags = [column for column in remaining if column.is_flag]
    if by is None and time is not None and len(flags) > 1 and flags == remaining:
        table.roles |= dict.fromkeys(flags, "data sets")
    else:
        # A lone column is the outcomes whatever it holds, so that its bad cell gets named.
        table.assign_or_ask("value", "value", remaining if len(remaining) == 1 else flags)


def _trial_indices(table: Table, time: Column, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The place from 0 in their sequence of these rows, which are in order, by their numbers."""
    first = table.options.use("first")
    indices = times[rows] - (times[rows[0]] if first is None else first)
    ok = (indices == np.floor(indices)) & (indices >= 0) & (indices < _LONGEST)
    if not ok.all():
        problem = f"is not a whole number of trials, from 0 to {_LONGEST:,}, after the first"
        table.fail(time, rows[ok.argmin()], problem)
    if indices[-1] >= len(rows):
        gaps = f"Gaps in column {time.label!r}"
        table.options.warn(f"{gaps} were read as trials that were not observed.")
    return indices.astype(int)


def apply(table: Table) -> Data:
    """Build the sequences, one for each group or each column of outcomes."""
    columns = table.columns_for("value", "data sets")
    time = time_column(table)
    codes, labels = roles.groups(table)
    times = read_times(table, time)
    order = row_order(table, time, times, codes)
    rows_by_group = roles.split_by(codes[order], roles.count_groups(labels), order)

    sequences = []
    for column in columns:
        outcomes = table.parse(column, flag, "yes or no (1 or 0, true or false)", blanks=True)
        if np.isnan(outcomes).any():
            table.options.warn("Missing outcomes were read as trials that were not observed.")
        for rows in rows_by_group:
            if time is None or times is None or times.dtype.kind == "M":
                indices = np.arange(len(rows))  # dates only put the rows in order
            else:
                indices = _trial_indices(table, time, times, rows)
            sequence = np.full(indices[-1] + 1, np.nan)
            sequence[indices] = outcomes[rows]
            sequences.append(sequence)
    if table.columns_for("data sets"):
        labels = [column.label for column in columns]
    return Sequences.from_outcomes(sequences if labels else sequences[0]).with_labels(labels)
