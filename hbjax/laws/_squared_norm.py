"""The squared length of a centred normal vector in the plane.

In polar coordinates the squared radius of (Z1, Z2) is exponential, and independent of the angle.
So given the angle, the variable is exponential with the mean 2 (first cos**2 + second sin**2).
Tails and moments are means over the angle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e

from hbjax._core.checks import dtype_of
from hbjax._core.types import Numbers, Pair
from hbjax._numerics.derivatives import with_slopes_of
from hbjax._numerics.elementary import (
    capped_exp,
    is_double,
    largest_float,
    log,
    log_event_chance,
    log_sum,
    polynomial,
    tails_from_smaller,
)
from hbjax._numerics.gamma import log_factorial, log_rising
from hbjax._numerics.quadrature import log_integral
from hbjax._parametric import Condition, for_each_member, non_negative, positive
from hbjax._runtime import Cost
from hbjax.laws._continuous import ContinuousLaw

# The series in u of log(I_0(1 / u) exp(-1 / u) sqrt(2 pi / u)).
_LOG_BESSEL = (0, 1 / 8, 1 / 16, 25 / 384, 13 / 128)


class SquaredNorm(ContinuousLaw):
    """The law of `first Z1**2 + second Z2**2`, for independent standard normals Z1 and Z2.

    With the eigenvalues of a covariance matrix, it is the null law of the distance test.

    Args:
        first: One eigenvalue, > 0.
        second: The other, >= 0.

    Example:
        >>> round(float(SquaredNorm(1.0, 1.0).isf(0.05)), 4)  # chi-squared with 2 degrees
        5.9915
    """

    _leaves = ("first", "second")
    _block = 256
    first: Array
    second: Array

    def __init__(self, first: Numbers, second: Numbers) -> None:
        self._assign(first=first, second=second)

    def _domain(self) -> Iterator[Condition]:
        yield positive("first", self.first)
        yield non_negative("second", self.second)

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        """log of the mean over the angle of exp(log_term(the log of the mean given the angle))."""

        def integrand(t: Array) -> Array:  # t = log tan(angle), so d angle = dt / (2 cosh t)
            log_shares = jax.nn.log_sigmoid(jnp.stack([-2 * t, 2 * t]))  # of cos**2 and sin**2
            log_mean = log_sum(log_shares, 2 * jnp.stack([self.first, self.second]))
            return log_term(log_mean) - jnp.logaddexp(t, -t)

        reach = math.log(largest_float(self.first)) + 43  # e**-43 is below any rounding error
        total = log_integral(integrand, -reach, jnp.full_like(self.first, reach))
        return total + math.log(2 / np.pi)

    def _mean(self) -> Array:
        return self.first + self.second

    def _var(self) -> Array:
        return 2 * (self.first**2 + self.second**2)

    def _moment(self, p: Array) -> Array:
        in_plane = self.second > 0
        finite = p > jnp.where(in_plane, -1.0, -0.5)
        p = jnp.where(finite, p, 0.0)
        # An exponential variable has E X**p = p! mean**p.
        general = log_factorial(p) + self._log_average(lambda log_mean: p * log_mean)
        # On a line the integrand is too slow to fall as p nears -1/2, and there is a closed form.
        on_line = p * jnp.log(2 * self.first) + log_rising(jnp.full_like(p, 0.5), p)
        log_moment = jnp.where(in_plane, general, with_slopes_of(general, on_line))
        return jnp.where(finite, jnp.exp(log_moment), np.inf)

    def _logpdf(self, x: Array) -> Array:
        # pdf(x) = exp(-x / (2 large)) i0e(1 / u) / (2 sqrt(large small)), where i0e(y) is
        # exp(-y) I_0(y), and u = 4 small / (x (1 - small / large)).
        both = jnp.stack([self.first, self.second])
        large, small = jnp.where(self.first > self.second, both, both[::-1])
        scaled_x = x * (1 - small / large)

        # For a thin ellipse, the Bessel function's expansion in u reaches to small = 0.
        thin = 4 * small < 1e-3 * scaled_x
        u = 4 * small / jnp.where(thin, scaled_x, np.inf)
        gap = jnp.where(thin, large - small, 1.0)
        expanded = polynomial(_LOG_BESSEL, u) - (log(x) + log(2 * np.pi * gap)) / 2

        small = jnp.where(thin, 1.0, small)
        bessel = i0e(jnp.where(thin, 0.0, scaled_x) / (4 * small))
        direct = log(bessel / 2) - (log(large) + log(small)) / 2
        return jnp.where(thin, expanded, direct) - x / (2 * large)

    def _log_tails(self, x: Array) -> Pair:
        def tail(upper: Array) -> Array:
            def term(log_mean: Array) -> Array:
                log_hazard = log(x) - log_mean  # of the cumulative hazard x / mean
                hazard = capped_exp(log_hazard)[0]
                return jnp.where(upper, -hazard, log_event_chance(log_hazard))

            return self._log_average(term)

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _quick_sf(self, x: Array) -> Array:
        """`sf` in a fiftieth of the time, for p-values. It has no logarithm and no lower tail.

        With r = second / first <= 1, z = x / (2 first), and u the squared tangent of the angle,
        it is exp(-z) times the mean over the angle of exp(-z (1 - r) u / (1 + r u)). That is
        smooth in log u, where the trapezoid rule converges geometrically.
        """
        step, reach = (0.3, 68) if is_double(x) else (0.6, 36)  # in log u, for each precision
        nodes = np.exp(np.arange(-reach, reach, step)).astype(x.dtype)
        ratio = self.second / self.first
        z = jnp.minimum(x / (2 * self.first), 1e4)  # exp(-z) is 0 long before that
        u = nodes / (1 + z * (1 - ratio))  # centred on where the integrand falls
        terms = jnp.exp(-z * (1 - ratio) * u / (1 + ratio * u)) * jnp.sqrt(u) / (1 + u)
        sf = jnp.exp(-z) * step / np.pi * terms.sum()
        return jnp.where(x == 0, 1.0, jnp.minimum(sf, 1))

    def _draw(self, seeds: Pair) -> Array:
        def draw(law: SquaredNorm, key: Array) -> Array:
            first, second = jax.random.normal(key, (2,), dtype_of(law)) ** 2
            return law.first * first + law.second * second

        return self._draw_each(draw, seeds)


def quick_sf(law: SquaredNorm, x: Array) -> Array:
    """`law.sf(x)` for a p-value, by a program that is far quicker to compile."""
    return for_each_member(law, SquaredNorm._quick_sf, (), x, cost=Cost(64))
