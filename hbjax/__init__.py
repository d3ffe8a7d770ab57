"""Bernoulli trials with harmonically falling success probabilities, in JAX."""

from hbjax import datasets, laws, special
from hbjax.data import WaitingTimes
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
from hbjax.models import HarmonicTrials

__version__ = "0.1.0"

__all__ = [
    "FirstSuccess",
    "Fit",
    "HarmonicTrials",
    "Prediction",
    "Sibuya",
    "Status",
    "WaitingTimes",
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
