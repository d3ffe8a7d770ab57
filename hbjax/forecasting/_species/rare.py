"""The species still to come, with limits, from the average of four fits of `windows.py`.

The limits of the estimate N start out symmetric in its square root:

    (sqrt(N) -+ z / 2 sqrt(N v + N drift**2 + noise))**2

v is the estimate's relative variance, the drift is the model's own relative error, and the noise is
the variance of the count that will be seen, over its mean. Three adjustments follow:

1. The lower limit falls, and the upper one may too, to allow for a community that ends.
2. The lower limit of a count loses a half, for continuity.
3. Both are made monotone in the further draws, on knots between which they are interpolated.

The constants were chosen on real data (docs/evidence/real-data.md).
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from hbjax._core.types import Curve, Pair
from hbjax._numerics.elementary import product
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._runtime import Cost
from hbjax.data import IncidenceForm, SpeciesForm, class_totals
from hbjax.forecasting._basis import Basis, first_fault
from hbjax.forecasting._species.curves import (
    Effort,
    MoreDraws,
    MoreUnits,
    share_if_species_end,
)
from hbjax.forecasting._species.windows import MOST_STEPS, Quantity, Window, alpha_and_x
from hbjax.inference import SIGNIFICANCE

# One fit is made to the species seen at most this many times, for each of these.
_WINDOWS = 4, 8, 16, 32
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
# With fewer species in the narrowest window, or fewer seen again in the widest, a forecast is THIN.
_FEW_RARE = 15
_FEW_REPEATED = 5
MOST_DRAWS = 2.0**60  # stands for no end
# Limits are made monotone on these numbers of further draws, and interpolated between them.
_KNOTS = np.append(0, np.geomspace(1, MOST_DRAWS, 121))
ON_A_CURVE = Cost(point=16, member=len(_WINDOWS) * len(_KNOTS))


class RareSpecies(NamedTuple):
    """All that is known of one sample's unseen species, with limits `z` standard errors out."""

    data: SpeciesForm
    z: Array
    effort: Effort
    clumping: Array  # the variance of the singletons, over that of independent species
    windows: Window
    weights: Array  # of the windows
    basis: Array

    @classmethod
    def of(cls, data: SpeciesForm, z: Array) -> Self:
        """Fit one sample in each window."""
        tally = data.tally()
        size = jnp.maximum(tally.size, 1)
        effort: Effort = MoreDraws(size)
        clumping = jnp.ones_like(size)
        if isinstance(data, IncidenceForm):
            effort = MoreUnits(size)
            clumping = data.clumping

        edges = jnp.arange(1, _WINDOWS[-1] + 2, dtype=data.dtype)
        spectrum = class_totals(edges, tally.frequency, tally.species)
        tops = jnp.asarray(_WINDOWS, data.dtype)
        windows = jax.vmap(Window.fitted, (None, None, 0))(spectrum, effort, tops)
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
        """The work of `of`, in rows."""
        return data.width() + sum(_WINDOWS) * MOST_STEPS

    def basis_after(self, more: Array) -> Array:
        """What a figure rests on, so many further draws or units on."""
        far = (more > _TRIED * self.effort.size) & (self.basis != Basis.UNKNOWN)
        return jnp.where(far, Basis.FAR, self.basis).astype(np.int32)

    def drift(self, more: Array) -> Array:
        """The model's own relative error, after so many further draws or units."""
        growth = jnp.log1p(more / self.effort.size)
        return _DRIFT * growth + _FAR_DRIFT * jnp.maximum(growth - np.log1p(_TRIED), 0)

    def _mean_and_variance(self, quantity: Quantity, more: Array) -> Pair:
        """The windows' mean N, and N v, which is its variance over N without the drift.

        By the delta method, the square root of N has a quarter of N v as its variance.
        """
        of_window = lambda window: window.at(self.effort, quantity, more)
        values, variances = jax.vmap(of_window)(self.windows)
        mean = jnp.sum(self.weights * values)
        disagreements = (safe_divide(values, mean) - 1) ** 2
        relative_variance = jnp.sum(self.weights * (variances + disagreements))
        # Where units differ, so do the singletons of those that were searched.
        relative_variance += safe_divide(self.clumping - 1, self.data.tally().seen(1))
        # With no rare species seen, there may still be what one singleton would bring.
        of_one = quantity(jnp.zeros_like(more), jnp.ones_like(more), more)
        return mean, mean * relative_variance + safe_divide(of_one**2, mean + of_one)

    def _share_if_species_end(self, more: Array) -> Array:
        """The share of the new species that would come if the community ended soon."""
        mean_point = product(self.weights, self.windows.point)
        return share_if_species_end(*alpha_and_x(mean_point), more / self.effort.size)

    def _limits(self, quantity: Quantity, noise: Array, ending: Curve, more: Array) -> Pair:
        """The limits after so many further draws or units, by the formula and its steps 1 and 2.

        `ending` gives the share of the quantity that is left if the species run out.
        """
        mean, variance_over_mean = self._mean_and_variance(quantity, more)
        root = safe_sqrt(mean)
        drift = self.drift(more)

        def margin(variance_over_mean: Array) -> Array:
            return self.z / 2 * safe_sqrt(variance_over_mean + mean * drift**2 + noise)

        # Far out, the question is mostly whether the species end. So the lower limit is no higher
        # than that of a community that does.
        share = ending(more)
        variance_if_ending = mean * jnp.minimum(drift, _ENDING_DRIFT) ** 2 + noise
        root_if_ending = safe_sqrt(share) * (root - self.z / 2 * safe_sqrt(variance_if_ending))
        lowest_root = jnp.maximum(jnp.minimum(root - margin(variance_over_mean), root_if_ending), 0)

        # The estimate already supposes that they do not end, so that question cannot raise it. The
        # upper limit keeps only the variance of the species that come either way. That is share**2
        # of the whole; but to be safe, at least half is kept.
        highest_root = root + margin(variance_over_mean * jnp.maximum(share**2, 0.5))

        # A count is whole, so its lower limit has a continuity correction of a half.
        return jnp.maximum(lowest_root**2 - jnp.minimum(noise, 1) / 2, 0), highest_root**2

    def _curves(self, quantity: Quantity, noise: Array, monotone: Curve, ending: Curve) -> Curve:
        """The function from further draws or units to the estimate and its two limits, stacked."""
        knots = jnp.asarray(_KNOTS, self.z.dtype)
        at_knots = jax.vmap(functools.partial(self._limits, quantity, noise, ending))(knots)
        log_lower, log_upper = (jnp.log1p(monotone(limit)) for limit in at_knots)

        def at(more: Array) -> Array:
            estimate, _ = self._mean_and_variance(quantity, more)
            lower = jnp.expm1(jnp.interp(jnp.log1p(more), jnp.log1p(knots), log_lower))
            upper = jnp.expm1(jnp.interp(jnp.log1p(more), jnp.log1p(knots), log_upper))
            return jnp.stack([estimate, jnp.minimum(lower, estimate), jnp.maximum(upper, estimate)])

        return at

    def new_species(self) -> Curve:
        """The new species of some further draws or units, with limits for the number to be seen."""
        quantity = self.effort.new_species
        curves = self._curves(quantity, self.clumping, lax.cummax, self._share_if_species_end)
        if isinstance(self.effort, MoreUnits):
            return curves
        return lambda more: jnp.minimum(curves(more), more)  # a draw brings one at most

    def novelty(self) -> Curve:
        """The new species of the draw or unit that follows some further ones, times the size."""
        return self._curves(self.effort.novelty, 0 * self.clumping, lax.cummin, jnp.ones_like)

    def expected_novelty(self, more: Array) -> Array:
        """The estimate of `novelty` alone."""
        return self._mean_and_variance(self.effort.novelty, more)[0]
