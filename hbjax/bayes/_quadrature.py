"""Integrating a peaked density of up to three coordinates, on a grid that follows it.

The grid is nested. Its outer line runs along the widest axis at the mode. At each node of a line,
the density is maximised over the remaining coordinates, and the next line is centred and scaled
there. So the inner lines cross even a thin and curved ridge.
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
_SETTLED = 1e-3  # with less `gain` left than this, a climb ends with one unchecked step
_OUTER_STEPS = 300  # to the mode, which may be far from the start
_INNER_STEPS = 30  # back to the ridge, from a node near it
# At a flat top, the curvature says nothing of the width. So the widths have limits.
_WIDEST = 10.0  # of an axis at the mode, in the coordinates
_WIDEST_INNER = 4.0  # of an inner line, as a multiple of the axis that it follows


class LineRule(NamedTuple):
    """A quadrature rule for one line of the grid: the integral of f is sum(weights f(nodes))."""

    nodes: Values  # in standard deviations
    log_weights: Values

    @classmethod
    def hermite(cls, count: int) -> Self:
        """Gauss-Hermite, which needs few nodes if the density is nearly normal."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        # NumPy's weights include the factor exp(-x**2 / 2), which here is the density's to supply.
        return cls(nodes, np.log(weights) + nodes**2 / 2)

    @classmethod
    def stretched(cls, count: int, places: Array | None = None) -> Self:
        """The trapezoid rule in u, where x = `_SCALE` sinh(u). It reaches far into the tails.

        The nodes are numbered from 0. With `places`, it gives the points at these numbers instead,
        which need not be whole.
        """
        step = 2 * _REACH / (count - 1)
        xp = np if places is None else jnp
        u = (np.arange(count) if places is None else places) * step - _REACH
        return cls(_SCALE * xp.sinh(u), xp.log(_SCALE * step * xp.cosh(u)))


class _Climb(NamedTuple):
    offsets: tuple[Array, ...]  # from the start, along each axis
    optimizer: Any  # its `value` is minus the best log-density so far, found at its `anchor`
    curvature: Array  # at that best point
    gain: Array  # twice the rise that Newton's method expects from there
    steps: Array


def _climb(density: Density, x: Array, axes: Array, floor: Array | float, most_steps: int) -> Pair:
    """The highest point that can be reached from `x` along `axes`, and the curvature along them.

    The climb is given up if the log-density has no prospect of passing `floor`.
    """
    size = axes.shape[1]
    newtons_method = newton()
    zero = jnp.zeros((), x.dtype)
    point_at = lambda offsets: x + sum(axes[:, i] * offsets[i] for i in range(size))

    # Each function returns its result twice, so one pass yields the value, slopes and Hessian.
    def loss_twice(offsets: tuple) -> Pair:
        loss = -density(point_at(offsets))
        return loss, loss

    def slopes_twice(offsets: tuple) -> tuple[tuple, tuple]:
        slopes, loss = jax.jacfwd(loss_twice, has_aux=True)(offsets)
        return slopes, (slopes, loss)

    def step(state: _Climb) -> _Climb:
        hessian, (slopes, loss) = jax.jacfwd(slopes_twice, has_aux=True)(state.offsets)
        local = {"value": loss, "hessian": hessian}
        change, optimizer = newtons_method.update(slopes, state.optimizer, state.offsets, **local)
        full_step = Factors.of(hessian, [jnp.asarray(True)] * size).solve(slopes)
        gain = sum(a * b for a, b in zip(slopes, full_step, strict=True))
        if_accepted = lambda new, old: jnp.where(optimizer.value == loss, new, old)
        offsets = tuple(a + b for a, b in zip(state.offsets, change, strict=True))  # type: ignore[arg-type]
        curvature = if_accepted(jnp.asarray(hessian), state.curvature)
        return _Climb(offsets, optimizer, curvature, if_accepted(gain, state.gain), state.steps + 1)

    def going(state: _Climb) -> Array:
        may_pass_floor = 2 * state.gain - state.optimizer.value > floor
        unsettled = state.gain > _SETTLED
        return (state.steps == 0) | (unsettled & may_pass_floor & (state.steps < most_steps))

    origin = (zero,) * size
    optimizer = newtons_method.init(origin)
    start = _Climb(origin, optimizer, jnp.eye(size, dtype=x.dtype), zero, jnp.int32(0))
    end = while_loop(going, step, start)
    settled = end.gain <= _SETTLED
    choices = zip(end.offsets, end.optimizer.anchor, strict=True)
    best = [jnp.where(settled, unchecked, checked) for unchecked, checked in choices]
    return point_at(best), jnp.nan_to_num(end.curvature)


