"""Applying a function that is written for one member to a whole batch of parameters.

`for_each_member` and `simulate` start a job of the runtime, so a public method calls them.
`vmap_members` only adds axes, so it serves inside such a job.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, float_type
from hbjax._core.types import Output, Shape, Values
from hbjax._numerics.random import branch, places, seed_of
from hbjax._parametric.base import Parametric, as_type, checked, cores_of, is_valid
from hbjax._runtime import Cost, Job, Static, broadcast_map, for_each


def for_each_member(
    batch: Parametric,
    fn: Callable,
    static: Static,
    *points: Values,
    ranks: Shape = (),
    **options: Any,
) -> Any:
    """`fn(*static, one member, *one of each point)`, with the `options` of `for_each`.

    The points are scalars, unless `ranks` leaves them trailing axes. Invalid members give NaN.
    """
    members = as_type(batch, float_type(*jax.tree.leaves(batch), *points))
    cores = cores_of(batch) + ranks
    found = for_each(_if_valid, (fn, static), members, *points, cores=cores, **options)
    return checked(batch, found)


def vmap_members(
    batch: Parametric,
    fn: Callable[..., Output],
    *args: Array,
    ranks: Shape = (),
    block: int | None = None,
) -> Output:
    """`fn(one member, *args)` over the batch, `block` at a time. Invalid members give NaN.

    The arguments are scalars, unless `ranks` leaves them trailing axes.
    """
    dtype = float_type(*jax.tree.leaves(batch), *args)
    leaves, tree = jax.tree.flatten(as_type(batch, dtype))
    ranks = cores_of(batch) + (ranks or (0,) * len(args))

    def of_member(*values: Array) -> Output:
        member = jax.tree.unflatten(tree, values[: len(leaves)])
        return _if_valid(fn, (), member, *values[len(leaves) :])

    return broadcast_map(of_member, [*leaves, *args], ranks, block)


def simulate(
    batch: Parametric,
    draw: Callable,
    static: Static,
    key: Array,
    shape: Shape,
    cost: Cost,
    *args: Any,
    lengths: Shape = (),
) -> Array:
    """`draw(*static, batch, a seed for each entry of shape, *args, *lengths)`, as a `Job`."""
    cores = cores_of(batch) + (0,) * (len(args) + 3)  # a seed's two halves, and the places
    job = Job(_seeded, (draw, static), cost.tiling, cores, lengths)
    members = as_type(batch, dtype_of(batch)), seed_of(key), args
    return checked(batch, job(members, places(shape)))


def _if_valid(fn: Callable[..., Output], static: Static, member: Any, *args: object) -> Output:
    result = fn(*static, member, *args)
    return jax.tree.map(lambda value: jnp.where(is_valid(member), value, np.nan), result)


def _seeded(draw: Callable, static: Static, members: tuple, places: Array, *lengths: int) -> Array:
    batch, seed, args = members
    return draw(*static, batch, branch(seed, places), *args, *lengths)
