"""The Weibull surface where every trial has a row, with its derivatives written out.

By autodiff, as for any custom model, a batch of fits takes 2.5 times as long.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Arrays
from hbjax._likelihoods.custom.surface import StartingPoints, listed
from hbjax._likelihoods.custom.table import TrialRows
from hbjax._likelihoods.custom.trial_surface import TrialSurface
from hbjax._numerics.derivatives import symmetric
from hbjax._numerics.elementary import log, log1p, product, times_log
from hbjax._numerics.gamma import log_rising_ratio
from hbjax._numerics.partials import partials
from hbjax._solver import Point
from hbjax.models import Tick, tick_of

# With fewer events, chance alone gives the likelihood several peaks.
_FEW_EVENTS = 100


class _LogFailure(NamedTuple):
    """The log-probability F of failing each row's trials, and its derivatives.

    They are in the coordinates (log w1, log w2, log shape).
    """

    value: Array
    gradient: Arrays
    hessian: Arrays  # its upper triangle, row by row


class WeibullSurface(TrialSurface):
    """The custom surface with starts and derivatives that suit `WeibullTrials`."""

    _leaves = (*TrialSurface._leaves, "lengths")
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
        table = TrialRows(taken(trial, 1), taken(successes, 0), taken(failures, 0))
        return self._replace(table=table, lengths=lengths)

    def _rough_fits(self) -> list[Point]:
        """Parameters for like subjects, for a very fast clock, and for the usual case.

        Each passes through the observed cumulative hazard at the last trial, and at an early one.
        """
        trial, successes, failures, _ = self.table
        hazards = log1p(successes / jnp.maximum(failures, 0.01 * successes + 1e-30), quick=True)
        last = jnp.maximum(self.rows, 2).astype(trial.dtype)
        early = jnp.ceil(last / 6)
        cumulative_hazard = lambda k: _total(jnp.where(trial <= k[None], hazards, 0))
        by_last = cumulative_hazard(last)
        by_early = jnp.maximum(cumulative_hazard(early), 0.01 * by_last + 1e-10)
        by_last += 1e-9

        def through_both(w1: Array) -> Point:
            # The cumulative hazard is about w1 log(1 + k**shape / w2). Solve for k**shape / w2.
            clock_at_last = jnp.expm1(by_last / w1)
            clock_at_early = jnp.expm1(by_early / w1)
            shape = jnp.log(clock_at_last / clock_at_early) / jnp.log(last / early)
            shape = jnp.clip(shape, 0.05, 4)
            return w1, last**shape / clock_at_last, shape

        # On a very fast clock the first hazard is w1 / w, and the others fall as w1 shape / k.
        fast_shape = 10
        w1 = jnp.maximum(by_last - hazards[0], 0.01 * by_last) / jnp.log(last) / fast_shape
        fast = w1, w1 / jnp.expm1(hazards[0] + 1e-9), fast_shape + 0 * w1
        return [through_both(2 * by_last), fast, through_both(0.35 * by_last)]

    def usual_starts(self) -> StartingPoints:
        """The last of the rough fits, and each other that is about as likely."""
        points = [self.locate(parameters)[1] for parameters in self._rough_fits()]
        if self.fixed:
            return listed(*((~self.bad, x) for x in points))
        logliks = lax.map(lambda x: self.loglik(tuple(x), self.rows), jnp.asarray(points))
        wanted = ~(logliks < logliks[-1:] - 1) | (self.scale < _FEW_EVENTS)[None]
        return wanted, jnp.asarray(points)

    def _ticks(self, shape: Array) -> tuple[Tick, Tick, Tick]:
        """The clock's tick in each row, and its first and second derivatives in log shape."""
        numbered = jnp.arange(1, len(self.table.trial) + 1, dtype=shape.dtype)[:, None]
        trials = (numbered,) if self.lengths is None else (self.table.trial, self.lengths)

        def with_slope(fn: Callable) -> Callable:
            """d / d log s is s d / ds."""
            return lambda s: jax.jvp(fn, (s,), (s,))

        (tick, slope), (_, bend) = with_slope(with_slope(lambda s: tick_of(s, *trials)))(shape)
        return tick, slope, bend

    def _log_failure(self, x: Point) -> _LogFailure:
        """F = f(w2 + reading, w1, advance) - w1 log_beyond, where f(x, a, n) is `log_rising_ratio`.

        The chain rule does the rest. A coordinate log v contributes the factor v, and on the
        diagonal also the first derivative. The shape acts through all three parts of the tick.
        """
        w1, w2, shape = (value[None] for value in self.parameters_at(x))
        tick, slope, bend = self._ticks(shape)
        arguments = w2 + tick.reading, w1, tick.advance
        value = log_rising_ratio(*arguments, quick=True) - w1 * tick.log_beyond
        f = partials(*arguments)
        value /= jnp.sign(self.table.trial)  # this divides by 1, for the reason in `partials`

        in_w1 = w1 * (f.a - tick.log_beyond)
        in_w2 = w2 * f.x
        in_shape = f.x * slope.reading + f.n * slope.advance - w1 * slope.log_beyond

        # Since f_xa = f_aa and f_xn = f_nn, those stand for both.
        in_w1_w1 = w1 * f.aa * w1 + in_w1
        in_w1_w2 = w1 * f.aa * w2
        in_w1_shape = w1 * (f.aa * slope.reading + f.an * slope.advance - slope.log_beyond)
        in_w2_w2 = w2 * f.xx * w2 + in_w2
        in_w2_shape = w2 * (f.xx * slope.reading + f.nn * slope.advance)
        in_shape_shape = (
            f.xx * slope.reading * slope.reading
            + f.nn * slope.advance * (slope.advance + 2 * slope.reading)
            + f.x * bend.reading
            + f.n * bend.advance
            - w1 * bend.log_beyond
        )
        hessian = in_w1_w1, in_w1_w2, in_w1_shape, in_w2_w2, in_w2_shape, in_shape_shape
        return _LogFailure(value, (in_w1, in_w2, in_shape), hessian)

    def loglik(self, x: Point, count: Array) -> Array:
        log_failure = self._log_failure(x).value
        _, successes, failures, _ = self.table
        log_success = log(-jnp.expm1(log_failure), quick=True)
        return _total(times_log(successes, log_success) + failures * log_failure)

    def derivatives(self, x: Point, count: Array) -> tuple[Point, tuple[Point, ...]]:
        """A row's loss is L = -successes log(1 - exp F) - failures F.

        With the odds of failure r = 1 / expm1(-F), it has L' = successes r - failures and
        L'' = successes r (1 + r). So the gradient is L' F_i, and the Hessian L' F_ij + L'' F_i F_j.
        """
        log_failure, first, second = self._log_failure(x)
        _, successes, failures, _ = self.table
        odds = 1 / jnp.where(successes == 0, 1.0, jnp.expm1(-log_failure))
        slope = successes * odds - failures
        curvature = successes * odds * (1 + odds)
        pairs = itertools.combinations_with_replacement(first, 2)
        upper = [
            _total(slope * in_both + curvature * in_one * in_other)
            for in_both, (in_one, in_other) in zip(second, pairs, strict=True)
        ]
        hessian = symmetric(upper, 3)
        free = [self.names.index(name) for name in self.charts]
        gradient = tuple(_total(slope * first[i]) for i in free)
        return gradient, tuple(tuple(hessian[i][j] for j in free) for i in free)


def _total(terms: Array) -> Array:
    """The sum over the rows, taken as one matrix product."""
    return product(jnp.ones(len(terms), terms.dtype), terms)
