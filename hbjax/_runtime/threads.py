"""Feeding compiled blocks to every core."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from hbjax._core.checks import setting

Item = TypeVar("Item")

_CONTEXTS: dict[str, Any] = {
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_enable_x64": jax.enable_x64,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _settings() -> tuple[dict[str, Any], Any]:
    return jax.config.values, jax.sharding.get_abstract_mesh()


def in_threads(fn: Callable[[Item], Any], items: Sequence[Item], alike: bool = True) -> list[Any]:
    """`fn` of each item. XLA runs a program of small operations on one core, without the GIL.

    If the items are `alike`, the first runs alone, so that only one thread compiles.

    JAX's context managers are local to a thread. The workers enter the usual ones again, and
    under any other the caller's thread does all the work.
    """
    if len(items) == 1:
        return [fn(items[0])]
    first = [fn(items[0])] if alike else []
    rest = items[len(first) :]
    values = {enter: setting(name) for name, enter in _CONTEXTS.items()}
    on_float_errors = np.geterr()

    def as_caller(work: Callable[..., Any], *args: Any) -> Any:
        with contextlib.ExitStack() as stack, np.errstate(**on_float_errors):
            for enter, value in values.items():
                stack.enter_context(enter(value))
            return work(*args)

    with ThreadPoolExecutor(cores()) as pool:
        if pool.submit(as_caller, _settings).result() != _settings():
            return [*first, *map(fn, rest)]
        return [*first, *pool.map(functools.partial(as_caller, fn), rest)]


def in_float64(fn: Callable[[], Item]) -> Item:
    """`fn()` in float64, on the CPU if JAX may use it. It must touch no traced value.

    A new thread is outside every trace and every context of the caller.
    """

    def work() -> Item:
        try:
            device = jax.local_devices(backend="cpu")[0]
        except RuntimeError:
            device = None
        with jax.enable_x64(True), jax.default_device(device):
            return fn()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()
