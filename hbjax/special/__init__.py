"""Special functions, right in value and in their derivatives over the whole parameter range."""

from hbjax.special._gamma import (
    digamma_difference,
    log_rising,
    log_rising_ratio,
    trigamma_difference,
)

__all__ = ["digamma_difference", "log_rising", "log_rising_ratio", "trigamma_difference"]
