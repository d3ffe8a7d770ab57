"""One climb to a local maximum, for each data set of a block.

Each round judges the current point (`stopping.py`), and then lets the optimizer step (`method.py`).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hbjax._numerics.elementary import largest_float
from hbjax._runtime import Work, in_lanes, select, while_loop
from hbjax._solver.factors import as_matrix
from hbjax._solver.method import Method  # old pickles of fits name it in this module
from hbjax._solver.status import Status
from hbjax._solver.stopping import NewtonStep, has_converged, started_outside
from hbjax._solver.surface import Expansion, Optimum, Point, Surface, clip

# A first Newton step up to this length is taken without a look at the loss.
_FIRST_TRUST_RADIUS = 0.3


class _ClimbState(NamedTuple):
    x: Point
    optimizer_state: optax.OptState
    least_loss: Array  # of all the points so far
    trust_radius: Array  # the longest step that may go unchecked; 0 once a loss was needed
    idle_steps: Array  # in a row
    done: Array
    steps: Array
    local: Expansion  # at `x`


class ClimbEnd(NamedTuple):
    """Where a climb stopped."""

    x: Point
    local: Expansion
    converged: Array


def climb(surface: Surface, start: Point, active: Array, method: Method) -> ClimbEnd:
    """Run the optimizer for the `active` data sets, until Newton's step is negligible."""
    surface, x = surface.enter(start)
    if not x:  # every parameter is fixed
        count = jnp.max(jnp.where(active, surface.rows, 0))
        return ClimbEnd(x, surface.expansion(x, count), active)
    going = lambda state: ~_is_over(method, state).all()
    advance = functools.partial(_advance, method, surface, None)
    return _end(while_loop(going, advance, _first_state(surface, x, active, method)))


def climb_in_lanes(
    surface: Surface, starts: Point, wanted: Array, method: Method, best: Optimum
) -> ClimbEnd:
    """`climb` from many starts of each data set, a few at a time.

    With `highest_only`, one that would only find the `best` again ends early, with the loss inf.
    """

    def begin(context: tuple[Surface, Point], start: Point) -> _ClimbState:
        surface, _ = context
        return _first_state(*surface.enter(start), jnp.ones_like(surface.bad), method)

    def advance(context: tuple[Surface, Point], start: Point, state: _ClimbState) -> _ClimbState:
        surface, known = context
        branch, _ = surface.enter(start)
        known_peak = branch.locate(known)[1] if method.highest_only else None
        return _advance(method, branch, known_peak, state)

    known = tuple(jnp.where(best.status <= Status.BOUNDARY, x, np.nan) for x in best.parameters)
    work = Work(begin, advance, functools.partial(_is_over, method), _end)
    return in_lanes(work, (surface, known), starts, wanted, surface.lanes, surface.rows)


def _first_state(surface: Surface, x: Point, active: Array, method: Method) -> _ClimbState:
    x = clip(x, *surface.bounds())
    zero = jnp.zeros_like(x[0])
    # Climbs in lanes finish apart, so there is no common last step at which to take the losses.
    may_skip_losses = method.optimizer is None and not surface.lanes
    no_hessian = as_matrix(jnp.broadcast_to(zero, (len(x), len(x), *zero.shape)))
    return _ClimbState(
        x=x,
        optimizer_state=method.first_state(x),
        least_loss=zero + np.inf,
        trust_radius=zero + _FIRST_TRUST_RADIUS * may_skip_losses,
        idle_steps=zero.astype(np.int32),
        done=~active,
        steps=zero.astype(np.int32),
        local=Expansion(zero, (zero,) * len(x), no_hessian),
    )


def _advance(
    method: Method, surface: Surface, known_peak: Point | None, state: _ClimbState
) -> _ClimbState:
    """One round. A data set that is done, or out of steps, stays where it is."""
    state = state._replace(steps=state.steps + 1)
    is_last = state.steps >= method.steps()
    state, loss = _judged(method, surface, known_peak, state, is_last)
    local = state.local._replace(value=loss)
    moved, optimizer_state = method.step(surface, state.x, local, state.optimizer_state)
    x = select(state.done | is_last, state.x, moved)
    return state._replace(x=x, optimizer_state=optimizer_state)


def _judged(
    method: Method, surface: Surface, known_peak: Point | None, state: _ClimbState, is_last: Array
) -> tuple[_ClimbState, Array]:
    """The state after a look at its point, and the loss that the optimizer is to see there."""
    step = NewtonStep.at(surface, state.x)
    negligible = step.is_negligible(method.tolerance(step.gain))
    trusted = step.is_trusted(state.trust_radius)
    exact_loss = _loss_if_needed(surface, state, trusted, negligible, is_last)
    # Trusted points all get one huge loss. So the optimizer accepts each, and any later real one.
    # Rounding is judged by the size of the loss, so that must include what cancelled in it.
    loss = jnp.where(trusted, largest_float(exact_loss) / 2, exact_loss + surface.cancelled)

    idle = step.is_idle(surface, loss, state.least_loss) & ~trusted
    idle_steps = jnp.where(idle, state.idle_steps + 1, 0)
    matches_best = step.matches_best(surface, loss, state.least_loss)
    converged = has_converged(negligible, idle_steps, matches_best, loss)
    abandoned = started_outside(loss, state.least_loss)
    if known_peak is not None:
        redundant = step.heads_for(known_peak)
        abandoned |= redundant
        exact_loss = jnp.where(redundant, np.inf, exact_loss)

    judged = state._replace(
        least_loss=jnp.fmin(state.least_loss, loss),
        trust_radius=jnp.where(trusted, step.length / 2, 0.0),
        idle_steps=idle_steps,
        done=state.done | abandoned | converged,
        local=Expansion(exact_loss, step.gradient, step.hessian),
    )
    return judged, loss


def _loss_if_needed(
    surface: Surface, state: _ClimbState, trusted: Array, negligible: Array, is_last: Array
) -> Array:
    """The loss at the current point, or 0 if no data set of the block needs it in this round.

    Its logarithms cost as much as all the rest, and most climbs need them only at the end.
    """
    count = jnp.max(surface.rows)
    if surface.lanes:
        return -surface.loglik(state.x, count)
    some_untrusted = (~state.done & ~trusted).any()
    all_at_an_end = (state.done | negligible).all() | is_last.any()
    return -surface.loglik(state.x, jnp.where(some_untrusted | all_at_an_end, count, 0))


def _is_over(method: Method, state: _ClimbState) -> Array:
    return state.done | (state.steps >= method.steps())


def _end(state: _ClimbState) -> ClimbEnd:
    """A climb that is done counts as converged, unless its loss is infinite or NaN.

    So any reason to abandon a climb must leave such a loss.
    """
    return ClimbEnd(state.x, state.local, state.done & (state.local.value < np.inf))
