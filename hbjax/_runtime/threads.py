"""Feeding compiled blocks to every core."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from hbjax._core.checks import setting
from hbjax._core.types import Output

Item = TypeVar("Item")
_Entering = Callable[[contextlib.ExitStack], bool]

# The settings that a worker takes over from its caller, each with its context manager.
_CONTEXTS: dict[str, Any] = {
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_enable_x64": jax.enable_x64,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
}


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _settings() -> tuple[dict[str, Any], Any]:
    """All of JAX's settings and the current mesh, as this thread sees them."""
    return jax.config.values, jax.sharding.get_abstract_mesh()


def _shared_out(
    fn: Callable[[Item], Output], items: Sequence[Item], workers: int, enter: _Entering
) -> list[Output]:
    """`fn` of each item, shared out among new threads. The first error is raised again.

    A thread works only if `enter`, which sets it up, returns true. The caller does what is left.
    """
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    errors: list[BaseException] = []

    def work() -> None:
        while not errors:
            try:
                position, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[position] = fn(item)
            except BaseException as error:
                errors.append(error)

    def worker() -> None:
        with contextlib.ExitStack() as stack:
            if enter(stack):
                work()

    started = []
    try:
        with contextlib.suppress(RuntimeError):  # Python may refuse once its main thread has ended
            for _ in range(workers):
                thread = threading.Thread(target=worker)
                thread.start()
                started.append(thread)
        for thread in started:
            thread.join()
        work()
    finally:
        waiting.clear()  # so that an interrupt stops the workers too
    if errors:
        raise errors[0]
    return results


def in_threads(fn: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """`fn` of each item, on all cores.

    XLA runs a program of small operations on one core, and releases the GIL while it does.

    JAX's context managers are local to a thread. The workers enter the usual ones again, and
    under any other the caller's thread does all the work.
    """
    if len(items) <= 1:
        return list(map(fn, items))
    values = {context: setting(name) for name, context in _CONTEXTS.items()}
    on_float_errors = np.geterr()
    callers_settings = _settings()

    def as_caller(stack: contextlib.ExitStack) -> bool:
        stack.enter_context(np.errstate(**on_float_errors))
        for context, value in values.items():
            stack.enter_context(context(value))
        return _settings() == callers_settings

    # A second thread for each core prepares its tile while the first waits for a result.
    return _shared_out(fn, items, min(2 * cores(), len(items)), as_caller)


def in_float64(fn: Callable[[], Output]) -> Output:
    """`fn()` in float64, on the CPU if JAX may use it. It must touch no traced value.

    A new thread is outside every trace and every context of the caller.
    """

    def work(_: None) -> Output:
        try:
            device = jax.local_devices(backend="cpu")[0]
        except RuntimeError:
            device = None
        with jax.enable_x64(True), jax.default_device(device):
            return fn()

    return _shared_out(work, [None], 1, lambda _: True)[0]
