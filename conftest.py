"""Settings for the tests and the doctests: float64, no silent promotion, and quick compiling.

Nearly all of the suite's time would go into compiling. So nothing is optimised but the programs of
tests marked `optimised`, and programs are kept outside the checkout, for any later run.
`HBJAX_COMPILER=default` compiles as for a user instead.
"""

import gc
import os
from pathlib import Path
from unittest import mock

import jax
import pytest
import stored_programs
from jaxlib import _jax

from hbjax._runtime import programs

AS_FOR_A_USER = os.environ.get("HBJAX_COMPILER") == "default"
CACHE_HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
CACHE = os.environ.get("HBJAX_TEST_CACHE") or str(CACHE_HOME / "hbjax-tests")

if not AS_FOR_A_USER:
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):  # its older code generator compiles twice as fast
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    jax.config.update("jax_disable_most_optimizations", True)

Path(CACHE).mkdir(mode=0o700, parents=True, exist_ok=True)
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# JAX's record of where each operation was made slows tracing and lowering down by a fifth.
jax.config.update("jax_traceback_in_locations_limit", 0)
_jax.set_tracebacks_enabled(AS_FOR_A_USER)
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of sharding
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

if not AS_FOR_A_USER and jax.__version_info__ < (0, 11):
    stored_programs.keep_programs_in(CACHE)

# Tracing makes millions of small objects, and the collector would walk them again and again.
gc.set_threshold(500_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # each compiles programs of its own
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def compiler_effort(request):
    """A test marked `optimised` has small jobs compiled as large ones are, and all optimised."""
    if AS_FOR_A_USER or not request.node.get_closest_marker("optimised"):
        yield
        return
    # The level is named, so that no program of another test is taken for these.
    options = *programs._options(small=False), ("xla_backend_optimization_level", 3)
    jax.config.update("jax_disable_most_optimizations", False)
    with mock.patch.object(programs, "_options", lambda small: options):
        yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def patched_code_is_traced(request):
    """A test that may change hbjax's code neither loads a stored program nor stores one.

    If an earlier test's program would hide the change, it must ask for `compilations` too.
    """
    stored_programs.StoredProgram.in_use = "monkeypatch" not in request.fixturenames
