"""The period that a label names: its number in any wording, or its place in the calendar."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from hbjax._values import calendar
from hbjax._values.cells import Cell, any_number, as_label, open_ended
from hbjax.data import PERIODS
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column, words_of
from hbjax.tables._options import Options
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table

# Periods that start this high are calendar years.
FIRST_YEAR = 1000
# A number or a range of two, with any words round it: "Month 3", "2-4 weeks".
_NUMBERED = re.compile(
    r"(?P<before>[^\d<]*)(?P<first>\d+)(?:\.0+)?"
    r"(?:\s*(?:[-\u2013\u2014]|to)\D{0,8}?(?P<last>\d+))?(?P<after>\D*)"
)
SEASON = re.compile(r"(\d{4})[-/](\d\d)")  # such as 2010/11
# The numbers after which each unit starts again at 1.
_YEAR_ENDS = {"week": (52, 53), "month": (12,), "quarter": (4,)}
_ORDINAL_ENDINGS = ("st", "nd", "rd", "th")
# The length of a month, where labels mix months with days or weeks.
_DAYS_IN_A_MONTH = 30
# Words are compared by this many letters, so that "user" and "users" agree.
_STEM_LENGTH = 4


class PeriodLabel(NamedTuple):
    """What a label such as "Active in weeks 2-4" says."""

    first: float  # the number of its first period
    last: float  # the same, unless the label is a range
    unit: str | None  # such as "week", if it names one
    wording: tuple[str, ...]  # the stems of its other words


class Periods(NamedTuple):
    """The periods of a table's cells, with an entry for each cell."""

    first: np.ndarray  # the number of the cell's first period
    last: np.ndarray  # the same, unless its label is a range
    unit: str | None = None  # such as "month", if the numbers count from a point of the calendar
    from_labels: bool = True  # false if the numbers are only the positions of the rows

    @classmethod
    def single(cls, numbers: np.ndarray, unit: str | None = None) -> Self:
        """Make periods of which none is a range."""
        return cls(numbers, numbers, unit)


class CohortDates(NamedTuple):
    """Where the cohorts lie on the calendar."""

    days: np.ndarray  # the day on which each starts
    period: str  # how far they are apart, such as "month"


def parse_label(cell: Cell) -> PeriodLabel | None:
    """Parse a label with one whole number or a range. Dates and negative numbers give None."""
    number = any_number(cell)
    if number is not None:
        is_period = number >= 0 and number % 1 == 0
        return PeriodLabel(number, number, None, ()) if is_period else None
    match = _NUMBERED.fullmatch(str(open_ended(cell)[0]))
    if match is None or re.search(r"(^|\s)[-\u2212]$", match["before"]):  # "Month -1"
        return None
    words = words_of(f"{match['before']} {match['after']}")
    first = float(match["first"])
    last = float(match["last"] or match["first"])
    if last < first or any(map(calendar.month_number, words)):
        return None
    units = [vocabulary.TIME_UNIT[word] for word in words if word in vocabulary.TIME_UNIT]
    wording = tuple(
        word if word in vocabulary.SHARE else word[:_STEM_LENGTH]
        for word in words
        if word not in vocabulary.TIME_UNIT and word not in _ORDINAL_ENDINGS
    )
    return PeriodLabel(first, last, units[0] if units else None, wording)


def is_range(cell: Cell) -> bool:
    """Whether a label names several periods, as "2-4" does."""
    label = parse_label(cell)
    return label is not None and label.last > label.first


def period_numbers(dates: np.ndarray, unit: str) -> np.ndarray:
    """The number of each date's period, counted from 1970. Weeks start on Mondays."""
    days, months = PERIODS[unit]
    if days:
        return (dates.astype("datetime64[D]").astype(np.int64) + 3) // days  # day 0 is a Thursday
    return dates.astype("datetime64[M]").astype(np.int64) // months


