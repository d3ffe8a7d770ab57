"""The number of successes in n independent trials, at a cost that does not depend on n."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._checks import floats, is_traced, largest, require
from hbjax._parametric import Condition, whole
from hbjax.laws._discrete import BoundedLaw
from hbjax.laws._normal import Normal
from hbjax.laws._poisson import Poisson
from hbjax.laws._rules import HarmonicRule, PowerRule
from hbjax.laws._saddle import Circle, find_tilt
from hbjax.laws._search import first_true
from hbjax.laws._skipping import MAX_SUCCESSES, run_until
from hbjax.special._complex import complex_log, complex_rising_quotient
from hbjax.special._elementary import largest_float, log, log1p, log_complement, log_share
from hbjax.special._gamma import difference, log_factorial, rising_quotient, rising_ratio


class DrawnBySkipping(BoundedLaw, HarmonicRule):
    """A count that is drawn by running its chain."""

    n: Array

    def _support(self) -> tuple[Any, Any]:
        return 0.0, self.n

    def _ready_to_draw(self) -> Self:
        if not is_traced(self) and (expected := largest(self.mean()) or 0) > MAX_SUCCESSES:
            raise ValueError(
                f"the expected count is {expected:.3g}, above the limit of {MAX_SUCCESSES:,}: "
                "a draw takes a step for each success"
            )
        return self

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        law, zero = self._broadcast(shape), jnp.zeros(shape, self._dtype)
        return run_until(law, key, zero, zero, law.n, np.inf)[1]


class IndependentCount(DrawnBySkipping):
    """A sum of independent trials. The first is kept apart from the later ones, since at w2 = 0
    it is sure, and the derivative in w2 would be lost with the logarithm of its failure."""

    @property
    def _later(self) -> Array:
        return jnp.maximum(self.n - 1, 0)

    def _log_none_later(self) -> Array:
        return self._sum(lambda weight, against: log_share(against, weight), 1, self._later)

    def _mean_later(self) -> Array:
        return self._sum(lambda weight, against: weight / (weight + against), 1, self._later)

    def _var_later(self) -> Array:
        return self._sum(lambda a, b: (a / (a + b)) * (b / (a + b)), 1, self._later)

    def _tilted_moments(self) -> tuple[Array, Array]:
        return self._mean_later(), self._var_later()

    def _log_pgf_later(self, radius: Array) -> Array:
        raise NotImplementedError

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        """The later trials' pgf at 1 + chord, times exp(-i turn), as a function of the two."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return jnp.where(self.n > 0, self._first_trial()[0] + self._mean_later(), 0.0)

    def _var(self) -> Array:
        success, failure = self._first_trial()
        return jnp.where(self.n > 0, success * failure + self._var_later(), 0.0)

    def _factorial_moment(self, order: int) -> Array:
        # It is order! times an elementary symmetric function of the probabilities, which is a
        # ratio of two probabilities of the count whose odds they are.
        k = jnp.asarray(order, self.n.dtype)
        shadow = self._replace(w2=self.w1 + self.w2)
        return jnp.exp(log_factorial(k) + shadow._logpmf_anywhere(k) - shadow._log_none())

    def _log_none(self) -> Array:
        weight, against = self._odds(jnp.zeros_like(self.n))
        return jnp.where(self.n > 0, log_share(against, weight) + self._log_none_later(), 0.0)

    def _circle(self, k: Array) -> Circle:
        """The circle for k, after moving k into 1, ..., n - 1."""
        law = self._replace(n=jnp.maximum(self.n, 2))
        k = jnp.clip(k, 1, law._later)
        frozen, target = lax.stop_gradient(law), k - 0.5
        # The tilt lies between those that would serve if every trial were the first, or the last.
        later = jnp.minimum(frozen._later, largest_float(k) ** 0.4)
        odds = jnp.log(target) - jnp.log(jnp.maximum(later - target, 0.5))
        low, high = (odds + jnp.log(frozen._odds(index)[1]) for index in (jnp.ones_like(k), later))
        high = jnp.minimum(high, 0.9 * np.log(largest_float(k)).item())
        tilt, variance = find_tilt(
            lambda t: frozen._replace(w1=jnp.exp(t))._tilted_moments(), target, low, high
        )
        radius = jnp.exp(tilt) / frozen.w1
        pgf = law._replace(w1=law.w1 * radius)._pgf_function()
        log_scale = law._log_pgf_later(radius) - k * log(radius)
        return Circle.of(radius, log_scale, variance, lambda chord, angle: pgf(chord, k * angle))

    def _logpmf(self, k: Array) -> Array:
        success, failure = self._first_trial()
        # These three can be close to 1, where only a closed form keeps the logarithm's digits.
        odds = self._sum(jnp.divide, 1, self._later)
        mixed = jnp.where(failure < 0.5, log1p(failure * (odds - 1)), log(success + failure * odds))
        every = self._sum(log_share, 0, jnp.where(self.n < np.inf, self.n, 0.0))
        return jnp.select(
            [k == 0, k == self.n, k == 1],
            [self._log_none(), every, mixed + self._log_none_later()],
            self._circle(k).logpmf(success, failure),
        )

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        logcdf, logsf = self._circle(x).log_tails(*self._first_trial())
        none = self._log_none()
        return jnp.where(x == 0, none, logcdf), jnp.where(x == 0, self._log_some(none), logsf)

    def _log_some(self, log_none: Array) -> Array:
        success, failure = self._first_trial()
        # At w2 = 0 the value is 0 either way, but only the product has the derivative.
        sure = log1p(-failure * jnp.exp(self._log_none_later()))
        return jnp.where(
            success > 0.5, sure, log_complement(jnp.where(success > 0.5, -1.0, log_none))
        )

    def _pgf_anywhere(self, z: Array) -> Array:
        success, failure = self._first_trial()
        later = self._pgf_function()(z - 1, jnp.zeros_like(success))
        return jnp.where(self.n > 0, (failure + success * z) * later, 1.0)

    def standardized(self, k: ArrayLike) -> Array:
        """(k - mean) / standard deviation, which tends to N(0, 1) as the variance grows."""
        k, mean, variance = jnp.broadcast_arrays(
            *floats(k=k, mean=self.mean(), variance=self.var())
        )
        return (k - mean) / jnp.sqrt(variance)

    def normal_approximation(self) -> Normal:
        """The normal law with this mean and variance."""
        return Normal._of(loc=self.mean(), scale=jnp.sqrt(self.var()))

    def poisson_approximation(self) -> Poisson:
        """The Poisson law with this mean."""
        return Poisson._of(rate=self.mean())

    def total_variation_bounds(self) -> tuple[Array, Array]:
        """Barbour and Hall's lower and upper bound on `total_variation`."""
        lower, upper = self._apply("_total_variation_bounds")
        return lower, upper

    def _total_variation_bounds(self) -> tuple[Array, Array]:
        mean = jnp.where(self.n > 0, self._mean(), 1.0)
        squares = self._sum(lambda a, b: (a / (a + b)) ** 2, 0, self.n)
        return squares / (32 * jnp.maximum(mean, 1)), -jnp.expm1(-mean) / mean * squares

    def total_variation(self) -> Array:
        """The total variation distance to `poisson_approximation`, to about 1e-14 absolute."""
        return self._apply("_total_variation")

    def _total_variation(self) -> Array:
        # The ratio of the two pmfs is log-concave, so it exceeds 1 on one interval about the mean.
        poisson, frozen = Poisson._make(rate=self._mean()), lax.stop_gradient(self)
        rate = lax.stop_gradient(poisson.rate)
        centre = jnp.floor(rate)

        def end(side: Array) -> Array:
            def outside(distance: Array) -> Array:
                k = centre + (side + 1) / 2 + side * distance
                gap = Poisson._make(rate=rate)._logpmf_anywhere(k) - frozen._logpmf_anywhere(k)
                return jnp.where(k < 0, 1.0, gap)

            reach = first_true(outside, jnp.zeros_like(rate), jnp.ceil(10 * jnp.sqrt(rate)) + 10)
            last = centre + side * reach
            return side * (
                jnp.exp(self._logcdf_anywhere(last)) - jnp.exp(poisson._logcdf_anywhere(last))
            )

        return jnp.where(self.n > 0, jax.vmap(end)(jnp.asarray([-1, 1], rate.dtype)).sum(), 0.0)


