"""Weights on a fixed set of nodes that reproduce any sum of a smooth function over trial indices.

Every log-likelihood here is a weighted sum of g(m) over indices m, with g analytic in log m.
Low indices are nodes themselves. Above them, g is interpolated on panels of equal width in log m,
so that a point, or a run of any length, becomes weights on the nodes. A million times of up to
1e15 then cost the solver a few hundred rows, and the sum is unchanged to rounding error.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from hbjax._core.checks import namespace
from hbjax._core.types import Pair, Values
from hbjax._numerics.gamma import bernoulli
from hbjax._runtime import scan

# No panel resolves a power above 16, so a fine grid keeps more indices exact. With powers of two, a
# data set has the same nodes whether or not its grid ends at its own times.
_HEAD = 32
_FINE_HEAD = 256
# The singularities of a harmonic term lie pi away from the real axis of log m, so 20 nodes on a
# panel of width 2 converge as 6.4**-20. An exponent brings them closer, and needs finer panels.
ORDER = 20
_WIDTH = 2.0
_FINE_WIDTH = 0.5
# The terms of Euler-Maclaurin's formula, which turn an integral past the head into a sum.
_CORRECTIONS = 5
_MOST_LISTED = 2**13  # the highest index for which `_interpolation` makes its table


class _Operators(NamedTuple):
    nodes: np.ndarray  # (panels, ORDER)
    from_moments: np.ndarray  # Chebyshev moments to weights on a panel's nodes
    whole: np.ndarray  # (panels, ORDER): the integral over each panel
    partial: np.ndarray  # (panels, ORDER, ORDER): the sum from a panel's start to each node
    opening: np.ndarray  # (ORDER,): Euler-Maclaurin's correction where the panels begin


@functools.cache
def _operators(head: int, panels: int, width: float) -> _Operators:
    """The constant matrices of a grid. Each acts on the values of g at one panel's nodes."""
    # A panel has the coordinate x from -1 to 1, which is linear in log m.
    x = chebyshev.chebpts1(ORDER)
    nodes = head * np.exp(width * (np.arange(panels)[:, None] + (x + 1) / 2))
    from_moments = np.linalg.inv(chebyshev.chebvander(x, ORDER - 1))
    # The integral and the derivative in log m.
    primitive = chebyshev.chebint(from_moments, lbnd=-1) * (width / 2)
    slope = chebyshev.chebvander(x, ORDER - 2) @ chebyshev.chebder(from_moments) * (2 / width)

    # By Euler-Maclaurin's formula, the sum of g below m is a constant, plus its integral up to m,
    # plus the correction -g(m) / 2 + the sum of B_2k / (2k)! g^(2k - 1)(m).
    with np.errstate(under="ignore"):
        derivative = slope[None] / nodes[:, :, None]  # in m
        correction = np.broadcast_to(-0.5 * np.eye(ORDER), derivative.shape)
        odd_derivative = derivative
        for k in range(1, _CORRECTIONS + 1):
            coefficient = float(bernoulli(2 * k)) / math.factorial(2 * k)
            correction = correction + coefficient * odd_derivative
            odd_derivative = derivative @ derivative @ odd_derivative

    whole = primitive.sum(axis=0) * nodes  # dm = m d log m
    partial = (chebyshev.chebvander(x, ORDER) @ primitive) * nodes[:, None, :] + correction
    opening = (-1.0) ** np.arange(ORDER) @ from_moments @ correction[0]  # at x = -1
    return _Operators(nodes, from_moments, whole, partial, opening)


@functools.cache
def _interpolation(head: int, panels: int, width: float) -> np.ndarray:
    """The weights on the nodes that stand for each whole number: (number, panels, ORDER)."""
    grid = Grid(head, panels, width)
    m = np.arange(math.ceil(grid.top) + 1)
    panel, x = grid._locate(m)
    terms = chebyshev.chebvander(x, ORDER - 1)
    table = np.zeros((len(m), panels, ORDER))
    table[m, panel] = terms @ _operators(head, panels, width).from_moments
    return table


def _matmul(subscripts: str, constant: np.ndarray, array: Array) -> Array:
    # A GPU would otherwise multiply float32 at reduced precision.
    return jnp.einsum(subscripts, jnp.asarray(constant, array.dtype), array, precision="highest")


def suffix_sums(values: Array) -> Array:
    """For each position, the sum of the entries after it."""
    return jnp.append(lax.cumsum(values[1:], reverse=True), jnp.zeros_like(values[:1]))


