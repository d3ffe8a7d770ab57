"""Mapping a function over a batch, a block at a time, inside one program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Tree
from hbjax._runtime.loops import fori_loop

# This many points keep the intermediate arrays of an elementwise function in cache.
CACHE_BLOCK = 2**16


def broadcast_map(
    fn: Callable[..., Any], args: Sequence[Array], ranks: Sequence[int], block: int | None = None
) -> Any:
    """Map `fn` over the broadcast leading axes of `args`, leaving `ranks` trailing axes to it.

    An argument is not repeated along axes that it lacks, so work that depends on the parameters
    alone is done once for all points. At most `block` points are held in memory at a time.
    """
    batches = [arg.shape[: arg.ndim - rank] for arg, rank in zip(args, ranks, strict=True)]
    shape = np.broadcast_shapes(*batches)
    cores = [arg.shape[len(batch) :] for arg, batch in zip(args, batches, strict=True)]
    padded = [(1,) * (len(shape) - len(batch)) + batch for batch in batches]
    size = int(np.prod(shape))
    # Blocks that only serve the cache would undo the compiler's split of the work over devices.
    split = jax.sharding.get_abstract_mesh().size > 1
    if block is not None and size > block and not (split and block >= CACHE_BLOCK):
        axis = int(np.argmax(shape))
        split_along = lambda i: jnp.moveaxis(args[i].reshape(padded[i] + cores[i]), axis, 0)
        varying = {i: split_along(i) for i, batch in enumerate(padded) if batch[axis] > 1}

        def part(own: dict[int, Array]) -> Any:
            parts = [jnp.moveaxis(own[i], 0, axis) if i in own else a for i, a in enumerate(args)]
            result = broadcast_map(fn, parts, ranks, block)
            return jax.tree.map(lambda value: jnp.moveaxis(value, axis, 0), result)

        result = map_blocks(part, varying, max(block * shape[axis] // size, 1))
        return jax.tree.map(lambda value: jnp.moveaxis(value, 0, axis), result)

    for axis in reversed(range(len(shape))):
        in_axes = tuple(None if batch[axis] == 1 else 0 for batch in padded)
        fn = jax.vmap(fn, in_axes=in_axes, axis_size=shape[axis])
    squeeze = lambda arg, batch, core: arg.reshape(tuple(n for n in batch if n != 1) + core)
    squeezed = map(squeeze, args, padded, cores)
    return fn(*squeezed)


def map_blocks(fn: Callable[[Any], Any], tree: Any, block: int) -> Any:
    """Apply `fn` to equal blocks of the leading axis of `tree`, and join the results.

    The last block is filled up with copies, where `lax.map` would compile `fn` a second time.
    """
    size = jax.tree.leaves(tree)[0].shape[0]
    if size <= block:
        return fn(tree)
    count = -(-size // block)
    block = -(-size // count)

    def split(leaf: Array) -> Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, block, *leaf.shape[1:])

    result = lax.map(fn, jax.tree.map(split, tree))
    return jax.tree.map(lambda leaf: leaf.reshape(count * block, *leaf.shape[2:])[:size], result)


def where_active(
    update: Callable[..., Tree], context: object, lanes: int, order: Array | None = None
) -> Callable[[Array, Tree], Tree]:
    """`update(context, state)` as a function of a mask over the last axis, and of the state.

    It takes the active entries `lanes` at a time, and in `order` if one is given. A few slow
    entries then cost their own steps, and not those of the whole block.
    """
    size = jax.tree.leaves(context)[0].shape[-1]
    if size <= lanes:
        return lambda _, state: update(context, state)
    listed = jnp.arange(size) if order is None else order
    # With each entry's numbers side by side, gathering them misses the cache far less often.
    entries = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), context)

    def next_lanes(chosen: Array, i: Array, state: Tree) -> Tree:
        places = lax.dynamic_slice_in_dim(chosen, i * lanes, lanes)
        sources = jnp.where(places < size, places, places[0])
        take = lambda axis: lambda leaf: jnp.take(leaf, sources, axis=axis, mode="clip")
        own = jax.tree.map(lambda leaf: jnp.moveaxis(take(0)(leaf), 0, -1), entries)
        new = update(own, jax.tree.map(take(-1), state))
        return jax.tree.map(lambda old, x: old.at[..., places].set(x, mode="drop"), state, new)

    def run(active: Array, state: Tree) -> Tree:
        ranks = jnp.nonzero(active[listed], size=size + lanes, fill_value=size)[0]
        step = functools.partial(next_lanes, jnp.append(listed, size)[ranks])
        return fori_loop(np.int32(0), -(-active.sum(dtype=np.int32) // lanes), step, state)

    return run