class HarmonicCount(IndependentCount):
    """Law of S_n in harmonic trials, from `HarmonicTrials.count`. Its pgf is a gamma ratio."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "n")
    _block = 256

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield whole("n", self.n)

    def _log_none_later(self) -> Array:
        return rising_ratio(self.w2 + 1, self.w1, self._later)

    def _mean_later(self) -> Array:
        return self.w1 * difference(1, self.w1 + self.w2 + 1, self._later)

    def _tilted_moments(self) -> tuple[Array, Array]:
        mean = self._mean_later()
        return mean, mean + self.w1 * (self.w1 * difference(2, self.w1 + self.w2 + 1, self._later))

    def _log_pgf_later(self, radius: Array) -> Array:
        base = self.w2 + 1
        return rising_quotient(
            base + self.w1 * radius, base + self.w1, self.w1 * (radius - 1), self._later
        )

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        def pgf(chord: Array, turn: Array) -> Array:
            base = self.w2 + 1
            top = base + self.w1 * (1 + chord)
            return complex_rising_quotient(base + self.w1, top, self.w1 * chord, self._later, turn)

        return pgf


class PowerCount(IndependentCount, PowerRule):
    """Law of S_n in power trials, from `PowerTrials.count`. Its log pgf is a smooth sum."""

    _leaves: ClassVar[tuple[str, ...]] = ("w1", "w2", "power", "offset", "n")
    _block = 16

    def _domain(self) -> Iterator[Condition]:
        yield from PowerRule._domain(self)
        n, power = jnp.broadcast_arrays(self.n, self.power)
        yield Condition("n", whole("n", n).holds | ((n == np.inf) & (power > 1)), "whole")

    def _log_pgf_later(self, radius: Array) -> Array:
        against, weights = self._summation(
            1, self._later, self.w2 + self.w1 * jnp.maximum(radius, 1)
        )
        excess = self.w1 * (radius - 1) / (self.w1 + against)
        ratio = (self.w1 * radius + against) / (self.w1 + against)
        return jnp.sum(
            weights * jnp.where(excess < -0.5, log(ratio), log1p(jnp.maximum(excess, -0.75)))
        )

    def _pgf_function(self) -> Callable[[Array, Array], Array]:
        against, weights = self._summation(1, self._later, self.w1 + self.w2)
        against = jnp.where(weights == 0, 4 * self.w1, against)
        success, failure = self.w1 / (self.w1 + against), against / (self.w1 + against)

        def pgf(chord: Array, turn: Array) -> Array:
            logs = complex_log(failure + success * (1 + chord), success * chord)
            size, phase = jnp.sum(weights * logs.real), jnp.sum(weights * logs.imag)
            return jnp.exp(lax.complex(size, phase - turn))

        return pgf

    def _pgf_anywhere(self, z: Array) -> Array:
        return jnp.where((jnp.abs(z) <= 1 + 1e-6) | (z.real >= 0), super()._pgf_anywhere(z), np.nan)

    def pgf(self, z: ArrayLike) -> Array:
        """E z**X, for real or complex z in the unit disc or the right half-plane."""
        if not is_traced(z):
            point = np.asarray(z)
            outside = (np.abs(point) > 1 + 1e-6) & (point.real < 0)
            require(
                ~outside, "|z|", np.abs(point), "at most 1 where the real part of z is negative"
            )
        return super().pgf(z)
