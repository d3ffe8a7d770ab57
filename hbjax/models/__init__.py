"""Models: parameters, the laws that follow from them, and simulators."""

from hbjax.models._base import (
    Model,
    Weighted,
    contains,
    held_entries,
    require_model,
    result_shape,
    traits_of,
)
from hbjax.models._custom import CustomTrials, require_complete
from hbjax.models._harmonic import HarmonicTrials
from hbjax.models._parameters import Positive, Real, Unit
from hbjax.models._partitions import expected_spectrum, log_expected_spectrum
from hbjax.models._power import LaterPowerTrials, PowerTrials
from hbjax.models._restaurant import draw_sizes, misses_draws, sizes_after
from hbjax.models._simulation import draw_success_times, draw_survivors
from hbjax.models._species import SpeciesSampling
from hbjax.models._trials import Trials, checked_progress, most_successes, trials_after
from hbjax.models._vectors import as_entries, as_vectors, entry_names, parameter_names
from hbjax.models._walk import DisasterWalk, Regime
from hbjax.models._weibull import Tick, WeibullTrials, tick_of
