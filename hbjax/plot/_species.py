"""Pictures of species."""

import numpy as np

from hbjax._core.checks import static_size
from hbjax.data import Abundances, Sequences
from hbjax.forecasting import forecast
from hbjax.inference import Fit, expected_after, progress
from hbjax.plot._axes import (
    DOTS,
    Axes,
    Member,
    Style,
    axes_for,
    draw_fitted,
    draw_forecast,
    finish,
    legend_keys,
    members_of,
    note,
    whole_points,
)
from hbjax.plot._records import draw_steps

_OBSERVED: Style = {"lw": 4, "alpha": 0.4}


def _draw_sample(ax: Axes, member: Member, ahead: np.ndarray, level: float | None) -> None:
    data = member.data._longest_replicate()
    if member.data._replicates > 1:
        note(ax, "Of pooled samples, only the largest is shown.")
    n, k = float(data.size), float(data.n_species)
    x = whole_points(0, n)
    ax.plot(x, data.rarefy(x), color=member.colour, **_OBSERVED)
    later = lambda model: k + expected_after(model, data, ahead)
    fitted = lambda model: np.append(model.count(x).mean(), later(model))
    draw_fitted(ax, member, np.append(x, n + ahead), fitted)
    totals = (k + new for new in forecast(data, ahead, level or 0.95))
    draw_forecast(ax, member, n + ahead, totals, n, level)


def _draw_sequence(ax: Axes, member: Member, ahead: np.ndarray, level: float | None) -> None:
    if member.fit is None:
        raise TypeError("Sequences are forecast by their model, so pass a fit of them")
    n, k = map(float, progress(member.data))
    x = whole_points(0, n)
    draw_steps(ax, member, _OBSERVED)
    draw_fitted(ax, member, x, lambda model: model.count(x).mean())
    total = lambda model: k + expected_after(model, member.data, ahead)
    figures = member.fit.predict(total, level) if level else [total(member.fit.model)] * 3
    draw_forecast(ax, member, n + ahead, figures, n, level)
    note(ax, "The forecast is the fitted model's, and its limits trust that model.")


def accumulation(
    fit: Fit | Abundances,
    ax: Axes | None = None,
    *,
    more: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """The species or successes against the draws, extrapolated by `more` (or as many again).

    Abundances have no order, so their observed curve is `rarefy`. They are continued by
    `forecast`, and need no fit. Sequences are continued by their fit.
    """
    members, ax = list(members_of(fit, Abundances, Sequences)), axes_for(ax)
    unordered = isinstance(fit.data if isinstance(fit, Fit) else fit, Abundances)
    for member in members:
        end = float(progress(member.data)[0]) if more is None else static_size("more", more, 1)
        (_draw_sample if unordered else _draw_sequence)(ax, member, whole_points(0, end), level)
    ax.set(xlim=(0, None), ylim=(0, None))
    names = ("draws", "species") if unordered else ("trials", "successes")
    return finish(ax, *names, members, legend_keys(members, level, _OBSERVED))


def spectrum(fit: Fit, ax: Axes | None = None) -> Axes:
    """The number of species of each abundance, observed and expected; large ones are averaged."""
    members, ax = list(members_of(fit, Abundances)), axes_for(ax)
    for data, one, colour, _ in members:
        draws, _, sizes, species = map(np.ravel, data._spectrum())
        top = max(sizes.max(), 2)
        edges = np.unique(np.floor(1.3 ** np.arange(np.log(top + 1) / np.log(1.3) + 1)))
        density = np.histogram(sizes, edges - 0.5, weights=species)[0] / np.diff(edges)
        middles = np.sqrt(edges[:-1] * (edges[1:] - 1))
        ax.plot(middles[density > 0], density[density > 0], color=colour, **DOTS)
        x = whole_points(1, top, np.geomspace)
        if one is not None:
            expected = one.model.expected_spectrum(draws[:, None], x[None])
            ax.plot(x, np.sum(expected, axis=0), color=colour)
    ax.set_xscale("log")
    ax.set_yscale("log", nonpositive="mask")
    keys = {"observed": DOTS, "expected": {}}
    return finish(ax, "abundance", "species of that abundance", members, keys)
