"""Integrating a peaked density of up to three coordinates, on a grid that follows it.

The grid is nested. Its outer line runs along the widest axis at the mode. At each node of a line,
the rest is climbed and scaled again, so that the inner lines cross even a thin and curved ridge.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair, Values
from hbjax._numerics.elementary import epsilon, product
from hbjax._runtime import while_loop
from hbjax._solver import Factors, newton

Density: TypeAlias = Callable[[Array], Array]  # its logarithm, up to a constant
# Node u of a line lies 1.5 sinh(u) standard deviations out: close near the mode, and up to 25 away.
_SCALE = 1.5
_REACH = 3.5
_NEGLIGIBLE = 25.0  # a line whose best log-density is this far down is not climbed further
_SETTLED = 1e-3  # twice the gain left to a climb, which then takes its last step unseen
_OUTER_STEPS = 300
_INNER_STEPS = 30
# At a flat top, curvature says nothing of the width: of a coordinate, and of a line among its like.
_WIDEST = 10.0
_WIDEST_INNER = 4.0


class Rule(NamedTuple):
    """Nodes in standard deviations, and the logarithms of their weights."""

    nodes: Values
    logs: Values

    @classmethod
    def hermite(cls, count: int) -> Self:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return cls(nodes, np.log(weights) + nodes**2 / 2)

    @classmethod
    def stretched(cls, count: int, places: Array | None = None) -> Self:
        """The trapezoid rule in u; or its nodes at any `places`, counted from 0."""
        step = 2 * _REACH / (count - 1)
        xp = np if places is None else jnp
        u = (np.arange(count) if places is None else places) * step - _REACH
        return cls(_SCALE * xp.sinh(u), xp.log(_SCALE * step * xp.cosh(u)))


class _Climb(NamedTuple):
    at: tuple[Array, ...]
    optimizer: Any
    curvature: Array  # at the best point so far
    gain: Array  # that Newton's method expects from there
    steps: Array


def _climb(density: Density, x: Array, axes: Array, floor: Array | float, most: int) -> Pair:
    """The best point in the span of `axes` about x, and the curvature along them."""
    size = axes.shape[1]
    optimizer = newton()
    zero = jnp.zeros((), x.dtype)
    point = lambda at: x + sum(axes[:, i] * at[i] for i in range(size))

    def with_slopes(at: tuple) -> tuple[tuple, tuple]:
        slopes, value = jax.jacfwd(lambda at: (-density(point(at)),) * 2, has_aux=True)(at)
        return slopes, (slopes, value)

    def step(state: _Climb) -> _Climb:
        hessian, (slopes, value) = jax.jacfwd(with_slopes, has_aux=True)(state.at)
        local = {"value": value, "hessian": hessian}
        change, after = optimizer.update(slopes, state.optimizer, state.at, **local)
        ahead = Factors.of(hessian, [jnp.asarray(True)] * size).solve(slopes)
        gain = sum(a * b for a, b in zip(slopes, ahead, strict=True))
        best = lambda new, old: jnp.where(after.value == value, new, old)
        at = tuple(a + b for a, b in zip(state.at, change, strict=True))  # type: ignore[arg-type]
        curvature = best(jnp.asarray(hessian), state.curvature)
        return _Climb(at, after, curvature, best(gain, state.gain), state.steps + 1)

    def going(state: _Climb) -> Array:
        matters = 2 * state.gain - state.optimizer.value > floor
        unsettled = state.gain > _SETTLED
        return (state.steps == 0) | (unsettled & matters & (state.steps < most))

    origin = (zero,) * size
    start = _Climb(origin, optimizer.init(origin), jnp.eye(size, dtype=x.dtype), zero, jnp.int32(0))
    end = while_loop(going, step, start)
    settled = end.gain <= _SETTLED
    best = [jnp.where(settled, a, b) for a, b in zip(end.at, end.optimizer.anchor, strict=True)]
    return point(best), jnp.nan_to_num(end.curvature)


def _lower_root(curvature: Array) -> Array:
    """A lower triangular root of the inverse: its first column spans the first marginal."""
    size = len(curvature)
    factors = Factors.of([list(row) for row in curvature[::-1, ::-1]], [jnp.asarray(True)] * size)
    widths = jnp.sqrt(jnp.stack(factors.inverse_pivots)).clip(max=_WIDEST_INNER)
    columns = [jnp.stack(factors.backward(list(unit))) for unit in jnp.diag(widths)]
    return jnp.stack(columns, axis=1)[::-1, ::-1]


class Frame(NamedTuple):
    """A density's mode, its value there, and its principal axes, the widest first."""

    mode: Array
    peak: Array
    axes: Array
    volume: Array  # the logarithm of that of the axes

    @classmethod
    def of(cls, density: Density, candidates: Array) -> Self:
        start = candidates[jnp.argmax(jax.vmap(density)(candidates))]
        identity = jnp.eye(len(start), dtype=start.dtype)
        mode, curvature = _climb(density, start, identity, -np.inf, _OUTER_STEPS)
        curvatures, directions = jnp.linalg.eigh(curvature)
        widths = (abs(curvatures) ** -0.5).clip(max=_WIDEST)
        return cls(mode, density(mode), directions * widths[None], jnp.log(widths).sum())

    def points(self, density: Density, rules: Sequence[Rule]) -> Pair:
        """The nodes, with an axis for each rule, and the logarithms of their weights."""

        def line(x: Array, axes: Array, rules: Sequence[Rule]) -> Pair:
            def at(node: Array, log: Array) -> Pair:
                centre = x + node * axes[:, 0]
                rest = axes[:, 1:]
                if len(rules) == 1:
                    return centre, log
                floor = self.peak - _NEGLIGIBLE
                centre, curvature = _climb(density, centre, rest, floor, _INNER_STEPS)
                root = _lower_root(curvature)
                points, logs = line(centre, product(rest, root), rules[1:])
                return points, logs + log + jnp.log(jnp.diagonal(root)).sum()

            return jax.vmap(at)(*(jnp.asarray(part, x.dtype) for part in rules[0]))

        points, logs = line(self.mode, self.axes, rules)
        return points, logs + self.volume


class Grid(NamedTuple):
    points: Array
    weights: Array  # they sum to 1
    log_total: Array
    blur: Array  # what rounding does to the slopes, over the width of the density

    @classmethod
    def of(cls, points: Array, logs: Array, frame: Frame) -> Self:
        """`logs` are those of the weights times the density over its peak."""
        logs = jnp.where(jnp.isnan(logs), -np.inf, logs)
        masses = jnp.exp(logs - logs.max())
        total = jnp.log(masses.sum()) + logs.max() + frame.peak
        blur = epsilon(logs) * abs(frame.peak) * abs(frame.axes).max() / 10
        return cls(points, masses / masses.sum(), total, blur)

    def error(self) -> Array:
        """A rough bound on the relative error of the total, for the stretched rule."""

        def along(axis: int) -> Array:
            lines = jnp.moveaxis(self.weights, axis, 0)
            # Halving the step of the trapezoid rule squares its error, if the density is smooth.
            coarse = (lines[::2].sum() - lines[1::2].sum()) ** 2
            padded = jnp.pad(lines, [(1, 1)] + [(0, 0)] * (lines.ndim - 1))
            return coarse + jnp.sum(lines * ((padded[:-2] == 0) | (padded[2:] == 0)))

        return functools.reduce(jnp.add, map(along, range(self.weights.ndim)), self.blur)
