"""Settings for the tests and the doctests: float64, no silent promotion, and quick compiling.

Nearly all of the suite's time would go into compiling, so programs are kept in `.cache/`.
`HBJAX_COMPILER` says how they are made:

- `quick`, the default: with no optimisation. Long computations then run ten times slower.
- `optimised`: for the tests marked `slow`.
- `default`: as for a user.
"""

import gc
import os
from pathlib import Path

import jax
import pytest

# jax 0.10 still has an older code generator, which compiles twice as fast.
_OLD = "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
_FLAGS = {"quick": f"{_OLD} {_QUICK}", "optimised": _OLD, "default": ""}
os.environ.setdefault("XLA_FLAGS", _FLAGS[os.environ.get("HBJAX_COMPILER", "quick")].strip())

jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow down lowering
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of sharding
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes millions of small objects, and the collector would walk them again and again.
gc.set_threshold(500_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # each compiles programs of its own
            item.add_marker("slow")
