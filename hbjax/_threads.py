"""Feeding compiled blocks to every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from hbjax._checks import setting

Item = TypeVar("Item")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(fn: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """`fn` of each item. XLA runs a program of small operations on one core, without the GIL."""
    # JAX's context managers are local to a thread, so each worker enters the caller's again.
    x64, device = setting("jax_enable_x64"), setting("jax_default_device")
    promotion = setting("jax_numpy_rank_promotion")

    def work(item: Item) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), jax.numpy_rank_promotion(promotion):
            return fn(item)

    first = work(items[0])  # alone, so that only one thread compiles
    if len(items) == 1:
        return [first]
    with ThreadPoolExecutor(cores()) as pool:
        return [first, *pool.map(work, items[1:])]
