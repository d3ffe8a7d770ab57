"""The range of each parameter in the likelihood-ratio region, for a block of data sets.

The region holds the models whose log-likelihood has *fallen* from the maximum by at most z**2 / 2.
It may be bent, or in pieces. Each piece holds a local maximum or a limit, so a range is searched
outward from the outermost of those.
"""

import functools
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Arrays, Names, Params
from hbjax._numerics.elementary import epsilon, is_double
from hbjax._runtime import along_first_axis, in_stages, side_by_side, stage, stage_at
from hbjax._solver import (
    Landscape,
    Method,
    Point,
    Span,
    Status,
    Surface,
    crossing,
    global_search,
    refined,
    value_noise,
)
from hbjax.data import Form
from hbjax.inference._estimate import Problem, solve

# The parameters to slice, each with its number of slices.
Plan: TypeAlias = tuple[tuple[str, int], ...]

# Points that a stage takes side by side: gains; and slices, unless their climbs have lanes.
_GAINS = 16
_SLICES = 128


def _gain(_: None, shared: tuple[Surface, Point], parameters: Point) -> Array:
    surface, best = shared
    return surface.gain(best, parameters)


class Region(NamedTuple):
    """The models about a global maximum, up to where sqrt(2 fall) is `root`."""

    loglik: Array
    parameters: Point
    root: Array

    def fall(self, surface: Surface, loglik: Array, parameters: Point) -> Array:
        """How far these models, with this log-likelihood, are below the maximum."""
        noise = value_noise(self.loglik - surface.cancelled)
        highest, noise, _ = namespace(loglik).broadcast_arrays(self.loglik, noise, loglik)
        shared = surface, self.parameters
        by_rows = lambda: stage_at(_gain, None, shared, parameters, lanes=_GAINS)
        return refined(highest - loglik, noise, by_rows)

    @property
    def tolerance(self) -> Array | float:
        """How closely a search can meet `root`."""
        if is_double(self.loglik):
            return 1e-8 + 4 * epsilon(self.loglik) * abs(self.loglik) / self.root
        return 2e-4


class Range(NamedTuple):
    """The values of a parameter in a region; NaN if it is empty. The ends are on a first axis."""

    ends: Array  # finite
    limits: Array  # the same, but the domain's own end, perhaps infinite, where that is reached
    at_end: Array  # whether the range reaches the end of its span
    span: Span

    def slices(self, count: int, exact: bool) -> Array:
        """Values that crowd toward the ends, as even steps around an ellipse do.

        Unless they are `exact`, they stop just short of an end where the slice is a single point.
        """
        xp = namespace(self.ends)
        angles = np.linspace(0, 1, count) if exact else (np.arange(count) + 0.5) / count
        shares = xp.asarray((1 - np.cos(np.pi * angles)) / 2, self.ends.dtype)
        values = self.span.between(self.ends, shares.reshape(-1, *[1] * (self.ends.ndim - 1)))
        values = xp.clip(values, self.ends[:1], self.ends[1:])
        outer = xp.where(self.at_end | exact, self.ends, xp.stack([values[0], values[-1]]))
        return xp.concatenate([outer[:1], values[1:-1], outer[1:]])


def _search_holding(_: None, surface: Surface, point: tuple[Params, Point]) -> Landscape:
    held, near = point
    for name, value in held.items():
        surface = surface.holding(name, value, near)
    return global_search(surface, Method())