def _calendar_unit(dates: np.ndarray) -> str:
    """The longest period that goes into every step between these dates."""
    distinct = np.unique(dates)
    day_steps = np.diff(period_numbers(distinct, "day"))
    month_steps = np.diff(period_numbers(distinct, "month"))
    if day_steps.size == 0:  # one date tells nothing
        return "month"
    # Steps that are all multiples of 28 days are weeks, even if each falls in a new month.
    if month_steps.all() and day_steps.min() >= 28 and (day_steps % 28).any():
        months = np.gcd.reduce(month_steps)
        if months % 12 == 0:
            return "year"
        return "quarter" if months % 3 == 0 else "month"
    return "day" if (day_steps % 7).any() else "week"


def parse_dates(cells: Sequence[Cell], options: Options) -> np.ndarray | None:
    """Parse labels that are all dates, in the order of day and month that skips fewest periods.

    01/01, 01/02 and 01/03 are three days or three months. In such a tie, months are taken.
    """
    if not all(map(calendar.is_date, cells)):
        return None
    readings = calendar.readings(cells, options.use("dates")).values()
    complete = [dates for dates in readings if not np.isnat(dates).any()]

    def span(dates: np.ndarray) -> tuple[int, bool]:
        unit = _calendar_unit(dates)
        return np.ptp(period_numbers(dates, unit)), unit == "day"

    return min(complete, key=span, default=None)


def cohort_dates(labels: list[str], options: Options) -> CohortDates | None:
    """Place cohorts on the calendar, if their labels are all dates or all years."""
    parsed = list(map(parse_label, labels))
    if all(label and FIRST_YEAR <= label.first == label.last < 3000 for label in parsed):
        years = np.array([f"{label.first:.0f}" for label in parsed if label], "datetime64[Y]")
        return CohortDates(years.astype("datetime64[D]"), options.use("period") or "year")
    days = parse_dates(labels, options)
    if days is None:
        return None
    return CohortDates(days, options.use("period") or _calendar_unit(days))


def _periods_of_seasons(cells: Sequence[Cell]) -> Periods | None:
    """Number seasons such as 2010/11 by their first years, if all the labels are such."""
    matches = [SEASON.fullmatch(as_label(cell)) for cell in cells]
    if not all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in matches):
        return None
    return Periods.single(np.array([float(match[1]) for match in matches if match]))


def _periods_of_dates(cells: Sequence[Cell], options: Options) -> Periods | None:
    """Number dates in --period or in their own step, if all the labels are dates."""
    dates = parse_dates(cells, options)
    if dates is None:
        return None
    unit = options.use("period") or _calendar_unit(dates)
    return Periods.single(period_numbers(dates, unit).astype(float), unit)


def _periods_of_day_ranges(cells: Sequence[Cell]) -> Periods | None:
    """Number ranges of days with no year, such as "Jan 6-12", if all the labels are such."""
    starts = [start for cell in cells if (start := calendar.start_of_range(cell))]
    if len(cells) < 2 or len(starts) < len(cells):
        return None
    # Months are taken as equal here, so a week may come out a day or two off.
    days_of_year = np.array([(month - 1) * 365 / 12 + day for _, month, day in starts])
    # Each step is to the nearest such day in either direction, which may cross a new year.
    steps = (np.diff(days_of_year) + 182) % 365 - 182
    shortest = np.min(abs(steps), where=steps != 0, initial=366)
    length = 7 if 5 < shortest < 9 else shortest
    numbers = np.cumsum(np.round(np.append(0, steps) / length))
    return Periods.single(numbers - numbers.min(), "week" if shortest < 9 else "month")


def _periods_of_month_names(cells: Sequence[Cell]) -> Periods | None:
    """Number months with no year, such as "Dec" and "Jan", if all the labels are such."""
    months = np.array(list(map(calendar.month_number, cells)), float)
    if np.isnan(months).any():
        return None
    steps = np.diff(months, prepend=months[0]) % 12
    # Steps that are mostly 11 months forward are really one month back.
    if len(steps) > 1 and np.median(steps[1:]) > 6:
        steps = np.where(steps > 0, steps - 12, steps)
    numbers = np.cumsum(steps)
    return Periods.single(numbers - numbers.min(), "month")


def _periods_of_calendar(cells: Sequence[Cell], options: Options) -> Periods | None:
    """Number labels that name places in the calendar, in any of the ways above."""
    return (
        _periods_of_seasons(cells)
        or _periods_of_dates(cells, options)
        or _periods_of_day_ranges(cells)
        or _periods_of_month_names(cells)
    )


