"""Draws from a posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.random import key_of
from hbjax.bayes._quadrature import Rule
from hbjax.bayes._target import Case, Target
from hbjax.models import Model


def _sharpened(weights: Array) -> Array:
    """Narrower by just as much as spreading each node over its cell widens them."""
    for axis in range(weights.ndim):
        around = jnp.roll(weights, 1, axis) + jnp.roll(weights, -1, axis)
        weights = weights - (around - 2 * weights) / 24
    return weights.clip(0)


class Draws(NamedTuple):
    """A kernel that draws a cell and a place in it, which it finds as the nodes are found."""

    total: int

    def __call__(self, target: Target, case: Case, *seeds: Array) -> Any:
        cells, places = jax.random.split(key_of(*seeds))
        density, weights = target.density(case), _sharpened(target.grid(case).weights)
        frame, sums = target.frame(case, density), jnp.cumsum(weights.ravel())
        shares = 1 - jax.random.uniform(cells, (self.total,), sums.dtype)
        drawn = jnp.searchsorted(sums, shares * sums[-1])
        index = jnp.stack(jnp.unravel_index(drawn, weights.shape), axis=1)
        within = jax.random.uniform(places, index.shape, sums.dtype, -0.5, 0.5)

        def model_at(place: Array) -> Model:
            rules = [Rule.stretched(target.nodes, x[None]) for x in place]
            x = frame.points(density, rules)[0].ravel()
            return target.model_at(jnp.where(sums[-1] > 0, x, np.nan), case.fixed)

        return jax.vmap(model_at)(index + within)
