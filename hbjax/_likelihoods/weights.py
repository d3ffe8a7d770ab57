"""What the likelihoods of the models with weights w1 and w2 have in common."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Arrays, Operand
from hbjax._numerics.derivatives import expand, symmetric
from hbjax._numerics.elementary import epsilon, largest_float, near_infinity, times_exp
from hbjax._parametric import space_of
from hbjax._solver import Optimum, Point, Span, Surface
from hbjax.models import Weighted


def unbounded_in_w2(information: Array, model: Weighted, has_first_trial: Array) -> Array:
    """A failure of probability w2 / w carries the information 1 / (w w2), however rare it is."""
    return information.at[1, 1].add(jnp.where((model.w2 == 0) & has_first_trial, np.inf, 0.0))


class LogSpan(Span):
    """Steps are even in log(value - low + unit), and slices too until they near the plateau."""

    _leaves = ("bounds", "domain", "unit", "plateau")
    unit: Array
    plateau: Array

    @classmethod
    def of(cls, like: Array, low: Operand, unit: Operand, high: Operand, plateau: Operand) -> Self:
        low, unit, high, plateau = (jnp.zeros_like(like) + x for x in (low, unit, high, plateau))
        floor = jnp.where(unit > 1e-6, low, low + unit)  # a tiny unit marks an open end
        ends = {"bounds": jnp.stack([floor, high]), "domain": jnp.stack([low, high])}
        return cls._make(**ends, unit=unit, plateau=plateau)

    def above(self, highest: Array) -> Self:
        xp = namespace(highest)
        floor, high = self.bounds
        high = xp.minimum(high, 1e-3 * largest_float(high))
        ceiling = xp.minimum(high, near_infinity(high) * xp.maximum(highest, 1))
        plateau = xp.minimum(self.plateau, ceiling)
        return self._replace(bounds=xp.stack([floor, ceiling]), plateau=plateau)

    def pace(self, value: Array) -> Array:
        return value - self.domain[0] + self.unit

    def moved(self, value: Array, step: Array) -> Array:
        xp = namespace(value, step)
        near = value + self.pace(value) * xp.expm1(step)
        far = times_exp(self.pace(value), step) + (self.domain[0] - self.unit)
        return xp.where(abs(step) < 1, near, far)

    def step(self, value: Array, target: Array) -> Array:
        xp = namespace(value, target)
        before = self.pace(value)
        after = self.pace(target)
        near = abs(after - before) < before / 2
        return xp.where(near, xp.log1p((target - value) / before), xp.log(after) - xp.log(before))

    def usable(self, ends: Array) -> Array:
        xp = namespace(ends)
        return xp.minimum(ends, near_infinity(ends) * xp.maximum(self.plateau, ends[0])[None])

    def between(self, ends: Array, shares: Array) -> Array:
        xp = namespace(ends)
        shift = (self.unit - self.domain[0])[None]
        plateau = self.plateau[None]
        # log(1 + plateau / v) goes as -log v below the plateau, and as 1 / v above it.
        scaled = xp.log1p(plateau / (ends + shift))
        return plateau / xp.expm1((1 - shares) * scaled[:1] + shares * scaled[1:]) - shift


class WeightSurface(Surface):
    """A sum over rows, in coordinates that each map to one coefficient, `unit * expm1(x)`.

    That is linear near the edge at 0, which Newton's method can therefore reach, and logarithmic
    far from it.
    """

    columns: Arrays  # (rows, batch)

    def parameters(self, coefficients: Point) -> Point:
        """The model's parameters, from the coefficients in which the rows are simplest."""
        raise NotImplementedError

    def units(self) -> Point:
        """The size of each coefficient at which its coordinate turns from linear to logarithmic."""
        raise NotImplementedError

    def ceilings(self) -> Point:
        """The largest value of each coefficient."""
        raise NotImplementedError

    def term(self, coefficients: Point, *row: Array) -> Array:
        """One row's share of the log-likelihood."""
        raise NotImplementedError

    def term_about(self, centre: Point, *row: Array) -> Callable[[Point], Array]:
        """A function with the first two derivatives of `term` at `centre`."""
        return lambda at: self.term(at, *row)

    @jax.jit
    def gain(self, new: Point, old: Point) -> Array:
        of_row = functools.partial(self.row_gain, new, old)
        return self.sum_rows(of_row, self.columns, self.rows.max())

    def row_gain(self, new: Point, old: Point, *row: Array) -> Array:
        """One row's share of `gain`."""
        raise NotImplementedError

    @jax.jit  # so that it is traced once
    def coefficients(self, x: Point) -> Point:
        # At the upper end, rounding must neither pass the ceiling nor fall just short of it.
        pairs = zip(x, self.units(), strict=True)
        values = (unit * jnp.expm1(at) for at, unit in pairs)
        near = 1 - 4 * epsilon(self.scale)
        snap = lambda value, top: jnp.where(value >= near * top, top, value)
        return tuple(map(snap, values, self.ceilings()))

    def coordinates(self, coefficients: Point) -> Point:
        """The inverse of `coefficients`."""
        return tuple(map(jnp.log1p, map(jnp.divide, coefficients, self.units())))

    @jax.jit
    def bounds(self) -> tuple[Point, Point]:
        upper = self.coordinates(self.ceilings())
        return tuple(map(jnp.zeros_like, upper)), upper

    def loglik(self, x: Point, count: Array) -> Array:
        coefficients = self.coefficients(x)
        return self.sum_rows(lambda *row: self.term(coefficients, *row), self.columns, count)

    def _along_tangents(self, centre: Point, slopes: Point, count: Array) -> tuple[Point, Point]:
        """The gradient and the Hessian's upper triangle, in coefficients of the units `slopes`."""

        # Differentiating in these units keeps each row's terms of order 1.
        def of_row(*row: Array) -> tuple[Point, Point]:
            term = self.term_about(centre, *row)
            return expand(lambda at: -term(at), centre, slopes)[1:]

        return self.sum_rows(of_row, self.columns, count)

    def derivatives(self, x: Point, count: Array) -> tuple[Point, tuple[Point, ...]]:
        centre = self.coefficients(x)
        slopes = tuple(c + unit for c, unit in zip(centre, self.units(), strict=True))
        gradient, upper = self._along_tangents(centre, slopes, count) if x else ((), ())
        # expm1 has equal first and second derivatives, so the chart's curvature adds the gradient.
        hessian = [list(row) for row in symmetric(upper, len(x))]
        for i, slope in enumerate(gradient):
            hessian[i][i] += slope
        return gradient, tuple(map(tuple, hessian))

    def parameters_at(self, x: Point) -> Point:
        return self.parameters(self.coefficients(x))

    def enter(self, start: Point) -> tuple[Self, Point]:
        return self, self.coordinates(start)

    def holding(self, name: str, value: Array, near: Point) -> Self:
        return self._replace(fixed=space_of(Weighted).holding(self.fixed, name, value))

    def span(self, name: str, best: Optimum) -> LogSpan:
        top = self.fixed.get("w", np.inf)
        tiny = 1 / near_infinity(self.scale)
        unit = 0.01 if name == "w2" else tiny
        return LogSpan.of(self.scale, 0.0, unit, top, self.plateau(name))

    def plateau(self, name: str) -> Operand:
        """Past this, the likelihood levels off as the reciprocal of a weight."""
        raise NotImplementedError
