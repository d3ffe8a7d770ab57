"""Finding the records of a series."""

import re

import numpy as np
from jax import lax

from hbjax._core.checks import common_shape, float_type, is_traced, namespace, numbers, require
from hbjax._core.types import Numbers, Values
from hbjax._runtime import on_host
from hbjax.data._arrays import last_axis, ragged

# Codes for "missing" in archives: runs of nines, the ends of integer types, and huge round numbers.
_SURE_FILL = re.compile(
    r"-99\.9+|-999\.25|-9{3,}(\.9+)?|999\.9+|9{4,}(\.9+)?|-3276[78]|-2\.14748e\+09|"
    r"-?(1|9\.9+|9\.96921|3\.40282|1\.79769)e\+([2-9]\d|\d{3})"
)
_LIKELY_FILL = re.compile(r"-?9{2,}(\.9+)?|32767|65535|-?8888")


def _extremes(values: np.ndarray) -> list[float]:
    """The lowest and the highest; NaN if there is none."""
    return [float(pick.reduce(values, axis=None, initial=np.nan)) for pick in (np.fmin, np.fmax)]


def fill_values(values: np.ndarray, sure: bool) -> list[float]:
    """Values such as -9999 or 1e20 that lie far from all the rest. Unless `sure`, also 99."""

    def looks_like(pattern: re.Pattern, x: float) -> bool:
        return any(pattern.fullmatch(f"{x:.{digits}g}") for digits in (6, 10))

    def may_be_a_code(x: float) -> bool:
        return looks_like(_SURE_FILL, x) or (not sure and looks_like(_LIKELY_FILL, x))

    # Take the candidates off both ends, to find the range of the real values.
    candidates: list[float] = []
    while ends := set(filter(may_be_a_code, _extremes(values))):
        candidates += ends
        values = values[~np.isin(values, list(ends))]
    low, high = _extremes(values)
    span = high - low

    def is_out_of_place(x: float) -> bool:
        distance = max(low - x, x - high)
        is_far = distance > span / 2 if looks_like(_SURE_FILL, x) else distance > 2 * span > 0
        # However widely flows or rainfalls range, they do not go below 0.
        return is_far or (x < 0 <= low and span > 0)

    return list(filter(is_out_of_place, candidates))


def without_missing(values: Values, missing: Numbers | None) -> Values:
    """The values with NaN for the codes `missing`. If none are given, a likely one raises."""
    if missing is not None:
        xp = namespace(values)
        codes = np.ravel(numbers("missing", missing))
        codes = codes.astype(values.dtype) if values.dtype.kind == "f" else codes
        return xp.where(xp.isin(values, codes), np.nan, values)
    for code in [] if is_traced(values) else fill_values(np.asarray(values, float), sure=True):
        remedy = f"If it marks a missing value, pass missing={code:g}; if not, missing=[]"
        wanted = f"a measurement, and it looks like none. {remedy}"
        require(values != code, "series", values, wanted)
    return values


def ranks_of(values: Values) -> Values:
    """Ranks within each concrete series. Rounding the values to float32 would make ties."""
    if is_traced(values):
        return values
    values = np.asarray(values)
    order = np.argsort(values, axis=-1)
    ranked = np.take_along_axis(values, order, axis=-1)
    ranks = np.zeros(values.shape)
    np.put_along_axis(ranks, order[..., 1:], np.cumsum(ranked[..., 1:] > ranked[..., :-1], -1), -1)
    return np.where(np.isnan(values), np.nan, ranks).astype(float_type())


def series_by_years(name: str, series: Numbers, lower: bool, missing: Numbers | None) -> Values:
    """A user's values in the shape `batch + (series, years)`, with the highs as the records."""
    if isinstance(series, list | tuple) and len(set(map(np.shape, series))) > 1:
        raise ValueError("the series must cover the same years; put NaN where one has no value")
    values = without_missing(numbers(name, series), missing)
    if values.ndim == 0 or values.shape[-1] < 2:
        raise ValueError(
            f"{name} has shape {values.shape}, but needs 2 years or more on its last axis"
        )
    values = on_host(values)
    values = values[None] if values.ndim == 1 else values
    return -values if lower else values


def records_and_ties(values: Values) -> tuple[Values, Values]:
    """Which values on the last axis beat all before them, and which equal the best. NaN is none."""
    xp = namespace(values)
    present = ~xp.isnan(values)
    values = xp.where(present, values, -np.inf)
    best = (np.maximum.accumulate if xp is np else lax.cummax)(values, axis=values.ndim - 1)
    before = xp.concatenate([values[..., :1], best[..., :-1]], axis=-1)
    records = present & ((values > before) | (xp.cumsum(present, axis=-1) == 1))
    return records, present & ~records & (values == before)


def checked_years(years: Numbers, present: Values) -> Values:
    dates = last_axis("years", ragged("years", years, np.nan), "time")
    fits = dates.shape[-1] == present.shape[-1]
    if not fits or common_shape(series=present.shape, years=dates.shape) != present.shape:
        raise ValueError(f"years has shape {dates.shape}, but series has shape {present.shape}")
    xp = namespace(dates, present)
    dates = xp.broadcast_to(dates, present.shape)
    rising = records_and_ties(dates)[0] & xp.isfinite(dates)
    require(rising | ~present, "years", dates, "finite, and later than the years before it")
    return dates
