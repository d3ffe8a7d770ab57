"""Independent trials whose success probability falls harmonically."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import floats, is_traced, namespace, numbers, require, static_size
from hbjax._core.types import Numbers
from hbjax._numerics.gamma import log_rising_ratio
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
    """The w1 at which log P(K > periods) is higher by log(1 + lift); NaN if none is."""
    log_kept = lambda factor: log_rising_ratio(model.w2, model.w1 * jnp.exp(factor), periods)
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
        """The model at a point of the simplex, in which the paper estimates it.

        Args:
            theta: The point (1 / (w + 1), w1 / (w + 1)), on the last axis.

        Returns:
            The model with those weights.

        Example:
            >>> import hbjax as hb
            >>> hb.HarmonicTrials.from_theta([0.25, 0.5])
            HarmonicTrials(w1=2, w2=1)
        """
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
        """The model of the trials that follow the first n, such as for a customer of age n.

        Args:
            n: The number of trials that are over.

        Returns:
            The model with the weights (w1, w2 + n).

        Example:
            >>> import hbjax as hb
            >>> hb.HarmonicTrials(1.0, 2.0).after(3)
            HarmonicTrials(w1=1, w2=5)
        """
        later = lambda xp, w2, n: xp.where(w2 >= 0, w2 + n, np.nan)
        w2 = elementwise(later, *floats(w2=self.w2, n=argument("n", n, whole)))
        return with_labels_of(self, assemble(type(self), w1=self.w1, w2=w2))

    def count(self, n: Numbers) -> HarmonicCount:
        """The law of S_n, the number of successes in n trials. Its cost does not depend on n.

        Args:
            n: The number of trials.

        Returns:
            A law on 0, 1, ..., n, which also has normal and Poisson approximations.

        Example:
            >>> float(HarmonicTrials(1.0, 0.0).count(100).ppf(0.5))  # records in a century
            5.0
        """
        return self._law(HarmonicCount, n=argument("n", n, whole))

    def first_success(self) -> FirstSuccess:
        """The law of the trial of the first success: the shifted beta-geometric law.

        Returns:
            A `FirstSuccess`, on 1, 2, ...

        Example:
            >>> import hbjax as hb
            >>> model = hb.HarmonicTrials(1.0, 1.0)  # the chances are 1/2, 1/3, 1/4, ...
            >>> round(float(model.first_success().sf(3)), 6)  # 1/2 * 2/3 * 3/4
            0.25
        """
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
        """The law of the number of trials from success l - 1 to success l.

        Args:
            l: Which success, from 1 on. Static under `jit`.

        Returns:
            A law on 1, 2, ...

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> round(float(records.gap(2).pmf(1)), 6)  # trial 2 succeeds
            0.5
        """
        l = static_size("l", l, 1)
        return self.first_success() if l == 1 else self._law(Gap, l=l, size=None)

    def standardized_success_time(self, l: Numbers, time: Numbers) -> Array:
        """The score of a success time on the scale of its normal limit.

        Args:
            l: Which success, from 1 on.
            time: Its trial, or the gap before it.

        Returns:
            (w1 log(time) - l) / sqrt(l), whose law tends to N(0, 1) as l grows.

        Example:
            >>> import hbjax as hb
            >>> records = hb.HarmonicTrials(1.0, 0.0)  # trial m succeeds with the chance 1 / m
            >>> round(float(records.standardized_success_time(4, 100)), 3)  # (log 100 - 4) / 2
            0.303
        """
        l = argument("l", l, whole, 1)
        time = argument("time", time, positive)
        score = lambda xp, w1, l, time: (w1 * xp.log(time) - l) / xp.sqrt(l)
        return elementwise(score, *floats(w1=self.w1, l=l, time=time))

    def window(self, *, p: Numbers | None = None, pmf: Numbers | None = None) -> RandomWindow:
        """The laws of the successes among a random number N of trials.

        Args:
            p: For a geometric window, P(N = n) = p (1 - p)**(n - 1) with 0 < p < 1.
            pmf: For any other, `pmf[..., n]` is P(N = n) for n = 0, 1, ..., at most 10,000.

        Returns:
            An object with the laws `count` and `first_success`, and the method `success_time(l)`.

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
