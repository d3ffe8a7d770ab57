"""Means over the hypergeometric law, at a cost that does not depend on its range."""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.elementary import log_near, polynomial
from hbjax._numerics.gamma import stirling_series

# The number of nodes, which is the same for every law.
NODES = 48
# The nodes are at most this dense, so they reach 6.8 standard deviations to each side.
_NODES_IN_A_DEVIATION = 3.5
# Stirling's series has ten digits from this argument on.
_SHIFT = 5


def hypergeometric_rule(n: Array, marked: Array, size: Array) -> Pair:
    """Nodes and weights with sum(weights * g(nodes)) / sum(weights) = E g(K), for a smooth g.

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
    share_taken = size / n
    share_left = (n - size) / n
    mean = marked * share_taken
    deviation = jnp.sqrt(mean * share_left * unmarked / jnp.maximum(n - 1, 1))
    step = jnp.maximum(jnp.ceil(deviation / _NODES_IN_A_DEVIATION), 1)

    lowest = jnp.maximum(size - unmarked, 0)
    highest = jnp.minimum(marked, size)
    centred = jnp.round(mean) - step * (NODES // 2)
    first = jnp.maximum(jnp.minimum(centred, highest - step * (NODES - 1)), lowest)
    places = jnp.arange(NODES, dtype=n.dtype)[:, None]
    possible = first[None] + step[None] * places <= highest[None]
    nodes = jnp.minimum(first[None] + step[None] * places, highest[None])

    # P(K = k) is proportional to 1 / c! for each cell c of the table of marked and taken. Each cell
    # is as far from its mean as k is.
    excess = nodes - mean[None]
    cells = (
        _Cell.of(nodes, mean, excess),
        _Cell.of(marked[None] - nodes, marked * share_left, -excess),
        _Cell.of(size - nodes, unmarked * share_taken, -excess),
        _Cell.of((unmarked - size)[None] + nodes, unmarked * share_left, excess),
    )
    odds_ratio = cells[0].centre / cells[1].centre * cells[3].centre / cells[2].centre
    log_factorials = sum(cell.log_factorial for cell in cells) + excess * jnp.log(odds_ratio)
    weights = math.prod(cell.shift for cell in cells) * jnp.exp(-log_factorials)
    return nodes, jnp.where(possible, weights, 0)


class _Cell(NamedTuple):
    """The factorial of one cell's count c, as c! = (c + 5)! / ((c + 1) ... (c + 5))."""

    centre: Array  # the mean of c + 5
    # log (c + 5)!, less a constant, and less `excess` (log centre - 1). The caller adds that last
    # term for the four cells together.
    log_factorial: Array
    shift: Array  # (c + 1) ... (c + 5), over the constant centre**5

    @classmethod
    def of(cls, count: Array, mean: Array, excess: Array) -> Self:
        """`excess` is count - mean, with all its digits."""
        centre = mean[None] + _SHIFT
        scale = 1 / centre
        shifted = jnp.maximum(count, 0) + _SHIFT
        inverse = 1 / shifted
        series = inverse * polynomial(stirling_series(0, _SHIFT)[1::2], inverse**2)
        log_factorial = (shifted + 0.5) * log_near(shifted * scale, excess * scale) + series
        shift = functools.reduce(jnp.multiply, ((shifted - i) * scale for i in range(_SHIFT)))
        return cls(centre, log_factorial, shift)
