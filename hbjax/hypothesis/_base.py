"""What the tests share."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import epsilon
from hbjax.inference import Outcome as Outcome  # old pickles look for it here

Alternative = Literal["two-sided", "greater", "less"]


def one_of(name: str, value: str, *options: str) -> str:
    if value not in options:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, options))}")
    return value


def sided(alternative: str, greater: Array, less: Array) -> Array:
    """The p-value from those of the two one-sided tests; two-sided doubles the smaller."""
    both = jnp.minimum(2 * jnp.minimum(greater, less), 1)
    values = {"two-sided": both, "greater": greater, "less": less}
    return jnp.asarray(values[one_of("alternative", alternative, *values)])


def simulated_pvalue(observed: Array, simulated: Array) -> Array:
    """P(T >= t), counting the observation among the replicates. Ties count; NaN does not."""
    slack = epsilon(observed) ** 0.5 * jnp.where(jnp.isfinite(observed), jnp.abs(observed), 0)
    reached = jnp.sum(simulated >= (observed - slack)[None], axis=0)
    share = (1 + reached) / (1 + jnp.sum(~jnp.isnan(simulated), axis=0))
    return jnp.where(jnp.isnan(observed), np.nan, share.astype(observed.dtype))


def simulated_critical_value(simulated: Array, significance: float) -> Array:
    """The value above which `simulated_pvalue` is at most `significance`; inf if it never is."""
    count = jnp.sum(~jnp.isnan(simulated), axis=0, keepdims=True)
    rank = jnp.floor(significance * (count + 1).astype(simulated.dtype) + 1e-6).astype(count.dtype)
    value = jnp.take_along_axis(jnp.sort(simulated, axis=0), count - jnp.maximum(rank, 1), axis=0)
    return jnp.where((rank > 0) | (count == 0), value, np.inf)[0]
