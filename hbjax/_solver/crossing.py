"""How far one can go from a maximum before the likelihood has fallen by a given amount."""

from typing import NamedTuple

import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Curve, Operand
from hbjax._numerics.elementary import epsilon
from hbjax._runtime import repeat

_MAX_STEPS = 100


class _Bracket(NamedTuple):
    trial: Array
    inner: Array
    inner_gap: Array
    outer: Array  # infinite until a point outside is known
    outer_gap: Array
    was_inside: Array
    done: Array
    steps: Array | np.int32


def crossing(fall_at: Curve, root: Array, first: Array, room: Array, tolerance: Operand) -> Array:
    """The distance d at which sqrt(2 fall_at(d)) reaches `root`; inf if it lies past `room`.

    That square root is nearly linear in d, so the search extrapolates until it is outside, and
    then closes in by false position (the Illinois variant). It gives NaN if its steps run out
    before it is outside. All arrays have one shape.
    """
    xp, grain = namespace(root, first, room), 8 * epsilon(root)
    # The compiler may round `room` differently each time that it computes it.
    exhausted = lambda inner: ~(inner < room * (1 - 100 * grain))

    def refine(at: _Bracket) -> _Bracket:
        fall = fall_at(xp.where(at.done, np.nan, at.trial))  # which spares those their climbs
        reached = xp.sqrt(2 * xp.maximum(xp.where(xp.isnan(fall), np.inf, fall), 0))
        gap, inside = xp.minimum(reached - root, 4 * root), reached < root
        aged = lambda gap: xp.where(inside == at.was_inside, gap / 2, gap)
        inner, outer = xp.where(inside, at.trial, at.inner), xp.where(inside, at.outer, at.trial)
        inner_gap = xp.where(inside, gap, aged(at.inner_gap))
        outer_gap = xp.where(inside, aged(at.outer_gap), gap)
        further = at.trial * xp.clip(1.02 * root / reached, 1.02, 4)
        further = xp.where(at.steps > 2, xp.maximum(further, 2 * at.trial), further)
        further = xp.minimum(further, room)
        between = inner + (outer - inner) * inner_gap / (inner_gap - outer_gap)
        narrow = outer - inner <= grain * inner
        done = at.done | (xp.abs(gap) <= tolerance) | exhausted(inner) | narrow
        trial = xp.where(done, at.trial, xp.where(outer == np.inf, further, between))
        return _Bracket(trial, inner, inner_gap, outer, outer_gap, inside, done, at.steps + 1)

    zero, idle = xp.zeros_like(root), ~(room > 0) | ~(root > 0)
    trial = xp.where(idle, 0.0, xp.minimum(first, room))
    start = _Bracket(trial, zero, zero - root, zero + np.inf, zero, zero == 0, idle, np.int32(0))
    end = repeat(lambda at: ~at.done.all() & (at.steps < _MAX_STEPS), refine, start, xp is np)
    distance = xp.where(end.done | (end.outer < np.inf), end.trial, np.nan)
    return xp.where(exhausted(end.inner), np.inf, distance)
