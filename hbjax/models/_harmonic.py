"""Independent trials whose success probability falls harmonically."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hbjax._checks import floats, namespace, numbers, require
from hbjax._parametric import argument, whole
from hbjax.laws import FirstSuccess
from hbjax.models._base import Model


class HarmonicTrials(Model):
    """Trial m = 1, 2, ... succeeds with probability w1 / (w1 + w2 + m - 1), independently.

    Args:
        w1: Weight of success, > 0.
        w2: Weight of failure, >= 0. (theta, 0) is Ewens' model, and (1, 0) gives records.

    Example:
        >>> round(float(HarmonicTrials(1.0, 0.0).probability(4)), 6)
        0.25
    """

    def __init__(self, w1: ArrayLike, w2: ArrayLike) -> None:
        self._assign(w1=w1, w2=w2)

    @classmethod
    def from_theta(cls, theta: ArrayLike) -> "HarmonicTrials":
        """The model at a point (1/(w+1), w1/(w+1)) of the simplex, given on the last axis."""
        point = numbers("theta", theta)
        if point.shape[-1:] != (2,):
            raise ValueError(f"theta has shape {point.shape}, but its last axis must have size 2")
        require(point > 0, "theta", point, "> 0")
        total, xp = point.sum(axis=-1), namespace(point)
        # A point of the Ewens edge may miss it by rounding.
        rounding = 2 * np.finfo(point.dtype).eps
        require(total <= 1 + rounding, "the sum of theta", total, "at most 1")
        rest = (1 - point[..., 0]) - point[..., 1]
        rest = xp.where(
            abs(rest) <= rounding * point[..., 1],
            0,
            xp.where(total <= 1 + rounding, xp.maximum(rest, 0), np.nan),
        )
        return cls(point[..., 1] / point[..., 0], rest / point[..., 0])

    def probability(self, m: ArrayLike) -> Array:
        """The probability that trial m = 1, 2, ... succeeds."""
        _, trial = floats(w1=self.w1, m=argument("m", m, whole, 1))
        return self._each(lambda model, m: model.w1 / (model.w + model._clock(m - 1)), trial)

    def after(self, n: ArrayLike) -> "HarmonicTrials":
        """The model of the trials that follow the first n: (w1, w2 + n)."""
        w2, n = jnp.broadcast_arrays(*floats(w2=self.w2, n=argument("n", n, whole)))
        return self._of(w1=self.w1, w2=w2 + n)

    def first_success(self) -> FirstSuccess:
        """Law of the trial of the first success, on 1, 2, ..."""
        return self._law(FirstSuccess)
