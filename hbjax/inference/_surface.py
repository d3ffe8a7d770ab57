"""What the solver needs to know about a likelihood: a box of coordinates, starts and limits.

A surface holds a block of data sets with the batch on the *last* axis of every leaf, so that each
operation is one vectorised loop over the block.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._loops import fori_loop
from hbjax._pytree import Node
from hbjax.special._elementary import epsilon, is_double

Point = tuple[Array, ...]


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian, entry by entry."""

    value: Array
    gradient: Point
    hessian: tuple[Point, ...]


class Limit(NamedTuple):
    """A candidate maximum known in closed form, at or beyond the edge of the box."""

    applies: Any
    decisive: Any  # whether it is known to be the answer, so that no search is needed
    status: Any
    loglik: Any
    parameters: Sequence[Any]
    # Where the way to the limit leaves the box and where it ends, if an interval cannot be
    # searched from `parameters`.
    approach: tuple[Point, ...] = ()


def huge(like: Any) -> float:
    """A weight that stands in for infinity in a fitted model, with room left to compute."""
    return 1e30 if is_double(like) else 1e12


def holding(fixed: dict[str, Array], name: str, value: Array) -> dict[str, Array]:
    """`fixed` with one more parameter. If w is fixed, one weight settles the other."""
    held = {**fixed, name: value}
    if "w" in held and name in ("w1", "w2"):
        total, value = jnp.broadcast_arrays(held.pop("w"), value)
        held["w2" if name == "w1" else "w1"] = total - value
    return held


def directional(fn: Callable[[Point], Any], x: Point, axis: int, unit: Array | None = None) -> Any:
    """The derivative of `fn` in one coordinate, by forward mode, times `unit`."""
    along = lambda value: fn((*x[:axis], value, *x[axis + 1 :]))
    return jax.jvp(along, (x[axis],), (jnp.ones_like(x[axis]) if unit is None else unit,))[1]


def expand(
    fn: Callable[[Point], Array], x: Point, units: Sequence[Any] = ()
) -> tuple[Array, Point, Point]:
    """Value, gradient and upper triangle of the Hessian of an elementwise function."""
    axes, units = range(len(x)), units or [None] * len(x)
    slopes = [lambda y, i=i: directional(fn, y, i, units[i]) for i in axes]
    upper = tuple(directional(slopes[i], x, j, units[j]) for i in axes for j in axes[i:])
    return fn(x), tuple(slope(x) for slope in slopes), upper


def symmetric(upper: Sequence[Array], size: int) -> tuple[Point, ...]:
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    entries = dict(zip(pairs, upper, strict=True))
    return tuple(tuple(entries[min(i, j), max(i, j)] for j in range(size)) for i in range(size))


def sum_rows(fn: Callable[..., Any], columns: Sequence[Array], count: Array) -> Any:
    """The sum of `fn(*row)` over the first `count` rows; later rows must contribute nothing."""

    def row(i: Any) -> list[Array]:
        return jax.tree.map(
            lambda c: lax.dynamic_index_in_dim(c, i, keepdims=False, allow_negative_indices=False),
            list(columns),
        )

    # Each row is fetched a step ahead. Fused into the arithmetic, the fetch stops it vectorising.
    def step(i: Array, state: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
        return jax.tree.map(jnp.add, state[0], fn(*state[1])), row(i + 1)

    fn, first = jax.jit(fn), row(np.int32(0))  # traced once, for the shapes and for the loop
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn, *first))
    return fori_loop(np.int32(0), count, step, (zeros, first))[0]


