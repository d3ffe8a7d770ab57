"""From the end of a climb to an estimate, with its status and its covariance."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._numerics.derivatives import directional
from hbjax._solver.climb import ClimbEnd
from hbjax._solver.factors import Factors, Matrix, are_many
from hbjax._solver.newton import bounded_direction, largest_entry
from hbjax._solver.status import Status
from hbjax._solver.stopping import predicted_gain
from hbjax._solver.surface import Optimum, Point, Surface, clip

# A step this long that predicts no gain means that the maximum is not a point.
_FLAT_STEP = 0.05


def optimum_at(surface: Surface, end: ClimbEnd) -> Optimum:
    """The local maximum that a climb on this branch found, after one last step."""
    x, local, converged = end
    lower, upper = surface.bounds()
    direction, factors = bounded_direction(x, local.gradient, local.hessian, lower, upper)
    flat = ~factors.definite | (largest_entry(direction) > _FLAT_STEP)
    direction = [jnp.where(flat | ~converged, 0.0, entry) for entry in direction]
    x = clip(tuple(map(jnp.add, x, direction)), lower, upper)

    is_on_edge = lambda at, low, high: ((at <= low) | (at >= high)) & (low < high)
    on_edge = functools.reduce(jnp.logical_or, map(is_on_edge, x, lower, upper), converged & False)
    status = jnp.where(flat, Status.DEGENERATE, surface.classify(x, on_edge))
    status = jnp.where(converged, status, Status.NOT_CONVERGED)
    loglik = predicted_gain(direction, local.gradient) - local.value
    return Optimum(status, loglik, surface.parameters_at(x), _covariance(surface, x, factors))


def _covariance(surface: Surface, x: Point, factors: Factors) -> Matrix:
    """The delta method: J H^-1 J^T, with J the Jacobian of the parameters in the coordinates.

    With H = L D L^T and r_p = L^-1 (row p of J), entry (p, q) is the sum of r_p D^-1 r_q.
    """
    if are_many(len(surface.names)):
        return _stacked_covariance(surface, x, factors)
    columns = [directional(surface.parameters_at, x, axis, None) for axis in range(len(x))]
    rows = [factors.forward([column[p] for column in columns]) for p in range(len(surface.names))]
    zero = jnp.zeros_like(surface.scale)

    def term(left: Array, right: Array, inverse_pivot: Array) -> Array:
        return jnp.where(inverse_pivot > 0, left * inverse_pivot * right, 0.0)

    pairs = itertools.combinations_with_replacement(rows, 2)
    return tuple(sum(map(term, left, right, factors.inverse_pivots), zero) for left, right in pairs)


def _stacked_covariance(surface: Surface, x: Point, factors: Factors) -> Array:
    """`_covariance` as one array, for many parameters."""
    size = len(surface.names)
    if not x:
        return jnp.zeros((size, size, *surface.scale.shape), surface.scale.dtype)
    # One shift moves the whole batch.
    shifted = lambda shift: jnp.stack(surface.parameters_at(tuple(map(jnp.add, x, shift))))
    jacobian = jax.jacfwd(shifted)(jnp.zeros(len(x), surface.scale.dtype))
    rows = jax.vmap(lambda slopes: jnp.stack(factors.forward(list(slopes.T))))(jacobian)
    inverse = jnp.stack(factors.inverse_pivots)[None]
    roots = jnp.where(inverse > 0, rows * jnp.sqrt(inverse), 0.0)
    return jnp.sum(roots[:, None] * roots[None], axis=2)
