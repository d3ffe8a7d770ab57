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

from hbjax._pytree import Node
from hbjax.special._elementary import is_double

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


def huge(like: Any) -> float:
    """A weight that stands in for infinity in a fitted model, with room left to compute."""
    return 1e30 if is_double(like) else 1e12


def directional(fn: Callable[[Point], Any], x: Point, axis: int) -> Any:
    """The derivative of `fn` in one coordinate, by forward mode."""
    along = lambda value: fn((*x[:axis], value, *x[axis + 1 :]))  # noqa: E731
    return jax.jvp(along, (x[axis],), (jnp.ones_like(x[axis]),))[1]


def expand(fn: Callable[[Point], Array], x: Point) -> tuple[Array, Point, Point]:
    """Value, gradient and upper triangle of the Hessian of an elementwise function."""
    axes = range(len(x))
    slopes = [lambda y, i=i: directional(fn, y, i) for i in axes]
    upper = tuple(directional(slopes[i], x, j) for i in axes for j in axes[i:])
    return fn(x), tuple(slope(x) for slope in slopes), upper


def symmetric(upper: Sequence[Array], size: int) -> tuple[Point, ...]:
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    entries = dict(zip(pairs, upper, strict=True))
    return tuple(tuple(entries[min(i, j), max(i, j)] for j in range(size)) for i in range(size))


def sum_rows(fn: Callable[..., Any], columns: Sequence[Array], count: Array) -> Any:
    """The sum of `fn(*row)` over the first `count` rows; later rows must contribute nothing."""

    def term(i: Any) -> Any:
        return fn(
            *(
                lax.dynamic_index_in_dim(c, i, keepdims=False, allow_negative_indices=False)
                for c in columns
            )
        )

    fn = jax.jit(fn)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(term, count)
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    return lax.fori_loop(
        np.int32(0), count, lambda i, total: jax.tree.map(jnp.add, total, term(i)), zeros
    )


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

    def limits(self) -> list[Limit]:
        """Closed-form candidates; a later one wins a tie."""
        raise NotImplementedError

    def classify(self, coefficients: Point, on_edge: Array) -> Array:
        """The status of a local maximum."""
        raise NotImplementedError

    def coefficients(self, x: Point) -> Point:
        parts = zip(x, self.units(), self.ceilings(), self.bounds()[1], strict=True)
        return tuple(
            jnp.where(at >= end, top, unit * jnp.expm1(at)) for at, unit, top, end in parts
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

    def expansion(self, x: Point, count: Array) -> Expansion:
        """The negative log-likelihood to second order in the coordinates."""
        centre = self.coefficients(x)
        slopes = [c + unit for c, unit in zip(centre, self.units(), strict=True)]
        origin = tuple(map(jnp.zeros_like, x))

        # Rows are differentiated along the chart's tangent, which keeps their terms of order 1.
        def row_expansion(*row: Array) -> Any:
            def moved(shift: Point) -> Array:
                at = tuple(c + s * d for c, s, d in zip(centre, slopes, shift, strict=True))
                return -self.term(at, *row)

            return expand(moved, origin)

        value, gradient, upper = sum_rows(row_expansion, self.columns, count)
        # expm1 has equal first and second derivatives, so the chart's curvature adds the gradient.
        hessian = tuple(
            tuple(h + gradient[i] if i == j else h for j, h in enumerate(row))
            for i, row in enumerate(symmetric(upper, len(x)))
        )
        return Expansion(value, gradient, hessian)
