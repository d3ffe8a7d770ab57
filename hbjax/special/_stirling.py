"""Stirling numbers of the first kind and their generalisation, in log scale."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hbjax._checks import floats, is_traced, largest, round_up
from hbjax._loops import fori_loop
from hbjax._parametric import Condition, argument, broadcast_map, non_negative, whole
from hbjax.special._elementary import log
from hbjax.special._grid import suffix_sums

# A row costs n**2 / 2 divisions: a quarter of a minute at this size.
MAX_ROW = 2**18
# Early rows are short, so a long recursion widens its array in this many stages.
_STAGES = 4


def row_size(n: Any, most: int = MAX_ROW, why: str = "the recursion takes n**2 steps") -> int:
    """A static length for a row of n + 1 entries."""
    top = largest(n)
    if top is None:
        raise TypeError("n sets the size of a table here, so it must be static under jit")
    if top > most:
        raise ValueError(f"n is {top:,.0f}, above the limit of {most:,}: {why}")
    return max(round_up(top), 32) + 1


def forward_only(fn: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """`fn(vector, constant)`, always differentiated in forward mode, which stores no history."""
    wrapped = jax.custom_jvp(fn)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        jacobian = forward_only(jax.jacfwd(fn))(*primals)
        return wrapped(*primals), jnp.tensordot(jacobian, tangents[0], 1, precision="highest")

    return wrapped


def _ratios(size: int, parameters: Array, n: Array) -> Array:
    alpha, r = parameters

    def next_row(m: Array, ratios: Array) -> Array:
        k = jnp.arange(len(ratios), dtype=ratios.dtype)
        row = m.astype(ratios.dtype)
        growth = jnp.where(k <= row, ratios + ((row - k) + k * (1 - alpha) + r), 1.0)
        share = jnp.where(k <= row, ratios / jnp.where(growth > 0, growth, 1.0), 1.0)
        return jnp.pad(growth[:-1], (1, 0)) * share

    stages = _STAGES if size > 4096 else 1
    ratios, done = jnp.zeros(1, n.dtype), jnp.zeros((), np.int32)
    for stage in range(1, stages + 1):
        width = (size - 1) * stage // stages + 1
        end = jnp.clip(jnp.nan_to_num(n), 0, width - 1).astype(np.int32)
        ratios, done = (
            fori_loop(done, end, next_row, jnp.pad(ratios, (0, width - len(ratios)))),
            end,
        )
    return ratios


def stirling_ratios(n: Array, alpha: Array, r: Array, size: int) -> Array:
    """S(n, k - 1) / S(n, k) for k < size; meaningless for k > n.

    Unlike the numbers, their ratios never overflow, and their recursion has no subtraction.
    """
    return forward_only(functools.partial(_ratios, size))(jnp.stack([alpha, r]), n)


@functools.partial(jax.jit, static_argnums=0)
def _log_stirling(size: int, *args: Array) -> Array:
    def one(n: Array, k: Array, alpha: Array, r: Array) -> Array:
        ratios = stirling_ratios(n, alpha, r, size)
        row = suffix_sums(log(jnp.where(jnp.arange(size, dtype=n.dtype) <= n, ratios, 1.0)))
        value = row[jnp.clip(k, 0, size - 1).astype(np.int32)]
        value = jnp.where((k >= 0) & (k <= n) & (k == jnp.floor(k)), value, -np.inf)
        return jnp.where(jnp.isnan(k + alpha + r), np.nan, value)

    return broadcast_map(one, args, [0] * 4)


def log_generalized_stirling(n: ArrayLike, k: ArrayLike, alpha: ArrayLike, r: ArrayLike) -> Array:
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
    size = row_size(argument("n", n, whole) if not is_traced(n) else n)
    alpha = argument(
        "alpha", alpha, lambda name, a: Condition(name, (a <= 1) & (a > -np.inf), "<= 1")
    )
    return _log_stirling(size, *floats(n=n, k=k, alpha=alpha, r=argument("r", r, non_negative)))


def log_stirling1(n: ArrayLike, k: ArrayLike) -> Array:
    """log |s(n, k)|, the unsigned Stirling number of the first kind, for a static n <= 262,144.

    Example:
        >>> round(float(jnp.exp(log_stirling1(5, 2))))
        50
    """
    return log_generalized_stirling(n, k, 0.0, 0.0)
