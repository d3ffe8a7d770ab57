"""The likelihood of a user's chain: the sum of log p(m, k) or log(1 - p(m, k)) over the trials."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair, Params
from hbjax._likelihoods.cells import Cells
from hbjax._likelihoods.custom.chain_surface import FEW_ROWS, ChainSurface
from hbjax._likelihoods.custom.searched import SearchedLikelihood
from hbjax._likelihoods.custom.sketch import SketchedSurface
from hbjax._likelihoods.deviance import trial_deviance
from hbjax._likelihoods.memory import sequence_information, sequence_loglik
from hbjax._numerics.elementary import log, times_log
from hbjax._numerics.grid import Grid
from hbjax._parametric import vector_of
from hbjax._runtime import scan
from hbjax._solver import Surface
from hbjax.data import SequenceForm, TransitionForm, Transitions, class_edges, class_totals
from hbjax.laws import LONGEST, LONGEST_TABLE, rule_of
from hbjax.models import CustomTrials

# The trials of one data set, over all its replicates.
_MOST_ROWS = 2**24

_ChainForm: TypeAlias = SequenceForm | TransitionForm


def _log_outcome(model: CustomTrials, row: Transitions) -> Array:
    success, failure = rule_of(model).log_chances(row.trial - 1, row.earlier)
    return jnp.where(row.used, jnp.where(row.tally > 0, success, failure), 0.0)


def _transitions_of(data: _ChainForm) -> Transitions:
    """The first tally is NaN if the data are bad."""
    rows = data.transitions()
    return rows._replace(tally=rows.tally.at[0].add(jnp.where(data.is_bad(), np.nan, 0.0)))


class ChainLikelihood(SearchedLikelihood[CustomTrials, Any, Transitions]):
    """Its data are a `SequenceForm`; or for a fit alone, a `TransitionForm`."""

    def statistics(self, model: type[CustomTrials], data: _ChainForm) -> Transitions:
        return _transitions_of(data)

    def loglik(self, model: CustomTrials, statistics: Transitions) -> Array:
        return jnp.sum(times_log(jnp.abs(statistics.tally), _log_outcome(model, statistics)))

    def loglik_among_many(self, model: CustomTrials, statistics: Transitions) -> Array:
        """A row at a time, so that the arithmetic vectorises over the models."""
        add = lambda total, row: (total + self.loglik(model, row), None)
        return scan(add, jnp.zeros_like(vector_of(model)[0]), statistics)[0]

    def expected_information(self, model: CustomTrials, data: SequenceForm) -> Array:
        return sequence_information(model, data, LONGEST_TABLE)

    def expected_loglik(
        self, truth: CustomTrials, data: SequenceForm
    ) -> Callable[[CustomTrials], Array]:
        return functools.partial(sequence_loglik, truth, data, LONGEST_TABLE)

    def cells(self, model: CustomTrials, data: SequenceForm) -> Cells:
        """Each trial's chance is that given the successes before it."""
        rows = _transitions_of(data)
        edges = class_edges(data.most_trials, data.dtype)
        total = functools.partial(class_totals, edges, rows.trial - 1)
        trials = jnp.abs(rows.tally)
        success, failure = _row_chances(model, rows)
        return Cells(
            observed=total(jnp.maximum(rows.tally, 0)),
            expected=total(trials * success),
            variance=total(trials * success * failure),
            last=jnp.minimum(edges[1:], data.hits().length.max()),
        )

    def deviance(self, model: CustomTrials, data: SequenceForm) -> Array:
        """The deviance from each trial's chances, averaged over the replicates."""
        rows = _transitions_of(data)
        grid = Grid(int(data.most_trials))
        by_trial = lambda values: grid.points(rows.trial - 1, jnp.abs(rows.tally) * values)
        trials = jnp.maximum(by_trial(1.0), 1)
        logs = tuple(log(by_trial(chance) / trials) for chance in _row_chances(model, rows))
        return trial_deviance(data, grid, logs)

    def surface(self, model: type[CustomTrials], data: _ChainForm, fixed: Params) -> Surface:
        rows = _transitions_of(data)
        one_sequence = isinstance(data, SequenceForm) and data.replicates == 1
        kind = SketchedSurface if one_sequence and len(rows.trial) > FEW_ROWS else ChainSurface
        return kind.of(model, rows, fixed, self.guesses)

    def rows(self, model: type[CustomTrials], data: _ChainForm) -> int:
        return 4 * data.transition_rows  # three columns, and the hits that they are made from

    cell_rows = rows

    def prepared(self, model: type[CustomTrials], data: _ChainForm) -> _ChainForm:
        if isinstance(data, SequenceForm):
            _require_whole(model.__name__, data)
        return data


def _row_chances(model: CustomTrials, rows: Transitions) -> Pair:
    success, failure = rule_of(model).chances(rows.trial - 1, rows.earlier)
    return jnp.where(rows.used, success, 0.0), jnp.where(rows.used, failure, 0.0)


def _require_whole(name: str, data: SequenceForm) -> None:
    if data.has_gaps:
        raise ValueError(
            f"{name} needs every trial of a sequence: after one that was not observed (NaN), the "
            "number of successes is unknown"
        )
    if data.most_trials == np.inf:
        raise TypeError(
            f"{name} visits each trial, so the lengths of the sequences must be static under jit. "
            "A Design takes a static bound as `longest`"
        )
    if data.most_trials > LONGEST or data.most_trials * data.replicates > _MOST_ROWS:
        raise ValueError(
            f"{name} visits each trial, so a sequence may have {LONGEST:,} of them, and a pooled "
            f"data set {_MOST_ROWS:,}, with its lengths rounded up to a power of two"
        )
