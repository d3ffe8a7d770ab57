"""Columns of NumPy, pandas, Polars and Arrow, whose types each library converts in its own way."""

from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._values import calendar
from hbjax._values.cells import Cell, as_label, is_blank, tidy
from hbjax._values.zones import offset_of, shifts_to_one_clock

_DATETIME = "datetime64[us]"
_DAY = "datetime64[D]"


def plain(column: Any) -> Any:
    """Cast an Arrow column so that its values reach Python whole, and as a file would show them.

    A dictionary is decoded too, since it may list values that no row has.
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
    """Convert a pandas column to Arrow. Values that Arrow would change or refuse become text."""
    arrow = optional("pyarrow", "cli")
    try:
        array = arrow.array(series, from_pandas=True)
        kind = getattr(array.type, "value_type", array.type)
        # Arrow moves Python's times to the first one's zone, or takes those with none as UTC.
        zone_is_lost = series.dtype == object and arrow.types.is_temporal(kind)
        if not zone_is_lost and not isinstance(kind, arrow.BaseExtensionType):
            return array
    except (arrow.ArrowException, OverflowError):
        pass
    if series.dtype == object:
        return arrow.array([as_label(tidy(value)) for value in series], arrow.string())
    codes, values = series.factorize()
    texts = arrow.array([as_label(tidy(value)) for value in values], arrow.string())
    return texts.take(arrow.array(codes, mask=codes < 0))


def from_polars(frame: Any) -> Any:
    """Convert a Polars frame to Arrow. Integers of 128 bits, which Arrow lacks, become text."""
    wide = [name for name, kind in frame.schema.items() if str(kind).endswith("Int128")]
    return frame.cast(dict.fromkeys(wide, str)).to_arrow()


def _local_and_utc(column: Any) -> tuple[Any, Any] | None:
    """A column's times on their own clock and in UTC, or None if its type has no zone."""
    kind = getattr(column, "dtype", getattr(column, "type", None))
    if getattr(kind, "time_zone", None):  # Polars
        return column.dt.replace_time_zone(None), column
    if hasattr(kind, "pyarrow_dtype"):  # pandas, backed by Arrow
        return _local_and_utc(optional("pyarrow", "cli").array(column))
    if not getattr(kind, "tz", None):
        return None
    if hasattr(column, "to_pylist"):  # Arrow
        return optional("pyarrow.compute", "cli").local_timestamp(column), column
    times = getattr(column, "dt", column)
    return times.tz_localize(None), times.tz_convert(None)


def _unambiguous_datetime(name: str, value: Any, cell: Cell) -> Any:
    """Parse one value of the column `name`. A blank gives None, and 01/02/25 is refused."""
    if is_blank(cell) or cell == "NaT":
        return None
    parsed = None if calendar.needs_order(cell) else calendar.parse_datetime(cell, "day-first")
    if parsed is None:
        raise ValueError(
            f"{name} holds {value!r}, but must hold dates, or text such as '2025-01-31'. hb.read "
            "takes dates in other forms"
        )
    return parsed


def _local_times(name: str, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each value on its own clock, and that clock's minutes ahead of UTC (NaN with no zone)."""
    if clocks := _local_and_utc(values):
        local, utc = (np.asarray(times).astype(_DATETIME) for times in clocks)
        return local, (local - utc) / np.timedelta64(1, "m")
    is_list = isinstance(values, list | tuple)  # NumPy would turn a NaN among texts into a text
    array = np.asarray(values, dtype=object if is_list else None)
    if array.dtype.kind == "M":
        return array, np.broadcast_to(np.nan, array.shape)

    # Each distinct value is parsed once. Times are equal across zones, so the key has the zone.
    code_of: dict[Any, int] = {}
    keys = (
        (value, getattr(value, "tzinfo", None) and str(value)) for value in array.ravel().tolist()
    )
    codes = np.reshape([code_of.setdefault(key, len(code_of)) for key in keys], array.shape)
    codes = codes.astype(int)
    distinct = [(value, tidy(value)) for value, _ in code_of]
    parsed = [_unambiguous_datetime(name, value, cell) for value, cell in distinct]
    local = np.array(parsed, _DATETIME)
    offsets = np.array([offset_of(cell) for _, cell in distinct], float)
    return np.asarray(local[codes]), np.asarray(offsets[codes])


def days_on_one_clock(**columns: Any) -> list[np.ndarray]:
    """Convert each column to calendar days, with NaT for what is missing.

    The rule of `zones.py` is applied to all the columns together. Their names are for errors.
    """
    parsed = [_local_times(name, values) for name, values in columns.items()]
    times = [local for local, _ in parsed]
    offsets = [offset for _, offset in parsed]
    if all(np.isnan(offset).all() for offset in offsets):
        return [local.astype(_DAY) for local in times]
    all_times = np.concatenate([local.astype(_DATETIME).ravel() for local in times])
    all_offsets = np.concatenate([offset.ravel() for offset in offsets])
    days = (all_times - shifts_to_one_clock(all_times, all_offsets)).astype(_DAY)
    parts = np.split(days, np.cumsum([local.size for local in times])[:-1])
    return [part.reshape(local.shape) for part, local in zip(parts, times, strict=True)]
