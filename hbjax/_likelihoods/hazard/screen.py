"""Sparing most of the climbs in the power, whose starts nearly all lead to one peak.

Without this, a batch of power fits takes 2.2 times as long.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._likelihoods.hazard.odds import HazardOdds
from hbjax._runtime import Work, in_lanes
from hbjax._solver import Point, bounded_direction, clip, earlier, later, value_noise


def _prospect(surface: HazardOdds, start: Point) -> Array:
    """A start's log-likelihood, what better weights may add, and the slope in the power then."""
    lower, upper = surface.bounds()
    x = clip(surface.enter(start)[1], lower, upper)
    loss, gradient, hessian = surface.expansion(x, jnp.max(surface.rows))
    step, _ = bounded_direction(x, gradient, hessian, (*lower[:-1], x[-1]), (*upper[:-1], x[-1]))
    doubt = value_noise(loss) - sum(map(jnp.multiply, step, gradient))  # twice Newton's promise
    return jnp.stack([-loss, doubt, -sum(map(jnp.multiply, step, hessian[-1]), gradient[-1])])


def promising(surface: HazardOdds, waiting: Array, starts: Point, powers: Sequence[float]) -> Pair:
    """That of the surface, for starts that come in one group for each of the `powers`."""
    by_power = lambda values: values.reshape(len(powers), -1, values.shape[-1])
    found = in_lanes(Work(_prospect), surface, starts, waiting, surface.lanes, surface.rows)
    value, doubt, slope = map(by_power, jnp.where(waiting[None], found, -np.inf))
    unit = surface.units()[-1]
    place = jnp.log1p(by_power(starts[-1])[:, :1] / unit[None, None])
    best = jnp.nanmax(value, axis=1, keepdims=True)
    uphill = lambda values: jnp.where(slope > 0, later(values), earlier(values))
    # A start is left out if even its tangent stays below the best one up to the next power,
    tangent = value + doubt + slope * (uphill(place) - place)
    highest = jnp.nanmax(best, axis=0, keepdims=True)
    hopeless = tangent < highest
    # or if the best start there is higher still, and takes over from it.
    relayed = (value == best) & (value + doubt < uphill(best))
    kept = waiting & ~(hopeless | relayed).reshape(waiting.shape)
    return kept, kept & (value == highest).reshape(waiting.shape)
