"""Columns of NumPy, pandas, Polars and Arrow, whose types each library converts in its own way."""

from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._values import calendar
from hbjax._values.cells import Cell, as_label, is_blank, tidy
from hbjax._values.zones import offset_of, shifts_to_one_clock

_MOMENT = "datetime64[us]"
_DAY = "datetime64[D]"


def plain(column: Any) -> Any:
    """An Arrow column whose values reach Python whole, and as a file would show them.

    It has no dictionary either, which may list values that no row has.
    """
    arrow = optional("pyarrow", "cli")
    if arrow.types.is_dictionary(column.type):
        if str(column.type.value_type) == "string_view":
            column = column.cast(arrow.dictionary(column.type.index_type, arrow.large_string()))
        column = column.cast(column.type.value_type)
    kind = column.type
    if getattr(kind, "unit", None) == "ns":  # Python's times end at microseconds
        if arrow.types.is_timestamp(kind):
            return column.cast(arrow.timestamp("us", kind.tz), safe=False)
        coarser = arrow.duration if arrow.types.is_duration(kind) else arrow.time64
        return column.cast(coarser("us"), safe=False)
    if str(kind) in ("string_view", "binary_view"):
        return column.cast(arrow.large_string() if "string" in str(kind) else arrow.large_binary())
    if kind == arrow.float32():  # 0.844 and not 0.843999981880188
        return column.cast(arrow.string()).cast(arrow.float64())
    return column


def from_pandas(series: Any) -> Any:
    """A pandas column in Arrow. What Arrow would change, or has no plain type for, becomes text."""
    arrow = optional("pyarrow", "cli")
    try:
        array = arrow.array(series, from_pandas=True)
        kind = getattr(array.type, "value_type", array.type)
        # Arrow moves Python's times to the first one's zone, or takes those with none as UTC.
        moved = series.dtype == object and arrow.types.is_temporal(kind)
        if not moved and not isinstance(kind, arrow.BaseExtensionType):
            return array
    except (arrow.ArrowException, OverflowError):
        pass
    if series.dtype == object:
        return arrow.array([as_label(tidy(value)) for value in series], arrow.string())
    codes, values = series.factorize()
    texts = arrow.array([as_label(tidy(value)) for value in values], arrow.string())
    return texts.take(arrow.array(codes, mask=codes < 0))


def from_polars(frame: Any) -> Any:
    """A Polars frame in Arrow, which has no integers of 128 bits."""
    wide = [name for name, kind in frame.schema.items() if str(kind).endswith("Int128")]
    return frame.cast(dict.fromkeys(wide, str)).to_arrow()


def _clocks(column: Any) -> tuple[Any, Any] | None:
    """The local times and those in UTC, if the column's type has a zone."""
    kind = getattr(column, "dtype", getattr(column, "type", None))
    if getattr(kind, "time_zone", None):  # Polars
        return column.dt.replace_time_zone(None), column
    if hasattr(kind, "pyarrow_dtype"):  # pandas, backed by Arrow
        return _clocks(optional("pyarrow", "cli").array(column))
    if not getattr(kind, "tz", None):
        return None
    if hasattr(column, "to_pylist"):  # Arrow
        return optional("pyarrow.compute", "cli").local_timestamp(column), column
    times = getattr(column, "dt", column)
    return times.tz_localize(None), times.tz_convert(None)


def _moment(name: str, value: Any, cell: Cell) -> Any:
    if is_blank(cell) or cell == "NaT":
        return None
    if calendar.needs_order(cell) or (found := calendar.moment(cell, "day-first")) is None:
        raise ValueError(
            f"{name} holds {value!r}, but must hold dates, or text such as '2025-01-31'. hb.read "
            "takes dates in other forms"
        )
    return found


def _local_times(name: str, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each value on its own clock, and that clock's minutes ahead of UTC, or NaN."""
    if clocks := _clocks(values):
        local, utc = (np.asarray(times).astype(_MOMENT) for times in clocks)
        return local, (local - utc) / np.timedelta64(1, "m")
    listed = isinstance(values, list | tuple)  # NumPy would turn a NaN among texts into a text
    array = np.asarray(values, dtype=object if listed else None)
    if array.dtype.kind == "M":
        return array, np.broadcast_to(np.nan, array.shape)
    places: dict[Any, int] = {}  # times are equal across zones, so the zone is part of the key
    keys = (
        (value, getattr(value, "tzinfo", None) and str(value)) for value in array.ravel().tolist()
    )
    codes = np.reshape([places.setdefault(key, len(places)) for key in keys], array.shape)
    cells = [(value, tidy(value)) for value, _ in places]
    local = np.array([_moment(name, value, cell) for value, cell in cells], _MOMENT)
    offsets = np.array([offset_of(cell) for _, cell in cells], float)
    return np.asarray(local[codes.astype(int)]), np.asarray(offsets[codes.astype(int)])


def days_on_one_clock(**columns: Any) -> list[np.ndarray]:
    """Each column as calendar days, with NaT for what is missing."""
    found = [_local_times(name, values) for name, values in columns.items()]
    if all(np.isnan(offsets).all() for _, offsets in found):
        return [local.astype(_DAY) for local, _ in found]
    every = np.concatenate([local.astype(_MOMENT).ravel() for local, _ in found])
    offsets = np.concatenate([offsets.ravel() for _, offsets in found])
    days = (every - shifts_to_one_clock(every, offsets)).astype(_DAY)
    parts = np.split(days, np.cumsum([local.size for local, _ in found])[:-1])
    return [part.reshape(local.shape) for part, (local, _) in zip(parts, found, strict=True)]
