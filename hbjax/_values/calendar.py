"""Dates as people write them, and the order of day and month that a whole column shows."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from hbjax._core.extras import optional
from hbjax._values.cells import Cell, as_label
from hbjax._values.zones import offset_of, shifts_to_one_clock

# Where each order puts the year, the month and the day.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_TIME_OF_DAY = re.compile(r"[T ,]+\d{1,2}:\d\d.*$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?)?")
_THREE = re.compile(r"(\d{4}|\d\d?)[-/. \u5e74]+(\d\d?)[-/. \u6708]+(\d{4}|\d\d?)[.\u65e5]?")
# Months, quarters and weeks, each as the day that it starts on.
_STARTS = {
    r"(?P<y>\d{4})(?:[-/._M]|\u5e74)(?P<m>\d\d?)\u6708?|(?P<m2>\d\d?)[-/.](?P<y2>\d{4})": 1,
    r"(?P<y>\d{4})[-/ _]?Q(?P<m>[1-4])|Q(?P<m2>[1-4])[-/ _]?(?P<y2>\d{4})": 3,
}
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {x: n for n, name in enumerate(_NAMES.split(), 1) for x in (name, name[:3])} | {"sept": 9}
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


def month_number(word: Cell) -> int | None:
    return _MONTHS.get(str(word).rstrip(".").lower())


def start_of_range(cell: Cell) -> tuple[int | None, int, int] | None:
    """The year, if it is given, the month and the day on which a range of days starts."""
    match = next(filter(None, (pattern.fullmatch(str(cell)) for pattern in _RANGES)), None)
    if match is None:
        return None
    month = month_number(match["month"] or match["last_month"])
    last_month = month_number(match["last_month"] or match["month"])
    if month is None or last_month is None:
        return None
    if match["year"] or not match["last_year"]:
        return int(match["year"] or 0) or None, month, int(match["day"])
    return int(match["last_year"]) - (last_month < month), month, int(match["day"])


def _year(digits: str) -> int:
    latest = datetime.date.today().year + _YEARS_AHEAD
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def _worded(text: str, order: str) -> datetime.datetime | None:
    """A date with the name of its month, and a year."""
    if (match := re.fullmatch(r"(\w+)(?:-| ?')(\d\d)", text)) and (month := month_number(match[1])):
        return datetime.datetime(_year(match[2]), month, 1)
    if len(text) > 40 or not any(map(month_number, re.findall(r"[^\W\d_]+", text))):
        return None
    if start := start_of_range(text):
        return datetime.datetime(start[0], *start[1:]) if start[0] else None
    parse = optional("dateutil.parser", "cli").parse
    undated = datetime.datetime(4, 1, 1)
    first = {"yearfirst" if order == "year-first" else "dayfirst": True}
    found = parse(text.replace("_", " "), default=undated, ignoretz=True, **first)
    if found.year == undated.year:
        return None
    return found if str(found.year) in text else found.replace(year=_year(str(found.year)[-2:]))


def _day(text: str, order: str) -> datetime.datetime | None:
    if match := _THREE.fullmatch(text):
        places = ORDERS["year-first" if len(match[1]) == 4 else order]
        year, month, day = (match[place + 1] for place in places)
        return datetime.datetime(_year(year), int(month), int(day)) if len(year) > 1 else None
    for pattern, months in _STARTS.items():
        if match := re.fullmatch(pattern, text):
            month = (int(match["m"] or match["m2"]) - 1) * months + 1
            return datetime.datetime(int(match["y"] or match["y2"]), month, 1)
    if match := _WEEK.fullmatch(text):
        return datetime.datetime.fromisocalendar(int(match[1]), int(match[2]), 1)
    if match := _ISO_RANGE.fullmatch(text):
        return datetime.datetime.fromisoformat(match[1])
    if re.fullmatch(r"(1[6-9]|20)\d\d[01]\d([0-3]\d)?", text):
        return datetime.datetime(int(text[:4]), int(text[4:6]), int(text[6:] or 1))
    return _worded(text, order)


def _since_midnight(clock: str) -> datetime.timedelta:
    try:
        time = datetime.time.fromisoformat(clock)
    except ValueError:
        time = optional("dateutil.parser", "cli").parse(clock, ignoretz=True).time()
    return datetime.datetime.combine(_UNIX_EPOCH, time, None) - _UNIX_EPOCH


@functools.lru_cache(2**16)
def moment(cell: Cell, order: str) -> datetime.datetime | None:
    """The date and time on the writer's own clock, or None."""
    text = as_label(cell).lstrip("'")
    try:
        if _ISO.fullmatch(text):  # most are, and this is quick
            return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
        clock = _TIME_OF_DAY.search(text)
        day = _day(text[: clock.start()] if clock else text, order)
        return day + _since_midnight(clock[0].lstrip("T ,")) if day and clock else day
    except (ValueError, OverflowError):
        return None


def is_date(cell: Cell) -> bool:
    return any(moment(cell, order) for order in ORDERS)


def filled_in(cell: Cell) -> Cell:
    """With the first month or day where an archive wrote 00 for one that is not known."""
    return (
        str(cell).replace("-00", "-01") if re.fullmatch(r"[12]\d{3}-\d\d-00", str(cell)) else cell
    )


def needs_order(cell: Cell) -> bool:
    return bool(re.match(r"'?\d\d?\D+\d\d?\D+\d", str(cell)))


def counted_moment(
    number: float, epoch: datetime.datetime = EPOCH_1900
) -> datetime.datetime | None:
    """A spreadsheet's days from 1954 to 2064, or Unix's time from 1973 to 2065."""
    if 20_000 <= number < 60_000:
        return epoch + datetime.timedelta(days=number)
    for ticks_in_a_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / ticks_in_a_second < 3e9:
            return _UNIX_EPOCH + datetime.timedelta(seconds=number / ticks_in_a_second)
    return None


def on_several_clocks(cells: Sequence[Cell]) -> bool:
    """Whether `readings` moves them to UTC, for which it needs their times of day."""
    offsets = np.array(list(map(offset_of, cells)), float)
    if np.isnan(offsets).all():
        return False
    local = [moment(cell, "day-first") or moment(cell, "month-first") for cell in cells]
    return bool(shifts_to_one_clock(np.array(local, "datetime64[us]"), offsets).any())


def readings(cells: Sequence[Cell], order: str | None) -> dict[str, np.ndarray]:
    """The cells as moments on one clock, or NaT, in each order that reads the most and differs."""
    orders = [order] if order else list(ORDERS)[: None if any(map(needs_order, cells)) else 1]
    found = {k: np.array([moment(cell, k) for cell in cells], "datetime64[us]") for k in orders}
    fewest = min(np.isnat(moments).sum() for moments in found.values())
    best: dict[str, np.ndarray] = {}
    for name, moments in found.items():
        known = any(np.array_equal(moments, other, equal_nan=True) for other in best.values())
        if np.isnat(moments).sum() == fewest and not known:
            best[name] = moments
    # 15/03/24 could be in 2015, but few write so: only if the dates then lie closer together.
    span = lambda name: np.ptp(best[name][~np.isnat(best[name])])
    if "year-first" in best and any(span(k) <= span("year-first") for k in list(best)[:-1]):
        del best["year-first"]
    offsets = np.array(list(map(offset_of, cells)), float)
    return {name: local - shifts_to_one_clock(local, offsets) for name, local in best.items()}
