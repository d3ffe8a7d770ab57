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
# The nodes of one panel, which integrate a polynomial of degree 31 exactly.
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
    """Offsets from an end n, and the weights that turn an integral to n - 1/2 into a sum.

    Euler-Maclaurin's formula for midpoints adds B_2k(1/2) / (2k)! times the derivative of order
    2k - 1 at n - 1/2. The weights give those terms exactly for the first odd powers.
    """
    distances = np.arange(_STENCIL) + 0.5  # of the points from n - 1/2
    orders = np.arange(1, _STENCIL + 1)
    targets = [float((2.0 ** (1 - 2 * k) - 1) * bernoulli(2 * k)) / (2 * k) for k in orders]
    weights = np.linalg.solve(2 * distances ** (2 * orders[:, None] - 1), targets)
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
    dtype = n.dtype
    n = lax.stop_gradient(n)
    offsets, correction = (jnp.asarray(part, dtype) for part in _end_correction())
    points, weights = (jnp.asarray(part, dtype) for part in gauss_panels(panels))
    head = jnp.arange(HEAD, dtype=dtype)
    past_head = (n > HEAD) | (n != jnp.floor(n))
    has_end = past_head & (n < np.inf)

    # The integral, with Gauss's nodes evenly spread in log m.
    start = HEAD - 0.5
    end = jnp.where(past_head, jnp.minimum(n - 0.5, jnp.maximum(reach, start)), start)
    log_span = jnp.log1p((lax.stop_gradient(end) - start) / start)
    middle = start * jnp.exp(log_span * points)

    parts = [  # each as its nodes and their weights
        (head, (past_head | (head < n)).astype(dtype)),
        (HEAD + offsets, jnp.where(past_head, -correction, 0.0)),
        (middle, log_span * weights * middle),
        (jnp.where(has_end, n, HEAD) + offsets, jnp.where(has_end, correction, 0.0)),
    ]
    all_nodes, all_weights = zip(*parts, strict=True)
    return jnp.concatenate(all_nodes), jnp.concatenate(all_weights)


def largest_index(like: Array) -> float:
    """The largest index to work with in this float type. It leaves room for a factor of 1e4."""
    return largest_float(like) * 1e-4


def rule_about(knees: Array, n: Array, reach: Array) -> Pair:
    """`summation_rule` for a summand that turns sharply at the rising whole numbers `knees`.

    The sum is taken outward from each of them, so that the terms beside it are added one by one.
    """
    starts = jnp.append(jnp.zeros_like(n), knees)
    last_nodes, last_weights = summation_rule(n - starts[-1], reach - starts[-1])
    # Between two knees, half of the terms are counted up from one, and half down from the other.
    half = jnp.floor(jnp.diff(starts) / 2)
    counts = jnp.stack([half, jnp.diff(starts) - half])
    short_rule = functools.partial(summation_rule, panels=8)
    (up, down), weights = jax.vmap(jax.vmap(short_rule))(counts)
    nodes = jnp.stack([starts[:-1, None] + up, jnp.maximum(knees[:, None] - 1 - down, 0)])
    return jnp.append(nodes, starts[-1] + last_nodes), jnp.append(weights, last_weights)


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
    log_farthest = math.log(largest_index(n))
    index_at = lambda log_x: jnp.exp(jnp.minimum(log_x / power, log_farthest)) - offset
    knees = jnp.zeros(0, n.dtype)
    if sharp:
        knees = jnp.floor(jnp.minimum(jax.vmap(index_at)(log_scales), n - HEAD))
        knees = lax.stop_gradient(jnp.where((power > _SMOOTH_POWER) & (knees > 0), knees, 0.0))

    # The rule reaches to the x from which g is a multiple of 1 / x, to rounding error.
    log_far = log_scales[-1] - math.log(epsilon(n)) + 2
    reach = lax.stop_gradient(jnp.maximum(index_at(log_far), knees.max(initial=0) + HEAD - 0.5))
    nodes, weights = rule_about(knees, n, reach) if sharp else summation_rule(n, reach, 16)

    # The last node is at the base `edge`, and its weight is the integral of (base / edge)**-power
    # over the bases that are left. For an infinite n, that is edge / (power - 1).
    edge = offset + reach
    finite = n < np.inf
    share_left = jnp.maximum(jnp.where(finite, n, 0.0) - 0.5 - reach, 0.0) / edge
    stretched_span = jax.nn.softplus(log(share_left) + stretch)
    log_span = jnp.where(stretch > 0, stretched_span, jnp.log1p(share_left))  # log(last / edge)
    to_infinity = 1 / jnp.where(finite, 1.0, power - 1)
    integral = jnp.where(finite, log_span * exprel((1 - power) * log_span), to_infinity)

    # Where the last weight could overflow, it and its x shrink alike, which g cannot tell.
    spare = jnp.minimum(power * jnp.log(edge) - log_far, jnp.log(edge) - log_farthest / 2)
    log_shrink = lax.stop_gradient(jnp.maximum(spare, 0))
    last_weight = edge * jnp.exp(-log_shrink) * integral
    log_x = log_power(jnp.append(offset + nodes, edge), power).at[-1].add(-log_shrink)
    return log_x, jnp.append(weights, last_weight)


