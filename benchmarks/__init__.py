"""Each module is a script that prints its figures. All run in float64."""

import jax

jax.config.update("jax_enable_x64", True)
