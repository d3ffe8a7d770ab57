"""The rule for time zones.

Times that share one clock are read as that clock shows them. Times on different clocks are all
moved to UTC, since days can be counted on one clock only. A time with no zone stays as it is.
"""

import re

import numpy as np

from hbjax._values.cells import Cell

_ZONE = re.compile(
    r":\d\d(?:[.,]\d+)?(?: ?[AP]M)? ?(?:(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?|Z|UTC|GMT)"
)
_SUMMER_TIME = 60  # minutes
# Summer time starts and ends once a year, and each of those days may show both offsets.
_CHANGES_IN_A_YEAR = 6


def offset_of(cell: Cell) -> float | None:
    """The minutes by which a time's clock is ahead of UTC, or None if it names no zone."""
    match = _ZONE.search(cell) if isinstance(cell, str) else None
    if match is None:
        return None
    sign, hours, minutes = match.groups("0")
    return (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)


def _is_one_clock(local: np.ndarray, offsets: np.ndarray) -> bool:
    """Whether the offsets are all the same, or differ as summer time makes them."""
    spread = np.ptp(offsets) if offsets.size else 0
    if spread == 0:
        return True
    if spread > _SUMMER_TIME:
        return False
    days = local.astype("datetime64[D]")
    offsets_by_day = offsets[np.lexsort((offsets, days))]
    changes = np.count_nonzero(np.diff(offsets_by_day))
    years = len(np.unique(days.astype("datetime64[Y]")))
    return int(changes) <= _CHANGES_IN_A_YEAR * years


def shifts_to_one_clock(local: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """What to subtract from each local time to put all on one clock.

    `offsets` are in minutes ahead of UTC, and NaN for a time with no zone.
    """
    zoned = ~np.isnan(offsets) & ~np.isnat(local)
    moved = zoned & (not _is_one_clock(local[zoned], offsets[zoned]))
    return np.where(moved, offsets, 0).astype(np.int64).astype("timedelta64[m]")
