"""The base of the laws of a wait for a success."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.types import Numbers, Operand
from hbjax._numerics.derivatives import at_point
from hbjax._numerics.elementary import epsilon, log1p
from hbjax._numerics.series import discounted_sum
from hbjax._parametric import argument, non_negative
from hbjax.laws._base import across_edge
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._tabulated import TabulatedLaw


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
        return self._sized_for_rate(rate)._apply("_discounted_mean", rate=rate)

    def _sized_for_rate(self, rate: Numbers) -> Self:
        least = None if is_traced(rate) else np.min(np.asarray(rate, float), initial=np.inf)
        # After 40 e-folds the discount alone is below any rounding error.
        return self._sized_for(40 / np.log1p(least) if least and least > 1e-3 else None)

    def _discounted_mean(self, rate: Array) -> Array:
        def total(law: Wait, rate: Array) -> Array:
            return law._discounted_sum(log1p(jnp.where(rate == 0, 1.0, rate)))

        def derivative(law: Wait, order: int) -> Array:  # in 1 / (1 + rate), at 1
            return law._factorial_moment(order + 1) / (order + 1)

        undiscounted = at_point(derivative, self, jnp.where(rate == 0, 1 / (1 + rate), 1.0))
        return jnp.where(rate == 0, undiscounted, across_edge(total, self, rate))

    def _discounted_sum(self, decay: Array) -> Array:
        """The sum of P(K > t) exp(-decay t), for laws whose tail is smooth in a real argument."""
        low = self._support()[0]
        later = discounted_sum(lambda t: self._log_tails(low + t)[1], decay)
        return jnp.expm1(-decay * low) / jnp.expm1(-decay) + jnp.exp(-decay * low) * later


class TabulatedWait(TabulatedLaw, Wait):
    """A wait whose table starts at `_origin`."""

    @property
    def _origin(self) -> Operand:
        return 0.0

    def _discounted_sum(self, decay: Array) -> Array:
        table, beyond = self._table()
        t = self._origin + jnp.arange(len(table), dtype=table.dtype)
        annuity = lambda periods: jnp.expm1(-decay * periods) / jnp.expm1(-decay)
        total = jnp.sum(jnp.exp(table) * annuity(t)) - jnp.exp(beyond) / jnp.expm1(-decay)
        if self._past_table() == -np.inf:
            return total
        # Those who outlast the table were taken never to succeed.
        doubt = -jnp.exp(beyond - decay * t[-1]) / jnp.expm1(-decay)
        return jnp.where(doubt < 100 * epsilon(total) * total, total, np.nan)
