"""Bernoulli trials with harmonically falling success probabilities, in JAX.

The names below are imported on first use, so that the command line's help needs no JAX.
"""

import importlib
from typing import TYPE_CHECKING

from hbjax._core.pickles import keep_old_paths as _keep_old_paths

if TYPE_CHECKING:
    from hbjax import closed_form, datasets, hypothesis, laws, moments, special
    from hbjax import numpyro as numpyro
    from hbjax import plot as plot
    from hbjax._runtime.cache import setup
    from hbjax.bayes import Posterior, Prior, posterior
    from hbjax.data import Abundances, Cohorts, Incidences, Sequences, WaitingTimes, Walks
    from hbjax.designs import Design
    from hbjax.forecasting import (
        Backtest,
        Basis,
        Forecast,
        Outlook,
        backtest,
        base_value,
        compare_sites,
        diversity,
        draws_needed,
        forecast,
        lifetime_value,
        outlook,
        records_ahead,
        revenue,
        subscribers,
    )
    from hbjax.hypothesis import power, sample_size
    from hbjax.inference import (
        Bootstrap,
        Fit,
        Prediction,
        Regression,
        Status,
        fisher_information,
        fit,
        fit_chunks,
        loglik,
        newton,
        observed_information,
        regress,
    )
    from hbjax.laws import FirstSuccess, Sibuya, YuleSimon
    from hbjax.models import (
        CustomTrials,
        DisasterWalk,
        HarmonicTrials,
        Positive,
        PowerTrials,
        Real,
        Regime,
        SpeciesSampling,
        Unit,
        WeibullTrials,
    )
    from hbjax.storage import load, save
    from hbjax.tables import Reading, read
    from hbjax.tables import inspect as inspect

__version__ = "0.3.0"

__all__ = [
    "Abundances",
    "Backtest",
    "Basis",
    "Bootstrap",
    "Cohorts",
    "CustomTrials",
    "Design",
    "DisasterWalk",
    "FirstSuccess",
    "Fit",
    "Forecast",
    "HarmonicTrials",
    "Incidences",
    "Outlook",
    "Positive",
    "Posterior",
    "PowerTrials",
    "Prediction",
    "Prior",
    "Reading",
    "Real",
    "Regime",
    "Regression",
    "Sequences",
    "Sibuya",
    "SpeciesSampling",
    "Status",
    "Unit",
    "WaitingTimes",
    "Walks",
    "WeibullTrials",
    "YuleSimon",
    "backtest",
    "base_value",
    "closed_form",
    "compare_sites",
    "datasets",
    "diversity",
    "draws_needed",
    "fisher_information",
    "fit",
    "fit_chunks",
    "forecast",
    "hypothesis",
    "laws",
    "lifetime_value",
    "load",
    "loglik",
    "moments",
    "newton",
    "observed_information",
    "outlook",
    "posterior",
    "power",
    "read",
    "records_ahead",
    "regress",
    "revenue",
    "sample_size",
    "save",
    "setup",
    "special",
    "subscribers",
]

_MODULES = (
    *("closed_form", "datasets", "hypothesis", "laws", "moments", "special"),
    *("numpyro", "plot"),  # these need extras, so `import *` leaves them out
)
_SOURCES = (
    *("laws", "data", "models", "designs", "inference", "forecasting", "bayes", "hypothesis"),
    *("storage", "tables"),
)


def _load(name: str) -> object:
    if name == "setup":
        return importlib.import_module("hbjax._runtime.cache").setup
    if name in _MODULES:
        return importlib.import_module(f"hbjax.{name}")
    if name in __all__ or name == "inspect":  # `import *` must not hide Python's own `inspect`
        for source in _SOURCES:
            module = importlib.import_module(f"hbjax.{source}")
            if hasattr(module, name):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'hbjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "inspect", "__version__"]


if not TYPE_CHECKING:  # a type checker would take it as leave to use any name
    __getattr__ = _load
_keep_old_paths()
