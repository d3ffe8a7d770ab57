"""The base of the laws of a wait for a success."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.types import Numbers, Operand
from hbjax._numerics.derivatives import at_point
from hbjax._numerics.elementary import epsilon, log1p
from hbjax._numerics.series import annuity, discounted_sum
from hbjax._parametric import argument, non_negative
from hbjax.laws._base import across_edge
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._tabulated import TabulatedLaw

# A rate below this may round to 0.
_LEAST_RATE = 1e-30
# A table is sized for up to so many periods. For more, it has its law's default size.
_LONGEST_SIZED = 40_000


class Wait(DiscreteLaw):
    """The law of a number of trials K, which may be infinite."""

    def discounted_mean(self, rate: Numbers) -> Array:
        """The sum over t >= 0 of P(K > t) / (1 + rate)**t: the discounted expected lifetime.

        Args:
            rate: Discount rate a period, >= 0. At 0 this is `mean()`.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.FirstSuccess(1.0, 1.0).discounted_mean(1.0)), 5)  # 2 log 2
            1.38629
        """
        rate = argument("rate", rate, non_negative)
        least = 0.0 if is_traced(rate) else np.min(np.asarray(rate, float), initial=1.0)
        # After 40 e-folds the discount alone is below any rounding error.
        reach = 40 / np.log1p(least) if least > _LEAST_RATE else np.inf
        return self._discounted_within(reach, rate)

    def _discounted_within(self, reach: float, rate: Numbers) -> Array:
        """`discounted_mean`, where only `reach` periods count: all of them, if a rate may be 0."""
        law = self._sized_for(reach if reach < _LONGEST_SIZED else None)
        return law._apply("_at_a_positive_rate" if reach < np.inf else "_at_any_rate", rate=rate)

    def _at_a_positive_rate(self, rate: Array) -> Array:
        return across_edge(lambda law, rate: law._discounted_sum(log1p(rate)), self, rate)

    def _at_any_rate(self, rate: Array) -> Array:
        """At 0 this is the mean, which may cost far more than the sum."""

        def derivative(law: Wait, order: int) -> Array:  # in 1 / (1 + rate), at 1
            return law._factorial_moment(order + 1) / (order + 1)

        undiscounted = at_point(derivative, self, jnp.where(rate == 0, 1 / (1 + rate), 1.0))
        discounted = self._at_a_positive_rate(jnp.where(rate == 0, 1.0, rate))
        return jnp.where(rate == 0, undiscounted, discounted)

    def _discounted_sum(self, decay: Array) -> Array:
        """The sum of P(K > t) exp(-decay t), for laws whose tail is smooth in a real argument."""
        low = self._support()[0]
        later = discounted_sum(lambda t: self._log_tails(low + t)[1], decay)
        return annuity(decay, low) + jnp.exp(-decay * low) * later


class TabulatedWait(TabulatedLaw, Wait):
    """A wait whose table starts at `_origin`."""

    @property
    def _origin(self) -> Operand:
        return 0.0

    def _discounted_sum(self, decay: Array) -> Array:
        table, beyond = self._table()
        t = self._origin + jnp.arange(len(table), dtype=table.dtype)
        total = jnp.sum(jnp.exp(table) * annuity(decay, t)) - jnp.exp(beyond) / jnp.expm1(-decay)
        if self._past_table == -np.inf:
            return total
        # Those who outlast the table were taken never to succeed.
        doubt = -jnp.exp(beyond - decay * t[-1]) / jnp.expm1(-decay)
        return jnp.where(doubt < 100 * epsilon(total) * total, total, np.nan)