def _unit_lengths(labels: list[PeriodLabel], options: Options) -> np.ndarray:
    """The length of each label's unit, in --period or else in the shortest of the units."""
    units = {label.unit for label in labels if label.unit}
    if period := options.use("period"):
        units.add(period)
    if len(units) < 2:
        return np.ones(len(labels))
    days_in = {unit: days or months * _DAYS_IN_A_MONTH for unit, (days, months) in PERIODS.items()}
    base = period or min(units, key=lambda unit: days_in[unit])
    of_whole_days = {unit for unit in units if PERIODS[unit][0]}
    if of_whole_days and of_whole_days != units:
        if period is None:
            raise AmbiguousInput(
                "the labels of the periods mix days or weeks with months or years",
                offer(f"to count a month as {_DAYS_IN_A_MONTH} days", period="day"),
            )
        options.warn(f"A month was counted as {_DAYS_IN_A_MONTH} days.")
    options.note(f"The periods are {base}s.")
    return np.array([days_in[label.unit or base] / days_in[base] for label in labels])


def _crosses_new_year(labels: list[PeriodLabel]) -> bool:
    """Whether the labels count up by 1, but for one step such as from week 52 to week 1."""
    steps = itertools.pairwise(label.last for label in labels)
    jumps = [(before, after) for before, after in steps if after != before + 1]
    new_years = [(end, 1) for end in _YEAR_ENDS.get(str(labels[0].unit), ())]
    return len(labels) > 2 and len(jumps) == 1 and jumps[0] in new_years


def _periods_of_numbered_labels(cells: Sequence[Cell], options: Options) -> Periods | None:
    """Number labels such as "Month 3", if all are such and have at most two wordings."""
    # A curve may open with a word, such as "Start", or with a label such as "< 1 month".
    is_curve = options.layout == "survivors" and len(cells) > 1
    opens_with_word = is_curve and re.match(r"<|\D*$", str(cells[0])) is not None
    numbered = cells[1:] if opens_with_word else cells
    labels = [label for cell in numbered if (label := parse_label(cell))]
    if len(labels) < len(numbered) or len({label.wording for label in labels}) > 2:
        return None
    if _crosses_new_year(labels):
        return Periods.single(np.arange(len(cells), dtype=float), labels[0].unit)

    lengths = _unit_lengths(labels, options)
    first = np.array([label.first for label in labels]) * lengths
    last = np.array([label.last for label in labels]) * lengths
    if options.layout == "counts":  # the events of year 2 are those of the months 13 to 24
        first = np.maximum(first - lengths + 1, 0)
    if not opens_with_word:
        return Periods(first, last)
    # The word is period 0. If another label is that, it gets -1, which marks the cohorts' sizes.
    opening = 0 if first.min() > 0 else -1
    return Periods(np.append(opening, first), np.append(opening, last))


def _periods_of_numbers(table: Table, time: Column) -> Periods:
    """Parse a column of bare numbers as periods."""
    is_numbered = time.where(lambda cell: parse_label(cell) or any_number(cell))
    table.check(time, is_numbered, "is not a period")
    return Periods.single(table.without_missing_codes().whole_numbers(time, open_ends=True))


def read_periods(table: Table, time: Column | None) -> Periods | None:
    """The period of each cell of `time`. None if there is no column, or its labels tell none."""
    if time is None:
        return None
    options = table.options
    labels = time.distinct
    periods = _periods_of_calendar(labels, options)
    if periods is None:
        opens_with_word = options.layout == "survivors" and any_number(labels[0]) is None
        if opens_with_word or not time.is_numeric or any(map(is_range, labels)):
            periods = _periods_of_numbered_labels(labels, options)
    if periods is None:
        return _periods_of_numbers(table, time) if time.is_numeric else None

    # So far there is an entry for each distinct label, and from here one for each cell.
    periods = periods._replace(first=periods.first[time.codes], last=periods.last[time.codes])
    table.check(time, periods.last % 1 == 0, f"is not a whole number of {options.period}s")
    if periods.unit:
        if options.first is not None:
            raise ValueError("--first is for numbered periods, and these are of the calendar")
        options.note(f"The periods are {periods.unit}s of the calendar.")
    return periods
