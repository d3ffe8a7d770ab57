"""Likelihoods, fits, intervals and tests."""

from hbjax.inference._bootstrap import Bootstrap
from hbjax.inference._fit import fit
from hbjax.inference._likelihood import fisher_information, loglik, observed_information
from hbjax.inference._newton import newton
from hbjax.inference._region import Prediction
from hbjax.inference._result import Fit
from hbjax.inference._status import Status

__all__ = [
    "Bootstrap",
    "Fit",
    "Prediction",
    "Status",
    "fisher_information",
    "fit",
    "loglik",
    "newton",
    "observed_information",
]
