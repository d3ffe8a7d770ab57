"""Data and results as JSON with arrays.

The names written here are the format's, and stay when those of the code change.
"""

from collections.abc import Callable
from typing import Any

from hbjax._core.checks import is_abstract
from hbjax._core.labels import Labels, labels_of
from hbjax._core.pytree import leaf_names, static_names
from hbjax._likelihoods import Estimate, likelihood_of
from hbjax._parametric import space_of
from hbjax._results import Contrast, Figures
from hbjax._solver import Method
from hbjax.bayes import (
    Posterior,
    PosteriorContents,
    Prior,
    mean_cov_of,
    posterior_contents,
    posterior_with,
    prior_with,
)
from hbjax.data import (
    AbundanceForm,
    Abundances,
    Buckets,
    Cohorts,
    Data,
    Form,
    GroupedForm,
    IncidenceForm,
    Incidences,
    RowForm,
    SequenceForm,
    Sequences,
    TableForm,
    WaitingTimes,
    WalkForm,
    Walks,
    batch_of,
    data_with,
    in_buckets,
)
from hbjax.forecasting import (
    Forecast,
    Outlook,
    OutlookContents,
    Question,
    data_sets_of,
    forecast_of,
    outlook_contents,
    outlook_with,
    wording_of,
)
from hbjax.inference import Fit, Problem, Regression, Solution, fit_with, solution_of
from hbjax.models import Model
from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json
from hbjax.storage._cohorts import read_cohorts, read_effects, write_cohorts, write_effects
from hbjax.storage._labels import read_plain, write_plain
from hbjax.storage._models import read_model, write_model
from hbjax.storage._regressions import read_design, read_regression, write_design, write_regression

_DATA: dict[str, tuple[type[Data], type[Form]]] = {
    "LifeTable": (WaitingTimes, TableForm),
    "GroupedTable": (WaitingTimes, GroupedForm),
    "TimeRows": (WaitingTimes, RowForm),
    "Sequences": (Sequences, SequenceForm),
    "Abundances": (Abundances, AbundanceForm),
    "Incidences": (Incidences, IncidenceForm),
    "Walks": (Walks, WalkForm),
}


def _write_form(arrays: ArrayWriter, form: Form, labels: Labels | None = None) -> Json:
    static = {name: write_plain(getattr(form, name)) for name in static_names(form)}
    return {
        "type": next(name for name, (_, kind) in _DATA.items() if isinstance(form, kind)),
        "arrays": arrays.named({name: getattr(form, name) for name in leaf_names(form)}),
        "values": {"labels": write_plain(labels), **static},
    }


def _write_data(arrays: ArrayWriter, data: Data) -> Json:
    held = batch_of(data)
    if not isinstance(held, Buckets):
        return _write_form(arrays, held, labels_of(data))
    parts = [
        {"data": _write_form(arrays, part), "places": arrays.one(places)}
        for part, places in zip(held.parts, held.places(), strict=True)
    ]
    return {"type": "Parts", "parts": parts, "values": {"labels": write_plain(labels_of(data))}}


def _read_data(arrays: ArrayReader, entry: Json) -> Data:
    data_type, form_type = _DATA[entry["type"]]
    static = {name: read_plain(value) for name, value in entry["values"].items()}
    form = form_type.from_fields(arrays.named(entry["arrays"]) | static)
    return data_with(data_type, form, static["labels"])


def _read_parts(arrays: ArrayReader, entry: Json) -> Data:
    parts = [read(arrays, part["data"]) for part in entry["parts"]]
    data = in_buckets(parts, [arrays.one(part["places"]) for part in entry["parts"]])
    return data.with_labels(read_plain(entry["values"]["labels"]))


def _write_fit(arrays: ArrayWriter, fit: Fit) -> Json:
    method = solution_of(fit).problem.method
    found = solution_of(fit).estimate
    figures = {"status": found.status, "loglik": found.loglik, "covariance": found.covariance}
    return {
        "type": "Fit",
        "model": write(arrays, fit.model),
        "data": write(arrays, fit.data),
        "fixed": arrays.named(fit.fixed),
        "arrays": arrays.named(figures),
        "max_steps": None if method.optimizer else method.max_steps,
        "starts": write_plain(getattr(solution_of(fit).problem.likelihood, "guesses", ())),
    }


