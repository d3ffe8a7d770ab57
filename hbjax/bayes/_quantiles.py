"""Means and quantiles of a smooth function, from its values on a grid.

Sorting the nodes would give two digits. Here the distribution function is a cubic within each cell
of the grid's lines, along the axis on which the function changes most.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon, log
from hbjax._runtime import while_loop

# Over neighbouring nodes: the integral of one cell, to sixth order, and a slope, to fourth.
_CELL = np.array([11, -93, 802, 802, -93, 11]) / 1440
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12
_MOST_STEPS = 60
_CLOSE = 1e-3  # in standard deviations, before one last step
# Below this weight, a value that is not finite is the rounding of an absurd model.
_WEIGHTLESS = 1e-14


def _filtered(lines: Array, stencil: np.ndarray, mode: str) -> Array:
    padded = jnp.pad(lines, ((0, 0), (2, 2)), mode)
    width = padded.shape[1] - len(stencil) + 1
    terms = (float(c) * padded[:, i : i + width] for i, c in enumerate(stencil))
    return functools.reduce(jnp.add, terms)


def _straightened(values: Array) -> tuple[Array, Callable[[Array], Array]]:
    """As logits or logarithms, where their range allows: so they are closer to normal."""
    limits = jnp.finfo(values.dtype)
    positive = values.min() >= 0
    values = values.clip(-(limits.max**0.4), limits.max**0.4)
    unit = positive & (values.max() <= 1)
    above = values.clip(4 * limits.tiny)
    logs = log(above / jnp.where(unit, (1 - above).clip(epsilon(values)), 1.0), True)
    back = lambda t: jnp.where(unit, jax.nn.sigmoid(t), jnp.where(positive, jnp.exp(t), t))
    return jnp.where(positive, logs, values), back


def _steepest_lines(values: Array, weights: Array) -> Pair:
    both = jnp.stack([values, weights])
    lines_along = lambda axis: jnp.moveaxis(both, axis, -1).reshape(2, -1, len(values))
    turned = list(map(lines_along, range(1, both.ndim)))
    change = lambda v, w: jnp.sum(abs(jnp.diff(v)) * jnp.minimum(w[:, 1:], w[:, :-1]))
    steepness = jnp.stack([change(*lines) for lines in turned])
    values, weights = jnp.select([jnp.argmax(steepness) == i for i in range(len(turned))], turned)
    return values, weights


def _distribution(values: Array, weights: Array) -> Callable[[Array], Array]:
    values, weights = _steepest_lines(values, weights)
    mass = _filtered(weights, _CELL, "constant").clip(0)
    rise = jnp.diff(values)
    density = weights / abs(_filtered(values, _SLOPE, "edge")).clip(jnp.finfo(values.dtype).tiny)
    ends = [jnp.minimum(x * abs(rise), 3 * mass) for x in (density[:, :-1], density[:, 1:])]
    first = jnp.where(rise > 0, ends[0], ends[1])
    last = jnp.where(rise > 0, ends[1], ends[0])
    low = jnp.minimum(values[:, 1:], values[:, :-1])
    pace = 1 / abs(rise).clip(jnp.finfo(values.dtype).tiny ** 0.5)
    second = 3 * mass - 2 * first - last
    third = first + last - 2 * mass
    total = mass.sum()

    def cdf(t: Array) -> Array:
        s = ((t - low) * pace).clip(0, 1)
        return jnp.sum(s * (first + s * (second + s * third))) / total

    return cdf


class _Search(NamedTuple):
    low: Array
    high: Array
    at: Array
    last: Array
    last_miss: Array
    going: Array
    steps: Array


def _solve(cdf: Callable[[Array], Array], centre: Array, spread: Array, p: Array) -> Array:
    """Secants on the normal scale, where the curve is nearly straight, kept within a bracket."""
    goal = ndtri(p)
    tiny = epsilon(p)

    def step(state: _Search) -> _Search:
        low, high, t, last, last_miss, _, steps = state
        miss = ndtri(cdf(t).clip(tiny, 1 - tiny)) - goal
        low = jnp.where(miss < 0, t, low)
        high = jnp.where(miss < 0, high, t)
        pace = jnp.where(steps == 0, spread, (t - last) / (miss - last_miss))
        ahead = t - miss * pace
        inside = (ahead >= low) & (ahead <= high) & (steps % 4 < 3)
        by_secant = jnp.nan_to_num(ahead, nan=t).clip(low, high)
        ahead = jnp.where(inside | (abs(miss) < _CLOSE), by_secant, (low + high) / 2)
        return _Search(low, high, ahead, t, miss, (abs(miss) > _CLOSE) & (high > low), steps + 1)

    # Cantelli's inequality gives the bracket.
    low = centre - spread / jnp.sqrt(p)
    high = centre + spread / jnp.sqrt(1 - p)
    guess = centre + goal * spread
    start = _Search(low, high, guess, centre, 0 * p, jnp.asarray(True), jnp.int32(0))
    return while_loop(lambda state: state.going & (state.steps < _MOST_STEPS), step, start).at


def _usable(values: Array, weights: Array) -> Array:
    likeliest = values.ravel()[jnp.argmax(weights)]
    return jnp.where(jnp.isfinite(values) | (weights > _WEIGHTLESS), values, likeliest)


def mean(values: Array, weights: Array) -> Array:
    return jnp.sum(jnp.where(weights == 0, 0.0, weights * _usable(values, weights)))


def covariances(values: Array, points: Array, weights: Array) -> Array:
    """With each coordinate, on the last axis of `points`; 0 where it is not finite."""
    deviations = weights * (_usable(values, weights) - mean(values, weights))
    deviations = jnp.where(weights == 0, 0.0, deviations).reshape(-1, 1)
    found = jnp.sum(deviations * points.reshape(len(deviations), -1), axis=0)
    return jnp.where(jnp.isfinite(found), found, 0.0)


def quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    values = _usable(values, weights)
    straight, back = _straightened(values)
    cdf = _distribution(straight, weights)
    centre = jnp.sum(weights * straight)
    spread = jnp.sqrt(jnp.sum(weights * (straight - centre) ** 2))

    solve = lambda p: back(_solve(cdf, centre, spread, p))
    infinite = jnp.sum(weights * (values == np.inf)) > 1 - probabilities
    found = jax.vmap(solve)(probabilities).clip(values.min(), values.max())
    return jnp.where(infinite, np.inf, found)
