"""The species still to come, from fits of `curves.py` to the rare end of a spectrum."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from hbjax._core.types import Curve, Pair
from hbjax._numerics.elementary import epsilon, log, product, times_log
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._runtime import Cost, while_loop
from hbjax.data import IncidenceForm, SpeciesForm, class_totals
from hbjax.forecasting._basis import Basis, first_fault
from hbjax.forecasting._species.curves import Draws, Effort, Units, Usual, share_if_species_end
from hbjax.inference import SIGNIFICANCE

# One fit is made to the species seen at most this many times, for each of these.
_WINDOWS = 4, 8, 16, 32
_USUAL_LOG_RATE = Usual(centre=-0.1, spread=0.7)  # that is log(x (1 - alpha))
# A window's weight falls by a factor e for this much deviance, past its allowance for each degree
# of freedom. That is above the 1 of a true model, since a wider window is also less noisy.
_TOLERANCE = 5.0
_ALLOWANCE = 1.5
# How far the logarithm of a real curve drifts from any such fit, as the sample grows e-fold.
_DRIFT = 0.03
# The backtests go up to about this many times the sample. Past that, this drift is added.
_TRIED = 10
_FAR_DRIFT = 0.15
# The curve of a community that ends is itself uncertain, by the drift but by no more than this.
_ENDING_DRIFT = 0.035
_FEW_RARE = 15
_FEW_REPEATED = 5
_STEPS = 32
# Limits are made monotone on these numbers of further draws, and interpolated between them.
MOST_DRAWS = 2.0**60
_LADDER = np.append(0, np.geomspace(1, MOST_DRAWS, 121))
ON_A_CURVE = Cost(point=16, member=len(_WINDOWS) * len(_LADDER))

# From alpha, x and the further draws or units to a quantity, for each singleton.
_Quantity: TypeAlias = Callable[[Array, Array, Array], Array]


def _alpha_and_x(point: Array) -> Pair:
    return -jnp.expm1(point[0] - point[1]), jnp.exp(point[1])


def _log_shares(point: Array, inside: Array, effort: Effort) -> Array:
    """Of each frequency among the species in a window."""
    j = jnp.arange(1, len(inside), dtype=point.dtype)
    x = jnp.exp(point[1])
    ratios = (jnp.exp(point[0]) + x * (j - 1)) / (j + 1) * effort.damping(j, x)
    # As a matrix product, the running sum takes half the time.
    earlier = jnp.triu(jnp.ones((len(j), len(inside)), j.dtype), 1)
    logs = product(log(ratios, quick=True), earlier)
    return jnp.where(inside, logs - jax.nn.logsumexp(jnp.where(inside, logs, -np.inf)), 0.0)


def _inverse(matrix: Array, least_determinant: Array | float) -> Array:
    (a, b), (_, c) = matrix
    return jnp.array([[c, -b], [-b, a]]) / jnp.maximum(a * c - b * b, least_determinant)


class _Search(NamedTuple):
    point: Array
    move: Array  # the length of the last
    steps: Array


class _Window(NamedTuple):
    point: Array  # log(x (1 - alpha)) and log x
    covariance: Array
    species: Array
    inside: Array
    deviance: Array
    freedom: Array

    @classmethod
    def fitted(cls, spectrum: Array, effort: Effort, top: Array) -> Self:
        """The posterior mode, by Fisher scoring with steps shorter than 1."""
        inside = jnp.arange(len(spectrum)) < jnp.minimum(top, effort.highest_rare)
        counts = jnp.where(inside, spectrum, 0)
        usual, spread, doubt = jnp.asarray([_USUAL_LOG_RATE, effort.usual_log_x], counts.dtype).T
        prior = spread**-2

        def scoring(point: Array) -> tuple[Array, Array, Array]:
            """The score, the inverse of the information, and the counts expected."""
            shares = jnp.exp(_log_shares(point, inside, effort))
            expected = jnp.where(inside, counts.sum() * shares, 0)
            slopes = jax.jacfwd(_log_shares)(point, inside, effort)
            information = product(slopes.T * expected[None], slopes) + jnp.diag(prior)
            score = product(counts - expected, slopes) - prior * (point - usual)
            return score, _inverse(information, prior.prod()), expected

        def step(state: _Search) -> _Search:
            score, covariance, _ = lax.stop_gradient(scoring(state.point))
            move = product(covariance, score)
            length = jnp.sqrt(jnp.sum(move**2))
            return _Search(state.point + move / jnp.sqrt(1 + length**2), length, state.steps + 1)

        going = lambda state: (state.move > epsilon(counts) ** 0.6) & (state.steps < _STEPS)
        point = while_loop(going, step, _Search(usual, jnp.ones_like(usual[0]), jnp.int32(0))).point
        # One step of Newton's, taken for its derivatives in the data alone.
        score_at = lambda point: scoring(point)[0]
        curvature = lax.stop_gradient(-jax.jacfwd(score_at)(point))
        newton = product(_inverse(curvature, epsilon(counts)), score_at(point))
        point += newton - lax.stop_gradient(newton)
        _, covariance, expected = scoring(point)
        # If the truth is spread d times as widely as the prior of the precision P, the mode's error
        # has the covariance C + C (d**2 - 1) P C.
        covariance += product(covariance, jnp.diag((doubt**2 - 1) * prior), covariance)
        deviance = 2 * jnp.sum(
            times_log(counts, log(safe_divide(counts, expected))) - counts + expected
        )
        # A class that expects less than half a species adds less than a degree of freedom.
        freedom = jnp.maximum(jnp.sum(jnp.minimum(2 * expected, 1)) - 3, 1)
        return cls(point, covariance, counts.sum(), inside, jnp.maximum(deviance, 0), freedom)

    def at(self, effort: Effort, quantity: _Quantity, more: Array) -> Pair:
        """The quantity for all singletons, and the variance of its logarithm."""

        def for_each_species(point: Array) -> Array:
            singletons = jnp.exp(_log_shares(point, self.inside, effort)[0])
            return singletons * quantity(*_alpha_and_x(point), more)

        value = for_each_species(self.point)
        slope = safe_divide(jax.jacfwd(for_each_species)(self.point), value)
        variance = product(slope, self.covariance, slope) + 1 / jnp.maximum(self.species, 1)
        return self.species * value, variance * jnp.maximum(self.deviance / self.freedom, 1)


class RareSpecies(NamedTuple):
    """All that is known of one sample's unseen species, with limits `z` standard errors out."""

    data: SpeciesForm
    z: Array
    effort: Effort
    clumping: Array  # the variance of the singletons, over that of independent species
    windows: _Window
    weights: Array
    basis: Array

    @classmethod
    def of(cls, data: SpeciesForm, z: Array) -> Self:
        tally = data.tally()
        size = jnp.maximum(tally.size, 1)
        effort: Effort = Draws(size)
        clumping = jnp.ones_like(size)
        if isinstance(data, IncidenceForm):
            effort = Units(size)
            clumping = data.clumping

        edges = jnp.arange(1, _WINDOWS[-1] + 2, dtype=data.dtype)
        spectrum = class_totals(edges, tally.frequency, tally.species)
        tops = jnp.asarray(_WINDOWS, data.dtype)
        windows = jax.vmap(_Window.fitted, (None, None, 0))(spectrum, effort, tops)
        weights = jax.nn.softmax((_ALLOWANCE * windows.freedom - windows.deviance) / _TOLERANCE)

        deviance = lax.stop_gradient(windows.deviance / clumping)
        pvalue = gammaincc(windows.freedom / 2, deviance / 2).max()
        rare = windows.species[0]
        repeated = windows.species[-1] - spectrum[0]
        basis = first_fault(
            (Basis.UNKNOWN, ~(data.size > 1) | (data.n_species == 0) | data.lacks_singletons()),
            (Basis.UNEVEN, (pvalue < SIGNIFICANCE) & (repeated >= _FEW_REPEATED)),
            (Basis.THIN, (rare < _FEW_RARE) | (repeated < _FEW_REPEATED)),
        )
        return cls(data, z, effort, clumping, windows, weights, basis)

    @staticmethod
    def rows(data: SpeciesForm) -> int:
        return data.width() + sum(_WINDOWS) * _STEPS

    def basis_after(self, more: Array) -> Array:
        """What a figure rests on, so many further draws or units on."""
        far = (more > _TRIED * self.effort.size) & (self.basis != Basis.UNKNOWN)
        return jnp.where(far, Basis.FAR, self.basis).astype(np.int32)

    def drift(self, more: Array) -> Array:
        """The model's own relative error, after so many further draws or units."""
        growth = jnp.log1p(more / self.effort.size)
        return _DRIFT * growth + _FAR_DRIFT * jnp.maximum(growth - np.log1p(_TRIED), 0)

    def _mean_and_variance(self, quantity: _Quantity, more: Array) -> Pair:
        """The windows' mean m, and its variance over m, without the drift.

        By the delta method, the square root of m has a quarter of that as its variance.
        """
        of_window = lambda window: window.at(self.effort, quantity, more)
        values, variances = jax.vmap(of_window)(self.windows)
        mean = jnp.sum(self.weights * values)
        spread = jnp.sum(self.weights * (variances + (safe_divide(values, mean) - 1) ** 2))
        # Where units differ, so do the singletons of those that were searched.
        spread += safe_divide(self.clumping - 1, self.data.tally().seen(1))
        # With no rare species seen, there may still be what one singleton would bring.
        lone = quantity(jnp.zeros_like(more), jnp.ones_like(more), more)
        return mean, mean * spread + safe_divide(lone**2, mean + lone)

    def _share_if_species_end(self, more: Array) -> Array:
        usual = product(self.weights, self.windows.point)
        return share_if_species_end(*_alpha_and_x(usual), more / self.effort.size)

    def _curves(self, quantity: _Quantity, noise: Array, monotone: Curve, ending: Curve) -> Curve:
        """From a number of further draws or units to the estimate and its limits, stacked.

        The limits are symmetric in the square root. `noise` is the variance, over its mean, of the
        count that will be seen. `ending` gives the share that is left if the species run out.
        """

        def limits_at(more: Array) -> Pair:
            mean, variance = self._mean_and_variance(quantity, more)
            root = safe_sqrt(mean)
            drift = self.drift(more)
            margin = lambda own: self.z / 2 * safe_sqrt(own + mean * drift**2 + noise)
            # Far out, the doubt is mostly whether the species end. That lowers the lower limit to
            # the curve of a community that does. The upper limit keeps the variance of the species
            # that come either way, which is share**2 of it, but no less than half.
            share = ending(more)
            its_variance = mean * jnp.minimum(drift, _ENDING_DRIFT) ** 2 + noise
            if_ending = safe_sqrt(share) * (root - self.z / 2 * safe_sqrt(its_variance))
            lowest = jnp.maximum(jnp.minimum(root - margin(variance), if_ending), 0)
            highest = root + margin(variance * jnp.maximum(share**2, 0.5))
            # A count is whole, so its lower limit has a continuity correction of a half.
            return jnp.maximum(lowest**2 - jnp.minimum(noise, 1) / 2, 0), highest**2

        ladder = jnp.asarray(_LADDER, self.z.dtype)
        steps = [jnp.log1p(monotone(limit)) for limit in jax.vmap(limits_at)(ladder)]

        def at(more: Array) -> Array:
            limits = (jnp.expm1(jnp.interp(jnp.log1p(more), jnp.log1p(ladder), x)) for x in steps)
            estimate = self._mean_and_variance(quantity, more)[0]
            lower, upper = limits
            return jnp.stack([estimate, jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)])

        return at

    def new_species(self) -> Curve:
        """In some further draws or units. The limits are for the number that will be seen."""
        quantity = self.effort.new_species
        curves = self._curves(quantity, self.clumping, lax.cummax, self._share_if_species_end)
        if isinstance(self.effort, Units):
            return curves
        return lambda more: jnp.minimum(curves(more), more)

    def novelty(self) -> Curve:
        """The new species of the draw or unit that follows some further ones, times the size."""
        return self._curves(self.effort.novelty, 0 * self.clumping, lax.cummin, jnp.ones_like)

    def expected_novelty(self, more: Array) -> Array:
        """The estimate of `novelty` alone."""
        return self._mean_and_variance(self.effort.novelty, more)[0]
