"""Which answerer serves which source.

A question never asks what kind of source it has. It gets an answerer here, and calls its methods.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level
from hbjax._core.text import Parts
from hbjax._core.types import Shape
from hbjax._results import Figures, Selection, Source, sample_of
from hbjax._runtime import hosted
from hbjax.data import Cohorts, Data, Sequences, SpeciesData, WaitingTimes, require_one_sample
from hbjax.forecasting._calendar.answers import OutlookWaits
from hbjax.forecasting._calendar.rows import OutlookRows
from hbjax.forecasting._outlook import Outlook, outlook
from hbjax.forecasting._species.modelled import ModelledCounts
from hbjax.forecasting._species.observed import ObservedSpecies
from hbjax.forecasting._waiting.modelled import ModelledWaits
from hbjax.forecasting._waiting.observed import ObservedWaits
from hbjax.models import Model, Trials, traits_of

AnySource: TypeAlias = WaitingTimes | Cohorts | SpeciesData | Outlook | OutlookRows | Source | Model
Waits: TypeAlias = ObservedWaits | ModelledWaits | OutlookWaits
Counts: TypeAlias = ObservedSpecies | ModelledCounts

_HINTS = {
    "Regression": "Say for whom, with regression.at(rows)",
    "Sequences": "Fit them and pass the fit, or count tokens with Abundances.from_labels",
}
_OTHER_SOURCES = "a fit, a posterior, regression.at(rows) or a model"


class GivenModel(Source):
    """A model alone, of whose uncertainty nothing is known."""

    _leaves = ("_model",)
    _has_limits = False
    _model: Model

    @property
    def model(self) -> Model:
        return self._model

    @property
    def batch_shape(self) -> Shape:
        return self._model.batch_shape

    def _limits(self, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
        without_limits = lambda xp, x: Figures(x, xp.full_like(x, np.nan), xp.full_like(x, np.nan))
        return hosted(without_limits)(fn(self._model, *own))

    def _picked(self, selection: Selection) -> "GivenModel":
        return self._replace(_model=self._model[selection.where])

    def _parts(self) -> Parts:
        return [repr(self._model)]


def as_source(given: Any) -> Any:
    """A model alone becomes a `Source`; anything else stays as it is."""
    return GivenModel._make(_model=given) if isinstance(given, Model) else given


def asked(what: str, given: object, level: float) -> Waits | Counts:
    """The answerer for any source, or a `TypeError` that says what `what` takes."""
    source = as_source(given)
    level = confidence_level(level)
    if isinstance(source, WaitingTimes):
        return ObservedWaits(source, level)
    if isinstance(source, Cohorts):
        source = outlook(source)
    if isinstance(source, Outlook):
        return OutlookWaits(source, level)
    if isinstance(source, OutlookRows):
        return OutlookWaits(source, level, source._covariates)
    if isinstance(source, SpeciesData):
        require_one_sample(source, what)
        return ObservedSpecies(source, level)
    if isinstance(source, Source) and isinstance(source.model, Trials):
        has_sequences = isinstance(sample_of(source), Sequences)
        if traits_of(source.model).describes_waits and not has_sequences:
            return ModelledWaits(source, level)
        return ModelledCounts(source, level)
    name = described(given)
    hint = _HINTS.get(name, "See the constructors of those types")
    wanted = f"WaitingTimes, Cohorts, Abundances, Incidences, {_OTHER_SOURCES}"
    raise TypeError(f"{what} needs {wanted}, not {name}. {hint}")


def waits_of(what: str, given: object, level: float) -> Waits:
    """The answerer for a source of waiting times, or a `TypeError`."""
    found = asked(what, given, level)
    if not isinstance(found, Waits):
        wanted = f"WaitingTimes, Cohorts, or {_OTHER_SOURCES} of them"
        raise TypeError(f"{what} needs {wanted}, not {described(given)}")
    return found


def species_of(what: str, given: object, level: float) -> Counts:
    """The answerer for a source of species, or a `TypeError`."""
    found = asked(what, given, level)
    if isinstance(found, ObservedSpecies):
        return found
    if isinstance(found, ModelledCounts) and found.of_species:
        return found
    wanted = "Abundances or Incidences, or a fit, a posterior or a model of SpeciesSampling"
    raise TypeError(f"{what} needs {wanted}, not {described(given)}")


def described(given: object) -> str:
    """For an error that says what was given."""
    if isinstance(given, Data):
        return type(given).__name__
    if isinstance(given, type):
        return f"the class {given.__name__}"
    if not isinstance(given, Source):
        return type(given).__name__
    data = "" if sample_of(given) is None else f" and {type(sample_of(given)).__name__}"
    return f"a {type(given).__name__} of {type(given.model).__name__}{data}"
