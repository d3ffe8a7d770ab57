"""Rendering of a posterior, apart from its computation."""

from typing import Any

import numpy as np

from hbjax._core.labels import row_names
from hbjax._core.text import Parts, Table, counted, number
from hbjax._results import MOST_LISTED, quantile_table
from hbjax.bayes._prior import prior_table
from hbjax.inference import verdict

_ROUGH = (
    "Warning: the integral may be off by over 0.1%, as with a prior that has an edge or is "
    "improper, or with millions of subjects in float32"
)


def _row_by_row(result: Any, free: list[str]) -> Table:
    """A row for each data set, with the medians and the limits of the `free` parameters."""
    figures = result._columns()
    table = [["", *(row_names(result) if result.batch_shape else [""])]]
    for name in free:
        limits = zip(figures[f"{name}_lower"], figures[f"{name}_upper"], strict=True)
        table.append([name, *(number(x, 4) for x in figures[name])])
        table.append(["95% limits", *(f"{number(a, 4)} to {number(b, 4)}" for a, b in limits)])
    table.append(["log evidence", *(number(x, 8) for x in figures["log_evidence"])])
    return list(zip(*table, strict=True))


def _spread_of_medians(result: Any, free: list[str]) -> Table:
    """For a large batch: the quantiles, over its data sets, of each parameter's median."""
    sound = ~np.isnan(result.log_evidence)
    medians = {name: np.asarray(result._entries[name])[sound] for name in free}
    return quantile_table(f"of {sound.sum():,} medians", medians)


def notes(result: Any) -> list[str]:
    """A sentence each on the data sets that are empty, bad, or inaccurately integrated."""
    bad = np.isnan(result.log_evidence)
    kinds = {
        "Empty, and so given the prior": (np.asarray(result.data.size) == 0) & ~bad,
        "Bad, or impossible under the prior, and so NaN": bad,
        _ROUGH: ~np.asarray(result.accurate) & ~bad,
    }
    return [f"{text}: {counted(x.sum(), 'data set')}." for text, x in kinds.items() if x.any()]


def parts(result: Any) -> Parts:
    coordinates = result._target.coordinates
    size = int(np.prod(result.batch_shape))
    free = [name for name in result._entries if name not in result.fixed]
    held = f", with {' and '.join(result.fixed)} fixed" if result.fixed else ""
    sets = f"{counted(size, 'set')} of {type(result.data).__name__}"
    title = f"Posterior of {coordinates.model.__name__} for {sets}{held}"
    prior = [] if result._normal is None else [prior_table(result._normal, coordinates.names)]
    table_of = _row_by_row if size <= MOST_LISTED else _spread_of_medians
    estimates = table_of(result, free)
    check = verdict(type(result.data).__name__, result._misfit(), lambda: row_names(result))
    return [title, *prior, estimates, *notes(result), check]
