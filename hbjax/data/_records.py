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
    """Those such as -9999 or 1e20 that lie far from all the rest. Unless `sure`, also 99."""
    matches = lambda pattern, x: any(pattern.fullmatch(f"{x:.{n}g}") for n in (6, 10))
    is_code = lambda x: matches(_SURE_FILL, x) or (not sure and matches(_LIKELY_FILL, x))
    codes: list[float] = []
    while ends := set(filter(is_code, _extremes(values))):
        codes = [*codes, *ends]
        values = values[~np.isin(values, list(ends))]
    low, high = _extremes(values)
    apart = lambda x: max(low - x, x - high)
    span = high - low
    far = lambda x: apart(x) > span / 2 if matches(_SURE_FILL, x) else apart(x) > 2 * span > 0
    # However widely flows or rainfalls range, they do not go below 0.
    return [x for x in codes if far(x) or (x < 0 <= low and span > 0)]


def without_missing(values: Values, missing: Numbers | None) -> Values:
    """With NaN for the codes `missing`. If none are given, a likely one is asked about."""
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
    """Within each concrete series. Rounding the values themselves to float32 would make ties."""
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
