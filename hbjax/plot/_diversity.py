"""Curves of rarefaction and extrapolation, as Chao et al. (2014) draw them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbjax import forecasting
from hbjax._core.extras import optional
from hbjax._core.labels import one_for_each, row_names
from hbjax.data import Abundances, Incidences, SpeciesData, factorize, lacks_singletons, unit_of
from hbjax.plot._axes import BAND, DOTS, MAX_CURVES, Axes, PlotMember, Style, axes_for, finish, note

# The sizes on a curve, as shares of its sample's size. They crowd near 0, where it is steep.
_WITHIN = np.linspace(0, 1, 24) ** 2
_BEYOND = np.linspace(1, 2, 9)[1:]
_LAST_WITHIN = len(_WITHIN) - 1
# The usual names of the Hill numbers of these orders.
ORDER_NAMES: dict[float, str] = {0: "species", 1: "Shannon", 2: "Simpson"}


def _axis_name(q: float) -> str:
    if q not in ORDER_NAMES:
        return f"diversity (q = {q:g})"
    name = ORDER_NAMES[q] if q == 0 else f"{ORDER_NAMES[q]} diversity"
    return f"{name} (q = {q:g})"


def _colours(data: SpeciesData, groups: Any) -> tuple[list[Any], list[PlotMember]]:
    """The colour of each sample, and the legend's entries."""
    count = int(np.prod(data.batch_shape))
    if groups is not None:
        codes, names = factorize("groups", one_for_each("groups", groups, data.labels, count))
    elif data.batch_shape and count <= MAX_CURVES:
        codes = np.arange(count)
        names = tuple(row_names(data))
    else:
        return ["C0"] * count, []
    palette: Any = [f"C{i}" for i in range(MAX_CURVES)]
    if len(names) > MAX_CURVES:
        palette = optional("matplotlib", "plot").colormaps["turbo"](np.linspace(0, 1, len(names)))
    entries = [PlotMember.for_legend(palette[i], str(name)) for i, name in enumerate(names)]
    return [palette[code] for code in codes], entries


def _curves(data: Any, q: float, by: str, level: float) -> list[np.ndarray]:
    """The x, the estimate and its limits, each with a row for each sample."""
    shares = np.append(_WITHIN, _BEYOND)
    sizes = np.maximum(np.round(np.multiply.outer(shares, np.nan_to_num(data.size))), 1)
    found = forecasting.diversity(data, q, size=sizes, level=level)
    x = sizes
    if by == "coverage":  # its limits are wider, since the coverage is itself estimated
        x = np.asarray(found.coverage, float)
        usable = np.clip(np.nan_to_num(x), 1e-6, 1)
        at_coverage = forecasting.diversity(data, q, coverage=usable, level=level)
        found = found._replace(lower=at_coverage.lower, upper=at_coverage.upper)
    return [np.reshape(values, (len(shares), -1)).T for values in (x, *found)]


def diversity(
    data: Abundances | Incidences,
    ax: Axes | None = None,
    *,
    q: float = 0,
    by: str = "size",
    groups: Any = None,
    level: float | None = 0.95,
) -> Axes:
    """Draw each sample's diversity against its size or its coverage, up to twice its size.

    A dot marks the sample. The curve is solid where it is rarefied, and dashed where it is
    extrapolated. Hundreds of samples are drawn more faintly.

    Args:
        data: One sample or a batch.
        ax: The axes to draw on; by default new ones.
        q: The order of the Hill number, as in `hb.diversity`: 0 counts the species.
        by: What the horizontal axis shows: "size" or "coverage".
        groups: Each sample's group, as in `hypothesis.group_test`. Each group has a colour. Without
            them, up to ten samples have one each.
        level: The coverage of the pointwise bands, or None for no bands.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> diversity(hb.datasets.gene_discovery(), ax, q=1, by="coverage").get_ylabel()
        'Shannon diversity (q = 1)'
    """
    if by not in ("size", "coverage"):
        raise ValueError(
            f"by is {by!r}, but must be 'size' or 'coverage'; for colours, see groups="
        )
    if np.ndim(q):
        raise ValueError("a picture shows one order; give each its own axes")
    if not isinstance(data, SpeciesData):
        raise TypeError(f"this plot is for Abundances or Incidences, not {type(data).__name__}")
    colours, entries = _colours(data, groups)
    x, estimate, lower, upper = _curves(data, q, by, level or 0.95)

    ax = axes_for(ax)
    collections = optional("matplotlib.collections", "plot")
    boldness = min(1, (MAX_CURVES / len(colours)) ** 0.5)  # many curves are drawn faintly
    if level:
        # A band's outline runs forward along the lower limit, and back along the upper one.
        outlines = np.stack([np.hstack([x, x[:, ::-1]]), np.hstack([lower, upper[:, ::-1]])], -1)
        known = [outline[np.isfinite(outline).all(axis=1)] for outline in outlines]
        shading: Style = {"facecolors": colours, "linewidths": 0, "alpha": 0.2 * boldness}
        ax.add_collection(collections.PolyCollection(known, **shading))
    points = np.stack([x, estimate], axis=-1)
    stroke: Style = {"colors": colours, "linewidths": 0.5 + 1.5 * boldness, "alpha": boldness**0.3}
    ax.add_collection(collections.LineCollection(points[:, : _LAST_WITHIN + 1], **stroke))
    ax.add_collection(collections.LineCollection(points[:, _LAST_WITHIN:], ls="--", **stroke))
    sample = points[:, _LAST_WITHIN]
    ax.scatter(sample[:, 0], sample[:, 1], s=45 * boldness, color=colours, zorder=3, linewidths=0)
    ax.autoscale_view()
    ax.set(xlim=(0, 1.02 if by == "coverage" else None), ylim=(0, None))
    if np.any(lacks_singletons(data)):
        note(ax, "Some samples lack singletons: their curves level off too soon.")

    keys: dict[str, Style] = {"sample": DOTS, "rarefied": {}, "extrapolated": {"ls": "--"}}
    keys |= {f"{100 * level:g}% limits": BAND} if level else {}
    x_label = unit_of(data) if by == "size" else "coverage"
    return finish(ax, x_label, _axis_name(q), entries, keys)
