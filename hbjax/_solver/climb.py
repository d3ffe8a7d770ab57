"""One climb to a local maximum, for each data set of a block."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.derivatives import directional
from hbjax._numerics.elementary import epsilon, is_double, largest_float
from hbjax._runtime import Work, in_lanes, select, while_loop
from hbjax._solver.factors import Factors, Matrix, Vector, are_many, as_matrix
from hbjax._solver.newton import (
    NewtonState,
    bounded_direction,
    largest_entry,
    newton,
)
from hbjax._solver.rounding import value_noise
from hbjax._solver.status import Status
from hbjax._solver.surface import Box, Expansion, Optimum, Point, Surface

# After this many steps in a row that promise no gain, a climb is over, even on a flat ridge.
_QUIET_STEPS = 4
# A step this long that promises no gain means that the maximum is not a point.
_FLAT_STEP = 0.05
# While Newton's steps are this short and keep halving, no value is needed to vouch for them.
_TRUSTED_STEP = 0.3
# A climb this near a known peak is dropped, if Newton's step leaves only this share of the way.
_NEAR, _LEFT = 0.5, 0.25
USABLE_OPTIMIZERS = (
    "fit takes an optax transformation that steps from plain parameters and their gradient, such "
    "as optax.adam(0.05), optax.lbfgs() or a chain of such. Wrappers that need their "
    "own parameters or several gradients, such as lookahead and MultiSteps, do not work"
)


class Method(NamedTuple):
    """How to climb. It is static under `jit`."""

    optimizer: optax.GradientTransformation | None = None
    max_steps: int | None = None
    highest_only: bool = False  # whether the lower peaks may go unvisited

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        return newton() if self.optimizer is None else optax.with_extra_args_support(self.optimizer)

    def steps(self) -> int:
        return self.max_steps or (300 if self.optimizer is None else 20_000)

    def tolerance(self, like: Array) -> float:
        """The length of Newton's last step, which is taken, and leaves an error of its square."""
        return (1e-7 if self.optimizer is None else 1e-5) if is_double(like) else 3e-4


class _Climb(NamedTuple):
    x: Point
    optimizer_state: optax.OptState
    best: Array
    trusted: Array  # the longest step that may go unchecked; 0 once a value was needed
    quiet: Array
    done: Array
    steps: Array
    expansion: Expansion


class End(NamedTuple):
    """Where a climb stopped."""

    x: Point
    expansion: Expansion
    arrived: Array


def clip(x: Point, lower: Point, upper: Point) -> Point:
    return tuple(jnp.clip(*parts) for parts in zip(x, lower, upper, strict=True))


def _promise(direction: Vector, gradient: Point) -> Array:
    """What Newton's step promises to add to the log-likelihood."""
    return -0.5 * sum(map(jnp.multiply, direction, gradient), jnp.asarray(0.0))


def _takes_curvature(state: optax.OptState) -> bool:
    """Whether `newton` is part of a chain. Line searches reject keywords that they do not know."""
    is_newton = lambda part: isinstance(part, NewtonState)
    return any(map(is_newton, jax.tree.leaves(state, is_leaf=is_newton)))


def _inward(surface: Surface, x: Point, gradient: Point) -> Point:
    """The gradient of a loss of order 1 that is flat outside the box."""

    def entry(at: Array, slope: Array, low: Array, high: Array) -> Array:
        pressing = ((at <= low) & (slope > 0)) | ((at >= high) & (slope < 0))
        return jnp.where(pressing | (at < low) | (at > high), 0.0, slope) / surface.scale

    return tuple(map(entry, x, gradient, *surface.bounds()))


def _boxed_loss(surface: Surface, count: Array) -> Callable[[Point], Array]:
    """That loss, for a line search on one data set."""
    as_block = functools.partial(jax.tree.map, lambda leaf: leaf[..., None])
    inside = lambda x: as_block(clip(x, *surface.bounds()))

    @jax.custom_jvp
    def loss(x: Point) -> Array:
        return -as_block(surface).loglik(inside(x), count)[0] / surface.scale

    @loss.defjvp
    def loss_jvp(primals: tuple[Point], tangents: tuple[Point]) -> Pair:
        there = jax.tree.map(jnp.squeeze, as_block(surface).expansion(inside(*primals), count))
        moves = map(jnp.multiply, _inward(surface, primals[0], there.gradient), tangents[0])
        return there.value / surface.scale, functools.reduce(jnp.add, moves)

    return loss


