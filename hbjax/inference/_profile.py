"""The likelihood-ratio region of a fit: its range in each parameter, and models on its edge.

The region may be bent, or in pieces. Each piece holds a local maximum or a limit, so a range is
searched outward from the outermost of those. The edge is found by slices: one parameter is
stepped through its range, then the next through its range in that slice, and so on.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax.data import Data
from hbjax.inference._batch import over_datasets
from hbjax.inference._crossing import crossing
from hbjax.inference._estimate import Problem, estimate
from hbjax.inference._rounding import refined, value_noise
from hbjax.inference._solver import Extent, Method, Summit, covariance_matrix, maximise, survey
from hbjax.inference._status import Status
from hbjax.inference._surface import Point, Surface, holding, huge
from hbjax.special._elementary import epsilon, is_double, largest_float, log_ratio, times_exp

if TYPE_CHECKING:
    from hbjax.inference._result import Fit

# Slices of each parameter, for 1, 2 and 3 free ones. They miss an extreme by at most 0.03% and
# 0.4% of the half-width of an elliptical region in two and in three dimensions.
_SLICES = {1: (65,), 2: (64, 2), 3: (24, 24, 2)}
# The likelihood has one peak in the last of these that is free, given the others.
_ORDER = ("power", "w2", "w1", "alpha")


class Top(NamedTuple):
    """A global maximum, and sqrt(2 fall) at the edge of the region about it."""

    loglik: Array
    parameters: Point
    root: Any

    def fall(self, surface: Surface, loglik: Array, parameters: Point) -> Array:
        noise = value_noise(self.loglik - surface.cancelled)
        by_rows = lambda: surface.gain(self.parameters, parameters)
        return refined(self.loglik - loglik, noise, by_rows)

    def fall_to(self, surface: Surface, summit: Summit) -> Array:
        fall = self.fall(surface, summit.loglik, summit.parameters)
        return jnp.where(summit.status <= Status.DEGENERATE, fall, np.inf)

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
    shift: Array  # slices are even in log((value + shift) / (value + shift + plateau))
    plateau: Array

    def slices(self, count: int, exact: bool) -> Array:
        """Values that crowd toward the ends, as even steps around an ellipse do.

        Unless they are `exact`, they stop just short of an end where the slice is a single point.
        """
        angles = np.linspace(0, 1, count) if exact else (np.arange(count) + 0.5) / count
        shares = jnp.asarray((1 - np.cos(np.pi * angles)) / 2, self.ends.dtype)
        shares = shares.reshape(-1, *[1] * self.shift.ndim)
        shift, plateau = self.shift[None], self.plateau[None]
        depths = jnp.log1p(plateau / (self.ends + shift))
        values = plateau / jnp.expm1((1 - shares) * depths[:1] + shares * depths[1:]) - shift
        values = jnp.clip(values, self.ends[:1], self.ends[1:])
        outer = jnp.where(self.at_end | exact, self.ends, jnp.stack([values[0], values[-1]]))
        return jnp.concatenate([outer[:1], values[1:-1], outer[1:]])


def _survey(surface: Surface, top: Top) -> tuple[Summit, Extent]:
    inside = lambda summit: top.fall_to(surface, summit) <= top.root**2 / 2
    return survey(surface, Method(), inside)


def _range(surface: Surface, name: str, top: Top, best: Summit, extent: Extent) -> Range:
    position = surface.names.index(name)
    found = extent.lowest[position] <= extent.highest[position]
    low, unit, high = (jnp.zeros_like(top.loglik) + x for x in surface.span(name))
    peaks = jnp.stack([extent.lowest[position], extent.highest[position]])
    peaks = jnp.where(found[None], peaks, (low + unit)[None])
    ceiling = jnp.minimum(huge(low) * jnp.maximum(peaks[1], 1), 1e-3 * largest_float(low))
    ceiling = jnp.minimum(high, ceiling)
    # The open end of w1 is approached to within `unit`.
    floor = jnp.where(unit > 1e-6, low, low + unit) if name == "w1" else low
    error = jnp.sqrt(covariance_matrix(best)[..., position, position])

    def end(side: Array, peak: Array, bound: Array) -> tuple[Array, Array]:
        peak = jnp.clip(peak, floor, ceiling)
        size = peak - low + unit

        def value_at(distance: Array) -> Array:
            near = peak + size * jnp.expm1(side * distance)
            far = times_exp(size, side * distance) + (low - unit)
            return jnp.clip(jnp.where(distance < 1, near, far), floor, ceiling)

        def fall_at(distance: Array) -> Array:
            return top.fall_to(
                surface, maximise(surface.holding(name, value_at(distance)), Method())
            )

        known = (error > 0) & (peak == best.parameters[position])
        first = jnp.where(known, jnp.minimum(top.root * error / size, 2.0), 1.0)
        room = jnp.where(found, side * log_ratio(bound - low + unit, size), 0.0)
        distance = crossing(fall_at, top.root, first, room, top.tolerance)
        return jnp.where(distance == np.inf, bound, value_at(distance)), distance == np.inf

    sides = jnp.asarray([-1.0, 1.0], low.dtype)
    ends, at_end = lax.map(lambda row: end(*row), (sides, peaks, jnp.stack([floor, ceiling])))
    limits = jnp.where(at_end, jnp.stack([low, high + (np.inf if name == "power" else 0)]), ends)
    ends, limits = (jnp.where(found[None], x, np.nan) for x in (ends, limits))
    plateau = jnp.minimum(surface.plateau(name), ceiling)
    # An infinite end gets a stand-in that leaves the laws room to compute.
    ends = jnp.minimum(ends, huge(low) * jnp.maximum(plateau, ends[0])[None])
    return Range(ends, limits, at_end, unit - low, plateau)


def _batch_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _ranges_block(settings: tuple[Problem, tuple[str, ...]], data: Data, extras: Any) -> Any:
    (problem, names), (fixed, top) = settings, extras
    surface = problem.surface(data, fixed)
    maxima = _survey(surface, top)
    return _batch_first([_range(surface, name, top, *maxima) for name in names])


def _nested_ranges(surface: Surface, plan: tuple[tuple[str, int], ...], top: Top) -> list[Range]:
    """The range of the first parameter, those of the second in each of its slices, and so on."""
    (name, count), *rest = plan
    own = _range(surface, name, top, *_survey(surface, top))
    if not rest:
        return [own]
    inner = lambda value: _nested_ranges(surface.holding(name, value), tuple(rest), top)
    return [own, *lax.map(inner, own.slices(count, exact=False))]


def _nested_block(settings: tuple[Problem, Any], data: Data, extras: Any) -> Any:
    (problem, plan), (fixed, top) = settings, extras
    return _batch_first(_nested_ranges(problem.surface(data, fixed), plan, top))


def _search(fit: "Fit", kernel: Callable[..., Any], plan: Any, root: float) -> list[Range]:
    """The ranges that `kernel` finds, on the axes (end, outer slices, batch)."""
    frozen, problem, rank = lax.stop_gradient(fit), fit._problem, len(fit.batch_shape)
    top = Top(frozen.loglik, frozen._estimate.parameters, np.asarray(root, fit.loglik.dtype))
    found = over_datasets(kernel, (problem, plan), problem.rows, frozen.data, (frozen.fixed, top))
    return _arrange(found, rank)


@functools.partial(jax.jit, static_argnums=1)
def _arrange(ranges: list[Range], rank: int) -> list[Range]:
    # Later slices come first, so that each level broadcasts against the one before.
    def turn(leaf: Array) -> Array:
        return leaf.transpose(*reversed(range(rank, leaf.ndim)), *range(rank))

    return jax.tree.map(turn, ranges)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moving(problem: Problem, name: str, found: Range, data: Data, fixed: Any, top: Array) -> Range:
    """`found`, with the derivatives that keep its ends on the edge of the region."""
    return found


@_moving.defjvp
def _moving_jvp(problem: Problem, name: str, primals: Any, tangents: Any) -> tuple[Range, Range]:
    found, (_, data, fixed, top) = _moving(problem, name, *primals), primals
    usable = ~jnp.isnan(found.ends) & ~found.at_end
    # An end that does not move is replaced by one whose derivatives are harmless.
    ends = jnp.where(usable, found.ends, np.nan)

    def above_top(value: Array, data: Data, fixed: Any, top: Array) -> Array:
        loglik = estimate(problem, data, holding(fixed, name, value)).loglik
        return loglik - jnp.broadcast_to(top, loglik.shape)

    along = lambda value: above_top(value, data, fixed, top)
    slope = jax.jvp(along, (ends,), (jnp.ones_like(ends),))[1]
    push = jax.jvp(functools.partial(above_top, ends), primals[1:], tangents[1:])[1]
    moved = jnp.where(usable, -push, 0.0) / jnp.where(usable, slope, 1.0)
    if name in ("w1", "w2") and "w" in fixed:  # the domain ends at w
        at_total = jnp.stack([jnp.zeros_like(usable[0]), found.at_end[1]])
        moved += jnp.where(at_total, jnp.broadcast_to(tangents[2]["w"], moved.shape), 0.0)
    return found, tangents[0]._replace(ends=moved, limits=moved)


def _prepared(fit: "Fit") -> "Fit":
    """The fit without labels, and with its finite stand-in for a fixed w that is infinite."""
    fixed = dict(fit.fixed)
    if "w" in fixed:
        total, fitted = jnp.broadcast_arrays(fixed["w"], lax.stop_gradient(fit.model.w))
        fixed["w"] = jnp.where(total == np.inf, fitted, total)
    return fit._replace(data=fit.data.with_labels(None), fixed=fixed)


def profile_limits(fit: "Fit", names: tuple[str, ...], root: float) -> dict[str, Any]:
    """The lower and the upper limit of each of these free parameters."""
    if not names:
        return {}
    total, fit = fit.fixed.get("w"), _prepared(fit)
    return _limits_of(names, fit, total, _search(fit, _ranges_block, names, root))


@functools.partial(jax.jit, static_argnums=0)
def _limits_of(names: tuple[str, ...], fit: "Fit", total: Any, ranges: list[Range]) -> Any:
    limits = {}
    for name, found in zip(names, ranges, strict=True):
        ends = _moving(fit._problem, name, found, fit.data, fit.fixed, fit.loglik).limits
        if total is not None and name in ("w1", "w2"):
            ends = jnp.where(jnp.broadcast_to(total == np.inf, ends.shape), np.inf, ends)
        limits[name] = tuple(ends)
    return limits


def edge_models(fit: "Fit", root: float) -> Point:
    """The parameters of models around the edge of the region, on a new first axis."""
    held = set(fit.fixed) | ({"w2"} if "w" in fit.fixed else set())
    names = [name for name in _ORDER if name in fit._names and name not in held]
    if not names:
        return tuple(value[None] for value in fit._estimate.parameters)
    fit, plan = _prepared(fit), tuple(zip(names, _SLICES[len(names)], strict=True))
    return _in_slices(plan, fit, _search(fit, _nested_block, plan, root))


@functools.partial(jax.jit, static_argnums=0)
def _in_slices(plan: tuple[tuple[str, int], ...], fit: "Fit", ranges: list[Range]) -> Point:
    held = fit.fixed
    for (name, count), found in zip(plan, ranges, strict=True):
        found = _moving(fit._problem, name, found, fit.data, held, fit.loglik)
        held = holding(held, name, found.slices(count, exact=name == plan[-1][0]))
    values = jnp.stack(jnp.broadcast_arrays(*(held[name] for name in fit._names)))
    values = values.reshape(len(values), -1, *fit.batch_shape)
    # A slice between two pieces of the region is empty.
    empty = jnp.isnan(values).any(axis=0, keepdims=True)
    return tuple(jnp.where(empty, jnp.stack(fit._estimate.parameters)[:, None], values))
