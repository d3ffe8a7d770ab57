"""Models in a file. A user's class is only named, and is told from another by its chances."""

from collections.abc import Iterator
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from hbjax._core.pytree import leaf_names
from hbjax._likelihoods import Chart
from hbjax._parametric import assemble, space_of
from hbjax._runtime import in_float64
from hbjax.laws import LONGEST, rule_of
from hbjax.models import (
    CustomTrials,
    DisasterWalk,
    HarmonicTrials,
    LaterPowerTrials,
    Model,
    PowerTrials,
    SpeciesSampling,
    Trials,
    WeibullTrials,
    traits_of,
    trials_after,
)
from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json

_BUILT_IN: dict[str, type[Model]] = {
    "HarmonicTrials": HarmonicTrials,
    "PowerTrials": PowerTrials,
    "SpeciesSampling": SpeciesSampling,
    "DisasterWalk": DisasterWalk,
    "WeibullTrials": WeibullTrials,
}
# The trials of `chances`: each of 22 years of days, and some later ones.
_TRIALS = np.append(np.arange(1, 2**13), np.geomspace(2**13, LONGEST, 257).round())
# Those of `witness`, which is all that older files have and that older releases read.
_FEW_TRIALS = np.array([*range(1, 61), 90, 180, 365, 366, 1000])


class UnknownModel(Exception):
    """The file is sound, but its model class is not at hand."""


def _descendants(kind: Any) -> Iterator[Any]:
    for child in reversed(kind.__subclasses__()):  # the newest first, as a notebook redefines them
        yield child
        yield from _descendants(child)


def _first_member(model: Model) -> np.ndarray:
    """The parameters of the first member that has numbers, in a row; or no row."""
    rows = np.stack(
        np.broadcast_arrays(*(getattr(model, k) for k in space_of(model).names)), axis=-1
    )
    rows = rows.reshape(-1, len(space_of(model).names))
    return rows[np.isfinite(rows).all(axis=1)][: int(isinstance(model, CustomTrials))]


def _log_chances(model: Model, parameters: np.ndarray, trials: np.ndarray) -> np.ndarray:
    member = assemble(type(model), **dict(zip(space_of(model).names, parameters, strict=True)))
    index = jnp.asarray(trials - 1, parameters.dtype)
    if not traits_of(member).has_memory:
        return np.asarray(rule_of(member).log_chances(index)[0])
    # A chain is asked after no success, after few and after many.
    counts: Any = np.stack([0 * trials, trials % 97, trials // 2]).astype(parameters.dtype)
    return np.ravel(rule_of(member).log_chances(jnp.broadcast_to(index, counts.shape), counts)[0])


def _witness(model: Model) -> np.ndarray:
    rows = _first_member(model).astype(np.float32)
    return _log_chances(model, rows[0], _FEW_TRIALS) if len(rows) else np.zeros(0)


def _chances(model: Model) -> np.ndarray:
    """The chances of a member; and at ordinary parameters, since its own may hide a change."""
    if not isinstance(model, CustomTrials):
        return np.zeros(0)
    ranges = enumerate(space_of(model).ranges.values())
    ordinary = [Chart(interval).value(np.float64(0.3 - 0.23 * i)) for i, interval in ranges]  # type: ignore[arg-type]
    rows = np.vstack([_first_member(model), ordinary]).astype(float)
    logs = in_float64(lambda: [_log_chances(model, row, _TRIALS) for row in rows])
    return np.exp(logs).astype(np.float32)


def _domains(model: Model) -> list[list[str]]:
    return [
        [str(end) for end in space_of(model).ranges[name].ends] for name in space_of(model).names
    ]


def write_model(arrays: ArrayWriter, model: Model) -> Json:
    kind = PowerTrials if type(model) is LaterPowerTrials else type(model)
    leaves = arrays.named({name: getattr(model, name) for name in leaf_names(model)})
    entry = {"type": "Model", "class": kind.__name__, "arrays": leaves}
    if _BUILT_IN.get(kind.__name__) is not kind:
        marks = arrays.named({"witness": _witness(model), "chances": _chances(model)})
        entry["own"] = {"module": kind.__module__, "domains": _domains(model), **marks}
    return entry


def _member_of(kind: Any, leaves: Json) -> Model:
    def filled(like: Model) -> Model:
        return like._replace(**{name: leaves[name.lstrip("_")] for name in leaf_names(like)})

    model = filled(kind._make())
    if "offset" not in leaves or "offset" in space_of(kind).names:
        return model
    # It came from `after`, which adds leaves.
    leaves = {"successes_so_far": np.zeros_like(leaves["offset"])} | leaves
    return filled(trials_after(cast(Trials, model), 0, 0))


def _agree(model: Model, found: np.ndarray, stored: np.ndarray, rtol: float, atol: float) -> bool:
    if traits_of(
        model
    ).describes_waits:  # old files know a `probability(self, m, k=0)` only at k = 0
        found = found[..., : stored.shape[-1]]
    return found.shape == stored.shape and np.allclose(found, stored, rtol, atol, equal_nan=True)


def _is_the_same(arrays: ArrayReader, model: Model, own: Json) -> bool:
    if "chances" not in own:
        return _agree(model, _witness(model), arrays.one(own["witness"]), 1e-3, 1e-4)
    if own["domains"] != _domains(model):
        return False
    return _agree(model, _chances(model), arrays.one(own["chances"]), 1e-4, 1e-10)


def read_model(arrays: ArrayReader, entry: Json) -> Model:
    name = entry["class"]
    leaves = arrays.named(entry["arrays"])
    if "own" not in entry:
        return _member_of(_BUILT_IN[name], leaves)
    home = entry["own"]["module"]
    named = [k for k in _descendants(Model) if k.__name__ == name]
    named.sort(key=lambda kind: kind.__module__ != home)
    for kind in named:
        # The order matters too: a covariance is stored in it.
        later = (*space_of(kind).names, "offset")
        if tuple(leaves) in (space_of(kind).names, later, (*later, "successes_so_far")):
            model = _member_of(kind, leaves)
            if _is_the_same(arrays, model, entry["own"]):
                return model
    if named:
        raise UnknownModel(f"holds a {name!r} with other parameters or chances than yours has")
    raise UnknownModel(f"holds a {name!r} of {home!r}; define or import that class first")
