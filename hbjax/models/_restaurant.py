"""Samplers for species sampling: the restaurant, and the broken stick."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, largest
from hbjax._core.types import Arrays, Pair, Shape, Values
from hbjax._numerics.elementary import epsilon, log_complement
from hbjax._numerics.random import along_new_axis, log_beta, uniform_at
from hbjax._parametric import broadcast, vmap_members
from hbjax._runtime import scan, while_loop
from hbjax.laws import WithDiscount, rule_of
from hbjax.models._base import Weighted, result_shape

# What a customer does: open a table, miss, or sit down with an earlier one who joined a table.
_OPENS = 0
_MISSES = 1
_COPIES = 2


def _seat(model: WithDiscount, uniforms: Array) -> Array:
    """The table of each customer: 1, 2, ... in order of appearance, or 0 for a missed draw.

    A table of size j attracts j - alpha, which is j - 1 plus 1 - alpha. So a customer copies
    either one of those who joined a table, or a table picked uniformly: one step, at any size.
    """

    def step(state: Arrays, uniform: Array) -> tuple[Arrays, Array]:
        tables, missed, joiners = state
        opening = rule_of(model).odds(tables + missed + joiners, tables)[0]
        not_joining = opening + model.w2 + missed
        point = uniform * (not_joining + joiners + tables * (1 - model.alpha))
        # The stretches are those of `_OPENS`, `_MISSES`, `_COPIES`, and of picking any table.
        edges = jnp.stack([opening, not_joining, not_joining + joiners])
        kind = jnp.sum(point >= edges, dtype=np.int8)
        one_if = lambda holds: holds.astype(uniform.dtype)
        more = map(one_if, (kind == _OPENS, kind == _MISSES, kind >= _COPIES))
        return tuple(map(jnp.add, state, more)), kind

    zero = jnp.zeros((), uniforms.dtype)
    n = len(uniforms)
    kinds = scan(step, (zero, zero, zero), uniforms[:, 0])[1]
    tables = jnp.cumsum(kinds == _OPENS, dtype=np.int32)
    joiners = jnp.cumsum(kinds >= _COPIES, dtype=np.int32)
    pick = lambda count: (uniforms[:, 1] * count.astype(uniforms.dtype)).astype(np.int32)
    labels = jnp.where(kinds == _OPENS, tables, jnp.where(kinds == _MISSES, 0, 1 + pick(tables)))

    # Who copies whom is known now. Following the copies takes a few doublings.
    turn = jnp.arange(n, dtype=np.int32)
    places = (
        jnp.zeros(n, np.int32)
        .at[jnp.where(kinds >= _COPIES, joiners - 1, n)]
        .set(turn, mode="drop")
    )
    source = jnp.where(kinds == _COPIES, places[pick(joiners - 1)], turn)
    source = while_loop(lambda at: (at[at] != at).any(), lambda at: at[at], source)
    return labels[source].astype(uniforms.dtype)


def restaurant_labels(model: WithDiscount, seeds: Pair, n: int) -> Array:
    """The species of each of n draws, on a last axis that follows those of the seeds."""

    def of_path(member: WithDiscount, *seed: Array) -> Array:
        places = jnp.arange(2 * n, dtype=np.uint32).reshape(n, 2)
        uniforms = uniform_at(seed, places, dtype_of(member))
        return _seat(member, jnp.minimum(uniforms, 1 - epsilon(uniforms) / 2))

    if n == 0:
        return jnp.zeros((*seeds[0].shape, 0), dtype_of(model))
    return vmap_members(model, of_path, *seeds, block=max(2**18 // n, 1))


def table_sizes(labels: Array, lengths: Array) -> Array:
    """How many of the first `lengths` labels are 0, 1, 2, ...; NaN for a path of NaN."""

    def of_path(path: Array, length: Array) -> Array:
        counted = jnp.where(jnp.arange(len(path), dtype=path.dtype) < length, 1.0, 0.0) + 0 * path
        tables = jnp.nan_to_num(path).astype(np.int32)
        return jnp.zeros(len(path) + 1, path.dtype).at[tables].add(counted)

    lengths = jnp.broadcast_to(lengths, labels.shape[:-1])
    return jnp.vectorize(of_path, signature="(n),()->(m)")(labels, lengths)


def broken_stick(model: WithDiscount, seeds: Pair, length: int) -> Array:
    """The share of missed draws, and then of each species: each takes a beta share of what is left.

    Step j leaves Beta(w1 + j alpha, 1 - alpha) of the stick, and step 0 leaves Beta(w1, w2).
    """

    def weights(member: WithDiscount) -> Array:
        j = jnp.arange(length, dtype=dtype_of(member))
        return jnp.stack(
            [rule_of(member).odds(j, j)[0], jnp.where(j == 0, member.w2, 1 - member.alpha)]
        )

    left, taken = jnp.moveaxis(vmap_members(broadcast(model, seeds[0].shape), weights), -2, 0)
    log_left = log_beta(along_new_axis(seeds, length), left, taken)
    log_left = jnp.where(jnp.isnan(left), np.nan, log_left)
    return jnp.exp(jnp.cumsum(log_left, axis=-1) - log_left + log_complement(log_left))


def sizes_after(model: WithDiscount, seeds: Pair, draws: Array, length: int) -> Array:
    """The missed ones among so many `draws`, and then those of each species; `length` in all."""
    return table_sizes(restaurant_labels(model, seeds, length - 1), draws)


def draw_sizes(model: Weighted, key: Array, draws: Values, most: int, shape: Shape) -> Array:
    """`sizes_after` at most `most` draws, as a job, for samples of this shape."""
    result_shape(shape, (), 2 * most)
    return model._paths(sizes_after, key, most + 1, shape, draws.astype(dtype_of(model)))


def misses_draws(model: Weighted) -> bool:
    """False only if w2 is known to be 0."""
    return largest(model.w2) != 0
