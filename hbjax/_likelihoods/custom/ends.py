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


def _undetermined(surface: Surface, charts: dict[str, Chart], best: Optimum) -> Array:
    """For each coordinate, whether its curvature is 0, slight, or mere rounding error."""
    matrix = best.covariance_matrix()
    variances = []
    for name, chart in charts.items():
        i = surface.names.index(name)
        slope = chart.slope(best.parameters[i])
        variances.append(matrix[:, i, i] / slope / slope)
    variance = jnp.stack(variances)
    most_variance = jnp.where(best.status == Status.INTERIOR, 1e6, 1e2)
    determined = (variance > 0) & (variance < most_variance[None])
    is_rounding = variance * surface.scale[None] * epsilon(variance) > 0.01
    return ~determined | is_rounding


def _level_to_the_ends(context: tuple[Surface, Array, Array], _: None) -> Array:
    """For each end of each coordinate, whether it can go there alone and lose nothing."""
    surface, x, loglik = context
    box = jnp.asarray(surface.bounds())  # (end, coordinate, batch)
    is_moved = np.eye(len(x), dtype=bool)[None, :, :, None]
    probes = jnp.where(is_moved, box[:, None], x[None, None]).reshape(-1, *x.shape)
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

    One that reaches a finite end alone is on the boundary. Any other is part of a limit. So is
    every parameter, if they outnumber the distinct things `observed`.
    """
    x = jnp.stack(surface.locate(best.parameters)[1])
    box = jnp.asarray(surface.bounds())

    # Try each suspect coordinate at both its ends. The masks have the axes (coordinate, batch).
    undetermined = _undetermined(surface, charts, best)
    suspect = undetermined | (best.status != Status.INTERIOR)[None]
    wanted = suspect.any(axis=0, keepdims=True)
    context = surface, x, best.loglik
    level = in_lanes(Work(_level_to_the_ends), context, None, wanted, 32, surface.rows)
    reaches_low, reaches_high = level[:, :, 0] & suspect[None]
    at_one_end = reaches_low != reaches_high

    # Coordinates that reach no end alone may run away together, along a ridge.
    on_a_ridge = ~reaches_low & ~reaches_high & undetermined
    some_ran_away = (on_a_ridge & (jnp.abs(x) > _FAR)).any(axis=0, keepdims=True)
    ran_away = some_ran_away & on_a_ridge & (jnp.abs(x) > _OUT)

    is_infinite = np.isinf([chart.interval.ends for chart in charts.values()])[..., None]
    at_infinity = jnp.where(reaches_low, is_infinite[:, 0], is_infinite[:, 1])
    in_a_limit = jnp.where(at_one_end, at_infinity, undetermined | reaches_low)
    degenerate = in_a_limit.any(axis=0) | (observed < len(x))
    status = jnp.where(at_one_end.any(axis=0), np.int32(Status.BOUNDARY), best.status)
    status = jnp.where(degenerate, np.int32(Status.DEGENERATE), status)

    ended = dict(zip(charts, at_one_end | ran_away, strict=True))
    at_an_end = jnp.stack([ended.get(name, jnp.zeros_like(degenerate)) for name in surface.names])
    covariance = _marked(best.covariance, at_an_end, status == Status.DEGENERATE)
    moved = jnp.where(at_one_end, jnp.where(reaches_low, box[0], box[1]), x)
    judged = Optimum(status, best.loglik, surface.parameters_at(tuple(moved)), covariance)
    return select(best.status <= Status.DEGENERATE, judged, best)
