"""Pictures of records."""

from __future__ import annotations

import numpy as np

from hbjax import forecasting
from hbjax._core.checks import numbers, static_size
from hbjax._core.text import counted
from hbjax._core.types import Numbers
from hbjax._results import Source
from hbjax.data import Sequences, form_of, records_and_ties, series_by_years, years_of
from hbjax.models import HarmonicTrials
from hbjax.plot._axes import (
    BAND,
    GREY,
    Axes,
    PlotMember,
    Style,
    axes_for,
    finish,
    members_of,
    note,
    whole_points,
)

# More series, or more labels of years, would cover each other.
_MOST_SERIES = 50
_MOST_LABELS = 24
_LEAST_PAST = 30  # the years shown before even a short forecast, if the series is long enough
_SEEN: Style = {"color": "C0", "lw": 2}
_TREND: Style = {"color": "C3", "lw": 2, "ls": "--"}
_NO_TREND: Style = {"color": GREY, "lw": 2, "ls": "--"}
_PAST_NO_TREND: Style = {"color": GREY, "lw": 1, "ls": ":"}


def draw_steps(ax: Axes, member: PlotMember, style: Style) -> None:
    """Draw the successes so far as a staircase, for each series that is pooled in the member."""
    lengths, times, _ = (np.asarray(x)[:_MOST_SERIES] for x in form_of(member.data).hits())
    if (pooled := form_of(member.data).replicates) > _MOST_SERIES:
        note(ax, f"Only the first {_MOST_SERIES} of {pooled:,} pooled series are shown.")
    style = style if pooled == 1 else {"lw": 1, "alpha": 0.3}
    for length, row in zip(lengths, times, strict=True):
        count = np.isfinite(row).sum()
        x = np.append(row[:count], length)
        y = np.append(np.arange(1, count + 1), count)
        ax.step(x, y, where="post", color=member.colour, **style)


