"""Confidence limits for the parameters."""

import statistics
from typing import TYPE_CHECKING, Any

from jax import Array

from hbjax.inference._profile import profile_limits

if TYPE_CHECKING:
    from hbjax.inference._result import Fit

Limits = dict[str, tuple[Array, Array]]


def normal_quantile(level: float) -> float:
    """z with P(|N(0, 1)| <= z) = level."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def wald(xp: Any, params: dict[str, Any], stderr: dict[str, Any], z: Any) -> Limits:
    limits = {}
    for name, value in params.items():
        spread = (z * stderr[name]).astype(value.dtype)
        if name == "alpha":
            factor = xp.exp(spread / (value * (1 - value)))
            pair = value / (value + (1 - value) * factor), value / (value + (1 - value) / factor)
        else:
            # The domain of w1 starts at -alpha in the Pitman-Yor model.
            shift = (
                xp.where(params["w2"] == 0, params["alpha"], 0)
                if name == "w1" and "alpha" in params
                else 0
            )
            factor = xp.exp(spread / (value + shift))
            pair = (value + shift) / factor - shift, (value + shift) * factor - shift
        limits[name] = tuple(xp.where(spread == 0, value, end) for end in pair)
    return limits  # type: ignore[return-value]


def profile(fit: "Fit", level: float) -> Limits:
    """The outermost values at which the best fit of the other parameters is just rejected."""
    values = dict(zip(fit._names, fit._estimate.parameters, strict=True))
    free = tuple(name for name in fit._names if name not in fit.fixed)
    limits = {name: (value, value) for name, value in values.items()}
    limits |= profile_limits(fit, free, normal_quantile(level))
    return limits
