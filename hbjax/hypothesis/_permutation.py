"""A test of records that is exact for tied values and for series that depend on each other."""

from __future__ import annotations

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, static_size
from hbjax._core.types import Arrays, Numbers, Pair, Values
from hbjax._numerics.random import along_new_axis, seeds_for
from hbjax._runtime import Cost, for_each, hosted, rounded_width, scan, widened
from hbjax.data import ranks_of, series_by_years
from hbjax.hypothesis._base import Alternative, one_of, sided
from hbjax.inference import Outcome


def _records(values: Array, shuffled: Array, *seed: Array) -> Array:
    """In all the series of one data set. Added years do not change how the others are shuffled."""
    years = values.T
    lots, _ = along_new_axis(seed, len(years))
    order = jnp.argsort(jnp.where(shuffled, lots, 0), stable=True)

    def next_year(state: Pair, year: Array) -> tuple[Pair, None]:
        best, count = state
        record = years[year] > best
        return (jnp.where(record, years[year], best), count + record.sum(dtype=np.int32)), None

    start = jnp.full_like(years[0], -np.inf), jnp.int32(0)
    return scan(next_year, start, order)[0][1]


def _counts(values: Values, key: Array, replicates: int) -> Array:
    """The records as observed, and then in each shuffle, on a new first axis."""
    *batch, series, years = values.shape
    shape = 1 + replicates, *[1] * len(batch)
    shuffled = np.arange(1 + replicates).reshape(shape) > 0
    if not is_traced(values):  # NaN sets no record
        values = widened(np.asarray(values), rounded_width(series, small=False), np.nan, axis=-2)
        values = widened(values, rounded_width(years, small=False), np.nan)
    cost = Cost(point=values.shape[-1] * (1 + values.shape[-2] // 64))
    return for_each(_records, (), values, shuffled, *seeds_for(key, shape), cores=(2,), cost=cost)


def records_permutation_test(
    series: Numbers,
    *,
    key: Array,
    lower: bool = False,
    alternative: Alternative = "two-sided",
    replicates: int = 2000,
    missing: Numbers | None = None,
) -> Outcome:
    """Test the total number of records in many series, by shuffling whole years.

    Every series gets the same shuffle, so ties and the likeness of neighbouring days or stations
    stay as they are. The null hypothesis is that the order of the years does not matter.

    Args:
        series: Values of shape `batch + (series, years)`, such as a row for each calendar day; or
            one series. NaN is left out. A frame with a row for each year must be transposed.
        key: A random key.
        lower: Whether to count record lows.
        alternative: "greater" is for too many records, as under a trend.
        replicates: The number of shuffles.
        missing: Codes that stand for NaN. Without it, a stray -9999 or 1e20 raises; `[]` says that
            there are no codes.

    Returns:
        An `Outcome`, whose statistic is the number of records in all the series.

    Example:
        >>> import jax
        >>> warming = np.arange(20) + np.zeros((365, 1))
        >>> bool(records_permutation_test(warming, key=jax.random.key(0)).pvalue < 0.01)
        True
    """
    one_of("alternative", alternative, "two-sided", "greater", "less")
    replicates = static_size("replicates", replicates, 1)
    ranks = ranks_of(series_by_years("series", series, lower, missing))
    counts = _counts(ranks, key, replicates)
    observed, *tails = _tails(counts)
    return Outcome(observed, sided(alternative, *tails))


@hosted
def _tails(xp: ModuleType, counts: Array) -> Arrays:
    """The first count, and the shares of all that are at least and at most as high."""
    observed = counts[0].astype(float_type())
    sides = counts >= counts[:1], counts <= counts[:1]
    shares = (side.mean(axis=0, dtype=observed.dtype) for side in sides)
    return observed, *(xp.where(observed > 0, share, np.nan) for share in shares)
