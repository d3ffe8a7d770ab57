"""A test of records that is exact for tied values and for series that depend on each other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import float_type, is_traced, numbers, static_size
from hbjax._core.types import Numbers, Pair
from hbjax._runtime.loops import scan
from hbjax.data import without_missing
from hbjax.hypothesis._base import Alternative, Outcome, one_of, sided


def _ranks(values: np.ndarray) -> np.ndarray:
    """Within each series. Rounding the values themselves to float32 would make new ties."""
    order = np.argsort(values, axis=-1)
    ranked = np.take_along_axis(values, order, axis=-1)
    ranks = np.zeros(values.shape)
    np.put_along_axis(ranks, order[..., 1:], np.cumsum(ranked[..., 1:] > ranked[..., :-1], -1), -1)
    return np.where(np.isnan(values), np.nan, ranks).astype(float_type())


@functools.partial(jax.jit, static_argnums=2)
def _counts(values: Array, key: Array, replicates: int) -> Pair:
    years = jnp.moveaxis(values, -1, 0)

    def next_year(state: Pair, year: Array) -> tuple[Pair, None]:
        best, count = state
        record = years[year] > best
        return (jnp.where(record, years[year], best), count + record.sum(-1, np.int32)), None

    def records(order: Array) -> Array:
        start = jnp.full_like(years[0], -np.inf), jnp.zeros(years.shape[1:-1], np.int32)
        return scan(next_year, start, order)[0][1]

    shuffled = lambda key: records(jax.random.permutation(key, len(years)))
    return records(jnp.arange(len(years))), lax.map(shuffled, jax.random.split(key, replicates))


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
        missing: As in `Sequences.from_records`.

    Example:
        >>> warming = np.arange(20) + np.zeros((365, 1))
        >>> bool(records_permutation_test(warming, key=jax.random.key(0)).pvalue < 0.01)
        True
    """
    one_of("alternative", alternative, "two-sided", "greater", "less")
    replicates = static_size("replicates", replicates, 1)
    if isinstance(series, list | tuple) and len(set(map(np.shape, series))) > 1:
        raise ValueError("the series must cover the same years; put NaN where one has no value")
    values = without_missing(numbers("series", series), missing)
    if values.ndim == 0 or values.shape[-1] < 2:
        raise ValueError(
            f"series has shape {values.shape}, but needs 2 years or more on its last axis"
        )
    values = values[None] if values.ndim == 1 else values
    values = -values if lower else values
    observed, shuffled = _counts(
        values if is_traced(values) else _ranks(np.asarray(values)), key, replicates
    )
    sides = shuffled >= observed[None], shuffled <= observed[None]
    tails = [((1 + side.sum(axis=0)) / (1 + replicates)).astype(float_type()) for side in sides]
    pvalue = jnp.where(observed > 0, sided(alternative, *tails), np.nan)
    return Outcome(observed.astype(float_type()), pvalue)
