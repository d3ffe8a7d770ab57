"""The search for the global maximum of a block of likelihood surfaces."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hbjax._loops import while_loop
from hbjax.inference._newton import (
    Factors,
    NewtonState,
    bounded_direction,
    largest_entry,
    newton,
)
from hbjax.inference._rounding import refined, resolution, value_noise
from hbjax.inference._status import Status
from hbjax.inference._surface import Expansion, Point, Surface, directional, symmetric
from hbjax.special._elementary import epsilon, is_double, largest_float

# After this many steps in a row that promise no gain, a climb is over, even on a flat ridge.
_QUIET_STEPS = 4
# A step this long that promises no gain means that the maximum is not a point.
_FLAT_STEP = 0.05
# While Newton's steps are this short and keep halving, no value is needed to vouch for them.
_TRUSTED_STEP = 0.3


class Method(NamedTuple):
    """How to climb. It is static under `jit`."""

    optimizer: optax.GradientTransformation | None = None
    max_steps: int | None = None


class Summit(NamedTuple):
    """The best point found for each data set."""

    status: Array
    loglik: Array
    parameters: Point
    covariance: Point  # upper triangle, with parameters on an edge held there


class _Climb(NamedTuple):
    x: Point
    optimizer_state: Any
    best: Array
    trusted: Array  # the longest step that may go unchecked; 0 once a value was needed
    quiet: Array
    done: Array
    steps: Array
    expansion: Any


def _select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), new, old)


def clip(x: Point, lower: Point, upper: Point) -> Point:
    return tuple(jnp.clip(*parts) for parts in zip(x, lower, upper, strict=True))


def _gain(direction: Any, gradient: Point) -> Any:
    """What Newton's step promises to add to the log-likelihood."""
    return -0.5 * sum(d * g for d, g in zip(direction, gradient, strict=True))


def _update(
    optimizer: Any, count: Array, surface: Surface, bounds: Any, x: Point, state: Any, local: Any
) -> Any:
    """One optimizer step for one data set."""
    if isinstance(state, NewtonState):
        extras = {"value": local.value, "hessian": local.hessian, "bounds": bounds}
        return optimizer.update(local.gradient, state, x, **extras)

    # Other optimizers see a loss of order 1 that is flat outside the box.
    def inward(y: Point, gradient: Point) -> Point:
        ends = zip(y, gradient, *bounds, strict=True)
        return tuple(
            jnp.where(
                ((at <= lo) & (g > 0)) | ((at >= hi) & (g < 0)) | (at < lo) | (at > hi), 0.0, g
            )
            / surface.scale
            for at, g, lo, hi in ends
        )

    @jax.custom_jvp
    def loss(y: Point) -> Array:
        return -surface.loglik(clip(y, *bounds), count) / surface.scale

    @loss.defjvp
    def loss_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
        there = surface.expansion(clip(primals[0], *bounds), count)
        pairs = zip(inward(primals[0], there.gradient), tangents[0], strict=True)
        return there.value / surface.scale, sum(g * t for g, t in pairs)

    gradient = inward(x, local.gradient)
    hessian = jax.tree.map(lambda h: h / surface.scale, local.hessian)
    extras = {
        "value": (local.value - surface.cancelled) / surface.scale,
        "grad": gradient,
        "value_fn": loss,
    }
    if _takes_curvature(state):
        extras |= {"hessian": hessian, "bounds": bounds}
    return optimizer.update(gradient, state, x, **extras)


def _takes_curvature(state: Any) -> bool:
    """Whether `newton` is part of a chain. Line searches reject keywords that they do not know."""
    is_newton = lambda part: isinstance(part, NewtonState)
    return any(map(is_newton, jax.tree.leaves(state, is_leaf=is_newton)))


