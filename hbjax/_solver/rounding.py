"""Differences of log-likelihoods that are small beside the rounding error of each.

In float32 the log-likelihood of ten million subjects is known to a few units, while a test or an
interval turns on a fraction of one. There the difference is taken row by row instead.
"""

from collections.abc import Callable

from jax import Array

from hbjax._core.checks import namespace
from hbjax._numerics.elementary import epsilon, is_double

# A row-by-row difference in float32 is good to this.
_RESOLUTION = 1e-3


def value_noise(value: Array) -> Array:
    """How far rounding alone can move a log-likelihood of this size."""
    return 16 * epsilon(value) * abs(value)


def refined(plain: Array, noise: Array, by_rows: Callable[[], Array]) -> Array:
    """A difference of two log-likelihoods: the `plain` one, or in float32 the one `by_rows`.

    The plain one stays where the two disagree by more than its noise, since a finite model only
    stands in for some limits.
    """
    if is_double(plain):
        return plain
    fine = by_rows()
    return namespace(plain).where(abs(fine - plain) <= noise + _RESOLUTION, fine, plain)


def resolution(noise: Array) -> Array:
    """The least difference that `refined` tells from none."""
    return noise if is_double(noise) else namespace(noise).minimum(noise, _RESOLUTION)


def unresolved(loglik: Array) -> Array:
    """0 where a plain difference from this log-likelihood will do, and NaN where it is noise."""
    coarse = value_noise(loglik) > 100 * resolution(value_noise(loglik))
    xp = namespace(loglik)
    return xp.where(coarse, xp.nan, xp.zeros_like(loglik))
