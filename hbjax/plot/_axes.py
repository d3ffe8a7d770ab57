"""What the pictures share: the data sets to draw, and axes, legends and bands."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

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

MAX_CURVES = 10  # matplotlib's default cycle has so many colours
_POINTS = 64  # on each curve
_LONGEST_NAME = 32  # a longer name in a legend is wrapped
GREY = "0.3"
DOTS: Style = {"marker": "o", "ms": 4, "ls": "none"}
BAND: Style = {"lw": 7, "alpha": 0.2}
_FITTED: Style = {"lw": 1}
_FORECAST: Style = {"lw": 2, "ls": "--"}


class PlotMember(NamedTuple):
    """One data set of a picture: its data, or the source of its model, or both."""

    data: Any  # None for a model alone
    source: Source | None  # such as a fit or a posterior; None for data alone
    colour: str
    name: str | None  # in the legend; None if the picture has one data set only
    outlook: Outlook | OutlookRows | None = None  # if the data had a calendar

    @classmethod
    def for_legend(cls, colour: str, name: str) -> Self:
        """A member that is only a legend's entry, for curves that the caller draws itself."""
        return cls(None, None, colour, name)

    @property
    def fit(self) -> Fit | None:
        return self.source if isinstance(self.source, Fit) else None

    @property
    def forecaster(self) -> Any:
        """What the picture's forecast is asked of.

        For a fit, that is its data, so that the fitted curve can be compared with the forecast.
        `Sequences` have no forecast of their own, so there it is the fit.
        """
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


def _require_kind(given: Any, batch: Any, kinds: tuple[type, ...], waits: bool | None) -> None:
    """Raise unless the data in `batch`, or its model if it has no data, suit the picture."""
    shown = batch
    if isinstance(batch, Outlook | OutlookRows):
        shown = _pooled(batch.data)
    if isinstance(batch, Source):
        shown = sample_of(batch) or batch.model
    is_suitable_model = isinstance(shown, Trials) and traits_of(shown).describes_waits == waits
    if not (isinstance(shown, kinds) or is_suitable_model):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        hint = ". Say for whom, with regression.at(rows)" if isinstance(given, Regression) else ""
        raise TypeError(f"this plot is for {wanted}, not {type(shown).__name__}{hint}")


def members_of(given: Any, *kinds: type, waits: bool | None = None) -> Iterator[PlotMember]:
    """A member for each data set that a user has given, leaving out the empty ones.

    `kinds` are the types of data that the picture is for. If the picture can also draw a model
    without data, `waits` says whether that must be a model of waiting times, or must not.
    """
    batch = as_source(given)
    if isinstance(batch, Cohorts) and WaitingTimes in kinds:
        batch = outlook(batch)
    _require_kind(given, batch, kinds, waits)
    size = int(np.prod(batch.batch_shape))
    if size > MAX_CURVES:
        remedy = f"pick some, as in fit[:{MAX_CURVES}]"
        raise ValueError(f"a plot shows up to {MAX_CURVES} data sets, not {size:,}; {remedy}")
    names = row_names(batch) if batch.batch_shape else [None]
    for i, (index, name) in enumerate(zip(np.ndindex(batch.batch_shape), names, strict=True)):
        one = batch[index]
        colour = f"C{i}"
        if isinstance(one, Outlook | OutlookRows):
            pooled = _pooled(one.data) if isinstance(one, Outlook) else None
            yield PlotMember(pooled, None, colour, name, outlook=one)
            continue
        source = one if isinstance(one, Source) else None
        data = one if source is None else sample_of(source)
        if data is None or data.size > 0:
            yield PlotMember(data, source, colour, name)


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
    ax: Axes,
    x_label: str,
    y_label: str,
    members: list[PlotMember],
    keys: dict[str, Style],
    beside: bool = True,
) -> Axes:
    """Label the axes, and add a legend of the members' colours and of the styles in `keys`.

    The legend stands `beside` the axes, or else in their upper right corner.
    """
    line = optional("matplotlib.lines", "plot").Line2D
    entries = [(m.name, {"color": m.colour, "lw": 3}) for m in members if m.name is not None]
    entries += [(name, {"color": GREY} | style) for name, style in keys.items()]
    handles = [line([], [], **style) for _, style in entries]
    outside: Style = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    place: Style = outside if beside else {"loc": "upper right"}
    is_first_legend = ax.get_legend() is None
    # The names are set afterwards, so that matplotlib takes each as plain text.
    legend = ax.legend(handles, ["."] * len(entries), frameon=False, fontsize="small", **place)
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=textwrap.fill(printable(name), _LONGEST_NAME), parse_math=False)
    if beside and is_first_legend:
        _make_room(ax, legend)
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_keys(
    members: list[PlotMember], level: float | None, observed: Style
) -> dict[str, Style]:
    """The legend's styles for a picture of data, fits and forecasts: only those that it has."""
    keys = {}
    if any(member.data is not None for member in members):
        keys["observed"] = observed
    if any(member.fit is not None for member in members):
        keys["fitted model"] = _FITTED
    keys["forecast"] = _FORECAST
    if level and any(member.source is None or has_limits(member.source) for member in members):
        keys[f"its {100 * level:g}% limits"] = BAND
    return keys


def whole_points(low: float, high: float, spread: Callable = np.linspace) -> np.ndarray:
    """Whole numbers from `low` to `high`. They are always as many, so curves share a program."""
    return np.round(spread(low, high, _POINTS))


def draw_fitted(ax: Axes, member: PlotMember, x: np.ndarray, fn: Callable) -> None:
    """Draw `fn(the fitted model)` against `x`, if the member is a fit."""
    if member.fit is not None:
        ax.plot(x, fn(member.fit.model), color=member.colour, **_FITTED)


def draw_forecast(
    ax: Axes,
    member: PlotMember,
    x: np.ndarray,
    figures: Iterable,
    start: float,
    level: float | None,
) -> None:
    """Draw (estimate, lower, upper): a line from `start` on, and with a `level` a band at all x."""
    estimate, lower, upper = map(np.asarray, figures)
    ax.plot(x[x >= start], estimate[x >= start], color=member.colour, **_FORECAST)
    if level:
        ax.fill_between(x, lower, upper, color=member.colour, alpha=0.2, lw=0)
    note_gaps(ax, estimate)


def note_gaps(ax: Axes, estimate: np.ndarray) -> None:
    """Say why a forecast's line is missing, if it is anywhere."""
    if np.isnan(estimate).any():
        note(ax, "Where no forecast is drawn, the data are too few for one.")