def _climb(surface: Surface, x: Point, active: Array, method: Method) -> tuple[Point, Any, Array]:
    """Run the optimizer until Newton's step, which judges every optimizer, is negligible."""
    count = jnp.max(jnp.where(active, surface.rows, 0))
    if not x:
        return x, surface.expansion(x, count), active
    own = method.optimizer is None
    optimizer = newton() if own else optax.with_extra_args_support(method.optimizer)  # type: ignore[arg-type]
    max_steps = method.max_steps or (300 if own else 20_000)
    # The step that is left over is then taken, and leaves an error of its square.
    tolerance = (1e-7 if own else 1e-5) if is_double(x[0]) else 3e-4
    lower, upper = surface.bounds()
    update = jax.vmap(functools.partial(_update, optimizer, count), in_axes=(-1, 0, 0, 0, 0))

    def advance(climb: _Climb) -> _Climb:
        gradient, hessian = surface.derivatives(climb.x, count)
        direction, factors = bounded_direction(climb.x, gradient, hessian, lower, upper)
        gain, length = _gain(direction, gradient), largest_entry(direction)
        arrived = factors.definite & (length <= tolerance)
        inside = [(at < hi) | (lo == hi) for at, lo, hi in zip(climb.x, lower, upper, strict=True)]
        trusted = functools.reduce(
            jnp.logical_and, inside, factors.definite & (length < climb.trusted)
        )
        out_of_steps = climb.steps + 1 >= max_steps

        # The logarithms cost as much as all the rest, and most climbs need them only at the end.
        wanted = (~climb.done & ~trusted).any() | (climb.done | arrived).all() | out_of_steps
        exact = -surface.loglik(climb.x, jnp.where(wanted, count, 0))
        # Rounding is judged by the size of the value, so that must include what cancelled in it.
        value = jnp.where(trusted, largest_float(exact) / 2, exact + surface.cancelled)
        grain = epsilon(gain) * (jnp.abs(value) + epsilon(gain) * surface.scale)
        quiet = jnp.where((gain <= grain) & ~trusted, climb.quiet + 1, 0)
        no_worse = jnp.isfinite(value) & (value - gain <= climb.best + 4 * value_noise(value))
        hopeless = (climb.steps == 0) & ~jnp.isfinite(value)
        done = climb.done | hopeless | (no_worse & (arrived | (quiet >= _QUIET_STEPS)))

        local = Expansion(value, gradient, hessian)
        change, state = update(surface, (lower, upper), climb.x, climb.optimizer_state, local)
        moved = clip(optax.apply_updates(climb.x, change), lower, upper)  # type: ignore[arg-type]
        return _Climb(
            x=_select(done | out_of_steps, climb.x, moved),
            optimizer_state=state,
            best=jnp.fmin(climb.best, value),
            trusted=jnp.where(trusted, length / 2, 0.0),
            quiet=quiet,
            done=done,
            steps=climb.steps + 1,
            expansion=local._replace(value=exact),
        )

    x, zero = clip(x, lower, upper), jnp.zeros_like(x[0])
    blank = Expansion(zero, (zero,) * len(x), ((zero,) * len(x),) * len(x))
    state = jax.tree.map(
        lambda leaf: leaf.astype(zero.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        jax.vmap(optimizer.init)(x),
    )
    start = _Climb(
        x,
        state,
        zero + np.inf,
        zero + _TRUSTED_STEP * own,
        zero.astype(np.int32),
        ~active,
        jnp.int32(0),
        blank,
    )
    end = while_loop(lambda c: ~c.done.all() & (c.steps < max_steps), advance, start)
    return end.x, end.expansion, end.done


def _covariance(surface: Surface, x: Point, factors: Factors) -> Point:
    """J H^-1 J^T, with J the Jacobian of the parameters in the coordinates."""
    parameters = lambda y: surface.parameters(surface.coefficients(y))
    columns = [directional(parameters, x, axis) for axis in range(len(x))]
    rows = [factors.forward([column[p] for column in columns]) for p in range(len(surface.names))]
    return tuple(
        sum(
            (
                jnp.where(d > 0, a * d * b, 0.0)
                for a, b, d in zip(left, right, factors.inverse_pivots, strict=True)
            ),
            jnp.zeros_like(surface.scale),
        )
        for i, left in enumerate(rows)
        for right in rows[i:]
    )


def _ascend(surface: Surface, start: Any, active: Array, method: Method) -> Summit:
    surface, coefficients = surface.enter(start)
    x, local, done = _climb(surface, surface.coordinates(coefficients), active, method)
    lower, upper = surface.bounds()
    direction, factors = bounded_direction(x, local.gradient, local.hessian, lower, upper)
    flat = ~factors.definite | (largest_entry(direction) > _FLAT_STEP)
    direction = [jnp.where(flat | ~done, 0.0, d) for d in direction]
    x = clip(tuple(at + d for at, d in zip(x, direction, strict=True)), lower, upper)
    coefficients = surface.coefficients(x)
    edges = [
        ((at <= lo) | (at >= hi)) & (lo < hi) for at, lo, hi in zip(x, lower, upper, strict=True)
    ]
    status = surface.classify(coefficients, functools.reduce(jnp.logical_or, edges, done & False))
    status = jnp.where(done, jnp.where(flat, Status.DEGENERATE, status), Status.NOT_CONVERGED)
    loglik = _gain(direction, local.gradient) - local.value
    parameters = surface.parameters(coefficients)
    return Summit(status, loglik, parameters, _covariance(surface, x, factors))


class Extent(NamedTuple):
    """The least and the greatest value of each parameter among some maxima."""

    lowest: Point
    highest: Point

    def including(self, counts: Array, points: Sequence[Point]) -> "Extent":
        lowest, highest = self
        for point in points:
            lowest = tuple(map(jnp.minimum, lowest, point))
            highest = tuple(map(jnp.maximum, highest, point))
        return _select(counts, Extent(lowest, highest), self)


def _lead(surface: Surface, new: Summit, old: Summit) -> tuple[Array, Array]:
    """By how much `new` is higher than `old`, and the margin within which they tie."""
    noise = value_noise(new.loglik - surface.cancelled)
    lead = refined(
        new.loglik - old.loglik, noise, lambda: surface.gain(new.parameters, old.parameters)
    )
    return lead, resolution(noise)


def maximise(surface: Surface, method: Method) -> Summit:
    """Climb from every start that the surface proposes, and compare with its limits."""
    return survey(surface, method, None)[0]


def survey(
    surface: Surface, method: Method, counts: Callable[[Summit], Array] | None
) -> tuple[Summit, Extent]:
    """The global maximum, and the extent of the local maxima and limits that `counts` picks."""
    limits = surface.limits()
    decided = functools.reduce(
        jnp.logical_or,
        [limit.applies & limit.decisive for limit in limits],
        surface.bad | surface.empty,
    )
    waiting, starts = surface.starts()
    order = jnp.arange(len(waiting), dtype=np.int32)[:, None]

    def note(extent: Extent, applies: Array, found: Summit, points: Any = ()) -> Extent:
        if counts is None:
            return extent
        return extent.including(applies & counts(found), points or [found.parameters])

    def try_next(state: tuple[Array, Summit, Array, Extent]) -> tuple[Array, Summit, Array, Extent]:
        waiting, best, stuck, extent = state
        chosen = order == jnp.max(jnp.where(waiting, order, 0), axis=0, keepdims=True)
        start = jax.tree.map(lambda leaf: jnp.sum(jnp.where(chosen, leaf, 0), axis=0), starts)
        active = waiting.any(axis=0)
        found = _ascend(surface, start, active, method)
        failed = found.status == Status.NOT_CONVERGED
        lead, margin = _lead(surface, found, best)
        # Within rounding, prefer the more ordinary status.
        better = active & ~failed & (lead > jnp.where(found.status < best.status, -margin, margin))
        stuck = jnp.where(active & failed, jnp.fmax(stuck, found.loglik), stuck)
        return waiting & ~chosen, _select(better, found, best), stuck, note(extent, active, found)

    zero = jnp.zeros_like(surface.scale)
    size = len(surface.names)
    nothing = Summit(
        status=jnp.full(zero.shape, Status.BAD_DATA, np.int32),
        loglik=zero - np.inf,
        parameters=(zero,) * size,
        covariance=(zero,) * (size * (size + 1) // 2),
    )
    noted = size if counts else 0
    empty = Extent((zero + np.inf,) * noted, (zero - np.inf,) * noted)
    start = (waiting & ~decided[None], nothing, zero - np.inf, empty)
    _, best, stuck, extent = while_loop(lambda state: state[0].any(), try_next, start)
    # A climb that stopped short spoils the answer unless a finished one is clearly as high.
    unfinished = stuck > best.loglik + value_noise(stuck)
    for limit in limits:
        found = nothing._replace(
            status=limit.status,
            loglik=limit.loglik,
            parameters=tuple(zero + value for value in limit.parameters),
        )
        wins = limit.applies
        if limit.decisive is not True:
            lead, margin = _lead(surface, found, best)
            wins &= limit.decisive | (lead >= -margin)
        unfinished &= ~(
            wins & (limit.loglik >= stuck - value_noise(stuck)) & (method.optimizer is None)
        )
        best, extent = (
            _select(wins, found, best),
            note(extent, limit.applies, found, limit.approach),
        )
    status = jnp.where(best.loglik > -np.inf, best.status, Status.BAD_DATA)
    status = jnp.where(unfinished, Status.NOT_CONVERGED, status)
    status = jnp.where(
        surface.bad, Status.BAD_DATA, jnp.where(surface.empty, Status.NO_DATA, status)
    )
    return best._replace(status=status.astype(np.int32)), extent


def covariance_matrix(summit: Summit) -> Array:
    rows = symmetric(summit.covariance, len(summit.parameters))
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)
