"""A safeguarded Newton method on a box, as an optax transformation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from hbjax._core.types import Operand
from hbjax._numerics.elementary import epsilon, product
from hbjax._solver.factors import Factors, Matrix, Vector, are_many
from hbjax._solver.rounding import value_noise

Bounds: TypeAlias = tuple[optax.Params, optax.Params] | None

# A step that is rejected shrinks by this factor.
_BACKTRACK = 0.4


def largest_entry(vector: Vector) -> Operand:
    return functools.reduce(jnp.maximum, map(jnp.abs, vector)) if len(vector) else 0.0


def bounded_direction(
    x: Vector, gradient: Vector, hessian: Matrix, lower: Vector, upper: Vector
) -> tuple[list[Array], Factors]:
    """Newton's descent direction, holding the coordinates that it would push through a bound."""

    def blocked(direction: Vector) -> list[Array]:
        ends = zip(x, direction, lower, upper, strict=True)
        return [((at <= lo) & (d <= 0)) | ((at >= hi) & (d >= 0)) for at, d, lo, hi in ends]

    downhill = [-g for g in gradient]
    held = blocked(downhill)
    first = Factors.of(hessian, [~h for h in held]).solve(downhill)
    factors = Factors.of(hessian, [~(h | b) for h, b in zip(held, blocked(first), strict=True)])
    return factors.solve(downhill), factors


def dense_direction(gradient: Array, hessian: Array) -> Array:
    """Newton's descent direction, with each curvature replaced by its size."""
    unit = jnp.abs(jnp.diagonal(hessian))
    unit = jnp.where(unit > 0, unit, 1.0) ** -0.5
    curvatures, axes = jnp.linalg.eigh(hessian * jnp.outer(unit, unit))
    curvatures = jnp.maximum(jnp.abs(curvatures), 10 * epsilon(gradient))
    return -unit * product(axes, product(unit * gradient, axes) / curvatures)


class NewtonState(NamedTuple):
    """The best point so far, the step being tried from it, and the longest step allowed."""

    anchor: optax.Params
    value: Array
    step: optax.Updates
    radius: Array


def newton(radius: float = 2.0) -> optax.GradientTransformationExtraArgs:
    """Newton's method with a step limit and backtracking: the default optimizer of `fit`.

    Each call of `update` judges the point it is given. If the value fell, the next step is
    Newton's, with negative curvature reflected and its length limited. If not, the update goes
    back and tries a shorter step. So there is no inner loop, and every problem in a batch
    advances at each evaluation.

    `update(grads, state, params, *, value, hessian=None, value_fn=None, bounds=None)` minimises.
    It takes `hessian` as `jax.hessian` returns it, or differentiates `value_fn`. `bounds` is a
    pair of pytrees like `params`, for problems whose parameters are scalars.

    Args:
        radius: The first limit on the change of any parameter. It doubles after a success.

    Example:
        >>> loss = lambda x: jnp.cosh(x - 3.0)
        >>> optimizer, x = newton(), jnp.asarray(0.0)
        >>> state = optimizer.init(x)
        >>> for _ in range(8):
        ...     value, slope = jax.value_and_grad(loss)(x)
        ...     step, state = optimizer.update(slope, state, x, value=value, value_fn=loss)
        ...     x = optax.apply_updates(x, step)
        >>> round(float(x), 5)
        3.0
    """

    def init(params: optax.Params) -> NewtonState:
        dtype = jnp.result_type(float, *jax.tree.leaves(params))
        zeros = jax.tree.map(jnp.zeros_like, params)
        return NewtonState(params, jnp.asarray(np.inf, dtype), zeros, jnp.asarray(radius, dtype))

    def update(
        updates: optax.Updates,
        state: NewtonState,
        params: optax.Params = None,
        *,
        value: Array,
        hessian: object = None,
        value_fn: Callable[..., Array] | None = None,
        bounds: Bounds = None,
        **_: object,
    ) -> tuple[optax.Updates, NewtonState]:
        if hessian is None:
            if value_fn is None:
                raise TypeError("newton needs either `hessian` or `value_fn`")
            hessian = jax.hessian(value_fn)(params)
        direction, reach = _direction(params, updates, hessian, bounds)
        length = largest_entry([jnp.max(jnp.abs(d)) for d in jax.tree.leaves(direction)])
        accept = (value <= state.value + value_noise(value)) & jnp.isfinite(value + length)
        tried = largest_entry([jnp.max(jnp.abs(s)) for s in jax.tree.leaves(state.step)])
        limit = jnp.where(accept, jnp.maximum(state.radius, 2 * tried), _BACKTRACK * tried)
        fraction = jnp.minimum(jnp.minimum(limit / length, reach), 1.0)
        chosen = lambda new, old: jnp.where(accept, fraction * new, _BACKTRACK * old)
        step = jax.tree.map(chosen, direction, state.step)
        anchor = jax.tree.map(lambda x, old: jnp.where(accept, x, old), params, state.anchor)
        change = jax.tree.map(lambda base, x, s: (base - x) + s, anchor, params, step)
        return change, NewtonState(anchor, jnp.where(accept, value, state.value), step, limit)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _direction(
    params: optax.Params, gradient: optax.Updates, hessian: object, bounds: Bounds
) -> tuple[optax.Updates, Operand]:
    """The full step, and the fraction of it that reaches the first bound."""
    x, tree = jax.tree.flatten(params)
    count, blocks = len(x), jax.tree.leaves(hessian)
    is_stacked = count > 1 and len(blocks) == 1
    rows = blocks[0] if is_stacked else [blocks[i * count : (i + 1) * count] for i in range(count)]
    if (are_many(count) and bounds is None) or any(jnp.ndim(leaf) for leaf in x):
        if bounds is not None:
            raise ValueError("newton takes bounds only for scalar parameters")
        flat, unravel = ravel_pytree(gradient)
        sizes = [jnp.size(leaf) for leaf in x]
        block = lambda i, j: rows[i][j].reshape(sizes[i], sizes[j])
        matrix = jnp.block([[block(i, j) for j in range(count)] for i in range(count)])
        return unravel(dense_direction(flat, matrix)), 1.0
    lower, upper = map(jax.tree.leaves, bounds or ([-np.inf] * count, [np.inf] * count))
    direction, _ = bounded_direction(x, jax.tree.leaves(gradient), rows, lower, upper)
    reach: Operand = np.inf
    for at, d, lo, hi in zip(x, direction, lower, upper, strict=True):
        room = jnp.where(d < 0, at - lo, hi - at)
        reach = jnp.minimum(reach, jnp.where((room > 0) & (d != 0), room / jnp.abs(d), np.inf))
    # Overshoot a little, so that the caller's projection lands exactly on the bound.
    return jax.tree.unflatten(tree, direction), reach * 1.001 if bounds else reach
