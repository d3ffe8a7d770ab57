"""From the dates on which subjects started and ended, to their periods."""

import warnings
from typing import Any

import numpy as np

from hbjax._core.checks import common_shape, refuse_list_of_one
from hbjax._values.columns import days_on_one_clock

# The length of each period, in days or in months.
PERIODS = {"day": (1, 0), "week": (7, 0), "month": (0, 1), "quarter": (0, 3), "year": (0, 12)}
PERIODS_IN_A_YEAR = {"day": 365.2425, "week": 365.2425 / 7, "month": 12, "quarter": 4, "year": 1}
_DAY = "datetime64[D]"
_ONE_DAY = np.timedelta64(1, "D")


def as_days(name: str, values: Any) -> np.ndarray:
    """Calendar days, with NaT for what is missing."""
    return days_on_one_clock(**{name: values})[0]


def _refuse(faulty: np.ndarray, name: str, days: np.ndarray, problem: str) -> None:
    if faulty.any():
        index = np.unravel_index(np.argmax(faulty), faulty.shape)
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {days[index]}, but {problem}")


def _in_months(days: np.ndarray) -> list[np.ndarray]:
    """The month, the day within it, and whether it is the last. Each distinct day is done once."""
    numbers = days.view(np.int64)
    dense = days.size > 0 and np.ptp(numbers) < days.size
    each = np.arange(days.min(), days.max() + _ONE_DAY, _ONE_DAY) if dense else days
    month = each.astype("datetime64[M]")
    is_last = (each + _ONE_DAY).astype(month.dtype) > month
    found = [month.view(np.int64), each - month.astype(_DAY), is_last]
    return [x[numbers - numbers.min()] for x in found] if dense else found


def whole_periods(start: np.ndarray, day: np.ndarray, period: str) -> np.ndarray:
    """The most periods that can be added to `start` without passing `day`."""
    days, months = PERIODS[period]
    if days:
        return (day - start).astype(np.int64) // days
    first, starts_on, _ = _in_months(start)
    last, falls_on, month_ends = _in_months(day)
    # The last month is whole once its anniversary has come, or the month has ended without it.
    is_unfinished = ~((falls_on >= starts_on) | month_ends)
    return (last - first - is_unfinished) // months


def anniversary(day: Any, count: Any, period: str) -> np.ndarray:
    """The day so many periods later, or earlier; in a month that lacks it, the last day."""
    days, months = PERIODS[period]
    if days:
        return day + np.asarray(count) * days * _ONE_DAY
    falls_on = _in_months(np.asarray(day))[1]
    month = day.astype("datetime64[M]") + (np.asarray(count) * months).astype("timedelta64[M]")
    return np.minimum(month.astype(_DAY) + falls_on, _last_day(month))


def _last_day(month: np.ndarray) -> np.ndarray:
    return (month + np.timedelta64(1, "M")).astype(_DAY) - _ONE_DAY


def periods_later(day: Any, count: Any, period: str) -> np.ndarray:
    """The `anniversary`, except that the last day of a month stays the last."""
    later = anniversary(day, count, period)
    stays_last = _in_months(np.asarray(day))[2] & (PERIODS[period][1] > 0)
    return np.where(stays_last, _last_day(later.astype("datetime64[M]")), later)


def days_in(period: str) -> float:
    """The mean length of a period in days."""
    days, months = PERIODS[period]
    return days or months * PERIODS_IN_A_YEAR["day"] / 12


def check_period(period: str) -> None:
    if period not in PERIODS:
        raise ValueError(f"period is {period!r}, but must be one of {', '.join(PERIODS)}")


def checked_days(start: Any, end: Any, until: Any) -> tuple[np.ndarray, ...]:
    """The three arguments as calendar days, with an entry for each subject."""
    first, last = days_on_one_clock(start=start, end=end)
    days = {"start": first, "end": last, "until": as_days("until", until)}
    shape = common_shape(**{name: value.shape for name, value in days.items()})
    if not shape or days["start"].shape != shape:
        raise ValueError(f"start needs a date for each subject, but has shape {np.shape(start)}")
    for name, value in days.items():
        refuse_list_of_one(name, value.shape, shape)
    start, end, until = (np.broadcast_to(value, shape) for value in days.values())
    _refuse(np.isnat(start), "start", start, "must be a date")
    _refuse(np.isnat(until), "until", until, "must be a date")
    _refuse(end < start, "end", end, "must not be before its start")
    return start, end, until


def started(rows: np.ndarray, start: np.ndarray, until: np.ndarray) -> np.ndarray:
    """These rows, less those that start after `until`."""
    if (later := rows & (start > until)).any():
        message = f"{later.sum():,} subjects start after `until`, and were left out"
        warnings.warn(message, stacklevel=4)
    return rows & ~later


def period_of_end(start: np.ndarray, end: np.ndarray, period: str) -> np.ndarray:
    """The subject's own period in which its end falls, from 1. It is 1 where there is no end."""
    day_before = np.where(np.isnat(end), start, end) - _ONE_DAY
    return np.maximum(whole_periods(start, day_before, period) + 1, 1)


def periods_between(
    start: np.ndarray, end: np.ndarray, until: np.ndarray, period: str
) -> dict[str, np.ndarray]:
    """The arguments of `waits_of_subjects`, from checked days."""
    followed = whole_periods(start, until, period)
    times = period_of_end(start, end, period)
    censored = np.isnat(end) | (times > followed)
    columns = {"times": np.where(censored, np.maximum(followed, 0), times), "censored": censored}
    columns["gone"] = censored & (end <= until)
    return columns
