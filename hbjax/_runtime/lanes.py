"""Jobs of unequal length on a block of data sets, a fixed number at a time.

A lane takes the next job as soon as it is free. So a slow job costs its own steps, and not those
of the whole block. Arrays have the block, or the lanes, on their last axis.

Without lanes, a batch of power, Weibull or custom fits of life tables takes 3 times as long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Tree
from hbjax._runtime.loops import while_loop


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` on each leaf of two pytrees. The result has the types of `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


class Work(NamedTuple):
    """The steps of a job. A job that needs no iteration has only `begin`."""

    begin: Callable[[Any, Any], Any]  # from its data set's context and its input, to a state
    advance: Callable[[Any, Any, Any], Any] = lambda context, job, state: state
    is_over: Callable[[Any], Array | bool] = lambda state: True
    result: Callable[[Any], Any] = lambda state: state


class _Lanes(NamedTuple):
    places: Array  # of each lane's job in the queue; past its end for an idle lane
    fresh: Array  # whether the lane's job has yet to begin
    states: Any
    results: Any  # with a row for each job


def _queue(wanted: Array, order: Array) -> Array:
    """The flat positions of the wanted jobs, by data set in this order."""
    positions = jnp.arange(wanted.size, dtype=np.int32).reshape(wanted.shape)
    listed, positions = (table[:, order].T.ravel() for table in (wanted, positions))
    places = jnp.where(listed, jnp.cumsum(listed, dtype=np.int32) - 1, wanted.size)
    return jnp.zeros_like(positions).at[places].set(positions, mode="drop")


def in_lanes(
    work: Work, context: object, jobs: object, wanted: Array, lanes: int | None, lengths: Array
) -> Any:
    """The result of each wanted job, and 0 for the others.

    Args:
        work: The steps of a job.
        context: What the jobs of one data set share. Its leaves end in the block's axis.
        jobs: The input of each job. Its leaves have the shape (jobs of a data set, block), in which
            the leaves of the result end too.
        wanted: Which jobs to do, in that same shape.
        lanes: How many jobs run at a time. With None, there is a lane for each data set.
        lengths: The rows of each data set. Data sets of like lengths run together.
    """
    block = len(lengths)
    total = wanted.sum(dtype=np.int32)
    queue = _queue(wanted, jnp.argsort(lengths))
    lanes = min(lanes or block, block)
    # With each data set's numbers side by side, gathering them misses the cache far less often.
    entries = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), context)

    def inputs(positions: Array) -> tuple[object, object]:
        own = lambda leaf: jnp.moveaxis(jnp.take(leaf, positions % block, 0, mode="clip"), 0, -1)
        job = lambda leaf: jnp.take(leaf, positions, mode="clip")
        return jax.tree.map(own, entries), jax.tree.map(job, jobs)

    def step(at: _Lanes) -> _Lanes:
        positions = queue[jnp.minimum(at.places, total - 1)]
        given = inputs(positions)
        states = work.advance(*given, select(at.fresh, begin(*given), at.states))
        finished = (at.places < total) & work.is_over(states)

        # A lane that has finished stores its result. The others aim past the table, and miss.
        targets = jnp.where(finished, positions, wanted.size)
        store = lambda table, found: table.at[targets].set(jnp.moveaxis(found, -1, 0), mode="drop")
        # It then takes the next job that no lane has had.
        next_places = at.places.max() + jnp.cumsum(finished, dtype=np.int32)
        places = jnp.where(finished, next_places, at.places)
        results = jax.tree.map(store, at.results, work.result(states))
        return _Lanes(places, finished, states, results)

    begin = jax.jit(work.begin)
    places = jnp.arange(lanes, dtype=np.int32)
    shapes = jax.eval_shape(lambda: begin(*inputs(places)))
    states = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    table = lambda leaf: jnp.zeros((wanted.size, *leaf.shape[:-1]), leaf.dtype)
    first = _Lanes(places, places >= 0, states, jax.tree.map(table, work.result(states)))
    results = while_loop(lambda at: (at.places < total).any(), step, first).results
    restore = lambda leaf: jnp.moveaxis(leaf, 0, -1).reshape(*leaf.shape[1:], *wanted.shape)
    return jax.tree.map(restore, results)
