"""The number of successes in n independent trials, at a cost that does not depend on n."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import floats, is_traced, largest, require, static_size
from hbjax._core.types import Numbers, Pair
from hbjax._numerics.complex import complex_rising_quotient
from hbjax._numerics.elementary import log, log1p, log_add, log_complement, log_share, times_exp
from hbjax._numerics.gamma import difference, log_factorial, rising_quotient, rising_ratio
from hbjax._numerics.quadrature import farthest, summation_rule
from hbjax._numerics.roots import first_true
from hbjax._parametric import assemble, for_each_member
from hbjax._runtime import Cost, elementwise
from hbjax.laws._algorithms.saddle import Circle, find_tilt
from hbjax.laws._algorithms.skipping import MAX_SUCCESSES
from hbjax.laws._base import STEPWISE
from hbjax.laws._discrete import Count
from hbjax.laws._normal import Normal
from hbjax.laws._poisson import Poisson
from hbjax.laws._ruled import WithWeights


class DrawnBySkipping(Count, WithWeights):
    """A count that is drawn by running its chain."""

    def _ready_to_draw(self) -> Self:
        long = not is_traced(self) and np.any(np.asarray(self.n) > MAX_SUCCESSES)
        if long and (expected := largest(self.mean()) or 0) > MAX_SUCCESSES:
            fault = f"the expected count is {expected:.3g}, above the limit of {MAX_SUCCESSES:,}"
            raise ValueError(f"{fault}: a draw takes a step for each success")
        return self

    def _draw_cost(self) -> Cost:
        return STEPWISE._replace(fusable=True)

    def _draw(self, seeds: Pair) -> Array:
        return self._run_until(seeds, self.n, np.inf)[1]


class IndependentCount(DrawnBySkipping):
    """A sum of independent trials. The first is kept apart from the later ones, since at w2 = 0
    it is sure, and the derivative in w2 would be lost with the logarithm of its failure."""

    @property
    def _later(self) -> Array:
        return jnp.maximum(self.n - 1, 0)

    def _sum(self, term: Callable[[Array, Array], Array], start: float, count: Array) -> Array:
        """The sum of `term(*odds)` over `count` indices from `start`."""
        nodes, weights = summation_rule(count)
        # Unused nodes must not turn an infinite term into NaN.
        return jnp.sum(
            weights * term(*self._rule.odds(jnp.where(weights == 0, 1.0, start + nodes)))
        )

    def _log_none_later(self) -> Array:
        raise NotImplementedError

    def _log_every(self) -> Array:
        return self._sum(log_share, 0, self.n)

    def _log_odds_later(self) -> Array:
        """The logarithm of the sum of the later trials' odds of success."""
        raise NotImplementedError

    def _mean_later(self) -> Array:
        return self._sum(lambda weight, against: weight / (weight + against), 1, self._later)

    def _var_later(self) -> Array:
        return self._sum(lambda a, b: (a / (a + b)) * (b / (a + b)), 1, self._later)

    def _tilted(self, log_radius: Array) -> Self:
        """The count whose odds of success are those of this one times the radius."""
        return self._replace(w1=times_exp(self.w1, log_radius))

    def _tilted_moments(self) -> Pair:
        return self._mean_later(), self._var_later()

    def _log_pgf_later(self, log_radius: Array) -> Array:
        raise NotImplementedError

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        """The later trials' pgf at 1 + chord, times exp(-i turn), as a function of the two."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return jnp.where(self.n > 0, self._rule.first_trial()[0] + self._mean_later(), 0.0)

    def _var(self) -> Array:
        success, failure = self._rule.first_trial()
        return jnp.where(self.n > 0, success * failure + self._var_later(), 0.0)

    def _factorial_moment(self, order: int) -> Array:
        # It is order! times an elementary symmetric function of the probabilities, which is a
        # ratio of two probabilities of the count whose odds they are.
        k = jnp.asarray(order, self.n.dtype)
        shadow = self._replace(w2=self.w1 + self.w2)
        return jnp.exp(log_factorial(k) + shadow._logpmf_anywhere(k) - shadow._log_none())

    def _log_none(self) -> Array:
        first = self._rule.log_chances(jnp.zeros_like(self.n))[1]
        return jnp.where(self.n > 0, first + self._log_none_later(), 0.0)

    def _first_trial_in_tails(self) -> Pair:
        """The logarithm of its success, which may underflow, and its failure, which may be 0."""
        return self._rule.log_chances(jnp.zeros_like(self.n))[0], self._rule.first_trial()[1]

    def _circle(self, k: Array) -> Circle:
        """The circle for k, after moving k into 1, ..., n - 1."""
        law = self._replace(n=jnp.maximum(self.n, 2))
        k = jnp.clip(k, 1, law._later)
        frozen = lax.stop_gradient(law)
        target = k - 0.5
        # The tilt lies between those that would serve if every trial were the first, or the last.
        later = jnp.minimum(frozen._later, farthest(k))
        success, failure = jax.vmap(frozen._rule.log_chances)(jnp.stack([jnp.ones_like(k), later]))
        odds = jnp.log(target) - jnp.log(jnp.maximum(later - target, 0.5))
        low, high = odds + failure - success
        high = jnp.minimum(high, frozen._largest_tilt())
        moments = lambda tilt: frozen._tilted(tilt)._tilted_moments()
        log_radius, variance = find_tilt(moments, target, low, high)
        pgf = law._tilted(log_radius)._pgf_function()
        log_scale = law._log_pgf_later(log_radius) - k * log_radius
        return Circle.of(log_radius, log_scale, variance, lambda z, angle: pgf(z, k * angle))

    def _largest_tilt(self) -> Any:
        return np.inf

    def _logpmf(self, k: Array) -> Array:
        log_success, failure = self._first_trial_in_tails()
        # These three can be close to 1, where only a closed form keeps the logarithm's digits.
        log_odds = self._log_odds_later()
        likely = failure < 0.5
        near_one = log1p(failure * jnp.expm1(jnp.where(likely, log_odds, 0.0)))
        mixed = jnp.where(likely, near_one, log_add(log_success, log(failure) + log_odds))
        closed = [self._log_none(), self._log_every(), mixed + self._log_none_later()]
        general = self._circle(k).logpmf(log_success, failure)
        return jnp.select([k == 0, k == self.n, k == 1], closed, general)

    def _log_tails(self, x: Array) -> Pair:
        logcdf, logsf = self._circle(x).log_tails(*self._first_trial_in_tails())
        logcdf = jnp.where(x == 0, self._log_none(), logcdf)
        return logcdf, jnp.where(x == 0, self._log_some(), logsf)

    def _log_some(self) -> Array:
        log_success, failure = self._first_trial_in_tails()
        later = self._log_none_later()
        # At w2 = 0 the value is 0 either way, but only the product has the derivative.
        sure = log1p(-jnp.where(failure < 0.5, failure, 0.0) * jnp.exp(later))
        # Where the first success underflows, the probabilities simply add.
        rare = log_success < 0.9 * math.log(jnp.finfo(later.dtype).tiny)
        none = jnp.where(rare | (failure < 0.5), -1.0, self._log_none())
        added = log_add(log_success, self._log_odds_later())
        return jnp.select([failure < 0.5, rare], [sure, added], log_complement(none))

    def _pgf_anywhere(self, z: Array) -> Array:
        success, failure = self._rule.first_trial()
        later = self._pgf_function()(z - 1, jnp.zeros_like(success))
        return jnp.where(self.n > 0, (failure + success * z) * later, 1.0)

    def standardized(self, k: Numbers) -> Array:
        """(k - mean) / standard deviation, which tends to N(0, 1) as the variance grows."""
        score = lambda xp, k, mean, variance: (k - mean) / xp.sqrt(variance)
        return elementwise(score, *floats(k=k, mean=self.mean(), variance=self.var()))

    def pgf_zeros(self) -> Array:
        """The n zeros of the pgf, on a last axis: minus the odds of failure at each trial.

        They are all real, so the pmf is a Polya frequency sequence. n is static under `jit`. In a
        batch of several n, NaN fills the shorter rows.

        Example:
            >>> import hbjax as hb
            >>> hb.HarmonicTrials(2.0, 1.0).count(3).pgf_zeros().tolist()
            [-0.5, -1.0, -1.5]
        """
        if not is_traced(self.n):
            require(np.asarray(self.n) < np.inf, "n", self.n, "finite, to list the zeros")
        longest = self.n if is_traced(self.n) else largest(self.n)
        size = static_size("n", longest, 0, 2**27, "each zero is listed")
        return for_each_member(
            self, IndependentCount._pgf_zeros, (), cost=Cost(max(size, 1)), lengths=(size,)
        )

    def _pgf_zeros(self, size: int) -> Array:
        index = jnp.arange(size, dtype=self.n.dtype)
        weight, against = self._rule.odds(index)
        return jnp.where(index < self.n, -against / weight, np.nan)

    def normal_approximation(self) -> Normal:
        """The normal law with this mean and variance."""
        return assemble(
            Normal, loc=self.mean(), scale=elementwise(lambda xp, x: xp.sqrt(x), self.var())
        )

    def poisson_approximation(self) -> Poisson:
        """The Poisson law with this mean."""
        return assemble(Poisson, rate=self.mean())

    def total_variation_bounds(self) -> Pair:
        """Barbour and Hall's lower and upper bound on `total_variation`."""
        return self._apply("_total_variation_bounds")

    def _total_variation_bounds(self) -> Pair:
        mean = jnp.where(self.n > 0, self._mean(), 1.0)
        squares = self._sum(lambda a, b: (a / (a + b)) ** 2, 0, self.n)
        return squares / (32 * jnp.maximum(mean, 1)), -jnp.expm1(-mean) / mean * squares

    def total_variation(self) -> Array:
        """The total variation distance to `poisson_approximation`, to about 1e-14 absolute."""
        return self._apply("_total_variation")

    def _total_variation(self) -> Array:
        # The ratio of the two pmfs is log-concave, so it exceeds 1 on one interval about the mean.
        poisson = Poisson._make(rate=self._mean())
        frozen = lax.stop_gradient(self)
        rate = lax.stop_gradient(poisson.rate)
        centre = jnp.floor(rate)

        def end(side: Array) -> Array:
            def outside(distance: Array) -> Array:
                k = centre + (side + 1) / 2 + side * distance
                gap = Poisson._make(rate=rate)._logpmf_anywhere(k) - frozen._logpmf_anywhere(k)
                return jnp.where(k < 0, 1.0, gap)

            reach = first_true(outside, jnp.zeros_like(rate), jnp.ceil(10 * jnp.sqrt(rate)) + 10)
            last = centre + side * reach
            exact = self._logcdf_anywhere(last)
            rough = poisson._logcdf_anywhere(last)
            return side * (jnp.exp(exact) - jnp.exp(rough))

        return jnp.where(self.n > 0, jax.vmap(end)(jnp.asarray([-1, 1], rate.dtype)).sum(), 0.0)


