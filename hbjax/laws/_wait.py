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

# After this many e-folds the discount alone is below any rounding error.
_E_FOLDS = 40
# A rate below this may round to 0.
_LEAST_RATE = 1e-30
# A table is sized to fit up to this many periods. For more, it has its law's default size.
_LONGEST_SIZED = 40_000


class Wait(DiscreteLaw):
    """The law of a number of trials K, such as the wait for a success. K may be infinite.

    It adds `discounted_mean` to the methods of `DiscreteLaw`.

    Example:
        >>> import hbjax as hb
        >>> wait = hb.HarmonicTrials(1.0, 1.0).first_success()
        >>> isinstance(wait, hb.laws.Wait), round(float(wait.sf(9)), 4)  # 1 / (9 + 1)
        (True, 0.1)
    """

    def discounted_mean(self, rate: Numbers) -> Array:
        """The expected lifetime, with each period discounted to the first.

        Times the payment for one period, this is a customer's lifetime value.

        Args:
            rate: The discount rate for one period, >= 0. At 0 the result is `mean()`.

        Returns:
            The sum of `P(K > t) / (1 + rate)**t` over t = 0, 1, 2, ...

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.FirstSuccess(1.0, 1.0).discounted_mean(1.0)), 5)  # 2 log 2
            1.38629
        """
        rate = argument("rate", rate, non_negative)
        least_rate = 0.0 if is_traced(rate) else np.min(np.asarray(rate, float), initial=1.0)
        reach = _E_FOLDS / np.log1p(least_rate) if least_rate > _LEAST_RATE else np.inf
        return self._discounted_within(reach, rate)

    def _discounted_within(self, reach: float, rate: Numbers) -> Array:
        """`discounted_mean`, given that the periods after the first `reach` are negligible.

        The reach is infinite if a rate may be 0. A law with a quicker method overrides this.
        """
        law = self._sized_for(reach if reach < _LONGEST_SIZED else None)
        return law._apply("_at_a_positive_rate" if reach < np.inf else "_at_any_rate", rate=rate)

    def _at_a_positive_rate(self, rate: Array) -> Array:
        return across_edge(lambda law, rate: law._discounted_sum(log1p(rate)), self, rate)

    def _at_any_rate(self, rate: Array) -> Array:
        """The discounted mean for a rate that may be 0, where it is the costlier plain mean."""

        # With v = 1 / (1 + rate), the sum is E (1 + v + ... + v**(K - 1)). Its derivatives in v
        # at v = 1 are factorial moments.
        def derivative(law: Wait, order: int) -> Array:
            return law._factorial_moment(order + 1) / (order + 1)

        undiscounted = at_point(derivative, self, jnp.where(rate == 0, 1 / (1 + rate), 1.0))
        discounted = self._at_a_positive_rate(jnp.where(rate == 0, 1.0, rate))
        return jnp.where(rate == 0, undiscounted, discounted)

    def _discounted_sum(self, decay: Array) -> Array:
        """The sum of P(K > t) exp(-decay t) over t >= 0. This form needs a tail smooth in t."""
        low = self._support()[0]  # before it, P(K > t) is 1
        later = discounted_sum(lambda t: self._log_tails(low + t)[1], decay)
        return annuity(decay, low) + jnp.exp(-decay * low) * later


class TabulatedWait(TabulatedLaw, Wait):
    """A wait whose table starts at `_origin`."""

    @property
    def _origin(self) -> Operand:
        """The value of K to which the table's first entry belongs."""
        return 0.0

    def _discounted_sum(self, decay: Array) -> Array:
        logpmf, log_beyond = self._table()
        t = self._origin + jnp.arange(len(logpmf), dtype=logpmf.dtype)
        # A wait of t periods is worth an annuity of t. One past the table counts as endless.
        within = jnp.sum(jnp.exp(logpmf) * annuity(decay, t))
        total = within - jnp.exp(log_beyond) / jnp.expm1(-decay)
        if self._past_table == -np.inf:
            return total
        # The table was cut short, so the periods past its end may have been counted wrongly.
        error_bound = -jnp.exp(log_beyond - decay * t[-1]) / jnp.expm1(-decay)
        return jnp.where(error_bound < 100 * epsilon(total) * total, total, np.nan)
