"""Mapping a function over a batch, a block at a time, inside one program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    on_several_devices = jax.sharding.get_abstract_mesh().size > 1
    if block is not None and size > block and not (on_several_devices and block >= CACHE_BLOCK):
        # Cut the longest axis into blocks. Each block may be cut again, along another axis.
        axis = int(np.argmax(shape))
        axis_first = lambda i: jnp.moveaxis(args[i].reshape(padded[i] + cores[i]), axis, 0)
        varying = {i: axis_first(i) for i, batch in enumerate(padded) if batch[axis] > 1}

        def of_block(pieces: dict[int, Array]) -> Any:
            parts = [
                jnp.moveaxis(pieces[i], 0, axis) if i in pieces else a for i, a in enumerate(args)
            ]
            result = broadcast_map(fn, parts, ranks, block)
            return jax.tree.map(lambda value: jnp.moveaxis(value, axis, 0), result)

        result = map_blocks(of_block, varying, max(block * shape[axis] // size, 1))
        return jax.tree.map(lambda value: jnp.moveaxis(value, 0, axis), result)

    # One `vmap` for each axis, over only the arguments that vary along it.
    for axis in reversed(range(len(shape))):
        in_axes = tuple(None if batch[axis] == 1 else 0 for batch in padded)
        fn = jax.vmap(fn, in_axes=in_axes, axis_size=shape[axis])
    squeeze = lambda arg, batch, core: arg.reshape(tuple(n for n in batch if n != 1) + core)
    return fn(*map(squeeze, args, padded, cores))


def map_blocks(fn: Callable[[Any], Any], tree: Any, block: int) -> Any:
    """Apply `fn` to equal blocks of the leading axis of `tree`, and join the results.

    The last block is filled up with copies, where `lax.map` would compile `fn` a second time.
    """
    size = jax.tree.leaves(tree)[0].shape[0]
    if size <= block:
        return fn(tree)
    count = -(-size // block)  # rounded up
    block = -(-size // count)  # as many blocks, with the least padding

    def split(leaf: Array) -> Array:
        padding = [(0, count * block - size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, block, *leaf.shape[1:])

    result = lax.map(fn, jax.tree.map(split, tree))
    return jax.tree.map(lambda leaf: leaf.reshape(count * block, *leaf.shape[2:])[:size], result)
