"""Settings for the tests and the doctests: float64, and no silent rank promotion."""

import os

import jax

# The suite's time goes into compiling. jax 0.10 still has an older code generator that compiles
# twice as fast; the run on a later jax covers the newer one.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_num_cpu_devices", 4)  # for the tests of sharding
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