class HarmonicCount(IndependentCount):
    """Law of S_n in harmonic trials, from `HarmonicTrials.count`. Its pgf is a gamma ratio."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "n")
    _block = 256

    def _log_none_later(self) -> Array:
        return rising_ratio(self.w2 + 1, self.w1, self._later)

    def _mean_later(self) -> Array:
        return self.w1 * difference(1, self.w1 + self.w2 + 1, self._later)

    def _tilted_moments(self) -> Pair:
        mean = self._mean_later()
        return mean, mean + self.w1 * (self.w1 * difference(2, self.w1 + self.w2 + 1, self._later))

    def _log_odds_later(self) -> Array:
        return log(self.w1) + log(difference(1, self.w2 + 1, self._later))

    def _largest_tilt(self) -> Any:
        return math.log(farthest(self.w1)) - jnp.log(self.w1)

    def _log_pgf_later(self, log_radius: Array) -> Array:
        base = self.w2 + 1
        near = log_radius < 1
        tilted = times_exp(self.w1, log_radius)
        small = self.w1 * jnp.expm1(jnp.where(near, log_radius, 0.0))
        gap = jnp.where(near, small, tilted - self.w1)
        return rising_quotient(base + tilted, base + self.w1, gap, self._later)

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        def pgf(chord: Array, turn: Array) -> Array:
            base = self.w2 + 1
            top = base + self.w1 * (1 + chord)
            return complex_rising_quotient(base + self.w1, top, self.w1 * chord, self._later, turn)

        return pgf
