"""Ways to keep a derivative from being silently 0 where a value came from a search or a branch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Arrays, Pair, Tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def no_derivative(tree: Any, message: str) -> Any:
    """`tree`, which raises a `TypeError` with `message` if it is differentiated."""
    return tree


@no_derivative.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)


def unknown_tangent(tangent: Array, where: Array) -> Array:
    """`tangent`, but NaN `where` a traced condition leaves no way to raise.

    A tangent or a cotangent of 0 stays 0, so a value that is not used spoils no derivative. That
    makes this the solution of a singular system, which is how JAX is told of it.
    """
    solve = lambda _, x: jnp.where(where & (x != 0), jnp.nan, x)
    return lax.custom_linear_solve(lambda x: x, tangent, solve, symmetric=True)


@jax.custom_jvp
def unknown_slope(x: Array, where: Array) -> Array:
    """0, with a derivative in `x` that is NaN `where` it is not known."""
    return jnp.zeros_like(x)


unknown_slope.defjvps(lambda dx, _, x, at: unknown_tangent(jnp.where(at, dx, 0.0), at), None)


def with_slopes_of(general: Array, special: Array) -> Array:
    """The value of `special`, with the derivatives of `general` wherever that is finite.

    It is for a closed form that holds at one value of a parameter, and so has no slope in it.
    """
    finite = jnp.isfinite(general)
    general = jnp.where(finite, general, 0.0)
    moving = lax.stop_gradient(special) + (general - lax.stop_gradient(general))
    return jnp.where(finite, moving, special)


def at_point(derivative: Callable[[Any, int], Array], parameters: Any, x: Array) -> Array:
    """A function at one point `x`, where `derivative(parameters, j)` is its j-th derivative.

    Only the derivatives that autodiff asks for are computed.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def term(order: int, parameters: Any, x: Array) -> Array:
        return derivative(parameters, order)

    def rule(order: int, primals: Any, tangents: Any) -> Pair:
        parameters, _ = primals
        parameters_dot, x_dot = tangents
        value = term(order, *primals)
        slope = jnp.zeros_like(value)
        if _moves(x_dot):
            # An infinite slope is capped, since 0 times it must be 0 where the point is unused.
            top = jnp.finfo(value.dtype).max
            slope += x_dot * jnp.clip(term(order + 1, *primals), -top, top)
        dots = jax.tree.leaves(parameters_dot)
        if any(map(_moves, dots)):
            leaves, tree = jax.tree.flatten(parameters)
            pairs = zip(dots, leaves, strict=True)
            dots = [dot if _moves(dot) else jnp.zeros_like(leaf) for dot, leaf in pairs]
            in_parameters = lambda *values: derivative(jax.tree.unflatten(tree, values), order)
            slope += jax.jvp(in_parameters, leaves, dots)[1]
        return value, slope

    term.defjvp(rule, symbolic_zeros=True)
    return term(0, parameters, x)


def _moves(tangent: Any) -> bool:
    """Whether a tangent may be other than zero."""
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def forward_only(fn: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """`fn(vector, constant)`, always differentiated in forward mode, which stores no history."""
    wrapped = jax.custom_jvp(fn)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Pair:
        jacobian = forward_only(jax.jacfwd(fn))(*primals)
        return wrapped(*primals), jnp.tensordot(jacobian, tangents[0], 1, precision="highest")

    return wrapped


def directional(fn: Callable[[Arrays], Tree], x: Arrays, axis: int, unit: Array | None) -> Tree:
    """The derivative of `fn` in one coordinate, by forward mode, times `unit`."""
    along = lambda value: fn((*x[:axis], value, *x[axis + 1 :]))
    return jax.jvp(along, (x[axis],), (jnp.ones_like(x[axis]) if unit is None else unit,))[1]


def expand(
    fn: Callable[[Arrays], Array], x: Arrays, units: Arrays = ()
) -> tuple[Array, Arrays, Arrays]:
    """Value, gradient and upper triangle of the Hessian of an elementwise function."""
    axes = range(len(x))
    steps = units or (None,) * len(x)
    slopes = [lambda y, i=i: directional(fn, y, i, steps[i]) for i in axes]
    upper = tuple(directional(slopes[i], x, j, steps[j]) for i in axes for j in axes[i:])
    return fn(x), tuple(slope(x) for slope in slopes), upper


def symmetric(upper: Sequence[Array], size: int) -> tuple[Arrays, ...]:
    """The rows of a symmetric matrix, from its upper triangle as `expand` lists it."""
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    entries = dict(zip(pairs, upper, strict=True))
    return tuple(tuple(entries[min(i, j), max(i, j)] for j in range(size)) for i in range(size))
