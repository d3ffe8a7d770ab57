"""Pictures of waiting times."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import numpy as np

from hbjax._core.checks import static_size
from hbjax._runtime import for_each_dataset
from hbjax.data import Classes, WaitForm, WaitingTimes, batch_of, tightened
from hbjax.forecasting import AnySource, Basis, forecast, late_cumulative_hazard, survival_of
from hbjax.plot._axes import (
    DOTS,
    Axes,
    PlotMember,
    axes_for,
    draw_fitted,
    draw_forecast,
    finish,
    legend_keys,
    members_of,
    note,
    whole_points,
)

# Without data, a picture goes to twice this period.
_USUAL_PERIODS = 18
_MOST_LINEAR_PERIODS = 200  # longer waits get logarithmic axes
_MOST_DOTS = 300  # of a survival curve on logarithmic axes


class _Seen(NamedTuple):
    """What one data set shows, in the periods in which somebody was at risk."""

    periods: np.ndarray
    hazards: np.ndarray
    interpolated: np.ndarray  # whether a period's figure was interpolated, and so gets no dot
    last_well_observed: float  # the last period with enough subjects to be shown

    @classmethod
    def of(cls, data: WaitingTimes | None) -> Self:
        if data is None:
            return cls(np.zeros(0), np.zeros(0), np.zeros(0, bool), 0)
        known = jax.device_get(survival_of(data))
        table = known.table
        seen = table.at_risk > 0
        hazards = table.events[seen] / table.at_risk[seen]
        return cls(table.time[seen], hazards, known.interpolated[seen], float(known.late.last))


def _classes(data: WaitForm) -> Classes:
    return data.classes()


def _hazard_dots(data: WaitingTimes, last: float, log_axes: bool) -> tuple[np.ndarray, np.ndarray]:
    """The periods and the observed hazards of the dots, up to the period `last`.

    Long waits have few events in a period. So on logarithmic axes, two dots share each doubling.
    """
    classes = for_each_dataset(_classes, (), lambda _: 1, batch_of(data))
    events, trials, index = jax.device_get(classes)
    events, trials = (np.where(index < last, x, 0) for x in (events, trials))
    period = index + 1
    bins = np.floor(2 * np.log2(period)) if log_axes else index
    dot = np.unique(bins, return_inverse=True)[1]
    events, trials, period_sums = (np.bincount(dot, x) for x in (events, trials, trials * period))
    shown = (events if log_axes else trials) > 0  # a logarithmic axis has no place for 0
    return period_sums[shown] / trials[shown], events[shown] / trials[shown]


def _draw_survival(
    ax: Axes, member: PlotMember, seen: _Seen, x: np.ndarray, log_axes: bool, level: float | None
) -> None:
    shown = np.arange(len(seen.periods))
    if log_axes and len(shown):
        spaced = np.geomspace(1, seen.periods[-1], _MOST_DOTS)
        shown = np.unique(np.searchsorted(seen.periods, spaced).clip(0, shown[-1]))
    shown = shown[~seen.interpolated[shown] & (seen.periods[shown] <= seen.last_well_observed)]
    x = np.sort(np.append(x, max(seen.last_well_observed, x[0])))
    found = forecast(member.forecaster, x, level or 0.95)
    if np.any(np.asarray(found.status) == Basis.PLAIN_FIT):
        # The observed share is then conditional.
        note(ax, "Late entry leaves a period unobserved, so the forecast is the plain fit's.")
        shown = shown[:0]
    if member.data is not None:
        survival = np.cumprod(1 - seen.hazards)
        ax.plot(seen.periods[shown], survival[shown], color=member.colour, **DOTS)
    draw_fitted(ax, member, x, lambda model: model.first_success().sf(x))
    continues_the_dots = member.forecaster is member.data and len(shown)
    start = seen.last_well_observed if continues_the_dots else 0
    draw_forecast(ax, member, x, found, start, level)


def _draw_own_churn(ax: Axes, member: PlotMember, x: np.ndarray) -> None:
    """Draw the churn of an outlook's new customer. It has no band: the limits are for sums."""
    before, after = np.asarray(forecast(member.forecaster, np.stack([x - 1, x])).estimate)
    churn = 1 - after / np.where(before > 0, before, np.nan)
    draw_forecast(ax, member, x, [churn] * 3, 0, None)


