"""The forecasts and the picture of `hbjax forecast records`."""

from typing import Any, NamedTuple

import numpy as np

from hbjax import plot
from hbjax.cli._output import progress_console, say
from hbjax.cli._picture import new_figure
from hbjax.forecasting import MOST_YEARS, Forecast, records_ahead
from hbjax.models import HarmonicTrials
from hbjax.tables import Options


class Network(NamedTuple):
    """A file's series, at even steps of time."""

    values: np.ndarray  # a row for each series
    years: np.ndarray
    lower: bool


class Records(NamedTuple):
    forecast: Forecast
    no_trend: np.ndarray  # what 1 / m expects, in the forecast's shape


def _columns_of(years: np.ndarray) -> np.ndarray:
    """Years that a file skips get columns too, or the trend across them would seem steeper."""
    gaps = np.diff(years)
    steps = np.clip(np.round(gaps / np.median(gaps)), 1, MOST_YEARS)
    return np.append(0, np.cumsum(steps)).astype(int)


def network_in(options: Options, horizon: int) -> Network | None:
    """That of the file just read. If `records_ahead` cannot take it, this says what follows."""
    if (series := options.series) is not None:
        years = np.arange(1.0, series.shape[1] + 1) if options.years is None else options.years
        columns = _columns_of(years)
        length = columns[-1] + 1
        if length + horizon <= MOST_YEARS:
            values = np.full((len(series), length), np.nan)
            values[:, columns] = series
            return Network(values, np.interp(np.arange(length), columns, years), options.lower)
    say(
        f"Warning: a trend is followed only in series of 2 to {MOST_YEARS:,} times, the horizon "
        "included, with up to 2 million values in all. So this forecast knows of none."
    )
    return None


def together(network: Network, horizons: np.ndarray, level: float) -> Records:
    """Of all its series; or, if its values have a batch's axis in front, of each network's."""
    values = network.values
    with progress_console().status("Forecasting"):
        found = records_ahead(values, horizons, lower=network.lower, level=level, missing=[])
    so_far = np.sum(~np.isnan(values), axis=-1)
    later = HarmonicTrials(1.0, 0.0).after(so_far)
    expected = later.count(horizons.reshape(-1, *[1] * so_far.ndim)).mean()
    return Records(found, np.sum(np.asarray(expected), axis=-1, where=so_far > 0))


def each_alone(network: Network, labels: list[str], horizons: np.ndarray, level: float) -> Records:
    found, no_trend = together(network._replace(values=network.values[:, None]), horizons, level)
    return Records(found._replace(_labels=tuple(labels)), no_trend)


def draw(path: str, network: Network, horizon: int, level: float) -> None:
    how: Any = {"lower": network.lower, "level": level, "years": network.years, "missing": []}
    figure = new_figure(9, 4.5)
    with progress_console().status("Drawing"):
        plot.records_ahead(network.values, horizon, figure.subplots(), **how)
    figure.savefig(path, dpi=130)
