"""JAX's loops, in forms that also run inside a caller's `shard_map`.

There the type of a value says over which devices it varies, and a loop's carry must keep its type.
A carry that starts as a constant and then meets the data would not, so it is cast beforehand.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._core.checks import setting
from hbjax._core.types import Tree


def _varying_axes(tree: object) -> frozenset[str]:
    """The axes of the mesh over which some leaf varies."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(aval.manual_axis_type.varying for aval in types))


def _checks_types() -> bool:
    """Whether this is inside a `shard_map` that checks over which axes each value varies."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes) and setting("check_vma")


def _varying_over(axes: frozenset[str], tree: Tree) -> Tree:
    """The same values, typed as varying over at least these axes."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _caster(one_round: Callable[[], object]) -> Callable[[Tree], Tree]:
    """A function that makes a pytree vary over every axis that the result of `one_round` does."""
    if not _checks_types():
        return lambda tree: tree
    return functools.partial(_varying_over, _varying_axes(jax.eval_shape(one_round)))


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    cast = _caster(lambda: (start, going(start), step(start)))
    return lax.while_loop(going, lambda state: cast(step(state)), cast(start))


def repeat(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, now: bool) -> Any:
    """A while loop whose steps run jobs or stages. It is a Python loop if they can run `now`."""
    if not now:
        return while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fori_loop(first: ArrayLike, end: ArrayLike, step: Callable[[Any, Any], Any], start: Any) -> Any:
    cast = _caster(lambda: (start, end, step(jnp.asarray(first), start)))
    return lax.fori_loop(first, end, lambda i, state: cast(step(i, state)), cast(start))


def _any_row(rows: Array) -> Array:
    """A value of the type of one row, even if there is none."""
    return jnp.sum(rows, axis=0, dtype=rows.dtype) if len(rows) == 0 else rows[0]


def scan(step: Callable[[Any, Any], Any], start: Any, rows: Any = None, **options: Any) -> Any:
    cast = _caster(lambda: (start, step(start, jax.tree.map(_any_row, rows))[0]))

    def typed(state: Any, row: Any) -> Any:
        state, output = step(state, row)
        return cast(state), output

    return lax.scan(typed, cast(start), rows, **options)


def cond(holds: Array, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    cast = _caster(lambda: (holds, yes(), no()))
    return lax.cond(holds, lambda: cast(yes()), lambda: cast(no()))


def sum_rows(
    fn: Callable[..., Any], columns: Sequence[Array], count: Array, together: int = 1
) -> Any:
    """The sum of `fn(*row)` over the first `count` rows; later rows must contribute nothing.

    Where the rows are narrow, a step should take several `together`.
    """
    if together > 1:
        return _sum_groups(fn, columns, count, together)

    def row(i: ArrayLike) -> list[Array]:
        options = {"keepdims": False, "allow_negative_indices": False}
        return jax.tree.map(lambda c: lax.dynamic_index_in_dim(c, i, **options), list(columns))

    # Each row is fetched a step ahead. Fused into the arithmetic, the fetch stops it vectorising.
    def step(i: Array, state: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
        totals, fetched = state
        return jax.tree.map(jnp.add, totals, fn(*fetched)), row(i + 1)

    fn = jax.jit(fn)  # traced once, for the shapes and for the loop
    first = row(np.int32(0))
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn, *first))
    totals, _ = fori_loop(np.int32(0), count, step, (zeros, first))
    return totals


def _sum_groups(fn: Callable[..., Any], columns: Sequence[Array], count: Array, size: int) -> Any:
    """`sum_rows`, where each step takes a group of at most `size` rows side by side."""
    length = len(jax.tree.leaves(columns)[0])
    size = math.ceil(length / math.ceil(length / size))  # as many groups, with the least padding

    def grouped(column: Array, mode: str = "edge") -> Array:
        padding = [(0, -length % size)] + [(0, 0)] * (column.ndim - 1)
        return jnp.pad(column, padding, mode).reshape(-1, size, *column.shape[1:])

    def of_row(is_real: Array, *row: Array) -> Any:
        return jax.tree.map(lambda term: jnp.where(is_real, term, 0), fn(*row))

    is_real = grouped(jnp.ones(length, bool), "constant")  # false for the padding
    groups = is_real, *jax.tree.map(grouped, list(columns))
    groups_used = -(-count // size)  # rounded up
    totals = sum_rows(jax.vmap(of_row), groups, groups_used)
    return jax.tree.map(lambda total: total.sum(axis=0), totals)
