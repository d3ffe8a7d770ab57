"""The likelihood of models whose success probability depends on the index alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.data._exposure import TrialData
from hbjax.inference import _caveats
from hbjax.inference._family import Family, unbounded_in_w2
from hbjax.inference._hazard_surface import HazardSurface
from hbjax.inference._table_surface import LONGEST_TABLE, TableSurface
from hbjax.models import Model
from hbjax.special._elementary import times_log


class HazardTable(NamedTuple):
    nodes: Array
    successes: Array
    failures: Array


class HazardFamily(Family):
    def statistics(self, names: tuple[str, ...], data: TrialData) -> HazardTable:
        grid, exposure = data._grid(fine="power" in names), data._exposure()
        successes, failures = exposure.on(grid)
        successes += jnp.where(data._is_bad(grid, exposure), np.nan, 0.0)
        return HazardTable(grid.nodes(data._dtype), successes, failures)

    def expected_information(self, model: Model, data: TrialData) -> Array:
        index, trials = data._expected_trials(model._log_chances)
        log_success, log_failure = model._log_chances(index)
        trials += jnp.where(jnp.isnan(data._marker).any(), np.nan, 0.0)
        table = HazardTable(index, trials * jnp.exp(log_success), trials * jnp.exp(log_failure))
        information = unbounded_in_w2(self.curvature(model, table), model, trials[0] > 0)
        if "power" not in model._names:
            return information
        # Waits that outlast the floats tell about the power by how long they are.
        endless = (index[-1] > 1e30) & (table.successes[-1] > 1e-9 * table.successes.sum())
        return jnp.where(endless, np.nan, information)

    def loglik(self, model: Model, statistics: HazardTable) -> Array:
        log_success, log_failure = model._log_chances(statistics.nodes)
        return jnp.sum(
            statistics.successes * log_success + times_log(statistics.failures, log_failure)
        )

    def surface(
        self, names: tuple[str, ...], data: TrialData, fixed: dict[str, Array]
    ) -> HazardSurface:
        grid = data._grid(fine="power" in names)
        short = "power" not in names and not grid.panels and grid.size <= LONGEST_TABLE
        return (TableSurface if short else HazardSurface).of(names, data, fixed)

    def rows(self, names: tuple[str, ...], data: TrialData) -> int:
        return data._grid(fine="power" in names).size

    def caveats(
        self, data: TrialData, fixed: dict[str, Array], params: dict[str, Array]
    ) -> list[str]:
        return _caveats.of_trials(data, fixed, params)
