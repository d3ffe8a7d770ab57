"""The likelihood surface of custom trials, of which nothing is known but its derivatives."""

from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Arrays, Names, Pair, Params, Tree
from hbjax._likelihoods.custom.chart import Chart, ChartSpan
from hbjax._likelihoods.custom.ends import at_ends
from hbjax._numerics.elementary import product, times_log
from hbjax._parametric import space_of
from hbjax._solver import Matrix, Optimum, Point, Status, Surface, as_matrix, clip
from hbjax.models import Model

# Values of some parameters, by name.
Guess: TypeAlias = tuple[tuple[str, float], ...]

# Points on the axes (start, coordinate, batch); and before them, which data sets want each start.
StartingPoints: TypeAlias = Pair

# One row's share of the log-likelihood, as a function of the coordinates.
Term: TypeAlias = Callable[[Point], Array]
# `weigh(count, log-probability)` is their product, and 0 if the count is.
Weigh: TypeAlias = Callable[[Array, Array], Array]

# The usual starts lie within this of 0 in each coordinate, and are so many for each.
SPREAD = 4.0
_STARTS_EACH = 4


def _scattered(count: int, size: int) -> np.ndarray:
    """Points that fill the cube evenly, the first at its centre: Roberts's recurrence."""
    # The ratio solves r**(size + 1) = r + 1, and each point is r**-(1, 2, ...) on from the last.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    shares = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1
    return SPREAD * (2 * shares - 1)


def listed(*starts: tuple[Array, Point]) -> StartingPoints:
    """From single starts, each with the data sets that want it."""
    wanted, points = zip(*starts, strict=True)
    return jnp.stack(wanted), jnp.asarray(points)


def joined(*parts: StartingPoints) -> StartingPoints:
    """Several lists of starts as one."""
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


