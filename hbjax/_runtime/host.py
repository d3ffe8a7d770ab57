"""Doing a little work in NumPy, where JAX would compile and keep a program for each shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hbjax._core.checks import is_traced
from hbjax._core.types import Output, Shape, Tree
from hbjax._runtime.devices import as_arrays, beside, sharding_of
from hbjax._runtime.programs import inside_a_trace


def on_host(tree: Tree) -> Tree:
    """The tree with its concrete arrays as NumPy's, where this process holds all of an array."""
    whole = lambda x: isinstance(x, Array) and not is_traced(x) and x.is_fully_addressable
    return jax.tree.map(lambda leaf: np.asarray(leaf) if whole(leaf) else leaf, tree)


def hosted(fn: Callable[..., Any]) -> Callable[..., Any]:
    """From `fn(xp, *args)` to a function of `args`, which uses NumPy if that spares a program."""

    def in_numpy_or_jax(*args: object) -> Any:
        leaves = jax.tree.leaves(args)
        if is_traced(leaves) or any(len(x.devices()) > 1 for x in leaves if isinstance(x, Array)):
            return fn(jnp, *args)
        with np.errstate(all="ignore"):
            return as_arrays(args, fn(np, *jax.tree.map(np.asarray, args)))

    return in_numpy_or_jax


def through_vmap(
    in_tiles: Callable[..., Output], traced: Callable[..., Output], cores: Shape, *args: object
) -> Output:
    """`traced(*args)`, except that under a `vmap` without `jit` the work goes to `in_tiles`.

    `in_tiles` then gets concrete values, with the mapped axis first. That is how `predict` calls a
    user's function without a program for each shape. Both functions broadcast all but the last
    `cores` axes of the leaves. A derivative or a sharded array needs `traced`: tiles are cut on
    the host, where neither can follow.
    """
    mapped = jax.custom_batching.custom_vmap(traced)

    @mapped.def_vmap
    def with_one_more_axis(size: int, batched: object, *args: object) -> tuple[Output, object]:
        leaves, tree = jax.tree.flatten(on_host(args))
        varying = jax.tree.leaves(batched)
        # Give all mapped leaves one batch rank, so that their mapped axes line up in front.
        ranks = np.subtract([np.ndim(leaf) for leaf in leaves], cores) - varying
        for i in np.flatnonzero(varying):
            between = (1,) * (max(ranks) - ranks[i])
            leaves[i] = leaves[i].reshape(size, *between, *leaves[i].shape[1:])
        result = beside(args, in_tiles(*jax.tree.unflatten(tree, leaves)))
        return result, jax.tree.map(lambda _: True, result)

    def derivative(primals: tuple, tangents: tuple) -> tuple[Output, Output]:
        leaves, tree = jax.tree.flatten(primals)
        dots = enumerate(jax.tree.leaves(tangents))
        moving = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero)}

        def moved(new: dict[int, Array]) -> Output:
            return traced(*jax.tree.unflatten(tree, [new.get(i, x) for i, x in enumerate(leaves)]))

        return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))

    # `custom_vmap` has no reverse mode of its own.
    differentiable = jax.custom_jvp(lambda *args: mapped(*args))
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return traced(*args) if any(map(sharding_of, jax.tree.leaves(args))) else differentiable(*args)


def elementwise(fn: Callable[..., Output], *arrays: object) -> Output:
    """`fn(xp, *arrays)` for a little arithmetic on arrays of one shape, which are broadcast to it.

    It compiles nothing unless it must.
    """
    aligned = lambda xp, *arrays: fn(xp, *xp.broadcast_arrays(*arrays))
    if is_traced(arrays) and not inside_a_trace():
        in_tiles = functools.partial(elementwise, fn)
        return through_vmap(in_tiles, functools.partial(aligned, jnp), (0,) * len(arrays), *arrays)
    return hosted(aligned)(*arrays)


def plus(a: object, b: object) -> Array:
    """a + b, without compiling a program for their shape."""
    return elementwise(lambda _, a, b: a + b, a, b)
