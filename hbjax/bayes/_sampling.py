"""Sampler from a posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import product
from hbjax._numerics.random import key_of
from hbjax.bayes._quadrature import LineRule
from hbjax.bayes._target import Case, Target


def _sharpened(weights: Array) -> Array:
    """The weights, narrowed by as much as spreading each node over its cell will widen them."""
    # Averaging f over a cell of width 1 adds about f'' / 24 to it, so that much is taken off.
    for axis in range(weights.ndim):
        around = jnp.roll(weights, 1, axis) + jnp.roll(weights, -1, axis)
        weights = weights - (around - 2 * weights) / 24
    return weights.clip(0)


def _drawn_points(target: Target, case: Case, total: int, seeds: Pair) -> Array:
    """`total` draws of the coordinates: each picks a node by weight, and a place in its cell."""
    node_key, offset_key = jax.random.split(key_of(*seeds))
    density = target.density(case)
    weights = _sharpened(target.grid(case).weights)
    frame = target.frame(case, density)
    cumulative = jnp.cumsum(weights.ravel())
    shares = 1 - jax.random.uniform(node_key, (total,), cumulative.dtype)  # never 0
    drawn = jnp.searchsorted(cumulative, shares * cumulative[-1])
    nodes = jnp.stack(jnp.unravel_index(drawn, weights.shape), axis=1)
    offsets = jax.random.uniform(offset_key, nodes.shape, cumulative.dtype, -0.5, 0.5)

    def point_at(place: Array) -> Array:
        """The grid bends, so a place between nodes is found as a grid of a single node."""
        rules = [LineRule.stretched(target.nodes, x[None]) for x in place]
        return frame.points(density, rules)[0].ravel()

    return jnp.where(cumulative[-1] > 0, jax.vmap(point_at)(nodes + offsets), np.nan)


class Sampler(NamedTuple):
    """A kernel for `Target.each` that draws `total` models from one data set's posterior."""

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
            response = product(covariance, jnp.stack(pull).reshape(covariance.shape))
            # The key is fixed, so that all data sets get the same errors.
            errors = jax.random.normal(jax.random.key(0), points.shape, points.dtype)
            points += product(errors, response.T)
        return jax.vmap(target.model_at, (0, None))(points, case.fixed)