def _lower_root(curvature: Array) -> Array:
    """The lower triangular L with L L' = inverse(curvature).

    Its first column spans the marginal of the first coordinate, as the next line of the grid must.
    """
    size = len(curvature)
    # Factoring in reverse order makes the root of the inverse lower triangular, and not upper.
    factors = Factors.of([list(row) for row in curvature[::-1, ::-1]], [jnp.asarray(True)] * size)
    widths = jnp.sqrt(jnp.stack(factors.inverse_pivots)).clip(max=_WIDEST_INNER)
    columns = [jnp.stack(factors.backward(list(unit))) for unit in jnp.diag(widths)]
    return jnp.stack(columns, axis=1)[::-1, ::-1]


class Frame(NamedTuple):
    """Where a density lies: the centre and the axes of its grid."""

    mode: Array
    peak: Array  # the log-density at the mode
    axes: Array  # principal axes as columns, each one standard deviation long; the widest first
    log_volume: Array  # of the box that the axes span

    @classmethod
    def of(cls, density: Density, candidates: Array) -> Self:
        """Climb to the mode from the best of the `candidates`."""
        start = candidates[jnp.argmax(jax.vmap(density)(candidates))]
        identity = jnp.eye(len(start), dtype=start.dtype)
        mode, curvature = _climb(density, start, identity, -np.inf, _OUTER_STEPS)
        curvatures, directions = jnp.linalg.eigh(curvature)
        widths = (abs(curvatures) ** -0.5).clip(max=_WIDEST)
        return cls(mode, density(mode), directions * widths[None], jnp.log(widths).sum())

    def points(self, density: Density, rules: Sequence[LineRule]) -> Pair:
        """The nodes, with an array axis for each rule, and the logarithms of their weights."""

        def line(x: Array, axes: Array, rules: Sequence[LineRule]) -> Pair:
            """The nodes on the line through `x` along the first axis, each with its inner lines."""

            def at_node(node: Array, log_weight: Array) -> Pair:
                centre = x + node * axes[:, 0]
                inner_axes = axes[:, 1:]
                if len(rules) == 1:
                    return centre, log_weight
                floor = self.peak - _NEGLIGIBLE
                centre, curvature = _climb(density, centre, inner_axes, floor, _INNER_STEPS)
                root = _lower_root(curvature)
                points, inner_logs = line(centre, product(inner_axes, root), rules[1:])
                # Scaling the inner axes by `root` scales the weights by its determinant.
                return points, inner_logs + log_weight + jnp.log(jnp.diagonal(root)).sum()

            return jax.vmap(at_node)(*(jnp.asarray(part, x.dtype) for part in rules[0]))

        points, log_weights = line(self.mode, self.axes, rules)
        return points, log_weights + self.log_volume


class WeightedGrid(NamedTuple):
    """A density as points with weights, so that a mean is a weighted sum."""

    points: Array  # an array axis for each line, and the coordinates on the last
    weights: Array  # they sum to 1
    log_total: Array  # of the density's integral, which for a posterior is the evidence
    rounding_error: Array  # what rounding does to the slopes, over the width of the density

    @classmethod
    def of(cls, points: Array, log_masses: Array, frame: Frame) -> Self:
        """A node's mass is its rule's weight, times the density there as a share of the peak."""
        log_masses = jnp.where(jnp.isnan(log_masses), -np.inf, log_masses)
        masses = jnp.exp(log_masses - log_masses.max())
        log_total = jnp.log(masses.sum()) + log_masses.max() + frame.peak
        rounding_error = epsilon(log_masses) * abs(frame.peak) * abs(frame.axes).max() / 10
        return cls(points, masses / masses.sum(), log_total, rounding_error)

    def error(self) -> Array:
        """A rough bound on the relative error of the total, for the stretched rule."""

        def along(axis: int) -> Array:
            lines = jnp.moveaxis(self.weights, axis, 0)
            # The even nodes and the odd ones are two rules of twice the step. Halving the step of
            # the trapezoid rule squares its error, if the density is smooth.
            of_step = (lines[::2].sum() - lines[1::2].sum()) ** 2
            # It is not smooth where it is cut off, by the end of the grid or by a weight of 0.
            padded = jnp.pad(lines, [(1, 1)] + [(0, 0)] * (lines.ndim - 1))
            at_an_edge = (padded[:-2] == 0) | (padded[2:] == 0)
            return of_step + jnp.sum(lines * at_an_edge)

        return functools.reduce(jnp.add, map(along, range(self.weights.ndim)), self.rounding_error)
