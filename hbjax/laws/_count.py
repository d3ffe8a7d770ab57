"""The number of successes in n independent trials, at a cost that does not depend on n.

Sums over the trials are closed forms or quadratures. Probabilities come from the pgf, by the method
of `_algorithms/saddle.py`. Section 3 of the paper has the formulas for harmonic trials.
"""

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
from hbjax._numerics.gamma import (
    difference,
    log_factorial,
    log_rising_quotient,
    log_rising_ratio,
)
from hbjax._numerics.quadrature import largest_index, summation_rule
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


def _success_chance(weight: Array, against: Array) -> Array:
    return weight / (weight + against)


def _trial_variance(weight: Array, against: Array) -> Array:
    return (weight / (weight + against)) * (against / (weight + against))


class DrawnBySkipping(Count, WithWeights):
    """A count that is drawn by running its trials, with a jump from each success to the next."""

    def _ready_to_draw(self) -> Self:
        many_trials = not is_traced(self) and np.any(np.asarray(self.n) > MAX_SUCCESSES)
        if many_trials and (expected := largest(self.mean()) or 0) > MAX_SUCCESSES:
            fault = f"the expected count is {expected:.3g}, above the limit of {MAX_SUCCESSES:,}"
            raise ValueError(f"{fault}: a draw takes a step for each success")
        return self

    def _draw_cost(self) -> Cost:
        return STEPWISE._replace(fusable=True)

    def _draw(self, seeds: Pair) -> Array:
        return self._run_until(seeds, self.n, np.inf)[1]