def _read_fit(arrays: ArrayReader, entry: Json) -> Fit:
    model = read(arrays, entry["model"])
    data = read(arrays, entry["data"])
    likelihood = likelihood_of(type(model), data)
    if starts := read_plain(entry["starts"]):
        likelihood = likelihood.starting_from(type(model), map(dict, starts))
    figures = arrays.named(entry["arrays"])
    fixed = arrays.named(entry["fixed"])
    found = Estimate(**figures, parameters=tuple(getattr(model, k) for k in space_of(model).names))
    problem = Problem(type(model), likelihood, Method(None, entry["max_steps"]))
    return fit_with(Solution(data, fixed, found, problem))


def _write_prior(arrays: ArrayWriter, prior: object) -> Json:
    if not isinstance(prior, Prior):
        raise TypeError(
            "this posterior's prior is a function, and a file holds no code. Give it an "
            "hb.Prior, or save its `model` or its draws"
        )
    figures = arrays.named({"mean": prior.mean, "cov": prior.cov, "mean_cov": mean_cov_of(prior)})
    return {"type": "Prior", "arrays": figures, "coordinates": write_plain(prior.coordinates)}


def _read_prior(arrays: ArrayReader, entry: Json) -> Prior:
    figures = arrays.named(entry["arrays"])
    coordinates = read_plain(entry["coordinates"])
    return prior_with(figures["mean"], figures["cov"], figures.get("mean_cov"), coordinates)


def _write_posterior(arrays: ArrayWriter, posterior: Posterior) -> Json:
    result = posterior_contents(posterior)
    return {
        "type": "Posterior",
        "prior": _write_prior(arrays, result.prior),
        "model": write(arrays, result.medians),
        "data": write(arrays, result.data),
        "fixed": arrays.named(result.fixed),
        "arrays": arrays.named({"log_evidence": result.log_evidence, "error": result.error}),
        "nodes": result.nodes,
    }


def _read_posterior(arrays: ArrayReader, entry: Json) -> Posterior:
    contents = PosteriorContents(
        medians=read(arrays, entry["model"]),
        data=read(arrays, entry["data"]),
        prior=read(arrays, entry["prior"]),
        fixed=arrays.named(entry["fixed"]),
        nodes=entry["nodes"],
        **arrays.named(entry["arrays"]),
    )
    return posterior_with(contents)


def _write_forecast(arrays: ArrayWriter, result: Forecast) -> Json:
    question, figures, horizon, contrast = wording_of(result)
    rank, labels = data_sets_of(result)
    return {
        "type": "Forecast",
        "arrays": arrays.named({**figures._asdict(), "horizon": horizon}),
        "level": result.level,
        "question": question._asdict(),
        "rank": rank,
        "labels": write_plain(labels),
        "contrast": contrast,
    }


def _read_forecast(arrays: ArrayReader, entry: Json) -> Forecast:
    figures = arrays.named(entry["arrays"])
    horizon = figures.pop("horizon", None)
    if len({figures[name].shape for name in ("estimate", "lower", "upper", "status")}) > 1:
        raise ValueError("its figures differ in shape")
    question: Json = {k: tuple(x) if type(x) is list else x for k, x in entry["question"].items()}
    return forecast_of(
        Figures(**figures),
        horizon,
        float(entry["level"]),
        Question(**question),
        entry["rank"],
        read_plain(entry["labels"]),
        entry["contrast"] and Contrast(*entry["contrast"]),
    )


def _write_outlook(arrays: ArrayWriter, outlook: Outlook) -> Json:
    found = outlook_contents(outlook)
    return {
        "type": "Outlook",
        "data": write(arrays, found.data),
        "effects": write_effects(arrays, found.effects, found.slopes),
        "design": found.design and write_design(found.design),
        "arrays": arrays.named({"matrix": found.matrix}),
    }


def _read_outlook(arrays: ArrayReader, entry: Json) -> Outlook:
    effects, slopes = read_effects(arrays, entry["effects"])
    contents = OutlookContents(
        data=read(arrays, entry["data"]),
        effects=effects,
        slopes=slopes,
        design=entry["design"] and read_design(entry["design"]),
        matrix=arrays.named(entry["arrays"]).get("matrix"),
    )
    return outlook_with(contents)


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
