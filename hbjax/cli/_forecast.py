"""`hbjax forecast`: choose a source, put the questions to it, and print the answers."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbjax._results import MOST_LISTED
from hbjax.cli import _records, _sections, _shrink
from hbjax.cli._flags import OF_WAITS
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import (
    advise,
    advise_once,
    say,
    warn_of_misfit,
)
from hbjax.cli._picture import compile_meanwhile, draw
from hbjax.cli._request import Request
from hbjax.data import Abundances, Data, Incidences, Sequences, WaitingTimes
from hbjax.forecasting import (
    Basis,
    Forecast,
    base_value,
    forecast,
    lifetime_value,
    wording_of,
)
from hbjax.inference import fit, misfit, solution_of
from hbjax.models import HarmonicTrials, Model, SpeciesSampling
from hbjax.tables import Options, read_with

_MOST_PERIODS = 1000  # up to this horizon, waiting times get a row for every period
_USUAL_ROWS = 20  # any other forecast has at most this many for each data set
_MOST_ROWS = 10**7  # in all, since they are in memory at once
_NOTIONAL_SIZE = 1000  # the subjects that shares are taken to be of
_NO_SIZE = (
    "The survivors are shares of an unknown number of subjects. They were forecast as of "
    f"{_NOTIONAL_SIZE:,}, and have no limits. Give the number with --size."
)


def _check(request: Request, layout: str) -> None:
    """Raise if a flag does not apply to this layout."""
    for name in ("new", "formula", "cycle", "report"):
        if getattr(request, name) not in (None, ()):
            raise ValueError(f"--{name} is for the layout `cohorts`, which keeps the calendar")
    pricing = request.pricing
    pricing.check(price_alone=False)
    if isinstance(pricing.price, str):
        raise ValueError(f"--price is {pricing.price!r}; only the layout `cohorts` takes a column")
    if pricing.price is not None and layout not in OF_WAITS:
        raise ValueError(f"--price does not apply to the layout `{layout}`")
    if request.shrink and layout == "incidences":
        raise ValueError("--shrink does not apply to the layout `incidences`")
    if request.backtest and layout in ("sequence", "records"):
        raise ValueError(f"--backtest does not apply to the layout `{layout}`")


def _model(data: Data) -> type[Model]:
    return SpeciesSampling if isinstance(data, Abundances) else HarmonicTrials


def _source(data: Data, shrink: bool, options: Options) -> Any:
    """What the questions are put to: a posterior, a fit, or most often the data themselves."""
    if shrink:
        return _shrink.shrunken(_model(data), data, {}, options)
    if not isinstance(data, Sequences):
        return data
    result = fit(HarmonicTrials, data)  # sequences have no method of their own
    say("This is the plain fit of the harmonic model, and its limits are for the expected number.")
    for caveat in solution_of(result).caveats():
        advise(caveat)
    warn_of_misfit(data, misfit(result))
    return result


def _usual_step(data: Data, horizon: int) -> int:
    """1 if that gives few enough rows, and else the least of 1, 2, 5, 10, 20, ... that does."""
    if horizon <= (_MOST_PERIODS if isinstance(data, WaitingTimes) else _USUAL_ROWS):
        return 1
    round_steps = (digit * 10**power for power in range(400) for digit in (1, 2, 5))
    return next(step for step in round_steps if horizon <= _USUAL_ROWS * step)


def _horizons(data: Data, horizon: int, step: int | None) -> np.ndarray:
    """The horizon of each row. The last is `horizon` itself, whatever the step."""
    if step is None:
        step = _usual_step(data, horizon)
    if horizon // step * int(np.prod(data.batch_shape)) > _MOST_ROWS:
        raise ValueError(f"that would be more than {_MOST_ROWS:,} rows; pass a larger --step")
    return np.array([*range(step, horizon, step), horizon], float)


def _answers(
    source: Any, horizons: np.ndarray, request: Request, shares: bool
) -> dict[str, Forecast]:
    """The forecast, and any values. If the data are `shares`, what needs their size is NaN."""
    answers = {"forecast": forecast(source, horizons, request.level)}
    if request.pricing.gives_values:
        pricing = request.pricing.arguments
        answers["lifetime_value"] = lifetime_value(source, level=request.level, **pricing)
        answers["base_value"] = base_value(source, level=request.level, **pricing)
    if not shares:
        return answers
    say(_NO_SIZE)
    for name, answer in answers.items():
        blank = np.full(answer.estimate.shape, np.nan)
        estimate = blank if name == "base_value" else answer.estimate
        answers[name] = answer._replace(estimate=estimate, lower=blank, upper=blank)
    return answers


def _explain(data: Data, answers: dict[str, Forecast], said: Sequence[str] = ()) -> None:
    """Say what each basis in the answers means, and give the notes that were not yet `said`."""
    bases = {name: np.unique(answer.status) for name, answer in answers.items()}
    wording = wording_of(answers["forecast"])
    for basis in Basis:
        kinds = {"forecast" if k == "forecast" else "values" for k in bases if basis in bases[k]}
        if kinds:
            where = f" (in the {' and the '.join(sorted(kinds))})" if len(answers) > 1 else ""
            message = wording.explained().get(basis.name, basis.message)
            advise(f"{basis.name}{where}: {message}")
    notes = [note for answer in answers.values() for note in wording_of(answer).question.notes]
    advise_once(notes, said)
    may_borrow = data.batch_shape and not wording.question.topic
    if Basis.UNKNOWN in bases["forecast"] and may_borrow:
        say("To forecast a young or small data set, borrow from like ones: --shrink or --pool.")


def _run_records(
    data: Data, horizons: np.ndarray, form: str, request: Request, series: _records.RecordSeries
) -> None:
    """Forecast and print the records of each series and of all, by their trend."""
    whole = _records.together(series, horizons, request.level)
    labels = data.labels
    if labels and len(labels) > MOST_LISTED and form == "table" and request.against is None:
        say(f"These are the records of all {len(labels):,} series. --format csv has each one's.")
        labels = None
    each = _records.each_alone(series, labels, horizons, request.level) if labels else whole
    answers = {"forecast": each.forecast}
    keys = _sections.row_keys(labels, horizons)
    sections = [_sections.curves(each.forecast, keys, "records", each.no_trend)]
    if labels and len(labels) > 1:
        sections.append(_sections.all_series(whole, horizons, len(labels)))
    if request.against is not None:
        sections.append(_sections.differences(answers, request.against, keys, None))
    _sections.write_all(form, keys, sections)
    _explain(data, answers)
    if request.plot:
        _records.draw(request.plot, series, request.horizon, request.level)


def run(file: str, form: str, **flags: Any) -> None:
    request = Request.taken_from(flags)
    options = options_of(flags)
    options.notional_size = _NOTIONAL_SIZE
    _check(request, options.layout)
    data = read_with_notes(read_with, file, options)
    request.require_group(data.labels)
    horizons = _horizons(data, request.horizon, request.step)
    by_trend = options.layout == "records" and not request.shrink
    if by_trend and (series := _records.series_in(options, request.horizon)):
        _run_records(data, horizons, form, request, series)
        return
    source = _source(data, request.shrink, options)
    fitted: Any = functools.partial(fit, _model(data))
    if isinstance(data, Incidences):
        fitted = lambda shown: shown  # no model is fitted to them
    if request.plot and not request.shrink:
        compile_meanwhile(fitted, data)
    answers = _answers(source, horizons, request, options.shares)

    rows_each = len(horizons)
    keys = _sections.row_keys(data.labels, horizons)
    sections = [_sections.curves(answers["forecast"], keys, options.layout)]
    if request.pricing.gives_values:
        sections.append(_sections.values(answers, request, rows_each))
    if request.backtest:
        sections.append(_sections.scores(data, _model(data), request, options.shares, rows_each))
    if request.against is not None:
        sections.append(_sections.differences(answers, request.against, keys, options.counted_in))
    _sections.write_all(form, keys, sections)
    _explain(data, answers, options.notes)
    if options.dated:
        say("This file has dates, which this layout pools away. The layout `cohorts` uses them.")

    if request.plot and request.shrink:
        _shrink.draw_shrinkage(request.plot, source)
    elif request.plot:
        level = None if options.shares else request.level
        draw(request.plot, data, fitted, options.layout, request.horizon, level)
