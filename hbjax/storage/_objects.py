"""Models, data, fits and posteriors as JSON with arrays.

The names written here are the format's, and stay when those of the code change.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hbjax._core.checks import is_abstract
from hbjax._core.pytree import Node
from hbjax._core.types import Values
from hbjax._likelihoods import Estimate, likelihood_of
from hbjax._solver import Method
from hbjax.bayes import Coordinates, Posterior, Prior, Target
from hbjax.data import (
    Abundances,
    Buckets,
    Data,
    GroupedTable,
    LifeTable,
    Sequences,
    TimeRows,
    Walks,
)
from hbjax.inference import Fit, Problem
from hbjax.models import (
    CustomTrials,
    DisasterWalk,
    HarmonicTrials,
    Model,
    PowerTrials,
    SpeciesSampling,
    WeibullTrials,
)
from hbjax.storage._labels import read_plain, write_plain

Json: TypeAlias = dict[str, Any]

_DATA: dict[str, type[Data]] = {
    "LifeTable": LifeTable,
    "GroupedTable": GroupedTable,
    "TimeRows": TimeRows,
    "Sequences": Sequences,
    "Abundances": Abundances,
    "Walks": Walks,
}
_MODELS: dict[str, type[Model]] = {
    "HarmonicTrials": HarmonicTrials,
    "PowerTrials": PowerTrials,
    "SpeciesSampling": SpeciesSampling,
    "DisasterWalk": DisasterWalk,
    "WeibullTrials": WeibullTrials,
}
# A user's class is told from another of its name by its chances at these trials.
_WITNESSES = np.array([*range(1, 61), 90, 180, 365, 366, 1000])


class UnknownModel(Exception):
    """The file is sound, but its model class is not at hand."""


def _offset_of(model: Model) -> str | None:
    """The leaf that `after` adds."""
    return next((name for name in model._leaves if name not in model._names), None)


def _class_of(model: Model) -> Any:
    return type(model).__base__ if _offset_of(model) else type(model)


def _descendants(kind: Any) -> Iterator[Any]:
    for child in reversed(kind.__subclasses__()):  # the newest first, as a notebook redefines them
        yield child
        yield from _descendants(child)


def _witness(model: Model) -> np.ndarray:
    """The log-probabilities of success of a member that has numbers, if any has."""
    rows = np.stack(np.broadcast_arrays(*(getattr(model, k) for k in model._names)), axis=-1)
    rows = rows.reshape(-1, len(model._names))
    rows = rows[np.isfinite(rows).all(axis=1)].astype(np.float32)
    if not (len(rows) and isinstance(model, CustomTrials)):
        return np.zeros(0)
    member = _class_of(model)._of(**dict(zip(model._names, rows[0], strict=True)))
    return np.asarray(member._log_chances(jnp.asarray(_WITNESSES - 1, np.float32))[0])


class Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def _array(self, value: Values) -> Json:
        name = f"{len(self.arrays)}.npy"
        self.arrays[name] = np.asarray(value)
        return {"file": name, "jax": isinstance(value, jax.Array)}

    def _arrays(self, values: Mapping[str, Values]) -> Json:
        return {name.lstrip("_"): self._array(value) for name, value in values.items()}

    def _model(self, model: Model) -> Json:
        kind = _class_of(model)
        leaves = self._arrays({name: getattr(model, name) for name in model._leaves})
        found = {"type": "Model", "class": kind.__name__, "arrays": leaves}
        if _MODELS.get(kind.__name__) is not kind:
            found["own"] = {"module": kind.__module__, "witness": self._array(_witness(model))}
        return found

    def _data(self, data: Data) -> Json:
        static = {name[1:]: write_plain(getattr(data, name)) for name in data._static}
        if isinstance(data, Buckets):
            parts = [{"data": self._data(x), "places": self._array(at)} for x, at in data._split()]
            return {"type": "Parts", "parts": parts, "values": static}
        arrays = self._arrays({name: getattr(data, name) for name in data._leaves})
        name = next(name for name, kind in _DATA.items() if isinstance(data, kind))
        return {"type": name, "arrays": arrays, "values": static}

    def _fit(self, fit: Fit) -> Json:
        method, found = fit._problem.method, fit._estimate
        figures = {"status": found.status, "loglik": found.loglik, "covariance": found.covariance}
        return {
            "type": "Fit",
            "model": self._model(fit.model),
            "data": self._data(fit.data),
            "fixed": self._arrays(fit.fixed),
            "arrays": self._arrays(figures),
            "max_steps": None if method.optimizer else method.max_steps,
            "starts": write_plain(getattr(fit._problem.likelihood, "guesses", ())),
        }

    def _prior(self, prior: object) -> Json:
        if not isinstance(prior, Prior):
            raise TypeError(
                "this posterior's prior is a function, and a file holds no code. Give it an "
                "hb.Prior, or save its `model` or its draws"
            )
        arrays = self._arrays({"mean": prior.mean, "cov": prior.cov})
        return {"type": "Prior", "arrays": arrays, "coordinates": write_plain(prior.coordinates)}

    def _posterior(self, result: Posterior) -> Json:
        return {
            "type": "Posterior",
            "prior": self._prior(result.prior),
            "model": self._model(result.model),
            "data": self._data(result.data),
            "fixed": self._arrays(result.fixed),
            "arrays": self._arrays({"log_evidence": result.log_evidence, "error": result._error}),
            "nodes": result._target.nodes,
        }

    def write(self, thing: object) -> Json:
        kinds = {Model: self._model, Data: self._data, Fit: self._fit}
        kinds |= {Posterior: self._posterior, Prior: self._prior}
        write: Any = next((how for kind, how in kinds.items() if isinstance(thing, kind)), None)
        if write is None:
            raise TypeError(
                "save takes a model, data, a Fit, a Posterior or a Prior, not "
                f"{type(thing).__name__}. Other results have to_frame(), or can be pickled"
            )
        if is_abstract(thing):
            raise TypeError("save needs concrete values, so it cannot run under jit")
        return write(thing)


class Reader:
    def __init__(self, member: Callable[[str], np.ndarray]) -> None:
        self.member = member

    def _array(self, entry: Json) -> Any:
        array = self.member(entry["file"])
        if array.dtype.kind not in "fi":
            raise TypeError(f"{entry['file']} does not hold numbers")
        array.flags.writeable = False
        # Where JAX would round it, it stays NumPy's.
        whole = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if entry["jax"] and whole else array

    def _arrays(self, entries: Json) -> Json:
        return {name: self._array(entry) for name, entry in entries.items()}

    def _fields(self, kind: type[Node], entry: Json) -> Any:
        fields = {name: self._array(entry["arrays"][name.lstrip("_")]) for name in kind._leaves}
        static = {name: read_plain(entry["values"][name[1:]]) for name in kind._static}
        return kind._make(**fields, **static)

    def _member_of(self, kind: Any, entry: Json) -> Model:
        if "offset" in entry["arrays"] and "offset" not in kind._names:
            kind = type(self._fields(kind, entry).after(0))
        return self._fields(kind, entry)

    def _own_model(self, entry: Json) -> Model:
        name, witness = entry["class"], self._array(entry["own"]["witness"])
        named = [k for k in _descendants(Model) if k.__name__ == name and k._leaves == k._names]
        named.sort(key=lambda kind: kind.__module__ != entry["own"]["module"])
        for kind in named:
            if entry["arrays"].keys() - {"offset"} == set(kind._names) - {"offset"}:
                model = self._member_of(kind, entry)
                if np.allclose(_witness(model), witness, 1e-3, 1e-4, equal_nan=True):
                    return model
        if named:
            raise UnknownModel(f"holds a {name!r} with other parameters or chances than yours has")
        home = entry["own"]["module"]
        raise UnknownModel(f"holds a {name!r} of {home!r}; define or import that class first")

    def _fit(self, entry: Json) -> Fit:
        model, data = self.read(entry["model"]), self.read(entry["data"])
        likelihood = likelihood_of(type(model), data)
        if starts := read_plain(entry["starts"]):
            likelihood = likelihood.starting_from(type(model), map(dict, starts))
        figures, fixed = self._arrays(entry["arrays"]), self._arrays(entry["fixed"])
        found = Estimate(**figures, parameters=tuple(getattr(model, k) for k in model._names))
        problem = Problem(type(model), likelihood, Method(None, entry["max_steps"]))
        return Fit._make(data=data, fixed=fixed, _estimate=found, _problem=problem)

    def _posterior(self, entry: Json) -> Posterior:
        model, data, prior = (self.read(entry[part]) for part in ("model", "data", "prior"))
        figures, fixed = self._arrays(entry["arrays"]), self._arrays(entry["fixed"])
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

    def read(self, entry: Json) -> Any:
        if entry["type"] == "Prior":
            coordinates = read_plain(entry["coordinates"])
            return Prior._make(**self._arrays(entry["arrays"]), coordinates=coordinates)
        if entry["type"] == "Posterior":
            return self._posterior(entry)
        if entry["type"] == "Fit":
            return self._fit(entry)
        if entry["type"] == "Model" and "own" in entry:
            return self._own_model(entry)
        if entry["type"] == "Model":
            return self._member_of(_MODELS[entry["class"]], entry)
        if entry["type"] == "Parts":
            parts = [self.read(part["data"]) for part in entry["parts"]]
            data = Buckets.of(parts, [self._array(part["places"]) for part in entry["parts"]])
            return data.with_labels(read_plain(entry["values"]["labels"]))
        return self._fields(_DATA[entry["type"]], entry)
