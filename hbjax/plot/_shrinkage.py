"""What a posterior does to each data set's own estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hbjax._core.types import Numbers
from hbjax._parametric import space_of
from hbjax.bayes import Posterior
from hbjax.data import WaitingTimes, unit_of
from hbjax.inference import fit
from hbjax.plot._axes import DOTS, GREY, Axes, Style, axes_for, finish, note

_MOST_SETS = 200  # more would cover each other, and each needs a fit of its own
_HORIZON = 24  # of the default figure for waiting times: two years of months
_LOG_AXIS_RATIO = 30  # sizes that differ by more than this factor get a logarithmic axis
_OWN: Style = DOTS | {"mfc": "none", "color": GREY}
_SHRUNKEN: Style = DOTS | {"color": "C0"}


def _default_figure(result: Posterior) -> tuple[Callable[[Any], Numbers], str]:
    """The function of a model to draw if the user gives none, and its label."""
    if isinstance(result.data, WaitingTimes):
        return lambda m: m.first_success().sf(_HORIZON), f"share left after {_HORIZON} periods"
    name = [name for name in space_of(result.model).names if name not in result.fixed][-1]
    return lambda model: getattr(model, name), name


def shrinkage(
    result: Posterior,
    ax: Axes | None = None,
    *,
    fn: Callable[[Any], Numbers] | None = None,
    label: str = "estimate",
) -> Axes:
    """Draw how far a posterior moves each data set from its own fit, against the set's size.

    Args:
        result: The posterior of a batch with one axis. At most 200 of its data sets are shown.
        ax: The axes to draw on; by default new ones.
        fn: A function from a model to the number to draw. By default it is the share still waiting
            after 24 periods, or for other data the last free parameter.
        label: What to call `fn` on the axis.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb, matplotlib.figure
        >>> cohorts = hb.WaitingTimes.from_survivors([[10, 4, 3], [200, 130, 100]])
        >>> found = hb.posterior(hb.HarmonicTrials, cohorts, prior=lambda m: 0.0, fixed={"w": 1})
        >>> shrinkage(found, matplotlib.figure.Figure().subplots()).get_ylabel()
        'share left after 24 periods'
    """
    if not isinstance(result, Posterior) or len(result.batch_shape) != 1:
        raise TypeError("this plot is for a Posterior with one axis of data sets")
    ax = axes_for(ax)
    total = len(result)
    if total > _MOST_SETS:
        result = result[np.linspace(0, total - 1, _MOST_SETS).round().astype(int)]
        note(ax, f"Only {_MOST_SETS} of {total:,} data sets are shown.")
    fn, label = (fn, label) if fn else _default_figure(result)
    alone = fit(type(result.model), result.data, fixed=result.fixed)
    own = np.asarray(fn(alone.model))
    shrunken = np.asarray(result.predict(fn).estimate)
    size = np.broadcast_to(result.data.size, own.shape)
    size = np.where(size > 0, size, np.nan)
    # An own estimate at a limit would flatten all the rest.
    least = np.nanmin(shrunken)
    greatest = np.nanmax(shrunken)
    reach = 5 * (greatest - least) + abs(np.nanmedian(shrunken))
    shown = np.clip(own, least - reach, greatest + reach)
    if (beyond := np.sum(abs(own - shown) > 0)) > 0:
        note(ax, f"Own estimates that lie beyond the picture: {beyond:,}.")
    ax.vlines(size, shown, shrunken, color=GREY, lw=0.5, alpha=0.5)
    ax.plot(size, np.where(own == shown, own, np.nan), **_OWN)
    ax.plot(size, shrunken, **_SHRUNKEN)
    ax.set_xscale("log" if np.nanmax(size) > _LOG_AXIS_RATIO * np.nanmin(size) else "linear")
    return finish(ax, unit_of(result.data), label, [], {"own fit": _OWN, "shrunken": _SHRUNKEN})
