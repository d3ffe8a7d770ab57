"""What the pictures share: axes, legends and fitted curves."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.text import printable
from hbjax.data import Data
from hbjax.inference import Fit, row_names

if TYPE_CHECKING:
    import matplotlib.axes

    Axes: TypeAlias = matplotlib.axes.Axes
else:  # the command imports this without matplotlib
    Axes = object

Style: TypeAlias = dict[str, Any]
# A fit or a data set, with its colour and its label.
Member: TypeAlias = tuple[Any, str, str | None]

MAX_CURVES = 10
_POINTS = 64
GREY = "0.3"


def axes_for(ax: Axes | None) -> Axes:
    return ax or optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def members_of(batch: Fit | Data, *kinds: type) -> Iterator[Member]:
    data = batch.data if isinstance(batch, Fit) else batch
    if not isinstance(data, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"this plot is for {wanted}, not {type(data).__name__}")
    size = int(np.prod(batch.batch_shape))
    if size > MAX_CURVES:
        remedy = f"pick some, as in fit[:{MAX_CURVES}]"
        raise ValueError(f"a plot shows up to {MAX_CURVES} data sets, not {size:,}; {remedy}")
    names = row_names(batch) if batch.batch_shape else [None]
    for i, (index, name) in enumerate(zip(np.ndindex(batch.batch_shape), names, strict=True)):
        member = batch[index]
        if (member.data if isinstance(member, Fit) else member).size > 0:
            yield member, f"C{i}", name


def finish(ax: Axes, x: str, y: str, members: list[Member], keys: dict[str, Style]) -> Axes:
    """Label the axes, and explain the colours and the styles."""
    line = optional("matplotlib.lines", "plot").Line2D
    entries = [(name, {"color": c, "lw": 3}) for _, c, name in members if name is not None]
    entries += [(name, {"color": GREY} | style) for name, style in keys.items()]
    handles = [line([], [], **style) for _, style in entries]
    legend = ax.legend(handles, ["."] * len(entries), frameon=False, fontsize="small")
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=printable(name), parse_math=False)  # a label is never mathematics
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


DOTS: Style = {"marker": "o", "ms": 4, "ls": "none"}
BAND: Style = {"lw": 7, "alpha": 0.2}


def legend_keys(level: float | None, observed: Style = DOTS) -> dict[str, Style]:
    band = {f"{level:.0%} confidence band": BAND} if level else {}
    return {"observed": observed, "fitted": {}, "forecast": {"ls": "--"}} | band


def whole_points(low: float, high: float, spread: Callable = np.linspace) -> np.ndarray:
    """A fixed number of whole points, so that every curve shares one compiled program."""
    return np.round(spread(low, high, _POINTS))


def draw_curve(
    ax: Axes, member: Member, fn: Callable, x: np.ndarray, end: float, level: float | None
) -> None:
    """A fitted curve, dashed past `end`, with its band."""
    fit, colour, _ = member
    estimate, lower, upper = np.asarray(fit.predict(fn, level) if level else [fn(fit.model)] * 3)
    joint = x[x <= end].max(initial=x[0])
    ax.plot(x[x <= joint], estimate[x <= joint], color=colour)
    ax.plot(x[x >= joint], estimate[x >= joint], color=colour, ls="--")
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0)
