"""The harmonic surface of short tables, where every data set has the same few indices.

The odds are then linear in an index that all share, so the sums over rows are small matrix
products. That takes a third of the passes over memory that a loop over rows does.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._likelihoods.bernoulli import outcomes
from hbjax._likelihoods.hazard.odds import Power
from hbjax._likelihoods.hazard.surface import FIRST_DOUBLING, HazardSurface
from hbjax._numerics.derivatives import directional, expand
from hbjax._numerics.elementary import product
from hbjax._runtime import cond
from hbjax._solver import Point

# Longer tables are better served by the loop, which stops at the last row in use.
LONGEST_TABLE = 128


def _weighted(weights: np.ndarray, rows: Array) -> Array:
    return product(jnp.asarray(weights, rows.dtype), rows)


class TableSurface(HazardSurface):
    """The odds at index m are a + rise m, with rise = b / last."""

    @property
    def _indices(self) -> np.ndarray:
        return np.arange(float(self.head))

    def _odds(self, a: Array, b: Array) -> Array:
        """At every index, on a new first axis; `b` is the rise for one index."""
        index = self._indices.reshape(-1, *[1] * jnp.ndim(b))
        return a[None] + jnp.asarray(index, a.dtype) * b[None]

    def _intercept_and_rise(self, coefficients: Point) -> tuple[Array, Array]:
        a, b, _ = self._line(coefficients)
        return a, b / self.last

    def loglik(self, x: Point, count: Array) -> Array:
        def total() -> Array:
            odds = self._odds(*self._intercept_and_rise(self.coefficients(x)))
            return _weighted(np.ones(self.head), outcomes(odds, *self.columns[1:]))

        return cond(count > 0, total, lambda: jnp.zeros_like(self.last))

    def _along_tangents(self, centre: Point, slopes: Point, count: Array) -> tuple[Point, Point]:
        odds = self._odds(*self._intercept_and_rise(centre))
        _, (first,), (second,) = expand(lambda at: -outcomes(*at, *self.columns[1:]), (odds,))
        # The odds move by da + m d(rise), so only sums of m**j times a row's derivative are needed.
        powers = self._indices[None] ** np.arange(3)[:, None]
        in_a, in_rise = _weighted(powers[:2], first)
        in_a_a, in_a_rise, in_rise_rise = _weighted(powers, second)

        # (a, rise) is linear in the coefficients, whatever is fixed. These are its slopes in each.
        moves = [directional(self._intercept_and_rise, centre, i, s) for i, s in enumerate(slopes)]

        def curvature(one: Point, other: Point) -> Array:
            along_a = in_a_a * one[0] + in_a_rise * one[1]
            along_rise = in_a_rise * one[0] + in_rise_rise * one[1]
            return along_a * other[0] + along_rise * other[1]

        upper = tuple(
            itertools.starmap(curvature, itertools.combinations_with_replacement(moves, 2))
        )
        return tuple(in_a * a + in_rise * rise for a, rise in moves), upper

    def _profile_grid(self, power: Power) -> tuple[Array, Array, Array]:
        """The scan of `HazardSurface._profile`, in which u is the rise of one index over 1 + a."""
        _, successes, failures = self.columns
        lowest = math.floor(FIRST_DOUBLING - math.log2(max(self.head - 1, 1)))
        u = np.append(0, 2.0 ** np.arange(lowest, 2))
        rises = np.outer(u, self._indices)
        surplus = _weighted(1 / (1 + rises), failures) - _weighted(rises / (1 + rises), successes)
        a = surplus * (1 / self.scale)[None]
        # Points that only a longer table needs repeat the first, so padding changes no start.
        ladder = jnp.asarray(u[:, None], a.dtype)
        needed = ladder * self.last[None] > 2.0 ** (FIRST_DOUBLING - 1)
        a = jnp.where(needed, a, a[:1])
        b = jnp.where(needed, ladder, 0) * (1 + a)

        def slope(line: tuple[Array, Array]) -> Array:
            odds = self._odds(*line)
            return _weighted(self._indices, (failures - successes * odds) / (odds * (1 + odds)))

        scaled = b * self.last[None]
        return a, scaled, lax.map(slope, (a, b)) * (1 + a + scaled)