def _optimizer_step(
    method: Method, count: Array, surface: Surface, bounds: Box, climb: _Climb
) -> tuple[optax.Updates, optax.OptState]:
    """For one data set."""
    x, state, local = climb.x, climb.optimizer_state, climb.expansion
    update = method.transformation().update
    if isinstance(state, NewtonState):
        extras = {"value": local.value, "hessian": local.hessian, "bounds": bounds}
        return update(local.gradient, state, x, **extras)
    gradient, value = _inward(surface, x, local.gradient), local.value - surface.cancelled
    loss = _boxed_loss(surface, count)
    extras = {"value": value / surface.scale, "grad": gradient, "value_fn": loss}
    if _takes_curvature(state):
        hessian = jax.tree.map(lambda h: h / surface.scale, local.hessian)
        extras |= {"hessian": hessian, "bounds": bounds}
    return update(gradient, state, x, **extras)


def _joins(peak: Point, x: Point, direction: Vector, hessian: Matrix, bounds: Box) -> Array:
    """Whether the step leads to this peak, both in the coordinates and in the likelihood."""
    way = tuple(map(jnp.subtract, peak, x))
    left = tuple(map(jnp.subtract, peak, clip(tuple(map(jnp.add, x, direction)), *bounds)))
    dot = lambda a, b: functools.reduce(jnp.add, map(jnp.multiply, a, b))
    square = lambda v: jnp.abs(dot(v, [dot(row, v) for row in hessian]))
    distance = largest_entry(way)
    close = (distance < _NEAR) & (largest_entry(left) < _LEFT * distance)
    return close & (square(left) < _LEFT**2 * square(way))


def _assess(
    method: Method, last: Array, surface: Surface, peak: Point | None, climb: _Climb
) -> tuple[_Climb, Array]:
    """Judge the current point by Newton's step from it. Also gives the value for the optimizer."""
    x, (lower, upper), count = climb.x, surface.bounds(), jnp.max(surface.rows)
    gradient, hessian = surface.derivatives(x, count)
    direction, factors = bounded_direction(x, gradient, hessian, lower, upper)
    promise, length = _promise(direction, gradient), largest_entry(direction)
    arrived = factors.definite & (length <= method.tolerance(promise))
    inside = [(at < hi) | (lo == hi) for at, lo, hi in zip(x, lower, upper, strict=True)]
    trusted = functools.reduce(jnp.logical_and, inside, factors.definite & (length < climb.trusted))

    # The logarithms cost as much as all the rest, and most climbs need them only at the end.
    wanted = (~climb.done & ~trusted).any() | (climb.done | arrived).all() | last.any()
    exact = -surface.loglik(x, count if surface.lanes else jnp.where(wanted, count, 0))
    # Rounding is judged by the size of the value, so that must include what cancelled in it.
    value = jnp.where(trusted, largest_float(exact) / 2, exact + surface.cancelled)
    idle = promise <= epsilon(value) * (jnp.abs(value) + epsilon(value) * surface.scale)
    no_worse = value - promise <= climb.best + 4 * value_noise(value) + surface.slack
    if surface.slack:
        idle |= (promise < surface.slack) & (value > climb.best - surface.slack**2)
    quiet = jnp.where(idle & ~trusted, climb.quiet + 1, 0)
    finished = jnp.isfinite(value) & no_worse & (arrived | (quiet >= _QUIET_STEPS))
    hopeless = (climb.best == np.inf) & ~jnp.isfinite(value)
    if peak is not None:
        joins = factors.definite & _joins(peak, x, direction, hessian, (lower, upper))
        hopeless, exact = hopeless | joins, jnp.where(joins, np.inf, exact)
    best, trusted = jnp.fmin(climb.best, value), jnp.where(trusted, length / 2, 0.0)
    done, local = climb.done | hopeless | finished, Expansion(exact, gradient, hessian)
    return _Climb(x, climb.optimizer_state, best, trusted, quiet, done, climb.steps, local), value


@contextlib.contextmanager
def _blaming_the_optimizer(method: Method) -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        if method.optimizer is None:
            raise
        raise TypeError(f"the optimizer cannot take a step. {USABLE_OPTIMIZERS}") from error


def _advance(method: Method, surface: Surface, peak: Point | None, climb: _Climb) -> _Climb:
    climb = climb._replace(steps=climb.steps + 1)
    count, last = jnp.max(surface.rows), climb.steps >= method.steps()
    climb, value = _assess(method, last, surface, peak, climb)
    shown = climb._replace(expansion=climb.expansion._replace(value=value))
    step = jax.vmap(functools.partial(_optimizer_step, method, count), in_axes=-1, out_axes=-1)
    with _blaming_the_optimizer(method):
        change, state = step(surface, surface.bounds(), shown)
    moved = clip(cast(Point, optax.apply_updates(climb.x, change)), *surface.bounds())
    return climb._replace(x=select(climb.done | last, climb.x, moved), optimizer_state=state)


