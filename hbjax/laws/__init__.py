"""Probability laws. Models hand most of them out; `Law` says what they all can do.

The names that are not in `__all__` serve the layers above, and are not public.
"""

from hbjax.laws._algorithms.recursion import count_rows, expected_terms, log_then
from hbjax.laws._algorithms.skipping import outcomes_by_jumps, run_until
from hbjax.laws._base import STEPWISE, AnyLaw, Law
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._count import HarmonicCount
from hbjax.laws._custom.count import ChainCount, CustomCount
from hbjax.laws._custom.definition import Defined, Definition, as_probability, definition_of
from hbjax.laws._custom.rule import LONGEST, LONGEST_TABLE, CustomRule
from hbjax.laws._custom.waits import (
    CustomFirstSuccess,
    CustomSuccessTime,
    SmoothFirstSuccess,
    SurvivalFirstSuccess,
)
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._first_success import FirstSuccess, Sibuya, YuleSimon
from hbjax.laws._gap import Gap
from hbjax.laws._inside import (
    draws_of,
    member_log_masses,
    member_mean,
    member_support,
    member_variance,
    require_drawable,
)
from hbjax.laws._mittag_leffler import MittagLeffler
from hbjax.laws._normal import Normal
from hbjax.laws._poisson import Poisson
from hbjax.laws._power_count import PowerCount
from hbjax.laws._ruled import Ruled, WithDiscount, WithPower, WithWeights, rule_of
from hbjax.laws._rules import HarmonicRule, PowerRule, Rule, SpeciesRule
from hbjax.laws._species_count import Missed, SpeciesCount
from hbjax.laws._squared_norm import SquaredNorm, quick_sf
from hbjax.laws._success_time import (
    HarmonicSuccessTime,
    PowerSuccessTime,
    SpeciesSuccessTime,
    SuccessTime,
)
from hbjax.laws._wait import Wait
from hbjax.laws._walk.maximum import Maximum
from hbjax.laws._walk.overcrossing import (
    OvercrossingExcursion,
    OvercrossingTime,
    spectral_radius,
    transition_matrix,
)
from hbjax.laws._walk.stationary import Stationary
from hbjax.laws._window import (
    GeometricWindowCount,
    GeometricWindowFirstSuccess,
    RandomWindow,
    WindowCount,
    WindowFirstSuccess,
    window_condition,
)

__all__ = [
    "ContinuousLaw",
    "DiscreteLaw",
    "FirstSuccess",
    "Law",
    "MittagLeffler",
    "Normal",
    "Poisson",
    "Sibuya",
    "SquaredNorm",
    "Wait",
    "YuleSimon",
]
