"""What the tests share."""

from types import ModuleType
from typing import Literal

import numpy as np
from jax import Array

from hbjax._numerics.elementary import epsilon
from hbjax._runtime import hosted
from hbjax.inference import Outcome as Outcome  # old pickles look for it here

Alternative = Literal["two-sided", "greater", "less"]


def one_of(name: str, value: str, *options: str) -> str:
    if value not in options:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, options))}")
    return value


def sided(alternative: str, greater: Array, less: Array) -> Array:
    """The p-value from those of the two one-sided tests; two-sided doubles the smaller."""

    def pvalue(xp: ModuleType, greater: Array, less: Array) -> Array:
        both = xp.minimum(2 * xp.minimum(greater, less), 1)
        values = {"two-sided": both, "greater": greater, "less": less}
        return values[one_of("alternative", alternative, *values)]

    return hosted(pvalue)(greater, less)


@hosted
def simulated_pvalue(xp: ModuleType, observed: Array, simulated: Array) -> Array:
    """P(T >= t), counting the observation among the replicates. Ties count; NaN does not."""
    slack = epsilon(observed) ** 0.5 * xp.where(xp.isfinite(observed), xp.abs(observed), 0)
    reached = xp.sum(simulated >= (observed - slack)[None], axis=0)
    share = (1 + reached) / (1 + xp.sum(~xp.isnan(simulated), axis=0))
    return xp.where(xp.isnan(observed), np.nan, share.astype(observed.dtype))


def simulated_critical_value(xp: ModuleType, simulated: Array, significance: float) -> Array:
    """The value above which `simulated_pvalue` is at most `significance`; inf if it never is."""
    count = xp.sum(~xp.isnan(simulated), axis=0, keepdims=True)
    rank = xp.floor(significance * (count + 1).astype(simulated.dtype) + 1e-6).astype(count.dtype)
    value = xp.take_along_axis(xp.sort(simulated, axis=0), count - xp.maximum(rank, 1), axis=0)
    return xp.where((rank > 0) | (count == 0), value, np.inf)[0]
