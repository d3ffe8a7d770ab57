"""Which models can be fitted to which data."""

import functools

from hbjax._likelihoods.base import Likelihood
from hbjax._likelihoods.custom.chain import ChainLikelihood
from hbjax._likelihoods.custom.likelihood import CustomLikelihood
from hbjax._likelihoods.grouped import GroupedLikelihood
from hbjax._likelihoods.hazard.likelihood import HazardLikelihood
from hbjax._likelihoods.species.likelihood import DiscoveryLikelihood, PartitionLikelihood
from hbjax.data import (
    Abundances,
    AnyData,
    Data,
    ExpectedTransitions,
    GroupedForm,
    Sequences,
    WaitingTimes,
    Walks,
    outline_of,
    transformed,
)
from hbjax.models import (
    CustomTrials,
    DisasterWalk,
    HarmonicTrials,
    Model,
    PowerTrials,
    SpeciesSampling,
    require_complete,
    traits_of,
)

_HAZARD = HazardLikelihood()
_CUSTOM = CustomLikelihood()
_GROUPED = GroupedLikelihood()
_CHAIN = ChainLikelihood()
_PAIRS: list[tuple[type[Model], type[Data], Likelihood]] = [
    (HarmonicTrials, WaitingTimes, _HAZARD),
    (HarmonicTrials, Sequences, _HAZARD),
    (PowerTrials, WaitingTimes, _HAZARD),
    (PowerTrials, Sequences, _HAZARD),
    (SpeciesSampling, Sequences, DiscoveryLikelihood()),
    (SpeciesSampling, Abundances, PartitionLikelihood()),
    (DisasterWalk, Walks, _HAZARD),
    (CustomTrials, WaitingTimes, _CUSTOM),
    (CustomTrials, Sequences, _CUSTOM),
]


def likelihood_of(model: type[Model], data: object) -> Likelihood:
    """The likelihood of a model class with some data."""
    if not isinstance(data, Data):
        raise TypeError(
            f"data must be WaitingTimes, Sequences, Abundances or Walks, not {type(data).__name__}."
            " Build it with a constructor such as WaitingTimes.from_times(times)"
        )
    if issubclass(model, CustomTrials) and traits_of(model).has_memory:
        if isinstance(data, Sequences | ExpectedTransitions):
            return _CHAIN
        if not traits_of(model).describes_waits:
            raise TypeError(
                f"{model.__name__} is a chain, probability(self, m, k), which is fitted to "
                f"Sequences and not to {type(data).__name__}. For waiting times, write "
                "probability(self, m)"
            )
    for model_type, data_type, likelihood in _PAIRS:
        if issubclass(model, model_type) and isinstance(data, data_type):
            return _GROUPED if isinstance(outline_of(data), GroupedForm) else likelihood
    pairs = "; ".join(f"{m.__name__} with {d.__name__}" for m, d, _ in _PAIRS)
    raise TypeError(
        f"{model.__name__} is no model for {type(data).__name__}. The pairs are: {pairs}"
    )


def prepared(likelihood: Likelihood, model: type[Model], data: AnyData) -> AnyData:
    """The data as their likelihood takes them. It raises if it cannot use their form."""
    if issubclass(model, CustomTrials):
        require_complete(model)
    return transformed(data, functools.partial(likelihood.prepared, model))
