"""Data and results as JSON with arrays.

The names written here are the format's, and stay when those of the code change.
"""

from collections.abc import Callable
from typing import Any

from hbjax._core.checks import is_abstract
from hbjax._likelihoods import Estimate, likelihood_of
from hbjax._results import Contrast, Figures
from hbjax._solver import Method
from hbjax.bayes import Coordinates, Posterior, Prior, Target
from hbjax.data import (
    Abundances,
    Buckets,
    Cohorts,
    Data,
    GroupedTable,
    Incidences,
    LifeTable,
    Sequences,
    TimeRows,
    Walks,
)
from hbjax.forecasting import Forecast, Outlook, Question
from hbjax.inference import Fit, Problem, Regression
from hbjax.models import Model
from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json
from hbjax.storage._cohorts import read_cohorts, read_effects, write_cohorts, write_effects
from hbjax.storage._labels import read_plain, write_plain
from hbjax.storage._models import read_model, write_model
from hbjax.storage._regressions import read_design, read_regression, write_design, write_regression

_DATA: dict[str, type[Data]] = {
    "LifeTable": LifeTable,
    "GroupedTable": GroupedTable,
    "TimeRows": TimeRows,
    "Sequences": Sequences,
    "Abundances": Abundances,
    "Incidences": Incidences,
    "Walks": Walks,
}


def _write_data(arrays: ArrayWriter, data: Data) -> Json:
    static = {name[1:]: write_plain(getattr(data, name)) for name in data._static}
    if isinstance(data, Buckets):
        parts = [{"data": write(arrays, x), "places": arrays.one(at)} for x, at in data._split()]
        return {"type": "Parts", "parts": parts, "values": static}
    leaves = arrays.named({name: getattr(data, name) for name in data._leaves})
    name = next(name for name, kind in _DATA.items() if isinstance(data, kind))
    return {"type": name, "arrays": leaves, "values": static}


def _read_data(arrays: ArrayReader, entry: Json) -> Data:
    kind = _DATA[entry["type"]]
    given = {f"_{name}": array for name, array in arrays.named(entry["arrays"]).items()}
    leaves = kind._blanks(given[kind._leaves[0]]) | given  # older files lack the optional ones
    static = {name: read_plain(entry["values"][name[1:]]) for name in kind._static}
    return kind._make(**{name: leaves[name] for name in kind._leaves}, **static)


def _read_parts(arrays: ArrayReader, entry: Json) -> Data:
    parts = [read(arrays, part["data"]) for part in entry["parts"]]
    data = Buckets.of(parts, [arrays.one(part["places"]) for part in entry["parts"]])
    return data.with_labels(read_plain(entry["values"]["labels"]))


def _write_fit(arrays: ArrayWriter, fit: Fit) -> Json:
    method, found = fit._problem.method, fit._estimate
    figures = {"status": found.status, "loglik": found.loglik, "covariance": found.covariance}
    return {
        "type": "Fit",
        "model": write(arrays, fit.model),
        "data": write(arrays, fit.data),
        "fixed": arrays.named(fit.fixed),
        "arrays": arrays.named(figures),
        "max_steps": None if method.optimizer else method.max_steps,
        "starts": write_plain(getattr(fit._problem.likelihood, "guesses", ())),
    }


def _read_fit(arrays: ArrayReader, entry: Json) -> Fit:
    model, data = read(arrays, entry["model"]), read(arrays, entry["data"])
    likelihood = likelihood_of(type(model), data)
    if starts := read_plain(entry["starts"]):
        likelihood = likelihood.starting_from(type(model), map(dict, starts))
    figures, fixed = arrays.named(entry["arrays"]), arrays.named(entry["fixed"])
    found = Estimate(**figures, parameters=tuple(getattr(model, k) for k in model._names))
    problem = Problem(type(model), likelihood, Method(None, entry["max_steps"]))
    return Fit._make(data=data, fixed=fixed, _estimate=found, _problem=problem)


def _write_prior(arrays: ArrayWriter, prior: object) -> Json:
    if not isinstance(prior, Prior):
        raise TypeError(
            "this posterior's prior is a function, and a file holds no code. Give it an "
            "hb.Prior, or save its `model` or its draws"
        )
    figures = arrays.named({"mean": prior.mean, "cov": prior.cov, "mean_cov": prior._mean_cov})
    return {"type": "Prior", "arrays": figures, "coordinates": write_plain(prior.coordinates)}


