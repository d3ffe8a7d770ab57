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
    Member,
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


class _Seen(NamedTuple):
    """What one data set shows, in the periods in which somebody was at risk."""

    periods: np.ndarray
    hazards: np.ndarray
    interpolated: np.ndarray
    last_well_observed: float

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


def _hazard_dots(data: WaitingTimes, last: float, long: bool) -> tuple[np.ndarray, np.ndarray]:
    """Long waits have few events in a period, so those of half a doubling are taken together."""
    events, trials, index = jax.device_get(
        for_each_dataset(_classes, (), lambda _: 1, batch_of(data))
    )
    events, trials = (np.where(index < last, x, 0) for x in (events, trials))
    dot = np.unique(np.floor(2 * np.log2(index + 1)) if long else index, return_inverse=True)[1]
    events, trials, periods = (np.bincount(dot, x) for x in (events, trials, trials * (index + 1)))
    seen = (events if long else trials) > 0
    return periods[seen] / trials[seen], events[seen] / trials[seen]


def _draw_survival(
    ax: Axes, member: Member, seen: _Seen, x: np.ndarray, long: bool, level: float | None
) -> None:
    shown = np.arange(len(seen.periods))
    if long and len(shown):
        spaced = np.geomspace(1, seen.periods[-1], 300)
        shown = np.unique(np.searchsorted(seen.periods, spaced).clip(0, shown[-1]))
    shown = shown[~seen.interpolated[shown] & (seen.periods[shown] <= seen.last_well_observed)]
    x = np.sort(np.append(x, max(seen.last_well_observed, x[0])))
    found = forecast(member.forecaster, x, level or 0.95)
    if np.any(np.asarray(found.status) == Basis.PLAIN_FIT):
        # The observed share is then conditional.
        note(ax, "Late entry leaves a period unobserved, so the forecast is the plain fit's.")
        shown = shown[:0]
    if member.data is not None:
        ax.plot(
            seen.periods[shown], np.cumprod(1 - seen.hazards)[shown], color=member.colour, **DOTS
        )
    draw_fitted(ax, member, x, lambda model: model.first_success().sf(x))
    from_the_dots = member.forecaster is member.data and len(shown)
    draw_forecast(ax, member, x, found, seen.last_well_observed if from_the_dots else 0, level)


def _draw_own_churn(ax: Axes, member: Member, x: np.ndarray) -> None:
    """That of an outlook's new customer. It has no band, since its limits are those of sums."""
    before, after = np.asarray(forecast(member.forecaster, np.stack([x - 1, x])).estimate)
    churn = 1 - after / np.where(before > 0, before, np.nan)
    draw_forecast(ax, member, x, [churn] * 3, 0, None)


def _draw_hazard(
    ax: Axes, member: Member, seen: _Seen, x: np.ndarray, long: bool, level: float | None
) -> None:
    if member.data is not None:
        dots = _hazard_dots(tightened(member.data), seen.last_well_observed, long)
        ax.plot(*dots, color=member.colour, **DOTS)
    draw_fitted(ax, member, x, lambda model: model.probability(x))
    if member.outlook is not None:
        return _draw_own_churn(ax, member, x if long else np.arange(1, x[-1] + 1))
    if member.forecaster is not member.data:
        found = member.forecaster.predict(lambda model: model.probability(x), level or 0.95)
        return draw_forecast(ax, member, x, found, 0, level)
    ends = whole_points(seen.last_well_observed, x[-1], np.geomspace if long else np.linspace)
    cumulative = np.asarray(late_cumulative_hazard(member.data, ends, level or 0.95)[:3], float)
    apart = np.diff(ends) > 0
    rates = np.diff(cumulative)[:, apart] / np.diff(ends)[apart]
    draw_forecast(ax, member, (ends[:-1] + 1 + ends[1:])[apart] / 2, -np.expm1(-rates), 0, level)


def _waiting_plot(
    source: AnySource, until: int | None, level: float | None, ax: Axes | None, of_hazard: bool
) -> Axes:
    pairs = [(m, _Seen.of(m.data)) for m in members_of(source, WaitingTimes, waits=True)]
    pairs = [(member, seen) for member, seen in pairs if member.data is None or len(seen.periods)]
    members = [member for member, _ in pairs]
    ax = axes_for(ax)
    last = max((float(seen.periods[-1]) for _, seen in pairs if len(seen.periods)), default=0)
    end = 2 * (last or _USUAL_PERIODS) if until is None else static_size("until", until, 1)
    end = max(end, last)
    long = last > 200
    x = whole_points(1, end, np.geomspace) if long else whole_points(int(of_hazard), end)
    for member, seen in pairs:
        (_draw_hazard if of_hazard else _draw_survival)(ax, member, seen, x, long, level)
    if any(np.any(seen.periods > seen.last_well_observed) for _, seen in pairs):
        note(ax, "The oldest ages have too few subjects to be shown as observed.")
    if long:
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
    """The share still waiting: as observed, by the fitted model, and by `forecast` with its band.

    Args:
        fit: Any source of waiting times, with up to ten data sets. A fit's curve is drawn beside
            the forecast of its data; any other source gives its own forecast.
        ax: The axes to draw on; by default new ones.
        until: The last period of the forecast; by default twice the last one observed, or 36.
        level: That of the pointwise band, or None for no band.
    """
    return _waiting_plot(fit, until, level, ax, of_hazard=False)


def hazard(
    fit: AnySource,
    ax: Axes | None = None,
    *,
    until: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """The observed, the fitted and the forecast hazard, with `survival`'s arguments."""
    return _waiting_plot(fit, until, level, ax, of_hazard=True)
