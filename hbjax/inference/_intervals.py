"""Confidence limits for the parameters."""

import statistics
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax.data import Data
from hbjax.inference._batch import over_datasets
from hbjax.inference._crossing import crossing
from hbjax.inference._estimate import Problem
from hbjax.inference._solver import Method, maximise
from hbjax.inference._status import Status
from hbjax.inference._surface import huge
from hbjax.special._elementary import largest_float

if TYPE_CHECKING:
    from hbjax.inference._result import Fit

Limits = dict[str, tuple[Array, Array]]


def normal_quantile(level: float) -> float:
    """z with P(|N(0, 1)| <= z) = level."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def wald(xp: Any, params: dict[str, Any], stderr: dict[str, Any], z: Any) -> Limits:
    limits = {}
    for name, value in params.items():
        spread = (z * stderr[name]).astype(value.dtype)
        if name == "alpha":
            factor = xp.exp(spread / (value * (1 - value)))
            pair = value / (value + (1 - value) * factor), value / (value + (1 - value) / factor)
        else:
            # The domain of w1 starts at -alpha in the Pitman-Yor model.
            shift = (
                xp.where(params["w2"] == 0, params["alpha"], 0)
                if name == "w1" and "alpha" in params
                else 0
            )
            factor = xp.exp(spread / (value + shift))
            pair = (value + shift) / factor - shift, (value + shift) * factor - shift
        limits[name] = tuple(xp.where(spread == 0, value, end) for end in pair)
    return limits  # type: ignore[return-value]


def _profile_block(settings: tuple[Problem, str], data: Data, extras: Any) -> tuple[Array, Array]:
    (problem, name), (fixed, value, error, top, z) = settings, extras
    constraints = {**fixed, name: value}
    total = constraints.pop("w", None)
    other = "w2" if name == "w1" else "w1"
    if total is not None and name in ("w1", "w2"):
        constraints[other] = total - value
    elif total is not None:
        constraints["w"] = total
    surface = problem.surface(data, constraints)
    low, unit, high = surface._replace(fixed=fixed).span(name)
    ceiling = jnp.minimum(
        high, jnp.minimum(huge(value) * jnp.maximum(value, 1), 1e-3 * largest_float(value))
    )
    position = lambda v: jnp.log(v - low + unit)
    centre = position(jnp.clip(value, low, ceiling))
    first = jnp.where(error > 0, jnp.minimum(z * error / (value - low + unit), 2.0), 1.0)

    def limit(side: Array) -> Array:
        def at(distance: Array) -> Array:
            return jnp.clip(jnp.exp(centre + side * distance) + low - unit, low, ceiling)

        def loglik(distance: Array) -> Array:
            held = {**constraints, name: at(distance)}
            if total is not None and name in ("w1", "w2"):
                held[other] = total - held[name]
            summit = maximise(surface._replace(fixed=held), Method())
            return jnp.where(summit.status <= Status.DEGENERATE, summit.loglik, -np.inf)

        # The open end of w1 is approached to within `unit`.
        floor = low + unit if name == "w1" else low + jnp.zeros_like(value)
        floor = jnp.where(unit > 1e-6, low, floor)
        room = jnp.where(side > 0, position(ceiling) - centre, centre - position(floor))
        distance = crossing(loglik, top, z, first, room, tolerance=1e-8)
        end = jnp.where(side > 0, np.inf if name == "power" else high, low)
        return jnp.where(jnp.isfinite(top), jnp.where(distance >= room, end, at(distance)), np.nan)

    lower, upper = lax.map(limit, jnp.asarray([-1.0, 1.0], value.dtype))
    if total is not None and name in ("w1", "w2"):
        lower = jnp.where(total == np.inf, np.inf, lower)
    return lower, upper


def profile(fit: "Fit", level: float) -> Limits:
    """The values at which the best fit of the other parameters is just rejected."""
    fit, limits = lax.stop_gradient(fit), {}
    z = np.asarray(normal_quantile(level), fit.loglik.dtype)
    for name, value in zip(fit._names, fit._estimate.parameters, strict=True):
        if name in fit.fixed:
            limits[name] = (value, value)
            continue
        extras = (fit.fixed, value, fit.stderr[name], fit.loglik, z)
        limits[name] = over_datasets(
            _profile_block, (fit._problem, name), fit._problem.rows, fit.data, extras
        )
    return jax.tree.map(jnp.asarray, limits)
