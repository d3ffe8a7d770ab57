"""The normal law."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.elementary import is_double, polynomial, tails_from_smaller
from hbjax._parametric import Condition, positive
from hbjax._runtime import scan
from hbjax.laws._continuous import ContinuousLaw

# The recursion for a moment always takes this many steps, so that the order may be traced.
_MAX_ORDER = 64


def _log_upper_tail(z: Array) -> Array:
    """log P(Z > z) for a standard normal Z."""
    far = z > (30 if is_double(z) else 10)  # where erfc is about to underflow
    far_z = jnp.where(far, z, 30.0)
    near_z = jnp.where(far, 0.0, z)
    # Far out, P(Z > z) = pdf(z) / z * (1 - 1 / z**2 + 3 / z**4 - 15 / z**6 + ...).
    series = polynomial([1, -1, 3, -15, 105, -945, 10395], far_z**-2)
    asymptotic = jnp.log(series / (far_z * np.sqrt(2 * np.pi).item())) - far_z * far_z / 2
    return jnp.where(far, asymptotic, jnp.log(lax.erfc(near_z * 0.5**0.5) / 2))


class Normal(ContinuousLaw):
    """The normal law, accurate far into both tails.

    Its `moment` takes the whole orders from 0 to 64, and is NaN for any other.

    Args:
        loc: The mean.
        scale: The standard deviation, > 0.

    Example:
        >>> round(float(Normal(0.0, 1.0).ppf(0.975)), 4)
        1.96
    """

    _leaves = ("loc", "scale")
    loc: Array
    scale: Array

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self._assign(loc=loc, scale=scale)

    def _domain(self) -> Iterator[Condition]:
        yield Condition("loc", abs(self.loc) < np.inf, "finite")
        yield positive("scale", self.scale)

    def _support(self) -> tuple[Operand, Operand]:
        return -np.inf, np.inf

    def _mean(self) -> Array:
        return self.loc

    def _var(self) -> Array:
        return self.scale**2

    def _moment(self, p: Array) -> Array:
        # E X**(j + 1) = loc E X**j + j scale**2 E X**(j - 1)
        def raise_order(moments: Pair, j: Array) -> tuple[Pair, None]:
            previous, current = moments
            following = self.loc * current + j * self.scale**2 * previous
            return (jnp.where(j < p, current, previous), jnp.where(j < p, following, current)), None

        orders = jnp.arange(_MAX_ORDER, dtype=p.dtype)
        (_, moment), _ = scan(raise_order, (jnp.zeros_like(p), jnp.ones_like(p)), orders)
        return jnp.where((p == jnp.floor(p)) & (p >= 0) & (p <= _MAX_ORDER), moment, np.nan)

    def _logpdf(self, x: Array) -> Array:
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - jnp.log(self.scale * (2 * np.pi) ** 0.5)

    def _log_tails(self, x: Array) -> Pair:
        z = (x - self.loc) / self.scale
        return tails_from_smaller(_log_upper_tail(-z), _log_upper_tail(z))

    def _invert(self, log_level: Array, upper: Array) -> Array:
        return self.loc + jnp.where(upper, -1.0, 1.0) * self.scale * ndtri(jnp.exp(log_level))