def _first_state(surface: Surface, x: Point, active: Array, method: Method) -> _Climb:
    x, zero = clip(x, *surface.bounds()), jnp.zeros_like(x[0])
    alike = lambda x: x.astype(zero.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x
    with _blaming_the_optimizer(method):
        state = jax.tree.map(alike, jax.vmap(method.transformation().init, out_axes=-1)(x))
    # Climbs in lanes finish apart, so there is no common last step at which to take the values.
    trusted = zero + _TRUSTED_STEP * (method.optimizer is None and not surface.lanes)
    flat = as_matrix(jnp.broadcast_to(zero, (len(x), len(x), *zero.shape)))
    blank = Expansion(zero, (zero,) * len(x), flat)
    none = zero.astype(np.int32)
    return _Climb(x, state, zero + np.inf, trusted, none, ~active, none, blank)


def _is_over(method: Method, climb: _Climb) -> Array:
    return climb.done | (climb.steps >= method.steps())


def _end(climb: _Climb) -> End:
    return End(climb.x, climb.expansion, climb.done & (climb.expansion.value < np.inf))


def climb(surface: Surface, start: Point, active: Array, method: Method) -> End:
    """Run the optimizer until Newton's step, which judges every optimizer, is negligible."""
    surface, x = surface.enter(start)
    if not x:
        return End(x, surface.expansion(x, jnp.max(jnp.where(active, surface.rows, 0))), active)
    going = lambda climb: ~_is_over(method, climb).all()
    advance = functools.partial(_advance, method, surface, None)
    return _end(while_loop(going, advance, _first_state(surface, x, active, method)))


def climb_in_lanes(
    surface: Surface, starts: Point, wanted: Array, method: Method, best: Optimum
) -> End:
    """`climb` from many starts of each data set.

    With `highest_only`, one that would only find the `best` again ends early, with the value -inf.
    """

    def begin(context: tuple[Surface, Point], start: Point) -> _Climb:
        return _first_state(*context[0].enter(start), jnp.ones_like(context[0].bad), method)

    def advance(context: tuple[Surface, Point], start: Point, climb: _Climb) -> _Climb:
        branch, _ = context[0].enter(start)
        peak = branch.locate(context[1])[1] if method.highest_only else None
        return _advance(method, branch, peak, climb)

    known = tuple(jnp.where(best.status <= Status.BOUNDARY, x, np.nan) for x in best.parameters)
    work = Work(begin, advance, functools.partial(_is_over, method), _end)
    return in_lanes(work, (surface, known), starts, wanted, surface.lanes, surface.rows)


def _covariance(surface: Surface, x: Point, factors: Factors) -> Matrix:
    """J H^-1 J^T, with J the Jacobian of the parameters in the coordinates."""
    if are_many(len(surface.names)):
        return _stacked_covariance(surface, x, factors)
    columns = [directional(surface.parameters_at, x, axis, None) for axis in range(len(x))]
    rows = [factors.forward([column[p] for column in columns]) for p in range(len(surface.names))]
    term = lambda a, b, d: jnp.where(d > 0, a * d * b, 0.0)
    pairs, zero = itertools.combinations_with_replacement(rows, 2), jnp.zeros_like(surface.scale)
    return tuple(sum(map(term, left, right, factors.inverse_pivots), zero) for left, right in pairs)


def _stacked_covariance(surface: Surface, x: Point, factors: Factors) -> Array:
    size = len(surface.names)
    if not x:
        return jnp.zeros((size, size, *surface.scale.shape), surface.scale.dtype)
    # One shift moves the whole batch.
    shifted = lambda shift: jnp.stack(surface.parameters_at(tuple(map(jnp.add, x, shift))))
    jacobian = jax.jacfwd(shifted)(jnp.zeros(len(x), surface.scale.dtype))
    rows = jax.vmap(lambda slopes: jnp.stack(factors.forward(list(slopes.T))))(jacobian)
    inverse = jnp.stack(factors.inverse_pivots)[None]
    roots = jnp.where(inverse > 0, rows * jnp.sqrt(inverse), 0.0)
    return jnp.sum(roots[:, None] * roots[None], axis=2)


def optimum_at(surface: Surface, end: End) -> Optimum:
    """The local maximum that a climb on this branch found, after one last step."""
    x, local, done = end
    lower, upper = surface.bounds()
    direction, factors = bounded_direction(x, local.gradient, local.hessian, lower, upper)
    flat = ~factors.definite | (largest_entry(direction) > _FLAT_STEP)
    direction = [jnp.where(flat | ~done, 0.0, d) for d in direction]
    x = clip(tuple(map(jnp.add, x, direction)), lower, upper)
    on_edge = lambda at, low, high: ((at <= low) | (at >= high)) & (low < high)
    edges = map(on_edge, x, lower, upper)
    status = surface.classify(x, functools.reduce(jnp.logical_or, edges, done & False))
    status = jnp.where(done, jnp.where(flat, Status.DEGENERATE, status), Status.NOT_CONVERGED)
    loglik = _promise(direction, local.gradient) - local.value
    return Optimum(status, loglik, surface.parameters_at(x), _covariance(surface, x, factors))