def _read_prior(arrays: ArrayReader, entry: Json) -> Prior:
    figures = arrays.named(entry["arrays"])
    return Prior._make(
        mean=figures["mean"],
        cov=figures["cov"],
        _mean_cov=figures.get("mean_cov"),
        coordinates=read_plain(entry["coordinates"]),
    )


def _write_posterior(arrays: ArrayWriter, result: Posterior) -> Json:
    return {
        "type": "Posterior",
        "prior": _write_prior(arrays, result.prior),
        "model": write(arrays, result.model),
        "data": write(arrays, result.data),
        "fixed": arrays.named(result.fixed),
        "arrays": arrays.named({"log_evidence": result.log_evidence, "error": result._error}),
        "nodes": result._target.nodes,
    }


def _read_posterior(arrays: ArrayReader, entry: Json) -> Posterior:
    model, data, prior = (read(arrays, entry[part]) for part in ("model", "data", "prior"))
    figures, fixed = arrays.named(entry["arrays"]), arrays.named(entry["fixed"])
    coordinates = Coordinates(type(model), tuple(sorted(fixed)))
    return Posterior._make(
        data=data,
        fixed=fixed,
        log_evidence=figures["log_evidence"],
        _normal=prior,
        _medians={name: getattr(model, name) for name in model._names},
        _error=figures["error"],
        _target=Target.of(coordinates, data, None, entry["nodes"]),
    )


def _write_forecast(arrays: ArrayWriter, result: Forecast) -> Json:
    return {
        "type": "Forecast",
        "arrays": arrays.named({**result._figures._asdict(), "horizon": result.horizon}),
        "level": result.level,
        "question": result._question._asdict(),
        "rank": result._rank,
        "labels": write_plain(result._labels),
        "contrast": result._contrast,
    }


def _read_forecast(arrays: ArrayReader, entry: Json) -> Forecast:
    figures = arrays.named(entry["arrays"])
    horizon = figures.pop("horizon", None)
    if len({figures[name].shape for name in ("estimate", "lower", "upper", "status")}) > 1:
        raise ValueError("its figures differ in shape")
    question: Json = {k: tuple(x) if type(x) is list else x for k, x in entry["question"].items()}
    return Forecast._of(
        Figures(**figures),
        horizon,
        float(entry["level"]),
        Question(**question),
        entry["rank"],
        read_plain(entry["labels"]),
        entry["contrast"] and Contrast(*entry["contrast"]),
    )


def _write_outlook(arrays: ArrayWriter, found: Outlook) -> Json:
    return {
        "type": "Outlook",
        "data": write(arrays, found.data),
        "effects": write_effects(arrays, found._effects, found._slopes),
        "design": found._design and write_design(found._design),
        "arrays": arrays.named({"matrix": found._matrix}),
    }


def _read_outlook(arrays: ArrayReader, entry: Json) -> Outlook:
    effects, slopes = read_effects(arrays, entry["effects"])
    return Outlook._make(
        data=read(arrays, entry["data"]),
        _effects=effects,
        _slopes=slopes,
        _design=entry["design"] and read_design(entry["design"]),
        _matrix=arrays.named(entry["arrays"]).get("matrix"),
    )


_WRITERS: dict[type, Callable[[ArrayWriter, Any], Json]] = {
    Model: write_model,
    Data: _write_data,
    Fit: _write_fit,
    Prior: _write_prior,
    Posterior: _write_posterior,
    Regression: write_regression,
    Forecast: _write_forecast,
    Cohorts: write_cohorts,
    Outlook: _write_outlook,
}
_READERS: dict[str, Callable[[ArrayReader, Json], Any]] = {
    "Model": read_model,
    **dict.fromkeys(_DATA, _read_data),
    "Parts": _read_parts,
    "Fit": _read_fit,
    "Prior": _read_prior,
    "Posterior": _read_posterior,
    "Regression": read_regression,
    "Forecast": _read_forecast,
    "Cohorts": read_cohorts,
    "Outlook": _read_outlook,
}


def write(arrays: ArrayWriter, thing: object) -> Json:
    writer = next((how for kind, how in _WRITERS.items() if isinstance(thing, kind)), None)
    if writer is None:
        raise TypeError(
            "save takes a model, data, a Fit, a Posterior, a Prior, a Regression, an Outlook or "
            f"a Forecast, not {type(thing).__name__}. Other results have to_frame(), or can be "
            "pickled"
        )
    if is_abstract(thing):
        raise TypeError("save needs concrete values, so it cannot run under jit")
    return writer(arrays, thing)


def read(arrays: ArrayReader, entry: Json) -> Any:
    return _READERS[entry["type"]](arrays, entry)
