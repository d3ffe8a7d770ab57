"""The likelihood of models whose success probability is smooth in the index."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.text import counted
from hbjax._core.types import Params
from hbjax._likelihoods.base import REPLICATES_HELP, Likelihood
from hbjax._likelihoods.cells import Cells, smooth_cells
from hbjax._likelihoods.deviance import trial_deviance
from hbjax._likelihoods.hazard.surface import HazardSurface
from hbjax._likelihoods.hazard.table import LONGEST_TABLE, TableSurface
from hbjax._likelihoods.weights import unbounded_in_w2
from hbjax._numerics.elementary import times_log
from hbjax._numerics.grid import Grid
from hbjax._parametric import space_of
from hbjax._runtime import scan
from hbjax.data import SequenceForm, TableForm, TrialForm
from hbjax.laws import rule_of
from hbjax.models import Weighted


class HazardTable(NamedTuple):
    """The weights of success and of failure on the nodes of a `Grid` of indices."""

    nodes: Array
    successes: Array
    failures: Array


def _grid(model: type[Weighted], data: TrialForm) -> Grid:
    return data.grid(fine="power" in space_of(model).names)


def _is_short(model: type[Weighted], data: TrialForm) -> bool:
    """Whether `TableSurface` serves: harmonic odds on a few indices, none interpolated."""
    grid = _grid(model, data)
    return "power" not in space_of(model).names and not grid.panels and grid.size <= LONGEST_TABLE


def _on_records(data: TrialForm) -> list[str]:
    """The caveats of a fit to records."""
    if not (isinstance(data, SequenceForm) and data.are_records):
        return []
    notes = [
        "Note: this fit cannot forecast a trend, such as warming. A trend makes records ever more "
        "likely than a harmonic rate allows, so the fit then expects too few."
    ]
    if ties := np.nansum(data.total_ties):
        notes.append(
            f"Note: {counted(ties, 'tie')} with a record did not count as one, so there are fewer "
            "records than unrounded values would show. hypothesis.records_permutation_test allows "
            "for ties."
        )
    return notes


class HazardLikelihood(Likelihood[Weighted, TrialForm, HazardTable]):
    """The sum of successes log p(m) + failures log(1 - p(m)) over the indices m."""

    def statistics(self, model: type[Weighted], data: TrialForm) -> HazardTable:
        grid = _grid(model, data)
        exposure = data.exposure()
        successes, failures = exposure.on(grid)
        successes += jnp.where(data.is_bad_on(grid, exposure), np.nan, 0.0)
        return HazardTable(grid.nodes(data.dtype), successes, failures)

    def loglik(self, model: Weighted, statistics: HazardTable) -> Array:
        log_success, log_failure = rule_of(model).log_chances(statistics.nodes)
        _, successes, failures = statistics
        return jnp.sum(successes * log_success + times_log(failures, log_failure))

    def loglik_among_many(self, model: Weighted, statistics: HazardTable) -> Array:
        """A node at a time, so that the arithmetic vectorises over the model."""

        def add(total: Array, row: HazardTable) -> tuple[Array, None]:
            success, failure = rule_of(model).log_chances(row.nodes, quick=True)
            return total + row.successes * success + times_log(row.failures, failure), None

        return scan(add, jnp.zeros_like(model.w1), statistics)[0]

    def expected_statistics(self, model: Weighted, data: TrialForm) -> HazardTable:
        index, trials = data.expected_trials(rule_of(model).log_chances)
        log_success, log_failure = rule_of(model).log_chances(index)
        trials += jnp.where(data.is_bad(), np.nan, 0.0)
        return HazardTable(index, trials * jnp.exp(log_success), trials * jnp.exp(log_failure))

    def expected_information(self, model: Weighted, data: TrialForm) -> Array:
        table = self.expected_statistics(model, data)
        has_first_trial = table.successes[0] + table.failures[0] > 0
        information = unbounded_in_w2(self.curvature(model, table), model, has_first_trial)
        if "power" not in space_of(model).names:
            return information
        # WaitRows that outlast the floats tell about the power by how long they are.
        endless = (table.nodes[-1] > 1e30) & (table.successes[-1] > 1e-9 * table.successes.sum())
        return jnp.where(endless, np.nan, information)

    def deviance(self, model: Weighted, data: TrialForm) -> Array:
        grid = _grid(type(model), data)
        return trial_deviance(data, grid, rule_of(model).log_chances(grid.nodes(data.dtype)))

    def cells(self, model: Weighted, data: TrialForm) -> Cells:
        return smooth_cells(data, rule_of(model).log_chances)

    def surface(self, model: type[Weighted], data: TrialForm, fixed: Params) -> HazardSurface:
        kind = TableSurface if _is_short(model, data) else HazardSurface
        return kind.of(space_of(model).names, data, fixed)

    def rows(self, model: type[Weighted], data: TrialForm) -> int:
        return _grid(model, data).size

    def is_light(self, model: type[Weighted], data: TrialForm) -> bool:
        return isinstance(data, TableForm) and _is_short(model, data)

    def screens(self, model: type[Weighted], fixed: Params) -> bool:
        return "power" in space_of(model).names and "power" not in fixed

    def caveats(self, data: TrialForm, fixed: Params, params: Params) -> list[str]:
        return [*self._on_w2(data, fixed, params), *_on_records(data)]

    def _on_w2(self, data: TrialForm, fixed: Params, params: Params) -> list[str]:
        # The information about w2 is a series in m**(-3 power).
        bounded = np.any(np.asarray(params.get("power", 1.0)) > 1 / 3)
        single = isinstance(data, SequenceForm) and data.replicates == 1
        if not (single and bounded) or fixed.keys() & {"w2", "w"}:
            return []
        return [
            "Note: w2 cannot be estimated consistently from one sequence, however long, because "
            f"the information about it is bounded. {REPLICATES_HELP}"
        ]
