"""Means over the hypergeometric law, at a cost that does not depend on its range."""

import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.binomial import log_poisson
from hbjax._numerics.margins import safe_divide

NODES = 48
# The nodes are at most this dense, so they reach 6.8 standard deviations to each side.
_NODES_IN_A_DEVIATION = 3.5


def hypergeometric_rule(n: Array, marked: Array, size: Array) -> Pair:
    """Nodes and weights with sum(weights * g(nodes)) = E g(K), for a smooth g.

    K counts the marked among `size` of n things. A narrow law is summed in full. Of a wide one only
    every few values are taken, which is the trapezoidal rule: for a bell that is several steps
    wide, it is exact to ten digits.

    Args:
        n: A scalar, at least 1.
        marked: Whole numbers. The nodes are on a new first axis.
        size: A whole scalar from 0 to n.
    """
    n, marked, size = lax.stop_gradient((n, marked, size))
    unmarked = n - marked
    taken = size / n
    left = (n - size) / n
    mean = marked * taken
    deviation = jnp.sqrt(mean * left * unmarked / jnp.maximum(n - 1, 1))
    step = jnp.maximum(jnp.ceil(deviation / _NODES_IN_A_DEVIATION), 1)

    lowest = jnp.maximum(size - unmarked, 0)
    highest = jnp.minimum(marked, size)
    centred = jnp.round(mean) - step * (NODES // 2)
    first = jnp.maximum(jnp.minimum(centred, highest - step * (NODES - 1)), lowest)
    places = jnp.arange(NODES, dtype=n.dtype)[:, None]
    possible = first[None] + step[None] * places <= highest[None]
    nodes = jnp.minimum(first[None] + step[None] * places, highest[None])

    # P(K = k) is proportional to the product of Poisson's chances for the four cells of the table
    # of marked and taken. Each cell is as far from its mean as k is.
    excess = nodes - mean[None]

    def log_cell(count: Array, cell_mean: Array, cell_excess: Array) -> Array:
        some_mean = jnp.where(cell_mean > 0, cell_mean, 1)[None]
        return log_poisson(jnp.maximum(count, 0), some_mean, cell_excess)

    log_weights = (
        log_cell(nodes, mean, excess)
        + log_cell(marked[None] - nodes, marked * left, -excess)
        + log_cell(size - nodes, unmarked * taken, -excess)
        + log_cell((unmarked - size)[None] + nodes, unmarked * left, excess)
    )
    # Poisson's chances are at most 1, and near the mean far from underflow.
    weights = jnp.where(possible, jnp.exp(log_weights), 0)
    return nodes, safe_divide(weights, weights.sum(axis=0, keepdims=True))
