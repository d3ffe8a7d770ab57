"""Models: parameters, the laws that follow from them, and simulators."""

from hbjax.models._base import Model, Weighted, require_model
from hbjax.models._custom import CustomTrials
from hbjax.models._harmonic import HarmonicTrials
from hbjax.models._parameters import Positive, Real, Unit
from hbjax.models._partitions import expected_spectrum, log_expected_spectrum
from hbjax.models._power import PowerTrials
from hbjax.models._species import SpeciesSampling
from hbjax.models._trials import Trials, checked_progress
from hbjax.models._vectors import as_entries, as_vectors, entry_names, parameter_names
from hbjax.models._walk import DisasterWalk, Regime
from hbjax.models._weibull import WeibullTrials
