"""Special functions, accurate in value and in their derivatives over the whole parameter range.

`[x]_n` is the rising factorial x (x + 1) ... (x + n - 1). All arguments broadcast.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import floats, largest
from hbjax._core.types import Arrays, Numbers
from hbjax._numerics import gamma
from hbjax._numerics.elementary import log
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
    """`fn(*static, *values)` for each entry of the broadcast values, as one job."""
    return for_each(fn, static, None, *floats(**values), cost=Cost(4))


def _trigamma_difference(x: Array, n: Array) -> Array:
    return -gamma.difference(2, x, n)


def log_rising(x: Numbers, n: Numbers) -> Array:
    """The logarithm of the rising factorial `[x]_n`.

    Args:
        x: The first factor, >= 0.
        n: The number of factors, >= 0. It need not be whole.

    Returns:
        log Gamma(x + n) - log Gamma(x), without the cancellation of that difference.

    Example:
        >>> round(float(jnp.exp(log_rising(3.0, 4))))  # 3 * 4 * 5 * 6
        360
    """
    return _each(gamma.log_rising, (), x=x, n=n)


def log_rising_ratio(x: Numbers, a: Numbers, n: Numbers) -> Array:
    """The logarithm of a ratio of two rising factorials, `[x]_n / [x + a]_n`.

    Args:
        x: The first factor of the numerator, >= 0.
        a: What each factor of the denominator adds, >= 0.
        n: The number of factors, >= 0. It need not be whole.

    Returns:
        `log_rising(x, n) - log_rising(x + a, n)`, accurate even where the two nearly cancel.

    Example:
        >>> round(float(jnp.exp(log_rising_ratio(1.0, 1.0, 9))), 6)  # 9! / 10!
        0.1
    """
    return _each(gamma.log_rising_ratio, (), x=x, a=a, n=n)


def digamma_difference(x: Numbers, n: Numbers) -> Array:
    """The sum of 1 / (x + m) over m = 0, ..., n - 1, at a cost that does not depend on n.

    Args:
        x: The first denominator, > 0.
        n: The number of terms, >= 0. It need not be whole.

    Returns:
        digamma(x + n) - digamma(x), without the cancellation of that difference.

    Example:
        >>> round(float(digamma_difference(1.0, 3)), 4)  # 1 + 1/2 + 1/3
        1.8333
    """
    return _each(gamma.difference, (1,), x=x, n=n)


def trigamma_difference(x: Numbers, n: Numbers) -> Array:
    """The sum of `1 / (x + m)**2` over m = 0, ..., n - 1, at a cost that does not depend on n.

    Args:
        x: The base of the first denominator, > 0.
        n: The number of terms, >= 0. It need not be whole.

    Returns:
        trigamma(x) - trigamma(x + n), without the cancellation of that difference.

    Example:
        >>> round(float(trigamma_difference(1.0, 3)), 4)  # 1 + 1/4 + 1/9
        1.3611
    """
    return _each(_trigamma_difference, (), x=x, n=n)


def _log_stirling(size: int, row_of: Arrays, k: Array) -> Array:
    """log S(n, k), from the row that `row_of` = (n, alpha, r) names. It has `size` entries."""
    n, alpha, r = row_of
    ratios = stirling_ratios(n, alpha, r, size)
    # S(n, n) = 1, so S(n, k) is the product of the ratios S(n, j - 1) / S(n, j) over k < j <= n.
    in_row = jnp.arange(size, dtype=n.dtype) <= n
    row = suffix_sums(log(jnp.where(in_row, ratios, 1.0)))
    value = row[jnp.clip(k, 0, size - 1).astype(np.int32)]
    value = jnp.where((k >= 0) & (k <= n) & (k == jnp.floor(k)), value, -np.inf)
    return jnp.where(jnp.isnan(k + alpha + r), np.nan, value)


def log_generalized_stirling(n: Numbers, k: Numbers, alpha: Numbers, r: Numbers) -> Array:
    """The logarithm of a generalised Stirling number, as in the law of the number of species.

    The numbers follow from S(0, 0) = 1 and S(n + 1, k) = S(n, k - 1) + (n - k alpha + r) S(n, k).
    In the notation of Hsu and Shiue (1998) they are S(n, k; -1, -alpha, r).

    Args:
        n: The row, a whole number up to 262,144. Static under `jit`.
        k: The column.
        alpha: The discount, at most 1.
        r: The shift, at least 0.

    Returns:
        log S(n, k). It is `-inf` unless k is one of 0, ..., n.

    Example:
        >>> round(float(jnp.exp(log_generalized_stirling(2, 1, 0.5, 1.0))), 6)  # 1 - alpha + 2 r
        2.5
    """
    size = row_size(largest(argument("n", n, whole)))
    alpha = argument("alpha", alpha, Interval(-np.inf, 1.0, "<= 1", (1.0,)))
    *row_of, column = floats(n=n, alpha=alpha, r=argument("r", r, non_negative), k=k)
    return for_each(_log_stirling, (size,), tuple(row_of), column, cost=Cost(member=size**2))


def log_stirling1(n: Numbers, k: Numbers) -> Array:
    """The logarithm of an unsigned Stirling number of the first kind.

    That number counts the permutations of n things that have k cycles.

    Args:
        n: The row, a whole number up to 262,144. Static under `jit`.
        k: The column.

    Returns:
        log |s(n, k)|. It is `-inf` unless k is one of 0, ..., n.

    Example:
        >>> round(float(jnp.exp(log_stirling1(5, 2))))
        50
    """
    return log_generalized_stirling(n, k, 0.0, 0.0)
