"""Pictures of species."""

from __future__ import annotations

from typing import Any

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
    PlotMember,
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
_USUAL_DRAWS = 1000  # how far a model without data is drawn
_BIN_RATIO = 1.3  # of each bin's edge to the one before, in a spectrum


def _draw_sample(ax: Axes, member: PlotMember, ahead: np.ndarray, level: float | None) -> None:
    """Draw a sample of species, rarefied up to its size and forecast for `ahead` more draws."""
    data = transformed(member.data, SpeciesForm.longest_replicate)
    if form_of(member.data).replicates > 1:
        note(ax, "Of pooled samples, only the largest is shown.")
    draws = float(data.size)
    species = float(data.n_species)
    within = whole_points(0, draws)
    sizes = np.append(within, draws + ahead)
    ax.plot(within, data.rarefy(within), color=member.colour, **_OBSERVED)

    def fitted(model: Any) -> np.ndarray:
        so_far = model.count(within).mean()
        return np.append(so_far, species + forecast(model.after(draws, species), ahead).estimate)

    draw_fitted(ax, member, sizes, fitted)
    figures = np.array(list(compare_sites(data, sizes, level or 0.95)))
    if member.forecaster is not member.data:
        new_species = np.array(list(forecast(member.forecaster, ahead, level or 0.95)))
        figures[:, len(within) :] = species + new_species
    draw_forecast(ax, member, sizes, figures, draws, level)
    if lacks_singletons(data):
        note(ax, "A sample that lacks its singletons has no forecast.")


def _draw_sequence(ax: Axes, member: PlotMember, ahead: np.ndarray, level: float | None) -> None:
    if member.source is None:
        raise TypeError("Sequences are forecast by their model, so pass a fit of them")
    trials, successes, _ = map(float, Progress.of(member.data))
    x = whole_points(0, trials)
    draw_steps(ax, member, _OBSERVED)
    draw_fitted(ax, member, x, lambda model: model.count(x).mean())
    totals = (successes + new for new in forecast(member.source, ahead, level or 0.95))
    draw_forecast(ax, member, trials + ahead, totals, trials, level)
    note(ax, "The forecast is the fitted model's, and its limits trust that model.")


def _draw_model(ax: Axes, member: PlotMember, ahead: np.ndarray, level: float | None) -> None:
    draw_forecast(ax, member, ahead, forecast(member.forecaster, ahead), 0, None)


def _unit_of(members: list[PlotMember]) -> str:
    return "units" if any(isinstance(member.data, Incidences) for member in members) else "draws"


def accumulation(
    fit: AnySource,
    ax: Axes | None = None,
    *,
    more: int | None = None,
    level: float | None = 0.95,
) -> Axes:
    """Draw the species against the draws, or the successes against the trials, with a forecast.

    Args:
        fit: Any source of species, or a fit or a posterior of `Sequences`. Data of species have no
            order, so their curve and its band come from `compare_sites`. A fit is drawn beside
            them.
        ax: The axes to draw on; by default new ones.
        more: The further draws or units; by default as many again, or 1,000 for a model alone.
        level: The coverage of the pointwise band, or None for no band.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> accumulation(hb.datasets.gene_discovery(), ax, more=500).get_xlabel()
        'draws'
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


def _binned(abundances: np.ndarray, species: np.ndarray, top: float) -> tuple[np.ndarray, ...]:
    """The middle of each bin that has species, and its mean number of species per abundance.

    The bins widen geometrically up to the abundance `top`, so the first hold one abundance each.
    """
    powers = np.arange(np.log(top + 1) / np.log(_BIN_RATIO) + 1)
    edges = np.unique(np.floor(_BIN_RATIO**powers))
    density = np.histogram(abundances, edges - 0.5, weights=species)[0] / np.diff(edges)
    middles = np.sqrt(edges[:-1] * (edges[1:] - 1))
    return middles[density > 0], density[density > 0]


def spectrum(fit: AnySource, ax: Axes | None = None) -> Axes:
    """Draw how many species were seen once, twice and so on, on logarithmic axes.

    Large abundances are averaged in bins. A fit adds a line for what its model expects.

    Args:
        fit: Up to ten samples of `Abundances` or `Incidences`, or a fit or a posterior of them.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> spectrum(hb.datasets.gene_discovery(), ax).get_xlabel()
        'abundance'
    """
    members = list(members_of(fit, Abundances, Incidences))
    ax = axes_for(ax)
    for member in members:
        draws, abundances, species = map(np.ravel, form_of(member.data).tallies())
        top = max(abundances.max(), 2)
        ax.plot(*_binned(abundances, species, top), color=member.colour, **DOTS)
        if member.source is not None:
            x = whole_points(1, top, np.geomspace)
            expected = member.source.model.expected_spectrum(draws[:, None], x[None])
            ax.plot(x, np.sum(expected, axis=0), color=member.colour)
    ax.set_xscale("log")
    ax.set_yscale("log", nonpositive="mask")
    if _unit_of(members) == "units":
        return finish(ax, "units with the species", "species", members, {"observed": DOTS})
    keys = {"observed": DOTS}
    if any(member.source is not None for member in members):
        keys["expected"] = {}
    return finish(ax, "abundance", "species of that abundance", members, keys)
