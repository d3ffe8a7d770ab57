"""Special functions, right in value and in their derivatives over the whole parameter range."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import floats, largest
from hbjax._core.types import Arrays, Numbers
from hbjax._numerics.elementary import log
from hbjax._numerics.gamma import difference, rising, rising_ratio
from hbjax._numerics.grid import suffix_sums
from hbjax._numerics.stirling import row_size, stirling_ratios
from hbjax._parametric import Interval, argument, non_negative, whole
from hbjax._runtime import Cost, Static, for_each

__all__ = [
    "digamma_difference",
    "log_generalized_stirling",
    "log_rising",
    "log_rising_ratio",
    "log_stirling1",
    "trigamma_difference",
]


def _each(fn: Callable[..., Array], static: Static, **values: Numbers) -> Array:
    return for_each(fn, static, None, *floats(**values), cost=Cost(4))


def _trigamma_difference(x: Array, n: Array) -> Array:
    return -difference(2, x, n)


def log_rising(x: Numbers, n: Numbers) -> Array:
    """log [x]_n = log Gamma(x + n) - log Gamma(x), the log rising factorial.

    Args:
        x: First factor, x >= 0.
        n: Number of factors, n >= 0; it need not be whole.

    Example:
        >>> round(float(jnp.exp(log_rising(3.0, 4))))  # 3 * 4 * 5 * 6
        360
    """
    return _each(rising, (), x=x, n=n)


def log_rising_ratio(x: Numbers, a: Numbers, n: Numbers) -> Array:
    """log([x]_n / [x + a]_n), exact even where the two logarithms nearly cancel.

    Args:
        x: First factor of the numerator, x >= 0.
        a: What each factor of the denominator adds, a >= 0.
        n: Number of factors, n >= 0; it need not be whole.

    Example:
        >>> round(float(jnp.exp(log_rising_ratio(1.0, 1.0, 9))), 6)  # 9! / 10!
        0.1
    """
    return _each(rising_ratio, (), x=x, a=a, n=n)


def digamma_difference(x: Numbers, n: Numbers) -> Array:
    """digamma(x + n) - digamma(x): the sum of 1 / (x + m) over m < n, for x > 0."""
    return _each(difference, (1,), x=x, n=n)


def trigamma_difference(x: Numbers, n: Numbers) -> Array:
    """trigamma(x) - trigamma(x + n): the sum of 1 / (x + m)**2 over m < n, for x > 0."""
    return _each(_trigamma_difference, (), x=x, n=n)


def _log_stirling(size: int, row_of: Arrays, k: Array) -> Array:
    n, alpha, r = row_of
    ratios = stirling_ratios(n, alpha, r, size)
    row = suffix_sums(log(jnp.where(jnp.arange(size, dtype=n.dtype) <= n, ratios, 1.0)))
    value = row[jnp.clip(k, 0, size - 1).astype(np.int32)]
    value = jnp.where((k >= 0) & (k <= n) & (k == jnp.floor(k)), value, -np.inf)
    return jnp.where(jnp.isnan(k + alpha + r), np.nan, value)


def log_generalized_stirling(n: Numbers, k: Numbers, alpha: Numbers, r: Numbers) -> Array:
    """log S(n, k; -1, -alpha, r), in the notation of Hsu and Shiue (1998).

    S(n + 1, k) = S(n, k - 1) + (n - k alpha + r) S(n, k), and S(0, 0) = 1.

    Args:
        n: Row, at most 262,144. Static under `jit`.
        k: Column; outside 0, ..., n the result is -inf.
        alpha: At most 1.
        r: At least 0.

    Example:
        >>> round(float(jnp.exp(log_generalized_stirling(2, 1, 0.5, 1.0))), 6)  # 1 - alpha + 2 r
        2.5
    """
    size = row_size(largest(argument("n", n, whole)))
    alpha = argument("alpha", alpha, Interval(-np.inf, 1.0, "<= 1", (1.0,)))
    *row_of, column = floats(n=n, alpha=alpha, r=argument("r", r, non_negative), k=k)
    return for_each(_log_stirling, (size,), tuple(row_of), column, cost=Cost(member=size**2))


def log_stirling1(n: Numbers, k: Numbers) -> Array:
    """log |s(n, k)|, the unsigned Stirling number of the first kind, for a static n <= 262,144.

    Example:
        >>> round(float(jnp.exp(log_stirling1(5, 2))))
        50
    """
    return log_generalized_stirling(n, k, 0.0, 0.0)
