"""Jobs in lanes give what each would give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hbjax._runtime.lanes import Work, in_lanes

# A job counts up to its input, and adds its data set's column at each step.
COUNTING = Work(
    begin=lambda column, steps: (steps, jnp.zeros_like(column)),
    advance=lambda column, _, state: (state[0] - 1, state[1] + column),
    is_over=lambda state: state[0] == 0,
    result=lambda state: state[1],
)
run = jax.jit(in_lanes, static_argnums=(0, 4))


@pytest.mark.parametrize("lanes", [4, 64])
def test_each_wanted_job_is_done_once(lanes):
    rng = np.random.default_rng(0)
    for share in (0, 0.02, 0.3, 1):
        columns = rng.integers(1, 99, (2, 21))
        steps = rng.geometric(0.2, (5, 21))
        wanted = rng.random(steps.shape) < share
        found = run(COUNTING, columns, steps, wanted, lanes, rng.integers(0, 4, 21))
        np.testing.assert_array_equal(found, columns[:, None] * steps * wanted)
