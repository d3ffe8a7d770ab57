"""The events that a regression expects, by period and by thirds of the first predictor."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._likelihoods import Cells
from hbjax._numerics.elementary import product
from hbjax._runtime import FEW_ROWS, fori_loop, rounded_width, run, sum_over_rows
from hbjax.data import class_edges
from hbjax.inference.regression._episodes import PIECE, Episodes
from hbjax.inference.regression._link import Link, weights_of
from hbjax.inference.regression._objective import Columns, Objective, Rows
from hbjax.laws import LONGEST, rule_of

GROUPS = "lowest", "middle", "highest"
# The thirds are read off this many rows.
_ROWS_FOR_THIRDS = 2**14
# Of any other model than the harmonic, the first trials are checked: at most this many in all.
_MOST_VISITS = 2**26


def _harmonic_block(predictors: Arrays, rows: Episodes, cuts: Array, edges: Array) -> Arrays:
    w1, w2 = weights_of(*map(jnp.asarray, predictors))
    find = functools.partial(jnp.searchsorted, method="scan_unrolled")
    end = rows.end
    group = find(cuts, predictors[0])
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


def _harmonic_counts(
    predictors: Columns, episodes: Episodes, cuts: np.ndarray, edges: np.ndarray
) -> list[np.ndarray]:
    """Within a class the hazard is smooth, so its middle trial stands for it."""

    def of_block(block: tuple[np.ndarray, np.ndarray]) -> Arrays:
        places, weights = block
        own = tuple(column[places] for column in predictors)
        rows = Episodes(*(column[places] for column in episodes[:-1]), weights)  # type: ignore[call-arg]
        return run(_harmonic_block, (), own, rows, cuts, edges, small=len(weights) <= FEW_ROWS)

    # In the order of their times, most blocks need only the first few classes.
    order = np.argsort(np.minimum(episodes.end, 255).astype(np.uint8), kind="stable")
    return sum_over_rows(of_block, (order, episodes.weights[order]))


def _chances(link: Link, predictors: Arrays, entry: Array) -> Array:
    """Those of success in the trials of each piece."""

    def of_piece(at: Array, entry: Array) -> Array:
        index = entry + jnp.arange(PIECE, dtype=entry.dtype)
        return jnp.exp(rule_of(link.model_at(list(at))).log_chances(index)[0])

    return jax.vmap(of_piece)(jnp.stack(predictors, axis=1), entry)


def _visited_counts(
    link: Link, predictors: Columns, episodes: Episodes, cuts: np.ndarray, edges: np.ndarray
) -> list[np.ndarray]:
    """Trial by trial, since the hazard may have spikes."""
    shape = len(GROUPS), len(edges) - 1
    group = np.searchsorted(cuts, predictors[0])
    steps = np.arange(PIECE)
    counts = np.zeros((3, math.prod(shape)))
    for rows, pieces in episodes.in_pieces():
        own = tuple(column[rows] for column in predictors)
        chance = np.asarray(run(_chances, (link,), own, pieces.entry, small=True), float)
        entry, failures, events, weights = (column[:, None] for column in pieces)
        tried = (steps < failures + events) & (weights > 0)
        cell = group[rows, None] * shape[1] + np.searchsorted(edges, entry + steps, "right") - 1
        for total, values in zip(
            counts, (steps == failures, chance, chance - chance**2), strict=True
        ):
            total += np.bincount(cell[tried], (weights * values)[tried], len(total))
    return list(counts.reshape(3, *shape))


def _affordable(episodes: Episodes) -> Episodes:
    last = min(episodes.end.max(), LONGEST)
    while last > PIECE and episodes.up_to(last).failures.sum() > _MOST_VISITS:
        last //= 2
    return episodes.up_to(last)


def regression_cells(objective: Objective, rows: Rows, coefficients: np.ndarray) -> Cells:
    link, dtype = objective
    predictors, episodes = rows.predicted(coefficients, dtype)
    if not link.is_harmonic:
        episodes = _affordable(episodes)
    last = episodes.end.max()
    edges = np.asarray(class_edges(rounded_width(max(int(last), 2), small=True), dtype))
    some = slice(None, None, -(-len(episodes.weights) // _ROWS_FOR_THIRDS))
    cuts = _thirds(predictors[0][some], episodes.weights[some]).astype(dtype)
    count = _harmonic_counts if link.is_harmonic else functools.partial(_visited_counts, link)
    counts = count(predictors, episodes, cuts, edges)
    counts.append(np.tile(np.minimum(edges[1:], last), (len(GROUPS), 1)))
    return Cells(*jax.device_put([values.astype(dtype) for values in counts]))