class Grid(NamedTuple):
    """The nodes 0, ..., head - 1, and then `panels` panels of `ORDER` nodes each."""

    head: int
    panels: int = 0
    width: float = _WIDTH

    @classmethod
    def covering(cls, extent: float, dtype: np.dtype, fine: bool = False) -> Self:
        """A grid for indices up to `extent`, which is capped just below the largest float."""
        head, width = (_FINE_HEAD, _FINE_WIDTH) if fine else (_HEAD, _WIDTH)
        if extent <= head + _HEAD:
            return cls(max(int(extent), 1))
        extent = min(extent, float(np.finfo(dtype).max) * 1e-4)
        return cls(head, math.ceil(math.log(extent / head) / width), width)

    @property
    def size(self) -> int:
        return self.head + self.panels * ORDER

    @property
    def top(self) -> float:
        """The longest run that the grid holds."""
        return self.head * math.exp(self.panels * self.width)

    def nodes(self, dtype: np.dtype) -> Array:
        far = _operators(*self).nodes.ravel() if self.panels else np.empty(0)
        return jnp.asarray(np.concatenate([np.arange(self.head), far]), dtype)

    def _locate(self, m: Values) -> Pair:
        """The panel of each index, and its place there from -1 to 1."""
        xp = namespace(m)
        position = xp.log(xp.maximum(m, self.head) / self.head) / self.width
        panel = xp.clip(xp.floor(position), 0, self.panels - 1)
        return panel.astype(np.int32), xp.minimum(2 * (position - panel) - 1, 1)

    def rows_used(self, last: Array) -> Array:
        """How many leading nodes can carry weight when no index exceeds `last`."""
        near = jnp.minimum(last + 1, self.head).astype(np.int32)
        if not self.panels:
            return near
        far = self.head + ORDER * (self._locate(last + 1)[0] + 1)
        return jnp.where(last < self.head, near, far)

    def _spread(self, m: Array, weights: Array) -> Array:
        """The weights on the panels' nodes, (panels, ORDER), for the sum of weights * g(m)."""
        if self.top <= min(4 * len(m), _MOST_LISTED):  # so crowded that a table of all is quicker
            table = _interpolation(*self)
            totals = Grid(len(table))._bins(jnp.minimum(m, len(table) - 1), weights)[:-1]
            return _matmul("mpj,m->pj", table, totals)
        panel, x = self._locate(lax.stop_gradient(m))

        # Each panel's sums of weights * T_j(x), by the recursion T_(j+1) = 2 x T_j - T_(j-1).
        def next_order(terms: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            before, term = terms
            moment = jnp.zeros(self.panels, weights.dtype).at[panel].add(term)
            return (term, 2 * x * term - before), moment

        moments = scan(next_order, (weights * x, weights), length=ORDER)[1]
        return _matmul("ij,ip->pj", _operators(*self).from_moments, moments)

    def _bins(self, m: Array, weights: Array) -> Array:
        """Total weight at 0, ..., head - 1, and then at or above head."""
        slot = jnp.clip(m, 0, self.head).astype(np.int32)
        return jnp.zeros(self.head + 1, weights.dtype).at[slot].add(weights)

    def points(self, m: Array, weights: Array) -> Array:
        """Node weights for the sum of weights * g(m)."""
        near = self._bins(m, weights)[:-1]
        if not self.panels:
            return near
        return jnp.append(near, self._spread(m, jnp.where(m >= self.head, weights, 0.0)))

    def runs(self, ends: Array, weights: Array) -> Array:
        """Node weights for the sum of weights * (g(0) + ... + g(ends - 1))."""
        near = suffix_sums(self._bins(ends, weights))[:-1]
        if not self.panels:
            return near
        operators = _operators(*self)
        weights = jnp.where(ends > self.head, weights, 0.0)
        ending = jnp.zeros(self.panels, weights.dtype).at[self._locate(ends)[0]].add(weights)
        # A run has a part of the panel in which it ends, and the whole of each panel before that.
        far = _matmul("pkj,pk->pj", operators.partial, self._spread(ends, weights))
        far += suffix_sums(ending)[:, None] * operators.whole.astype(weights.dtype)
        far = far.at[0].add(-ending.sum() * operators.opening.astype(far.dtype))
        return jnp.append(near, far)

    def cumulate(self, values: Array) -> Array:
        """From g at the nodes, g(0) + ... + g(m - 1) at each node m."""
        near = jnp.append(jnp.zeros_like(values[:1]), jnp.cumsum(values[: self.head]))
        if not self.panels:
            return near[:-1]
        operators = _operators(*self)
        far = values[self.head :].reshape(self.panels, ORDER)
        # The sum up to each panel's start, and then the sum from there to each of its nodes.
        before = jnp.cumsum(_matmul("pj,pj->p", operators.whole, far))
        before = jnp.append(jnp.zeros_like(before[:1]), before[:-1])
        before += near[-1] - _matmul("j,j->", operators.opening, far[0])
        within = _matmul("pkj,pj->pk", operators.partial, far)
        return jnp.append(near[:-1], before[:, None] + within)

    def interpolate(self, values: Array, m: Array) -> Array:
        """From a function's values at the nodes, its values at the whole numbers `m`."""
        near = values[jnp.clip(m, 0, self.head - 1).astype(np.int32)]
        if not self.panels:
            return near
        panel, x = self._locate(m)
        far = values[self.head :].reshape(self.panels, ORDER)
        series = _matmul("ij,pj->pi", _operators(*self).from_moments, far)[panel]
        # The Chebyshev polynomial T_j(x) is cos(j arccos x).
        angles = jnp.arccos(x)[:, None] * jnp.arange(ORDER, dtype=x.dtype)[None]
        return jnp.where(m < self.head, near, jnp.sum(series * jnp.cos(angles), axis=1))
