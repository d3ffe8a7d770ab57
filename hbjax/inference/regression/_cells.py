"""The events that a regression expects, by period and by thirds of the rows' risk."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._likelihoods import Cells
from hbjax._numerics.elementary import product
from hbjax._runtime.batch import sum_over_rows
from hbjax.data import class_edges
from hbjax.inference.regression._objective import Rows, weights_of

GROUPS = "lowest", "middle", "highest"
# The thirds are read off this many rows.
_ROWS_FOR_THIRDS = 2**14


@jax.jit
def _cells_block(rows: Rows, cuts: Array, edges: Array) -> Arrays:
    """Here the two matrices of `rows` are its two predictors."""
    w1, w2 = (weight[:, None] for weight in weights_of(*map(jnp.asarray, rows[:2])))
    find = functools.partial(jnp.searchsorted, method="compare_all")
    end, group = rows.entry + rows.failures + rows.events, find(cuts, rows.mean)
    start = jnp.maximum(edges[None, :-1], rows.entry[:, None])
    trials = jnp.maximum(jnp.minimum(edges[None, 1:], end[:, None]) - start, 0)
    chance = w1 / (w1 + w2 + start + jnp.maximum(trials - 1, 0) / 2)
    members = jax.nn.one_hot(group, len(GROUPS), dtype=w1.dtype, axis=0) * rows.weights[None]
    expected, squares = (product(members, trials * power) for power in (chance, chance**2))
    cell = group, find(edges, end) - 1
    observed = jnp.zeros_like(expected).at[cell].add(rows.weights * rows.events, mode="drop")
    return observed, expected, expected - squares


def _thirds(risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Cuts near the weighted thirds, each midway between two distinct risks."""
    step = -(-len(risk) // _ROWS_FOR_THIRDS)
    values, which = np.unique(risk[::step].round(4), return_inverse=True)
    if len(values) == 1:
        return np.full(2, np.inf)
    below = np.cumsum(np.bincount(which, weights[::step]))
    places = np.abs(below[:-1, None] - below[-1] * np.array([[1 / 3, 2 / 3]])).argmin(axis=0)
    return (values[places] + values[places + 1]) / 2


def regression_cells(rows: Rows, dtype: np.dtype, coefficients: np.ndarray) -> Cells:
    beta, gamma = np.split(coefficients, [rows.mean.shape[1]])
    rows = rows._replace(mean=rows.mean.dot(beta), dispersion=rows.dispersion.dot(gamma))
    last = np.max(rows.entry + rows.failures + rows.events)
    edges = class_edges(8 * np.ceil(last / 8))  # so that like data share a program
    counts = sum_over_rows(_cells_block, rows, dtype, _thirds(rows.mean, rows.weights), edges)
    counts.append(np.tile(np.minimum(edges[1:], last), (len(GROUPS), 1)))
    return Cells(*(jnp.asarray(count.astype(dtype)) for count in counts))
