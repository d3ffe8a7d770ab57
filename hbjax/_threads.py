"""Feeding compiled blocks to every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(fn: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """`fn` of each item. XLA runs a program of small operations on one core, without the GIL."""
    # JAX's context managers are local to a thread, so each worker enters the caller's again.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device
    promotion = jax.config.jax_numpy_rank_promotion

    def work(item: Item) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), jax.numpy_rank_promotion(promotion):
            return fn(item)

    first = work(items[0])  # alone, so that only one thread compiles
    if len(items) == 1:
        return [first]
    with ThreadPoolExecutor(cores()) as pool:
        return [first, *pool.map(work, items[1:])]
