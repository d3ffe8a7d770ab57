import gc

import jax
import pytest
from hypothesis import HealthCheck, settings

from hbjax._runtime import programs

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# Linux allows a process 65,530 memory maps, and a compiled program takes up to thousands.
_MOST_MAPS = 30_000
_programs = []


def _count_program(event, duration, fun_name=None, **_):
    if event.endswith("backend_compile_duration"):
        _programs.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_count_program)


def _release_programs():
    programs._kept.cache_clear()
    jax.clear_caches()
    gc.collect()
    _programs.clear()


@pytest.fixture(autouse=True)
def few_live_programs():
    """hbjax bounds its own, but not those of a test's `jit`."""
    _programs.clear()
    yield
    if _programs and programs.memory_maps() > _MOST_MAPS:
        _release_programs()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compiled():
    """A list that gets the name of each program that JAX compiles."""
    return _programs


@pytest.fixture
def compilations(compiled):
    """The same, in a process that has none yet."""
    # A process asks once which options its compiler knows, and compiles a trifle to find out.
    programs._options(small=True)
    programs._options(small=False)
    programs._accepted((programs._FUSED_OPTION,))
    _release_programs()
    return compiled
