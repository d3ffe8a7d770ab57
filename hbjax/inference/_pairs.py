"""Which models can be fitted to which data."""

from typing import Any

from hbjax.data import Abundances, Data, Sequences, WaitingTimes, Walks
from hbjax.inference._family import Family
from hbjax.inference._hazard_family import HazardFamily
from hbjax.inference._species_family import DiscoveryFamily, PartitionFamily
from hbjax.models import DisasterWalk, HarmonicTrials, Model, PowerTrials, SpeciesSampling

_HAZARD = HazardFamily()
_PAIRS: list[tuple[type[Model], type[Data], Family]] = [
    (HarmonicTrials, WaitingTimes, _HAZARD),
    (HarmonicTrials, Sequences, _HAZARD),
    (PowerTrials, WaitingTimes, _HAZARD),
    (PowerTrials, Sequences, _HAZARD),
    (SpeciesSampling, Sequences, DiscoveryFamily()),
    (SpeciesSampling, Abundances, PartitionFamily()),
    (DisasterWalk, Walks, _HAZARD),
]


def family_of(model: Any, data: Any) -> Family:
    """The likelihood of a model class with some data."""
    if not isinstance(data, Data):
        raise TypeError(
            f"data must be WaitingTimes, Sequences, Abundances or Walks, not "
            f"{type(data).__name__}. Build it with a constructor such as "
            "WaitingTimes.from_times(times)"
        )
    for model_type, data_type, family in _PAIRS:
        if issubclass(model, model_type) and isinstance(data, data_type):
            family.check(data)
            return family
    pairs = "; ".join(f"{m.__name__} with {d.__name__}" for m, d, _ in _PAIRS)
    raise TypeError(f"{model.__name__} is no model for {data._title}. The pairs are: {pairs}")
