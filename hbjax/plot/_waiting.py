"""Pictures of waiting times."""

import numpy as np

from hbjax._core.checks import static_size
from hbjax.data import WaitingTimes
from hbjax.inference import Fit
from hbjax.plot._axes import (
    DOTS,
    Axes,
    axes_for,
    draw_curve,
    finish,
    legend_keys,
    members_of,
    whole_points,
)


def _observed_hazard(data: WaitingTimes) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The trials at which something was seen, the successes and those at risk, and the last."""
    exposure = data._exposure()
    index, where = np.unique(exposure.index, return_inverse=True)
    successes = np.bincount(where, exposure.successes)
    at_risk = successes + np.bincount(where, exposure.failures)
    if exposure.ends is not None:
        order = np.argsort(exposure.ends)
        longer = np.append(np.cumsum(np.asarray(exposure.runs)[order][::-1])[::-1], 0)
        at_risk += longer[np.searchsorted(np.asarray(exposure.ends)[order], index, side="right")]
    seen = at_risk > 1e-9 * at_risk.max()
    return index[seen] + 1, successes[seen], at_risk[seen], float(exposure.last_index()) + 1


def _pooled_hazard(data: WaitingTimes, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Between doublings, for long waits, whose single trials have too few events."""
    edges = np.unique(np.append(np.floor(2 ** np.arange(0, np.log2(last), 0.5)), last + 1)) - 1
    counts = data._exposure().successes_before, data._exposure().failures_before
    events, failures = (np.diff([float(count(edge)) for edge in edges]) for count in counts)
    seen = events > 0
    return np.sqrt((edges[:-1] + 1) * edges[1:])[seen], events[seen] / (events + failures)[seen]


def _dots(data: WaitingTimes, of_hazard: bool, long: bool) -> tuple[np.ndarray, np.ndarray]:
    trial, successes, at_risk, last = _observed_hazard(data)
    if of_hazard and long:
        return _pooled_hazard(data, last)
    values = successes / at_risk if of_hazard else np.cumprod(1 - successes / at_risk)
    if not long:
        return trial, values
    places = np.searchsorted(trial, np.geomspace(1, trial[-1], 300))
    shown = np.unique(places.clip(0, len(trial) - 1))
    return trial[shown], values[shown]


def _waiting_plot(
    fit: Fit, until: int | None, level: float | None, ax: Axes | None, of_hazard: bool
) -> Axes:
    members, ax = list(members_of(fit, WaitingTimes)), axes_for(ax)
    seen = [_observed_hazard(member.data)[3] for member, _, _ in members]
    last = max(seen, default=1)
    end, long = max(2 * last if until is None else static_size("until", until, 1), last), last > 200
    x = whole_points(1, end, np.geomspace) if long else whole_points(int(of_hazard), end)
    fn = (lambda m: m.probability(x)) if of_hazard else (lambda m: m.first_success().sf(x))
    for member, observed in zip(members, seen, strict=True):
        ax.plot(*_dots(member[0].data, of_hazard, long), color=member[1], **DOTS)
        draw_curve(ax, member, fn, x, observed, level)
    if long:
        ax.set_xscale("log")
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set(xlim=(0, end), ylim=(0, None if of_hazard else 1.02))
        ax.locator_params("x", integer=True)
    label = "chance of the event, if still waiting" if of_hazard else "share still waiting"
    return finish(ax, "period", label, members, legend_keys(level))


def survival(
    fit: Fit, ax: Axes | None = None, *, until: int | None = None, level: float | None = 0.95
) -> Axes:
    """The Kaplan-Meier and the fitted survival of waiting times, with a band and a forecast.

    Args:
        fit: One fit, or a batch of up to ten.
        ax: The axes to draw on; by default new ones.
        until: The last period of the forecast; by default twice the last one observed.
        level: That of the pointwise confidence band, or None for no band.
    """
    return _waiting_plot(fit, until, level, ax, of_hazard=False)


def hazard(
    fit: Fit, ax: Axes | None = None, *, until: int | None = None, level: float | None = 0.95
) -> Axes:
    """The observed and the fitted hazard of waiting times, with `survival`'s arguments."""
    return _waiting_plot(fit, until, level, ax, of_hazard=True)
