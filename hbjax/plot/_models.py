"""Pictures of a likelihood, and of the walk."""

from __future__ import annotations

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.types import Numbers
from hbjax._solver import Status
from hbjax.inference import Fit, loglik
from hbjax.models import Weighted
from hbjax.plot._axes import GREY, MAX_CURVES, Axes, Style, axes_for, finish

# The contours, as falls of the log-likelihood from its maximum.
_CONTOURS = [0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]


def _grid_line(centre: float) -> np.ndarray:
    """Points from 0 to 1, with more of them near `centre`, where a large sample's peak is thin."""
    offsets = 0.3 * np.linspace(-1, 1, 61) ** 3
    return np.sort(np.append(np.linspace(0, 1, 80), centre + offsets))


def likelihood(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw the log-likelihood of one data set over all weights, and mark the maximum.

    The axes are theta1 = 1 / (w + 1) and theta2 = w1 / (w + 1), where w = w1 + w2. They put all
    weights into one triangle. A third parameter is held at its estimate.

    Args:
        fit: The fit of one data set, by a model with the weights w1 and w2.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
        >>> ax = likelihood(fit, matplotlib.figure.Figure().subplots())
        >>> ax.get_legend().get_texts()[0].get_text()
        'maximum'
    """
    if not isinstance(fit.model, Weighted):
        raise TypeError(f"{type(fit.model).__name__} has no simplex to draw")
    if fit.batch_shape or fit.status > Status.DEGENERATE or fit.model.w1 <= 0:
        raise ValueError("this plot needs one fit with an estimate and w1 > 0; pick one, as fit[0]")
    ax = axes_for(ax)
    theta = np.asarray(fit.theta)
    # The triangle is a square in theta1 and the share w1 / w, so the grid is laid out in these.
    lines = _grid_line(theta[0]), _grid_line(float(fit.model.w1 / fit.model.w))
    theta1, share = np.clip(np.meshgrid(*lines), 1e-6, 1 - 1e-6)
    theta2 = (1 - theta1) * share
    w = 1 / theta1 - 1
    models = fit.model._replace(w1=w * share, w2=w * (1 - share))
    fall = np.asarray(fit.loglik - loglik(models, fit.data))

    colours = optional("matplotlib.colors", "plot").BoundaryNorm(_CONTOURS, 256, extend="max")
    style: Style = {"norm": colours, "cmap": "viridis_r", "extend": "max"}
    shading = ax.contourf(theta1, theta2, fall.clip(0, 1e6), _CONTOURS, **style)
    ax.figure.colorbar(shading, ax=ax, label="log-likelihood below the maximum", format="%g")
    ax.plot([0, 1, 0, 0], [0, 0, 1, 0], color=GREY, lw=1)  # the triangle's outline
    mark: Style = {"marker": "*", "ms": 13, "color": "red", "mec": "white", "ls": "none"}
    ax.plot(*theta, clip_on=False, zorder=5, **mark)
    ax.text(0.53, 0.53, "$w_2 = 0$", rotation=-45, ha="center", va="center")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    names = r"$\theta_1 = 1/(w+1)$", r"$\theta_2 = w_1/(w+1)$"
    return finish(ax, *names, [], {"maximum": mark}, beside=False)  # that corner is empty


def paths(states: Numbers, ax: Axes | None = None) -> Axes:
    """Draw paths of the walk with disasters, each with its running maximum.

    Args:
        states: Up to ten paths, with the steps on the last axis, as from `DisasterWalk.sample`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> import matplotlib.figure
        >>> paths([0, 1, 2, 0, 1], matplotlib.figure.Figure().subplots()).get_ylabel()
        'state'
    """
    rows = np.asarray(states, float)
    if rows.ndim == 0 or rows[..., :1].size > MAX_CURVES:
        raise ValueError(f"states has shape {rows.shape}, but must hold 1 to {MAX_CURVES} paths")
    ax = axes_for(ax)
    for i, path in enumerate(rows.reshape(-1, rows.shape[-1])):
        ax.plot(path, color=f"C{i}", lw=1)
        ax.plot(np.fmax.accumulate(path), color=f"C{i}", lw=1, ls=":")
    ax.set(xlim=(0, rows.shape[-1] - 1), ylim=(0, None))
    return finish(ax, "step", "state", [], {"path": {"lw": 1}, "maximum so far": {"ls": ":"}})
