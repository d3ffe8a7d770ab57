"""`hbjax fit`: read, fit, check, draw and print."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from rich.progress import track

from hbjax._core.extras import optional
from hbjax._core.text import Table, number
from hbjax._core.types import Names
from hbjax._results import frame_columns
from hbjax._solver import Status
from hbjax.cli import _shrink
from hbjax.cli._findings import findings
from hbjax.cli._flags import OF_SPECIES
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import (
    WORDS,
    Fields,
    advise,
    fields_with_limits,
    groups_of,
    progress_console,
    say,
    short,
    warn_of_misfit,
    with_groups,
    write,
)
from hbjax.cli._picture import draw
from hbjax.data import Data, WaitingTimes
from hbjax.forecasting import forecast
from hbjax.inference import Fit, fit, misfit, solution_of
from hbjax.models import HarmonicTrials, Model, PowerTrials, SpeciesSampling, WeibullTrials
from hbjax.tables import Options, read_with

_NO_SIZE = (
    "The survivors are shares of an unknown number of subjects, so there are no standard errors or "
    "intervals, and the log-likelihood is that of one subject. Give the number with --size."
)
# Further columns of the table, where there are such fields.
_TITLES = {
    "n_species": "species seen",
    "records": "records",
    "records_expected": "expected",
    "records_pvalue": "p-value",
    "forecast": "forecast",
    "forecast_lower": "lower",
    "forecast_upper": "upper",
}
# Data sets fitted between two updates of the progress bar.
_CHUNK = 2**14
# For each --model: the class, and the parameters that it holds fixed.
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
    """The argument `fixed`, from the flags --fix."""
    fixed = {}
    for pair in pairs:
        name, _, text = pair.partition("=")
        try:
            fixed[name.strip().lower()] = float(text)
        except ValueError:
            message = f"--fix is {pair!r}, but must be a name and a number, as in w2=1"
            raise ValueError(message) from None
    return fixed


def _forecast(result: Fit, horizon: int) -> Fields:
    """The fields of --forecast. They are NaN for a fit that is `DEGENERATE`."""
    degenerate = result.status == Status.DEGENERATE
    figures = [np.ravel(np.where(degenerate, np.nan, x)) for x in forecast(result, horizon)]
    return fields_with_limits("forecast", figures)


def _figures(result: Fit, horizon: int | None) -> Fields:
    figures = frame_columns(result)
    w1 = np.ravel(result.model.w1)
    w2 = np.ravel(result.model.w2)
    # The chance of the first trial, which at a constant rate is that of every trial.
    figures["p"] = np.where(w2 == 0, 1.0, w1 / np.where(w2 == 0, 1.0, w1 + w2))
    return figures | (_forecast(result, horizon) if horizon else {})


def _table(figures: Fields, result: Fit) -> Table:
    table = [["status", *figures["status"]]]
    for name in result.params:
        table.append([name, *map(number, figures[name])])
        if name not in result.fixed:
            table.append(["std. error", *(number(x, 4) for x in figures[f"{name}_stderr"])])
    if (figures["status"] == "CONSTANT_RATE").any():
        table.append(["p", *map(number, figures["p"])])
    table.append(["loglik", *(number(value, 9) for value in figures["loglik"])])
    table += [[title, *map(short, figures[k])] for k, title in _TITLES.items() if k in figures]
    return with_groups(figures["group"], table)


def _chunks(data: Data) -> list[Data]:
    if not data.batch_shape or len(data) <= _CHUNK:
        return [data]
    return [data[start : start + _CHUNK] for start in range(0, len(data), _CHUNK)]


def _fit_in_chunks(
    data: Data, fit_of: Callable[[Data], Fit], horizon: int | None
) -> tuple[Fit, Fields, Any]:
    """The fit of the last chunk; and the figures and the misfits of all data sets."""
    console = progress_console()
    parts = []
    checks = []
    shown = track(_chunks(data), "Fitting", console=console, transient=True, disable=console.quiet)
    for chunk in shown:
        result = fit_of(chunk)
        parts.append(_figures(result, horizon))
        checks.append(misfit(result))
    join = lambda *chunks: np.concatenate(chunks, axis=None)
    figures, found = jax.tree.map(join, *zip(parts, checks, strict=True))
    figures = {name: figures[name] for name in parts[0]}  # a pytree sorts its keys
    return result, {"group": groups_of(data.labels), **figures, "check_pvalue": found.pvalue}, found


def _without_size(figures: Fields) -> Fields:
    """The figures with NaN for all that need the number of subjects, which shares do not tell."""
    say(_NO_SIZE)
    unknown = lambda name: re.fullmatch("aic|bic|size|check_pvalue|.*_(stderr|lower|upper)", name)
    return {name: np.full(len(x), np.nan) if unknown(name) else x for name, x in figures.items()}


def _explain(
    result: Fit, data: Data, statuses: np.ndarray, horizon: int | None, options: Options
) -> None:
    """Say what each unusual status means, and what the forecast is of."""
    for status in Status:
        if (count := np.sum(statuses == status.name)) and status != Status.INTERIOR:
            share = f" ({count:,} of {len(statuses):,})" if len(statuses) > 1 else ""
            say(f"{status.name}{share}: {status.message}")
    if (statuses == Status.DEGENERATE.name).any():
        lack = "gets no forecast" if horizon else "says too little alone"
        say(f"A DEGENERATE data set {lack}. Pool it with like ones: --pool, or --shrink.")
    for caveat in solution_of(result)._replace(data=data).caveats():
        advise(caveat)
    if horizon:
        axis, counted = WORDS[options.layout]
        what = f"number of {counted} expected in {horizon:,} {axis}"
        if isinstance(result.data, WaitingTimes):
            what = f"share {counted} {axis} {horizon:,}"
        limits = "" if options.shares else ", with 95% confidence limits"
        say(f"The forecast is the {what}{limits}.")


def _fit_separately(
    data: Data, fit_of: Callable[[Data], Fit], options: Options, horizon: int | None, form: str
) -> None:
    """Fit each data set by itself, and print the results and the messages."""
    result, figures, found = _fit_in_chunks(data, fit_of, horizon)
    more = findings(data, result, options)
    figures = _without_size(figures) if options.shares else figures | more.figures
    write(form, figures, lambda: [_table(figures, result)])
    _explain(result, data, figures["status"], horizon, options)
    for sentence in more.sentences:
        say(sentence)
    if not options.shares:
        warn_of_misfit(data, found)


def run(
    file: str, model: str | None, fix: Names, plot: str | None, form: str, **flags: Any
) -> None:
    horizon = flags.pop("forecast")
    shrink = flags.pop("shrink")
    of_species = flags["layout"] in OF_SPECIES
    kind, implied = _MODELS[model or ("species" if of_species else "harmonic")]
    fixed = {**implied, **_fixed(fix)}
    # Other models than that of species take a text as a sequence of trials.
    ordered = flags["layout"] == "text" and kind is not SpeciesSampling
    options = options_of(flags | {"ordered": ordered})
    if plot:
        optional("matplotlib", "plot")  # if it is missing, fail before any work
    data = read_with_notes(read_with, file, options)
    if shrink:
        result = _shrink.shrunken(kind, data, fixed, options)
        figures = _shrink.figures_of(result, horizon)
        write(form, figures, lambda: _shrink.tables_of(result, figures))
        if plot:
            _shrink.draw_shrinkage(plot, result)
        return
    fit_of = functools.partial(fit, kind, fixed=fixed)
    _fit_separately(data, fit_of, options, horizon, form)
    if plot:
        draw(plot, data, fit_of, options.layout, horizon, None if options.shares else 0.95)
