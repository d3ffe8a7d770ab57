"""Models: parameters, the laws that follow from them, and simulators."""

from hbjax.models._base import Model
from hbjax.models._harmonic import HarmonicTrials

__all__ = ["HarmonicTrials", "Model"]
