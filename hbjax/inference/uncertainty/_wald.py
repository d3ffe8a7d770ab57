"""Confidence limits from standard errors."""

from types import ModuleType
from typing import TypeAlias

import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Operand, Pair, Params
from hbjax._parametric import Interval, space_of
from hbjax._results import normal_quantile
from hbjax._runtime import hosted
from hbjax.inference._point_fit import PointFit, solution_of

Limits: TypeAlias = dict[str, Pair]


def _about(xp: ModuleType, value: Array, spread: Array, low: Operand, ends: Interval) -> Arrays:
    """value -+ spread on a scale that has no ends: as it is, in the logarithm, or in the logit."""
    if ends.low == -np.inf:
        return value - spread, value + spread
    if ends.high == np.inf:
        factor = xp.exp(spread / (value - low))
        return (value - low) / factor + low, (value - low) * factor + low
    factor = xp.exp(spread / (value * (1 - value)))
    return value / (value + (1 - value) * factor), value / (value + (1 - value) / factor)


def wald_limits(fit: PointFit, level: float) -> Limits:
    """Each estimate -+ z standard errors, on the scale of `_about`."""
    model = solution_of(fit).model_type
    z = normal_quantile(level)

    def limits(xp: ModuleType, params: Params, stderr: Params) -> Limits:
        found = {}
        for name, value in params.items():
            low = space_of(model).lowest(xp, name, params)
            spread = z * stderr[name]
            pair = _about(xp, value, spread, low, space_of(model).ranges[name])
            found[name] = tuple(xp.where(spread == 0, value, end) for end in pair)
        return found

    found = hosted(limits)(solution_of(fit).entries, solution_of(fit).errors)
    return {name: found[name] for name in solution_of(fit).names}
