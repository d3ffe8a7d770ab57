"""Pictures of species and records."""

from collections.abc import Iterator

import numpy as np

from hbjax._core.checks import static_size
from hbjax.data import Abundances, Sequences
from hbjax.inference import Fit, expected_after, progress
from hbjax.models import HarmonicTrials
from hbjax.plot._axes import (
    BAND,
    DOTS,
    GREY,
    Axes,
    Style,
    axes_for,
    draw_curve,
    finish,
    legend_keys,
    members_of,
    whole_points,
)
from hbjax.special import log_rising_ratio


def _success_steps(data: Sequences) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for length, times in zip(*(np.asarray(x[:50]) for x in data._hits()[:2]), strict=True):
        times = times[np.isfinite(times)]
        yield np.append(times, length), np.append(np.arange(1, len(times) + 1), len(times))


def _rarefaction(data: Abundances, draws: np.ndarray) -> np.ndarray:
    """The species expected in a random subsample of the longest replicate."""
    n, _, sizes, species = (x[np.argmax(data._spectrum().draws)] for x in data._spectrum())
    sizes = sizes[None]
    left = n - draws[:, None] - sizes + 1
    absent = np.exp(log_rising_ratio(np.maximum(left, 1), draws[:, None], sizes)) * (left >= 1)
    return (1 - absent) @ species


def accumulation(
    fit: Fit, ax: Axes | None = None, *, more: int | None = None, level: float | None = 0.95
) -> Axes:
    """The species or successes against the draws, extrapolated by `more` (or as many again).

    Abundances have no order, so their observed curve is the mean over all orders.
    """
    members, ax = list(members_of(fit, Abundances, Sequences)), axes_for(ax)
    observed: Style = {"lw": 4, "alpha": 0.4}
    for member, colour, _ in members:
        n, k = map(float, progress(member.data))
        x = whole_points(0, n)
        ahead = whole_points(0, n if more is None else static_size("more", more, 1))
        if isinstance(member.data, Abundances):
            ax.plot(x, _rarefaction(member.data, x), color=colour, **observed)
        else:
            for steps in _success_steps(member.data):
                ax.step(*steps, where="post", color=colour, **observed)
        ax.plot(x, member.model.count(x).mean(), color=colour)
        total = lambda model, m=member, k=k, ahead=ahead: k + expected_after(model, m.data, ahead)
        draw_curve(ax, (member, colour, None), total, n + ahead, n, level)
    ax.set(xlim=(0, None), ylim=(0, None))
    names = ("draws", "species") if isinstance(fit.data, Abundances) else ("trials", "successes")
    return finish(ax, *names, members, legend_keys(level, observed))


def spectrum(fit: Fit, ax: Axes | None = None) -> Axes:
    """The number of species of each abundance, observed and expected; large ones are averaged."""
    members, ax = list(members_of(fit, Abundances)), axes_for(ax)
    for member, colour, _ in members:
        draws, _, sizes, species = map(np.ravel, member.data._spectrum())
        top = max(sizes.max(), 2)
        edges = np.unique(np.floor(1.3 ** np.arange(np.log(top + 1) / np.log(1.3) + 1)))
        density = np.histogram(sizes, edges - 0.5, weights=species)[0] / np.diff(edges)
        middles = np.sqrt(edges[:-1] * (edges[1:] - 1))
        ax.plot(middles[density > 0], density[density > 0], color=colour, **DOTS)
        x = whole_points(1, top, np.geomspace)
        expected = member.model.expected_spectrum(draws[:, None], x[None])
        ax.plot(x, np.sum(expected, axis=0), color=colour)
    ax.set_xscale("log")
    ax.set_yscale("log", nonpositive="mask")
    keys = {"observed": DOTS, "expected": {}}
    return finish(ax, "abundance", "species of that abundance", members, keys)


def records(data: Sequences | Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """The number of records so far, against the pointwise band of an iid series."""
    data = data.data if isinstance(data, Fit) else data  # type: ignore[assignment]
    members, ax = list(members_of(data, Sequences)), axes_for(ax)
    longest = max([np.max(member._hits().length) for member, _, _ in members], default=2)
    x = whole_points(1, longest, np.geomspace)
    law = HarmonicTrials(1.0, 0.0).count(x)
    lower, upper = law.ppf(np.array([[1 - level], [1 + level]]) / 2)
    ax.fill_between(x, lower, upper, step="post", color=GREY, alpha=0.2, lw=0)
    ax.plot(x, law.mean(), color=GREY, ls="--")
    for member, colour, _ in members:
        for steps in _success_steps(member):
            ax.step(*steps, where="post", color=colour, lw=2)
    ax.set(xscale="log", ylim=(0, None))
    ax.locator_params("y", integer=True)
    keys: dict[str, Style] = {"observed": {"lw": 2, "color": "C0"}, "mean if iid": {"ls": "--"}}
    keys[f"{level:.0%} of iid series"] = BAND
    return finish(ax, "length of the series", "records so far", members, keys)
