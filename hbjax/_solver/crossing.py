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
    """A *gap* is sqrt(2 fall) less its target, so it is negative inside and positive outside."""

    trial: Array  # the distance to try next
    inner: Array  # the farthest that is known to be inside
    inner_gap: Array
    outer: Array  # the nearest that is known to be outside; infinite until there is one
    outer_gap: Array
    was_inside: Array  # of the trial before
    done: Array
    steps: Array | np.int32


def crossing(fall_at: Curve, root: Array, first: Array, room: Array, tolerance: Operand) -> Array:
    """The distance d at which sqrt(2 fall_at(d)) reaches `root`; inf if it lies past `room`.

    That square root is nearly linear in d. So the search extrapolates from the distance `first`
    until it is outside, and then closes in by false position (the Illinois variant). It gives NaN
    if its steps run out before it is outside. All arrays have one shape.
    """
    xp = namespace(root, first, room)
    grain = 8 * epsilon(root)

    def is_out_of_room(inner: Array) -> Array:
        # The compiler may round `room` differently each time that it computes it.
        return ~(inner < room * (1 - 100 * grain))

    def extrapolated(at: _Bracket, reached: Array) -> Array:
        """A little past where a straight line would cross; after three steps, at least double."""
        further = at.trial * xp.clip(1.02 * root / reached, 1.02, 4)
        further = xp.where(at.steps > 2, xp.maximum(further, 2 * at.trial), further)
        return xp.minimum(further, room)

    def refine(at: _Bracket) -> _Bracket:
        fall = fall_at(xp.where(at.done, np.nan, at.trial))  # NaN spares those their climbs
        reached = xp.sqrt(2 * xp.maximum(xp.where(xp.isnan(fall), np.inf, fall), 0))
        gap = xp.minimum(reached - root, 4 * root)
        inside = reached < root
        inner = xp.where(inside, at.trial, at.inner)
        outer = xp.where(inside, at.outer, at.trial)
        # The Illinois rule halves the gap of an end that is kept twice in a row.
        kept = lambda gap: xp.where(inside == at.was_inside, gap / 2, gap)
        inner_gap = xp.where(inside, gap, kept(at.inner_gap))
        outer_gap = xp.where(inside, kept(at.outer_gap), gap)

        further = extrapolated(at, reached)
        between = inner + (outer - inner) * inner_gap / (inner_gap - outer_gap)
        closed = outer - inner <= grain * inner
        done = at.done | (xp.abs(gap) <= tolerance) | is_out_of_room(inner) | closed
        trial = xp.where(done, at.trial, xp.where(outer == np.inf, further, between))
        return _Bracket(trial, inner, inner_gap, outer, outer_gap, inside, done, at.steps + 1)

    zero = xp.zeros_like(root)
    nothing_to_find = ~(room > 0) | ~(root > 0)
    start = _Bracket(
        trial=xp.where(nothing_to_find, 0.0, xp.minimum(first, room)),
        inner=zero,
        inner_gap=zero - root,
        outer=zero + np.inf,
        outer_gap=zero,
        was_inside=zero == 0,
        done=nothing_to_find,
        steps=np.int32(0),
    )
    going = lambda at: ~at.done.all() & (at.steps < _MAX_STEPS)
    end = repeat(going, refine, start, xp is np)
    distance = xp.where(end.done | (end.outer < np.inf), end.trial, np.nan)
    return xp.where(is_out_of_room(end.inner), np.inf, distance)
