"""The likelihood-ratio region of a fit: its range in each parameter, and models on its edge.

The edge is found by slices: one parameter is stepped through its range, then the next through its
range in that slice, and so on.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Names, Params
from hbjax._parametric import space_of
from hbjax._results import normal_quantile
from hbjax._runtime import elementwise, hosted, over_datasets
from hbjax._solver import Point
from hbjax.data import Data, batch_of
from hbjax.inference._estimate import Problem, estimate
from hbjax.inference._point_fit import PointFit, solution_of
from hbjax.inference.uncertainty._ranges import Plan, Range, Region, nested_block, ranges_block
from hbjax.inference.uncertainty._wald import Limits

# Slices of each parameter, for 1 to 4 free ones. In 2, 3 and 4 dimensions they miss an extreme by
# at most 0.03%, 0.4% and 2% of the half-width of an elliptical region.
_SLICES = {1: (65,), 2: (64, 2), 3: (24, 24, 2), 4: (14, 14, 14, 2)}
MOST_SLICED = max(_SLICES)
# The likelihood has one peak in the last of these that is free, given the others.
_ORDER = ("power", "w2", "w1", "alpha")


def _search(fit: PointFit, kernel: Callable, plan: Names | Plan, root: float) -> list[Range]:
    """The ranges that `kernel` finds, with the batch on their last axes.

    The region is where the log-likelihood is within root**2 / 2 of its maximum.
    """
    data, fixed, found, problem = solution_of(lax.stop_gradient(fit))
    radius = cast(Array, np.asarray(root, found.loglik.dtype))
    extras = fixed, Region(found.loglik, found.parameters, radius)
    ranges = over_datasets(kernel, (problem, plan), problem.rows, batch_of(data), extras)
    rank = len(fit.batch_shape)
    batch_last = lambda leaf: leaf.transpose(*range(rank, leaf.ndim), *range(rank))
    return hosted(lambda _, ranges: jax.tree.map(batch_last, ranges))(ranges)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moving(
    problem: Problem, name: str, found: Range, data: Data, fixed: Params, highest: Array
) -> Range:
    """`found`, with the derivatives that keep its ends on the edge of the region."""
    return found


@_moving.defjvp
def _moving_jvp(problem: Problem, name: str, primals: Any, tangents: Any) -> tuple[Range, Range]:
    """An end v solves F(v, data) = constant, for the profile F. So it moves by -dF / F_v."""
    found = _moving(problem, name, *primals)
    _, data, fixed, highest = primals
    usable = ~jnp.isnan(found.ends) & ~found.at_end
    # An end that does not move is replaced by one whose derivatives are harmless.
    ends = jnp.where(usable, found.ends, np.nan)

    def above_maximum(value: Array, data: Data, fixed: Params, highest: Array) -> Array:
        loglik = estimate(problem, data, space_of(problem.model).holding(fixed, name, value)).loglik
        return loglik - jnp.broadcast_to(highest, loglik.shape)

    along = lambda value: above_maximum(value, data, fixed, highest)
    slope = jax.jvp(along, (ends,), (jnp.ones_like(ends),))[1]
    push = jax.jvp(functools.partial(above_maximum, ends), primals[1:], tangents[1:])[1]
    moved = jnp.where(usable, -push, 0.0) / jnp.where(usable, slope, 1.0)
    if name in ("w1", "w2") and problem.total(fixed) is not None:  # the domain ends at w
        at_total = jnp.stack([jnp.zeros_like(usable[0]), found.at_end[1]])
        moved += jnp.where(at_total, jnp.broadcast_to(tangents[2]["w"], moved.shape), 0.0)
    return found, tangents[0]._replace(ends=moved, limits=moved)


def _prepared(fit: PointFit) -> PointFit:
    """The fit without labels, and with its finite stand-in for a fixed w that is infinite."""
    fixed = dict(fit.fixed)
    total = solution_of(fit).total
    if total is not None:
        finite = lambda xp, total, fitted: xp.where(total == np.inf, fitted, total)
        fixed["w"] = elementwise(finite, total, lax.stop_gradient(fit.model.w))
    return fit._replace(data=fit.data.with_labels(None), fixed=fixed)


def profile_limits(fit: PointFit, level: float) -> Limits:
    """The outermost values at which the best fit of the other parameters is just rejected."""
    solution = solution_of(fit)
    estimates = zip(solution.names, solution.estimate.parameters, strict=True)
    limits = {name: (value, value) for name, value in estimates}
    if solution.free:
        fit = _prepared(fit)
        ranges = _search(fit, ranges_block, solution.free, normal_quantile(level))
        limits |= hosted(functools.partial(_limits_of, solution.free))(fit, solution.total, ranges)
    return limits


def _limits_of(
    names: Names, xp: ModuleType, fit: PointFit, total: Array | None, ranges: list[Range]
) -> Limits:
    problem = solution_of(fit).problem
    limits = {}
    for name, found in zip(names, ranges, strict=True):
        ends = _moving(problem, name, found, fit.data, fit.fixed, fit.loglik).limits
        if total is not None and name in ("w1", "w2"):
            ends = xp.where(xp.broadcast_to(total == np.inf, ends.shape), np.inf, ends)
        limits[name] = tuple(ends)
    return limits


def edge_models(fit: PointFit, root: float) -> Point:
    """The parameters of models around the edge of the region, on a new first axis."""
    solution = solution_of(fit)
    free = set(solution.free)
    if solution.total is not None:  # w2 then follows from w1
        free.discard("w2")
    names = [name for name in dict.fromkeys(_ORDER + solution.names) if name in free]
    if not names:
        return tuple(value[None] for value in solution.estimate.parameters)
    fit = _prepared(fit)
    plan = tuple(zip(names, _SLICES[len(names)], strict=True))
    ranges = _search(fit, nested_block, plan, root)
    return hosted(functools.partial(_in_slices, plan))(fit, ranges)


def _in_slices(plan: Plan, xp: ModuleType, fit: PointFit, ranges: list[Range]) -> Point:
    """The models at every combination of slices, each parameter on a new axis in turn."""
    solution = solution_of(fit)
    space = space_of(solution.model_type)
    innermost = plan[-1][0]
    held = fit.fixed
    for (name, count), found in zip(plan, ranges, strict=True):
        found = _moving(solution.problem, name, found, fit.data, held, fit.loglik)
        held = space.holding(held, name, found.slices(count, exact=name == innermost))
    values = xp.stack(xp.broadcast_arrays(*(held[name] for name in space.names)))
    values = values.reshape(len(values), math.prod(count for _, count in plan), *fit.batch_shape)
    # A slice between two pieces of the region is empty.
    empty = xp.isnan(values).any(axis=0, keepdims=True)
    return tuple(xp.where(empty, xp.stack(solution.estimate.parameters)[:, None], values))