class CustomSurface(Surface):
    """Each free parameter has a `Chart`, and the derivatives are by autodiff.

    A subclass holds the rows of its kind of data, and sums over them in `_summed`.
    """

    _leaves: ClassVar[Names] = ("fixed", "rows", "bad", "empty", "scale", "distinct", "near")
    _static: ClassVar[Names] = ("model", "guesses")
    model: type[Model]
    guesses: tuple[Guess, ...]  # the user's starts
    distinct: (
        Array  # the number of distinct things observed, which bounds the parameters told apart
    )
    near: Point | None  # a start for the search with one more parameter held
    lanes: int = 64
    slack = 1e-3

    @classmethod
    def _with_rows(
        cls,
        model: type[Model],
        fixed: Params,
        guesses: tuple[Guess, ...],
        used: Array,
        successes: Array,
        **own_fields: object,
    ) -> Self:
        """The surface of one data set, given which of its rows are used, and all its successes."""
        return cls._make(
            model=model,
            guesses=guesses,
            fixed=fixed,
            rows=jnp.max(jnp.where(used, jnp.arange(1, len(used) + 1, dtype=np.int32), 0)),
            bad=jnp.isnan(sum(fixed.values(), successes)),
            empty=~used.any(),
            scale=jnp.where(successes > 0, successes, 1.0),
            distinct=used.sum(dtype=np.int32),
            near=None,
            **own_fields,
        )

    names = property(lambda self: space_of(self.model).names)  # type: ignore[assignment]

    @property
    def charts(self) -> dict[str, Chart]:
        """The chart of each free parameter."""
        return {k: Chart(space_of(self.model).ranges[k]) for k in self.names if k not in self.fixed}

    def bounds(self) -> tuple[Point, Point]:
        boxes = [chart.box(self.scale) for chart in self.charts.values()]
        return tuple(box[0] for box in boxes), tuple(box[1] for box in boxes)

    def parameters_at(self, x: Point) -> Point:
        free = {k: chart.value(at) for (k, chart), at in zip(self.charts.items(), x, strict=True)}
        return tuple((self.fixed | free)[name] for name in self.names)

    def locate(self, parameters: Point) -> tuple[Self, Point]:
        values = dict(zip(self.names, parameters, strict=True))
        x = tuple(chart.coordinate(values[name]) for name, chart in self.charts.items())
        return self, clip(x, *self.bounds())

    def holding(self, name: str, value: Array, near: Point) -> Self:
        return self._replace(fixed={**self.fixed, name: value}, near=near)

    def span(self, name: str, best: Optimum) -> ChartSpan:
        margin = jnp.where(best.status == Status.INTERIOR, 5.0, jnp.zeros_like(self.scale))
        return ChartSpan.about(self.charts[name], best.parameters[self.names.index(name)], margin)

    def _summed(self, fn: Callable[[Term], Tree], weigh: Weigh, count: Array) -> Tree:
        """The sum of `fn(term)` over the first `count` rows. `weigh` makes up each row's term."""
        raise NotImplementedError

    def loglik(self, x: Point, count: Array) -> Array:
        return self._summed(lambda term: term(x), times_log, count)

    def derivatives(self, x: Point, count: Array) -> tuple[Point, Matrix]:
        if not x:
            return (), ()

        def of_row(term: Term) -> Arrays:
            # One shift moves the whole batch, so the user's function is traced and run just once.
            loss = lambda shift: -term(tuple(map(jnp.add, x, shift)))
            slopes = lambda shift: (jax.jacfwd(loss)(shift).T,) * 2
            no_shift = jnp.zeros(len(x), self.scale.dtype)
            hessian, gradient = jax.jacfwd(slopes, has_aux=True)(no_shift)
            return gradient, jnp.moveaxis(hessian, -1, 0)

        # Unlike `times_log`, this has derivatives that need no logarithm.
        weigh = lambda weight, logarithm: jnp.where(weight == 0, 0.0, weight * logarithm)
        gradient, hessian = self._summed(of_row, weigh, count)
        return tuple(gradient), as_matrix(hessian)

    def gain(self, new: Point, old: Point) -> Array:
        """The integral of the slope between the two, which has no difference of large numbers."""
        start = self.locate(old)[1]
        end = self.locate(new)[1]
        way = tuple(map(jnp.subtract, end, start))

        def slope(share: Array) -> Array:
            at = tuple(x + share * step for x, step in zip(start, way, strict=True))
            gradient = self.derivatives(at, jnp.max(self.rows))[0]
            return -sum(map(jnp.multiply, gradient, way), jnp.zeros_like(self.scale))

        nodes, weights = (x.astype(self.scale.dtype) for x in np.polynomial.legendre.leggauss(3))
        return product(weights / 2, lax.map(slope, (nodes + 1) / 2))

    def usual_starts(self) -> StartingPoints:
        """Points scattered over the middle of the coordinates, the same for every data set."""
        points = _scattered(_STARTS_EACH * len(self.charts), len(self.charts))
        points = points.astype(self.scale.dtype)[..., None] + jnp.zeros_like(self.scale)[None, None]
        return jnp.broadcast_to(~self.bad, points[:, 0].shape), points

    def starts(self) -> tuple[Array, Point]:
        """The usual ones, the user's guesses, and any point that the maximum may be `near`."""
        if not self.charts:
            return jnp.ones_like(self.bad)[None], ()
        zero = jnp.zeros_like(self.scale)
        centre = dict(zip(self.names, self.parameters_at((zero,) * len(self.charts)), strict=True))

        def completed(guess: Guess) -> Point:
            return tuple(zero + value for value in (centre | dict(guess)).values())

        given = list(map(completed, self.guesses))
        if self.near is not None:
            given.append(self.near)
        further = [listed((~self.bad, self.locate(parameters)[1])) for parameters in given]
        wanted, points = joined(self.usual_starts(), *further)
        return wanted, tuple(points.swapaxes(0, 1))

    def verdict(self, best: Optimum) -> Optimum:
        return at_ends(self, self.charts, self.distinct, best) if self.charts else best
