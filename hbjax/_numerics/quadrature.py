"""Sums of smooth terms at a cost independent of their number, and integrals of peaked functions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Operand, Pair
from hbjax._numerics.elementary import epsilon, exprel, largest_float, log, log_power, log_sum
from hbjax._numerics.gamma import bernoulli
from hbjax._runtime import scan

# Terms added one by one. Past them, a summand changes slowly enough for Euler-Maclaurin.
HEAD = 48
# Points on each side of an end, whose differences stand in for Euler-Maclaurin's derivatives.
_STENCIL = 6
_GAUSS_POINTS = 16
# Each zoom narrows the bracket of a peak 8.5 times.
_ZOOMS = 9
# Up to this exponent, a function of m**power is as smooth as `summation_rule` needs.
_SMOOTH_POWER = 4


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


@functools.partial(jax.jit, static_argnames="panels")
def summation_rule(n: Array, reach: Array | float = np.inf, panels: int = 32) -> Pair:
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
    start = HEAD - 0.5
    long = (n > HEAD) | (n != jnp.floor(n))
    finite = n < np.inf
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


def rule_about(knees: Array, n: Array, reach: Array) -> Pair:
    """`summation_rule` for a summand that turns sharply at the rising whole numbers `knees`.

    The sum is taken outward from each of them, so that the terms beside it are added one by one.
    """
    starts = jnp.append(jnp.zeros_like(n), knees)
    nodes, weights = summation_rule(n - starts[-1], reach - starts[-1])
    half = jnp.floor(jnp.diff(starts) / 2)
    counts = jnp.stack([half, jnp.diff(starts) - half])
    (up, down), inner = jax.vmap(jax.vmap(functools.partial(summation_rule, panels=8)))(counts)
    between = jnp.stack([starts[:-1, None] + up, jnp.maximum(knees[:, None] - 1 - down, 0)])
    return jnp.append(between, starts[-1] + nodes), jnp.append(inner, weights)


@functools.partial(jax.jit, static_argnames="sharp")
def power_rule(
    power: Array, offset: Array, n: Array, log_scales: Array, sharp: bool, stretch: Operand = 0.0
) -> Pair:
    """log x and weights, for the sum of g(x) at x = (offset + m)**power over m < n.

    Args:
        power: The exponent.
        offset: The first base.
        n: Number of terms; it may be infinite.
        log_scales: Logarithms of the x at which g turns, in rising order. Far above the last, g
            must fall as 1 / x, and one node carries that tail.
        sharp: Whether to allow for any power, even one so high that g turns within a few terms.
            Without that it must be at most 1, and a third of the nodes suffice.
        stretch: The number of terms is n exp(stretch), which need not be a float.
    """
    longest = math.log(farthest(n))
    index_at = lambda log_x: jnp.exp(jnp.minimum(log_x / power, longest)) - offset
    knees = jnp.zeros(0, n.dtype)
    if sharp:
        knees = jnp.floor(jnp.minimum(jax.vmap(index_at)(log_scales), n - HEAD))
        knees = lax.stop_gradient(jnp.where((power > _SMOOTH_POWER) & (knees > 0), knees, 0.0))
    log_far = log_scales[-1] - math.log(epsilon(n)) + 2
    reach = lax.stop_gradient(jnp.maximum(index_at(log_far), knees.max(initial=0) + HEAD - 0.5))
    nodes, weights = rule_about(knees, n, reach) if sharp else summation_rule(n, reach, 16)
    edge = offset + reach
    finite = n < np.inf
    left = jnp.maximum(jnp.where(finite, n, 0.0) - 0.5 - reach, 0.0) / edge
    span = jnp.where(stretch > 0, jax.nn.softplus(log(left) + stretch), jnp.log1p(left))
    endless = 1 / jnp.where(finite, 1.0, power - 1)
    # Where the last weight could overflow, it and its x shrink alike, which g cannot tell.
    spare = jnp.minimum(power * jnp.log(edge) - log_far, jnp.log(edge) - longest / 2)
    shrink = lax.stop_gradient(jnp.maximum(spare, 0))
    tail = edge * jnp.exp(-shrink) * jnp.where(finite, span * exprel((1 - power) * span), endless)
    clocks = log_power(jnp.append(offset + nodes, edge), power).at[-1].add(-shrink)
    return clocks, jnp.append(weights, tail)


def euler_taper(dtype: np.dtype) -> Array:
    """Weights on the first 128 terms of an alternating series that give its whole sum."""
    half = 64
    taper = np.cumsum([math.comb(half, j) / 2**half for j in range(half, 0, -1)])[::-1]
    return jnp.asarray(np.concatenate([np.ones(half), taper]), dtype)


def log_integral(log_f: Callable[[Array], Array], low: float | Array, high: Array) -> Array:
    """log of the integral of exp(log_f) over (low, high), for an integrand with one peak."""
    log_f = jax.jit(log_f)  # traced once, for the search and for the sum
    nodes, weights = peak_rule(log_f, low, high)
    return log_sum(jax.vmap(log_f)(nodes), weights)


def peak_rule(log_f: Callable[[Array], Array], low: float | Array, high: Array) -> Pair:
    """Nodes and weights on (low, high) for integrands like exp(log_f), which has one peak.

    The nodes crowd about the peak at its own width, or at 1 if it is wider, and thin out
    geometrically until the integrand is negligible. `log_f` takes a scalar.
    """
    dtype = high.dtype
    low, high = lax.stop_gradient((jnp.asarray(low, dtype), high))
    values_at = jax.vmap(log_f)
    sides = jnp.asarray([[-1.0], [1.0]], dtype)

    def rooms(peak: Array) -> Array:
        return jnp.stack([peak - low, high - peak])[:, None]

    # One loop, so that `log_f` is compiled once for it, zooms in on the peak and then steps away.
    def probe(state: Pair, plan: Any) -> tuple[Any, Array]:
        peak, top = state
        zooming, offsets = plan
        grid = peak + jnp.where(zooming, (high - low) / 2, rooms(peak)) * sides * offsets[None]
        values = lax.stop_gradient(values_at(grid.ravel()))
        values = jnp.where(jnp.isnan(values), -np.inf, values)
        best = jnp.where(zooming, grid.ravel()[jnp.argmax(values)], peak)
        return (best, jnp.where(zooming, values.max(), top)), values.reshape(grid.shape)

    zooms = (np.arange(8) + 0.5) / 8.5 * (2 / 17) ** np.arange(_ZOOMS)[:, None]
    halvings = 0.5 ** np.arange(32)
    offsets = np.concatenate([zooms, halvings.reshape(4, 8)]).astype(dtype)
    plan = np.arange(_ZOOMS + 4) < _ZOOMS, offsets
    (peak, top), values = scan(probe, ((low + high) / 2, high), plan)
    room = rooms(peak)
    steps = room * halvings[None].astype(dtype)
    fall = top - jnp.concatenate(list(values[_ZOOMS:]), axis=1)
    near = jnp.max(jnp.where(fall < 0.5, steps, steps[:, -1:]), axis=1, keepdims=True)
    near = jnp.clip(near, jnp.finfo(dtype).tiny, 1.0)
    negligible = fall > 5 - math.log(epsilon(high))
    far = jnp.min(jnp.where(negligible, steps, room), axis=1, keepdims=True)
    points, weights = (jnp.asarray(part[None], dtype) for part in gauss_panels(8))
    span = jnp.arcsinh(far / near)
    nodes = peak + sides * near * jnp.sinh(span * points)
    weights = near * span * weights * jnp.cosh(span * points)
    return nodes.ravel(), weights.ravel()
