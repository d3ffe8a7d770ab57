"""Bernoulli trials with harmonically falling success probabilities, in JAX."""

from hbjax import closed_form, datasets, hypothesis, laws, moments, special
from hbjax.data import Abundances, Sequences, WaitingTimes, Walks
from hbjax.inference import (
    Bootstrap,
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
    "Bootstrap",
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
    "closed_form",
    "datasets",
    "fisher_information",
    "fit",
    "hypothesis",
    "laws",
    "loglik",
    "moments",
    "newton",
    "observed_information",
    "special",
]
