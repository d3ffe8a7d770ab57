"""The likelihood of custom trials."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import is_traced, numbers
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Numbers, Pair, Params
from hbjax._likelihoods.base import Estimate, Likelihood, Starts
from hbjax._likelihoods.cells import Cells, dense_cells
from hbjax._likelihoods.custom.chart import Chart
from hbjax._likelihoods.custom.surface import CustomSurface, Guess
from hbjax._likelihoods.custom.table import Rows, dense_grid
from hbjax._likelihoods.custom.weibull import WeibullSurface
from hbjax._likelihoods.deviance import trial_deviance
from hbjax._numerics.grid import Grid
from hbjax._parametric import argument, assemble, space_of
from hbjax._solver import Status, Surface
from hbjax.data import (
    RowForm,
    SequenceForm,
    TableForm,
    TrialForm,
)
from hbjax.laws import LONGEST, definition_of, rule_of
from hbjax.models import CustomTrials, Model, WeibullTrials, as_entries


class CustomLikelihood(Likelihood[CustomTrials, TrialForm, Rows]):
    last_with_region = Status.DEGENERATE

    def __init__(self, guesses: tuple[Guess, ...] = ()) -> None:
        self.guesses = guesses

    def starting_from(self, model: type[CustomTrials], starts: Starts) -> "CustomLikelihood":
        def checked(name: str, value: Numbers) -> tuple[str, float]:
            if name not in space_of(model).names:
                known = ", ".join(space_of(model).names)
                raise ValueError(
                    f"starts has the unknown name {name!r}; {model.__name__} has {known}"
                )
            if is_traced(value) or np.ndim(numbers(name, value)):
                raise TypeError(f"the start of {name} must be one number, and static under jit")
            return name, float(
                argument(f"the start of {name}", value, space_of(model).ranges[name])
            )

        def guess(start: Any) -> Guess:
            if isinstance(start, Model):
                start = {name: getattr(start, name) for name in leaf_names(start)}
            return tuple(
                itertools.starmap(checked, as_entries(dict(start), space_of(model).names).items())
            )

        listed: Iterable[Any] = [starts] if isinstance(starts, Mapping | Model) else starts
        return type(self)(tuple(map(guess, listed)))

    def statistics(self, model: type[CustomTrials], data: TrialForm) -> Rows:
        return Rows.of(model, data)

    def loglik(self, model: CustomTrials, statistics: Rows) -> Array:
        # Where nothing was seen, the function need give no probability, and spoils no gradient.
        logs = jax.vmap(Rows.logs, (0, None))(*lax.stop_gradient((statistics, model)))
        usable = statistics.used | jnp.isfinite(functools.reduce(jnp.add, logs))
        trial = jnp.where(usable, statistics.trial, statistics.trial[jnp.argmax(usable)])
        terms = jax.vmap(Rows.term, (0, None))(statistics._replace(trial=trial), model)
        return jnp.sum(jnp.where(usable, terms, 0.0))

    def expected_statistics(self, model: CustomTrials, data: TrialForm) -> Rows:
        def log_hazards(index: Array) -> Pair:
            success, failure = rule_of(model).log_chances(index)
            return success, jnp.where(failure > -700, failure, -700)  # nobody passes a NaN

        endless = isinstance(data, RowForm)
        grid = Grid(LONGEST) if endless else _whole_grid(data)
        index, trials = data.expected_trials(log_hazards, grid)
        too_long = data.exposure().last_index() >= grid.size
        trials += jnp.where(data.is_bad() | too_long, np.nan, 0.0)
        outcomes = (
            jnp.where(trials <= 1e-200, 0.0, trials * p) for p in rule_of(model).odds(index)
        )
        return Rows(index + 1, *outcomes)

    def deviance(self, model: CustomTrials, data: TrialForm) -> Array:
        grid = _capped_grid(data)
        index = jnp.minimum(grid.nodes(data.dtype), data.exposure().last_index())
        return trial_deviance(data, grid, rule_of(model).log_chances(index))

    def cells(self, model: CustomTrials, data: TrialForm) -> Cells:
        return dense_cells(data, _capped_grid(data), rule_of(model).log_chances)

    def surface(self, model: type[CustomTrials], data: TrialForm, fixed: Params) -> Surface:
        rows = Rows.of(model, data)
        if model is not WeibullTrials or rows.runs is not None:
            return CustomSurface.of(model, rows, fixed, self.guesses)
        surface = WeibullSurface.of(model, rows, fixed, self.guesses)
        if not isinstance(data, SequenceForm):
            return surface
        # A stretch ends after the first trial, around each success or gap, and with each replicate.
        most = 2 + 2 * len(data.exposure().index) + data.replicates
        return surface.in_stretches(most) if 2 * most < len(rows.trial) else surface

    def rows(self, model: type[CustomTrials], data: TrialForm) -> int:
        if Rows.are_dense(model, data):
            return dense_grid(data).size
        rank = len(data.batch_shape)
        return 3 * max(math.prod(leaf.shape[rank:]) for leaf in jax.tree.leaves(data))

    def cell_rows(self, model: type[CustomTrials], data: TrialForm) -> int:
        return _capped_grid(data).size

    def prepared(self, model: type[CustomTrials], data: TrialForm) -> TrialForm:
        data = data.tightened()
        if definition_of(model).probability and not isinstance(data, TableForm):
            _whole_grid(data)
        return data

    def check(
        self, model: type[CustomTrials], data: TrialForm, fixed: Params, found: Estimate
    ) -> None:
        if is_traced(data, fixed, found) or not np.any(np.asarray(found.status) == Status.BAD_DATA):
            return
        zero = jnp.zeros((), data.dtype)
        centre = {
            name: Chart(interval).value(zero) for name, interval in space_of(model).ranges.items()
        }
        try:
            rule_of(assemble(model, **centre | fixed)).require_proper(dense_grid(data).size)
        except ValueError as error:
            raise ValueError(f"{error}, and no start of the search does better") from None

    def reported(
        self, xp: ModuleType, model: type[CustomTrials], found: Estimate, free: Sequence[bool]
    ) -> list[Array]:
        def limit(i: int, value: Array) -> Array:
            ended = (found.status <= Status.DEGENERATE) & (found.covariance[..., i, i] == 0)
            chart = Chart(space_of(model).ranges[space_of(model).names[i]])
            return xp.where(ended, chart.nearest_end(xp, value), value)

        return [limit(i, x) if free[i] else x for i, x in enumerate(found.parameters)]

    def caveats(self, data: TrialForm, fixed: Params, params: Params) -> list[str]:
        return [
            "Note: the maximum is not certified. It is the best that climbs from several starts "
            "found, and a higher one may exist."
        ]


def _capped_grid(data: TrialForm) -> Grid:
    short = isinstance(data, TableForm) or data.most_trials < LONGEST
    return dense_grid(data) if short else Grid(LONGEST)


def _whole_grid(data: TrialForm) -> Grid:
    if LONGEST < data.most_trials < np.inf:
        raise ValueError(
            f"the data run past trial {LONGEST:,}, the limit for a function that need not be "
            "smooth: each trial is visited. Censor them there, or fit a log_survival"
        )
    return dense_grid(data)
