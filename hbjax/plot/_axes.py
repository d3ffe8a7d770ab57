"""What the pictures share: axes, legends and bands."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.labels import row_names
from hbjax._core.text import printable
from hbjax._results import Source, has_limits, sample_of
from hbjax.data import Cohorts, Sequences, WaitingTimes
from hbjax.forecasting import Outlook, OutlookRows, as_source, outlook
from hbjax.inference import Fit, Regression
from hbjax.models import Trials, traits_of

if TYPE_CHECKING:
    import matplotlib.axes

    Axes: TypeAlias = matplotlib.axes.Axes
else:  # the command imports this without matplotlib
    Axes = object

Style: TypeAlias = dict[str, Any]

MAX_CURVES = 10
_POINTS = 64
_LONGEST_NAME = 32
GREY = "0.3"
DOTS: Style = {"marker": "o", "ms": 4, "ls": "none"}
BAND: Style = {"lw": 7, "alpha": 0.2}
_FITTED: Style = {"lw": 1}
_FORECAST: Style = {"lw": 2, "ls": "--"}


class Member(NamedTuple):
    """One data set of a picture. It has its data, or a model's source, or both."""

    data: Any
    source: Source | None
    colour: str
    name: str | None
    outlook: Outlook | OutlookRows | None = None  # which forecasts, if the data had a calendar

    @property
    def fit(self) -> Fit | None:
        return self.source if isinstance(self.source, Fit) else None

    @property
    def forecaster(self) -> Any:
        """A fit is drawn beside the forecast of its data, so that the two can be compared."""
        if self.outlook is not None:
            return self.outlook
        if self.source is None or (self.fit and not isinstance(self.data, Sequences)):
            return self.data
        return self.source


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(7.5, 4.5), layout="constrained")[1]


def _pooled(data: Cohorts | WaitingTimes) -> WaitingTimes:
    return data.pool() if isinstance(data, Cohorts) else data


def members_of(given: Any, *kinds: type, waits: bool | None = None) -> Iterator[Member]:
    """`kinds` are the types of data that the picture is for.

    If it also draws a model without data, `waits` says whether that is one of waiting times.
    """
    batch = as_source(given)
    if isinstance(batch, Cohorts) and WaitingTimes in kinds:
        batch = outlook(batch)
    shown = batch
    if isinstance(batch, Outlook | OutlookRows):
        shown = _pooled(batch.data)
    if isinstance(batch, Source):
        shown = sample_of(batch) or batch.model
    if not isinstance(shown, kinds) and not (
        isinstance(shown, Trials) and traits_of(shown).describes_waits == waits
    ):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        hint = ". Say for whom, with regression.at(rows)" * isinstance(given, Regression)
        raise TypeError(f"this plot is for {wanted}, not {type(shown).__name__}{hint}")
    size = int(np.prod(batch.batch_shape))
    if size > MAX_CURVES:
        remedy = f"pick some, as in fit[:{MAX_CURVES}]"
        raise ValueError(f"a plot shows up to {MAX_CURVES} data sets, not {size:,}; {remedy}")
    names = row_names(batch) if batch.batch_shape else [None]
    for i, (index, name) in enumerate(zip(np.ndindex(batch.batch_shape), names, strict=True)):
        one = batch[index]
        if isinstance(one, Outlook | OutlookRows):
            pooled = _pooled(one.data) if isinstance(one, Outlook) else None
            yield Member(pooled, None, f"C{i}", name, one)
            continue
        data, source = (sample_of(one), one) if isinstance(one, Source) else (one, None)
        if data is None or data.size > 0:
            yield Member(data, source, f"C{i}", name)


def note(ax: Axes, text: str) -> None:
    """Add a line above the picture."""
    lines = ax.get_title(loc="left").splitlines()
    if text not in lines:
        ax.set_title("\n".join([*lines, text]), loc="left", fontsize="small", color=GREY)


def _make_room(ax: Axes, legend: Any) -> None:
    """Narrow the axes by their legend's width, as a layout engine would."""
    whole: Any = ax.figure.figure  # the axes may be in a subfigure
    if whole.get_layout_engine() is None:
        box = ax.get_position()
        width = min(legend.get_window_extent().width / ax.figure.bbox.width, box.width / 2)
        ax.set_position((box.x0, box.y0, box.width - width, box.height))


def finish(
    ax: Axes, x: str, y: str, members: list[Member], keys: dict[str, Style], beside: bool = True
) -> Axes:
    """Label the axes, and explain the colours and the styles, `beside` the curves."""
    line = optional("matplotlib.lines", "plot").Line2D
    entries = [(m.name, {"color": m.colour, "lw": 3}) for m in members if m.name is not None]
    entries += [(name, {"color": GREY} | style) for name, style in keys.items()]
    handles = [line([], [], **style) for _, style in entries]
    outside: Style = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    place: Style = outside if beside else {"loc": "upper right"}
    first = ax.get_legend() is None
    legend = ax.legend(handles, ["."] * len(entries), frameon=False, fontsize="small", **place)
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        lines = textwrap.fill(printable(name), _LONGEST_NAME)
        text.set(text=lines, parse_math=False)  # a label is never mathematics
    if beside and first:
        _make_room(ax, legend)
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_keys(members: list[Member], level: float | None, observed: Style) -> dict[str, Style]:
    fitted = {"fitted model": _FITTED} if any(m.fit is not None for m in members) else {}
    seen = {"observed": observed} if any(m.data is not None for m in members) else {}
    limited = level and any(m.source is None or has_limits(m.source) for m in members)
    band = {f"its {100 * level:g}% limits": BAND} if level and limited else {}
    return {**seen, **fitted, "forecast": _FORECAST, **band}


def whole_points(low: float, high: float, spread: Callable = np.linspace) -> np.ndarray:
    """A fixed number of whole points, so that every curve shares one compiled program."""
    return np.round(spread(low, high, _POINTS))


def draw_fitted(ax: Axes, member: Member, x: np.ndarray, fn: Callable) -> None:
    if member.fit is not None:
        ax.plot(x, fn(member.fit.model), color=member.colour, **_FITTED)


def draw_forecast(
    ax: Axes, member: Member, x: np.ndarray, figures: Iterable, start: float, level: float | None
) -> None:
    """The estimate from `start` on, and with a `level` the band throughout."""
    estimate, lower, upper = map(np.asarray, figures)
    ax.plot(x[x >= start], estimate[x >= start], color=member.colour, **_FORECAST)
    if level:
        ax.fill_between(x, lower, upper, color=member.colour, alpha=0.2, lw=0)
    if np.isnan(estimate).any():
        note(ax, "Where no forecast is drawn, the data are too few for one.")
