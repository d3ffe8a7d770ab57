"""Special functions, right in value and in their derivatives over the whole parameter range."""

from hbjax.special._gamma import (
    digamma_difference,
    log_rising,
    log_rising_ratio,
    trigamma_difference,
)
from hbjax.special._stirling import log_generalized_stirling, log_stirling1

__all__ = [
    "digamma_difference",
    "log_generalized_stirling",
    "log_rising",
    "log_rising_ratio",
    "log_stirling1",
    "trigamma_difference",
]
