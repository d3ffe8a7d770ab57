"""Limits for any function of the model, from models on the edge of the likelihood-ratio region."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import namespace
from hbjax._core.types import Params
from hbjax._numerics.derivatives import no_derivative
from hbjax._numerics.elementary import least_infinite, near_infinity
from hbjax._numerics.random import key_of, seeds_for
from hbjax._parametric import model_at
from hbjax._results import (
    Figures,
    Fitted,
    Prediction,
    ends_in,
    normal_quantile,
    percentiles,
    prediction_of,
    values_of_each,
)
from hbjax._runtime import hosted, over_datasets
from hbjax._solver import Factors, Point, clip, crossing, largest_entry
from hbjax.data import Form, batch_of
from hbjax.inference._estimate import Problem
from hbjax.inference._point_fit import PointFit, solution_of
from hbjax.inference.uncertainty._profile import MOST_SLICED, edge_models
from hbjax.inference.uncertainty._ranges import Region
from hbjax.laws import ContinuousLaw, Law, require_drawable

# Too many parameters to slice are explored along this many rays from the estimate.
_RAYS = 8192
# An estimate from n observations may be biased by about 0.75 / sqrt(n) of its standard error. That
# is nothing for one data set, but in a sum of many the biases add up while the errors cancel. So
# that share of each error, up to a fifth, is taken to be common to all.
_BIAS = 0.75
_MOST_BIAS = 0.2


def _common_share(size: Array) -> Array:
    """The share of an estimate's error that all data sets are taken to have in common."""
    xp = namespace(size)
    return _BIAS / xp.sqrt(xp.maximum(size, (_BIAS / _MOST_BIAS) ** 2))


def _follow_rays(problem: Problem, data: Form, fixed: Params, best: Point, rays: Array) -> Point:
    """The models at which the likelihood has fallen by |ray|**2 / 2, along each whitened ray.

    `rays` has shape (rays, free parameters, batch), and each result (batch, rays).
    """
    surface, centre = problem.surface(data, fixed).locate(best)
    lower, upper = surface.bounds()
    centre = clip(centre, lower, upper)
    count = jnp.max(surface.rows)
    local = surface.expansion(centre, count)
    # On an edge it is the slope that limits the region, so it joins the curvature.
    slope = local.gradient
    axes = range(len(centre))
    metric = [[local.hessian[i][j] + slope[i] * slope[j] / 2 for j in axes] for i in axes]
    factors = Factors.of(metric, [lo < hi for lo, hi in zip(lower, upper, strict=True)])

    def follow(ray: Array) -> Point:
        root = jnp.broadcast_to(jnp.sqrt(jnp.sum(ray**2, axis=0)), local.value.shape)
        # With metric = L D L^T, the step L^-T D^-1/2 ray has the metric's length |ray|.
        scaled = map(jnp.multiply, ray, map(jnp.sqrt, factors.inverse_pivots))
        step = factors.backward(list(scaled))
        region = Region(-local.value, best, root)

        def point_at(distance: Array) -> Point:
            moved = tuple(c + distance * s for c, s in zip(centre, step, strict=True))
            return clip(moved, lower, upper)

        def fall_at(distance: Array) -> Array:
            x = point_at(distance)
            return region.fall(surface, surface.loglik(x, count), surface.parameters_at(x))

        length = largest_entry(step) + jnp.zeros_like(root)
        room = jnp.where(length > 0, np.log(near_infinity(root)) / 2 / length, 0.0)
        room = jnp.where(jnp.isfinite(region.loglik), room, 0.0)
        first = jnp.minimum(1.0, 2 / length)
        distance = crossing(fall_at, root, first, room, 1e-3 + region.tolerance)
        return surface.parameters_at(point_at(jnp.minimum(distance, room)))

    return tuple(values.T for values in lax.map(follow, rays))


def _models(fit: PointFit[Fitted], parameters: Point) -> Fitted:
    """Models with these parameters on their first axis; NaN for a data set that has no region."""

    def usable(xp: ModuleType, status: Array, parameters: Point) -> list[Array]:
        known = (status <= solution_of(fit).problem.likelihood.last_with_region)[None]
        return [xp.where(known, values, np.nan) for values in parameters]

    return cast(
        Fitted, model_at(solution_of(fit).model_type, hosted(usable)(fit.status, parameters))
    )


