"""How far one can go from a maximum before the likelihood has fallen by a given amount."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Curve, Operand
from hbjax._numerics.elementary import epsilon
from hbjax._runtime.loops import while_loop

_MAX_STEPS = 100


class _Bracket(NamedTuple):
    trial: Array
    inner: Array
    inner_gap: Array
    outer: Array  # infinite until a point outside is known
    outer_gap: Array
    was_inside: Array
    done: Array
    steps: Array


def crossing(fall_at: Curve, root: Array, first: Array, room: Array, tolerance: Operand) -> Array:
    """The distance d at which sqrt(2 fall_at(d)) reaches `root`; inf if it lies past `room`.

    That square root is nearly linear in d, so the search extrapolates until it is outside, and
    then closes in by false position (the Illinois variant). It gives NaN if its steps run out
    before it is outside. All arrays have one shape.
    """
    grain = 8 * epsilon(root)
    # The compiler may round `room` differently each time that it computes it.
    exhausted = lambda inner: ~(inner < room * (1 - 100 * grain))

    def refine(at: _Bracket) -> _Bracket:
        fall = fall_at(at.trial)
        reached = jnp.sqrt(2 * jnp.maximum(jnp.where(jnp.isnan(fall), np.inf, fall), 0))
        gap, inside = jnp.minimum(reached - root, 4 * root), reached < root
        stale = jnp.where(inside == at.was_inside, 0.5, 1.0)
        inner, outer = jnp.where(inside, at.trial, at.inner), jnp.where(inside, at.outer, at.trial)
        inner_gap = jnp.where(inside, gap, stale * at.inner_gap)
        outer_gap = jnp.where(inside, stale * at.outer_gap, gap)
        further = at.trial * jnp.clip(1.02 * root / reached, 1.02, 4)
        further = jnp.where(at.steps > 2, jnp.maximum(further, 2 * at.trial), further)
        further = jnp.minimum(further, room)
        between = inner + (outer - inner) * inner_gap / (inner_gap - outer_gap)
        narrow = outer - inner <= grain * inner
        done = at.done | (jnp.abs(gap) <= tolerance) | exhausted(inner) | narrow
        trial = jnp.where(done, at.trial, jnp.where(outer == np.inf, further, between))
        return _Bracket(trial, inner, inner_gap, outer, outer_gap, inside, done, at.steps + 1)

    zero, idle = jnp.zeros_like(root), ~(room > 0) | ~(root > 0)
    trial = jnp.where(idle, 0.0, jnp.minimum(first, room))
    start = _Bracket(trial, zero, zero - root, zero + np.inf, zero, zero == 0, idle, jnp.int32(0))
    end = while_loop(lambda at: ~at.done.all() & (at.steps < _MAX_STEPS), refine, start)
    distance = jnp.where(end.done | (end.outer < np.inf), end.trial, np.nan)
    return jnp.where(exhausted(end.inner), np.inf, distance)
