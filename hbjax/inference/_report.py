"""Rendering of a fit, apart from its computation."""

from typing import cast

import numpy as np
from jax import Array

from hbjax._core.checks import is_abstract
from hbjax._core.labels import row_names
from hbjax._core.text import Parts, Table, number
from hbjax._core.types import Names
from hbjax._results import MOST_LISTED, quantile_table
from hbjax._solver import Status, describe_counts, status_counts
from hbjax.inference._check import misfit
from hbjax.inference._point_fit import PointFit, solution_of
from hbjax.inference._verdict import verdict
from hbjax.inference.uncertainty import wald_limits


def columns(fit: PointFit) -> dict[str, np.ndarray]:
    """The figures of each data set, flattened over the batch."""
    table = {"status": np.array([status.name for status in Status])[np.ravel(fit.status)]}
    errors = solution_of(fit).errors
    for name, value in solution_of(fit).entries.items():
        table |= {name: np.ravel(value), f"{name}_stderr": np.ravel(errors[name])}
    size = np.broadcast_to(fit.data.size, fit.batch_shape)
    figures = {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic, "size": cast(Array, size)}
    return table | {name: np.ravel(value) for name, value in figures.items()}


def one_line(fit: PointFit) -> str:
    title = solution_of(fit).model_type.__name__
    if is_abstract(fit):
        return f"Fit({title})"
    if fit.batch_shape:
        return f"Fit({title}, batch_shape={fit.batch_shape}, {describe_counts(fit.status)})"
    estimates = ", ".join(
        f"{name}={float(value):.6g}" for name, value in solution_of(fit).entries.items()
    )
    status = Status(int(fit.status)).name
    return f"Fit({title}, {estimates}, loglik={float(fit.loglik):.10g}, status={status})"


def _single(fit: PointFit) -> Parts:
    status = Status(int(fit.status))
    limits = wald_limits(fit, 0.95)
    errors = solution_of(fit).errors
    rows = [["", "estimate", "std. error", "95% Wald interval"]]
    for name, value in solution_of(fit).entries.items():
        lower, upper = limits[name]
        interval = "-" if np.isnan(lower) else f"{number(lower, 4)} to {number(upper, 4)}"
        spread = ["fixed", ""] if name in fit.fixed else [number(errors[name], 4), interval]
        rows.append([name, number(value), *spread])
    parts: Parts = [f"{solution_of(fit).model_type.__name__} fitted to {fit.data!r}", rows]
    if solution_of(fit).total is not None:
        parts.append(f"w = w1 + w2 is fixed at {number(solution_of(fit).total)}.")
    if status <= Status.DEGENERATE:
        parts.append(fit._criteria())
    constant = status == Status.CONSTANT_RATE
    rate = f" Here p = {number(np.asarray(fit.theta)[1])}." if constant else ""
    return [*parts, f"{status.name}: {status.message}{rate}"]


def _row_by_row(fit: PointFit, free: Names, pvalues: Array | None) -> Table:
    table = [["", *row_names(fit)], ["status", *columns(fit)["status"]]]
    for name in free:
        table.append([name, *map(number, np.ravel(solution_of(fit).entries[name]))])
        table.append(
            ["std. error", *(number(x, 4) for x in np.ravel(solution_of(fit).errors[name]))]
        )
    table.append(["loglik", *(number(x, 8) for x in np.ravel(fit.loglik))])
    if pvalues is not None:
        shown = lambda pvalue: "<1e-15" if pvalue < 1e-15 else number(pvalue, 2)
        table.append(["check p", *map(shown, np.ravel(pvalues))])
    return list(zip(*table, strict=True))


def _quantiles(fit: PointFit, free: Names) -> Table:
    valid = np.asarray(fit.valid)
    figures = {}
    for name in free:
        figures[name] = solution_of(fit).entries[name]
        figures[f"{name} std. error"] = solution_of(fit).errors[name]
    figures["loglik"] = fit.loglik
    of_valid = {title: np.asarray(column)[valid] for title, column in figures.items()}
    return quantile_table(f"of {valid.sum():,} valid fits", of_valid)


def _batch(fit: PointFit, pvalues: Array | None) -> Parts:
    size = int(np.prod(fit.batch_shape))
    counts = status_counts(fit.status)
    free = solution_of(fit).free
    held = f", with {' and '.join(fit.fixed)} fixed" if fit.fixed else ""
    sets = f"{size:,} sets of {type(fit.data).__name__}"
    title = f"{solution_of(fit).model_type.__name__} fitted to {sets}{held}"
    parts: Parts = [title]
    if size <= MOST_LISTED:
        parts.append(_row_by_row(fit, free, pvalues))
    elif np.asarray(fit.valid).any():
        parts.append(_quantiles(fit, free))
    return parts + [f"{n:,} {status.name}: {status.message}" for status, n in counts.items()]


def unchecked(fit: PointFit) -> Parts:
    """What `print` shows. The check would make it wait for a program to be compiled."""
    body = _batch(fit, None) if fit.batch_shape else _single(fit)
    return [*body, *solution_of(fit).caveats(), "summary() also checks whether the model fits."]


def parts(fit: PointFit) -> Parts:
    found = misfit(fit)
    body = _batch(fit, found.pvalue) if fit.batch_shape else _single(fit)
    if np.any(np.asarray(fit.status) <= Status.DEGENERATE):
        body.append(verdict(fit._kind, found, lambda: row_names(fit)))
    return body + solution_of(fit).caveats()
