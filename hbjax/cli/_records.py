"""The forecasts and the picture of `hbjax forecast records`."""

from typing import Any, NamedTuple

import numpy as np

from hbjax import plot
from hbjax.cli._output import progress_console, say
from hbjax.cli._picture import new_figure, save
from hbjax.forecasting import MOST_YEARS, Forecast, records_ahead
from hbjax.models import HarmonicTrials
from hbjax.tables import Options


class RecordSeries(NamedTuple):
    """A file's series, at even steps of time."""

    values: np.ndarray  # a row for each series
    years: np.ndarray
    lower: bool


class RecordsForecast(NamedTuple):
    forecast: Forecast
    no_trend: np.ndarray  # what 1 / m expects, in the forecast's shape


def _columns_of_years(years: np.ndarray) -> np.ndarray:
    """The column of each year. Skipped years get columns too, or the trend would seem steeper."""
    gaps = np.diff(years)
    steps = np.clip(np.round(gaps / np.median(gaps)), 1, MOST_YEARS)
    return np.append(0, np.cumsum(steps)).astype(int)


def series_in(options: Options, horizon: int) -> RecordSeries | None:
    """The series of the file just read; or None, with a warning, if `records_ahead` cannot cope."""
    if (as_read := options.series) is not None:
        years = np.arange(1.0, as_read.shape[1] + 1) if options.years is None else options.years
        columns = _columns_of_years(years)
        length = columns[-1] + 1
        if length + horizon <= MOST_YEARS:
            values = np.full((len(as_read), length), np.nan)
            values[:, columns] = as_read
            return RecordSeries(values, np.interp(np.arange(length), columns, years), options.lower)
    say(
        f"Warning: a trend is followed only in series of 2 to {MOST_YEARS:,} times, the horizon "
        "included, with up to 2 million values in all. So this forecast knows of none."
    )
    return None


def together(series: RecordSeries, horizons: np.ndarray, level: float) -> RecordsForecast:
    """The forecast of the records of all series together.

    If the values have a batch's axis in front, there is a forecast for each entry of that axis.
    """
    values = series.values
    with progress_console().status("Forecasting"):
        found = records_ahead(values, horizons, lower=series.lower, level=level, missing=[])
    so_far = np.sum(~np.isnan(values), axis=-1)
    # With no trend, value m is a record with the chance 1 / m.
    later = HarmonicTrials(1.0, 0.0).after(so_far)
    expected = later.count(horizons.reshape(-1, *[1] * so_far.ndim)).mean()
    return RecordsForecast(found, np.sum(np.asarray(expected), axis=-1, where=so_far > 0))


def each_alone(
    series: RecordSeries, labels: list[str], horizons: np.ndarray, level: float
) -> RecordsForecast:
    """The forecast of each series' own records, as a batch."""
    found, no_trend = together(series._replace(values=series.values[:, None]), horizons, level)
    return RecordsForecast(found._replace(_labels=tuple(labels)), no_trend)


def draw(path: str, series: RecordSeries, horizon: int, level: float) -> None:
    how: Any = {"lower": series.lower, "level": level, "years": series.years, "missing": []}
    figure = new_figure(9, 4.5)
    with progress_console().status("Drawing"):
        plot.records_ahead(series.values, horizon, figure.subplots(), **how)
    save(figure, path)
