"""From a cohort triangle as people lay it out, to rows by each cohort's age on the last date."""

import re
from typing import Any

import numpy as np

from hbjax._core.checks import is_traced, namespace
from hbjax._core.types import Values
from hbjax.data._dates import PERIODS, as_days, periods_later

_TOO_MANY_AT_ONCE = 20


def first_day(name: str, value: Any) -> np.datetime64:
    """The day on which a date, a month, a quarter or a year starts."""
    text = str(value).strip()
    if hasattr(value, "start_time"):  # a period of pandas
        value = value.start_time
    elif re.fullmatch(r"\d{4}", text):
        value = np.datetime64(text)
    day = as_days(name, value)
    if day.ndim or np.isnat(day):
        raise ValueError(f"{name} is {value!r}, but must be one date, such as '2022-01'")
    return day.flat[0]


def start_in_index(triangle: Any, period: str) -> np.datetime64 | None:
    """The first cohort's day, if a frame's rows are named by dates. They must follow each other."""
    if not hasattr(triangle, "iloc") or triangle.ndim != 2 or not len(triangle):
        return None
    try:
        days = np.array([first_day("index", label) for label in triangle.index])
    except ValueError:
        return None
    in_months = PERIODS[period][1] > 0
    rounded = lambda x: x.astype("datetime64[M]").astype(days.dtype) if in_months else x
    wrong = rounded(days) != rounded(periods_later(days[0], np.arange(len(days)), period))
    if wrong.any():
        row = np.argmax(wrong)
        raise ValueError(
            f"cohort {triangle.index[row]} is not one {period} after {triangle.index[row - 1]}. "
            "Pass the right period=, sort the rows from the oldest, or give a row of zeros to a "
            "period in which nobody joined"
        )
    return rounded(days)[0]


def refuse_zeros_for_the_future(triangle: np.ndarray) -> None:
    """Raise for zeros which say that several cohorts, and so the whole base, left on one date."""
    dates = np.broadcast_to(np.indices(triangle.shape[-2:]).sum(axis=0), triangle.shape)
    last = np.max(dates, axis=(-2, -1), where=triangle > 0, initial=-1, keepdims=True)
    vanishing = (dates == last)[..., :-1] & (triangle[..., :-1] > 0) & (triangle[..., 1:] == 0)
    lost = np.sum(triangle[..., :-1], axis=(-2, -1), where=vanishing)
    if np.any((vanishing.sum(axis=(-2, -1)) > 1) & (lost >= _TOO_MANY_AT_ONCE)):
        raise ValueError(
            "by the triangle's zeros, everyone left on one date. Write NaN for the periods that "
            "are still to come"
        )


def by_age_now(triangle: Values, common_end: bool) -> tuple[Values, Values]:
    """A square with a row for each age on the last date, and which data sets have one such date.

    Cells after that date are 0. NaN is left where the triangle's columns ended before it.
    """
    xp = namespace(triangle)
    cohorts, width = triangle.shape[-2:]
    seen = ~xp.isnan(triangle)

    # Dates count from the first cohort's start, so cohort c has the age t on the date c + t.
    periods_seen = seen.sum(axis=-1) - 1
    last_seen = np.broadcast_to(np.arange(cohorts), periods_seen.shape) + periods_seen
    last = xp.where(seen[..., 0], last_seen, 0).max(axis=-1, keepdims=True)
    if is_traced(triangle):
        size = max(cohorts, width)
        last_of_all = size - 1
    else:
        size = max(int(last.max(initial=0)) + 1, 2)
        last_of_all = last.max()
    if common_end:
        last = xp.full_like(last, last_of_all)

    # A row may end before the last date only if nobody is left in it, or the columns run out.
    died_out = (triangle == 0).any(axis=-1) | ~seen[..., 0]
    cut_off = (periods_seen == width - 1) & (last_seen < last)
    followed = (last_seen == last) | died_out | cut_off
    if not is_traced(followed) and not followed.all():
        *data_set, row = np.unravel_index(np.argmin(followed), followed.shape)
        raise ValueError(
            f"row {row} of the triangle ends {int((last - last_seen)[*data_set, row])} periods "
            "before the last date. The rows must be successive cohorts, from the oldest, and each "
            "must run to the same date"
        )

    filled = xp.where(died_out[..., None] & ~seen, 0, triangle)
    beyond = xp.where(died_out, 0, np.nan)[..., None].repeat(max(size - width, 0), axis=-1)
    filled = xp.concatenate([filled, beyond.astype(filled.dtype)], axis=-1)[..., :size]

    # The cohort whose age is k on the last date is number last - k.
    rows = last - np.arange(size).reshape((1,) * (last.ndim - 1) + (size,))
    square = xp.take_along_axis(filled, rows.clip(0, cohorts - 1)[..., None], axis=-2)
    square = xp.where(((rows >= 0) & (rows < cohorts))[..., None], square, 0)
    return xp.tril(square), followed.all(axis=-1) & (last[..., 0] < size)