def euler_taper(dtype: np.dtype) -> Array:
    """Weights on the first 128 terms of an alternating series that give its whole sum.

    This is Euler's transformation: a mean of the last partial sums, with binomial weights.
    """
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

    def distances_to_ends(peak: Array) -> Array:
        return jnp.stack([peak - low, high - peak])[:, None]

    # One loop, so that `log_f` is compiled once for it, zooms in on the peak and then steps away.
    def probe(state: Pair, plan: Any) -> tuple[Any, Array]:
        peak, top = state
        zooming, offsets = plan
        scale = jnp.where(zooming, (high - low) / 2, distances_to_ends(peak))
        grid = peak + scale * sides * offsets[None]
        values = lax.stop_gradient(values_at(grid.ravel()))
        values = jnp.where(jnp.isnan(values), -np.inf, values)
        best = jnp.where(zooming, grid.ravel()[jnp.argmax(values)], peak)
        return (best, jnp.where(zooming, values.max(), top)), values.reshape(grid.shape)

    # Each round tries 8 points on each side. A zoom spreads them evenly over its bracket. The last
    # four rounds start at the ends, and halve the distance to the peak 32 times.
    zooms = (np.arange(8) + 0.5) / 8.5 * (2 / 17) ** np.arange(_ZOOMS)[:, None]
    halvings = 0.5 ** np.arange(32)
    offsets = np.concatenate([zooms, halvings.reshape(4, 8)]).astype(dtype)
    plan = np.arange(_ZOOMS + 4) < _ZOOMS, offsets
    (peak, top), values = scan(probe, ((low + high) / 2, high), plan)

    # On each side: the peak's width, and the distance from which the integrand is negligible.
    to_ends = distances_to_ends(peak)
    distances = to_ends * halvings[None].astype(dtype)
    fall = top - jnp.concatenate(list(values[_ZOOMS:]), axis=1)
    width = jnp.max(jnp.where(fall < 0.5, distances, distances[:, -1:]), axis=1, keepdims=True)
    width = jnp.clip(width, jnp.finfo(dtype).tiny, 1.0)
    negligible = fall > 5 - math.log(epsilon(high))
    reach = jnp.min(jnp.where(negligible, distances, to_ends), axis=1, keepdims=True)

    # Gauss's rule in u, where the distance from the peak is width sinh(u).
    points, weights = (jnp.asarray(part[None], dtype) for part in gauss_panels(8))
    span = jnp.arcsinh(reach / width)
    nodes = peak + sides * width * jnp.sinh(span * points)
    weights = width * span * weights * jnp.cosh(span * points)
    return nodes.ravel(), weights.ravel()
