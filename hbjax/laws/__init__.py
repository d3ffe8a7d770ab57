"""Probability laws. Models hand most of them out; `Law` says what they all can do."""

from hbjax.laws._base import Law
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._first_success import FirstSuccess, Sibuya, YuleSimon
from hbjax.laws._mittag_leffler import MittagLeffler
from hbjax.laws._normal import Normal
from hbjax.laws._poisson import Poisson
from hbjax.laws._squared_norm import SquaredNorm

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
    "YuleSimon",
]
