"""The events that a regression expects, by period and by thirds of the rows' risk."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._likelihoods import Cells
from hbjax._numerics.elementary import product
from hbjax._runtime import FEW_ROWS, fori_loop, rounded_width, run, sum_over_rows
from hbjax.data import class_edges
from hbjax.inference.regression._objective import Rows, weights_of

GROUPS = "lowest", "middle", "highest"
# The thirds are read off this many rows.
_ROWS_FOR_THIRDS = 2**14


def _cells_block(rows: Rows, cuts: Array, edges: Array) -> Arrays:
    """Here the two matrices of `rows` are its two predictors."""
    w1, w2 = weights_of(*map(jnp.asarray, rows[:2]))
    find = functools.partial(jnp.searchsorted, method="scan_unrolled")
    end, group = rows.entry + rows.failures + rows.events, find(cuts, rows.mean)
    members = jax.nn.one_hot(group, len(GROUPS), dtype=w1.dtype, axis=0) * rows.weights[None]

    def add_class(i: Array, sums: Array) -> Array:
        start = jnp.maximum(edges[i], rows.entry)
        trials = jnp.maximum(jnp.minimum(edges[i + 1], end) - start, 0)
        chance = w1 / (w1 + w2 + start + jnp.maximum(trials - 1, 0) / 2)
        moments = [product(members, trials * power) for power in (chance, chance**2)]
        return sums.at[..., i].set(jnp.stack(moments))

    blank = jnp.zeros((2, len(GROUPS), len(edges) - 1), w1.dtype)
    expected, squares = fori_loop(np.int32(0), find(edges, end.max()), add_class, blank)
    cell = group, find(edges, end) - 1
    observed = jnp.zeros_like(expected).at[cell].add(rows.weights * rows.events, mode="drop")
    return observed, expected, expected - squares


def _thirds(risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Cuts near the weighted thirds, each midway between two distinct risks."""
    values, which = np.unique(risk.round(4), return_inverse=True)
    if len(values) == 1:
        return np.full(2, np.inf)
    below = np.cumsum(np.bincount(which, weights))
    places = np.abs(below[:-1, None] - below[-1] * np.array([[1 / 3, 2 / 3]])).argmin(axis=0)
    return (values[places] + values[places + 1]) / 2


def regression_cells(rows: Rows, dtype: np.dtype, coefficients: np.ndarray) -> Cells:
    end = rows.entry + rows.failures + rows.events
    last = end.max()
    edges = np.asarray(class_edges(rounded_width(max(int(last), 2), small=True), dtype))
    rows = rows.predicted(coefficients, dtype)
    some = slice(None, None, -(-len(rows.mean) // _ROWS_FOR_THIRDS))
    cuts = _thirds(rows.mean[some], rows.weights[some]).astype(dtype)

    def of_block(block: tuple[np.ndarray, np.ndarray]) -> Arrays:
        places, weights = block
        columns = *(column[places] for column in rows[:-1]), weights
        return run(_cells_block, (), Rows(*columns), cuts, edges, small=len(weights) <= FEW_ROWS)

    # In the order of their times, most blocks need only the first few classes.
    order = np.argsort(np.minimum(end, 255).astype(np.uint8), kind="stable")
    counts = sum_over_rows(of_block, (order, rows.weights[order]))
    counts.append(np.tile(np.minimum(edges[1:], last), (len(GROUPS), 1)))
    return Cells(*jax.device_put([count.astype(dtype) for count in counts]))