class _Slice(NamedTuple):
    """The part of a region in which some more parameters are held, and its peaks."""

    surface: Surface
    region: Region
    held: Params
    found: Landscape

    def holding(self, name: str, value: Array) -> Self:
        """The slice with one more parameter held, and searched for its maximum."""
        held = {**self.held, name: value}
        many = len(held) > 1
        free = len(self.surface.names) - len(self.surface.fixed)
        # Of three parameters, the slices are so many that they repay an optimised program.
        small = not many or free < 3
        lanes = (self.surface._replace(fixed=held).lanes or _SLICES) if many else 1
        point = held, self.found.best.parameters
        found = stage_at(_search_holding, None, self.surface, point, lanes=lanes, small=small)
        return self._replace(held=held, found=found)

    def fall(self) -> Array:
        """How far the best model of the slice is below the region's."""
        best = self.found.best
        fall = self.region.fall(self.surface, best.loglik, best.parameters)
        known = (best.status <= Status.DEGENERATE) | (best.status == Status.NOT_CONVERGED)
        return namespace(fall).where(known, fall, np.inf)

    def _outermost(self, position: int) -> Array:
        """The least and the greatest value of a parameter at a peak in the region."""
        peaks = self.found.peaks
        xp = namespace(self.found.best.loglik)
        falls = self.region.fall(self.surface, peaks.loglik, tuple(peaks.parameters))
        inside = falls <= xp.broadcast_to(self.region.root**2 / 2, falls.shape)
        lowest = xp.where(inside, peaks.lowest[position], np.inf).min(axis=0)
        return xp.stack([lowest, xp.where(inside, peaks.highest[position], -np.inf).max(axis=0)])

    def _end(self, name: str, span: Span, side: Arrays) -> Arrays:
        """The outermost value on one side of a peak, and whether that is the end of the span."""
        sign, peak, bound = side
        position = self.surface.names.index(name)
        xp = namespace(peak)
        best = self.found.best
        value_at = lambda distance: xp.clip(span.moved(peak, sign * distance), *span.bounds)
        fall_at = lambda distance: self.holding(name, value_at(distance)).fall()
        root = xp.broadcast_to(self.region.root, peak.shape)
        error = xp.sqrt(best.covariance_matrix()[..., position, position])
        # The first distance tried is the Wald limit, where the peak is the estimate and has one.
        known = (error > 0) & (peak == best.parameters[position])
        first = xp.where(known, xp.minimum(root * error / span.pace(peak), 2.0), 1.0)
        room = sign * span.step(peak, bound)
        distance = crossing(fall_at, root, first, room, self.region.tolerance)
        return xp.where(distance == np.inf, bound, value_at(distance)), distance == np.inf

    def range_of(self, name: str) -> Range:
        """The least and the greatest value of one parameter in this slice."""
        peaks = self._outermost(self.surface.names.index(name))
        xp = namespace(peaks)
        has_a_peak = (peaks[0] <= peaks[1])[None]
        span = self.found.spans[name].above(xp.where(has_a_peak[0], peaks[1], 0.0))
        # In an empty region there is no room to search.
        peaks = xp.where(has_a_peak, xp.clip(peaks, span.bounds[:1], span.bounds[1:]), span.bounds)
        one = xp.ones_like(peaks[0])
        sides = xp.stack([-one, one]), peaks, span.bounds
        ends, at_end = along_first_axis(functools.partial(self._end, name, span), sides)
        limits = xp.where(at_end, span.domain, ends)
        ends, limits = (xp.where(has_a_peak, values, np.nan) for values in (ends, limits))
        return Range(span.usable(ends), limits, at_end, span)

    def nested_ranges(self, plan: Plan) -> list[Range]:
        """The first parameter's range, those of the second in each of its slices, and so on."""
        name, count = plan[0]
        rest = plan[1:]
        outer = self.range_of(name)
        if not rest:
            return [outer]
        inner = lambda value: self.holding(name, value).nested_ranges(rest)
        return [outer, *along_first_axis(inner, outer.slices(count, exact=False))]


def _whole(problem: Problem, data: Form, fixed: Params, region: Region) -> _Slice:
    """The region itself, as the slice in which nothing more is held."""
    _, surface, found = stage(solve, problem._replace(method=Method()), data, fixed)
    return _Slice(surface, region, {}, found)


def _block_first(ranges: list[Range]) -> list[Range]:
    return jax.tree.map(lambda leaf: namespace(leaf).moveaxis(leaf, -1, 0), ranges)


@in_stages
def ranges_block(settings: tuple[Problem, Names], data: Form, extras: tuple) -> list[Range]:
    """The range of each named parameter."""
    problem, names = settings
    return _block_first(side_by_side(_whole(problem, data, *extras).range_of, names, data))


@in_stages
def nested_block(settings: tuple[Problem, Plan], data: Form, extras: tuple) -> list[Range]:
    """The ranges of `_Slice.nested_ranges`.

    Their axes are (block, end, slices of the latest parameter, ..., slices of the first).
    """
    problem, plan = settings
    return _block_first(_whole(problem, data, *extras).nested_ranges(plan))
