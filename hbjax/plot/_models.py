"""Pictures of a likelihood, and of the walk."""

from __future__ import annotations

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.types import Numbers
from hbjax._solver import Status
from hbjax.inference import Fit, loglik
from hbjax.models import Weighted
from hbjax.plot._axes import GREY, MAX_CURVES, Axes, Style, axes_for, finish


def likelihood(fit: Fit, ax: Axes | None = None) -> Axes:
    """The log-likelihood of one data set over the simplex, with the maximum marked.

    A third parameter is held at its estimate.
    """
    if not isinstance(fit.model, Weighted):
        raise TypeError(f"{type(fit.model).__name__} has no simplex to draw")
    if fit.batch_shape or fit.status > Status.DEGENERATE or fit.model.w1 <= 0:
        raise ValueError("this plot needs one fit with an estimate and w1 > 0; pick one, as fit[0]")
    ax = axes_for(ax)
    theta = np.asarray(fit.theta)
    # The grid is in (theta1, w1 / w), and is finer about the maximum.
    near = 0.3 * np.linspace(-1, 1, 61) ** 3
    centres = theta[0], float(fit.model.w1 / fit.model.w)
    axis = lambda centre: np.sort(np.append(np.linspace(0, 1, 80), centre + near))
    first, share = np.clip(np.meshgrid(*map(axis, centres)), 1e-6, 1 - 1e-6)
    w = 1 / first - 1
    models = fit.model._replace(w1=w * share, w2=w * (1 - share))
    fall = np.asarray(fit.loglik - loglik(models, fit.data))
    levels = [0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]
    colours = optional("matplotlib.colors", "plot").BoundaryNorm(levels, 256, extend="max")
    style: Style = {"norm": colours, "cmap": "viridis_r", "extend": "max"}
    shading = ax.contourf(first, (1 - first) * share, fall.clip(0, 1e6), levels, **style)
    ax.figure.colorbar(shading, ax=ax, label="log-likelihood below the maximum", format="%g")
    ax.plot([0, 1, 0, 0], [0, 0, 1, 0], color=GREY, lw=1)
    mark: Style = {"marker": "*", "ms": 13, "color": "red", "mec": "white", "ls": "none"}
    ax.plot(*theta, clip_on=False, zorder=5, **mark)
    ax.text(0.53, 0.53, "$w_2 = 0$", rotation=-45, ha="center", va="center")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    names = r"$\theta_1 = 1/(w+1)$", r"$\theta_2 = w_1/(w+1)$"
    return finish(ax, *names, [], {"maximum": mark}, beside=False)  # that corner is empty


def paths(states: Numbers, ax: Axes | None = None) -> Axes:
    """Paths of the walk with disasters, as `DisasterWalk.sample` gives them, with their maxima."""
    rows = np.asarray(states, float)
    if rows.ndim == 0 or rows[..., :1].size > MAX_CURVES:
        raise ValueError(f"states has shape {rows.shape}, but must hold 1 to {MAX_CURVES} paths")
    ax = axes_for(ax)
    for i, path in enumerate(rows.reshape(-1, rows.shape[-1])):
        ax.plot(path, color=f"C{i}", lw=1)
        ax.plot(np.fmax.accumulate(path), color=f"C{i}", lw=1, ls=":")
    ax.set(xlim=(0, rows.shape[-1] - 1), ylim=(0, None))
    return finish(ax, "step", "state", [], {"path": {"lw": 1}, "maximum so far": {"ls": ":"}})
