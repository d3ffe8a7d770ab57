"""Limits for any function of the model, from models on the edge of the likelihood-ratio region."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Numbers, Params
from hbjax._numerics.derivatives import no_derivative
from hbjax._numerics.elementary import least_infinite, near_infinity
from hbjax._numerics.random import key_of, seeds_for
from hbjax._runtime import hosted, over_datasets
from hbjax._solver import Factors, Point, clip, crossing, largest_entry
from hbjax.data import Data
from hbjax.inference._estimate import Problem
from hbjax.inference._solution import Fitted, Solution
from hbjax.inference.uncertainty._bootstrap import percentiles
from hbjax.inference.uncertainty._profile import MOST_SLICED, edge_models
from hbjax.inference.uncertainty._ranges import Region
from hbjax.inference.uncertainty._wald import normal_quantile
from hbjax.laws import ContinuousLaw, Law

# Too many parameters to slice are explored along this many rays from the estimate.
_RAYS = 8192


class Prediction(NamedTuple):
    """An estimate with its lower and upper limit."""

    estimate: Array
    lower: Array
    upper: Array


def _follow_rays(problem: Problem, data: Data, fixed: Params, best: Point, rays: Array) -> Point:
    """The models at which the likelihood has fallen by |ray|**2 / 2, along each whitened ray.

    `rays` has shape (rays, free parameters, batch), and each result (batch, rays).
    """
    surface, centre = problem.surface(data, fixed).locate(best)
    lower, upper = surface.bounds()
    centre, count = clip(centre, lower, upper), jnp.max(surface.rows)
    local = surface.expansion(centre, count)
    # On an edge it is the slope that limits the region, so it joins the curvature.
    slope, axes = local.gradient, range(len(centre))
    metric = [[local.hessian[i][j] + slope[i] * slope[j] / 2 for j in axes] for i in axes]
    factors = Factors.of(metric, [lo < hi for lo, hi in zip(lower, upper, strict=True)])

    def follow(ray: Array) -> Point:
        root = jnp.broadcast_to(jnp.sqrt(jnp.sum(ray**2, axis=0)), local.value.shape)
        step = factors.backward(list(map(jnp.multiply, ray, map(jnp.sqrt, factors.inverse_pivots))))

        def at(distance: Array) -> Point:
            moved = tuple(c + distance * s for c, s in zip(centre, step, strict=True))
            return clip(moved, lower, upper)

        length = largest_entry(step) + jnp.zeros_like(root)
        room = jnp.where(length > 0, np.log(near_infinity(root)) / 2 / length, 0.0)
        first = jnp.minimum(1.0, 2 / length)
        region = Region(-local.value, best, root)
        model_at = lambda distance: surface.parameters_at(at(distance))
        fall_at = lambda d: region.fall(surface, surface.loglik(at(d), count), model_at(d))
        room = jnp.where(jnp.isfinite(region.loglik), room, 0.0)
        distance = crossing(fall_at, root, first, room, 1e-3 + region.tolerance)
        return model_at(jnp.minimum(distance, room))

    return tuple(values.T for values in lax.map(follow, rays))


def evaluate_on(fit: Solution, fn: Callable[..., Array], parameters: Point, *more: Array) -> Array:
    """`fn` at each of the models on the first axis of `parameters`."""

    def usable(xp: ModuleType, status: Array, parameters: Point) -> list[Array]:
        known = (status <= fit._problem.likelihood.last_with_region)[None]
        return [xp.where(known, values, np.nan) for values in parameters]

    leaves = hosted(usable)(fit.status, parameters)
    models = fit._model_type._at(leaves)
    size = fit._problem.likelihood.models_at_once
    if len(leaves[0]) <= size:
        return jax.vmap(fn)(models, *more)

    def of_block(start: int) -> Array:
        part = lambda leaf: leaf[start : start + size]
        some = hosted(lambda _, models: jax.tree.map(part, models))(models)
        return jax.vmap(fn)(some, *map(part, more))

    blocks = list(map(of_block, range(0, len(leaves[0]), size)))
    return hosted(lambda xp, blocks: xp.concatenate(blocks))(blocks)


def predict(fit: Solution[Fitted], fn: Callable[[Fitted], Numbers], level: float) -> Prediction:
    estimate = jnp.asarray(fn(fit.model))
    if fit.n_params <= MOST_SLICED:
        edge = edge_models(fit, normal_quantile(level))
    else:
        message = f"the limits of predict have no derivative past {MOST_SLICED} free parameters"
        frozen = no_derivative(fit, message)
        edge = _along_rays(frozen, jax.random.key(0), _RAYS, normal_quantile(level))
    values = evaluate_on(fit, lambda model: jnp.asarray(fn(model)), edge)
    return hosted(_extremes)(estimate, values, edge)


def _extremes(xp: ModuleType, estimate: Array, values: Array, edge: Point) -> Prediction:
    lowest, highest = values.min(axis=0), values.max(axis=0)
    found = estimate, xp.minimum(lowest, estimate), xp.maximum(highest, estimate)
    # A value of the order of the stand-in for an infinite weight is itself infinite.
    far = least_infinite(edge[0])
    unbounded = sum(edge[1:2], edge[0]).max(axis=0) > far
    if estimate.shape[estimate.ndim - unbounded.ndim :] != unbounded.shape:
        return Prediction(*found)
    unbounded = xp.broadcast_to(unbounded, estimate.shape)
    return Prediction(*(xp.where(unbounded & (x > far), np.inf, x) for x in found))


def _random_block(settings: tuple[Problem, int, float | None], data: Data, extras: tuple) -> Point:
    (problem, draws, length), (fixed, parameters, seeds) = settings, extras
    shape, dtype = (draws, len(parameters) - len(fixed)), parameters[0].dtype
    draw = lambda *seed: jax.random.normal(key_of(*seed), shape, dtype)
    rays = jax.vmap(draw, out_axes=-1)(*seeds)
    if length is not None:
        rays *= length / jnp.linalg.norm(rays, axis=1, keepdims=True)
    return _follow_rays(problem, data, fixed, parameters, rays)


def _along_rays(fit: Solution, key: Array, count: int, length: float | None = None) -> Point:
    """Models in random directions, on a new first axis. Without a `length`, the rays are normal."""
    fit = lax.stop_gradient(fit)
    extras = (fit.fixed, fit._estimate.parameters, seeds_for(key, fit.batch_shape))
    rows = lambda data: max(fit._problem.rows(data), count)
    models = over_datasets(_random_block, (fit._problem, count, length), rows, fit.data, extras)
    return hosted(lambda xp, models: tuple(xp.moveaxis(x, -1, 0) for x in models))(models)


def predict_draws(
    fit: Solution[Fitted], fn: Callable[[Fitted], Law], level: float, key: Array, draws: int
) -> Prediction:
    law = fn(fit.model)
    if not isinstance(law, Law):
        raise TypeError(f"fn must return a law, such as model.count(30), not {type(law).__name__}")
    law._ready_to_draw()  # refuses a count that would take too long
    if isinstance(law, ContinuousLaw):
        fit = no_derivative(fit, "simulated limits have no derivative; those of predict do")
    fit, (first, second) = lax.stop_gradient(fit), jax.random.split(key)
    models = _along_rays(fit, first, draws)
    keys = jax.random.split(second, draws)
    values = evaluate_on(fit, lambda model, key: fn(model).sample(key), models, keys)
    return Prediction(law.mean(), *percentiles(values, level))
