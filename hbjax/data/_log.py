"""A log of customers: each one's place on the calendar, and the triangles that they add up to."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from hbjax._core.frames import column_of, is_frame, names_of, some_rows
from hbjax._core.labels import Labels
from hbjax.data._dates import checked_days, period_of_end, started, whole_periods
from hbjax.data._subscriptions import merged_by_id
from hbjax.data._tally import factorize

# The age at which somebody leaves who has not.
NEVER = np.iinfo(np.int32).max
# So many starts and ends do not stop by chance.
_BUSY = 30
_ARRAYS = ("group", "age", "left_by", "time", "ids")


class Log(NamedTuple):
    """The arrays and the frame have an entry for each customer.

    The *dates* are the last one and those a whole number of periods before it. A customer's *age*
    is 0 on the first date on or after their start, 1 on the next, and so on.
    """

    group: np.ndarray
    age: np.ndarray  # on the last date, even for one who has left
    left_by: np.ndarray  # the age on the first date on which they were gone
    time: np.ndarray  # their own period in which they left, counted from their start
    ids: np.ndarray
    frame: Any  # or None
    # The names of the frame's columns that served as start, end, by and id.
    roles: dict[str, str]

    @classmethod
    def of(
        cls,
        columns: dict[str, Any],
        data: Any,
        until: np.datetime64,
        period: str,
        grace: Any = None,
        merge: bool = True,
    ) -> tuple[Self, Labels | None]:
        """The log, and the labels of its groups.

        `columns` are start, end, by and id. Without `merge`, each row is a subscription already.
        """
        if data is not None and not is_frame(data):
            raise TypeError(f"data must be a frame or a dict of columns, not {type(data).__name__}")
        roles = {role: name for role, name in columns.items() if isinstance(name, str)}
        if roles and data is None:
            role, name = next(iter(roles.items()))
            raise TypeError(f"{role} is {name!r}, which names a column, so pass data=frame")
        columns = columns | {role: column_of(data, name) for role, name in roles.items()}
        if _are_names(by := columns["by"], data):
            columns["by"] = {name: data[name] for name in by}

        start, end, last = checked_days(columns["start"], columns["end"], until)
        if start.ndim != 1:
            raise ValueError(f"start has shape {start.shape}, but must have one axis; see by=")
        _require_lengths(len(start), columns, data)
        group = np.zeros(len(start), np.int32)
        labels = None
        if columns["by"] is not None:
            group, labels = factorize("by", columns["by"])

        rows, end = merged_by_id(columns["id"] if merge else None, start, end, last, grace)
        _warn_of_silence(start, end, until, period)
        age = whole_periods(start, last, period)
        has_left = end <= last
        left_by = age - whole_periods(np.where(has_left, end, last), last, period)
        log = cls(
            group=group.astype(np.int32),
            age=age.astype(np.int32),
            left_by=np.where(has_left, left_by.clip(0), NEVER).astype(np.int32),
            time=np.where(has_left, period_of_end(start, end, period), NEVER).astype(np.int32),
            ids=_ids(columns["id"], data, len(start)),
            frame=data,
            roles=roles,
        )
        return log.taken(started(rows, start, last)), labels

    @property
    def is_active(self) -> np.ndarray:
        return self.left_by == NEVER

    def taken(self, wanted: np.ndarray) -> Self:
        """A copy of some customers, which later changes to the user's frame cannot reach."""
        rows = np.flatnonzero(wanted)
        frame = None if self.frame is None else some_rows(self.frame, rows)
        return self._replace(frame=frame, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def as_it_was(self, periods_ago: int) -> Self:
        """With only what was known on an earlier date."""
        log = self.taken(self.age >= periods_ago)
        age = log.age - periods_ago
        later = log.left_by > age
        return log._replace(
            age=age,
            left_by=np.where(later, NEVER, log.left_by),
            time=np.where(later, NEVER, log.time),
        )

    def remaining(self, leaving_age: np.ndarray, groups: int, size: int) -> np.ndarray:
        """By group, age now and earlier age: how many had not reached their `leaving_age`."""
        cohort = self.group.astype(np.int64) * size + self.age
        cell = cohort * (size + 1) + np.minimum(leaving_age, size)
        leavers = np.bincount(cell, minlength=groups * size * (size + 1))
        leavers = leavers.reshape(groups, size, size + 1)
        return np.tril(leavers.sum(axis=-1, keepdims=True) - leavers.cumsum(axis=-1)[..., :-1])


def _warn_of_silence(start: np.ndarray, end: np.ndarray, until: np.datetime64, period: str) -> None:
    """A busy log that stops periods before `until` would seem to have lost nobody since."""
    days = np.append(start, end[~np.isnat(end)])
    if not len(days) or (latest := days.max()) >= until:
        return
    as_long_before = np.sum(days > latest - (until - latest))
    if whole_periods(np.array(latest), np.array(until), period) >= 1 and as_long_before >= _BUSY:
        warnings.warn(
            f"Nobody starts or ends after {latest}, but the log is taken to run until {until}. If "
            "it was made earlier, churn comes out too low: pass that day as `until`",
            stacklevel=4,
        )


def _are_names(by: Any, data: Any) -> bool:
    if data is None or not isinstance(by, list | tuple) or not by:
        return False
    return all(isinstance(name, str) and name in names_of(data) for name in by)


def _require_lengths(count: int, columns: dict[str, Any], data: Any) -> None:
    given = {role: columns[role] for role in ("by", "id") if columns[role] is not None}
    if isinstance(given.get("by"), dict):
        given |= given.pop("by")
    if hasattr(data, "columns"):
        given["data"] = data
    elif data is not None:
        listed = (name for name in names_of(data) if np.ndim(data[name]))
        given |= {f"column {name!r}": data[name] for name in listed}
    for name, values in given.items():
        if not hasattr(values, "__len__") or len(values) != count:
            found = f"{len(values):,} entries" if hasattr(values, "__len__") else "one value"
            raise ValueError(f"{name} has {found}, but start has {count:,}")


def _ids(given: Any, data: Any, count: int) -> np.ndarray:
    """By default the index of a pandas frame, or else the positions."""
    if given is None:
        return np.asarray(data.index) if hasattr(data, "iloc") else np.arange(count)
    return np.asarray(given, object if isinstance(given, list | tuple) else None)
