"""Samplers for species sampling: the restaurant, and the broken stick."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax.laws._random import log_beta
from hbjax.laws._rules import SpeciesRule
from hbjax.special._elementary import log_complement


def _seat(rule: SpeciesRule, uniforms: Array) -> Array:
    """The table of each customer: 1, 2, ... in order of appearance, or 0 for a missed draw.

    A table of size j attracts j - alpha, which is j - 1 plus 1 - alpha. So a customer copies
    either one of those who joined a table, or a table picked uniformly: one step, at any size.
    """

    def step(state: Any, uniform: Array) -> tuple[Any, Array]:
        tables, missed, joiners, joined = state
        new = rule._odds(tables + missed + joiners, tables)[0]
        edges = jnp.cumsum(
            jnp.stack([new, rule.w2 + missed, joiners, tables * (1 - rule.alpha)]).astype(
                uniform.dtype
            )
        )
        kind = jnp.sum(uniform[0] * edges[-1] >= edges[:-1])
        copied = joined[(uniform[1] * joiners).astype(np.int32)]
        label = jnp.select(
            [kind == 0, kind == 1, kind == 2],
            [tables + 1, 0 * tables, copied],
            1 + (uniform[1] * tables).astype(np.int32),
        )
        return (
            tables + (kind == 0),
            missed + (kind == 1),
            joiners + (kind > 1),
            joined.at[joiners].set(label),
        ), label

    zero = jnp.zeros((), np.int32)
    start = (zero, zero, zero, jnp.zeros(max(len(uniforms), 1), np.int32))
    return lax.scan(step, start, uniforms)[1].astype(uniforms.dtype)


@functools.partial(jax.jit, static_argnums=(2, 3))
def restaurant_labels(rule: SpeciesRule, key: Array, n: int, shape: tuple[int, ...]) -> Array:
    uniforms = jax.random.uniform(key, (*shape, n, 2), rule._dtype)
    return rule._each(_seat, uniforms, ranks=[2], block=max(2**18 // max(n, 1), 1))


@jax.jit
def table_sizes(labels: Array, lengths: Any = np.inf) -> Array:
    """How many of the first `lengths` labels are 0, 1, 2, ...; NaN for a path of NaN."""

    def one(path: Array, length: Array) -> Array:
        counted = (jnp.arange(len(path)) < length) + 0 * path
        return (
            jnp.zeros(len(path) + 1, path.dtype)
            .at[jnp.nan_to_num(path).astype(np.int32)]
            .add(counted)
        )

    lengths = jnp.broadcast_to(lengths, labels.shape[:-1])
    return jnp.vectorize(one, signature="(n),()->(m)")(labels, lengths)


@functools.partial(jax.jit, static_argnums=(2, 3))
def broken_stick(rule: SpeciesRule, key: Array, size: int, shape: tuple[int, ...]) -> Array:
    def weights(member: SpeciesRule) -> Array:
        j = jnp.arange(size + 1, dtype=member._dtype)
        return jnp.stack([member._odds(j, j)[0], jnp.where(j == 0, member.w2, 1 - member.alpha)])

    left, taken = jnp.moveaxis(rule._broadcast(shape)._each(weights), -2, 0)
    log_left = jnp.where(jnp.isnan(left), np.nan, log_beta(key, left, taken))
    return jnp.exp(jnp.cumsum(log_left, axis=-1) - log_left + log_complement(log_left))
