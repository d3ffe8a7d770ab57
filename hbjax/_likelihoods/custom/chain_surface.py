"""The likelihood surface of a user's chain."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Arrays, Params, Tree
from hbjax._likelihoods.custom.surface import CustomSurface, Guess, Term, Weigh
from hbjax._numerics.derivatives import expand, symmetric
from hbjax._numerics.elementary import log_near
from hbjax._parametric import model_at
from hbjax._runtime import sum_rows
from hbjax._solver import Matrix, Point, are_many
from hbjax.data import Transitions
from hbjax.laws import as_probability, definition_of
from hbjax.models import CustomTrials

# With more rows than this, a step costs far more in the likelihood than in the solver.
FEW_ROWS = 128
# Climbs then go so many at a time, so that few lanes stand idle while the slowest ends.
LANES_OF_LONG = 16
# The terms that are worked out together, over rows and data sets. They stay in the cache.
_AT_ONCE = 2048


@jax.custom_jvp
def _log_outcome(p: Array, success: Array) -> Array:
    """log(p) or log1p(-p), for the price of one logarithm."""
    return log_near(jnp.where(success, p, 1 - p), jnp.where(success, p - 1, -p))


_log_outcome.defjvps(lambda dp, _, p, success: dp / jnp.where(success, p, p - 1), None)


class TransitionSurface(CustomSurface):
    """Its rows are `Transitions`. A subclass holds them, and sums over them in `_total`."""

    model: type[CustomTrials]

    @classmethod
    def _with_transitions(
        cls,
        model: type[CustomTrials],
        rows: Transitions,
        fixed: Params,
        guesses: tuple[Guess, ...],
        **own_fields: object,
    ) -> Self:
        successes = jnp.maximum(rows.tally, 0).sum()
        return cls._with_rows(model, fixed, guesses, rows.used, successes, **own_fields)

    def sum_rows(self, fn: Callable[..., Tree], columns: Sequence[Array], count: Array) -> Tree:
        return sum_rows(fn, columns, count, _AT_ONCE // len(self.scale))

    def _chance(self, parameters: Point, row: Transitions) -> Array:
        of_one = lambda values, m, k: definition_of(self.model).value(
            model_at(self.model, values), m, k
        )
        return jax.vmap(of_one)(parameters, row.trial, row.earlier)

    def _total(self, of_row: Callable[[Transitions], Tree], count: Array) -> Tree:
        """The sum of `of_row` over the first `count` rows."""
        raise NotImplementedError

    def _summed(self, fn: Callable[[Term], Tree], weigh: Weigh, count: Array) -> Tree:
        def term(row: Transitions, x: Point) -> Array:
            p = as_probability(self._chance(self.parameters_at(x), row))
            return weigh(jnp.abs(row.tally), _log_outcome(p, row.tally > 0))

        return self._total(lambda row: fn(functools.partial(term, row)), count)

    def derivatives(self, x: Point, count: Array) -> tuple[Point, Matrix]:
        """With u = p for a success and p - 1 for a failure, a row's term is log |u|.

        Its gradient is p' / u, and its Hessian p'' / u - p' p' / u**2. Entry by entry, that is
        quicker than autodiff through the logarithm.
        """
        if not x or are_many(len(x)):
            return super().derivatives(x, count)
        values = dict(zip(self.names, self.parameters_at(x), strict=True))
        free = tuple(values[name] for name in self.charts)

        def of_row(row: Transitions) -> tuple[Arrays, Arrays]:
            def chance(free: Point) -> Array:
                moved = values | dict(zip(self.charts, free, strict=True))
                return self._chance(tuple(moved.values()), row)

            p, first, second = expand(chance, free)
            inverse = 1 / jnp.where(row.tally > 0, p, jnp.where(row.used, p - 1, 1.0))
            weight = -jnp.abs(row.tally) * inverse
            pairs = zip(second, itertools.combinations_with_replacement(first, 2), strict=True)
            hessian = tuple(weight * (bend - inverse * a * b) for bend, (a, b) in pairs)
            return tuple(weight * slope for slope in first), hessian

        return self._in_coordinates(free, *self._total(of_row, count))

    def _in_coordinates(self, free: Point, gradient: Point, upper: Point) -> tuple[Point, Matrix]:
        """The chain rule, from derivatives in the free parameters."""
        charts = list(zip(self.charts.values(), free, strict=True))
        slopes = [chart.slope(value) for chart, value in charts]
        hessian = []
        places = itertools.combinations_with_replacement(range(len(free)), 2)
        for entry, (i, j) in zip(upper, places, strict=True):
            chart, value = charts[i]
            own_bend = gradient[i] * chart.bend(value) if i == j else 0.0
            hessian.append(slopes[i] * entry * slopes[j] + own_bend)
        return tuple(map(jnp.multiply, gradient, slopes)), symmetric(hessian, len(free))


class ChainSurface(TransitionSurface):
    """It holds the transitions as they are."""

    _leaves = (*CustomSurface._leaves, "transitions")
    transitions: Transitions

    @classmethod
    def of(
        cls, model: type[CustomTrials], rows: Transitions, fixed: Params, guesses: tuple[Guess, ...]
    ) -> Self:
        """The surface of one data set."""
        return cls._with_transitions(model, rows, fixed, guesses, transitions=rows)

    @property
    def lanes(self) -> int:  # type: ignore[override]
        is_short = len(self.transitions.trial) <= FEW_ROWS
        return CustomSurface.lanes if is_short else LANES_OF_LONG

    def _total(self, of_row: Callable[[Transitions], Tree], count: Array) -> Tree:
        return self.sum_rows(lambda *row: of_row(Transitions(*row)), self.transitions, count)
