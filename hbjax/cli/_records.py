"""The forecasts and the picture of `hbjax forecast records`."""

from typing import Any, NamedTuple

import numpy as np

from hbjax import plot
from hbjax.cli._output import progress_console, say
from hbjax.cli._picture import new_figure
from hbjax.forecasting import MOST_YEARS, Forecast, records_ahead
from hbjax.models import HarmonicTrials
from hbjax.tables import Options


class Records(NamedTuple):
    forecast: Forecast
    no_trend: np.ndarray  # what 1 / m expects, in the forecast's shape


def can_forecast(options: Options, horizon: int) -> bool:
    """Whether `records_ahead` takes these series. If not, it says what follows."""
    if options.series is not None and options.series.shape[1] + horizon <= MOST_YEARS:
        return True
    say(
        f"Warning: a trend is followed only in series of 2 to {MOST_YEARS:,} times, the horizon "
        "included, with up to 2 million values in all. So this forecast knows of none."
    )
    return False


def _ahead(options: Options, series: Any, horizons: np.ndarray, level: float) -> Records:
    """`series` has the shape `batch + (series, years)`."""
    with progress_console().status("Forecasting"):
        found = records_ahead(series, horizons, lower=options.lower, level=level, missing=[])
    so_far = np.sum(~np.isnan(series), axis=-1)
    later = HarmonicTrials(1.0, 0.0).after(so_far)
    expected = later.count(horizons.reshape(-1, *[1] * so_far.ndim)).mean()
    return Records(found, np.sum(np.asarray(expected), axis=-1, where=so_far > 0))


def of_network(options: Options, horizons: np.ndarray, level: float) -> Records:
    return _ahead(options, options.series, horizons, level)


def of_each_series(
    options: Options, labels: list[str], horizons: np.ndarray, level: float
) -> Records:
    """Each is forecast from its own values alone."""
    found, no_trend = _ahead(options, np.asarray(options.series)[:, None], horizons, level)
    return Records(found._replace(_labels=tuple(labels)), no_trend)


def draw(path: str, options: Options, horizon: int, level: float) -> None:
    how: Any = {"lower": options.lower, "level": level, "years": options.years, "missing": []}
    figure = new_figure(9, 4.5)
    with progress_console().status("Drawing"):
        plot.records_ahead(np.asarray(options.series), horizon, figure.subplots(), **how)
    figure.savefig(path, dpi=130)