class IndependentCount(DrawnBySkipping):
    """The number of successes in n independent trials.

    The first trial is kept apart from the *later* ones. At w2 = 0 it surely succeeds, and the
    derivative in w2 would be lost in the logarithm of its chance to fail.

    A subclass writes the four hooks that raise `NotImplementedError`.
    """

    @property
    def _later(self) -> Array:
        """The number of trials after the first."""
        return jnp.maximum(self.n - 1, 0)

    def _sum(self, term: Callable[[Array, Array], Array], start: float, count: Array) -> Array:
        """The sum of `term(*odds)` over `count` indices from `start`."""
        nodes, weights = summation_rule(count)
        # Unused nodes must not turn an infinite term into NaN.
        indices = jnp.where(weights == 0, 1.0, start + nodes)
        return jnp.sum(weights * term(*self._rule.odds(indices)))

    def _log_none_later(self) -> Array:
        """log P(no later trial succeeds)."""
        raise NotImplementedError

    def _log_every(self) -> Array:
        """log P(all n trials succeed)."""
        return self._sum(log_share, 0, self.n)

    def _log_odds_later(self) -> Array:
        """The logarithm of the sum of the later trials' odds of success."""
        raise NotImplementedError

    def _mean_later(self) -> Array:
        return self._sum(_success_chance, 1, self._later)

    def _var_later(self) -> Array:
        return self._sum(_trial_variance, 1, self._later)

    def _tilted(self, log_radius: Array) -> Self:
        """The count whose odds of success are those of this one times the radius."""
        return self._replace(w1=times_exp(self.w1, log_radius))

    def _tilted_moments(self) -> Pair:
        """The later trials' mean and variance, as precise as the search for a tilt needs them."""
        return self._mean_later(), self._var_later()

    def _log_pgf_later(self, log_radius: Array) -> Array:
        """The logarithm of the later trials' pgf, at the real point exp(log_radius)."""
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
        # The moment is order! e(p), where e sums the products of `order` of the chances p_m.
        # In a count whose *odds* are the p_m, P(S = order) / P(S = 0) is that same e(p).
        k = jnp.asarray(order, self.n.dtype)
        auxiliary = self._replace(w2=self.w1 + self.w2)
        return jnp.exp(log_factorial(k) + auxiliary._logpmf_anywhere(k) - auxiliary._log_none())

    def _log_none(self) -> Array:
        """log P(S_n = 0)."""
        first = self._rule.log_chances(jnp.zeros_like(self.n))[1]
        return jnp.where(self.n > 0, first + self._log_none_later(), 0.0)

    def _first_trial_in_tails(self) -> Pair:
        """The first trial's log-chance of success, and its plain chance of failure.

        The success may underflow, so it is a logarithm. The failure may be 0, so it is not.
        """
        return self._rule.log_chances(jnp.zeros_like(self.n))[0], self._rule.first_trial()[1]

    def _circle(self, k: Array) -> Circle:
        """The circle through the saddle point for k, after moving k into 1, ..., n - 1."""
        law = self._replace(n=jnp.maximum(self.n, 2))
        k = jnp.clip(k, 1, law._later)
        frozen = lax.stop_gradient(law)  # any radius gives the same value, so it needs no slope
        target_mean = k - 0.5

        # The tilt lies between those that would serve if every trial were the first, or the last.
        later = jnp.minimum(frozen._later, largest_index(k))
        first_and_last = jnp.stack([jnp.ones_like(k), later])
        log_success, log_failure = jax.vmap(frozen._rule.log_chances)(first_and_last)
        target_log_odds = jnp.log(target_mean) - jnp.log(jnp.maximum(later - target_mean, 0.5))
        low, high = target_log_odds + log_failure - log_success
        high = jnp.minimum(high, frozen._largest_tilt())
        moments = lambda tilt: frozen._tilted(tilt)._tilted_moments()
        log_radius, variance = find_tilt(moments, target_mean, low, high)

        pgf = law._tilted(log_radius)._pgf_function()
        centred = lambda chord, angle: pgf(chord, k * angle)
        log_scale = law._log_pgf_later(log_radius) - k * log_radius
        return Circle.of(log_radius, log_scale, variance, centred)

    def _largest_tilt(self) -> Any:
        """The largest log radius that `_tilted` can take without overflow."""
        return np.inf

    def _logpmf(self, k: Array) -> Array:
        log_success, failure = self._first_trial_in_tails()
        # P(S_n = 1) = P(no later success) (success + failure * the sum of the later odds)
        log_odds = self._log_odds_later()
        likely = failure < 0.5
        near_one = log1p(failure * jnp.expm1(jnp.where(likely, log_odds, 0.0)))
        log_factor = jnp.where(likely, near_one, log_add(log_success, log(failure) + log_odds))
        log_one = log_factor + self._log_none_later()
        # These three can be close to 1, where only a closed form keeps the logarithm's digits.
        closed_forms = [self._log_none(), self._log_every(), log_one]
        general = self._circle(k).logpmf(log_success, failure)
        return jnp.select([k == 0, k == self.n, k == 1], closed_forms, general)

    def _log_tails(self, x: Array) -> Pair:
        logcdf, logsf = self._circle(x).log_tails(*self._first_trial_in_tails())
        logcdf = jnp.where(x == 0, self._log_none(), logcdf)
        return logcdf, jnp.where(x == 0, self._log_some(), logsf)

    def _log_some(self) -> Array:
        """log P(S_n > 0), by whichever of three forms keeps its digits."""
        log_success, failure = self._first_trial_in_tails()
        log_none_later = self._log_none_later()
        # At w2 = 0 the value is 0 either way, but only the product has the derivative.
        likely = failure < 0.5
        if_likely = log1p(-jnp.where(likely, failure, 0.0) * jnp.exp(log_none_later))
        # Where the first success underflows, the probabilities simply add.
        rare = log_success < 0.9 * math.log(jnp.finfo(log_none_later.dtype).tiny)
        if_rare = log_add(log_success, self._log_odds_later())
        otherwise = log_complement(jnp.where(rare | likely, -1.0, self._log_none()))
        return jnp.select([likely, rare], [if_likely, if_rare], otherwise)

    def _pgf_anywhere(self, z: Array) -> Array:
        success, failure = self._rule.first_trial()
        later = self._pgf_function()(z - 1, jnp.zeros_like(success))
        return jnp.where(self.n > 0, (failure + success * z) * later, 1.0)

    def standardized(self, k: Numbers) -> Array:
        """The distance of a count from the mean, in standard deviations.

        As the variance grows, the standardised count tends to the standard normal law.

        Args:
            k: Counts, which broadcast against the batch.

        Returns:
            (k - mean) / standard deviation.

        Example:
            >>> import hbjax as hb
            >>> count = hb.HarmonicTrials(1.0, 0.0).count(2)  # 1 or 2, with equal chances
            >>> count.standardized([1, 2]).round(4).tolist()
            [-1.0, 1.0]
        """
        score = lambda xp, k, mean, variance: (k - mean) / xp.sqrt(variance)
        return elementwise(score, *floats(k=k, mean=self.mean(), variance=self.var()))

    def pgf_zeros(self) -> Array:
        """The n zeros of the probability generating function.

        They are all real, so the pmf is a Polya frequency sequence. n is static under `jit`.

        Returns:
            Minus the odds of failure at each trial, on a last axis. In a batch of several n, NaN
            fills the shorter rows.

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
        """The normal law with this count's mean and variance.

        Returns:
            A `Normal` with this law's batch shape.

        Example:
            >>> import hbjax as hb
            >>> count = hb.HarmonicTrials(1.0, 0.0).count(2)  # 1 or 2, with equal chances
            >>> normal = count.normal_approximation()
            >>> round(float(normal.loc), 4), round(float(normal.scale), 4)
            (1.5, 0.5)
        """
        deviation = elementwise(lambda xp, variance: xp.sqrt(variance), self.var())
        return assemble(Normal, loc=self.mean(), scale=deviation)

    def poisson_approximation(self) -> Poisson:
        """The Poisson law with this count's mean.

        Returns:
            A `Poisson` with this law's batch shape. `total_variation` says how close it is.

        Example:
            >>> import hbjax as hb
            >>> count = hb.HarmonicTrials(1.0, 0.0).count(2)
            >>> round(float(count.poisson_approximation().rate), 4)  # 1 + 1/2
            1.5
        """
        return assemble(Poisson, rate=self.mean())

    def total_variation_bounds(self) -> Pair:
        """Barbour and Hall's bounds on the distance to the Poisson approximation.

        Returns:
            The lower and the upper bound on `total_variation`. With s the sum of the trials'
            squared chances, they are s / (32 max(mean, 1)) and s (1 - exp(-mean)) / mean.

        Example:
            >>> import hbjax as hb
            >>> count = hb.HarmonicTrials(1.0, 1.0).count(1)  # one trial, with the chance 1/2
            >>> [round(float(bound), 4) for bound in count.total_variation_bounds()]
            [0.0078, 0.1967]
        """
        return self._apply("_total_variation_bounds")

    def _total_variation_bounds(self) -> Pair:
        """The bounds of the paper's section 3.3."""
        mean = jnp.where(self.n > 0, self._mean(), 1.0)
        squares = self._sum(lambda *odds: _success_chance(*odds) ** 2, 0, self.n)
        lower = squares / (32 * jnp.maximum(mean, 1))
        upper = -jnp.expm1(-mean) / mean * squares
        return lower, upper

    def total_variation(self) -> Array:
        """The total variation distance between this count and its Poisson approximation.

        Returns:
            The largest difference between the probabilities that the two laws give to one event.
            Its absolute error is about 1e-14.

        Example:
            >>> import hbjax as hb
            >>> count = hb.HarmonicTrials(1.0, 1.0).count(1)  # one trial, with the chance p = 1/2
            >>> round(float(count.total_variation()), 4)  # p (1 - exp(-p))
            0.1967
        """
        return self._apply("_total_variation")

    def _total_variation(self) -> Array:
        # The ratio of the two pmfs is log-concave, so it exceeds 1 on one interval about the mean.
        # The distance is the count's surplus there: the gap between the cdfs at the interval's
        # upper end, less their gap just below its lower end.
        poisson = Poisson._make(rate=self._mean())
        frozen = lax.stop_gradient(self)
        rate = lax.stop_gradient(poisson.rate)
        centre = jnp.floor(rate)

        def signed_gap(side: Array) -> Array:  # -1 for the lower end, and 1 for the upper
            def poisson_surplus(distance: Array) -> Array:
                k = centre + (side + 1) / 2 + side * distance
                log_poisson = Poisson._make(rate=rate)._logpmf_anywhere(k)
                return jnp.where(k < 0, 1.0, log_poisson - frozen._logpmf_anywhere(k))

            widest = jnp.ceil(10 * jnp.sqrt(rate)) + 10
            end = centre + side * first_true(poisson_surplus, jnp.zeros_like(rate), widest)
            cdf = jnp.exp(self._logcdf_anywhere(end))
            return side * (cdf - jnp.exp(poisson._logcdf_anywhere(end)))

        sides = jnp.asarray([-1, 1], rate.dtype)
        return jnp.where(self.n > 0, jax.vmap(signed_gap)(sides).sum(), 0.0)


