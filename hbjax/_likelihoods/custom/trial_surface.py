"""The surface of a user's independent trials."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Names, Params, Tree
from hbjax._likelihoods.custom.surface import CustomSurface, Guess, Term, Weigh
from hbjax._likelihoods.custom.table import TrialRows
from hbjax._parametric import model_at
from hbjax._solver import Point
from hbjax.models import CustomTrials


class TrialSurface(CustomSurface):
    """Its rows are the outcomes at single trials."""

    _leaves: ClassVar[Names] = (*CustomSurface._leaves, "table")
    model: type[CustomTrials]
    table: TrialRows

    @classmethod
    def of(
        cls, model: type[CustomTrials], table: TrialRows, fixed: Params, guesses: tuple[Guess, ...]
    ) -> Self:
        """The surface of one data set."""
        if table.runs is not None:  # its rows are mostly padding, so the used ones go first
            order = jnp.argsort(~table.used, stable=True)
            table = jax.tree.map(lambda column: column[order], table)
        return cls._with_rows(model, fixed, guesses, table.used, table.successes.sum(), table=table)

    def _summed(self, fn: Callable[[Term], Tree], weigh: Weigh, count: Array) -> Tree:
        dense = self.table.runs is None  # all data sets then have the same trial in a row
        axes = TrialRows(None if dense else 0, 0, 0, 0)  # type: ignore[arg-type]

        def of_row(*columns: Array) -> Tree:
            row = TrialRows(*columns)

            def term(x: Point) -> Array:
                model = model_at(self.model, self.parameters_at(x))
                logs = jax.vmap(TrialRows.logs, (axes, 0))(row, model)
                terms = map(weigh, row.counts, logs)
                return jnp.where(row.used, functools.reduce(jnp.add, terms), 0.0)

            return fn(term)

        numbered = jnp.arange(1, len(self.table.trial) + 1, dtype=self.scale.dtype)
        table: Any = self.table._replace(trial=numbered) if dense else self.table
        return self.sum_rows(of_row, table, count)
