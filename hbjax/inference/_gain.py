"""The difference between the log-likelihoods of two results, exact in float32 too."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax.data import Data
from hbjax.inference._batch import over_datasets
from hbjax.inference._estimate import Estimate, Problem
from hbjax.inference._result import Fit
from hbjax.inference._rounding import refined, value_noise
from hbjax.inference._surface import Point
from hbjax.special._elementary import is_double

# The value of a third parameter at which a model is the harmonic one.
HARMONIC = {"power": 1.0, "alpha": 0.0}


def _rows_block(problem: Problem, data: Data, pair: tuple[Point, Point]) -> tuple[Array, Array]:
    """The gain of one model over another, and the size of what cancels in their likelihoods."""
    surface, third = problem.surface(data, {}), problem.model._names[2:]
    new, old = (
        (*values, *(jnp.full_like(values[0], HARMONIC[name]) for name in third[len(values) - 2 :]))
        for values in jax.tree.map(lambda value: value.astype(data._dtype), pair)
    )
    return surface.gain(new, old), surface.cancelled + jnp.zeros_like(surface.scale)


def _refined(plain: Array, loglik: Array, by_rows: Array, cancelled: Array) -> Array:
    """`refined`, with the derivatives of the plain difference, which loses none of them."""
    frozen = lax.stop_gradient(plain).astype(by_rows.dtype)
    noise = value_noise((jnp.abs(loglik) + cancelled).astype(by_rows.dtype))
    better = refined(frozen, jnp.broadcast_to(noise, plain.shape), lambda: by_rows)
    return jnp.where(jnp.isfinite(plain), better + (plain - lax.stop_gradient(plain)), plain)


def _by_rows(problem: Problem, data: Data, new: Point, old: Point) -> tuple[Array, Array]:
    data, pair = lax.stop_gradient((data, (new, old)))
    return over_datasets(_rows_block, problem, problem.rows, data, pair)


def gain(new: Any, old: Any) -> Array:
    """`new.loglik - old.loglik`, for fits or regressions of the same data."""
    after, before = jnp.broadcast_arrays(new.loglik, old.loglik)
    if is_double(new.loglik) and is_double(old.loglik):
        return after - before
    if isinstance(new, Fit) and isinstance(old, Fit):
        narrow, wide = sorted((new, old), key=lambda fit: len(fit._names))
        if set(narrow._names) <= set(wide._names):
            models = new._estimate.parameters, old._estimate.parameters
            # Of two precisions the lower sets the noise, so its data are used.
            data = min((wide.data, narrow.data), key=lambda data: data._dtype.itemsize)
            return _refined(after - before, after, *_by_rows(wide._problem, data, *models))
    return (
        after
        - before
        + jnp.subtract(*jnp.broadcast_arrays(new._loglik_error(), old._loglik_error()))
    )


def gain_in_block(problem: Problem, data: Data, new: Estimate, old: Estimate) -> Array:
    """`gain` for a block of data sets inside a kernel. `problem` has the wider model."""
    plain = new.loglik - old.loglik
    if is_double(plain):
        return plain
    return _refined(
        plain, new.loglik, *_rows_block(problem, data, (new.parameters, old.parameters))
    )


def gain_over_pool(fit: Fit, pooled: Estimate, present: Array, axis: int) -> Array:
    """What the separate fits along an axis gain over one fit to their pool."""
    total = lambda values: jnp.where(present, values, 0).sum(axis=axis)
    plain = total(fit.loglik) - pooled.loglik
    if is_double(plain):
        return plain
    shared = tuple(jnp.expand_dims(values, axis) for values in pooled.parameters)
    parts = _by_rows(fit._problem, fit.data, fit._estimate.parameters, shared)
    return _refined(plain, pooled.loglik, *map(total, parts))
