"""`hbjax forecast`: choose a source, put the questions to it, and print the answers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbjax._core.text import Parts, amount, report_of
from hbjax._results import MOST_LISTED, by_data_set, frame_columns
from hbjax.cli import _records, _shrink
from hbjax.cli._input import options_of, read_aloud
from hbjax.cli._output import (
    WORDS,
    Fields,
    advise,
    advise_anew,
    groups_of,
    judge,
    say,
    with_groups,
    write,
)
from hbjax.cli._picture import compile_meanwhile, draw
from hbjax.cli._request import Request
from hbjax.data import Abundances, Data, Incidences, Sequences, WaitingTimes
from hbjax.forecasting import (
    Basis,
    Forecast,
    backtest,
    base_value,
    forecast,
    lifetime_value,
    wording_of,
)
from hbjax.inference import fit, misfit, solution_of
from hbjax.models import HarmonicTrials, Model, SpeciesSampling
from hbjax.tables import Options, read_with

_LIMITS = ("estimate", "lower", "upper")
_MOST_PERIODS = 1000
_USUAL_ROWS = 20
_MOST_ROWS = 10**7
_NOTIONAL_SIZE = 1000
_NO_SIZE = (
    "The survivors are shares of an unknown number of subjects. They were forecast as of "
    f"{_NOTIONAL_SIZE:,}, and have no limits. Give the number with --size."
)
_VALUES = {"lifetime_value": "a new customer", "base_value": "all active customers"}


class _Section(NamedTuple):
    """Fields with an entry for each data set and horizon, and how a person is shown them."""

    fields: Fields
    parts: Callable[[], Parts]


def _check(request: Request, layout: str) -> None:
    for name in ("new", "formula", "cycle", "report"):
        if getattr(request, name) not in (None, ()):
            raise ValueError(f"--{name} is for the layout `cohorts`, which keeps the calendar")
    pricing = request.pricing
    pricing.check(price_alone=False)
    if isinstance(pricing.price, str):
        raise ValueError(f"--price is {pricing.price!r}; only the layout `cohorts` takes a column")
    if pricing.price is not None and WORDS[layout][0] != "after period":
        raise ValueError(f"--price does not apply to the layout `{layout}`")
    if request.shrink and layout == "incidences":
        raise ValueError("--shrink does not apply to the layout `incidences`")
    if request.backtest and layout in ("sequence", "records"):
        raise ValueError(f"--backtest does not apply to the layout `{layout}`")


def _model(data: Data) -> type[Model]:
    return SpeciesSampling if isinstance(data, Abundances) else HarmonicTrials


def _source(data: Data, shrink: bool, options: Options) -> Any:
    if shrink:
        return _shrink.shrunken(_model(data), data, {}, options)
    if not isinstance(data, Sequences):
        return data
    result = fit(HarmonicTrials, data)  # sequences have no method of their own
    say("This is the plain fit of the harmonic model, and its limits are for the expected number.")
    for caveat in solution_of(result).caveats():
        advise(caveat)
    judge(data, misfit(result))
    return result


def _horizons(data: Data, horizon: int, step: int | None) -> np.ndarray:
    """Every period; or round steps, for draws and for very many periods."""
    if step is None:
        most = _MOST_PERIODS if isinstance(data, WaitingTimes) else _USUAL_ROWS
        rounds = (digit * 10**power for power in range(400) for digit in (1, 2, 5))
        step = 1 if horizon <= most else next(x for x in rounds if horizon <= _USUAL_ROWS * x)
    if horizon // step * int(np.prod(data.batch_shape)) > _MOST_ROWS:
        raise ValueError(f"that would be more than {_MOST_ROWS:,} rows; pass a larger --step")
    return np.array([*range(step, horizon, step), horizon], float)


def _answers(
    source: Any, horizons: np.ndarray, request: Request, shares: bool
) -> dict[str, Forecast]:
    answers = {"forecast": forecast(source, horizons, request.level)}
    if request.pricing.gives_values:
        answers["lifetime_value"] = lifetime_value(
            source, level=request.level, **request.pricing.arguments
        )
        answers["base_value"] = base_value(source, level=request.level, **request.pricing.arguments)
    if not shares:
        return answers
    say(_NO_SIZE)
    for name, answer in answers.items():
        blank = np.full(answer.estimate.shape, np.nan)
        estimate = blank if name == "base_value" else answer.estimate
        answers[name] = answer._replace(estimate=estimate, lower=blank, upper=blank)
    return answers


def _field_names(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper"]


def _curves(
    found: Forecast, keys: Fields, layout: str, no_trend: np.ndarray | None = None
) -> _Section:
    columns = frame_columns(found)
    fields = {name: columns[name] for name in (*_LIMITS, "status")}
    beside = {} if no_trend is None else {"no_trend": by_data_set(found, no_trend)}
    axis, what = WORDS[layout]

    def parts() -> Parts:
        titles = what, f"lower {100 * found.level:g}%", f"upper {100 * found.level:g}%"
        table = [[axis, *(f"{x:,}" for x in keys["horizon"])]]
        for title, name in zip(titles, _LIMITS, strict=True):
            table.append([title, *map(wording_of(found).shown, fields[name])])
        table += [["with no trend", *map(amount, values)] for values in beside.values()]
        return [with_groups(keys["group"], [*table, ["status", *fields["status"]]])]

    return _Section(fields | beside, parts)


def _keys(labels: list[Any] | None, horizons: np.ndarray) -> Fields:
    groups = groups_of(labels)
    return {
        "group": np.repeat(groups, len(horizons)),
        "horizon": np.tile([int(x) for x in horizons], len(groups)),
    }


def _all_series(records: _records.Records, horizons: np.ndarray, series: int) -> _Section:
    """The whole network's records, which each series' rows repeat."""
    whole = _curves(records.forecast, _keys(None, horizons), "records", records.no_trend)
    fields = {f"all_{name}": np.tile(values, series) for name, values in whole.fields.items()}
    return _Section(fields, lambda: [f"All {series:,} series together", *whole.parts()])


def _values(answers: dict[str, Forecast], request: Request, each: int) -> _Section:
    fields: Fields = {}
    table = []
    for name, title in _VALUES.items():
        columns = frame_columns(answers[name])
        names = *_field_names(name), f"{name}_status"
        fields |= {k: np.repeat(x, each) for k, x in zip(names, columns.values(), strict=True)}
        for head, limit in zip((title, "lower", "upper"), _LIMITS, strict=True):
            table.append([head, *map(amount, columns[limit])])
        table.append(["status", *columns["status"]])
    groups = groups_of(answers["forecast"].labels)
    return _Section(
        fields,
        lambda: [f"Value, at {request.pricing.in_words('period')}", with_groups(groups, table)],
    )


def _differences(
    answers: dict[str, Forecast], against: str, keys: Fields, period: str | None
) -> _Section:
    """Each group minus one. That group's own fields are empty."""
    curves = answers["forecast"]
    labels = curves.labels or []
    each = len(keys["horizon"]) // len(labels)
    fields: Fields = {}
    sentences = []
    for name, answer in answers.items():
        if name == "base_value":  # it would mostly show the groups' sizes
            continue
        found = {x: answer.difference(x, against) for x in labels if x != against}
        figures = np.full((3, len(labels), each), np.nan)
        for place, label in enumerate(labels):
            if label != against:
                figures[:, place] = np.reshape(list(found[label]), (3, -1))
        title = "difference" if answer is curves else f"{name}_difference"
        fields |= dict(zip(_field_names(title), figures.reshape(3, -1), strict=True))
        opening = "" if answer is curves else f"For {_VALUES[name]}, "
        sentences += [
            opening + wording_of(x).sentence(-1, period) for x in list(found.values())[:MOST_LISTED]
        ]

    def parts() -> Parts:
        others = keys["group"] != against
        scale = 100 if wording_of(curves).question.percent else 1
        table = [[wording_of(curves).question.axis, *(f"{x:,}" for x in keys["horizon"][others])]]
        titles = f"{wording_of(curves).question.unit} more", "lower", "upper"
        for title, name in zip(titles, _field_names("difference"), strict=True):
            table.append([title, *map(amount, scale * fields[name][others])])
        return [with_groups(keys["group"][others], table), "\n".join(sentences)]

    return _Section(fields, parts)


