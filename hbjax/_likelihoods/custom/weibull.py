"""The Weibull surface where every trial has a row, with its derivatives written out.

By autodiff, as for any custom model, a batch of fits takes 2.5 times as long.
"""

import itertools
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Arrays
from hbjax._likelihoods.custom.surface import CustomSurface, StartingPoints, listed
from hbjax._likelihoods.custom.table import Rows
from hbjax._numerics.derivatives import symmetric
from hbjax._numerics.elementary import log, log1p, product, times_log
from hbjax._numerics.gamma import rising_ratio
from hbjax._numerics.partials import partials
from hbjax._solver import Point
from hbjax.models import weibull_clock

# With fewer, chance alone gives the likelihood several peaks.
_FEW_EVENTS = 100
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))


class WeibullSurface(CustomSurface):
    _leaves = (*CustomSurface._leaves, "lengths")
    lengths: Array | None = None  # of the rows, if they are stretches of trials
    lanes = 32

    def in_stretches(self, most: int) -> Self:
        """For one data set: the trials that only fail, equally often, joined in `most` rows."""
        trial, successes, failures, _ = self.table
        by_a_success = (successes > 0) | (jnp.roll(successes, 1) > 0)
        changes = by_a_success | (failures != jnp.roll(failures, 1))
        starts = jnp.nonzero(changes | (trial <= 2), size=most, fill_value=len(trial))[0]
        taken = lambda column, fill: column.at[starts].get(mode="fill", fill_value=fill)
        lengths = jnp.maximum(jnp.diff(starts, append=len(trial)), 1).astype(trial.dtype)
        table = Rows(taken(trial, 1), taken(successes, 0), taken(failures, 0))
        return self._replace(table=table, lengths=lengths)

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

    def usual_starts(self) -> StartingPoints:
        """The last of the rough fits, and each other that is about as likely."""
        points = [self.locate(parameters)[1] for parameters in self._rough_fits()]
        if self.fixed:
            return listed(*((~self.bad, x) for x in points))
        logliks = lax.map(lambda x: self.loglik(tuple(x), self.rows), jnp.asarray(points))
        wanted = ~(logliks < logliks[-1:] - 1) | (self.scale < _FEW_EVENTS)[None]
        return wanted, jnp.asarray(points)

    def _log_failures(self, x: Point) -> tuple[Array, Arrays, Arrays]:
        """At each trial, with the gradient and the Hessian's upper triangle in the coordinates."""
        w1, w2, shape = (value[None] for value in self.parameters_at(x))
        numbered = jnp.arange(1, len(self.table.trial) + 1, dtype=shape.dtype)[:, None]
        trials = (numbered,) if self.lengths is None else (self.table.trial, self.lengths)
        along = lambda fn: lambda at: jax.jvp(fn, (at,), (at,))
        clock = lambda shape: weibull_clock(shape, *trials)
        ((start, n, z), (dx, dn, dz)), (_, (ddx, ddn, ddz)) = along(along(clock))(shape)
        fall = rising_ratio(w2 + start, w1, n, quick=True) - w1 * z
        (fx, fa, fn), (fxx, faa, fnn, fan) = partials(w2 + start, w1, n)
        fall /= jnp.sign(self.table.trial)  # as in `partials`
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
        log_success = log(-jnp.expm1(fall), quick=True)
        return self._total(times_log(successes, log_success) + failures * fall)

    def derivatives(self, x: Point, count: Array) -> tuple[Point, tuple[Point, ...]]:
        (fall, first, second), (_, successes, failures, _) = self._log_failures(x), self.table
        odds = 1 / jnp.where(successes == 0, 1.0, jnp.expm1(-fall))
        slope, curvature = successes * odds - failures, successes * odds * (1 + odds)
        bent = lambda h, i, j: self._total(slope * h + curvature * first[i] * first[j])
        hessian = symmetric([bent(h, *pair) for h, pair in zip(second, _PAIRS, strict=True)], 3)
        free = [self.names.index(name) for name in self.charts]
        gradient = tuple(self._total(slope * first[i]) for i in free)
        return gradient, tuple(tuple(hessian[i][j] for j in free) for i in free)
