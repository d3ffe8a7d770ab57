"""Compiling a small job cheaply: it would take a thousand times longer to optimise than to run."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from hbjax._core.checks import is_traced

# A job is small up to this many rows, over all its data sets.
SMALL_JOB = 2**12

_CHEAP_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,  # the older generator is quicker, while jax still has it
}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def inside_a_trace() -> bool:
    return is_traced(jax.device_put(np.zeros(())))


def can_run_now(*args: object) -> bool:
    """Whether these are values, on a CPU, and no program is being traced around this call."""
    return on_cpu() and not is_traced(args) and not inside_a_trace()


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _cheap_options() -> dict[str, Any]:
    if _accepts(_CHEAP_OPTIONS):
        return _CHEAP_OPTIONS
    return {name: value for name, value in _CHEAP_OPTIONS.items() if _accepts({name: value})}


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and the collector would walk all of JAX's."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@functools.cache
def compiled(fn: Callable[..., Any], cheap: bool) -> Callable[..., Any]:
    """`jit` of `fn(settings, *arrays)`. JAX refuses a cheap program inside another."""
    if not cheap:
        return jax.jit(fn, static_argnums=0)
    return _without_collecting()(jax.jit(fn, static_argnums=0, compiler_options=_cheap_options()))
