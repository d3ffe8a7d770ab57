"""The question `records_ahead`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import confidence_level, float_type, is_traced, namespace, static_size
from hbjax._core.types import Numbers, Values
from hbjax._parametric import argument_in, whole
from hbjax._results import Figures
from hbjax._runtime import Cost, for_each, on_host, rounded_width
from hbjax.data import Data, ranks_of, series_by_years, years_of
from hbjax.forecasting._basis import Basis, first_fault, graded
from hbjax.forecasting._records import counts
from hbjax.forecasting._records.bounds import at_a_bound
from hbjax.forecasting._records.scores import Scored
from hbjax.forecasting._records.trend import drawn_levels
from hbjax.forecasting._result import Forecast, forecast_of
from hbjax.forecasting._wording import Question

MOST_YEARS = 4096
# The backtests look 15 years ahead.
_FAR_YEARS = 30
_FEW_YEARS = 20
# A series with no value in so many of the last years may have ended.
_SILENT_YEARS = 5
_ROUGH_LIMITS = "The limits are simulated, so above a level of 99% they may be too narrow."


class _Series(NamedTuple):
    """One network, as its kernel gets it."""

    values: Values  # a row for each series, filled up with NaN
    bounded: Values  # for each series, whether its record cannot be beaten
    years: Values  # how many columns are of the past
    with_trend: Values


def _records(given: _Series, level: Array, horizon: Array) -> Figures:
    """The estimate by integration, and the limits by simulation."""
    values, bounded, years, with_trend = map(jnp.asarray, given)
    network = Scored.of(values)
    goes_on = network.seen.any(axis=1) & ~bounded
    coming = (jnp.arange(values.shape[1]) >= years).astype(values.dtype)
    expected = jnp.where(
        with_trend,
        counts.expected(network, goes_on, coming),
        counts.expected_with_no_trend(network.seen, coming),
    )
    paths = counts.paths_for(len(values))
    levels = with_trend * drawn_levels(network.yearly, network.chances, paths)
    network = network._replace(rounding=with_trend * network.rounding)
    by_path = counts.simulated(network, goes_on, levels, coming)

    last = (years + horizon - 1).astype(np.int32)
    estimate = jnp.cumsum(expected)[last]
    limits = jax.vmap(counts.closest_limits, (0, None))(jnp.cumsum(by_path, axis=0), level)
    lower, upper = (lax.cummax(limit)[last] for limit in limits)  # a total never falls
    upper = jnp.maximum(upper, jnp.ceil(estimate))
    longest = network.seen.sum(axis=1).max()
    basis = first_fault(
        (Basis.UNKNOWN, longest < 2),
        (Basis.MODEL, ~with_trend),
        (Basis.FAR, horizon > _FAR_YEARS),
        (Basis.THIN, longest < _FEW_YEARS),
    )
    return graded(Figures(estimate, lower, upper), basis)


def _notes(values: Values, bounded: Values) -> tuple[str, ...]:
    """What was assumed of concrete series that are not like the others."""
    if is_traced(values):
        return ()
    seen = ~np.isnan(values)
    silent = seen.any(axis=-1) & ~seen[..., -_SILENT_YEARS:].any(axis=-1)
    notes = []
    if silent.any():
        notes.append(
            f"Of the {silent.size:,} series, {silent.sum():,} have no value in the last "
            f"{_SILENT_YEARS} years. They are taken to go on, so leave out those that have ended."
        )
    if bounded.any():
        notes.append(
            f"Of the {bounded.size:,} series, {bounded.sum():,} have reached what seems a bound, "
            "as 0 is for rain. They are taken to set no more records."
        )
    return tuple(notes)


def records_ahead(
    values: Numbers,
    horizon: Numbers,
    *,
    lower: bool = False,
    level: float = 0.95,
    trend: bool = True,
    missing: Numbers | None = None,
) -> Forecast:
    """The records that one series, or all those of a network, will set in the coming years.

    It uses the rank of every value to find the trend that the series share, and carries that on as
    far as the data bear it out. Where they show no trend, a series' m-th value is a record with
    the chance 1 / m, less what ties take. The limits allow for years that are extreme in many
    series at once. The answer is the same in every run.

    Args:
        values: Of shape `batch + (series, years)`, such as a row for each station or calendar day;
            or one series. The years follow each other, the oldest first, and NaN is left out. A
            table with a row for each year must be transposed.
        horizon: Whole numbers of further years, each of which meets every network. They are static
            under `jit`.
        lower: Whether to count record lows.
        level: The coverage aimed at. The limits are for the number that will be seen.
        trend: If False, the paper's 1 / m, with no trend, ties or bounds. Its limits still allow
            for shared years.
        missing: Codes that stand for NaN. Without it, a stray -9999 or 1e20 raises; `[]` says that
            there are no codes.

    Returns:
        A `Forecast` of shape `horizon's shape + batch`, of the records in all series together.

    Example:
        >>> import numpy as np
        >>> noise = np.sin(np.arange(60) ** 2.0)
        >>> round(float(records_ahead(noise, 10, trend=False).estimate), 3)  # 1 / 61 + ... + 1 / 70
        0.153
        >>> bool(records_ahead(noise + 0.1 * np.arange(60), 10).estimate > 1)
        True
    """
    level = confidence_level(level)
    if is_traced(horizon):
        raise TypeError("horizon sets the size of an array, so it must be static under jit")
    if isinstance(values, Data):
        raise TypeError(
            f"records_ahead needs the values themselves, which {type(values).__name__} do not "
            'keep. From a file, pass pandas.read_csv(path, index_col="year").T'
        )
    years_of(values)  # it refuses a frame that would be misread
    values = series_by_years("values", values, lower, missing)
    bounded = at_a_bound(values) & bool(trend)
    ranks = ranks_of(values)
    *batch, series, years = ranks.shape
    dtype = float_type(ranks)
    horizon = np.asarray(on_host(argument_in(dtype, "horizon", horizon, whole)))
    why = "for daily values, make a series of each calendar day"
    last_year = years + horizon.max(initial=0)
    span = static_size("the years and the horizon", last_year, 0, MOST_YEARS, why)

    # NaN sets no record, so like networks can share a program.
    width = rounded_width(span, small=span <= 256, least=counts.RECENT_YEARS)
    height = series if is_traced(ranks) else rounded_width(series, small=series <= 64, least=16)
    padding = [(0, 0)] * len(batch) + [(0, height - series), (0, width - years)]
    xp = namespace(ranks)
    networks = _Series(
        values=xp.pad(ranks, padding, constant_values=np.nan),
        bounded=xp.pad(bounded, padding[:-1]),
        years=np.full(batch, years, dtype),
        with_trend=np.full(batch, bool(trend)),
    )
    paths = counts.paths_for(series)
    cost = Cost(point=paths, member=paths * width * (1 + height // 64))
    points = horizon.reshape(horizon.shape + (1,) * len(batch))
    figures = for_each(
        _records, (), networks, np.asarray(level, dtype), points, cores=(2, 1), cost=cost
    )

    kind = "lows" if lower else "highs"
    title = f"Record {kind} to come in {series:,} series of {years:,} years"
    title += "" if trend else ", with no trend"
    notes = _notes(ranks, bounded)
    if level > 0.99:
        notes += (_ROUGH_LIMITS,)
    question = Question(
        title, "more years", verb="sets", unit="records", notes=notes, topic="records"
    )
    return forecast_of(figures, horizon, level, question, len(batch), None)
