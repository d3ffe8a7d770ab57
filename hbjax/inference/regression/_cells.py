"""The events that a regression expects and those that happened, for its check.

A cell is one group of rows in one class of trials. The groups are the thirds of the rows by their
first predictor, and a class is a trial or a range of trials between two `edges`. A trial with the
chance p adds p to the expected events of its cell, and p - p**2 to their variance.
"""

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
# To save a sort of all the rows, the thirds are read off at most this many.
_ROWS_FOR_THIRDS = 2**14
# Other models than the harmonic are checked trial by trial, so only up to this many trials in all.
_MOST_VISITS = 2**26


def _harmonic_block(predictors: Arrays, rows: Episodes, cuts: Array, edges: Array) -> Arrays:
    """The observed events, the expected ones and their variance, each as (groups, classes)."""
    w1, w2 = weights_of(*map(jnp.asarray, predictors))
    find = functools.partial(jnp.searchsorted, method="scan_unrolled")
    end = rows.end
    group = find(cuts, predictors[0])
    membership = jax.nn.one_hot(group, len(GROUPS), dtype=w1.dtype, axis=0) * rows.weights[None]

    def add_class(i: Array, sums: Array) -> Array:
        start = jnp.maximum(edges[i], rows.entry)
        trials = jnp.maximum(jnp.minimum(edges[i + 1], end) - start, 0)
        # Within a class the hazard is smooth, so the middle trial stands for all.
        chance = w1 / (w1 + w2 + start + jnp.maximum(trials - 1, 0) / 2)
        moments = [product(membership, trials * power) for power in (chance, chance**2)]
        return sums.at[..., i].set(jnp.stack(moments))

    blank = jnp.zeros((2, len(GROUPS), len(edges) - 1), w1.dtype)
    classes_reached = find(edges, end.max())
    expected, squares = fori_loop(np.int32(0), classes_reached, add_class, blank)
    last_cell = group, find(edges, end) - 1
    observed = jnp.zeros_like(expected).at[last_cell].add(rows.weights * rows.events, mode="drop")
    return observed, expected, expected - squares


def _thirds(risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Cuts near the weighted thirds, each midway between two distinct risks."""
    values, which = np.unique(risk.round(4), return_inverse=True)
    if len(values) == 1:
        return np.full(2, np.inf)
    weight_up_to = np.cumsum(np.bincount(which, weights))
    goals = weight_up_to[-1] * np.array([[1 / 3, 2 / 3]])
    places = np.abs(weight_up_to[:-1, None] - goals).argmin(axis=0)
    return (values[places] + values[places + 1]) / 2


def _harmonic_counts(
    predictors: Columns, episodes: Episodes, cuts: np.ndarray, edges: np.ndarray
) -> list[np.ndarray]:
    """The sums of `_harmonic_block` over all the rows."""

    def of_block(block: tuple[np.ndarray, np.ndarray]) -> Arrays:
        places, weights = block
        own = tuple(column[places] for column in predictors)
        rows = Episodes(*(column[places] for column in episodes[:-1]), weights)  # type: ignore[call-arg]
        return run(_harmonic_block, (), own, rows, cuts, edges, small=len(weights) <= FEW_ROWS)

    # In the order of their times, most blocks need only the first few classes.
    # NumPy sorts bytes in linear time.
    order = np.argsort(np.minimum(episodes.end, 255).astype(np.uint8), kind="stable")
    return sum_over_rows(of_block, (order, episodes.weights[order]))


def _chances(link: Link, predictors: Arrays, entry: Array) -> Array:
    """The chance of success in each trial of each piece, as (pieces, `PIECE`)."""

    def of_piece(at: Array, entry: Array) -> Array:
        index = entry + jnp.arange(PIECE, dtype=entry.dtype)
        return jnp.exp(rule_of(link.model_at(list(at))).log_chances(index)[0])

    return jax.vmap(of_piece)(jnp.stack(predictors, axis=1), entry)


def _visited_counts(
    link: Link, predictors: Columns, episodes: Episodes, cuts: np.ndarray, edges: np.ndarray
) -> list[np.ndarray]:
    """The three counts for any model. Each trial is visited, as the hazard may have spikes."""
    shape = len(GROUPS), len(edges) - 1
    group = np.searchsorted(cuts, predictors[0])
    steps = np.arange(PIECE)
    counts = np.zeros((3, math.prod(shape)))
    for rows, pieces in episodes.in_pieces():
        own = tuple(column[rows] for column in predictors)
        chance = np.asarray(run(_chances, (link,), own, pieces.entry, small=True), float)
        entry, failures, events, weights = (column[:, None] for column in pieces)
        tried = (steps < failures + events) & (weights > 0)
        trial_class = np.searchsorted(edges, entry + steps, "right") - 1
        cell = group[rows, None] * shape[1] + trial_class
        terms = steps == failures, chance, chance - chance**2  # observed, expected, variance
        for total, term in zip(counts, terms, strict=True):
            total += np.bincount(cell[tried], (weights * term)[tried], len(total))
    return list(counts.reshape(3, *shape))


def _affordable(episodes: Episodes) -> Episodes:
    """The episodes, censored early enough that each of their trials can be visited."""
    last = min(episodes.end.max(), LONGEST)
    while last > PIECE and episodes.up_to(last).failures.sum() > _MOST_VISITS:
        last //= 2
    return episodes.up_to(last)


def regression_cells(objective: Objective, rows: Rows, coefficients: np.ndarray) -> Cells:
    """The cells of the check, under these coefficients."""
    link, dtype = objective
    predictors, episodes = rows.predicted(coefficients, dtype)
    if not link.is_harmonic:
        episodes = _affordable(episodes)
    last = episodes.end.max()
    edges = np.asarray(class_edges(rounded_width(max(int(last), 2), small=True), dtype))
    stride = math.ceil(len(episodes.weights) / _ROWS_FOR_THIRDS)
    cuts = _thirds(predictors[0][::stride], episodes.weights[::stride]).astype(dtype)
    if link.is_harmonic:
        counts = _harmonic_counts(predictors, episodes, cuts, edges)
    else:
        counts = _visited_counts(link, predictors, episodes, cuts, edges)
    last_of_class = np.tile(np.minimum(edges[1:], last), (len(GROUPS), 1))
    return Cells(*jax.device_put([values.astype(dtype) for values in (*counts, last_of_class)]))
