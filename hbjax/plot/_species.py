"""Pictures of species."""

from __future__ import annotations

import numpy as np

from hbjax._core.checks import static_size
from hbjax.data import (
    Abundances,
    Incidences,
    Sequences,
    SpeciesData,
    SpeciesForm,
    form_of,
    lacks_singletons,
    transformed,
)
from hbjax.forecasting import AnySource, compare_sites, forecast
from hbjax.inference import Progress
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
_USUAL_DRAWS = 1000


def _draw_sample(ax: Axes, member: Member, ahead: np.ndarray, level: float | None) -> None:
    data = transformed(member.data, SpeciesForm.longest_replicate)
    if form_of(member.data).replicates > 1:
        note(ax, "Of pooled samples, only the largest is shown.")
    n = float(data.size)
    k = float(data.n_species)
    x = whole_points(0, n)
    ax.plot(x, data.rarefy(x), color=member.colour, **_OBSERVED)
    later = lambda model: k + forecast(model.after(n, k), ahead).estimate
    fitted = lambda model: np.append(model.count(x).mean(), later(model))
    draw_fitted(ax, member, np.append(x, n + ahead), fitted)
    sizes = np.append(x, n + ahead)
    figures = np.array(list(compare_sites(data, sizes, level or 0.95)))
    if member.forecaster is not member.data:
        figures[:, len(x) :] = k + np.array(list(forecast(member.forecaster, ahead, level or 0.95)))
    draw_forecast(ax, member, sizes, figures, n, level)
    if lacks_singletons(data):
        note(ax, "A sample that lacks its singletons has no forecast.")


def _draw_sequence(ax: Axes, member: Member, ahead: np.ndarray, level: float | None) -> None:
    if member.source is None:
        raise TypeError("Sequences are forecast by their model, so pass a fit of them")
    n, k, _ = map(float, Progress.of(member.data))
    x = whole_points(0, n)
    draw_steps(ax, member, _OBSERVED)
    draw_fitted(ax, member, x, lambda model: model.count(x).mean())
    totals = (k + new for new in forecast(member.source, ahead, level or 0.95))
    draw_forecast(ax, member, n + ahead, totals, n, level)
    note(ax, "The forecast is the fitted model's, and its limits trust that model.")


def _draw_model(ax: Axes, member: Member, ahead: np.ndarray, level: float | None) -> None:
    draw_forecast(ax, member, ahead, forecast(member.forecaster, ahead), 0, None)


def _unit_of(members: list[Member]) -> str:
    return "units" if any(isinstance(member.data, Incidences) for member in members) else "draws"


def accumulation(
    fit: AnySource,
    ax: Axes | None = None,
    *,
    more: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """The species or successes against the draws, and their `forecast` with its band.

    Args:
        fit: Any source of species, or a fit or a posterior of `Sequences`. Data of species have no
            order, so their curve and its band are those of `compare_sites`. A fit is drawn beside
            them.
        ax: The axes to draw on; by default new ones.
        more: The further draws or units; by default as many again, or 1,000 for a model alone.
        level: That of the pointwise band, or None for no band.
    """
    members = list(members_of(fit, Abundances, Incidences, Sequences, waits=False))
    ax = axes_for(ax)
    for member in members:
        if member.data is None:
            draw = _draw_model
            so_far = _USUAL_DRAWS
        elif isinstance(member.data, SpeciesData):
            draw = _draw_sample
            so_far = int(transformed(member.data, SpeciesForm.longest_replicate).size)
        else:
            draw = _draw_sequence
            so_far = int(Progress.of(member.data).trials)
        end = so_far if more is None else static_size("more", more, 1)
        draw(ax, member, whole_points(0, end), level)
    ax.set(xlim=(0, None), ylim=(0, None))
    ordered = any(isinstance(member.data, Sequences) for member in members)
    names = ("trials", "successes") if ordered else (_unit_of(members), "species")
    return finish(ax, *names, members, legend_keys(members, level, _OBSERVED))


def spectrum(fit: AnySource, ax: Axes | None = None) -> Axes:
    """The number of species of each abundance, observed and expected; large ones are averaged."""
    members = list(members_of(fit, Abundances, Incidences))
    ax = axes_for(ax)
    for data, one, colour, *_ in members:
        draws, sizes, species = map(np.ravel, form_of(data).tallies())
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
    if _unit_of(members) == "units":
        return finish(ax, "units with the species", "species", members, {"observed": DOTS})
    return finish(ax, "abundance", "species of that abundance", members, keys)
