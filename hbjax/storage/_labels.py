"""Labels and other plain values as JSON. What JSON lacks is an object of one key, its type."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from hbjax._core.extras import optional


def _pandas() -> Any:
    return optional("pandas", "frames")


def _zone(moment: Any) -> str | None:
    """The name of a time zone, where it is more than an offset."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _timestamp(text: str, zone: str | None) -> Any:
    moment = _pandas().Timestamp(text)
    return moment.tz_convert(zone) if zone else moment


def _datetime(text: str, zone: str | None) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(text)
    return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment


# By the name of a type: from a value to its parts, and from those to the value.
_TYPES: dict[str, tuple[Callable[[Any], tuple], Callable[..., Any]]] = {
    "float": (lambda x: (repr(x),), float),
    "tuple": (tuple, lambda *parts: parts),
    "list": (tuple, lambda *parts: list(parts)),
    "dict": (lambda x: tuple(x.items()), lambda *pairs: dict(pairs)),
    "ndarray": (lambda x: (x.tolist(),), np.array),
    "bytes": (lambda x: (x.hex(),), bytes.fromhex),
    "Decimal": (lambda x: (str(x),), decimal.Decimal),
    "UUID": (lambda x: (str(x),), uuid.UUID),
    "date": (lambda x: (x.isoformat(),), datetime.date.fromisoformat),
    "datetime": (lambda x: (x.isoformat(), _zone(x)), _datetime),
    "timedelta": (lambda x: (x.days, x.seconds, x.microseconds), datetime.timedelta),
    "datetime64": (lambda x: (str(x),), np.datetime64),
    "Timestamp": (lambda x: (x.isoformat(), _zone(x)), _timestamp),
    "Timedelta": (lambda x: (x.isoformat(),), lambda text: _pandas().Timedelta(text)),
    "Period": (lambda x: (x.ordinal, x.freqstr), lambda n, f: _pandas().Period(ordinal=n, freq=f)),
    "Interval": (lambda x: (x.left, x.right, x.closed), lambda *parts: _pandas().Interval(*parts)),
}


def write_plain(value: Any) -> Any:
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if value is None or type(value) in (str, int, bool):
        return value
    name = type(value).__name__
    if name not in _TYPES:
        raise TypeError(
            f"the label {value!r} is a {name}, which a file cannot hold; give the data labels "
            "that are text or numbers, with with_labels"
        )
    return {name: list(map(write_plain, _TYPES[name][0](value)))}


def read_plain(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((name, parts),) = value.items()
    return _TYPES[name][1](*map(read_plain, parts))