def _draw_hazard(
    ax: Axes, member: PlotMember, seen: _Seen, x: np.ndarray, log_axes: bool, level: float | None
) -> None:
    if member.data is not None:
        dots = _hazard_dots(tightened(member.data), seen.last_well_observed, log_axes)
        ax.plot(*dots, color=member.colour, **DOTS)
    draw_fitted(ax, member, x, lambda model: model.probability(x))
    if member.outlook is not None:
        return _draw_own_churn(ax, member, x if log_axes else np.arange(1, x[-1] + 1))
    if member.forecaster is not member.data:
        found = member.forecaster.predict(lambda model: model.probability(x), level or 0.95)
        return draw_forecast(ax, member, x, found, 0, level)
    # Data forecast the cumulative hazard H = -log(survival). Over the periods a + 1 to b, that
    # makes a hazard of 1 - exp(-(H(b) - H(a)) / (b - a)), which is drawn at their middle.
    ends = whole_points(seen.last_well_observed, x[-1], np.geomspace if log_axes else np.linspace)
    cumulative = np.asarray(late_cumulative_hazard(member.data, ends, level or 0.95)[:3], float)
    distinct = np.diff(ends) > 0
    rates = np.diff(cumulative)[:, distinct] / np.diff(ends)[distinct]
    middles = (ends[:-1] + 1 + ends[1:])[distinct] / 2
    draw_forecast(ax, member, middles, -np.expm1(-rates), 0, level)


def _waiting_plot(
    source: AnySource, until: int | None, level: float | None, ax: Axes | None, of_hazard: bool
) -> Axes:
    """The picture of `hazard`, or else of `survival`."""
    pairs = [(m, _Seen.of(m.data)) for m in members_of(source, WaitingTimes, waits=True)]
    pairs = [(member, seen) for member, seen in pairs if member.data is None or len(seen.periods)]
    members = [member for member, _ in pairs]
    ax = axes_for(ax)
    last = max((float(seen.periods[-1]) for _, seen in pairs if len(seen.periods)), default=0)
    end = 2 * (last or _USUAL_PERIODS) if until is None else static_size("until", until, 1)
    end = max(end, last)
    log_axes = last > _MOST_LINEAR_PERIODS
    first = 1 if of_hazard else 0
    x = whole_points(1, end, np.geomspace) if log_axes else whole_points(first, end)
    draw = _draw_hazard if of_hazard else _draw_survival
    for member, seen in pairs:
        draw(ax, member, seen, x, log_axes, level)
    if any(np.any(seen.periods > seen.last_well_observed) for _, seen in pairs):
        note(ax, "The oldest ages have too few subjects to be shown as observed.")
    if log_axes:
        ax.set_xscale("log")
        ax.set_yscale("log")
        heights = np.concatenate([[1], *(line.get_ydata() for line in ax.lines)])
        ax.set_ylim(heights[heights > 0].min() / 3, 1.1)  # a band may reach down to 0
    else:
        ax.set(xlim=(0, end), ylim=(0, None if of_hazard else 1.02))
        ax.locator_params("x", integer=True)
    label = "chance of the event, if still waiting" if of_hazard else "share still waiting"
    outlooks = [member.outlook for member in members if member.outlook is not None]
    period = getattr(outlooks[0].data, "period", "period") if outlooks else "period"
    if period != "period":
        note(ax, "The forecast is for a customer who joins now.")
        label = "chance to leave, if still active" if of_hazard else "share still active"
    level = None if of_hazard and outlooks else level
    return finish(ax, period, label, members, legend_keys(members, level, DOTS))


def survival(
    fit: AnySource,
    ax: Axes | None = None,
    *,
    until: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """Draw the share still waiting: as observed, as fitted, and as forecast with a band.

    Args:
        fit: Any source of waiting times, with up to ten data sets. A fit's curve is drawn beside
            the forecast of its data; any other source gives its own forecast.
        ax: The axes to draw on; by default new ones.
        until: The last period of the forecast; by default twice the last one observed, or 36.
        level: The coverage of the pointwise band, or None for no band.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> data = hb.datasets.retention(years=7)["high_end"]
        >>> survival(data, matplotlib.figure.Figure().subplots(), until=12).get_ylabel()
        'share still waiting'
    """
    return _waiting_plot(fit, until, level, ax, of_hazard=False)


def hazard(
    fit: AnySource,
    ax: Axes | None = None,
    *,
    until: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """Draw the chance of the event in each period: as observed, as fitted, and as forecast.

    Args:
        fit: Any source of waiting times, with up to ten data sets. A fit's curve is drawn beside
            the forecast of its data; any other source gives its own forecast.
        ax: The axes to draw on; by default new ones.
        until: The last period of the forecast; by default twice the last one observed, or 36.
        level: The coverage of the pointwise band, or None for no band.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> data = hb.datasets.retention(years=7)["high_end"]
        >>> hazard(data, matplotlib.figure.Figure().subplots(), until=12).get_ylabel()
        'chance of the event, if still waiting'
    """
    return _waiting_plot(fit, until, level, ax, of_hazard=True)
