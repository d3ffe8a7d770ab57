"""The place where jobs are compiled. It sets the compiler's effort, and keeps few programs."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.experimental.xla_metadata import set_xla_metadata

from hbjax._core.checks import is_traced
from hbjax._core.types import Output

# The programs that are kept for reuse. The least recently used one is freed first.
MOST_PROGRAMS = 96
# Linux ends a process that passes 65,530 memory maps, and a program takes up to thousands.
_MAPS = Path("/proc/self/maps")
MOST_MAPS = 50_000

# A small job would take a thousand times longer to optimise than to run.
_SMALL_JOB_OPTIONS = (
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_cpu_use_fusion_emitters", False),  # the older generator is quicker, while jax has it
)
# Each tile of a large job has a core to itself, and XLA's own threads would only hold it up.
_LARGE_JOB_OPTIONS = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
# A fused program cannot call XLA's library of matrix products and sums.
_FUSED_OPTION = ("xla_cpu_experimental_ynn_fusion_type", "")

# The leading arguments of a function, which are part of its program and must be hashable.
Static: TypeAlias = tuple[Any, ...]
Options: TypeAlias = tuple[tuple[str, Any], ...]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def inside_a_trace() -> bool:
    """Whether a caller's program is being traced. A bare `vmap` or `grad` makes none."""
    return is_traced(checkpoint_name(np.zeros(()), "probe"))  # the cheapest of JAX's operations


def can_run_now(*args: object) -> bool:
    """Whether a job with these arguments gives values at once, and is not being traced."""
    return not is_traced(args) and not inside_a_trace()


@functools.cache
def _accepted(options: Options) -> Options:
    """The compiler options, among these, that this version of JAX knows."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return tuple(x for x in options if len(options) > 1 and _accepted((x,)))
    return options


def _options(small: bool) -> Options:
    """The compiler options for a small job or for a large one."""
    return _accepted(_SMALL_JOB_OPTIONS if small else _LARGE_JOB_OPTIONS) if on_cpu() else ()


@functools.cache
def _first_process() -> int:
    """The id of the process that first asked. A forked child inherits the cached answer."""
    return os.getpid()


def _fused(fn: Callable[..., Output]) -> Callable[..., Output]:
    """`fn` as one machine function, where a CPU would start each of its operations apart.

    Small blocks then cost nothing, and they stay in the nearest cache. Without this, a large batch
    of life tables takes 1.4 times as long to fit. XLA cannot fuse a scatter or a sort.
    """

    @functools.wraps(fn)
    def marked(*args: object) -> Output:
        return set_xla_metadata(jax.jit(fn)(*args), xla_cpu_small_call="true", inlineable="false")

    return marked


class Program:
    """A function compiled for arguments of one shape. Its code is freed along with it."""

    def __init__(self, fn: Callable[..., Any], static: Static, options: Options) -> None:
        def bound(*args: object) -> object:
            return fn(*static, *args)

        bound.__name__ = getattr(fn, "__name__", bound.__name__)
        jit = functools.partial(jax.jit, compiler_options=dict(options))
        self._plain = jit(bound)
        self._jitted = jit(_fused(bound)) if _FUSED_OPTION in options else self._plain
        self._compiling = threading.RLock()
        self._compiled = False

    def __call__(self, *args: object) -> Any:
        if self._compiled:
            return self._jitted(*args)
        with self._compiling:  # or each thread would compile it
            result = self._first_call(*args)
        self._compiled = True
        return result

    def _first_call(self, *args: object) -> Any:
        if self._jitted is not self._plain:
            try:
                return self._jitted(*args)
            except jax.errors.JaxRuntimeError:  # this version of XLA cannot fuse it
                self._jitted = self._plain
        return self._plain(*args)


def memory_maps() -> int:
    """The number of memory maps that this process has, or 0 where the system does not tell."""
    return _MAPS.read_bytes().count(b"\n") if _MAPS.exists() else 0


@functools.lru_cache(MOST_PROGRAMS)
def _kept(fn: Callable[..., Any], static: Static, options: Options, shapes: Hashable) -> Program:
    """The program for these arguments, made on first use. `shapes` is only for the cache."""
    if memory_maps() > MOST_MAPS:
        _kept.cache_clear()
    return Program(fn, static, options)


def program(
    fn: Callable[..., Any], static: Static, args: object, small: bool, fused: bool = False
) -> Program:
    """The program of `fn(*static, *args)` for these shapes. It is not optimised if `small`."""
    if os.getpid() != _first_process():
        message = "this process was forked after JAX had started, and may hang; use 'spawn'"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    leaves, tree = jax.tree.flatten(args)
    options = () if is_traced(leaves) else _options(small)  # JAX refuses any under `grad`
    if fused and on_cpu():
        options += _accepted((_FUSED_OPTION,))
    types = tuple(getattr(leaf, "dtype", None) for leaf in leaves)
    return _kept(fn, static, options, (tree, types, *map(np.shape, leaves)))


@functools.cache
def _inlined(fn: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`fn` for use inside a caller's program, with its first `count` arguments static."""
    return jax.jit(fn, static_argnums=range(count))


def run(fn: Callable[..., Output], static: Static, *args: object, small: bool = False) -> Output:
    """`fn(*static, *args)` compiled for these very shapes, or as part of the caller's program.

    Shapes that follow the user's input go through a `Job` instead.
    """
    if inside_a_trace():
        return _inlined(fn, len(static))(*static, *args)
    return program(fn, static, args, small)(*args)
