"""Running a compiled kernel over any number of data sets."""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbjax._checks import is_traced, namespace, round_up
from hbjax._parametric import map_blocks
from hbjax.data import Data

# A kernel maps (static settings, data, extras), each with one leading axis, to arrays with it.
Kernel = Callable[[Any, Data, Any], Any]


def block_size(rows: int) -> int:
    """Data sets in a block: on a CPU few enough to stay in cache, elsewhere enough to fill it."""
    most, budget = (2048, 2**20) if jax.default_backend() == "cpu" else (2**17, 2**26)
    return min(most, round_up(max(budget // rows, 1)))


def _flatten(data: Data, extras: Any, shape: tuple[int, ...]) -> tuple[Data, Any]:
    extras = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape), extras)
    size, tree = int(np.prod(shape)), (data._spread(shape), extras)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :]), tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_block(kernel: Kernel, settings: Any, data: Data, extras: Any) -> Any:
    return kernel(settings, data, extras)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _in_one_program(
    kernel: Kernel, settings: Any, block: int, shape: tuple[int, ...], data: Data, extras: Any
) -> Any:
    flat = _flatten(data, extras, shape)
    result = map_blocks(lambda part: _run_block(kernel, settings, *part), flat, block)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), result)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _from_the_host(
    kernel: Kernel, settings: Any, block: int, shape: tuple[int, ...], data: Data, extras: Any
) -> Any:
    """Feed blocks of one size from several threads: one compilation, and every core at work."""
    size = int(np.prod(shape))
    block = min(block, round_up(size))
    flat = _flatten(*jax.tree.map(np.asarray, (data, extras)), shape)
    context = _settings_of_this_thread()

    def run(start: int) -> Any:
        def cut(leaf: np.ndarray) -> np.ndarray:
            if start + block <= size:
                return leaf[start : start + block]
            return leaf[np.minimum(np.arange(start, start + block), size - 1)]

        with context():
            return jax.tree.map(np.asarray, _run_block(kernel, settings, *jax.tree.map(cut, flat)))

    parts = [run(0)]  # alone, so that only one thread compiles
    if size > block:
        with ThreadPoolExecutor(_cores()) as pool:
            parts += pool.map(run, range(block, size, block))

    def join(*leaves: np.ndarray) -> np.ndarray:
        return np.concatenate(leaves)[:size].reshape(shape + leaves[0].shape[1:])

    return jax.device_put(jax.tree.map(join, *parts))


def _settings_of_this_thread() -> Callable[[], Any]:
    """JAX's context managers are local to a thread, so workers must enter the caller's again."""

    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device
    promotion = jax.config.jax_numpy_rank_promotion

    @contextlib.contextmanager
    def context() -> Any:
        with jax.enable_x64(x64), jax.default_device(device), jax.numpy_rank_promotion(promotion):
            yield

    return context


def _inside_a_trace() -> bool:
    return is_traced(jax.device_put(np.zeros(())))


def over_datasets(kernel: Kernel, settings: Any, rows: int, data: Data, extras: Any) -> Any:
    """Apply `kernel` to every data set. `extras` are arrays that broadcast against the batch."""
    shape = np.broadcast_shapes(data.batch_shape, *map(np.shape, jax.tree.leaves(extras)))
    data, block = data.with_labels(None), block_size(rows)
    if 0 in shape:
        one = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype),
            _flatten(data, extras, shape),
        )
        result = jax.eval_shape(functools.partial(kernel, settings), *one)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), result)
    on_host = (
        jax.default_backend() == "cpu" and not is_traced(data, extras) and not _inside_a_trace()
    )
    return (_from_the_host if on_host else _in_one_program)(
        kernel, settings, block, shape, data, extras
    )
