"""The arithmetic of margins of error. It takes NumPy's arrays or JAX's; gradients stay finite."""

from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Operand, Pair


def safe_sqrt(x: Array) -> Array:
    """The square root, and 0 at and below 0."""
    xp = namespace(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def safe_divide(top: Operand, bottom: Array) -> Array:
    """top / bottom, and 0 where the bottom is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def root_sum_of_squares(a: Operand, b: Operand, correlation: Operand = 0.0) -> Array:
    """The margin of the sum of two errors, from the margin of each."""
    return safe_sqrt(a**2 + b**2 + 2 * correlation * a * b)  # type: ignore[arg-type]


def wilson_limits(share: Array, inverse_size: Array, z: Array) -> Pair:
    """Wilson's limits for a share of n = 1 / `inverse_size` subjects, corrected for continuity.

    They are the roots x of (p - x)**2 = z**2 x (1 - x) / n, where p is the share -+ 1 / (2 n).
    """
    xp = namespace(share)
    pull = z**2 * inverse_size

    def larger_root_scaled(p: Array) -> Array:
        return p + pull / 2 + safe_sqrt(pull * (p * (1 - p) + pull / 4))

    low = xp.maximum(share - inverse_size / 2, 0)
    high = xp.minimum(share + inverse_size / 2, 1)
    # The smaller root comes from the product of the two, so that it does not cancel near 0.
    lower = safe_divide(low**2, larger_root_scaled(low))
    upper = xp.minimum(larger_root_scaled(high) / (1 + pull), 1)
    return lower, xp.where(high == 1, 1, upper)
