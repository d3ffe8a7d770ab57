"""One fit of a curve of `curves.py` to a *window* of the spectrum: its f_j for j = 1, ..., top.

f_j is the number of species that were seen j times. Given the number of species in the window,
their frequencies are multinomial, with

    f_(j+1) / f_j = (j - alpha) x / (j + 1)

for draws. The fit is the posterior mode of the *point* (log(x (1 - alpha)), log x), whose two
coordinates have independent normal priors.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon, log, product, times_log
from hbjax._numerics.margins import safe_divide
from hbjax._runtime import while_loop
from hbjax.forecasting._species.curves import Effort, Usual

_USUAL_LOG_RATE = Usual(centre=-0.1, spread=0.7)  # the prior of log(x (1 - alpha))
MOST_STEPS = 32

# From alpha, x and the further draws or units to a quantity, for each singleton.
Quantity: TypeAlias = Callable[[Array, Array, Array], Array]


def alpha_and_x(point: Array) -> Pair:
    return -jnp.expm1(point[0] - point[1]), jnp.exp(point[1])


def _log_shares(point: Array, inside: Array, effort: Effort) -> Array:
    """The log-share of each frequency among the species that are `inside` the window."""
    j = jnp.arange(1, len(inside), dtype=point.dtype)
    x = jnp.exp(point[1])
    # (j - alpha) x is x (1 - alpha) + x (j - 1).
    ratios = (jnp.exp(point[0]) + x * (j - 1)) / (j + 1) * effort.damping(j, x)
    # As a matrix product, the running sum takes half the time.
    earlier = jnp.triu(jnp.ones((len(j), len(inside)), j.dtype), 1)
    logs = product(log(ratios, quick=True), earlier)
    return jnp.where(inside, logs - jax.nn.logsumexp(jnp.where(inside, logs, -np.inf)), 0.0)


def _inverse(matrix: Array, least_determinant: Array | float) -> Array:
    """The inverse of a symmetric 2 by 2 matrix."""
    (a, b), (_, c) = matrix
    return jnp.array([[c, -b], [-b, a]]) / jnp.maximum(a * c - b * b, least_determinant)


class _Iterate(NamedTuple):
    point: Array
    last_length: Array  # of the step that led here, before it was shortened
    steps: Array


class Window(NamedTuple):
    """The fit to one window."""

    point: Array  # log(x (1 - alpha)) and log x
    covariance: Array  # of the point's error
    species: Array  # how many are in the window
    inside: Array  # for each frequency, whether it is
    deviance: Array
    freedom: Array  # the deviance's degrees of freedom

    @classmethod
    def fitted(cls, spectrum: Array, effort: Effort, top: Array) -> Self:
        """The posterior mode, by Fisher scoring with steps shorter than 1."""
        inside = jnp.arange(len(spectrum)) < jnp.minimum(top, effort.highest_rare)
        counts = jnp.where(inside, spectrum, 0)
        priors = jnp.asarray([_USUAL_LOG_RATE, effort.usual_log_x], counts.dtype)
        prior_mean, prior_spread, inflation = priors.T
        prior_precision = prior_spread**-2

        def scoring(point: Array) -> tuple[Array, Array, Array]:
            """The score, the inverse of the information, and the counts expected."""
            shares = jnp.exp(_log_shares(point, inside, effort))
            expected = jnp.where(inside, counts.sum() * shares, 0)
            jacobian = jax.jacfwd(_log_shares)(point, inside, effort)
            information = product(jacobian.T * expected[None], jacobian) + jnp.diag(prior_precision)
            score = product(counts - expected, jacobian) - prior_precision * (point - prior_mean)
            return score, _inverse(information, prior_precision.prod()), expected

        def step(state: _Iterate) -> _Iterate:
            score, covariance, _ = lax.stop_gradient(scoring(state.point))
            move = product(covariance, score)
            length = jnp.sqrt(jnp.sum(move**2))
            return _Iterate(state.point + move / jnp.sqrt(1 + length**2), length, state.steps + 1)

        def is_going(state: _Iterate) -> Array:
            return (state.last_length > epsilon(counts) ** 0.6) & (state.steps < MOST_STEPS)

        first = _Iterate(prior_mean, jnp.ones_like(prior_mean[0]), jnp.int32(0))
        point = while_loop(is_going, step, first).point

        # One step of Newton's adds 0 to the point, and gives it its derivatives in the data.
        score_at = lambda point: scoring(point)[0]
        curvature = lax.stop_gradient(-jax.jacfwd(score_at)(point))
        newton = product(_inverse(curvature, epsilon(counts)), score_at(point))
        point += newton - lax.stop_gradient(newton)

        # If the truth is spread d times as widely as the prior of the precision P, the mode's error
        # has the covariance C + C (d**2 - 1) P C.
        _, covariance, expected = scoring(point)
        excess = jnp.diag((inflation**2 - 1) * prior_precision)
        covariance += product(covariance, excess, covariance)

        log_ratios = log(safe_divide(counts, expected))
        deviance = 2 * jnp.sum(times_log(counts, log_ratios) - counts + expected)
        # A class that expects less than half a species adds less than a degree of freedom. The
        # total and the two parameters take three away.
        freedom = jnp.maximum(jnp.sum(jnp.minimum(2 * expected, 1)) - 3, 1)
        return cls(point, covariance, counts.sum(), inside, jnp.maximum(deviance, 0), freedom)

    def at(self, effort: Effort, quantity: Quantity, more: Array) -> Pair:
        """The quantity for all singletons, and the variance of its logarithm."""

        def for_each_species(point: Array) -> Array:
            share_of_singletons = jnp.exp(_log_shares(point, self.inside, effort)[0])
            return share_of_singletons * quantity(*alpha_and_x(point), more)

        value = for_each_species(self.point)
        # The delta method for the point, and Poisson's variance for the number of species.
        gradient = safe_divide(jax.jacfwd(for_each_species)(self.point), value)
        variance = product(gradient, self.covariance, gradient) + 1 / jnp.maximum(self.species, 1)
        dispersion = jnp.maximum(self.deviance / self.freedom, 1)
        return self.species * value, variance * dispersion
