"""Sums over customers and their periods, for any curve of the share still active."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Arrays, Curve, Pair, Values
from hbjax._numerics.series import annuity
from hbjax._results import Figures
from hbjax._runtime import scan

# Periods that are visited one by one, at most.
LONGEST_SUM = 2**17
# Coming dates at most, if each has its own churn or its own sign-ups.
MOST_DATES = 1024


class Terms(NamedTuple):
    """What a customer pays at the start of each period h = 0, 1, ... from now, if still active.

    It is `factors[h]`, which is 0 past their end; plus 1 if the payments are `endless`.
    """

    discount: Values
    factors: Values | None
    endless: bool


class Staying(NamedTuple):
    """How many will be active on some dates, or what they will pay."""

    expected: Figures
    variance: Array  # of what will be seen about what is expected, by the chance in who leaves
    most: Array  # if nobody left


class Customers(NamedTuple):
    """One data set's active customers: how many there are, after how many periods."""

    ages: Array
    counts: Array

    def staying(self, log_share: Curve, ahead: Array) -> Array:
        """How many are expected to stay so long: the sum of S(age + ahead) / S(age)."""
        log_chances = log_share(self.ages + ahead) - log_share(self.ages)
        # `minimum` would halve the derivative in a hazard of 0, which the limits rest on.
        return jnp.sum(self.counts * jnp.exp(jnp.where(log_chances > 0, 0, log_chances)))

    def paying(self, log_share: Curve, factors: Array, decay: Array) -> Array:
        """Their discounted payments: the sum over h of factors[h] exp(-decay h) staying(h)."""

        def add_period(total: Array, row: Pair) -> tuple[Array, None]:
            ahead, factor = row
            staying = self.staying(log_share, jnp.where(factor == 0, 0, ahead))
            return total + factor * jnp.exp(-decay * ahead) * staying, None

        periods = jnp.arange(len(factors), dtype=factors.dtype)
        return scan(add_period, jnp.zeros_like(decay), (periods, factors))[0]


def lifetimes(
    ages: Array, hazard: Array, decay: Array, is_late: Array, late_values: Array
) -> Array:
    """The discounted periods that are left at each of some rising ages, the present one included.

    Nobody leaves between two ages but at the second, with its `hazard`. Where `is_late`, the
    answer is given in `late_values`; the last age must be late.
    """

    # V(a) = 1 + v + ... + v**(gap - 1) + v**gap (1 - hazard) V(a + gap), with v = exp(-decay).
    def earlier(value: Array, row: Arrays) -> Pair:
        gap, next_hazard, is_given, late_value = row
        value = annuity(decay, gap) + jnp.exp(-decay * gap) * (1 - next_hazard) * value
        value = jnp.where(is_given, late_value, value)
        return value, value

    rows = jnp.diff(ages, append=ages[-1:]), jnp.roll(hazard, -1), is_late, late_values
    return scan(earlier, late_values[-1], rows, reverse=True)[1]
