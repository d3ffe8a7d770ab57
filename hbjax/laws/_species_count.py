"""The numbers of species and of missed draws in a sample."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Numbers, Pair
from hbjax._numerics.elementary import exprel, log, log1p, log_complement, log_share
from hbjax._numerics.gamma import difference, log_rising_ratio, second_difference
from hbjax._numerics.quadrature import summation_rule
from hbjax._numerics.stirling import MAX_ROW, row_size, stirling_ratios
from hbjax.laws._count import DrawnBySkipping
from hbjax.laws._discrete import Count
from hbjax.laws._ruled import WithDiscount
from hbjax.laws._tabulated import FiniteLaw, normalised

# Below this alpha / (w + 1), a difference quotient in alpha gives way to its Taylor series.
_SMALL_DISCOUNT = 1e-3


class _OfSample(FiniteLaw, Count, WithDiscount):
    """A law on 0, ..., n. `most` is the largest n of the batch, or None if n was traced."""

    _leaves = ("w1", "w2", "alpha", "n")
    _static = ("most",)
    most: float | None
    _largest_n: ClassVar[int]
    _why_limited: ClassVar[str]  # for the error when n is above `_largest_n`

    def _table_size(self) -> int:
        return row_size(self.most, self._largest_n, self._why_limited)

    @property
    def _table_work(self) -> int:
        return int(self.most or 0)

    def _sized_for(self, points: Numbers | None) -> Self:
        self._table_size()  # which raises if the table would be too large
        return self


class SpeciesCount(_OfSample, DrawnBySkipping):
    """Law of the number of species S_n, from `SpeciesSampling.count`.

    Its mean and variance work at any n; probabilities up to n = 262,144.
    """

    _largest_n = MAX_ROW
    _why_limited = (
        "probabilities take n**2 steps. mean, var and sample have no limit, nor HarmonicTrials"
    )

    @property
    def _table_work(self) -> int:
        return int(self.most or 0) ** 2

    def _apply(self, method: str, *options: Hashable, **points: Numbers) -> Any:
        law = self._replace(most=None) if method in ("_mean", "_var") else self  # need no table
        return _OfSample._apply(law, method, *options, **points)

    def _mean(self) -> Array:
        # E S_n = (w1 / alpha) ([w + alpha]_n / [w]_n - 1), with the first factor taken out.
        base = self.w1 + self.w2 + 1
        later = jnp.maximum(self.n - 1, 0)
        alpha = self.alpha
        # growth = log([base + alpha]_later / [base]_later) / alpha, which is 0 / 0 at alpha = 0.
        small = alpha < _SMALL_DISCOUNT * base
        series = sum(
            alpha**j / factorial * difference(j + 1, base, later)
            for j, factorial in enumerate([1, 2, 6, 24])
        )
        quotient = -log_rising_ratio(base, alpha, later) / jnp.where(small, 1.0, alpha)
        growth = jnp.where(small, series, quotient)
        first_success = self._rule.first_trial()[0]
        mean = first_success + (self.w1 + first_success * alpha) * growth * exprel(alpha * growth)
        return jnp.where(self.n > 0, mean, 0.0)

    def _var(self) -> Array:
        # Each trial adds its own variance, which later trials multiply by 1 + 2 alpha / (w + m).
        m, weights = summation_rule(self.n)
        w = self.w1 + self.w2
        success, failure = self._rule.first_trial()
        # On average, index m has the first trial's chance times [w + alpha]_m / [w + 1]_m.
        log_decline = second_difference(0, (w + self.alpha)[None], (1 - self.alpha)[None], m)
        variances = success * jnp.exp(log_decline) * (failure - success * jnp.expm1(log_decline))
        # The factor from index m to the last is a quotient of [w + 1]_j / [w + 1 + 2 alpha]_j.
        indices = jnp.append(m, jnp.maximum(self.n - 1, 0))
        log_ratios = second_difference(0, (w + 1)[None], 2 * self.alpha[None], indices)
        return jnp.sum(weights * variances * jnp.exp(log_ratios[:-1] - log_ratios[-1]))

    def _factorial_moment(self, order: int) -> Array:
        return self._mean() if order == 1 else super()._factorial_moment(order)

    def _table(self) -> Pair:
        size = self._table_size()
        k = jnp.arange(size, dtype=self.n.dtype)

        # The law given S_n > 0. With the generalised Stirling numbers S(n, k),
        # P(k) / P(k - 1) = (w1 + (k - 1) alpha) S(n, k) / S(n, k - 1).
        inside = (k >= 1) & (k <= self.n)
        ratios = stirling_ratios(self.n, self.alpha, self.w2, size)
        usable = inside & (k > 1) & (ratios > 0)
        weights = jnp.where(usable, self.w1 + (k - 1) * self.alpha, 1)
        log_ratios = log(weights / jnp.where(usable, ratios, 1))
        every_draw_is_new = (self.alpha == 1) & (self.w2 == 0)
        given_some = normalised(log_ratios, inside & (~every_draw_is_new | (k == self.n)))

        # P(S_n = 0) = [w2]_n / [w]_n. The first trial stays apart, to keep the slope at w2 = 0.
        weight, against = self._rule.odds(jnp.zeros_like(self.n))
        log_none_later = log_rising_ratio(self.w2 + 1, weight, jnp.maximum(self.n - 1, 0))
        log_none = log_share(against, weight) + log_none_later
        likely = against < weight
        near_one = log1p(-self._rule.first_trial()[1] * jnp.exp(log_none_later))
        log_some = jnp.where(likely, near_one, log_complement(jnp.where(likely, -1.0, log_none)))

        table = jnp.where(k == 0, jnp.where(self.n > 0, log_none, 0.0), given_some + log_some)
        return table, jnp.full_like(log_some, -np.inf)


class Missed(_OfSample):
    """Law of N_n(0), the draws that hit no species: beta-binomial. From `SpeciesSampling.missed`.

    Its moments work at any n; probabilities and draws up to n = 16,777,216.
    """

    _largest_n = 2**24
    _why_limited = "probabilities are tabulated. Moments have no limit"

    def _factorial_moment(self, order: int) -> Array:
        j = jnp.arange(order, dtype=self.n.dtype)
        weight = self._rule.odds(0.0)[0]
        # n (n - 1) ... (n - order + 1) [w2]_order / [w]_order
        return jnp.prod(jnp.maximum(self.n - j, 0) * (self.w2 + j) / (weight + self.w2 + j))

    def _var(self) -> Array:
        success, failure = self._rule.first_trial()
        w = self._rule.odds(0.0)[0] + self.w2
        return self.n * success * failure * (w + self.n) / (w + 1)

    def _table(self) -> Pair:
        k = jnp.arange(self._table_size(), dtype=self.n.dtype)
        weight = self._rule.odds(0.0)[0]
        # P(k) = C(n, k) [w2]_k [w1]_(n - k) / [w]_n, here from each ratio P(k) / P(k - 1).
        hits = self.n - k
        binomial_ratios = (hits + 1) / jnp.maximum(k, 1)
        ratios = binomial_ratios * (self.w2 + (k - 1)) / (weight + jnp.maximum(hits, 0))
        usable = (k > 1) & (k <= self.n)
        given_some = normalised(log(jnp.where(usable, ratios, 1.0)), (k >= 1) & (k <= self.n))
        log_none = log_rising_ratio(weight, self.w2, self.n)
        table = jnp.where(k == 0, log_none, given_some + log_complement(log_none))
        return table, jnp.full_like(log_none, -np.inf)