def _backtest(data: Any, request: Request, shares: bool, each: int) -> _Section:
    methods = {"shrunken": functools.partial(_shrink.quietly, _model(data))}
    found = backtest(data, level=request.level, methods=methods if request.shrink else None)
    if shares:
        scores = {k: getattr(found, k) for k in ("forecast", "fit")}
        unknown = dict.fromkeys(("coverage", "half_width"), found.fit.error * np.nan)
        found = found._replace(**{k: score._replace(**unknown) for k, score in scores.items()})
    fields = {f"backtest_{k}": np.repeat(x, each) for k, x in frame_columns(found).items()}
    return _Section(fields, lambda: report_of(found))


def _explain(data: Data, answers: dict[str, Forecast], said: Sequence[str] = ()) -> None:
    """Each basis once, with the figures that it is about."""
    found = {name: np.unique(answer.status) for name, answer in answers.items()}
    for basis in Basis:
        kinds = {"forecast" if k == "forecast" else "values" for k in found if basis in found[k]}
        if kinds:
            where = f" (in the {' and the '.join(sorted(kinds))})" if len(answers) > 1 else ""
            message = wording_of(answers["forecast"]).explained().get(basis.name, basis.message)
            advise(f"{basis.name}{where}: {message}")
    advise_anew((x for answer in answers.values() for x in wording_of(answer).question.notes), said)
    may_borrow = data.batch_shape and not wording_of(answers["forecast"]).question.topic
    if Basis.UNKNOWN in found["forecast"] and may_borrow:
        say("To forecast a young or small data set, borrow from like ones: --shrink or --pool.")


