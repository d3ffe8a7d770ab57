"""The likelihood-ratio region of a fit: its range in each parameter, and models on its edge.

The region may be bent, or in pieces. Each piece holds a local maximum or a limit, so a range is
searched outward from the outermost of those. The edge is found by slices: one parameter is
stepped through its range, then the next through its range in that slice, and so on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Arrays, Names, Params, Tree
from hbjax._numerics.elementary import epsilon, is_double
from hbjax._runtime.batch import over_datasets
from hbjax._solver import (
    Extent,
    Method,
    Optimum,
    Point,
    Span,
    Status,
    Surface,
    crossing,
    maximise,
    refined,
    survey,
    value_noise,
)
from hbjax.data import Data
from hbjax.inference._estimate import Problem, estimate
from hbjax.inference._solution import Solution
from hbjax.inference.uncertainty._wald import Limits, normal_quantile

# Slices of each parameter, for 1 to 4 free ones. In 2, 3 and 4 dimensions they miss an extreme by
# at most 0.03%, 0.4% and 2% of the half-width of an elliptical region.
_SLICES = {1: (65,), 2: (64, 2), 3: (24, 24, 2), 4: (14, 14, 14, 2)}
MOST_SLICED = max(_SLICES)
# The likelihood has one peak in the last of these that is free, given the others.
_ORDER = ("power", "w2", "w1", "alpha")

# The parameters to slice, each with its number of slices.
_Plan: TypeAlias = tuple[tuple[str, int], ...]

_Held: TypeAlias = tuple[Params, "Region"]


class Region(NamedTuple):
    """The models about a global maximum, up to where sqrt(2 fall) is `root`."""

    loglik: Array
    parameters: Point
    root: Array

    def fall(self, surface: Surface, loglik: Array, parameters: Point) -> Array:
        noise = value_noise(self.loglik - surface.cancelled)
        by_rows = lambda: surface.gain(self.parameters, parameters)
        return refined(self.loglik - loglik, noise, by_rows)

    def fall_to(self, surface: Surface, optimum: Optimum) -> Array:
        fall = self.fall(surface, optimum.loglik, optimum.parameters)
        known = (optimum.status <= Status.DEGENERATE) | (optimum.status == Status.NOT_CONVERGED)
        return jnp.where(known, fall, np.inf)

    @property
    def tolerance(self) -> Array | float:
        """How closely a search can meet `root`."""
        if is_double(self.loglik):
            return 1e-8 + 4 * epsilon(self.loglik) * jnp.abs(self.loglik) / self.root
        return 2e-4


class Range(NamedTuple):
    """The values of a parameter in a region; NaN if it is empty. The ends are on a first axis."""

    ends: Array  # finite
    limits: Array  # the same, but the domain's own end, perhaps infinite, where that is reached
    at_end: Array
    span: Span

    def slices(self, count: int, exact: bool) -> Array:
        """Values that crowd toward the ends, as even steps around an ellipse do.

        Unless they are `exact`, they stop just short of an end where the slice is a single point.
        """
        angles = np.linspace(0, 1, count) if exact else (np.arange(count) + 0.5) / count
        shares = jnp.asarray((1 - np.cos(np.pi * angles)) / 2, self.ends.dtype)
        values = self.span.between(self.ends, shares.reshape(-1, *[1] * (self.ends.ndim - 1)))
        values = jnp.clip(values, self.ends[:1], self.ends[1:])
        outer = jnp.where(self.at_end | exact, self.ends, jnp.stack([values[0], values[-1]]))
        return jnp.concatenate([outer[:1], values[1:-1], outer[1:]])


def _survey(surface: Surface, region: Region) -> tuple[Optimum, Extent]:
    inside = lambda optimum: region.fall_to(surface, optimum) <= region.root**2 / 2
    return survey(surface, Method(), inside)


def _end(
    surface: Surface, name: str, region: Region, best: Optimum, span: Span, side: Arrays
) -> Arrays:
    """The outermost value on one side of a peak, and whether that is the end of the span."""
    (sign, peak, bound), position = side, surface.names.index(name)
    value_at = lambda distance: jnp.clip(span.moved(peak, sign * distance), *span.bounds)

    def fall_at(distance: Array) -> Array:
        held = surface.holding(name, value_at(distance), best.parameters)
        return region.fall_to(surface, maximise(held, Method()))

    error = jnp.sqrt(best.covariance_matrix()[..., position, position])
    known = (error > 0) & (peak == best.parameters[position])
    first = jnp.where(known, jnp.minimum(region.root * error / span.pace(peak), 2.0), 1.0)
    room = sign * span.step(peak, bound)
    distance = crossing(fall_at, region.root, first, room, region.tolerance)
    return jnp.where(distance == np.inf, bound, value_at(distance)), distance == np.inf


def _range(surface: Surface, name: str, region: Region, best: Optimum, extent: Extent) -> Range:
    peaks = jnp.stack([values[surface.names.index(name)] for values in extent])
    found = (peaks[0] <= peaks[1])[None]
    span = surface.span(name, jnp.where(found[0], peaks[1], 0.0), best)
    # In an empty region there is no room to search.
    peaks = jnp.where(found, jnp.clip(peaks, span.bounds[:1], span.bounds[1:]), span.bounds)
    sides = jnp.asarray([-1.0, 1.0], peaks.dtype), peaks, span.bounds
    ends, at_end = lax.map(functools.partial(_end, surface, name, region, best, span), sides)
    ends, limits = jnp.where(
        found[None], jnp.stack([ends, jnp.where(at_end, span.domain, ends)]), np.nan
    )
    return Range(span.usable(ends), limits, at_end, span)


def _batch_first(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _ranges_block(settings: tuple[Problem, Names], data: Data, extras: _Held) -> list[Range]:
    (problem, names), (fixed, region) = settings, extras
    surface = problem.surface(data, fixed)
    maxima = _survey(surface, region)
    return _batch_first([_range(surface, name, region, *maxima) for name in names])


def _nested_ranges(surface: Surface, plan: _Plan, region: Region) -> list[Range]:
    """The range of the first parameter, those of the second in each of its slices, and so on."""
    (name, count), *rest = plan
    best, extent = _survey(surface, region)
    outer = _range(surface, name, region, best, extent)
    if not rest:
        return [outer]
    inner = lambda x: _nested_ranges(surface.holding(name, x, best.parameters), tuple(rest), region)
    return [outer, *lax.map(inner, outer.slices(count, exact=False))]


def _nested_block(settings: tuple[Problem, _Plan], data: Data, extras: _Held) -> list[Range]:
    (problem, plan), (fixed, region) = settings, extras
    return _batch_first(_nested_ranges(problem.surface(data, fixed), plan, region))


def _search(fit: Solution, kernel: Callable, plan: Names | _Plan, root: float) -> list[Range]:
    """The ranges that `kernel` finds, on the axes (end, outer slices, batch)."""
    frozen, problem, rank = lax.stop_gradient(fit), fit._problem, len(fit.batch_shape)
    radius = cast(Array, np.asarray(root, fit.loglik.dtype))
    held = frozen.fixed, Region(frozen.loglik, frozen._estimate.parameters, radius)
    found = over_datasets(kernel, (problem, plan), problem.rows, frozen.data, held)
    return _arrange(found, rank)


@functools.partial(jax.jit, static_argnums=1)
def _arrange(ranges: list[Range], rank: int) -> list[Range]:
    # Later slices come first, so that each level broadcasts against the one before.
    def turn(leaf: Array) -> Array:
        return leaf.transpose(*reversed(range(rank, leaf.ndim)), *range(rank))

    return jax.tree.map(turn, ranges)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moving(
    problem: Problem, name: str, found: Range, data: Data, fixed: Params, highest: Array
) -> Range:
    """`found`, with the derivatives that keep its ends on the edge of the region."""
    return found


@_moving.defjvp
def _moving_jvp(problem: Problem, name: str, primals: Any, tangents: Any) -> tuple[Range, Range]:
    found, (_, data, fixed, highest) = _moving(problem, name, *primals), primals
    usable = ~jnp.isnan(found.ends) & ~found.at_end
    # An end that does not move is replaced by one whose derivatives are harmless.
    ends = jnp.where(usable, found.ends, np.nan)

    def above_maximum(value: Array, data: Data, fixed: Params, highest: Array) -> Array:
        loglik = estimate(problem, data, problem.model._holding(fixed, name, value)).loglik
        return loglik - jnp.broadcast_to(highest, loglik.shape)

    along = lambda value: above_maximum(value, data, fixed, highest)
    slope = jax.jvp(along, (ends,), (jnp.ones_like(ends),))[1]
    push = jax.jvp(functools.partial(above_maximum, ends), primals[1:], tangents[1:])[1]
    moved = jnp.where(usable, -push, 0.0) / jnp.where(usable, slope, 1.0)
    if name in ("w1", "w2") and problem.total(fixed) is not None:  # the domain ends at w
        at_total = jnp.stack([jnp.zeros_like(usable[0]), found.at_end[1]])
        moved += jnp.where(at_total, jnp.broadcast_to(tangents[2]["w"], moved.shape), 0.0)
    return found, tangents[0]._replace(ends=moved, limits=moved)


def _prepared(fit: Solution) -> Solution:
    """The fit without labels, and with its finite stand-in for a fixed w that is infinite."""
    fixed = dict(fit.fixed)
    if fit._total is not None:
        total, fitted = jnp.broadcast_arrays(fit._total, lax.stop_gradient(fit.model.w))
        fixed["w"] = jnp.where(total == np.inf, fitted, total)
    return fit._replace(data=fit.data.with_labels(None), fixed=fixed)


def profile_limits(fit: Solution, level: float) -> Limits:
    """The outermost values at which the best fit of the other parameters is just rejected."""
    limits = {name: (x, x) for name, x in zip(fit._names, fit._estimate.parameters, strict=True)}
    if free := tuple(name for name in fit._names if name not in fit.fixed):
        total, fit = fit._total, _prepared(fit)
        ranges = _search(fit, _ranges_block, free, normal_quantile(level))
        limits |= _limits_of(free, fit, total, ranges)
    return limits


@functools.partial(jax.jit, static_argnums=0)
def _limits_of(names: Names, fit: Solution, total: Array | None, ranges: list[Range]) -> Limits:
    limits = {}
    for name, found in zip(names, ranges, strict=True):
        ends = _moving(fit._problem, name, found, fit.data, fit.fixed, fit.loglik).limits
        if total is not None and name in ("w1", "w2"):
            ends = jnp.where(jnp.broadcast_to(total == np.inf, ends.shape), np.inf, ends)
        limits[name] = tuple(ends)
    return limits


def edge_models(fit: Solution, root: float) -> Point:
    """The parameters of models around the edge of the region, on a new first axis."""
    held = set(fit.fixed) | ({"w2"} if fit._total is not None else set())
    free = set(fit._names) - held
    names = [name for name in dict.fromkeys(_ORDER + fit._names) if name in free]
    if not names:
        return tuple(value[None] for value in fit._estimate.parameters)
    fit, plan = _prepared(fit), tuple(zip(names, _SLICES[len(names)], strict=True))
    return _in_slices(plan, fit, _search(fit, _nested_block, plan, root))


@functools.partial(jax.jit, static_argnums=0)
def _in_slices(plan: _Plan, fit: Solution, ranges: list[Range]) -> Point:
    held = fit.fixed
    for (name, count), found in zip(plan, ranges, strict=True):
        found = _moving(fit._problem, name, found, fit.data, held, fit.loglik)
        held = fit._model_type._holding(held, name, found.slices(count, exact=name == plan[-1][0]))
    values = jnp.stack(jnp.broadcast_arrays(*(held[name] for name in fit._names)))
    values = values.reshape(len(values), -1, *fit.batch_shape)
    # A slice between two pieces of the region is empty.
    empty = jnp.isnan(values).any(axis=0, keepdims=True)
    return tuple(jnp.where(empty, jnp.stack(fit._estimate.parameters)[:, None], values))
