"""The difference between the log-likelihoods of two results, exact in float32 too."""

import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import dtype_of, namespace
from hbjax._likelihoods import Estimate
from hbjax._numerics.elementary import is_double
from hbjax._parametric import space_of
from hbjax._runtime import elementwise, hosted, on_host, over_datasets, plus
from hbjax._solver import Point, Status, refined, value_noise
from hbjax.data import Data, Form, batch_of
from hbjax.inference._base import Maximised
from hbjax.inference._estimate import Problem, estimate
from hbjax.inference._point_fit import PointFit, solution_of
from hbjax.models import contains


def _rows_block(problem: Problem, data: Form, pair: tuple[Point, Point]) -> tuple[Array, Array]:
    """The gain of one model over another, and the size of what cancels in their likelihoods."""
    surface = problem.surface(data, {})
    further = (space_of(problem.model).harmonic_at or {}).values()

    def widened(values: Point) -> Point:
        """A harmonic model's parameters, with those that make the wider model harmonic."""
        values = tuple(value.astype(data.dtype) for value in values)
        padding = (jnp.full_like(values[0], value) for value in further)
        return (*values, *padding)[: len(surface.names)]

    return surface.gain(*map(widened, pair)), surface.cancelled + jnp.zeros_like(surface.scale)


@hosted
def _refined(
    xp: ModuleType, plain: Array, loglik: Array, by_rows: Array, cancelled: Array
) -> Array:
    """`refined`, with the derivatives of the plain difference, which loses none of them."""
    frozen = plain if xp is np else lax.stop_gradient(plain)
    size = xp.abs(xp.broadcast_to(loglik, plain.shape)) + cancelled
    noise = value_noise(size.astype(by_rows.dtype))
    narrowed = frozen.astype(by_rows.dtype)
    better = refined(narrowed, xp.broadcast_to(noise, plain.shape), lambda: by_rows)
    return xp.where(xp.isfinite(plain), better + (plain - frozen), plain)


def _difference(after: Array, before: Array) -> Array:
    return elementwise(lambda _, after, before: after - before, after, before)


def _by_rows(problem: Problem, data: Data, new: Point, old: Point) -> tuple[Array, Array]:
    data, pair = lax.stop_gradient((data, (new, old)))
    return over_datasets(_rows_block, problem, problem.rows, batch_of(data), pair)


def gain(new: Maximised, old: Maximised) -> Array:
    """`new.loglik - old.loglik`, for fits or regressions of the same data."""
    plain = _difference(new.loglik, old.loglik)
    if is_double(new.loglik) and is_double(old.loglik):
        return plain
    if isinstance(new, PointFit) and isinstance(old, PointFit):
        solutions = solution_of(new), solution_of(old)
        narrow, wide = sorted(solutions, key=lambda solution: len(solution.names))
        if contains(wide.model_type, narrow.model_type):
            models = (solution.estimate.parameters for solution in solutions)
            # Of two precisions the lower sets the noise, so its data are used.
            data = min((wide.data, narrow.data), key=lambda data: dtype_of(data).itemsize)
            return _refined(plain, new.loglik, *_by_rows(wide.problem, data, *models))
    return plus(plain, _difference(new._loglik_error(), old._loglik_error()))


def gain_in_block(problem: Problem, data: Form, new: Estimate, old: Estimate) -> Array:
    """`gain` for a block of data sets inside a kernel. `problem` has the wider model."""
    plain = new.loglik - old.loglik
    if is_double(plain):
        return plain
    parts = _rows_block(problem, data, (new.parameters, old.parameters))
    return _refined(plain, new.loglik, *parts)


def gain_over_pool(fit: PointFit, axis: int) -> tuple[Array, Array]:
    """What the separate fits along an axis gain over one fit to their pool, and its `loglik`."""
    pooled = estimate(solution_of(fit).problem, fit.data.pool(axis), fit.fixed)
    summed = lambda xp, status, values: xp.where(status != Status.NO_DATA, values, 0).sum(axis=axis)
    total = functools.partial(hosted(summed), fit.status)
    plain = _difference(total(fit.loglik), pooled.loglik)
    if is_double(plain):
        return plain, pooled.loglik
    shared = tuple(namespace(x).expand_dims(x, axis) for x in on_host(pooled.parameters))
    parts = _by_rows(
        solution_of(fit).problem, fit.data, solution_of(fit).estimate.parameters, shared
    )
    return _refined(plain, pooled.loglik, *map(total, parts)), pooled.loglik
