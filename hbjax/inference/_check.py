"""Does the model fit? A chi-squared test on classes that are merged until each expects enough."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc

from hbjax._core.checks import is_abstract
from hbjax._core.text import Parts, as_text, number
from hbjax._core.types import Operand
from hbjax._likelihoods import Cells, Likelihood
from hbjax._numerics.elementary import log, times_log
from hbjax._results import MOST_ROWS
from hbjax._runtime import over_datasets, scan
from hbjax._solver import Status
from hbjax.data import Data, Form, batch_of, tightened
from hbjax.inference._point_fit import PointFit, solution_of
from hbjax.models import Model

# A cell needs this variance for the chi-squared law to hold out to 1%. Larger samples get larger
# cells, by the power below, so that a long thin tail does not drown a misfit in degrees of freedom.
_LEAST_VARIANCE = 3.0
_GROWTH = 0.4


class Outcome(NamedTuple):
    """The result of a test, for each data set.

    Attributes:
        statistic: The test's statistic.
        pvalue: The chance of one at least as extreme, if the null hypothesis holds.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
        >>> statistic, pvalue = fit.check()
        >>> bool(pvalue > 0.01)
        True
    """

    statistic: Array
    pvalue: Array

    def __str__(self) -> str:
        if is_abstract(self):
            return repr(self)
        rows = zip(np.ravel(self.statistic), np.ravel(self.pvalue), strict=True)
        cells = [[number(statistic), number(pvalue, 3)] for statistic, pvalue in rows]
        parts: Parts = [[["statistic", "p-value"], *cells[:MOST_ROWS]]]
        if len(cells) > MOST_ROWS:
            parts.append(f"These are the first {MOST_ROWS} of {len(cells):,} tests.")
        return as_text(parts)


class Misfit(NamedTuple):
    """The test, and the cell that departs most: its group, range and counts."""

    statistic: Array
    pvalue: Array
    group: Array
    first: Array
    last: Array
    observed: Array
    expected: Array


def _merged(cells: Cells) -> Cells:
    """Neighbouring classes joined; what is left over joins the last cell. Spare cells are empty."""
    least = jnp.maximum(cells.variance.sum() ** _GROWTH, _LEAST_VARIANCE)

    def fill(held: Array, variance: Array) -> tuple[Array, Array]:
        full = held + variance >= least
        return jnp.where(full, 0.0, held + variance), full

    full = scan(fill, jnp.zeros_like(least), cells.variance)[1].astype(np.int32)
    cell = jnp.minimum(jnp.cumsum(full) - full, full.sum() - 1)
    cell = jnp.where(cell < 0, len(full), cell)  # out of range, and so dropped
    counts = jnp.stack(cells[:3], axis=-1)
    observed, expected, variance = jnp.zeros_like(counts).at[cell].add(counts, mode="drop").T
    last = jnp.zeros_like(variance).at[cell].max(cells.last, mode="drop")
    return Cells(observed, expected, variance, last)


def _quotient(top: Operand, bottom: Array) -> Array:
    """top / bottom, and 0 for an empty cell."""
    return jnp.where(bottom > 0, top / bottom, 0.0)


def _of_spectrum(observed: Array, expected: Array, total_variance: Array) -> Array:
    """The shape and the total are tested apart, as the counts rise and fall together.

    The shape's test is by the deviance, with Williams's correction. Pearson's statistic would make
    half as much of an empty cell, which is what a filter on rare species leaves.
    """
    scaled = expected * (observed.sum() / expected.sum())
    terms = times_log(observed, log(_quotient(observed, scaled))) - (observed - scaled)
    shape = jnp.sum(2 * terms / (1 + _quotient(1 / 6, scaled)))
    return jnp.maximum(shape, 0) + _quotient((observed.sum() - expected.sum()) ** 2, total_variance)


def misfit_of(cells: Cells, lost: Operand) -> Misfit:
    """The test of (groups, classes) of cells, less the degrees of freedom `lost` to the fit."""
    observed, expected, variance, last, _ = jax.vmap(_merged)(cells._replace(total_variance=None))
    # Pearson's statistic, the sum of (observed - expected)**2 / variance.
    departures = _quotient((observed - expected) ** 2, variance)
    statistic = departures.sum()
    if cells.total_variance is not None:
        statistic = _of_spectrum(observed, expected, cells.total_variance.sum())
    freedom = jnp.sum(variance > 0, dtype=statistic.dtype) - lost
    statistic = jnp.where(freedom > 0, statistic, np.nan)
    pvalue = gammaincc(jnp.maximum(freedom, 0.5) / 2, statistic / 2)
    # Of cells that depart about equally, the first says most, as where a filter has acted.
    worst = jnp.unravel_index(jnp.argmax(departures >= 0.8 * departures.max()), departures.shape)
    first = jnp.pad(last, ((0, 0), (1, 0)))[worst] + 1
    return Misfit(statistic, pvalue, worst[0], first, last[worst], observed[worst], expected[worst])


def _of_block(
    settings: tuple[Likelihood, float], data: Form, fitted: tuple[Model, Array]
) -> Misfit:
    likelihood, most = settings

    def of_one(data: Form, model: Model, status: Array) -> Misfit:
        # On an edge or in a limit, a parameter was stopped from following the data.
        lost = jnp.where(status == Status.INTERIOR, most, max(most - 1, 0))
        lost = jnp.where(status == Status.CONSTANT_RATE, min(most, 1), lost)
        cells = jax.tree.map(lambda column: column[None], likelihood.cells(model, data))
        return misfit_of(cells, jnp.where(status <= Status.DEGENERATE, lost, np.nan))

    return jax.vmap(of_one)(data, *fitted)


def misfit_at(
    likelihood: Likelihood, data: Data, model: Model, status: Array, lost: float
) -> Misfit:
    """The test of a model for each data set, which took `lost` degrees of freedom from it."""
    rows = functools.partial(likelihood.cell_rows, type(model))
    batch = batch_of(tightened(data))
    return over_datasets(_of_block, (likelihood, lost), rows, batch, (model, status))


def misfit(fit: PointFit) -> Misfit:
    """The test of a fit, which has taken a degree of freedom for each free parameter."""
    solution = solution_of(fit)
    likelihood = solution.problem.likelihood
    lost = likelihood.freedom_lost(solution.names, fit.fixed)
    return misfit_at(likelihood, fit.data, fit.model, fit.status, lost)
