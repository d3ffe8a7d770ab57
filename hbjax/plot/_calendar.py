"""Pictures of a customer base on its calendar."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbjax import forecasting
from hbjax._core.extras import optional
from hbjax._core.labels import row_names
from hbjax._core.text import printable
from hbjax.data import PERIODS, Cohorts, ledger_of
from hbjax.forecasting import AnySource, Forecast, Outlook, wording_of
from hbjax.plot._axes import (
    BAND,
    GREY,
    MAX_CURVES,
    Axes,
    PlotMember,
    axes_for,
    finish,
    note,
    note_gaps,
)

# The heat map names at most so many cohorts. It steps by the least of these that allows it.
_MOST_TICKS = 12
_TICK_STEPS = (1, 2, 3, 4, 6, 12, 24, 60, 120, 240)
# So many leavers are added to both the observed and the expected, or small cells would glare.
_STEADYING_EVENTS = 3
_LARGEST_RATIO = 2.5  # of observed to expected leavers, at which the colours end


def _with_commas(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def _draw_base(ax: Axes, history: np.ndarray, found: Forecast, x: np.ndarray, colour: str) -> None:
    """Draw the past and the forecast. `x` has an entry for each of `history`, and each horizon."""
    now = len(history) - 1
    estimate, lower, upper = (np.append(np.asarray(found.start), limit) for limit in found)
    ax.plot(x[: now + 1], history, color=colour, lw=2)
    ax.plot(x[now:], estimate, color=colour, lw=2, ls="--")
    ax.fill_between(x[now:], lower, upper, color=colour, alpha=0.2, lw=0)
    note_gaps(ax, estimate)


def _draw_groups(ax: Axes, history: np.ndarray, found: Forecast, x: np.ndarray) -> list[PlotMember]:
    """Draw the total, and each group if there are a few. It returns the legend's entries."""
    members = []
    count = int(np.prod(found.batch_shape))
    if 1 < count <= MAX_CURVES:
        places = zip(np.ndindex(found.batch_shape), row_names(found), strict=True)
        for i, (place, name) in enumerate(places):
            _draw_base(ax, history[place], found[place], x, f"C{i}")
            members.append(PlotMember.for_legend(f"C{i}", name))
    colour = "black" if members else "C0"
    _draw_base(ax, history.reshape(count, -1).sum(axis=0), found.total(), x, colour)
    if members:
        members.insert(0, PlotMember.for_legend(colour, "all together"))
    if count > MAX_CURVES:
        note(ax, f"This is the total of {count:,} groups.")
    return members


def _with_dates(axis: Any) -> None:
    dates = optional("matplotlib.dates", "plot")
    locator = dates.AutoDateLocator(minticks=3, maxticks=9)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def subscribers(
    data: AnySource,
    periods: int = 12,
    ax: Axes | None = None,
    *,
    new: Any = 0,
    level: float = 0.95,
) -> Axes:
    """Draw the number of active customers on past dates, and its forecast with a band.

    Args:
        data: Any source that has customers. Groups are drawn with their total; of more than ten,
            only the total is.
        periods: How many periods to forecast.
        ax: The axes to draw on; by default new ones.
        new: The sign-ups, as in `hb.subscribers`.
        level: The coverage of the band.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> base = hb.Cohorts.from_survivors([[90, 70, 60], [80, 60, None]], start="2025-01")
        >>> subscribers(base, 6, matplotlib.figure.Figure().subplots()).get_ylabel()
        'active customers'
    """
    found = forecasting.subscribers(data, periods, level, new=new)
    base = data.data if isinstance(data, Outlook) else data
    history = np.asarray(found.start)[..., None]
    if isinstance(base, Cohorts):
        history = np.asarray(ledger_of(base).history)[..., ::-1]
    x = np.arange(1 - history.shape[-1], periods + 1)
    dates = ledger_of(base).dates(x) if isinstance(base, Cohorts) else None
    x = x if dates is None else dates

    ax = axes_for(ax)
    members = _draw_groups(ax, history, found, x)
    today = x[history.shape[-1] - 1]
    ax.axvline(today, color=GREY, lw=0.8, ls=":")
    ax.set(xlim=(x[0], x[-1]), ylim=(0, None))
    _with_commas(ax.yaxis)
    if dates is not None:
        _with_dates(ax.xaxis)
    keys = {"so far": {"lw": 2}} if isinstance(base, Cohorts) else {}
    keys |= {"forecast": {"lw": 2, "ls": "--"}, f"its {100 * level:g}% limits": BAND}  # type: ignore[dict-item]
    x_label = "" if dates is not None else wording_of(found).question.axis
    finish(ax, x_label, "active customers", members, keys)
    if members and isinstance(base, Cohorts) and ledger_of(base).grouped_by:
        legend: Any = ax.get_legend()
        legend.set_title(printable(ledger_of(base).grouped_by), {"size": "small"})
        legend.get_title().set_parse_math(False)
    return ax


