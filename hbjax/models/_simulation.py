"""Drawing from a model of trials: its outcomes, its success times, or a life table."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import dtype_of
from hbjax._core.types import Arrays, Operand, Pair, Shape, Values
from hbjax._numerics.binomial import binomial
from hbjax._numerics.random import branch, happens, rarer_chance, uniform_at
from hbjax._parametric import simulate, vmap_members
from hbjax._runtime import fori_loop, scan, while_loop
from hbjax.laws import STEPWISE, WithWeights, outcomes_by_jumps, rule_of
from hbjax.models._base import Model, result_shape

# Jumps go one after another, so they pay for many sequences side by side.
_MANY = 256


def draw_outcomes(model: Model, key: Array, n: int, shape: Shape) -> Array:
    """Whether each of n trials succeeds, as 1 or 0 on a last axis that follows `shape`."""
    by_jumps = isinstance(model, WithWeights) and math.prod(shape) >= _MANY and n > 0
    return model._paths(_by_jumps if by_jumps else _trial_by_trial, key, n, shape)


def draw_success_times(model: Model, key: Array, last: Values, l: int, shape: Shape) -> Array:
    """The first l success times, which are `inf` past trial `last`."""
    result_shape(shape, (), l)
    cost = STEPWISE._replace(most_points=min(2**12, max(2**22 // max(l, 1), 1)))
    limits = np.int32(l), last.astype(dtype_of(model))
    return simulate(model, _success_times, (), key, shape, cost, *limits, lengths=(l,))


def draw_survivors(model: Model, key: Array, subjects: Values, periods: int, shape: Shape) -> Array:
    """How many of so many subjects are without a success after 0, 1, ..., `periods` trials."""
    result_shape(shape, (), periods + 1)
    cost = STEPWISE._replace(most_points=min(2**10, max(2**22 // periods, 1)))
    given = subjects.astype(dtype_of(model)), np.int32(periods)
    return simulate(model, _survivors, (), key, shape, cost, *given, lengths=(periods + 1,))


def _by_jumps(model: Model, seeds: Pair, n: int) -> Array:
    return outcomes_by_jumps(rule_of(model), seeds, n)


def _trial_by_trial(model: Model, seeds: Pair, n: int) -> Array:
    def path(member: Model, *seed: Array) -> Array:
        dtype = dtype_of(member)
        places = jnp.arange(n, dtype=np.uint32)

        def outcome(successes: Operand, place: Array) -> Array:
            chance = rarer_chance(*rule_of(member).odds(place.astype(dtype), successes))
            success = happens(uniform_at(seed, place, dtype), chance)
            return jnp.where(jnp.isnan(chance), chance, success.astype(dtype))

        def step(successes: Array, place: Array) -> Pair:
            success = outcome(successes, place)
            return successes + success, success

        if not rule_of(member).has_memory:
            return outcome(0.0, places)
        return scan(step, jnp.zeros((), dtype), places)[1]

    return vmap_members(model, path, *seeds)


def _success_times(model: Model, seeds: Pair, wanted: Array, last: Array, l: int) -> Array:
    """Past the `wanted` ones the entries are padding. They cost nothing, nor do infinite ones."""
    model = lax.stop_gradient(model)
    zero = jnp.zeros(seeds[0].shape, dtype_of(model))
    last = jnp.broadcast_to(lax.stop_gradient(last), zero.shape)

    def going(state: Arrays) -> Array:
        earlier, trials, _ = state
        return (earlier < wanted.max()) & (trials < np.inf).any()

    def step(state: Arrays) -> Arrays:
        earlier, trials, times = state
        successes = zero + earlier.astype(zero.dtype)
        time = rule_of(model).next_success(branch(seeds, earlier), trials, successes, last)
        return earlier + 1, time, times.at[earlier].set(time)

    times = jnp.zeros((l, *zero.shape), zero.dtype)
    if l:
        drawn, trials, times = while_loop(going, step, (np.int32(0), zero, times))
        places = jnp.arange(l, dtype=np.int32).reshape(l, *[1] * zero.ndim)
        times = jnp.where(places < drawn, times, trials[None])
    return jnp.moveaxis(times, 0, -1)


def _survivors(model: Model, seeds: Pair, subjects: Array, periods: Array, length: int) -> Array:
    """In each period, the successes among those still waiting are binomial."""
    model, subjects = lax.stop_gradient((model, subjects))
    shape = seeds[0].shape

    def step(period: Array, state: Pair) -> Pair:
        waiting, curves = state
        index = period.astype(waiting.dtype) - 1
        chances = vmap_members(model, lambda member, index: rule_of(member).chances(index), index)
        success, failure = (jnp.broadcast_to(chance, shape) for chance in chances)
        waiting -= binomial(branch(seeds, period), waiting, success, failure)
        return waiting, curves.at[period].set(waiting)

    start = jnp.broadcast_to(subjects, shape)
    curves = jnp.broadcast_to(start, (length, *shape))
    curves = fori_loop(np.int32(1), periods.max() + 1, step, (start, curves))[1]
    return jnp.moveaxis(curves, 0, -1)
