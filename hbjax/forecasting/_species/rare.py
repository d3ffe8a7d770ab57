"""The species still to come, from Pitman-Yor fits to the rare end of a spectrum.

In a large sample the species seen j times number C Gamma(j - alpha) x**j / j!, and t times as many
further draws bring f_1 ((1 + t x)**alpha - 1) / (alpha x) new ones. That is `SpeciesSampling` with
w1 = f_1 / x and w = n / x, in which w2 takes up the common species. Here alpha may be negative, as
it is when the species are finite.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from hbjax._core.types import Curve, Pair
from hbjax._numerics.elementary import exprel, log, product, times_log
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._runtime import Cost, fori_loop
from hbjax.data import Abundances, class_totals
from hbjax.forecasting._basis import Basis, first_fault
from hbjax.inference import SIGNIFICANCE

# One fit is made to the species seen at most this many times, for each of these.
_WINDOWS = 4, 8, 16, 32
# The centre and the spread, in real samples, of log(x (1 - alpha)) and of log x.
_USUAL, _SPREAD = (-0.1, -0.5), (0.7, 0.3)
# A window's weight falls by a factor e for this much deviance, past its allowance for each degree
# of freedom. That is above the 1 of a true model, since a wider window is also less noisy.
_TOLERANCE, _ALLOWANCE = 5.0, 1.5
# How far the logarithm of a real curve drifts from any such fit, as the sample grows e-fold.
_DRIFT = 0.03
_FEW_RARE, _FEW_REPEATED, _STEPS = 15, 5, 32
# Limits are made monotone on these numbers of further draws, and interpolated between them.
MOST_DRAWS = 2.0**60
_LADDER = np.append(0, np.geomspace(1, MOST_DRAWS, 241))
ON_A_CURVE = Cost(point=16, member=len(_WINDOWS) * len(_LADDER))

# From alpha, x and t to a quantity, for each singleton.
_Quantity: TypeAlias = Callable[[Array, Array, Array], Array]


def _new_species(alpha: Array, x: Array, t: Array) -> Array:
    growth = jnp.log1p(t * x)
    # As the species run out, this form alone stays level to the last digit.
    ending = alpha * growth < -1
    levelling = jnp.expm1(alpha * growth) / jnp.where(ending, alpha, 1.0)
    return jnp.where(ending, levelling, growth * exprel(alpha * growth)) / x


def _novelty(alpha: Array, x: Array, t: Array) -> Array:
    """The derivative of `_new_species` in t."""
    return jnp.exp((alpha - 1) * jnp.log1p(t * x))


def _log_shares(point: Array, inside: Array) -> Array:
    """Of each abundance among the species in a window."""
    j = jnp.arange(1, len(inside), dtype=point.dtype)
    ratios = (jnp.exp(point[0]) + jnp.exp(point[1]) * (j - 1)) / (j + 1)
    logs = jnp.pad(jnp.cumsum(jnp.log(ratios)), (1, 0))
    return jnp.where(inside, logs - jax.nn.logsumexp(jnp.where(inside, logs, -np.inf)), 0.0)


class _Window(NamedTuple):
    point: Array  # log(x (1 - alpha)) and log x
    covariance: Array
    species: Array
    inside: Array
    deviance: Array
    freedom: Array

    @classmethod
    def fitted(cls, spectrum: Array, top: Array) -> Self:
        """The posterior mode, by Fisher scoring with steps shorter than 1."""
        inside = jnp.arange(len(spectrum)) < top
        counts = jnp.where(inside, spectrum, 0)
        usual, prior = jnp.asarray(_USUAL, counts.dtype), jnp.asarray(_SPREAD, counts.dtype) ** -2

        def scoring(point: Array) -> tuple[Array, Array, Array]:
            expected = jnp.where(inside, counts.sum() * jnp.exp(_log_shares(point, inside)), 0)
            slopes = jax.jacfwd(_log_shares)(point, inside)
            (a, b), (_, c) = product(slopes.T * expected[None], slopes) + jnp.diag(prior)
            covariance = jnp.array([[c, -b], [-b, a]]) / jnp.maximum(a * c - b * b, prior.prod())
            score = product(counts - expected, slopes) - prior * (point - usual)
            return product(covariance, score), covariance, expected

        def step(_: Array, point: Array) -> Array:
            move = scoring(point)[0]
            return point + move / jnp.sqrt(1 + jnp.sum(move**2))

        point = fori_loop(0, _STEPS, step, usual)
        _, covariance, expected = scoring(point)
        deviance = 2 * jnp.sum(
            times_log(counts, log(safe_divide(counts, expected))) - counts + expected
        )
        # A class that expects less than half a species adds less than a degree of freedom.
        freedom = jnp.maximum(jnp.sum(jnp.minimum(2 * expected, 1)) - 3, 1)
        return cls(point, covariance, counts.sum(), inside, jnp.maximum(deviance, 0), freedom)

    def at(self, quantity: _Quantity, t: Array) -> Pair:
        """The quantity for all singletons, and the variance of its logarithm."""

        def for_each_species(point: Array) -> Array:
            alpha, x = -jnp.expm1(point[0] - point[1]), jnp.exp(point[1])
            return jnp.exp(_log_shares(point, self.inside)[0]) * quantity(alpha, x, t)

        value = for_each_species(self.point)
        slope = safe_divide(jax.jacfwd(for_each_species)(self.point), value)
        variance = product(slope, self.covariance, slope) + 1 / jnp.maximum(self.species, 1)
        return self.species * value, variance * jnp.maximum(self.deviance / self.freedom, 1)


class RareSpecies(NamedTuple):
    """All that is known of one sample's unseen species, with limits `z` standard errors out."""

    data: Abundances
    z: Array
    draws: Array
    windows: _Window
    weights: Array
    basis: Array

    @classmethod
    def of(cls, data: Abundances, z: Array) -> Self:
        _, _, abundance, species = data._spectrum()
        edges = jnp.arange(1, _WINDOWS[-1] + 2, dtype=data._dtype)
        spectrum = class_totals(edges, abundance[0], species[0])
        windows = jax.vmap(_Window.fitted, (None, 0))(spectrum, jnp.asarray(_WINDOWS))
        weights = jax.nn.softmax((_ALLOWANCE * windows.freedom - windows.deviance) / _TOLERANCE)
        pvalue = gammaincc(windows.freedom / 2, lax.stop_gradient(windows.deviance) / 2).max()
        rare, repeated = windows.species[0], windows.species[-1] - spectrum[0]
        filtered = (spectrum[0] == 0) & (repeated >= _FEW_RARE)
        basis = first_fault(
            (Basis.UNKNOWN, ~(data.size > 1) | (data.n_species == 0)),
            (Basis.UNEVEN, filtered | ((pvalue < SIGNIFICANCE) & (repeated >= _FEW_REPEATED))),
            (Basis.THIN, (rare < _FEW_RARE) | (repeated < _FEW_REPEATED)),
        )
        return cls(data, z, jnp.maximum(data.size, 1), windows, weights, basis)

    @staticmethod
    def rows(data: Abundances) -> int:
        return data._width() + sum(_WINDOWS) * _STEPS

    def drift(self, more: Array) -> Array:
        """The model's own relative error, after so many further draws."""
        return _DRIFT * jnp.log1p(more / self.draws)

    def _mean_and_variance(self, quantity: _Quantity, more: Array) -> Pair:
        """The windows' mean, and four times the variance of its square root."""
        t = more / self.draws
        values, variances = jax.vmap(lambda window: window.at(quantity, t))(self.windows)
        mean = jnp.sum(self.weights * values)
        spread = jnp.sum(self.weights * (variances + (safe_divide(values, mean) - 1) ** 2))
        # With no rare species seen, there may still be what one singleton would bring.
        lone = quantity(0 * t, 1 + 0 * t, t)
        return mean, mean * (spread + self.drift(more) ** 2) + safe_divide(lone**2, mean + lone)

    def _curves(self, quantity: _Quantity, noise: float, monotone: Curve) -> Curve:
        """From a number of further draws to the estimate and its limits, stacked."""
        ladder = jnp.asarray(_LADDER, self.z.dtype)
        mean, variance = jax.vmap(lambda more: self._mean_and_variance(quantity, more))(ladder)
        margin = self.z / 2 * safe_sqrt(variance + noise)
        lower = jnp.maximum(jnp.maximum(safe_sqrt(mean) - margin, 0) ** 2 - noise / 2, 0)
        steps = [jnp.log1p(monotone(limit)) for limit in (lower, (safe_sqrt(mean) + margin) ** 2)]

        def at(more: Array) -> Array:
            limits = (jnp.expm1(jnp.interp(jnp.log1p(more), jnp.log1p(ladder), x)) for x in steps)
            estimate = self._mean_and_variance(quantity, more)[0]
            lower, upper = limits
            return jnp.stack([estimate, jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)])

        return at

    def new_species(self) -> Curve:
        """In some further draws. The limits are for the number that will be seen."""
        curves = self._curves(_new_species, 1.0, lax.cummax)
        return lambda more: jnp.minimum(curves(more), more)

    def novelty(self) -> Curve:
        """The chance that a draw is of a new species, after some further draws, times `draws`."""
        return self._curves(_novelty, 0.0, lax.cummin)