class Surface(Node):
    """The log-likelihood of a block of data sets, as a sum over rows, on a box of coordinates.

    Each coordinate maps to one coefficient, `unit * expm1(x)`. That is linear near the edge at 0,
    which Newton's method can therefore reach, and logarithmic far from it.
    """

    _static: ClassVar[tuple[str, ...]] = ("names",)
    names: tuple[str, ...]  # the model's parameters
    fixed: dict[str, Array]
    columns: tuple[Array, ...]  # (rows, batch)
    rows: Array  # how many of them each data set uses
    bad: Array
    empty: Array
    scale: Array  # the log-likelihood's curvature is of this order
    cancelled: Any = 0.0  # terms of this size cancel in it, and add to its rounding error

    def units(self) -> Point:
        raise NotImplementedError

    def ceilings(self) -> Point:
        """The largest value of each coefficient."""
        raise NotImplementedError

    def term(self, coefficients: Point, *row: Array) -> Array:
        """One row's share of the log-likelihood."""
        raise NotImplementedError

    def gain(self, new: Point, old: Point) -> Array:
        """The log-likelihood at the parameters `new` less that at `old`.

        Each row's difference is taken before the sum, so it keeps its digits when the two
        log-likelihoods themselves round to one float.
        """
        return sum_rows(
            lambda *row: self.row_gain(new, old, *row), self.columns, jnp.max(self.rows)
        )

    def row_gain(self, new: Point, old: Point, *row: Array) -> Array:
        raise NotImplementedError

    def holding(self, name: str, value: Array) -> Self:
        """The surface of the same data with one more parameter fixed."""
        return self._replace(fixed=holding(self.fixed, name, value))

    def parameters(self, coefficients: Point) -> Point:
        raise NotImplementedError

    def starts(self) -> tuple[Array, Any]:
        """A mask of shape (starts, batch), and a pytree of such arrays that `enter` reads."""
        raise NotImplementedError

    def enter(self, start: Any) -> tuple[Self, Point]:
        """The branch of the surface on which a start lies, and its coefficients."""
        return self, start

    def locate(self, parameters: Point) -> tuple[Self, Point]:
        """The branch on which a model lies, and its coefficients."""
        raise NotImplementedError

    def span(self, name: str) -> tuple[Any, Any, Any]:
        """A parameter's lowest value, the scale on which it leaves that, and its highest."""
        far = huge(self.scale)
        top = self.fixed.get("w", np.inf)
        return 0.0, 0.01 if name == "w2" else 1 / far, top

    def plateau(self, name: str) -> Any:
        """The value of a parameter past which the likelihood levels off as its reciprocal."""
        raise NotImplementedError

    def limits(self) -> list[Limit]:
        """Closed-form candidates; a later one wins a tie."""
        raise NotImplementedError

    def classify(self, coefficients: Point, on_edge: Array) -> Array:
        """The status of a local maximum."""
        raise NotImplementedError

    def coefficients(self, x: Point) -> Point:
        # At the upper end, rounding must neither pass the ceiling nor fall just short of it.
        pairs = zip(x, self.units(), strict=True)
        values = (unit * jnp.expm1(at) for at, unit in pairs)
        near = 1 - 4 * epsilon(self.scale)
        return tuple(
            jnp.where(c >= near * top, top, c)
            for c, top in zip(values, self.ceilings(), strict=True)
        )

    def coordinates(self, coefficients: Point) -> Point:
        return tuple(
            jnp.log1p(c / unit) for unit, c in zip(self.units(), coefficients, strict=True)
        )

    def bounds(self) -> tuple[Point, Point]:
        upper = self.coordinates(self.ceilings())
        return tuple(map(jnp.zeros_like, upper)), upper

    def loglik(self, x: Point, count: Array) -> Array:
        coefficients = self.coefficients(x)
        return sum_rows(lambda *row: self.term(coefficients, *row), self.columns, count)

    def _along_tangents(self, centre: Point, slopes: Point, count: Array) -> tuple[Point, Point]:
        """The gradient and the Hessian's upper triangle, in coefficients of the units `slopes`."""

        # Differentiating in these units keeps each row's terms of order 1.
        def of_row(*row: Array) -> Any:
            return expand(lambda at: -self.term(at, *row), centre, slopes)[1:]

        return sum_rows(of_row, self.columns, count)

    def derivatives(self, x: Point, count: Array) -> tuple[Point, tuple[Point, ...]]:
        """The gradient and the Hessian of minus the log-likelihood, in the coordinates."""
        centre = self.coefficients(x)
        slopes = tuple(c + unit for c, unit in zip(centre, self.units(), strict=True))
        gradient, upper = self._along_tangents(centre, slopes, count) if x else ((), ())
        # expm1 has equal first and second derivatives, so the chart's curvature adds the gradient.
        return gradient, tuple(
            tuple(h + gradient[i] if i == j else h for j, h in enumerate(row))
            for i, row in enumerate(symmetric(upper, len(x)))
        )

    def expansion(self, x: Point, count: Array) -> Expansion:
        return Expansion(-self.loglik(x, count), *self.derivatives(x, count))
