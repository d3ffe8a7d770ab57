"""Finding the records of a series."""

import numpy as np
from jax import lax

from hbjax._core.checks import common_shape, namespace, require
from hbjax._core.types import Numbers, Values
from hbjax.data._base import last_axis, ragged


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
