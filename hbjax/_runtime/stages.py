"""Kernels in stages, which a small job compiles apart and joins with NumPy.

In one program, a stage that is used three times is compiled three times, and again for the next
kernel that uses it. Given traced arrays, these functions make that one program. Given NumPy's,
they run each stage at once, and what lies between the stages is never compiled.

Arrays here have the block of data sets on their last axis.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import namespace
from hbjax._core.types import Output, Tree
from hbjax._runtime.programs import program, run
from hbjax._runtime.threads import Item, in_threads
from hbjax._runtime.tiles import cut

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def in_stages(kernel: Kernel) -> Kernel:
    """Mark a kernel of `over_datasets` that also takes NumPy arrays."""
    vars(kernel)["in_stages"] = True
    return kernel


def _on_host(*args: object) -> bool:
    """Whether no leaf is a JAX array, so that the stages run one by one."""
    return namespace(*jax.tree.leaves(args)) is np


def stage(fn: Callable[..., Output], settings: object, *args: object) -> Output:
    """`fn(settings, *args)`, compiled."""
    if not _on_host(args):
        return run(fn, (settings,), *args)
    return jax.tree.map(np.asarray, program(fn, (settings,), args, small=True)(*args))


def stage_at(
    fn: Callable[..., Output],
    settings: object,
    shared: object,
    points: object,
    *,
    lanes: int,
    small: bool = True,
) -> Output:
    """`fn(settings, shared, point)`, where `points` broadcast, and may have further axes.

    In each result those axes come just before the block's. On the host, a call takes the points of
    a narrow block side by side, up to a width of `lanes`.
    """
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(points)))
    if not _on_host(shared, points):
        at = functools.partial(stage, fn, settings, shared)
        for _ in shape[:-1]:
            at = functools.partial(along_first_axis, at)
        return at(points)
    size = math.prod(shape)
    # A call takes a whole number of blocks, and the shared arrays are repeated for each.
    lanes = max(lanes // shape[-1], 1) * shape[-1]
    shared = jax.device_put(jax.tree.map(lambda leaf: np.tile(leaf, lanes // shape[-1]), shared))
    flat = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape).ravel(), points)

    def from_place(start: int) -> object:
        return jax.tree.map(lambda leaf: cut(leaf, (slice(start, start + lanes),), (lanes,)), flat)

    def join(*parts: Array) -> np.ndarray:
        return np.concatenate(parts, axis=-1)[..., :size].reshape(*parts[0].shape[:-1], *shape)

    compiled = program(fn, (settings,), (shared, from_place(0)), small)
    found = [compiled(shared, from_place(start)) for start in range(0, size, lanes)]
    return jax.tree.map(join, *found)


def along_first_axis(fn: Callable[[Tree], Output], points: Tree) -> Output:
    """`fn` of each entry of the first axis, which in the result comes just before the block's.

    On the host `fn` gets them all at once, so it must broadcast.
    """
    if _on_host(points):
        return fn(points)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), lax.map(fn, points))


def side_by_side(
    fn: Callable[[Item], Output], items: Sequence[Item], inputs: object
) -> list[Output]:
    """`fn` of each item. On the host they run in threads, so that their stages compile at once."""
    return in_threads(fn, items) if _on_host(inputs) else list(map(fn, items))
