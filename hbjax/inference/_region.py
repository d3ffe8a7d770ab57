"""Limits for any function of the model, from models on the edge of the likelihood-ratio region."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._derivatives import no_derivative
from hbjax.data import Data
from hbjax.inference._batch import over_datasets
from hbjax.inference._bootstrap import percentiles
from hbjax.inference._crossing import crossing
from hbjax.inference._estimate import Problem
from hbjax.inference._intervals import normal_quantile
from hbjax.inference._newton import Factors, largest_entry
from hbjax.inference._profile import Top, edge_models
from hbjax.inference._solver import clip
from hbjax.inference._status import Status
from hbjax.inference._surface import Point, huge
from hbjax.laws import ContinuousLaw, Law
from hbjax.laws._random import key_of, seeds_for

if TYPE_CHECKING:
    from hbjax.inference._result import Fit


class Prediction(NamedTuple):
    """An estimate with its lower and upper limit."""

    estimate: Array
    lower: Array
    upper: Array


def models_along(problem: Problem, data: Data, fixed: Any, parameters: Point, rays: Array) -> Point:
    """The models at which the likelihood has fallen by |ray|**2 / 2, along each whitened ray.

    `rays` has shape (rays, free parameters, batch), and each result (batch, rays).
    """
    surface, coefficients = problem.surface(data, fixed).locate(parameters)
    lower, upper = surface.bounds()
    centre, count = clip(surface.coordinates(coefficients), lower, upper), jnp.max(surface.rows)
    local = surface.expansion(centre, count)
    # On an edge it is the slope that limits the region, so it joins the curvature.
    metric = [
        [h + g * other / 2 for h, other in zip(row, local.gradient, strict=True)]
        for row, g in zip(local.hessian, local.gradient, strict=True)
    ]
    factors = Factors.of(metric, [lo < hi for lo, hi in zip(lower, upper, strict=True)])

    def follow(ray: Array) -> Point:
        root = jnp.broadcast_to(jnp.sqrt(jnp.sum(ray**2, axis=0)), local.value.shape)
        step = factors.backward(
            [r * jnp.sqrt(d) for r, d in zip(ray, factors.inverse_pivots, strict=True)]
        )

        def at(distance: Array) -> Point:
            return clip(
                tuple(c + distance * s for c, s in zip(centre, step, strict=True)), lower, upper
            )

        length = largest_entry(step) + jnp.zeros_like(root)
        room = jnp.where(length > 0, np.log(huge(root)) / 2 / length, 0.0)
        first = jnp.minimum(1.0, 2 / length)
        top = Top(-local.value, parameters, root)
        model_at = lambda distance: surface.parameters(surface.coefficients(at(distance)))
        fall_at = lambda d: top.fall(surface, surface.loglik(at(d), count), model_at(d))
        room = jnp.where(jnp.isfinite(top.loglik), room, 0.0)
        return model_at(
            jnp.minimum(crossing(fall_at, root, first, room, 1e-3 + top.tolerance), room)
        )

    return tuple(values.T for values in lax.map(follow, rays))


def evaluate_on(fit: "Fit", fn: Callable[..., Any], parameters: Point, *more: Array) -> Any:
    """`fn` at each of the models on the first axis of `parameters`."""
    usable = (fit.status <= Status.CONSTANT_RATE)[None]
    leaves = [jnp.where(usable, values, np.nan) for values in parameters]
    models = fit.model._replace(**dict(zip(fit._names, leaves, strict=True)))
    return jax.vmap(fn)(models, *more)


def predict(fit: "Fit", fn: Callable[[Any], Any], level: float) -> Prediction:
    estimate = jnp.asarray(fn(fit.model))
    edge = edge_models(fit, normal_quantile(level))
    values = evaluate_on(fit, lambda model: jnp.asarray(fn(model)), edge)
    return _extremes(estimate, values, edge)


@jax.jit
def _extremes(estimate: Array, values: Array, edge: Point) -> Prediction:
    found = (
        estimate,
        jnp.minimum(values.min(axis=0), estimate),
        jnp.maximum(values.max(axis=0), estimate),
    )
    # A value of the order of the stand-in for an infinite weight is itself infinite.
    far = huge(edge[0]) ** 0.6
    unbounded = (edge[0] + edge[1]).max(axis=0) > far
    if estimate.shape[estimate.ndim - unbounded.ndim :] != unbounded.shape:
        return Prediction(*found)
    unbounded = jnp.broadcast_to(unbounded, estimate.shape)
    return Prediction(*(jnp.where(unbounded & (x > far), np.inf, x) for x in found))


def _random_block(settings: tuple[Problem, int], data: Data, extras: Any) -> Point:
    (problem, draws), (fixed, parameters, seeds) = settings, extras
    shape, dtype = (draws, len(parameters) - len(fixed)), parameters[0].dtype
    rays = jax.vmap(lambda *seed: jax.random.normal(key_of(*seed), shape, dtype), out_axes=-1)(
        *seeds
    )
    return models_along(problem, data, fixed, parameters, rays)


def predict_draws(
    fit: "Fit", fn: Callable[[Any], Law], level: float, key: Array, draws: int
) -> Prediction:
    law = fn(fit.model)
    if not isinstance(law, Law):
        raise TypeError(f"fn must return a law, such as model.count(30), not {type(law).__name__}")
    law._ready_to_draw()  # refuses a count that would take too long
    if isinstance(law, ContinuousLaw):
        fit = no_derivative(fit, "simulated limits have no derivative; those of predict do")
    fit, (first, second) = lax.stop_gradient(fit), jax.random.split(key)
    extras = (fit.fixed, fit._estimate.parameters, seeds_for(first, fit.batch_shape))
    rows = lambda data: max(fit._problem.rows(data), draws)
    models = over_datasets(_random_block, (fit._problem, draws), rows, fit.data, extras)
    models = tuple(jnp.moveaxis(values, -1, 0) for values in models)
    values = evaluate_on(
        fit, lambda model, key: fn(model).sample(key), models, jax.random.split(second, draws)
    )
    return Prediction(law.mean(), *percentiles(values, level))