def _write(form: str, keys: Fields, sections: list[_Section]) -> None:
    fields = keys | {k: x for section in sections for k, x in section.fields.items()}
    write(form, fields, lambda: [part for section in sections for part in section.parts()])


def _run_records(
    data: Data, horizons: np.ndarray, form: str, request: Request, network: _records.Network
) -> None:
    whole = _records.together(network, horizons, request.level)
    labels = data.labels
    if labels and len(labels) > MOST_LISTED and form == "table" and request.against is None:
        say(f"These are the records of all {len(labels):,} series. --format csv has each one's.")
        labels = None
    each = _records.each_alone(network, labels, horizons, request.level) if labels else whole
    answers = {"forecast": each.forecast}
    keys = _keys(labels, horizons)
    sections = [_curves(each.forecast, keys, "records", each.no_trend)]
    if labels and len(labels) > 1:
        sections.append(_all_series(whole, horizons, len(labels)))
    if request.against is not None:
        sections.append(_differences(answers, request.against, keys, None))
    _write(form, keys, sections)
    _explain(data, answers)
    if request.plot:
        _records.draw(request.plot, network, request.horizon, request.level)


def run(file: str, form: str, **flags: Any) -> None:
    request = Request.taken_from(flags)
    options = options_of(flags)
    options.notional_size = _NOTIONAL_SIZE
    _check(request, options.layout)
    data = read_aloud(read_with, file, options)
    request.require_group(data.labels)
    horizons = _horizons(data, request.horizon, request.step)
    by_trend = options.layout == "records" and not request.shrink
    if by_trend and (network := _records.network_in(options, request.horizon)):
        _run_records(data, horizons, form, request, network)
        return
    source = _source(data, request.shrink, options)
    fitted: Any = functools.partial(fit, _model(data))
    if isinstance(data, Incidences):
        fitted = lambda shown: shown  # no model is fitted to them
    if request.plot and not request.shrink:
        compile_meanwhile(fitted, data)
    answers = _answers(source, horizons, request, options.shares)

    each = len(horizons)
    keys = _keys(data.labels, horizons)
    sections = [_curves(answers["forecast"], keys, options.layout)]
    if request.pricing.gives_values:
        sections.append(_values(answers, request, each))
    if request.backtest:
        sections.append(_backtest(data, request, options.shares, each))
    if request.against is not None:
        sections.append(_differences(answers, request.against, keys, options.counted_in))
    _write(form, keys, sections)
    _explain(data, answers, options.notes)
    if options.dated:
        say("This file has dates, which this layout pools away. The layout `cohorts` uses them.")

    if request.plot and request.shrink:
        _shrink.draw_shrinkage(request.plot, source)
    elif request.plot:
        level = None if options.shares else request.level
        draw(request.plot, data, fitted, options.layout, request.horizon, level)
