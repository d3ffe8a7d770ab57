"""Dates as people write them, and the order of day and month that a whole column shows."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.cells import Cell, as_label
from hbjax._values.zones import offset_of, shifts_to_one_clock

# The positions of the year, the month and the day among a date's three numbers, in each order.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_TIME_OF_DAY = re.compile(r"[T ,]+\d{1,2}:\d\d.*$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?)?")
# Such as 31/01/25. The escapes are the Chinese and Japanese signs for year, month and day.
_THREE_NUMBERS = re.compile(
    r"(\d{4}|\d\d?)[-/. \u5e74]+(\d\d?)[-/. \u6708]+(\d{4}|\d\d?)[.\u65e5]?"
)
# Such as 202501 or 20250131.
_DIGITS_ONLY = re.compile(r"(1[6-9]|20)\d\d[01]\d([0-3]\d)?")
# Months (2025-01, 1/2025) and quarters (2025Q1, Q1 2025), each with its length in months.
_MONTHS_AND_QUARTERS = {
    r"(?P<y>\d{4})(?:[-/._M]|\u5e74)(?P<m>\d\d?)\u6708?|(?P<m2>\d\d?)[-/.](?P<y2>\d{4})": 1,
    r"(?P<y>\d{4})[-/ _]?Q(?P<m>[1-4])|Q(?P<m2>[1-4])[-/ _]?(?P<y2>\d{4})": 3,
}
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)")
_NAMES = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name: number for number, name in enumerate(_NAMES.split(), 1)}
_MONTH_NUMBERS |= {name[:3]: number for name, number in _MONTH_NUMBERS.items()} | {"sept": 9}
_TO = r"\s*(?:[-\u2013\u2014]|to)\s*"
# Ranges of days: "Jan 6-12" and "Apr 30 - May 6, 2025"; "6-12 Jan" and "30 Apr - 6 May 2025".
_RANGES = (
    re.compile(
        rf"(?P<month>\w+)\.? (?P<day>\d\d?)(,? (?P<year>\d{{4}}))?{_TO}"
        r"((?P<last_month>\w+)\.? )?\d\d?(,? (?P<last_year>\d{4}))?"
    ),
    re.compile(
        rf"(?P<day>\d\d?)( (?P<month>\w+)\.?)?( (?P<year>\d{{4}}))?{_TO}"
        r"\d\d? (?P<last_month>\w+)\.?(,? (?P<last_year>\d{4}))?"
    ),
)
_ISO_RANGE = re.compile(rf"(\d{{4}}-\d\d-\d\d|\d{{8}})(?:/|{_TO})\d{{4}}-?\d\d-?\d\d")
# A workbook counts its days from one of these.
EPOCH_1900 = datetime.datetime(1899, 12, 30)
EPOCH_1904 = datetime.datetime(1904, 1, 1)
_UNIX_EPOCH = datetime.datetime(1970, 1, 1)
# A year of two digits is the latest that ends so, up to this many years ahead.
_YEARS_AHEAD = 10
# A longer text is a sentence, even if it names a month.
_LONGEST_WORDED_DATE = 40
# dateutil fills what a text lacks from this date, so this year shows that the text gave none.
_NO_YEAR = datetime.datetime(4, 1, 1)


def month_number(word: Cell) -> int | None:
    """The number of a month from its English name or abbreviation, or None for any other word."""
    return _MONTH_NUMBERS.get(str(word).rstrip(".").lower())


def start_of_range(cell: Cell) -> tuple[int | None, int, int] | None:
    """The year (None if not given), month and day on which a range such as "Jan 6-12" starts."""
    matches = (pattern.fullmatch(str(cell)) for pattern in _RANGES)
    match = next(filter(None, matches), None)
    if match is None:
        return None
    month = month_number(match["month"] or match["last_month"])
    last_month = month_number(match["last_month"] or match["month"])
    if month is None or last_month is None:
        return None
    day = int(match["day"])
    if match["year"]:
        return int(match["year"]) or None, month, day
    if not match["last_year"]:
        return None, month, day
    crosses_new_year = last_month < month  # "Dec 30 - Jan 5, 2025" starts in 2024
    return int(match["last_year"]) - crosses_new_year, month, day


def _full_year(digits: str) -> int:
    """The year that these digits name, with its century added if they lack one."""
    if len(digits) > 2:
        return int(digits)
    latest = datetime.date.today().year + _YEARS_AHEAD
    return latest - (latest - int(digits)) % 100


def _parse_worded_day(text: str, order: str) -> datetime.datetime | None:
    """Parse a date that names its month, such as "Jan-25" or "6 May 2025". It needs a year."""
    month_and_year = re.fullmatch(r"(\w+)(?:-| ?')(\d\d)", text)
    if month_and_year and (month := month_number(month_and_year[1])):
        return datetime.datetime(_full_year(month_and_year[2]), month, 1)
    if len(text) > _LONGEST_WORDED_DATE:
        return None
    if not any(map(month_number, re.findall(r"[^\W\d_]+", text))):
        return None
    if start := start_of_range(text):
        year, month, day = start
        return datetime.datetime(year, month, day) if year else None

    parse = optional("dateutil.parser", "cli").parse
    order_hint = {"yearfirst" if order == "year-first" else "dayfirst": True}
    parsed = parse(text.replace("_", " "), default=_NO_YEAR, ignoretz=True, **order_hint)
    if parsed.year == _NO_YEAR.year:
        return None
    if str(parsed.year) in text:
        return parsed
    # The year had two digits, and dateutil picks the century by another rule than ours.
    return parsed.replace(year=_full_year(str(parsed.year)[-2:]))


def _parse_day(text: str, order: str) -> datetime.datetime | None:
    """Parse a date that has no time of day. A week, month, quarter or range gives its first day."""
    if match := _THREE_NUMBERS.fullmatch(text):
        positions = ORDERS["year-first" if len(match[1]) == 4 else order]
        year, month, day = (match[position + 1] for position in positions)
        if len(year) < 2:
            return None
        return datetime.datetime(_full_year(year), int(month), int(day))
    for pattern, months in _MONTHS_AND_QUARTERS.items():
        if match := re.fullmatch(pattern, text):
            first_month = (int(match["m"] or match["m2"]) - 1) * months + 1
            return datetime.datetime(int(match["y"] or match["y2"]), first_month, 1)
    if match := _WEEK.fullmatch(text):
        return datetime.datetime.fromisocalendar(int(match[1]), int(match[2]), 1)
    if match := _ISO_RANGE.fullmatch(text):
        return datetime.datetime.fromisoformat(match[1])
    if _DIGITS_ONLY.fullmatch(text):
        return datetime.datetime(int(text[:4]), int(text[4:6]), int(text[6:] or 1))
    return _parse_worded_day(text, order)


def _since_midnight(clock: str) -> datetime.timedelta:
    """Parse a time of day, and ignore its zone."""
    try:
        time = datetime.time.fromisoformat(clock)
    except ValueError:
        time = optional("dateutil.parser", "cli").parse(clock, ignoretz=True).time()
    return datetime.datetime.combine(_UNIX_EPOCH, time, None) - _UNIX_EPOCH


@functools.lru_cache(2**16)
def parse_datetime(cell: Cell, order: str) -> datetime.datetime | None:
    """The cell's date and time as its writer's clock showed them, or None if it is no date."""
    text = as_label(cell).lstrip("'")
    try:
        if _ISO.fullmatch(text):  # most dates are, and this path is quick
            return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
        clock = _TIME_OF_DAY.search(text)
        if clock is None:
            return _parse_day(text, order)
        day = _parse_day(text[: clock.start()], order)
        return None if day is None else day + _since_midnight(clock[0].lstrip("T ,"))
    except (ValueError, OverflowError):
        return None


def is_date(cell: Cell) -> bool:
    """Whether the cell is a date in some order of day, month and year."""
    return any(parse_datetime(cell, order) for order in ORDERS)


def fill_unknown_parts(cell: Cell) -> Cell:
    """Replace a month or day of 00, which archives write for one that is not known, with 01."""
    if re.fullmatch(r"[12]\d{3}-\d\d-00", str(cell)):
        return str(cell).replace("-00", "-01")
    return cell


def needs_order(cell: Cell) -> bool:
    """Whether the cell, like 01/02/25, is another date in another order of day and month."""
    return bool(re.match(r"'?\d\d?\D+\d\d?\D+\d", str(cell)))


def datetime_of_number(
    number: float, epoch: datetime.datetime = EPOCH_1900
) -> datetime.datetime | None:
    """Read a number as a spreadsheet's day (1954 to 2064) or as Unix time (1973 to 2065).

    Any other number gives None.
    """
    if 20_000 <= number < 60_000:
        return epoch + datetime.timedelta(days=number)
    for ticks_in_a_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / ticks_in_a_second < 3e9:
            return _UNIX_EPOCH + datetime.timedelta(seconds=number / ticks_in_a_second)
    return None


def on_several_clocks(cells: Sequence[Cell]) -> bool:
    """Whether `readings` would move these times to UTC, for which it needs their times of day."""
    offsets = np.array(list(map(offset_of, cells)), float)
    if np.isnan(offsets).all():
        return False
    local = [
        parse_datetime(cell, "day-first") or parse_datetime(cell, "month-first") for cell in cells
    ]
    return bool(shifts_to_one_clock(np.array(local, "datetime64[us]"), offsets).any())


def _best_readings(by_order: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keep the orders that parse the most cells. Of those that agree, keep only the first."""
    fewest_failures = min(np.isnat(times).sum() for times in by_order.values())
    best: dict[str, np.ndarray] = {}
    for order, times in by_order.items():
        is_repeat = any(np.array_equal(times, other, equal_nan=True) for other in best.values())
        if np.isnat(times).sum() == fewest_failures and not is_repeat:
            best[order] = times

    def span(order: str) -> np.timedelta64:
        return np.ptp(best[order][~np.isnat(best[order])])

    # 15/03/24 could be in 2015, but few write so. Keep that only if the dates then lie closer.
    others = [order for order in best if order != "year-first"]
    if "year-first" in best and any(span(order) <= span("year-first") for order in others):
        del best["year-first"]
    return best


def readings(cells: Sequence[Cell], order: str | None) -> dict[str, np.ndarray]:
    """Parse the cells in each order of day and month that fits them best, or in the given one.

    Returns:
        For each such order, the times on one clock, with NaT for a cell that is no date.
    """
    if order:
        orders = [order]
    elif any(map(needs_order, cells)):
        orders = list(ORDERS)
    else:
        orders = ["day-first"]  # any would do
    by_order = {
        name: np.array([parse_datetime(cell, name) for cell in cells], "datetime64[us]")
        for name in orders
    }
    best = _best_readings(by_order)
    offsets = np.array(list(map(offset_of, cells)), float)
    return {name: local - shifts_to_one_clock(local, offsets) for name, local in best.items()}
