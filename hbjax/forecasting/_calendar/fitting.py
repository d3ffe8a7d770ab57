"""From data to the effects of each data set, with or without a formula."""

import re
from typing import NamedTuple

import jax
import numpy as np

from hbjax._core.checks import dtype_of
from hbjax._core.frames import names_of
from hbjax._core.types import Values
from hbjax._runtime import Cost, cores_after, for_each, on_host
from hbjax.data import Cohorts, Log, WaitingTimes
from hbjax.forecasting._calendar.cells import Clock, CohortCells, time_of_year
from hbjax.forecasting._calendar.covariates import Slopes, fitted_slopes
from hbjax.forecasting._calendar.effects import Effects, fitted_effects
from hbjax.inference import MatrixSpec


class Covariates(NamedTuple):
    """A formula's columns for every customer of a log, less the intercept."""

    design: MatrixSpec
    matrix: np.ndarray

    @classmethod
    def of(cls, formula: str, log: Log) -> "Covariates":
        """Apply the formula to the log's frame, and refuse columns that must not be in it."""
        if log.frame is None:
            raise TypeError("a formula needs the customers' columns: pass data=frame to from_dates")
        outcome = log.roles.get("end")
        roles = log.roles.values()
        is_dated = lambda name: np.asarray(log.frame[name]).dtype.kind in "mM"
        terms = {term.strip(" `") for term in re.split(r"[+:*]", formula)}
        if dated := [name for name in names_of(log.frame) if name in terms and is_dated(name)]:
            raise ValueError(
                f"column {dated[0]!r} holds dates or durations; make it a number. The time of "
                "joining is in the model already"
            )
        design, matrix = MatrixSpec.of("formula", formula, log.frame, len(log.age), 0, roles)
        if outcome in design.spec.required_variables:
            raise ValueError(f"the formula uses {outcome!r}, which is what is to be forecast")
        wanted = covariate_places(design)
        if not wanted:
            raise ValueError(f"the formula {formula!r} has no column; leave it out")
        return cls(design, matrix[:, wanted])

    @property
    def terms(self) -> np.ndarray:
        """For each column, the number of the formula's term that it belongs to."""
        terms = np.zeros(len(self.design.names), int)
        for number, places in enumerate(self.design.spec.term_indices.values()):
            terms[places] = number
        return terms[covariate_places(self.design)]


def covariate_places(design: MatrixSpec) -> list[int]:
    """The places of all columns but the intercept."""
    return [place for place, name in enumerate(design.names) if name != "Intercept"]


def _fit(
    data: Cohorts | WaitingTimes, cells: CohortCells, offset: Values | None, cycle: Values
) -> tuple[Effects, Values | None]:
    """Run `fitted_effects` for each data set of the cells."""
    dtype = dtype_of(data)
    member = cells, offset
    cores = cores_after(cells.counted.ndim - 1, member)
    settings = np.asarray(cycle, dtype), np.asarray(time_of_year(data), dtype)
    cost = Cost(member=4 * cells.counted.shape[-1] ** 2)
    return for_each(_kernel, (Clock.of(data),), (*member, *settings), cores=cores, cost=cost)


def _kernel(clock: Clock, member: tuple) -> tuple[Effects, Values | None]:
    return fitted_effects(clock, *member)


def effects_of(data: Cohorts | WaitingTimes, cycle: Values) -> Effects:
    """The fit of each data set, without a formula. `cycle` is 0 if it is to be found."""
    return _fit(data, CohortCells.of(data), None, cycle)[0]


def effects_with(
    covariates: Covariates, base: Cohorts, log: Log, cycle: Values
) -> tuple[Effects, Slopes]:
    """The fit with a formula. Each group is fitted by itself."""
    all_cells = on_host(CohortCells.of(base))
    terms = covariates.terms

    def of_group(number: int, place: tuple[int, ...]) -> tuple[Effects, Slopes]:
        cells = jax.tree.map(lambda leaf: leaf[place], all_cells)
        fit = lambda offset: _fit(base, cells, offset.astype(dtype_of(base)), cycle)
        own = log.group == number
        slopes, offset = fitted_slopes(
            log.age[own],
            log.left_by[own],
            covariates.matrix[own],
            terms,
            cells.at_risk,
            Clock.of(base).periods_in_a_year,
            lambda offset: np.asarray(fit(offset)[1], float),
        )
        return fit(offset)[0], jax.tree.map(lambda leaf: leaf.astype(dtype_of(base)), slopes)

    groups = [of_group(*found) for found in enumerate(np.ndindex(base.batch_shape))]
    joined = lambda *leaves: np.reshape(leaves, base.batch_shape + leaves[0].shape)
    return jax.tree.map(joined, *on_host(groups))
