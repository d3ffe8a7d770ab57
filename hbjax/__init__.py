"""Bernoulli trials with harmonically falling success probabilities, in JAX."""

from hbjax import datasets, laws, special
from hbjax.data import Abundances, Sequences, WaitingTimes, Walks
from hbjax.inference import (
    Fit,
    Prediction,
    Status,
    fisher_information,
    fit,
    loglik,
    newton,
    observed_information,
)
from hbjax.laws import FirstSuccess, Sibuya, YuleSimon
from hbjax.models import DisasterWalk, HarmonicTrials, PowerTrials, Regime, SpeciesSampling

__version__ = "0.1.0"

__all__ = [
    "Abundances",
    "DisasterWalk",
    "FirstSuccess",
    "Fit",
    "HarmonicTrials",
    "PowerTrials",
    "Prediction",
    "Regime",
    "Sequences",
    "Sibuya",
    "SpeciesSampling",
    "Status",
    "WaitingTimes",
    "Walks",
    "YuleSimon",
    "datasets",
    "fisher_information",
    "fit",
    "laws",
    "loglik",
    "newton",
    "observed_information",
    "special",
]
