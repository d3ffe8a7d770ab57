"""Telling whether the best point of a search is a maximum, or on its way to a limit."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._likelihoods.custom.chart import Chart
from hbjax._numerics.elementary import epsilon
from hbjax._runtime import Work, in_lanes, select
from hbjax._solver import Matrix, Optimum, Status, Surface, are_many, value_noise

# Once a coordinate that the likelihood does not hold is this far out, it has run away. So have
# the others like it, which may trail it by the logarithm of a rare event's rate.
_FAR = 7.0
_OUT = 2.0


def _loose(surface: Surface, charts: dict[str, Chart], best: Optimum) -> Array:
    """For each coordinate, whether its curvature is 0, slight, or mere rounding error."""
    matrix = best.covariance_matrix()
    variances = []
    for name, chart in charts.items():
        i = surface.names.index(name)
        slope = chart.slope(best.parameters[i])
        variances.append(matrix[:, i, i] / slope / slope)
    variance = jnp.stack(variances)
    held = (variance > 0) & (variance < jnp.where(best.status == Status.INTERIOR, 1e6, 1e2)[None])
    return ~held | (variance * surface.scale[None] * epsilon(variance) > 0.01)


def _level(context: tuple[Surface, Array, Array], _: None) -> Array:
    """For each end of each coordinate, whether it can go there alone and lose nothing."""
    surface, x, loglik = context
    box = jnp.asarray(surface.bounds())
    alone = np.eye(len(x), dtype=bool)[None, :, :, None]
    probes = jnp.where(alone, box[:, None], x[None, None]).reshape(-1, *x.shape)
    values = lax.map(lambda at: surface.loglik(tuple(at), jnp.max(surface.rows)), probes)
    tolerance = surface.slack + value_noise(loglik)
    return (jnp.abs(values - loglik[None]) <= tolerance[None]).reshape(box.shape)


def _marked(covariance: Matrix, at_an_end: Array, degenerate: Array) -> Matrix:
    """0 for the parameters that are at an end; and 1 for the others, if the fit is degenerate."""
    held = at_an_end[:, None] | at_an_end[None]
    if are_many(len(held)):
        return jnp.where(held, 0.0, jnp.where(degenerate[None, None], 1.0, covariance))
    places = itertools.combinations_with_replacement(range(len(held)), 2)
    return tuple(
        jnp.where(held[place], 0.0, jnp.where(degenerate, 1.0, entry))
        for place, entry in zip(places, covariance, strict=True)
    )


def at_ends(surface: Surface, charts: dict[str, Chart], observed: Array, best: Optimum) -> Optimum:
    """`best`, with the variance 0 for each parameter that is at an end of its range.

    One that reaches a finite end alone is on the boundary. Any other is part of a limit.
    """
    x = jnp.stack(surface.locate(best.parameters)[1])
    box = jnp.asarray(surface.bounds())
    loose = _loose(surface, charts, best)
    doubtful = loose | (best.status != Status.INTERIOR)[None]
    wanted = doubtful.any(axis=0, keepdims=True)
    level = in_lanes(Work(_level), (surface, x, best.loglik), None, wanted, 32, surface.rows)
    low, high = level[:, :, 0] & doubtful[None]
    alone = low != high
    together = ~low & ~high & loose
    run_away = (together & (jnp.abs(x) > _FAR)).any(axis=0, keepdims=True)
    along_ridge = run_away & together & (jnp.abs(x) > _OUT)
    infinite = np.isinf([chart.interval.ends for chart in charts.values()])[..., None]
    limit = jnp.where(alone, jnp.where(low, infinite[:, 0], infinite[:, 1]), loose | low)
    degenerate = limit.any(axis=0) | (observed < len(x))
    status = jnp.where(alone.any(axis=0), np.int32(Status.BOUNDARY), best.status)
    status = jnp.where(degenerate, np.int32(Status.DEGENERATE), status)

    ended = dict(zip(charts, alone | along_ridge, strict=True))
    at_an_end = jnp.stack([ended.get(name, jnp.zeros_like(degenerate)) for name in surface.names])
    covariance = _marked(best.covariance, at_an_end, status == Status.DEGENERATE)
    moved = surface.parameters_at(tuple(jnp.where(alone, jnp.where(low, box[0], box[1]), x)))
    judged = Optimum(status, best.loglik, moved, covariance)
    return select(best.status <= Status.DEGENERATE, judged, best)
