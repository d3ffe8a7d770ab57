"""Draws from a posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import product
from hbjax._numerics.random import key_of
from hbjax.bayes._quadrature import Rule
from hbjax.bayes._target import Case, Target


def _sharpened(weights: Array) -> Array:
    """Narrower by just as much as spreading each node over its cell widens them."""
    for axis in range(weights.ndim):
        around = jnp.roll(weights, 1, axis) + jnp.roll(weights, -1, axis)
        weights = weights - (around - 2 * weights) / 24
    return weights.clip(0)


def _drawn_points(target: Target, case: Case, total: int, seeds: Pair) -> Array:
    """It draws a cell and a place in it, which it finds as the nodes are found."""
    cells, places = jax.random.split(key_of(*seeds))
    density = target.density(case)
    weights = _sharpened(target.grid(case).weights)
    frame = target.frame(case, density)
    sums = jnp.cumsum(weights.ravel())
    shares = 1 - jax.random.uniform(cells, (total,), sums.dtype)
    drawn = jnp.searchsorted(sums, shares * sums[-1])
    index = jnp.stack(jnp.unravel_index(drawn, weights.shape), axis=1)
    within = jax.random.uniform(places, index.shape, sums.dtype, -0.5, 0.5)

    def point_at(place: Array) -> Array:
        rules = [Rule.stretched(target.nodes, x[None]) for x in place]
        return frame.points(density, rules)[0].ravel()

    return jnp.where(sums[-1] > 0, jax.vmap(point_at)(index + within), np.nan)


class Draws(NamedTuple):
    """A kernel that draws so many models of one data set."""

    total: int

    def __call__(self, target: Target, case: Case, seeds: Pair, pull: list[Array] | None) -> Any:
        """With a `pull`, draw k of every data set also follows the same error of the prior's mean.

        That error is root(C) e_k, for its covariance C and standard normal e_k. It moves a data
        set by V inverse(S) root(C) e_k, where V is the posterior's covariance and S the prior's.
        `pull` has the entries of inverse(S) root(C).
        """
        points = _drawn_points(target, case, self.total, seeds)
        if pull is not None:
            deviations = points - points.mean(axis=0, keepdims=True)
            covariance = product(deviations.T, deviations) / self.total
            gain = product(covariance, jnp.stack(pull).reshape(covariance.shape))
            errors = jax.random.normal(jax.random.key(0), points.shape, points.dtype)
            points += product(errors, gain.T)
        return jax.vmap(target.model_at, (0, None))(points, case.fixed)
