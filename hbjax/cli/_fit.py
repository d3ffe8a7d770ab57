"""`hbjax fit`: read, fit, forecast, draw and print."""

import re
import sys
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import track

from hbjax import plot as pictures
from hbjax._core.extras import optional
from hbjax._core.text import printable
from hbjax._core.types import Names
from hbjax._solver import Status
from hbjax.cli._output import Figures, write
from hbjax.data import Abundances, Data, WaitingTimes
from hbjax.inference import (
    SIGNIFICANCE,
    Fit,
    columns,
    expected_after,
    fit,
    misfit,
    row_names,
    verdict,
)
from hbjax.models import HarmonicTrials, Model, PowerTrials, SpeciesSampling, WeibullTrials
from hbjax.tables import NO_SIZE, Options, any_number, read_with

# Data sets fitted between two updates of the progress bar.
_CHUNK = 2**14
_MODELS: dict[str, tuple[type[Model], dict[str, float]]] = {
    "harmonic": (HarmonicTrials, {}),
    "power": (PowerTrials, {}),
    "weibull": (WeibullTrials, {}),
    "species": (SpeciesSampling, {}),
    "ewens": (SpeciesSampling, {"w2": 0, "alpha": 0}),
    "pitman-yor": (SpeciesSampling, {"w2": 0}),
    "yule-simon": (HarmonicTrials, {"w2": 1}),
    "sibuya": (HarmonicTrials, {"w": 1}),
    "constant": (HarmonicTrials, {"w": np.inf}),
}


def _fixed(pairs: tuple[str, ...]) -> dict[str, float]:
    fixed = {}
    for pair in pairs:
        name, _, text = pair.partition("=")
        try:
            fixed[name.strip().lower()] = float(text)
        except ValueError:
            message = f"--fix is {pair!r}, but must be a name and a number, as in w2=1"
            raise ValueError(message) from None
    return fixed


def _codes(given: tuple[str, ...]) -> tuple[str, ...]:
    """Missing codes; a list with commas is split, unless it is one number."""
    parts = lambda code: [code] if any_number(code) is not None else code.split(",")
    return tuple(part for code in given for part in parts(code))


def _forecast(result: Fit, horizon: int) -> Figures:
    if isinstance(result.data, WaitingTimes):
        values = result.predict(lambda model: model.first_success().sf(horizon))
    else:
        values = result.predict(lambda model: expected_after(model, result.data, horizon))
    names = "forecast", "forecast_lower", "forecast_upper"
    return dict(zip(names, map(np.ravel, values), strict=True))


def _figures(result: Fit, horizon: int | None) -> Figures:
    figures = columns(result)
    w1, w2 = np.ravel(result.model.w1), np.ravel(result.model.w2)
    figures["p"] = np.where(w2 == 0, 1.0, w1 / np.where(w2 == 0, 1.0, w1 + w2))
    return figures | (_forecast(result, horizon) if horizon else {})


def _draw(result: Fit, layout: str, horizon: int | None, band: bool) -> Any:
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(13, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    if isinstance(result.data, WaitingTimes):
        pictures.survival(result, until=horizon, level=0.95 if band else None, ax=left)
        pictures.hazard(result, until=horizon, level=0.95 if band else None, ax=right)
    else:
        pictures.accumulation(result, more=horizon, ax=left)
        if isinstance(result.data, Abundances):
            pictures.spectrum(result, ax=right)
        elif layout == "records":
            pictures.records(result, ax=right)
        else:
            right.remove()
            left.set_subplotspec(figure.add_gridspec(1, 1)[0])
    return figure


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _read(file: str, options: Options, console: Console) -> Data:
    try:
        with console.status("Reading"):
            return read_with(sys.stdin.buffer if file == "-" else file, options)
    finally:
        for note in options.notes:
            _say(note)


def _chunks(data: Data) -> list[Data]:
    if not data.batch_shape or len(data) <= _CHUNK:
        return [data]
    return [data[start : start + _CHUNK] for start in range(0, len(data), _CHUNK)]


def _without_size(figures: Figures) -> Figures:
    """Shares say nothing of precision."""
    _say(NO_SIZE)
    unknown = lambda name: re.fullmatch("aic|bic|size|check_pvalue|.*_(stderr|lower|upper)", name)
    return {name: np.full(len(x), np.nan) if unknown(name) else x for name, x in figures.items()}


def _explain(
    result: Fit, data: Data, statuses: np.ndarray, horizon: int | None, limits: bool
) -> None:
    for status in Status:
        if (count := np.sum(statuses == status.name)) and status != Status.INTERIOR:
            share = f" ({count:,} of {len(statuses):,})" if len(statuses) > 1 else ""
            _say(f"{status.name}{share}: {status.message}")
    for caveat in result._replace(data=data)._caveats():
        _say(caveat.replace("see data.pool()", "see --pool"))
    if horizon:
        what = f"number of successes expected in {horizon:,} more trials"
        if isinstance(result.data, WaitingTimes):
            what = f"share still waiting after period {horizon:,}"
        _say(f"The forecast is the {what}{', with 95% confidence limits' if limits else ''}.")


def run(
    file: str, model: str | None, fix: Names, plot: str | None, form: str, **flags: Any
) -> None:
    forecast = flags.pop("forecast")
    of_species = flags["layout"] in ("abundances", "spectrum", "text")
    kind, implied = _MODELS[model or ("species" if of_species else "harmonic")]
    fixed = implied | _fixed(fix)
    ordered = flags["layout"] == "text" and kind is not SpeciesSampling
    flags["missing"] = _codes(flags["missing"])
    options = Options(**flags, ordered=ordered)
    if plot:
        optional("matplotlib", "plot")
    console = Console(stderr=True, quiet=not sys.stderr.isatty())
    data, parts, checks = _read(file, options, console), [], []
    shown = track(_chunks(data), "Fitting", console=console, transient=True, disable=console.quiet)
    for chunk in shown:
        result = fit(kind, chunk, fixed=fixed)
        parts.append(_figures(result, forecast))
        checks.append(misfit(result))
    found = jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=None), *checks)
    figures = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    figures["check_pvalue"] = np.asarray(found.pvalue)
    figures = _without_size(figures) if options.shares else figures
    write(form, data.labels or [None], figures, kind._names, set(result.fixed))
    _explain(result, data, figures["status"], forecast, limits=not options.shares)
    if np.any(figures["check_pvalue"] < SIGNIFICANCE):
        _say(verdict(data._title, found, lambda: row_names(data)))
    if plot:
        total, most = len(found.pvalue), pictures.MAX_CURVES
        with console.status("Drawing"):
            result = fit(kind, data[:most], fixed=fixed) if total > most else result
            figure = _draw(result, options.layout, forecast, band=not options.shares)
        if total > most:
            _say(f"The picture shows the first {most} data sets.")
            pictures.note(
                figure.axes[0], f"Only the first {most} of {total:,} data sets are shown."
            )
        figure.savefig(plot, dpi=130)
