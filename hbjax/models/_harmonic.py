"""Independent trials whose success probability falls harmonically."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import floats, is_traced, namespace, numbers, require, static_size
from hbjax._core.types import Numbers
from hbjax._numerics.gamma import rising_ratio
from hbjax._numerics.roots import rising_root
from hbjax._parametric import (
    Interval,
    argument,
    assemble,
    for_each_member,
    is_valid,
    open_unit,
    positive,
    whole,
    with_labels_of,
)
from hbjax._runtime import Cost, elementwise
from hbjax.laws import (
    DiscreteLaw,
    FirstSuccess,
    Gap,
    GeometricWindowCount,
    GeometricWindowFirstSuccess,
    HarmonicCount,
    HarmonicSuccessTime,
    RandomWindow,
    WindowCount,
    WindowFirstSuccess,
    window_condition,
)
from hbjax.models._base import WEIGHT_RANGES, Weighted, WeightSpace
from hbjax.models._trials import IndependentTrials

_MAX_WINDOW = 10_000
_CHANGE = Interval(-1.0, np.inf, "finite and > -1, such as 0.1 for 10% more")


def _lifted_w1(model: HarmonicTrials, lift: Array, periods: Array) -> Array:
    log_kept = lambda factor: rising_ratio(model.w2, model.w1 * jnp.exp(factor), periods)
    wanted = log_kept(0 * lift) + jnp.log1p(lift)
    factor = rising_root(lambda factor: wanted - log_kept(factor), 0 * lift - 30, 0 * lift + 30)
    return jnp.where((wanted < 0) & (wanted > -np.inf), model.w1 * jnp.exp(factor), np.nan)


class HarmonicTrials(IndependentTrials, Weighted):
    """Trial m = 1, 2, ... succeeds with probability w1 / (w1 + w2 + m - 1), independently.

    Args:
        w1: Weight of success, > 0.
        w2: Weight of failure, >= 0. (theta, 0) is Ewens' model, and (1, 0) gives records.

    Example:
        >>> round(float(HarmonicTrials(1.0, 0.0).probability(4)), 6)
        0.25
    """

    _leaves = ("w1", "w2")
    _space = WeightSpace(_leaves, WEIGHT_RANGES, harmonic_at={})
    _success_time = HarmonicSuccessTime

    def __init__(self, w1: Numbers, w2: Numbers) -> None:
        self._assign(w1=w1, w2=w2)

    @classmethod
    def from_theta(cls, theta: Numbers) -> HarmonicTrials:
        """The model at a point (1/(w+1), w1/(w+1)) of the simplex, given on the last axis."""
        point = numbers("theta", theta)
        if point.shape[-1:] != (2,):
            raise ValueError(f"theta has shape {point.shape}, but its last axis must have size 2")
        require(point > 0, "theta", point, "> 0")
        total = point.sum(axis=-1)
        xp = namespace(point)
        # A point of the Ewens edge may miss it by rounding.
        rounding = 2 * np.finfo(point.dtype).eps
        require(total <= 1 + rounding, "the sum of theta", total, "at most 1")
        rest = (1 - point[..., 0]) - point[..., 1]
        inside = xp.where(total <= 1 + rounding, xp.maximum(rest, 0), np.nan)
        rest = xp.where(abs(rest) <= rounding * point[..., 1], 0, inside)
        return cls(point[..., 1] / point[..., 0], rest / point[..., 0])

    def after(self, n: Numbers) -> HarmonicTrials:
        """The model of the trials that follow the first n: (w1, w2 + n)."""
        later = lambda xp, w2, n: xp.where(w2 >= 0, w2 + n, np.nan)
        w2 = elementwise(later, *floats(w2=self.w2, n=argument("n", n, whole)))
        return with_labels_of(self, assemble(type(self), w1=self.w1, w2=w2))

    def count(self, n: Numbers) -> HarmonicCount:
        """Law of the number of successes in n trials. Its cost does not depend on n.

        Example:
            >>> float(HarmonicTrials(1.0, 0.0).count(100).ppf(0.5))  # records in a century
            5.0
        """
        return self._law(HarmonicCount, n=argument("n", n, whole))

    def first_success(self) -> FirstSuccess:
        """Law of the trial of the first success, on 1, 2, ..."""
        return self._law(FirstSuccess)

    def with_lift(self, lift: Numbers, periods: Numbers) -> HarmonicTrials:
        """The model that keeps 1 + lift times as many for so many periods.

        Only w1 changes, so the odds of leaving change by one factor in every period.

        Args:
            lift: The relative change of P(K > periods): 0.1 takes 40% to 44%. It may be negative.
            periods: When the share is taken.

        Returns:
            A model, for `hb.power` and `hb.sample_size` to compare with this one.

        Example:
            >>> lifted = HarmonicTrials(1.0, 2.0).with_lift(0.1, 3)
            >>> round(float(lifted.first_success().sf(3)), 4)  # from 0.4
            0.44
        """
        periods = argument("periods", periods, whole, 1)
        points = self._points(lift=argument("lift", lift, _CHANGE), periods=periods)
        w1 = for_each_member(self, _lifted_w1, (), *points, cost=Cost(64))
        if not is_traced(w1):
            possible = ~np.isnan(w1) | ~np.asarray(is_valid(self))
            require(possible, "lift", points[0], "one that keeps the share between 0 and 100%")
        return with_labels_of(self, assemble(type(self), w1=w1, w2=self.w2))

    def gap(self, l: int) -> DiscreteLaw:
        """Law of the trials from success l - 1 to success l. `l` is static under `jit`."""
        l = static_size("l", l, 1)
        return self.first_success() if l == 1 else self._law(Gap, l=l, size=None)

    def standardized_success_time(self, l: Numbers, time: Numbers) -> Array:
        """(w1 log(time) - l) / sqrt(l), which tends to N(0, 1) for success l's time or its gap."""
        l = argument("l", l, whole, 1)
        time = argument("time", time, positive)
        score = lambda xp, w1, l, time: (w1 * xp.log(time) - l) / xp.sqrt(l)
        return elementwise(score, *floats(w1=self.w1, l=l, time=time))

    def window(self, *, p: Numbers | None = None, pmf: Numbers | None = None) -> RandomWindow:
        """The laws `count`, `first_success` and `success_time(l)` in a random number N of trials.

        Args:
            p: For a geometric window, P(N = n) = p (1 - p)**(n - 1) with 0 < p < 1.
            pmf: For any other, `pmf[..., n]` is P(N = n) for n = 0, 1, ..., at most 10,000.

        Example:
            >>> window = HarmonicTrials(7 / 3, 5 / 4).window(p=0.3)
            >>> round(float(window.first_success.sf(np.inf)), 6)  # no success in the window
            0.168703
        """
        if (p is None) == (pmf is None):
            raise TypeError("window takes either p, for a geometric window, or pmf")
        if p is not None:
            p = argument("p", p, open_unit)
            count = self._law(GeometricWindowCount, p=p)
            return RandomWindow(count, self._law(GeometricWindowFirstSuccess, p=p, l=1))
        masses = numbers("pmf", pmf)
        length = masses.shape[-1] if masses.ndim else 0
        static_size("the length of pmf", length, 2, _MAX_WINDOW + 1, "a table takes its square")
        name, proper, domain = window_condition(masses)
        require(proper, name, masses.sum(axis=-1), domain)
        first = self._law(WindowFirstSuccess, window=pmf, l=1)
        return RandomWindow(self._law(WindowCount, window=pmf), first)
