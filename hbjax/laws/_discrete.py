"""The base of the laws on whole numbers.

Besides what `_base.py` lists, a new one writes `_logpmf` and `_factorial_moment`. It also writes
`_pgf`, unless `_logpmf` is smooth between the whole numbers. A count subclasses `EntirePgfLaw`, and
writes `_pgf_anywhere` instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import namespace, numbers, require, static_size
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.complex import mixing_complex
from hbjax._numerics.derivatives import at_point
from hbjax._numerics.elementary import epsilon, is_double, log
from hbjax._numerics.roots import first_true
from hbjax._numerics.series import power_series, whole_power
from hbjax._parametric import Condition, whole
from hbjax._runtime import elementwise, on_host
from hbjax.laws._base import Law, across_edge

# Factorial moments are built up order by order, and beyond this nearly all of them overflow.
_MAX_ORDER = 100


class DiscreteLaw(Law):
    """A probability distribution on the whole numbers.

    It adds probabilities, factorial moments and the generating function to the methods of `Law`.

    Example:
        >>> import hbjax as hb
        >>> law = hb.FirstSuccess(1.0, 1.0)
        >>> isinstance(law, hb.laws.DiscreteLaw), round(float(law.pmf(4)), 4)  # 1 / (4 * 5)
        (True, 0.05)
    """

    # How many float64 roundings apart two evaluations of a tail may be. Quadratures need this many.
    _roundings: ClassVar[int] = 256

    def _logpmf(self, k: Array) -> Array:
        """log P(X = k), for a whole and finite k in the support."""
        raise NotImplementedError

    def _factorial_moment(self, order: int) -> Array:
        """E X(X-1)...(X-order+1) for a static order >= 1, or infinity where it diverges."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return self._factorial_moment(1)

    def _var(self) -> Array:
        mean = self._factorial_moment(1)
        second = self._factorial_moment(2)
        variance = second + mean * (1 - mean)  # which rounding may take below 0
        return jnp.where(second == np.inf, second, jnp.where(variance < 0, 0.0, variance))

    def _onto_support(self, x: Array) -> Array:
        return lax.stop_gradient(jnp.floor(x))

    def _logpmf_anywhere(self, k: Array) -> Array:
        """`_logpmf` at any k: also a fraction, infinity, NaN, or a point outside the support."""
        low, high = self._support()
        k = lax.stop_gradient(k)
        inside = (k >= low) & (k <= high) & (k == jnp.floor(k)) & (k < np.inf)
        outside = jnp.where(k == np.inf, self._log_escape(), jnp.where(jnp.isnan(k), k, -np.inf))
        return jnp.where(inside, self._logpmf(jnp.where(inside, k, low)), outside)

    def _quantile_level(self, tail: Array, flipped: Array, upper: Array) -> Array:
        # A level that equals a tail up to rounding counts as reaching it, so ppf(cdf(k)) is k.
        easier = jnp.where(upper, 1.0, -1.0)  # the direction in which a level is reached sooner
        eps = epsilon(tail)
        subtraction_error = jnp.where(flipped, eps / 2, 0.0)  # in 1 - q
        log_level = log(jnp.maximum(tail + easier * subtraction_error, tail / 2))
        roundings = self._roundings if is_double(tail) else 2
        return log_level + easier * roundings * eps * (1 - log_level)

    def _tail_function(self) -> Callable[[Array], Pair]:
        """`_log_tails`, with the work that does not depend on the point done beforehand."""
        return self._log_tails

    def _invert(self, log_level: Array, upper: Array) -> Array:
        log_tails = self._tail_function()

        def excess(k: Array) -> Array:
            logcdf, logsf = log_tails(k)
            return jnp.where(upper, log_level - logsf, logcdf - log_level)

        low, high = (jnp.asarray(end, log_level.dtype) for end in self._support())
        return first_true(excess, low, high)

    def _pgf(self, z: Array) -> Array:
        """E z**X for -1 <= z <= 1, as a series. That needs a `_logpmf` that is smooth in k."""
        low = self._support()[0]
        total = power_series(lambda k: self._logpmf(k + low), z) * whole_power(z, low)
        return jnp.where(z == 1, self._pgf_at_one(z), total)

    def _pgf_at_one(self, z: Array) -> Array:
        """The pgf at z = 1, where its series is too slow. Its derivatives are the moments."""

        def derivative(known: tuple[DiscreteLaw, Array], order: int) -> Array:
            law, z = known
            if order == 0:
                return jnp.exp(law._log_tails_at_infinity()[0])
            # Mass at infinity makes the moments infinite, but is no part of the pgf.
            unknown = (law._log_escape() > -np.inf) & (z == 1)
            return jnp.where(unknown, np.nan, law._factorial_moment(order))

        return at_point(derivative, (self, lax.stop_gradient(z)), jnp.where(z == 1, z, 1.0))

    def _pgf_in_disc(self, z: Array) -> Array:
        return jnp.where(jnp.abs(z) <= 1, across_edge(type(self)._pgf, self, z), np.nan)

    def logpmf(self, k: Numbers) -> Array:
        """The logarithm of P(X = k), accurate also where that probability underflows.

        Args:
            k: Points, which broadcast against the batch.

        Returns:
            The log-probability at each point. It is `-inf` off the support.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.FirstSuccess(1.0, 1.0).logpmf(2)), 4)  # log(1/6)
            -1.7918
        """
        return self._sized_for(k)._apply("_logpmf_anywhere", k=k)

    def pmf(self, k: Numbers) -> Array:
        """The probability mass function, P(X = k).

        Args:
            k: Points, which broadcast against the batch.

        Returns:
            The probability at each point. It is 0 off the support.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess(1.0, 1.0).pmf([0, 1, 4]).round(2).tolist()  # 1 / (k (k + 1))
            [0.0, 0.5, 0.05]
        """
        return self._sized_for(k)._apply("_exp_of", "_logpmf_anywhere", k=k)

    def pgf(self, z: Numbers) -> Array:
        """The probability generating function, `E z**X`.

        Args:
            z: Real points from -1 to 1, which broadcast against the batch.

        Returns:
            The sum of `P(X = k) z**k` over the finite k. At z = 1 it is P(X is finite).

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.Sibuya(0.5).pgf(0.75)), 4)  # 1 - (1 - z)**0.5
            0.5
        """
        point = on_host(numbers("z", z))
        require(~(abs(point) > 1), "z", point, "from -1 to 1")
        return self._sized_for(None)._apply("_pgf_in_disc", z=z)

    def factorial_moment(self, order: int) -> Array:
        """The factorial moment E X (X - 1) ... (X - order + 1).

        Args:
            order: The number of factors, from 0 to 100. Static under `jit`.

        Returns:
            The moment of each member of the batch. It is infinite where it diverges.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.laws.Poisson(2.0).factorial_moment(3)), 4)  # rate**order
            8.0
        """
        order = static_size("order", order, 0, _MAX_ORDER, "such moments overflow")
        return self._apply("_factorial_moment", order) if order else self._apply("_one")

    def _one(self) -> Array:
        return jnp.ones((), self._dtype)