def _label_years(ax: Axes, member: PlotMember) -> None:
    """Write the year beside each record, or beside some of them, counting back from the last."""
    times = np.asarray(form_of(member.data).hits().times[0])
    years = np.asarray(form_of(member.data).years[0])
    count = np.isfinite(years).sum()
    step = max(-(-count // _MOST_LABELS), 1)
    if step > 1:
        note(ax, f"One record in {step} is labelled.")
    place: Style = {"xytext": (-3, 1), "textcoords": "offset points", "ha": "right"}
    for i in range(count - 1, -1, -step):
        ax.annotate(f"{years[i]:.7g}", (times[i], i + 1), fontsize="x-small", **place)


def records(data: Sequences | Source, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Draw the number of records so far, against what a series with no trend would have.

    The grey band is for independent, identically distributed values, at each length by itself. The
    records of a single series are labelled with the `years` given to `Sequences.from_records`.

    Args:
        data: Up to ten data sets of `Sequences`, or a fit of them.
        ax: The axes to draw on; by default new ones.
        level: The share of series with no trend that the band holds.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> highs = hb.Sequences.from_records([3.0, 1.0, 4.0, 1.5, 5.0, 9.0, 2.0, 6.0])
        >>> records(highs, matplotlib.figure.Figure().subplots()).get_ylabel()
        'records so far'
    """
    members = list(members_of(data, Sequences))
    ax = axes_for(ax)
    longest = max([np.max(form_of(member.data).hits().length) for member in members], default=2)
    x = whole_points(1, longest, np.geomspace)
    # With no trend, value m is a record with the chance 1 / m.
    law = HarmonicTrials(1.0, 0.0).count(x)
    lower, upper = law.ppf(np.array([[1 - level], [1 + level]]) / 2)
    ax.fill_between(x, lower, upper, step="post", color=GREY, alpha=0.2, lw=0)
    ax.plot(x, law.mean(), color=GREY, ls="--")
    for member in members:
        draw_steps(ax, member, {"lw": 2})
    if len(members) == 1 and form_of(members[0].data).replicates == 1:
        _label_years(ax, members[0])
    if ties := np.nansum([member.data.ties for member in members]):
        note(ax, f"Not counted as records: {counted(ties, 'tie')}.")
    ax.set(xscale="log", xlim=(longest**-0.1, None), ylim=(0, None))
    ax.locator_params("y", integer=True)
    keys: dict[str, Style] = {"observed": {"lw": 2, "color": "C0"}, "mean if iid": {"ls": "--"}}
    keys[f"{100 * level:g}% of iid series"] = BAND
    return finish(ax, "length of the series", "records so far", members, keys)


def records_ahead(
    values: Numbers,
    horizon: int,
    ax: Axes | None = None,
    *,
    lower: bool = False,
    level: float = 0.95,
    years: Numbers | None = None,
    missing: Numbers | None = None,
) -> Axes:
    """Draw the records of the recent and the coming years, with the trend and with none.

    Both forecasts come from `hb.records_ahead`. The past shown is about twice the horizon.

    Args:
        values: One series, or a row for each series of one network and a column for each year.
        horizon: How many years to forecast.
        ax: The axes to draw on; by default new ones.
        lower: Whether to count record lows.
        level: The coverage of the pointwise bands.
        years: The year of each column; by default a frame's own, or else 1, 2, ...
        missing: The codes that stand for a missing value, as in `Sequences.from_records`.

    Returns:
        The axes.

    Example:
        >>> import matplotlib.figure
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> warming = np.sin(np.arange(60) ** 2.0) + 0.05 * np.arange(60)
        >>> records_ahead(warming, 10, ax, years=np.arange(1961, 2021)).get_ylabel()
        'record highs since 1990'
    """
    horizon = static_size("horizon", horizon, 1)
    ahead = np.unique(whole_points(0, horizon))
    how: Style = {"lower": lower, "level": level, "missing": missing}
    with_trend = forecasting.records_ahead(values, ahead, **how)
    if with_trend.batch_shape:
        raise ValueError(f"a plot shows one network, not a batch of {with_trend.batch_shape}")
    no_trend = forecasting.records_ahead(values, ahead, trend=False, **how)
    years = years_of(values) if years is None else years
    series = np.asarray(series_by_years("values", values, lower, missing))
    length = series.shape[1]
    times = np.arange(1, length + 1) if years is None else np.asarray(numbers("years", years))
    if times.shape != (length,):
        raise ValueError(f"years has shape {times.shape}, but the values have {length:,} columns")

    # The early years hold most of the records, and would hide the rest.
    since = max(length - 1 - max(2 * horizon, _LEAST_PAST), length // 3)
    since_then = lambda yearly: np.append(0, np.cumsum(yearly[since + 1 :]))
    seen = ~np.isnan(series)
    observed = since_then(records_and_ties(series)[0].sum(axis=0))
    # With no trend, the m-th value seen of a series is a record with the chance 1 / m.
    chances = seen / np.maximum(np.cumsum(seen, axis=1), 1)
    expected = since_then(np.sum(chances, axis=0))

    ax = axes_for(ax)
    ax.plot(times[since:], observed, **_SEEN, drawstyle="steps-post")
    ax.plot(times[since:], expected, **_PAST_NO_TREND)
    coming = times[-1] + ahead * np.median(np.diff(times))
    for found, style in ((no_trend, _NO_TREND), (with_trend, _TREND)):
        estimate, low, high = (observed[-1] + np.asarray(x) for x in found)
        ax.plot(coming, estimate, **style)
        ax.fill_between(coming, low, high, color=style["color"], alpha=0.2, lw=0)
    ax.set_ylim(0, None)
    ax.locator_params(integer=True)
    keys = {
        "observed": _SEEN,
        "the past with no trend": _PAST_NO_TREND,
        "forecast, with the trend": _TREND,
        "forecast with no trend, 1 / m": _NO_TREND,
        f"their {100 * level:g}% limits": BAND,
    }
    what = f"record {'lows' if lower else 'highs'} since {times[since]:.7g}"
    return finish(ax, "year", what, [], keys)
