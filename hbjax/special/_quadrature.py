"""Sums of smooth terms at a cost independent of their number, and integrals of peaked functions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax.special._elementary import epsilon, exprel, largest_float, log_sum, power_of
from hbjax.special._gamma import bernoulli

# Terms added one by one. Past them, a summand changes slowly enough for Euler-Maclaurin.
HEAD = 48
# Points on each side of an end, whose differences stand in for Euler-Maclaurin's derivatives.
_STENCIL = 6
_GAUSS_POINTS = 16
# Each zoom narrows the bracket of a peak 8.5 times.
_ZOOMS = 9


@functools.cache
def gauss_panels(panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Composite Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return nodes.ravel(), np.tile(weights / (2 * panels), panels)


@functools.cache
def _end_correction() -> tuple[np.ndarray, np.ndarray]:
    """Offsets from an end n, and the weights that turn an integral to n - 1/2 into a sum."""
    half = np.arange(_STENCIL) + 0.5
    orders = np.arange(1, _STENCIL + 1)
    targets = [float((2.0 ** (1 - 2 * k) - 1) * bernoulli(2 * k)) / (2 * k) for k in orders]
    weights = np.linalg.solve(2 * half ** (2 * orders[:, None] - 1), targets)
    return np.arange(-_STENCIL, _STENCIL), np.concatenate([-weights[::-1], weights])


def summation_rule(
    n: Array, reach: Array | float = np.inf, panels: int = 32
) -> tuple[Array, Array]:
    """Nodes and weights with sum(weights * g(nodes)) = g(0) + ... + g(n - 1).

    The summand g must be defined for real m and smooth in log m. The first `HEAD` nodes are
    0, 1, ...; the others are an integral in log m with corrections at its ends.

    Args:
        n: Number of terms, a scalar. It may be infinite if `reach` is finite, and
            from about 40 on it may be fractional, which interpolates the sum.
        reach: Where the integral stops; the caller accounts for what lies beyond.
        panels: Gauss panels. The default covers any range that a float can hold.
    """
    n, dtype = lax.stop_gradient(n), n.dtype
    offsets, correction = (jnp.asarray(part, dtype) for part in _end_correction())
    points, weights = (jnp.asarray(part, dtype) for part in gauss_panels(panels))
    head = jnp.arange(HEAD, dtype=dtype)
    start, long, finite = HEAD - 0.5, (n > HEAD) | (n != jnp.floor(n)), n < np.inf
    end = lax.stop_gradient(jnp.where(long, jnp.minimum(n - 0.5, jnp.maximum(reach, start)), start))
    span = jnp.log1p((end - start) / start)
    middle = start * jnp.exp(span * points)
    parts = [
        (head, (long | (head < n)).astype(dtype)),
        (HEAD + offsets, jnp.where(long, -correction, 0.0)),
        (middle, span * weights * middle),
        (jnp.where(long & finite, n, HEAD) + offsets, jnp.where(long & finite, correction, 0.0)),
    ]
    return jnp.concatenate([p[0] for p in parts]), jnp.concatenate([p[1] for p in parts])


def farthest(like: Array) -> float:
    """The longest sum that leaves room to multiply by its length."""
    return largest_float(like) * 1e-4


def power_rule(
    power: Array, offset: Array, n: Array, scale: Array, panels: int = 32
) -> tuple[Array, Array]:
    """Nodes x and weights for the sum of g((offset + m)**power) over m < n, n possibly infinite.

    g(x) must fall as 1/x once x is far above `scale`. One last node carries that tail.
    """
    log_far = (jnp.log(scale) - math.log(epsilon(n)) + 2) / power
    far = jnp.exp(jnp.minimum(log_far, math.log(farthest(n))))
    reach = lax.stop_gradient(jnp.maximum(far - offset, HEAD - 0.5))
    nodes, weights = summation_rule(n, reach, panels)
    edge, finite = offset + reach, n < np.inf
    span = jnp.log1p(jnp.maximum(jnp.where(finite, n, 0.0) - 0.5 - reach, 0.0) / edge)
    endless = 1 / jnp.where(finite, 1.0, power - 1)
    tail = edge * jnp.where(finite, span * exprel((1 - power) * span), endless)
    return power_of(jnp.append(offset + nodes, edge), power), jnp.append(weights, tail)


def euler_taper(dtype: np.dtype) -> Array:
    """Weights on the first 128 terms of an alternating series that give its whole sum."""
    half = 64
    taper = np.cumsum([math.comb(half, j) / 2**half for j in range(half, 0, -1)])[::-1]
    return jnp.asarray(np.concatenate([np.ones(half), taper]), dtype)


def log_integral(log_f: Callable[[Array], Array], low: float | Array, high: Array) -> Array:
    """log of the integral of exp(log_f) over (low, high), for an integrand with one peak.

    The nodes crowd about the peak at its own width, or at 1 if it is wider, and thin out
    geometrically until the integrand is negligible. `log_f` takes a scalar.
    """
    dtype = high.dtype
    low, high = lax.stop_gradient((jnp.asarray(low, dtype), high))
    values_at = jax.vmap(jax.jit(log_f))

    sides = jnp.asarray([[-1.0], [1.0]], dtype)

    def rooms(peak: Array) -> Array:
        return jnp.stack([peak - low, high - peak])[:, None]

    # One loop, so that `log_f` is compiled once for it, zooms in on the peak and then steps away.
    def probe(state: tuple[Array, Array], plan: Any) -> tuple[Any, Array]:
        (peak, top), (zooming, offsets) = state, plan
        grid = peak + jnp.where(zooming, (high - low) / 2, rooms(peak)) * sides * offsets[None]
        values = lax.stop_gradient(values_at(grid.ravel()))
        values = jnp.where(jnp.isnan(values), -np.inf, values)
        best = jnp.where(zooming, grid.ravel()[jnp.argmax(values)], peak)
        return (best, jnp.where(zooming, values.max(), top)), values.reshape(grid.shape)

    zooms = (np.arange(8) + 0.5) / 8.5 * (2 / 17) ** np.arange(_ZOOMS)[:, None]
    halvings = 0.5 ** np.arange(32)
    plan = (
        np.arange(_ZOOMS + 4) < _ZOOMS,
        np.concatenate([zooms, halvings.reshape(4, 8)]).astype(dtype),
    )
    (peak, top), values = lax.scan(probe, ((low + high) / 2, high), plan)
    room = rooms(peak)
    steps, fall = (
        room * halvings[None].astype(dtype),
        top - jnp.concatenate(list(values[_ZOOMS:]), axis=1),
    )
    near = jnp.max(jnp.where(fall < 0.5, steps, steps[:, -1:]), axis=1, keepdims=True)
    near = jnp.clip(near, jnp.finfo(dtype).tiny, 1.0)
    negligible = fall > 5 - math.log(epsilon(high))
    far = jnp.min(jnp.where(negligible, steps, room), axis=1, keepdims=True)
    points, weights = (jnp.asarray(part[None], dtype) for part in gauss_panels(8))
    span = jnp.arcsinh(far / near)
    nodes = peak + sides * near * jnp.sinh(span * points)
    weights = near * span * weights * jnp.cosh(span * points)
    return log_sum(values_at(nodes.ravel()), weights.ravel())
