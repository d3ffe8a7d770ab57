"""The period that a label names: its number in any wording, or its place in the calendar."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import Cell, any_number, as_label, open_ended
from hbjax.data import PERIODS
from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column, words_of
from hbjax.tables._options import Options
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table

# Periods that start this high are calendar years.
FIRST_YEAR = 1000
_NUMBERED = re.compile(r"([^\d<]*)(\d+)(?:\.0+)?(?:\s*(?:[-\u2013\u2014]|to)\D{0,8}?(\d+))?(\D*)")
SEASON = re.compile(r"(\d{4})[-/](\d\d)")  # such as 2010/11
_YEAR_ENDS = {"week": (52, 53), "month": (12,), "quarter": (4,)}
_ORDINALS = ("st", "nd", "rd", "th")
_MONTH = 30  # days, where labels mix the two


class Label(NamedTuple):
    first: float
    last: float
    unit: str | None
    wording: tuple[str, ...]  # what else it says


class Periods(NamedTuple):
    """For each cell. They are the same unless its label is a range."""

    first: np.ndarray
    last: np.ndarray
    unit: str | None = None  # if they count from a point of the calendar
    named: bool = True  # false if they are mere positions


def parse_label(cell: Cell) -> Label | None:
    if (number := any_number(cell)) is not None:
        return Label(number, number, None, ()) if number >= 0 and number % 1 == 0 else None
    match = _NUMBERED.fullmatch(str(open_ended(cell)[0]))
    if match is None or re.search(r"(^|\s)[-\u2212]$", match[1]):
        return None
    words = words_of(f"{match[1]} {match[4]}")
    first = float(match[2])
    last = float(match[3] or match[2])
    if last < first or any(map(calendar.month_number, words)):
        return None
    unit = next((known.UNIT[word] for word in words if word in known.UNIT), None)
    rest = (word for word in words if word not in known.UNIT and word not in _ORDINALS)
    stems = tuple(word if word in known.SHARE else word[:4] for word in rest)
    return Label(first, last, unit, stems)


def in_units(moments: np.ndarray, unit: str) -> np.ndarray:
    """Whole periods since 1970, whose weeks start on Mondays."""
    days, months = PERIODS[unit]
    if days:
        return (moments.astype("datetime64[D]").astype(np.int64) + 3) // days
    return moments.astype("datetime64[M]").astype(np.int64) // months


def _calendar_unit(moments: np.ndarray) -> str:
    """The longest period that goes into every step between these dates."""
    days, months = (np.diff(in_units(np.unique(moments), unit)) for unit in ("day", "month"))
    if months.all() and days.min(initial=28) >= 28 and (days % 28).any():
        step = np.gcd.reduce(months)
        return "year" if step % 12 == 0 else "quarter" if step % 3 == 0 else "month"
    return "day" if (days % 7).any() else "week" if days.size else "month"


def dates_in(cells: Sequence[Cell], options: Options) -> np.ndarray | None:
    """Of the orders of day and month, the one that skips the fewest periods."""
    if not all(map(calendar.is_date, cells)):
        return None
    found = [
        x for x in calendar.readings(cells, options.use("dates")).values() if not np.isnat(x).any()
    ]
    spread = lambda x: (np.ptp(in_units(x, _calendar_unit(x))), _calendar_unit(x) == "day")
    return min(found, key=spread, default=None)


def cohort_dates(labels: list[str], options: Options) -> tuple[np.ndarray, str] | None:
    """The day on which each cohort starts and their period, if the labels are dates or years."""
    numbered = list(map(parse_label, labels))
    if all(label and FIRST_YEAR <= label.first == label.last < 3000 for label in numbered):
        years = [f"{label.first:.0f}" for label in numbered if label]
        return np.array(years, "datetime64[Y]").astype("datetime64[D]"), options.use(
            "period"
        ) or "year"
    dates = dates_in(labels, options)
    return None if dates is None else (dates, options.use("period") or _calendar_unit(dates))


def _by_ranges(starts: list[tuple[int, int]]) -> Periods:
    """Ranges of days with no year, such as "Jan 6-12", by the month and day of their starts."""
    days = np.array([(month - 1) * 365 / 12 + day for month, day in starts])
    steps = (np.diff(days) + 182) % 365 - 182  # to the nearest such day, in either direction
    length = np.min(abs(steps), where=steps != 0, initial=366)
    numbers = np.cumsum(np.round(np.append(0, steps) / (7 if 5 < length < 9 else length)))
    return Periods(
        numbers - numbers.min(), numbers - numbers.min(), "week" if length < 9 else "month"
    )


def _by_calendar(cells: Sequence[Cell], options: Options) -> Periods | None:
    seasons = [SEASON.fullmatch(as_label(cell)) for cell in cells]
    if all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        years = np.array([float(x[1]) for x in seasons if x])
        return Periods(years, years)
    if (dates := dates_in(cells, options)) is not None:
        unit = options.use("period") or _calendar_unit(dates)
        numbers = in_units(dates, unit).astype(float)
        return Periods(numbers, numbers, unit)
    if len(cells) > 1 and all(ranges := list(map(calendar.start_of_range, cells))):
        return _by_ranges([start[1:] for start in ranges if start])
    months = np.array(list(map(calendar.month_number, cells)), float)
    if np.isnan(months).any():
        return None
    steps = np.diff(months, prepend=months[0]) % 12
    numbers = np.cumsum(steps - 12 * (np.median(steps[1:].tolist() or 0) > 6) * (steps > 0))
    return Periods(numbers - numbers.min(), numbers - numbers.min(), "month")


def _lengths(labels: list[Label], options: Options) -> np.ndarray:
    """Of each label's unit, in the shortest one or in --period."""
    units = {label.unit for label in labels if label.unit} | {options.use("period")} - {None}
    if len(units) < 2:
        return np.ones(len(labels))
    size = {unit: days or months * _MONTH for unit, (days, months) in PERIODS.items()}
    base = options.period or min(map(str, units), key=size.__getitem__)
    if len({PERIODS[str(unit)][0] > 0 for unit in units}) > 1:
        if options.period is None:
            in_days = offer(f"to count a month as {_MONTH} days", period="day")
            raise Question(
                "the labels of the periods mix days or weeks with months or years", in_days
            )
        options.warn(f"A month was counted as {_MONTH} days.")
    options.note(f"The periods are {base}s.")
    return np.array([size[label.unit or base] / size[base] for label in labels])


