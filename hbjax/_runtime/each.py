"""Applying a function of one data set to a batch, with arguments that broadcast against it."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from hbjax._core.checks import float_type
from hbjax._core.types import Output
from hbjax._runtime.batch import Batch, Sets
from hbjax._runtime.blocks import broadcast_map
from hbjax._runtime.devices import keep_layout, layout_of

# Rows held in memory at a time, over all data sets.
_ROWS_AT_ONCE = 2**20


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _over_batch(kernel: Callable, settings: object, block: int, data: Batch, args: Any) -> Any:
    dtype = float_type(*jax.tree.leaves((args, data)))
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda x: jnp.asarray(x, dtype), (data, args)))
    own = [leaf.ndim - len(data.batch_shape) for leaf in jax.tree.leaves(data)]

    def of_one(*values: jax.Array) -> Any:
        dataset, scalars = jax.tree.unflatten(tree, values)
        return kernel(settings, dataset, *scalars)

    return broadcast_map(of_one, leaves, own + [0] * (len(leaves) - len(own)), block)


def for_each(
    kernel: Callable[..., Output],
    settings: object,
    rows: Callable[[Sets], int],
    data: Sets,
    *args: object,
) -> Output:
    """`kernel(settings, one data set, *args)`, where each leaf of `args` is then one number.

    What depends on the data set alone is done once for all the arguments that it meets.
    `rows(data)` is the length of what the kernel holds for each result.
    """

    def of_part(part: Sets, held: object) -> object:
        arrays = [*part._batched_leaves(), *((x, np.ndim(x)) for x in jax.tree.leaves(held))]
        layout = layout_of(max(rank for _, rank in arrays), *arrays)
        block = max(_ROWS_AT_ONCE // rows(part), 1)
        run = functools.partial(_over_batch, kernel, settings, block)
        return keep_layout(layout, 0, run, part, held)

    return cast(Output, data._by_parts(of_part, args))