class HarmonicCount(IndependentCount):
    """Law of S_n in harmonic trials, from `HarmonicTrials.count`.

    Its pgf is [w2 + w1 z]_n / [w2 + w1]_n, so sums over the trials are differences of log-gamma and
    of its derivatives.
    """

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "n")
    _block = 256

    def _log_none_later(self) -> Array:
        return log_rising_ratio(self.w2 + 1, self.w1, self._later)

    def _mean_later(self) -> Array:
        return self.w1 * difference(1, self.w1 + self.w2 + 1, self._later)

    def _tilted_moments(self) -> Pair:
        # The variance is the sum of p - p**2, and the trigamma difference is -sum(1 / (w + m)**2).
        mean = self._mean_later()
        trigamma_difference = difference(2, self.w1 + self.w2 + 1, self._later)
        return mean, mean + self.w1 * (self.w1 * trigamma_difference)

    def _log_odds_later(self) -> Array:
        return log(self.w1) + log(difference(1, self.w2 + 1, self._later))

    def _largest_tilt(self) -> Any:
        return math.log(largest_index(self.w1)) - jnp.log(self.w1)

    def _log_pgf_later(self, log_radius: Array) -> Array:
        base = self.w2 + 1
        tilted_w1 = times_exp(self.w1, log_radius)
        # The gap is w1 (radius - 1). Near a radius of 1, only expm1 keeps its digits.
        near = log_radius < 1
        near_gap = self.w1 * jnp.expm1(jnp.where(near, log_radius, 0.0))
        gap = jnp.where(near, near_gap, tilted_w1 - self.w1)
        return log_rising_quotient(base + tilted_w1, base + self.w1, gap, self._later)

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        def pgf(chord: Array, turn: Array) -> Array:
            base = self.w2 + 1
            top = base + self.w1 * (1 + chord)
            return complex_rising_quotient(base + self.w1, top, self.w1 * chord, self._later, turn)

        return pgf
