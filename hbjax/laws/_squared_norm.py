"""The squared length of a centred normal vector in the plane."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e
from jax.typing import ArrayLike

from hbjax._parametric import Condition, non_negative, positive
from hbjax.laws._continuous import ContinuousLaw
from hbjax.laws._discrete import tails_from_smaller
from hbjax.special._elementary import log_complement
from hbjax.special._gamma import log_factorial
from hbjax.special._quadrature import log_integral


class SquaredNorm(ContinuousLaw):
    """Law of first Z1**2 + second Z2**2, for independent standard normals.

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

    def __init__(self, first: ArrayLike, second: ArrayLike) -> None:
        self._assign(first=first, second=second)

    def _domain(self) -> Iterator[Condition]:
        yield positive("first", self.first)
        yield non_negative("second", self.second)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _log_average(self, log_term: Callable[[Array], Array]) -> Array:
        """Over the vector's angle, given which the variable is exponential with mean `mean`."""

        def integrand(t: Array) -> Array:  # t is the log of the angle's tangent
            mean = 2 * (self.first * jax.nn.sigmoid(-2 * t) + self.second * jax.nn.sigmoid(2 * t))
            return log_term(mean) - jnp.logaddexp(t, -t)

        return (
            log_integral(integrand, -43.0, jnp.full_like(self.first, 43.0))
            + np.log(2 / np.pi).item()
        )

    def _mean(self) -> Array:
        return self.first + self.second

    def _var(self) -> Array:
        return 2 * (self.first**2 + self.second**2)

    def _moment(self, p: Array) -> Array:
        finite = p > jnp.where(self.second > 0, -1.0, -0.5)
        p = jnp.where(finite, p, 0.0)
        return jnp.where(
            finite,
            jnp.exp(log_factorial(p) + self._log_average(lambda mean: p * jnp.log(mean))),
            np.inf,
        )

    def _logpdf(self, x: Array) -> Array:
        large, small = jnp.where(
            self.first > self.second,
            jnp.stack([self.first, self.second]),
            jnp.stack([self.second, self.first]),
        )
        safe = jnp.where(small > 0, small, large)
        plane = jnp.log(
            i0e(x * (1 / safe - 1 / large) / 4) / (2 * jnp.sqrt(large) * jnp.sqrt(safe))
        )
        return jnp.where(small > 0, plane, -0.5 * jnp.log(2 * np.pi * large * x)) - x / (2 * large)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        def tail(upper: Array) -> Array:
            return self._log_average(
                lambda mean: jnp.where(upper, -x / mean, log_complement(-x / mean))
            )

        return tails_from_smaller(*jax.vmap(tail)(jnp.array([False, True])))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        squares = jax.random.normal(key, (2, *shape), self._dtype) ** 2
        return self._each(lambda law, a, b: law.first * a + law.second * b, *squares)