def region_limits(fit: PointFit[Fitted], fn: Callable[[Fitted], Array], level: float) -> Figures:
    """`fn` of the estimate, and its extremes around the edge of each data set's region."""
    estimate = fn(fit.model)
    if fit.n_params <= MOST_SLICED:
        edge = edge_models(fit, normal_quantile(level))
    else:
        message = f"the limits of predict have no derivative past {MOST_SLICED} free parameters"
        frozen = no_derivative(fit, message)
        edge = _along_rays(frozen, jax.random.key(0), _Rays(_RAYS, normal_quantile(level)))
    found = hosted(_extremes)(estimate, values_of_each(fn, _models(fit, edge)), edge)
    if not fit.batch_shape or not ends_in(estimate.shape, fit.batch_shape):
        return found
    return hosted(_with_common_bias)(found, fit.data.size)


def _with_common_bias(xp: ModuleType, found: Figures, size: Array) -> Figures:
    margin = xp.nan_to_num(found.upper - found.lower, posinf=0) / 2
    share = xp.broadcast_to(_common_share(xp.nan_to_num(size)), margin.shape)
    return found._replace(shared=(margin * share)[..., None])


def _extremes(xp: ModuleType, estimate: Array, values: Array, edge: Point) -> Figures:
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    found = estimate, xp.minimum(lowest, estimate), xp.maximum(highest, estimate)
    # A value of the order of the stand-in for an infinite weight is itself infinite.
    far = least_infinite(edge[0])
    unbounded = sum(edge[1:2], edge[0]).max(axis=0) > far  # of w1 + w2, or of a lone parameter
    if estimate.shape[estimate.ndim - unbounded.ndim :] != unbounded.shape:
        return Figures(*found)
    unbounded = xp.broadcast_to(unbounded, estimate.shape)
    return Figures(*(xp.where(unbounded & (x > far), np.inf, x) for x in found))


class _Rays(NamedTuple):
    """Random directions from the estimate, in standard errors."""

    number: int
    length: float | None = None  # without one, they are normal
    joint: bool = False  # whether ray k of every data set has the same bias


def _random_block(settings: tuple[Problem, _Rays], data: Form, extras: tuple) -> Point:
    problem, wanted = settings
    fixed, parameters, seeds = extras
    shape = wanted.number, len(parameters) - len(fixed)
    dtype = parameters[0].dtype
    draw = lambda *seed: jax.random.normal(key_of(*seed), shape, dtype)
    rays = jax.vmap(draw, out_axes=-1)(*seeds)
    if wanted.length is not None:
        rays *= wanted.length / jnp.linalg.norm(rays, axis=1, keepdims=True)
    if wanted.joint:
        common = jax.random.normal(jax.random.key(1), shape, dtype)[..., None]
        share = _common_share(data.size)[None, None]
        rays = jnp.sqrt(1 - share**2) * rays + share * common
    return _follow_rays(problem, data, fixed, parameters, rays)


def _along_rays(fit: PointFit, key: Array, rays: _Rays) -> Point:
    """Models on a new first axis."""
    fit = lax.stop_gradient(fit)
    extras = (fit.fixed, solution_of(fit).estimate.parameters, seeds_for(key, fit.batch_shape))
    rows = lambda data: max(solution_of(fit).problem.rows(data), rays.number)
    models = over_datasets(
        _random_block, (solution_of(fit).problem, rays), rows, batch_of(fit.data), extras
    )
    return hosted(lambda xp, models: tuple(xp.moveaxis(x, -1, 0) for x in models))(models)


def drawn_models(fit: PointFit[Fitted], count: int) -> Fitted:
    """Models whose likelihood ratio is chi-squared, in random directions from each estimate."""
    return _models(fit, _along_rays(fit, jax.random.key(0), _Rays(count, joint=True)))


def predict_draws(
    fit: PointFit[Fitted], fn: Callable[[Fitted], Law], level: float, key: Array, draws: int
) -> Prediction:
    law = fn(fit.model)
    if not isinstance(law, Law):
        raise TypeError(f"fn must return a law, such as model.count(30), not {type(law).__name__}")
    require_drawable(law)  # refuses a count that would take too long
    if isinstance(law, ContinuousLaw):
        fit = no_derivative(fit, "simulated limits have no derivative; those of predict do")
    fit = lax.stop_gradient(fit)
    first, second = jax.random.split(key)
    models = _models(fit, _along_rays(fit, first, _Rays(draws)))
    keys = jax.random.split(second, draws)
    values = values_of_each(lambda model, key: fn(model).sample(key), models, keys)
    title = f"Means, with {100 * level:g}% limits for one observation, which trust the model"
    return prediction_of(Figures(law.mean(), *percentiles(values, level)), None, None, title)
