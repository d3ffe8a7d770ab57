"""Independent trials whose success probability falls as a power of the trial."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import floats, is_traced, require
from hbjax._core.types import Numbers, Operand, Pair, Values
from hbjax._parametric import (
    Condition,
    argument,
    as_type,
    assemble,
    for_each_member,
    positive,
    whole,
)
from hbjax._runtime import Cost, elementwise, plus
from hbjax.laws import (
    PowerCount,
    PowerSuccessTime,
    WithPower,
    member_mean,
    member_variance,
)
from hbjax.models._base import WEIGHT_RANGES, Weighted, WeightSpace
from hbjax.models._trials import IndependentTrials


def _whole_or_infinite(name: str, n: Values) -> Condition:
    return Condition(name, whole(name, n).holds | (n == np.inf), "a whole number >= 0, or inf")


class PowerTrials(IndependentTrials, Weighted, WithPower):
    """Trial m succeeds with probability w1 / (w1 + w2 + (m - 1)**power), independently.

    For power > 1 the successes are finitely many, and a waiting time may be infinite.

    Args:
        w1: Weight of success, > 0.
        w2: Weight of failure, >= 0.
        power: The exponent, > 0. At 1 the trials are harmonic.

    Example:
        >>> round(float(PowerTrials(7 / 3, 5 / 4, 2.0).count(jnp.inf).pmf(0)), 6)
        0.051716
    """

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "power")
    _space = WeightSpace(_leaves, WEIGHT_RANGES | {"power": positive}, harmonic_at={"power": 1.0})
    _success_time = PowerSuccessTime
    offset: Operand = 0.0

    def __init__(self, w1: Numbers, w2: Numbers, power: Numbers) -> None:
        self._assign(w1=w1, w2=w2, power=power)

    def after(self, n: Numbers) -> PowerTrials:
        """The model of the trials that follow the first n.

        Args:
            n: The number of trials that are over.

        Returns:
            A `PowerTrials` with one more leaf, `offset`, which counts those trials.

        Example:
            >>> import hbjax as hb
            >>> model = hb.PowerTrials(1.0, 1.0, 0.5)
            >>> round(float(model.after(4).probability(1)), 6)  # 1 / (2 + 4**0.5)
            0.25
        """
        offset = plus(*self._points(offset=self.offset, n=argument("n", n, whole)))
        return as_type(assemble(LaterPowerTrials, **vars(self) | {"offset": offset}), self._dtype)

    def count(self, n: Numbers) -> PowerCount:
        """The law of S_n, the number of successes in n trials.

        Args:
            n: The number of trials. For power > 1 it may be `inf`.

        Returns:
            A law on 0, 1, ..., n.

        Example:
            >>> import hbjax as hb
            >>> model = hb.PowerTrials(1.0, 1.0, 0.5)
            >>> round(float(model.count(2).mean()), 6)  # 1/2 + 1/3
            0.833333
        """
        n = argument("n", n, _whole_or_infinite)
        if not is_traced(n, self.power):
            diverges = (np.asarray(n, float) == np.inf) & (np.asarray(self.power) <= 1)
            require(~diverges, "power", self.power, "> 1 for count(inf), or successes never end")
        return self._law(PowerCount, n=n)

    def _asymptotes(self, n: Numbers) -> Pair:
        points = self._points(n=argument("n", n, _whole_or_infinite))
        return for_each_member(self, _leading_terms, (), *points, cost=Cost(1024))

    def asymptotic_mean(self, n: Numbers) -> Array:
        """The leading term of the mean number of successes, as the trials grow.

        Args:
            n: The number of trials.

        Returns:
            w1 n**(1 - power) / (1 - power) for power < 1, w1 log n at 1, and above 1 the limit.

        Example:
            >>> import hbjax as hb
            >>> model = hb.PowerTrials(1.0, 1.0, 0.5)
            >>> round(float(model.asymptotic_mean(100)), 6)
            20.0
        """
        return self._asymptotes(n)[0]

    def asymptotic_var(self, n: Numbers) -> Array:
        """The leading term of the variance of the number of successes, as the trials grow.

        Args:
            n: The number of trials.

        Returns:
            The same as `asymptotic_mean` for power <= 1, and above 1 the limit of the variance.

        Example:
            >>> import hbjax as hb
            >>> model = hb.PowerTrials(1.0, 1.0, 0.5)
            >>> round(float(model.asymptotic_var(100)), 6)
            20.0
        """
        return self._asymptotes(n)[1]

    def standardized_success_time(self, l: Numbers, time: Numbers) -> Array:
        """The score of a success time on the scale of its normal limit.

        Args:
            l: Which success, from 1 on.
            time: Its trial.

        Returns:
            (E S_time - l) / sqrt(l), whose law tends to N(0, 1) as l grows, for power <= 1.

        Example:
            >>> import hbjax as hb
            >>> model = hb.PowerTrials(1.0, 1.0, 0.5)
            >>> round(float(model.standardized_success_time(1, 2)), 6)  # 1/2 + 1/3 - 1
            -0.166667
        """
        mean, l = floats(mean=self.count(time).mean(), l=argument("l", l, whole, 1))
        return elementwise(lambda xp, mean, l: (mean - l) / xp.sqrt(l), mean, l)


def _leading_terms(model: PowerTrials, n: Array) -> Pair:
    """The leading terms of the mean and of the variance of S_n."""
    bounded = model.power > 1
    rest = jnp.where(model.power < 1, 1 - model.power, 1.0)
    growth = model.w1 * jnp.where(model.power < 1, n**rest / rest, jnp.log(n))
    total = model._law(PowerCount, power=jnp.where(bounded, model.power, 2.0), n=np.inf)
    return jnp.where(bounded, member_mean(total), growth), jnp.where(
        bounded, member_variance(total), growth
    )


class LaterPowerTrials(PowerTrials):
    """Power trials of which the first `offset` are over."""

    _leaves = ("w1", "w2", "power", "offset")