def _against_the_usual(survivors: np.ndarray) -> np.ndarray:
    """The leavers of each cohort and age, over those expected from all cohorts of that age."""
    leavers = -np.diff(survivors)
    at_risk = np.where(np.isnan(leavers), np.nan, survivors[:, :-1])
    expected = at_risk * np.nansum(leavers, axis=0) / np.nansum(at_risk, axis=0).clip(1e-300)
    ratio = (leavers + _STEADYING_EVENTS) / (expected + _STEADYING_EVENTS)
    return np.where(at_risk > 0, ratio, np.nan)


def _cohort_names(base: Cohorts, rows: np.ndarray, size: int) -> list[str]:
    """The year, month or day on which each of these cohorts starts; or, undated, its number."""
    days_before = ledger_of(base).dates(rows - size)
    if days_before is None:
        return [str(row + 1) for row in rows]
    starts = days_before + np.timedelta64(1, "D")
    months = PERIODS[base.period][1]
    if not months or np.any(starts != starts.astype("datetime64[M]")):
        return list(map(str, starts))
    in_whole_years = months == 12 and np.all(starts == starts.astype("datetime64[Y]"))
    width = len("YYYY") if in_whole_years else len("YYYY-MM")
    return [str(day)[:width] for day in starts]


def cohorts(data: Cohorts | Outlook, ax: Axes | None = None, *, relative: bool = False) -> Axes:
    """Draw a heat map with a row for each cohort and a column for each age. Groups are added up.

    Args:
        data: A base, or its outlook.
        ax: The axes to draw on; by default new ones.
        relative: Show each cell's churn against the usual for its age, in place of the share still
            active. A bad cohort is then a red row, and a bad date a red diagonal.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> base = hb.Cohorts.from_survivors([[90, 70, 60], [80, 60, None]], start="2025-01")
        >>> cohorts(base, matplotlib.figure.Figure().subplots()).get_xlabel()
        'months since joining'
    """
    base = data.data if isinstance(data, Outlook) else data
    if not isinstance(base, Cohorts):
        raise TypeError(f"this plot is for Cohorts, not {type(base).__name__}")
    triangle = np.asarray(ledger_of(base).triangle(), float)
    size = triangle.shape[-1]
    survivors = triangle.reshape(-1, size, size).sum(axis=0)
    colours = optional("matplotlib.colors", "plot")
    if relative:
        values = _against_the_usual(survivors)
        style = {"cmap": "RdBu_r", "norm": colours.LogNorm(1 / _LARGEST_RATIO, _LARGEST_RATIO)}
        colour_bar: Any = {
            "ticks": [0.5, 1, 2],
            "format": "\N{MULTIPLICATION SIGN}{x:g}",
            "extend": "both",
        }
    else:
        values = survivors[:, 1:] / np.where(survivors[:, :1] > 0, survivors[:, :1], np.nan)
        style = {"cmap": "viridis", "norm": colours.Normalize(np.nanmin(values, initial=0.9), 1)}
        colour_bar = {"format": "{x:.0%}"}

    ax = axes_for(ax)
    oldest = int(np.max(np.nonzero(survivors > 0)[1], initial=0)) + 1
    values = values[:, : min(oldest, size - 1)]
    extent = 0.5, values.shape[1] + 0.5, size - 0.5, -0.5
    image = ax.imshow(values, aspect="auto", interpolation="nearest", extent=extent, **style)
    label = "churn, against the usual for the age" if relative else "share still active"
    ax.figure.colorbar(image, ax=ax, label=label, **colour_bar).minorticks_off()
    step = next(n for n in _TICK_STEPS if size <= n * _MOST_TICKS)
    rows = np.arange(0, size, step)
    ax.set_yticks(rows, _cohort_names(base, rows, size))
    ax.locator_params("x", integer=True)
    ax.set(xlabel=f"{base.period}s since joining", ylabel=f"the {base.period} of joining")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
