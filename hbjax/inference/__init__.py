"""Likelihoods, fits, intervals and tests."""

from hbjax.inference._bootstrap import Bootstrap
from hbjax.inference._chunks import fit_chunks
from hbjax.inference._fit import fit
from hbjax.inference._likelihood import fisher_information, loglik, observed_information
from hbjax.inference._newton import newton
from hbjax.inference._region import Prediction
from hbjax.inference._result import Fit
from hbjax.inference._status import Status
from hbjax.inference.regression import Regression, regress

__all__ = [
    "Bootstrap",
    "Fit",
    "Prediction",
    "Regression",
    "Status",
    "fisher_information",
    "fit",
    "fit_chunks",
    "loglik",
    "newton",
    "observed_information",
    "regress",
]
