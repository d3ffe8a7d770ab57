"""The likelihood of custom trials."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair, Params
from hbjax._likelihoods.cells import Cells, dense_cells
from hbjax._likelihoods.custom.searched import SearchedLikelihood
from hbjax._likelihoods.custom.table import TrialRows, dense_grid
from hbjax._likelihoods.custom.trial_surface import TrialSurface
from hbjax._likelihoods.custom.weibull import WeibullSurface
from hbjax._likelihoods.deviance import trial_deviance
from hbjax._numerics.grid import Grid
from hbjax._solver import Surface
from hbjax.data import (
    RowForm,
    SequenceForm,
    TableForm,
    TrialForm,
)
from hbjax.laws import LONGEST, definition_of, rule_of
from hbjax.models import CustomTrials, WeibullTrials


class CustomLikelihood(SearchedLikelihood[CustomTrials, TrialForm, TrialRows]):
    """The sum of successes log p(m) + failures log(1 - p(m)) over the trials m."""

    def statistics(self, model: type[CustomTrials], data: TrialForm) -> TrialRows:
        return TrialRows.of(model, data)

    def loglik(self, model: CustomTrials, statistics: TrialRows) -> Array:
        # Where nothing was seen, the function need give no probability, and spoils no gradient.
        logs = jax.vmap(TrialRows.logs, (0, None))(*lax.stop_gradient((statistics, model)))
        usable = statistics.used | jnp.isfinite(functools.reduce(jnp.add, logs))
        trial = jnp.where(usable, statistics.trial, statistics.trial[jnp.argmax(usable)])
        terms = jax.vmap(TrialRows.term, (0, None))(statistics._replace(trial=trial), model)
        return jnp.sum(jnp.where(usable, terms, 0.0))

    def expected_statistics(self, model: CustomTrials, data: TrialForm) -> TrialRows:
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
        return TrialRows(index + 1, *outcomes)

    def deviance(self, model: CustomTrials, data: TrialForm) -> Array:
        grid = _capped_grid(data)
        index = jnp.minimum(grid.nodes(data.dtype), data.exposure().last_index())
        return trial_deviance(data, grid, rule_of(model).log_chances(index))

    def cells(self, model: CustomTrials, data: TrialForm) -> Cells:
        return dense_cells(data, _capped_grid(data), rule_of(model).log_chances)

    def surface(self, model: type[CustomTrials], data: TrialForm, fixed: Params) -> Surface:
        rows = TrialRows.of(model, data)
        if model is not WeibullTrials or rows.runs is not None:
            return TrialSurface.of(model, rows, fixed, self.guesses)
        surface = WeibullSurface.of(model, rows, fixed, self.guesses)
        if not isinstance(data, SequenceForm):
            return surface
        # A stretch ends after the first trial, around each success or gap, and with each replicate.
        most = 2 + 2 * len(data.exposure().index) + data.replicates
        return surface.in_stretches(most) if 2 * most < len(rows.trial) else surface

    def rows(self, model: type[CustomTrials], data: TrialForm) -> int:
        if TrialRows.are_dense(model, data):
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


def _capped_grid(data: TrialForm) -> Grid:
    """Every trial of the data, as far as a user's function is asked."""
    short = isinstance(data, TableForm) or data.most_trials < LONGEST
    return dense_grid(data) if short else Grid(LONGEST)


def _whole_grid(data: TrialForm) -> Grid:
    """Every trial of the data. It raises if they go further than a user's function is asked."""
    if LONGEST < data.most_trials < np.inf:
        raise ValueError(
            f"the data run past trial {LONGEST:,}, the limit for a function that need not be "
            "smooth: each trial is visited. Censor them there, or fit a log_survival"
        )
    return dense_grid(data)