def _by_number(cells: Sequence[Cell], options: Options) -> Periods | None:
    found = list(map(parse_label, cells))
    # A curve may open with a word, such as "Start".
    of_survivors = options.layout == "survivors" and len(cells) > 1
    opens = of_survivors and re.match(r"<|\D*$", str(cells[0])) is not None
    labels = [label for label in found[opens:] if label]
    if len(labels) < len(cells) - opens or len({label.wording for label in labels}) > 2:
        return None
    steps = [(a.last, b.last) for a, b in itertools.pairwise(labels) if b.last != a.last + 1]
    year_ends = [(end, 1) for end in _YEAR_ENDS.get(str(labels[0].unit), ())]
    if len(steps) == 1 and steps[0] in year_ends and len(labels) > 2:  # week 52, week 1
        return Periods(np.arange(len(cells)) * 1.0, np.arange(len(cells)) * 1.0, labels[0].unit)
    lengths = _lengths(labels, options)
    first, last = np.array([label[:2] for label in labels]).T * lengths
    first = np.maximum(first - lengths + 1, 0) if options.layout == "counts" else first
    start = [0 if first.min() > 0 else -1] * opens
    return Periods(np.append(start, first), np.append(start, last))


def read_periods(table: Table, time: Column | None) -> Periods | None:
    """Those of a column, or None if its labels have no numbers."""
    if time is None:
        return None
    (codes, cells), options = time.encoded, table.options
    ranged = any(label and label.last > label.first for label in map(parse_label, cells))
    opens = options.layout == "survivors" and any_number(cells[0]) is None
    found = _by_calendar(cells, options)
    if found is None and (ranged or opens or not time.is_numeric):
        found = _by_number(cells, options)
    if found is None and time.is_numeric:
        table.check(time, time.where(lambda c: parse_label(c) or any_number(c)), "is not a period")
        numbers = table.literal().whole_numbers(time, open_ends=True)
        return Periods(numbers, numbers)
    if found is None:
        return None
    table.check(time, (found.last % 1 == 0)[codes], f"is not a whole number of {options.period}s")
    if found.unit and options.first is not None:
        raise ValueError("--first is for numbered periods, and these are of the calendar")
    if found.unit:
        options.note(f"The periods are {found.unit}s of the calendar.")
    return found._replace(first=found.first[codes], last=found.last[codes])
