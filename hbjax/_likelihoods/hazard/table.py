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
        powers = self._indices[None] ** np.arange(3)[:, None]
        g0, g1 = _weighted(powers[:2], first)
        h0, h1, h2 = _weighted(powers, second)
        # (a, b) is linear in the coefficients, whatever is fixed.
        moves = [directional(self._intercept_and_rise, centre, i, s) for i, s in enumerate(slopes)]
        pairs = itertools.combinations_with_replacement(moves, 2)
        upper = ((h0 * a + h1 * b) * c + (h1 * a + h2 * b) * d for (a, b), (c, d) in pairs)
        return tuple(g0 * a + g1 * b for a, b in moves), tuple(upper)

    def _profile_grid(self, power: Power) -> tuple[Array, Array, Array]:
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