class EntirePgfLaw(DiscreteLaw):
    """A law whose pgf is defined for every complex z, as the pgf of a count is."""

    def _pgf_anywhere(self, z: Array) -> Array:
        """The pgf at a complex z."""
        raise NotImplementedError

    def _pgf_parts(self, real: Array, imaginary: Array) -> Pair:
        """The real and the imaginary part of the pgf, since a job takes only real numbers."""
        pgf = mixing_complex(type(self)._pgf_anywhere)
        value = across_edge(pgf, self, lax.complex(real, imaginary))
        return value.real, value.imag

    def pgf(self, z: Numbers) -> Array:
        """The probability generating function, `E z**X`, at real or complex z.

        Args:
            z: Points, which broadcast against the batch.

        Returns:
            The value at each point. It is complex if z is.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.laws.Poisson(1.0).pgf(2.0)), 4)  # exp(rate (z - 1))
            2.7183
        """
        law = self._sized_for(None)
        point: Any = namespace(*jax.tree.leaves(z)).asarray(z) if isinstance(z, list | tuple) else z
        if not np.iscomplexobj(point):
            return law._apply("_pgf_parts", z=point, imaginary=0.0)[0]
        point = on_host(point)
        real, imaginary = law._apply("_pgf_parts", z=np.real(point), imaginary=np.imag(point))
        return elementwise(_complex, real, imaginary)


class Count(EntirePgfLaw):
    """A number of outcomes among n trials."""

    n: Array

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield whole("n", self.n)

    def _support(self) -> tuple[Operand, Operand]:
        return 0.0, self.n


def _complex(xp: ModuleType, real: Array, imaginary: Array) -> Any:
    """The complex numbers with these parts."""
    if xp is np:  # real + 1j * imaginary would make NaN of an infinite part
        return np.stack([real, imaginary], -1).view(np.result_type(real, np.complex64))[..., 0]
    return lax.complex(real, imaginary)
