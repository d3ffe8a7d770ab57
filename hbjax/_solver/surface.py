"""What the solver needs to know about a likelihood: a box of coordinates, starts and limits.

A *climb* goes from a start to a local maximum, or *peak*. A *limit* is a model that parameters only
tend to, such as a constant rate. Its likelihood is known in closed form, and may beat every peak.

A surface holds a block of data sets with the batch on the *last* axis of every leaf, so that each
operation is one vectorised loop over the block.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.pytree import Node
from hbjax._core.types import Arrays, Operand, Output, Pair, Params
from hbjax._numerics.derivatives import symmetric
from hbjax._runtime import sum_rows
from hbjax._solver.factors import Matrix, are_many
from hbjax._solver.status import Status

Point = Arrays
Box = tuple[Point, Point]

# An operation on this many numbers takes longer than starting it does.
_BROAD = 1024


def clip(x: Point, lower: Point, upper: Point) -> Point:
    """The nearest point of the box."""
    return tuple(jnp.clip(*parts) for parts in zip(x, lower, upper, strict=True))


class Expansion(NamedTuple):
    """The value, gradient and Hessian of the *loss*, which is minus the log-likelihood."""

    value: Array
    gradient: Point
    hessian: Matrix


class Limit(NamedTuple):
    """A candidate maximum known in closed form, at or beyond the edge of the box."""

    applies: Array | bool  # whether the data allow it at all
    decisive: Array | bool  # whether it is known to be the answer, so that no search is needed
    status: Array | Status
    loglik: Array
    parameters: Sequence[Operand]
    # Where the way to the limit leaves the box and where it ends, if an interval cannot be
    # searched from `parameters`.
    approach: Sequence[Sequence[Operand]] = ()


class Optimum(NamedTuple):
    """The best point found for each data set."""

    status: Array
    loglik: Array
    parameters: Point
    # With parameters on an edge held there: its upper triangle; or of many, the stacked matrix.
    covariance: Matrix

    def covariance_matrix(self) -> Array:
        xp = namespace(self.loglik)
        if are_many(len(self.parameters)):
            return xp.moveaxis(self.covariance, (0, 1), (-2, -1))
        rows = symmetric(self.covariance, len(self.parameters))
        return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)


class Span(Node):
    """Where to look for the confidence limits of a parameter, on a scale that suits it.

    Pairs of ends are on a first axis. The methods take NumPy's arrays too.
    """

    bounds: Array  # the search stops at these,
    domain: Array  # and then reports these

    def above(self, highest: Array) -> Self:
        """The span for a parameter whose highest value at a peak in the region is known."""
        return self

    def moved(self, value: Array, step: Array) -> Array:
        """The value after a step on this span's scale."""
        raise NotImplementedError

    def step(self, value: Array, target: Array) -> Array:
        """The step that moves `value` to `target`."""
        raise NotImplementedError

    def pace(self, value: Array) -> Array:
        """How far a small step moves `value`, for each unit of it."""
        raise NotImplementedError

    def usable(self, ends: Array) -> Array:
        """The ends of a range, with stand-ins that leave the laws room to compute."""
        return ends

    def between(self, ends: Array, shares: Array) -> Array:
        """Values at these shares of the way between two ends."""
        raise NotImplementedError


class Surface(Node):
    """The log-likelihood of a block of data sets, on a box of coordinates `x`.

    Where a method takes a `count`, only that many leading rows of the data are in use.
    """

    names: tuple[str, ...]  # the parameters
    fixed: Params
    rows: Array  # how many each data set uses
    bad: Array  # whether the data or the fixed values hold NaN
    empty: Array  # whether there is no observation
    scale: Array  # the log-likelihood's curvature is of this order
    cancelled: Operand = 0.0  # terms of this size cancel in it, and add to its rounding error
    # If steps are costly: how many climbs to advance at a time.
    lanes: int | None = None
    # If values may be noisy: a climb that makes no headway may leave this much ungained.
    slack: float = 0.0

    def sum_rows(self, fn: Callable[..., Output], columns: Sequence[Array], count: Array) -> Output:
        """The sum of `fn(*row)` over the rows, taken in strides that suit the block's width."""
        return sum_rows(fn, columns, count, _BROAD // len(self.scale) if self.lanes else 1)

    def bounds(self) -> Box:
        """The lowest and the highest coordinates."""
        raise NotImplementedError

    def parameters_at(self, x: Point) -> Point:
        """All the model's parameters at these coordinates, fixed ones included."""
        raise NotImplementedError

    def locate(self, parameters: Point) -> tuple[Self, Point]:
        """The branch of the surface on which these parameters lie, and their coordinates."""
        raise NotImplementedError

    def loglik(self, x: Point, count: Array) -> Array:
        raise NotImplementedError

    def derivatives(self, x: Point, count: Array) -> tuple[Point, Matrix]:
        """The gradient and the Hessian of minus the log-likelihood."""
        raise NotImplementedError

    def expansion(self, x: Point, count: Array) -> Expansion:
        return Expansion(-self.loglik(x, count), *self.derivatives(x, count))

    def gain(self, new: Point, old: Point) -> Array:
        """The log-likelihood at the parameters `new` less that at `old`.

        Each row's difference is taken before the sum, so it keeps its digits when the two
        log-likelihoods themselves round to one float.
        """
        raise NotImplementedError

    def starts(self) -> tuple[Array, Point]:
        """A mask of shape (starts, batch), and arrays of that shape for `enter`."""
        raise NotImplementedError

    def promising(self, waiting: Array, starts: Point) -> Pair:
        """Masks of the starts that may lead to the highest peak, and of those to try first.

        Only a search for the highest peak alone asks this. Such a surface has one branch.
        """
        raise NotImplementedError

    def enter(self, start: Point) -> tuple[Self, Point]:
        """The branch on which a start lies, and its coordinates."""
        return self, start

    def limits(self) -> list[Limit]:
        """Closed-form candidates; a later one wins a tie."""
        return []

    def classify(self, x: Point, on_edge: Array) -> Array:
        """The status of a local maximum."""
        return jnp.where(on_edge, Status.BOUNDARY, Status.INTERIOR)

    def verdict(self, best: Optimum) -> Optimum:
        """The best point as an estimate, after any checks that cost too much for every climb."""
        return best

    def span(self, name: str, best: Optimum) -> Span:
        """Where to look for the confidence limits of a free parameter."""
        raise NotImplementedError

    def holding(self, name: str, value: Array, near: Point) -> Self:
        """The surface with one more parameter fixed. Its maximum may be `near` these parameters."""
        raise NotImplementedError


def earlier(scanned: Array) -> Array:
    """At each point of a scan, the value at the one before. The first has its own."""
    return jnp.concatenate([scanned[:1], scanned[:-1]])


def later(scanned: Array) -> Array:
    """At each point of a scan, the value at the one after. The last has its own."""
    return jnp.concatenate([scanned[1:], scanned[-1:]])
