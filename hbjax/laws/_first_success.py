"""The time to the first success in harmonic trials."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import round_up
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.elementary import log_share, tails_from_logsf
from hbjax._numerics.gamma import log_rising, log_rising_ratio
from hbjax._numerics.series import beta_annuity
from hbjax._parametric import Condition, for_each_member, positive, up_to_one
from hbjax._runtime import CACHE_BLOCK, Cost
from hbjax.laws._algorithms.inversion import failures_at_hazard
from hbjax.laws._base import edge_nudge
from hbjax.laws._ruled import WithWeights
from hbjax.laws._wait import Wait

# Over more periods, a continued fraction takes more steps than the general sum takes work.
_LONGEST_FRACTION = 2.1e6


def _by_fraction(steps: int, law: FirstSuccess, rate: Array) -> Array:
    """The kernel of the discounted mean, by a continued fraction of this many steps."""
    return beta_annuity(law.w1, law.w2, rate, steps)


class FirstSuccess(Wait, WithWeights):
    """Law of the first success when trial m succeeds with probability w1 / (w1 + w2 + m - 1).

    P(K > k) = [w2]_k / [w1 + w2]_k on k = 1, 2, ..., with a tail of index w1. It is also called
    the shifted beta-geometric, the generalised Sibuya and the Waring law.

    Args:
        w1: Weight of success, > 0.
        w2: Weight of failure, >= 0. At 0 the first trial succeeds surely.

    Example:
        >>> round(float(FirstSuccess(2.0, 1.0).sf(2)), 6)
        0.166667
    """

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2")
    _block = CACHE_BLOCK
    _roundings = 16

    def __init__(self, w1: Numbers, w2: Numbers) -> None:
        self._assign(w1=w1, w2=w2)

    def _support(self) -> tuple[Operand, Operand]:
        return 1.0, np.inf

    def _failure_moment(self, order: int) -> Array:
        """The factorial moment of K - 1, which is order! [w2]_order / ((w1 - 1)...(w1 - order))."""
        finite = self.w1 > order
        w1 = jnp.where(finite, self.w1, order + 1.0)
        moment = jnp.ones_like(w1)
        for j in range(1, order + 1):
            moment *= j * (self.w2 + (j - 1)) / (w1 - j)
        return jnp.where(finite | (self.w2 == 0), moment, np.inf)

    def _factorial_moment(self, order: int) -> Array:
        # For falling factorials, (F + 1)_r = (F)_r + r (F)_(r - 1).
        return self._failure_moment(order) + order * self._failure_moment(order - 1)

    def _var(self) -> Array:
        finite = self.w1 > 2
        w1 = jnp.where(finite, self.w1, 3.0)
        mean_failures = self.w2 / (w1 - 1)
        variance = mean_failures * (1 + mean_failures) * w1 / (w1 - 2)
        return jnp.where(finite | (self.w2 == 0), variance, np.inf)

    def mode(self) -> Array:
        """The likeliest trial for the first success.

        Returns:
            1 for each member of the batch, since the probabilities only fall.

        Example:
            >>> float(FirstSuccess(2.0, 50.0).mode())
            1.0
        """
        return self._apply("_one")

    def tail_index(self) -> Array:
        """The exponent with which the tail falls: P(K > k) is of the order `k**-tail_index`.

        Returns:
            w1. The moments of this order and above are infinite, unless w2 = 0.

        Example:
            >>> float(FirstSuccess(2.0, 1.0).tail_index())
            2.0
        """
        return self._apply("_tail_index")

    def _tail_index(self) -> Array:
        return self.w1

    def tail_constant(self, *, log: bool = False) -> Array:
        """The constant of the tail's power law: the limit of `k**w1 P(K > k)` as k grows.

        For the wait after a success at trial m, ask `model.after(m).first_success()`.

        Args:
            log: Whether to give the logarithm, which does not overflow.

        Returns:
            Gamma(w1 + w2) / Gamma(w2), or its logarithm.

        Example:
            >>> round(float(FirstSuccess(2.0, 1.0).tail_constant()), 6)  # P(K > k) is near 2 / k**2
            2.0
        """
        return self._apply("_log_tail_constant" if log else "_tail_constant")

    def _log_tail_constant(self) -> Array:
        return log_rising(self.w2, self.w1)

    def _tail_constant(self) -> Array:
        # The factor that vanishes at w2 = 0 stays out of the logarithm, to keep its slope.
        return self.w2 / (self.w1 + self.w2) * jnp.exp(log_rising(self.w2 + 1, self.w1))

    def _logsf(self, k: Array) -> Array:
        """log P(K > k) = log([w2]_k / [w1 + w2]_k)."""
        return log_rising_ratio(self.w2, self.w1, k)

    def _log_tails(self, x: Array) -> Pair:
        return tails_from_logsf(self._logsf(x))

    def _logpmf(self, k: Array) -> Array:
        log_failures = log_rising_ratio(self.w2, self.w1, k - 1, quick=True)  # of the first k - 1
        return log_failures + log_share(self.w1, self.w2 + (k - 1))

    def _discounted_within(self, reach: float, rate: Numbers) -> Array:
        if reach > _LONGEST_FRACTION:
            return super()._discounted_within(reach, rate)
        # The error of the fraction falls by the factor exp(-4 asinh(sqrt(rate))) at each step.
        # So 15 / sqrt(rate) steps leave exp(-60), and the reach is 40 / rate.
        steps = round_up(max(15 * np.sqrt(reach / 40), 64))
        cost = Cost(point=steps // 16, most_points=2**12)
        return for_each_member(self, _by_fraction, (steps,), *self._points(rate=rate), cost=cost)

    def _from_exponential(self, cumulative_hazard: Array) -> Array:
        return failures_at_hazard(self.w1, self.w2, cumulative_hazard) + 1


class Sibuya(FirstSuccess):
    """The Sibuya law, whose pgf is `1 - (1 - z)**a`. It is `FirstSuccess(a, 1 - a)`.

    Trial m succeeds with the probability a / m.

    Args:
        a: The chance of success at the first trial, > 0 and <= 1.

    Example:
        >>> round(float(Sibuya(0.5).pmf(2)), 6)  # 1/2 * 1/4
        0.125
    """

    _leaves = ("a",)
    a: Array

    def __init__(self, a: Numbers) -> None:
        self._assign(a=a)

    def _domain(self) -> Iterator[Condition]:
        yield up_to_one("a", self.a)

    @property
    def w1(self) -> Array:  # type: ignore[override]
        """The weight of success, which is a."""
        return self.a

    @property
    def w2(self) -> Array:  # type: ignore[override]
        """The weight of failure, which is 1 - a."""
        return 1 - self.a

    def _off_edge(self) -> Sibuya:
        return self._replace(a=self.a - jnp.where(self.a == 1, edge_nudge(self.a), 0.0))


class YuleSimon(FirstSuccess):
    """The Yule-Simon law, with P(K = k) = rho B(k, rho + 1). It is `FirstSuccess(rho, 1)`.

    B is the beta function.

    Args:
        rho: The index of the tail, > 0.

    Example:
        >>> round(float(YuleSimon(1.0).pmf(2)), 6)  # 1 / (2 * 3)
        0.166667
    """

    _leaves = ("rho",)
    rho: Array

    def __init__(self, rho: Numbers) -> None:
        self._assign(rho=rho)

    def _domain(self) -> Iterator[Condition]:
        yield positive("rho", self.rho)

    @property
    def w1(self) -> Array:  # type: ignore[override]
        """The weight of success, which is rho."""
        return self.rho

    @property
    def w2(self) -> Array:  # type: ignore[override]
        """The weight of failure, which is 1."""
        return jnp.ones_like(self.rho)
