"""Sparing most of the climbs in the power, whose starts nearly all lead to one peak."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._likelihoods.hazard.odds import HazardOdds
from hbjax._runtime.loops import fori_loop
from hbjax._solver import Point, bounded_direction, clip, earlier, later, value_noise


def _prospect(surface: HazardOdds, start: Point) -> Array:
    """A start's log-likelihood, what better weights may add, and the slope in the power then."""
    lower, upper = surface.bounds()
    x = clip(surface.enter(start)[1], lower, upper)
    loss, gradient, hessian = surface.expansion(x, jnp.max(surface.rows))
    step, _ = bounded_direction(x, gradient, hessian, (*lower[:-1], x[-1]), (*upper[:-1], x[-1]))
    doubt = value_noise(loss) - sum(map(jnp.multiply, step, gradient))  # twice Newton's promise
    return jnp.stack([-loss, doubt, -sum(map(jnp.multiply, step, hessian[-1]), gradient[-1])])


def _prospects(surface: HazardOdds, waiting: Array, starts: Point) -> Array:
    rank = jnp.where(waiting, jnp.cumsum(waiting, axis=0, dtype=np.int32), 0)

    def assess(i: Array, found: Array) -> Array:
        start = tuple(jnp.where(rank == i + 1, x, 0).sum(axis=0) for x in starts)
        return found.at[:, i + 1].set(_prospect(surface, start))

    blank = jnp.full((3, len(rank) + 1, *rank.shape[1:]), -np.inf, starts[0].dtype)
    return jnp.take_along_axis(fori_loop(np.int32(0), rank.max(), assess, blank), rank[None], 1)


def promising(surface: HazardOdds, waiting: Array, starts: Point, powers: Sequence[float]) -> Array:
    """The starts that may lead highest. They come in one group for each of the `powers`."""
    by_power = lambda values: values.reshape(len(powers), -1, values.shape[-1])
    value, doubt, slope = map(by_power, _prospects(surface, waiting, starts))
    unit = surface.units()[-1]
    place = jnp.log1p(by_power(starts[-1])[:, :1] / unit[None, None])
    best = jnp.nanmax(value, axis=1, keepdims=True)
    uphill = lambda values: jnp.where(slope > 0, later(values), earlier(values))
    # A start is left out if even its tangent stays below the best one up to the next power,
    tangent = value + doubt + slope * (uphill(place) - place)
    hopeless = tangent < jnp.nanmax(best, axis=0, keepdims=True)
    # or if the best start there is higher still, and takes over from it.
    relayed = (value == best) & (value + doubt < uphill(best))
    return waiting & ~(hopeless | relayed).reshape(waiting.shape)
