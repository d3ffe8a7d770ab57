"""Estimates with limits, and the limits of their sums.

docs/methods/forecasts.md has the formulas, under "Totals and differences".
"""

import statistics
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._runtime import hosted


class Figures(NamedTuple):
    """Arrays of one shape. `shared` and `margins` have one more axis, and serve to add figures up.

    A margin is the distance from an estimate to one of its limits.
    """

    estimate: Array
    lower: Array
    upper: Array
    status: Array | None = None  # a forecast's `Basis`
    # The errors that data sets have in common, such as that of a coefficient. The last axis runs
    # over independent causes, and holds how far each moves the figure when it is at its own limit.
    shared: Array | None = None
    # The margins below and above, if the limits were cut off at the ends of a range.
    margins: Array | None = None
    start: Array | None = None  # for a figure on a coming date, what it is today
    size: Array | None = None  # for a diversity, the size of the sample that it is of
    coverage: Array | None = None  # and that sample's coverage

    def times(self, xp: ModuleType, factor: Array) -> Self:
        """Multiplied by factors >= 0, which broadcast against the figures."""
        shape = np.broadcast_shapes(self.estimate.shape, factor.shape)
        factor = xp.broadcast_to(factor, shape)

        def scaled(values: Array | None, scale: Array) -> Array | None:
            if values is None:
                return None
            return xp.broadcast_to(values, shape + values.shape[self.estimate.ndim :]) * scale

        return self._replace(
            estimate=xp.broadcast_to(self.estimate, shape) * factor,
            lower=xp.broadcast_to(self.lower, shape) * factor,
            upper=xp.broadcast_to(self.upper, shape) * factor,
            status=None if self.status is None else xp.broadcast_to(self.status, shape),
            shared=scaled(self.shared, factor[..., None]),
            margins=scaled(self.margins, factor[..., None]),
            start=scaled(self.start, factor),
        )

    def negated(self) -> Self:
        """Minus the figures."""
        return self._replace(
            estimate=-self.estimate,
            lower=-self.upper,
            upper=-self.lower,
            shared=None if self.shared is None else -self.shared,
            margins=None if self.margins is None else self.margins[..., ::-1],
            start=None if self.start is None else -self.start,
        )

    def both_margins(self) -> Pair:
        """Below and above."""
        if self.margins is None:
            return self.estimate - self.lower, self.upper - self.estimate
        return self.margins[..., 0], self.margins[..., 1]


def normal_quantile(level: float) -> float:
    """z with P(|N(0, 1)| <= z) = level."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def student_quantile(level: float) -> float:
    """t with P(|T| <= t) = level, for Student's T with 6 degrees of freedom."""
    # With t = sqrt(6) s / sqrt(1 - s**2), that probability is s (15 - 10 s**2 + 3 s**4) / 8.
    low = 0.0
    high = 1.0
    for _ in range(52):
        s = (low + high) / 2
        low, high = (s, high) if s * (15 - 10 * s**2 + 3 * s**4) / 8 < level else (low, s)
    return s * (6 / (1 - s**2)) ** 0.5


def percentiles(values: Array, level: float) -> Pair:
    """The order statistics that enclose `level` of the first axis, leaving out NaN."""

    def limits(xp: ModuleType, values: Array) -> Pair:
        count = xp.sum(~xp.isnan(values), axis=0)
        rank = xp.floor((count + 1).astype(values.dtype) * (1 - level) / 2 + 1e-9)
        low = xp.maximum(rank.astype(count.dtype) - 1, 0)
        places = xp.stack([low, xp.maximum(count - 1 - low, 0)])
        lower, upper = xp.take_along_axis(xp.sort(values, axis=0), places, axis=0)
        return lower, upper

    return hosted(limits)(values)


def summed(xp: ModuleType, terms: Figures) -> Figures:
    """The sum along the figures' last axis."""
    below, above = terms.both_margins()
    shared = xp.zeros_like(below)[..., None] if terms.shared is None else terms.shared
    estimate = terms.estimate.sum(axis=-1)
    lowest = terms.lower.sum(axis=-1)
    highest = terms.upper.sum(axis=-1)
    lower = xp.maximum(estimate - _margin_of_sum(xp, below, above, shared), lowest)
    upper = xp.minimum(estimate + _margin_of_sum(xp, above, below, shared), highest)
    finite = xp.isfinite(estimate)
    return Figures(
        estimate,
        xp.where(finite, lower, lowest),
        xp.where(finite, upper, highest),
        status=None if terms.status is None else terms.status.max(axis=-1, initial=0),
        shared=None if terms.shared is None else shared.sum(axis=-2),
        start=None if terms.start is None else terms.start.sum(axis=-1),
    )


def _margin_of_sum(xp: ModuleType, toward: Array, away: Array, shared: Array) -> Array:
    """The margin of a sum on one side, from those of its terms `toward` that side and `away`.

    Each term's error is `half t + skew t**2`, for a normal t that is -1 and 1 at its limits. With
    no skew the result is the root of the sum of squares and cross products of the margins.
    """
    unbounded = (toward == np.inf).any(axis=-1)
    toward = xp.where(toward == np.inf, 0, toward)
    away = xp.where(away == np.inf, toward, away)
    half = (toward + away) / 2
    skew = (toward - away) / 2

    # The correlation of each t with each shared cause, and the part of its variance that is left.
    shared_margin = safe_sqrt(xp.sum(shared**2, axis=-1))
    correlations = safe_divide(shared, xp.maximum(half, shared_margin)[..., None])
    own_part = xp.maximum(1 - xp.sum(correlations**2, axis=-1), 0)

    def error_at_the_limit_of(weights: Array) -> Array:
        """The error of the sum when sum(weights t) is at its limit, and each t is as expected."""
        common = xp.sum(weights[..., None] * correlations, axis=-2, keepdims=True)
        covariances = weights * own_part + xp.sum(correlations * common, axis=-1)
        variance = xp.sum(weights * covariances, axis=-1, keepdims=True)
        t = safe_divide(covariances, safe_sqrt(variance))
        return xp.sum(xp.clip(half * t + skew * t**2, -away, toward), axis=-1)

    # The first weights are right for small errors, and the second for very lopsided limits.
    margin = xp.maximum(error_at_the_limit_of(half), error_at_the_limit_of(toward))
    return xp.where(unbounded, np.inf, xp.maximum(margin, 0))
