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
    """The maximum norm."""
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
    # The step on the other coordinates may lead out where the gradient does not, so it is redone.
    first = Factors.of(hessian, [~h for h in held]).solve(downhill)
    factors = Factors.of(hessian, [~(h | b) for h, b in zip(held, blocked(first), strict=True)])
    return factors.solve(downhill), factors


def dense_direction(gradient: Array, hessian: Array) -> Array:
    """Newton's descent direction, with each curvature replaced by its size."""
    # -U V |C|^-1 V^T U g, where U scales the Hessian to a unit diagonal and U H U = V C V^T.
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

    Returns:
        An optax transformation, for `fit(optimizer=)` or for a loop of your own.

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
        length = _length(direction)
        accept = (value <= state.value + value_noise(value)) & jnp.isfinite(value + length)
        last_length = _length(state.step)
        limit = jnp.where(
            accept, jnp.maximum(state.radius, 2 * last_length), _BACKTRACK * last_length
        )
        fraction = jnp.minimum(jnp.minimum(limit / length, reach), 1.0)

        # An accepted point is the new anchor. Otherwise the step from the old one is shortened.
        next_step = lambda new, last: jnp.where(accept, fraction * new, _BACKTRACK * last)
        step = jax.tree.map(next_step, direction, state.step)
        anchor = jax.tree.map(lambda x, old: jnp.where(accept, x, old), params, state.anchor)
        change = jax.tree.map(lambda base, x, s: (base - x) + s, anchor, params, step)
        return change, NewtonState(anchor, jnp.where(accept, value, state.value), step, limit)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _length(step: optax.Updates) -> Operand:
    """The largest change of any parameter."""
    return largest_entry([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(step)])


def _direction(
    params: optax.Params, gradient: optax.Updates, hessian: object, bounds: Bounds
) -> tuple[optax.Updates, Operand]:
    """The full step, and the fraction of it that reaches the first bound."""
    x, tree = jax.tree.flatten(params)
    count = len(x)
    blocks = jax.tree.leaves(hessian)
    is_stacked = count > 1 and len(blocks) == 1
    rows = blocks[0] if is_stacked else [blocks[i * count : (i + 1) * count] for i in range(count)]
    has_arrays = any(jnp.ndim(leaf) for leaf in x)
    if has_arrays and bounds is not None:
        raise ValueError("newton takes bounds only for scalar parameters")
    if bounds is None and (has_arrays or are_many(count)):
        return _unbounded_direction(gradient, rows, [jnp.size(leaf) for leaf in x]), 1.0

    lower, upper = map(jax.tree.leaves, bounds or ([-np.inf] * count, [np.inf] * count))
    direction, _ = bounded_direction(x, jax.tree.leaves(gradient), rows, lower, upper)
    reach: Operand = np.inf
    for at, move, low, high in zip(x, direction, lower, upper, strict=True):
        room = jnp.where(move < 0, at - low, high - at)
        share = jnp.where((room > 0) & (move != 0), room / jnp.abs(move), np.inf)
        reach = jnp.minimum(reach, share)
    # Overshoot a little, so that the caller's projection lands exactly on the bound.
    return jax.tree.unflatten(tree, direction), reach * 1.001 if bounds else reach


def _unbounded_direction(
    gradient: optax.Updates, blocks: Matrix, sizes: list[int]
) -> optax.Updates:
    """`dense_direction` for a pytree, whose Hessian has a block for each pair of leaves."""
    flat, unravel = ravel_pytree(gradient)
    leaves = range(len(sizes))
    matrix = jnp.block([[blocks[i][j].reshape(sizes[i], sizes[j]) for j in leaves] for i in leaves])
    return unravel(dense_direction(flat, matrix))
