"""The picture of --plot."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

from hbjax import plot
from hbjax._core.extras import optional
from hbjax.cli._output import progress_console, say
from hbjax.data import Data, SpeciesData, WaitingTimes
from hbjax.inference import Fit

_DOTS_PER_INCH = 130


def new_figure(width: float = 13, height: float = 4.2) -> Any:
    """An empty matplotlib figure of this size in inches."""
    return optional("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def save(figure: Any, path: str) -> None:
    figure.savefig(path, dpi=_DOTS_PER_INCH)


def _figure(result: Any, layout: str, horizon: int | None, level: float | None) -> Any:
    """The one or two panels that suit a `result`: a fit, or `Incidences`, which have no fit."""
    figure = new_figure()
    left, right = figure.subplots(1, 2)
    data = result.data if isinstance(result, Fit) else result
    if isinstance(data, WaitingTimes):
        plot.survival(result, until=horizon, level=level, ax=left)
        plot.hazard(result, until=horizon, level=level, ax=right)
        return figure
    plot.accumulation(result, more=horizon, level=level, ax=left)
    if isinstance(data, SpeciesData):
        plot.spectrum(result, ax=right)
    elif layout == "records":
        plot.records(result, ax=right)
    else:
        right.remove()
        left.set_subplotspec(figure.add_gridspec(1, 1)[0])
    return figure


def compile_meanwhile(fit: Callable[[Data], Fit], data: Data) -> None:
    """Compile the picture's fit on another core, while this one forecasts."""

    def fit_one() -> None:
        with contextlib.suppress(Exception):  # `draw` meets it again, and reports it
            fit(data[0] if data.batch_shape else data)

    threading.Thread(target=fit_one).start()


def draw(
    path: str,
    data: Data,
    fit: Callable[[Data], Fit | Data],
    layout: str,
    horizon: int | None,
    level: float | None,
) -> None:
    """Fit the first few data sets, and save their picture."""
    total = len(data) if data.batch_shape else 1
    most = plot.MAX_CURVES
    with progress_console().status("Drawing"):
        figure = _figure(fit(data[:most] if total > most else data), layout, horizon, level)
    if total > most:
        say(f"The picture shows the first {most} data sets.")
        plot.note(figure.axes[0], f"Only the first {most} of {total:,} data sets are shown.")
    save(figure, path)
