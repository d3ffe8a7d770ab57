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

# The integral between two nodes, from the six nodes around, to sixth order.
_CELL = np.array([11, -93, 802, 802, -93, 11]) / 1440
# The slope at a node, from the five nodes around, to fourth order.
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12
_MOST_STEPS = 60
_CLOSE = 1e-3  # in standard deviations; a search that misses by less takes one last step
# Below this weight, a value that is not finite is the rounding of an absurd model.
_WEIGHTLESS = 1e-14


def _filtered(lines: Array, stencil: np.ndarray, mode: str) -> Array:
    """Slide a stencil along each line. `mode` says how `jnp.pad` continues a line past its ends."""
    padded = jnp.pad(lines, ((0, 0), (2, 2)), mode)
    width = padded.shape[1] - len(stencil) + 1
    terms = (float(c) * padded[:, i : i + width] for i, c in enumerate(stencil))
    return functools.reduce(jnp.add, terms)


def _straightened(values: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The values on a scale where they are closer to normal, and the function that undoes this.

    Values from 0 to 1 become logits, and other positive ones logarithms. The rest stay as they are.
    """
    limits = jnp.finfo(values.dtype)
    positive = values.min() >= 0
    largest = limits.max**0.4  # so that a sum of squares stays finite
    values = values.clip(-largest, largest)
    are_shares = positive & (values.max() <= 1)
    above_zero = values.clip(4 * limits.tiny)
    divisor = jnp.where(are_shares, (1 - above_zero).clip(epsilon(values)), 1.0)
    logs = log(above_zero / divisor, quick=True)

    def undo(t: Array) -> Array:
        return jnp.where(are_shares, jax.nn.sigmoid(t), jnp.where(positive, jnp.exp(t), t))

    return jnp.where(positive, logs, values), undo


def _steepest_lines(values: Array, weights: Array) -> Pair:
    """Both arrays as (lines, nodes), along the axis on which the values change most."""

    def steepness(values: Array, weights: Array) -> Array:
        return jnp.sum(abs(jnp.diff(values)) * jnp.minimum(weights[:, 1:], weights[:, :-1]))

    both = jnp.stack([values, weights])
    lines_along = lambda axis: jnp.moveaxis(both, axis, -1).reshape(2, -1, len(values))
    choices = list(map(lines_along, range(1, both.ndim)))
    scores = jnp.stack([steepness(*lines) for lines in choices])
    values, weights = jnp.select([jnp.argmax(scores) == i for i in range(len(choices))], choices)
    return values, weights


def _distribution(values: Array, weights: Array) -> Callable[[Array], Array]:
    """The distribution function of the values. A cell is the stretch between two nodes."""
    values, weights = _steepest_lines(values, weights)
    tiny = jnp.finfo(values.dtype).tiny
    mass = _filtered(weights, _CELL, "constant").clip(0)
    rise = jnp.diff(values)
    density = weights / abs(_filtered(values, _SLOPE, "edge")).clip(tiny)

    # Let s run from 0 at a cell's lower value to 1 at its upper one. The cell's mass below s is
    #     F(s) = low_slope s + quadratic s**2 + cubic s**3
    # with F(1) = mass, and with slopes at both ends that match the density. It never falls as long
    # as neither slope is above 3 mass.
    left, right = (jnp.minimum(x * abs(rise), 3 * mass) for x in (density[:, :-1], density[:, 1:]))
    low_slope = jnp.where(rise > 0, left, right)
    high_slope = jnp.where(rise > 0, right, left)
    low_value = jnp.minimum(values[:, 1:], values[:, :-1])
    inverse_width = 1 / abs(rise).clip(tiny**0.5)
    quadratic = 3 * mass - 2 * low_slope - high_slope
    cubic = low_slope + high_slope - 2 * mass
    total = mass.sum()

    def cdf(t: Array) -> Array:
        s = ((t - low_value) * inverse_width).clip(0, 1)
        return jnp.sum(s * (low_slope + s * (quadratic + s * cubic))) / total

    return cdf


class _SecantState(NamedTuple):
    low: Array  # the quantile is between `low` and `high`
    high: Array
    guess: Array
    last_guess: Array
    last_miss: Array
    going: Array
    steps: Array


def _solve(cdf: Callable[[Array], Array], centre: Array, std: Array, p: Array) -> Array:
    """The t with cdf(t) = p, given the mean and the standard deviation of the law.

    It takes secants of the normal score ndtri(cdf(t)), which is nearly a straight line.
    """
    goal = ndtri(p)
    tiny = epsilon(p)

    def step(state: _SecantState) -> _SecantState:
        low, high, guess, last_guess, last_miss, _, steps = state
        miss = ndtri(cdf(guess).clip(tiny, 1 - tiny)) - goal
        low = jnp.where(miss < 0, guess, low)
        high = jnp.where(miss < 0, high, guess)
        inverse_slope = jnp.where(steps == 0, std, (guess - last_guess) / (miss - last_miss))
        secant = guess - miss * inverse_slope
        # Every fourth step bisects, so that the bracket shrinks even where secants creep.
        trusted = (secant >= low) & (secant <= high) & (steps % 4 < 3)
        secant = jnp.nan_to_num(secant, nan=guess).clip(low, high)
        next_guess = jnp.where(trusted | (abs(miss) < _CLOSE), secant, (low + high) / 2)
        going = (abs(miss) > _CLOSE) & (high > low)
        return _SecantState(low, high, next_guess, guess, miss, going, steps + 1)

    # Cantelli's inequality gives the bracket: P(X - centre >= k std) <= 1 / (1 + k**2).
    low = centre - std / jnp.sqrt(p)
    high = centre + std / jnp.sqrt(1 - p)
    if_normal = centre + goal * std
    start = _SecantState(low, high, if_normal, centre, 0 * p, jnp.asarray(True), jnp.int32(0))
    return while_loop(lambda state: state.going & (state.steps < _MOST_STEPS), step, start).guess


def _usable(values: Array, weights: Array) -> Array:
    """The values. One that is not finite, but has next to no weight, becomes the likeliest."""
    likeliest = values.ravel()[jnp.argmax(weights)]
    return jnp.where(jnp.isfinite(values) | (weights > _WEIGHTLESS), values, likeliest)


def mean(values: Array, weights: Array) -> Array:
    return jnp.sum(jnp.where(weights == 0, 0.0, weights * _usable(values, weights)))


def covariances(values: Array, points: Array, weights: Array) -> Array:
    """The covariance of the values with each coordinate of `points`; 0 where it is not finite."""
    deviations = weights * (_usable(values, weights) - mean(values, weights))
    deviations = jnp.where(weights == 0, 0.0, deviations).reshape(-1, 1)
    found = jnp.sum(deviations * points.reshape(len(deviations), -1), axis=0)
    return jnp.where(jnp.isfinite(found), found, 0.0)


def quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """A quantile for each probability. `values` and `weights` have the shape of the grid."""
    values = _usable(values, weights)
    straight, undo = _straightened(values)
    cdf = _distribution(straight, weights)
    centre = jnp.sum(weights * straight)
    std = jnp.sqrt(jnp.sum(weights * (straight - centre) ** 2))

    quantile_at = lambda p: undo(_solve(cdf, centre, std, p))
    infinite = jnp.sum(weights * (values == np.inf)) > 1 - probabilities
    found = jax.vmap(quantile_at)(probabilities).clip(values.min(), values.max())
    return jnp.where(infinite, np.inf, found)
