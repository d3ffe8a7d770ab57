"""Pictures of waiting times."""

import jax
import numpy as np

from hbjax._core.checks import static_size
from hbjax._runtime import for_each_dataset
from hbjax.data import Classes, WaitingTimes
from hbjax.forecasting import Basis, forecast, known_of, late_depth
from hbjax.inference import Fit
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


def _observed_hazard(data: WaitingTimes) -> tuple[np.ndarray, np.ndarray]:
    """The periods in which something was seen, and their hazards."""
    time, at_risk, events, _ = jax.device_get(known_of(data, 0.95).table)
    seen = at_risk > 0
    return time[seen], events[seen] / at_risk[seen]


def _classes(data: WaitingTimes) -> Classes:
    return data._classes()


def _hazard_dots(data: WaitingTimes, long: bool) -> tuple[np.ndarray, np.ndarray]:
    """Long waits have few events in a period, so those of half a doubling are taken together."""
    events, trials, index = jax.device_get(for_each_dataset(_classes, (), lambda _: 1, data))
    dot = np.unique(np.floor(2 * np.log2(index + 1)) if long else index, return_inverse=True)[1]
    events, trials, periods = (np.bincount(dot, x) for x in (events, trials, trials * (index + 1)))
    seen = (events if long else trials) > 0
    return periods[seen] / trials[seen], events[seen] / trials[seen]


def _draw_survival(
    ax: Axes, member: Member, x: np.ndarray, long: bool, level: float | None
) -> None:
    periods, hazards = _observed_hazard(member.data)
    last, shown = periods[-1], np.arange(len(periods))
    if long:
        shown = np.unique(np.searchsorted(periods, np.geomspace(1, last, 300)).clip(0, shown[-1]))
    known = jax.device_get(known_of(member.data, 0.95))
    shown = shown[~known.interpolated[known.table.at_risk > 0][shown]]
    x = np.sort(np.append(x, last))
    found = forecast(member.data, x, level or 0.95)
    if np.any(np.asarray(found.status) == Basis.PLAIN_FIT):
        # The observed share is then conditional.
        note(ax, "Late entry leaves a period unobserved, so the forecast is the plain fit's.")
        shown = shown[:0]
    ax.plot(periods[shown], np.cumprod(1 - hazards)[shown], color=member.colour, **DOTS)
    draw_fitted(ax, member, x, lambda model: model.first_success().sf(x))
    draw_forecast(ax, member, x, found, last if len(shown) else 0, level)


def _draw_hazard(ax: Axes, member: Member, x: np.ndarray, long: bool, level: float | None) -> None:
    periods, _ = _observed_hazard(member.data)
    ax.plot(*_hazard_dots(member.data._tightened(), long), color=member.colour, **DOTS)
    draw_fitted(ax, member, x, lambda model: model.probability(x))
    ends = whole_points(periods[-1], x[-1], np.geomspace if long else np.linspace)
    depths = np.asarray(late_depth(member.data, ends, level or 0.95)[:3], float)
    apart = np.diff(ends) > 0
    rates = np.diff(depths)[:, apart] / np.diff(ends)[apart]
    draw_forecast(ax, member, (ends[:-1] + 1 + ends[1:])[apart] / 2, -np.expm1(-rates), 0, level)


def _waiting_plot(
    fit: Fit | WaitingTimes,
    until: int | None,
    level: float | None,
    ax: Axes | None,
    of_hazard: bool,
) -> Axes:
    members, ax = list(members_of(fit, WaitingTimes)), axes_for(ax)
    members = [member for member in members if len(_observed_hazard(member.data)[0])]
    last = max((float(_observed_hazard(member.data)[0][-1]) for member in members), default=1)
    end, long = max(2 * last if until is None else static_size("until", until, 1), last), last > 200
    x = whole_points(1, end, np.geomspace) if long else whole_points(int(of_hazard), end)
    for member in members:
        (_draw_hazard if of_hazard else _draw_survival)(ax, member, x, long, level)
    if long:
        ax.set_xscale("log")
        ax.set_yscale("log")
        heights = np.concatenate([[1], *(line.get_ydata() for line in ax.lines)])
        ax.set_ylim(heights[heights > 0].min() / 3, 1.1)  # a band may reach down to 0
    else:
        ax.set(xlim=(0, end), ylim=(0, None if of_hazard else 1.02))
        ax.locator_params("x", integer=True)
    label = "chance of the event, if still waiting" if of_hazard else "share still waiting"
    return finish(ax, "period", label, members, legend_keys(members, level, DOTS))


def survival(
    fit: Fit | WaitingTimes,
    ax: Axes | None = None,
    *,
    until: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """The share still waiting: as observed, by the fitted model, and by `forecast` with its band.

    Args:
        fit: One fit or a batch of up to ten; or only their data.
        ax: The axes to draw on; by default new ones.
        until: The last period of the forecast; by default twice the last one observed.
        level: That of the pointwise band, or None for no band.
    """
    return _waiting_plot(fit, until, level, ax, of_hazard=False)


def hazard(
    fit: Fit | WaitingTimes,
    ax: Axes | None = None,
    *,
    until: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """The observed, the fitted and the forecast hazard, with `survival`'s arguments."""
    return _waiting_plot(fit, until, level, ax, of_hazard=True)
