"""The Weibull surface where every trial has a row, with its derivatives written out.

Autodiff of the exact gamma differences takes seven times as long. Here only the leading terms of
Stirling's series are differenced exactly, which is all that a search needs.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Arrays, Pair
from hbjax._likelihoods.custom.surface import CustomSurface
from hbjax._numerics.derivatives import symmetric
from hbjax._numerics.elementary import log, log1p, polynomial, product, times_log
from hbjax._numerics.gamma import Corners, rising_ratio, stirling_series
from hbjax._solver import Point
from hbjax.models import WeibullTrials

_SHIFT = 6
# With fewer, chance alone gives the likelihood several peaks.
_FEW_EVENTS = 100
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))


def _remainders(z: Array, shift: Array) -> Pair:
    """digamma(z) - log(y) + u / 2 and trigamma(z) - u - u**2 / 2, with y = z + shift = 1 / u."""
    u, middle = 1 / (z + shift), 2 * z + (_SHIFT - 1)
    first = polynomial(stirling_series(1, 6)[2::2], u * u) * u * u
    second = polynomial(stirling_series(2, 6)[3::2], u * u) * u * u * u
    for j in range(_SHIFT // 2):  # the terms of the shift, in pairs
        pair = jnp.sign(shift) / ((z + j) * (z + (_SHIFT - 1 - j)))
        first, second = first - middle * pair, second + (middle * pair) ** 2 - 2 * pair
    return first, second


def _partials(x: Array, a: Array, n: Array) -> tuple[Arrays, Arrays]:
    """Those of `rising_ratio` in x, a and n; and in xx, aa (or xa), nn (or xn) and an."""
    shift = jnp.where(x < _SHIFT, _SHIFT, jnp.zeros_like(x))
    corners = x, x + a, x + n, x + a + n
    (r, q), (ra, qa), (rn, qn), (ran, qan) = (_remainders(z, shift) for z in corners)
    u = Corners.of_reciprocal(x + shift, a, n)
    square, logarithm = u.squared(), functools.partial(log1p, quick=True)
    in_x = (rn - ran) - (r - ra) + u.mixed / 2 + logarithm((a * u.here) * (n * u.past_both))
    in_a = (ra - ran) - u.far_k / 2 - logarithm(n * u.past_a)
    in_n = (rn - ran) - u.far_a / 2 - logarithm(a * u.past_k)
    in_xx = (qn - qan) - (q - qa) - u.mixed - square.mixed / 2
    in_aa, in_nn = (qa - qan) + u.far_k + square.far_k / 2, (qn - qan) + u.far_a + square.far_a / 2
    return (in_x, in_a, in_n), (in_xx, in_aa, in_nn, -(qan + u.past_both + square.past_both / 2))


class WeibullSurface(CustomSurface):
    lanes = 32

    def _rough_fits(self) -> list[Point]:
        """Parameters for like subjects, for a very fast clock, and for the usual case."""
        trial, successes, failures, _ = self.table
        hazards = log1p(successes / jnp.maximum(failures, 0.01 * successes + 1e-30), quick=True)
        last = jnp.maximum(self.rows, 2).astype(trial.dtype)
        early = jnp.ceil(last / 6)
        depth, part = (self._total(jnp.where(trial <= k[None], hazards, 0)) for k in (last, early))
        depth, part = depth + 1e-9, jnp.maximum(part, 0.01 * depth + 1e-10)

        def through_two_points(w1: Array) -> Point:  # of the survival (1 + k**shape / w2)**-w1
            late, soon = jnp.expm1(depth / w1), jnp.expm1(part / w1)
            shape = jnp.clip(jnp.log(late / soon) / jnp.log(last / early), 0.05, 4)
            return w1, last**shape / late, shape

        # On a very fast clock the first hazard is w1 / w, and the others fall as w1 shape / k.
        w1 = jnp.maximum(depth - hazards[0], 0.01 * depth) / jnp.log(last) / 10
        fast = w1, w1 / jnp.expm1(hazards[0] + 1e-9), 10 + 0 * w1
        return [through_two_points(2 * depth), fast, through_two_points(0.35 * depth)]

    def usual_starts(self) -> list[tuple[Array, Point]]:
        """The last of the rough fits, and each other that is about as likely."""
        points = [self.locate(parameters)[1] for parameters in self._rough_fits()]
        if self.fixed:
            return [(~self.bad, x) for x in points]
        logliks = lax.map(lambda x: self.loglik(tuple(x), self.rows), jnp.asarray(points))
        wanted = ~(logliks < logliks[-1:] - 1) | (self.scale < _FEW_EVENTS)[None]
        return list(zip(wanted, points, strict=True))

    def _log_failures(self, x: Point) -> tuple[Array, Arrays, Arrays]:
        """At each trial, with the gradient and the Hessian's upper triangle in the coordinates."""
        w1, w2, shape = (value[None] for value in self.parameters_at(x))
        trial = jnp.arange(1, len(self.table.trial) + 1, dtype=shape.dtype)[:, None]
        along = lambda fn: lambda at: jax.jvp(fn, (at,), (at,))
        clock = lambda shape: WeibullTrials._clock(shape, trial)
        ((start, n, z), (dx, dn, dz)), (_, (ddx, ddn, ddz)) = along(along(clock))(shape)
        fall = rising_ratio(w2 + start, w1, n, quick=True) - w1 * z
        # XLA repeats cheap arithmetic for each result that uses it, but never a division.
        one = jnp.sign(self.table.trial)
        found = jax.tree.map(lambda x: x / one, (fall, *_partials(w2 + start, w1, n)))
        fall, (fx, fa, fn), (fxx, faa, fnn, fan) = found
        gradient = w1 * (fa - z), w2 * fx, fx * dx + fn * dn - w1 * dz
        hessian = (
            w1 * faa * w1 + gradient[0],
            w1 * faa * w2,
            w1 * (faa * dx + fan * dn - dz),
            w2 * fxx * w2 + gradient[1],
            w2 * (fxx * dx + fnn * dn),
            fxx * dx * dx + fnn * dn * (dn + 2 * dx) + fx * ddx + fn * ddn - w1 * ddz,
        )
        return fall, gradient, hessian

    def _total(self, terms: Array) -> Array:
        return product(jnp.ones(len(terms), terms.dtype), terms)

    def loglik(self, x: Point, count: Array) -> Array:
        fall, (_, successes, failures, _) = self._log_failures(x)[0], self.table
        return self._total(
            times_log(successes, log(-jnp.expm1(fall), quick=True)) + failures * fall
        )

    def derivatives(self, x: Point, count: Array) -> tuple[Point, tuple[Point, ...]]:
        (fall, first, second), (_, successes, failures, _) = self._log_failures(x), self.table
        odds = 1 / jnp.where(successes == 0, 1.0, jnp.expm1(-fall))
        slope, curvature = successes * odds - failures, successes * odds * (1 + odds)
        bent = lambda h, i, j: self._total(slope * h + curvature * first[i] * first[j])
        hessian = symmetric([bent(h, *pair) for h, pair in zip(second, _PAIRS, strict=True)], 3)
        free = [self.names.index(name) for name in self.charts]
        gradient = tuple(self._total(slope * first[i]) for i in free)
        return gradient, tuple(tuple(hessian[i][j] for j in free) for i in free)
