"""When the walk with disasters first exceeds a level, and in which excursion.

The walk *crosses* when it climbs from `level` to `level` + 1. It does so either *directly*, before
its first fall, or in a later excursion from 0. Those later excursions are independent and alike,
which gives renewal equations for the moments and the pgf.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import largest, static_size
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.elementary import (
    exprel,
    log,
    log1p,
    log_add,
    log_complement,
    log_sum,
    product,
    tails_from_smaller,
)
from hbjax._numerics.grid import suffix_sums
from hbjax._numerics.roots import rising_root
from hbjax._parametric import Condition, whole
from hbjax._runtime import scan
from hbjax.laws._algorithms.failure_moments import shifted_moment
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._power_count import PowerCount
from hbjax.laws._ruled import WithPower
from hbjax.laws._rules import PowerRule

# After 2**48 steps the walk has forgotten its start, and the tail is exactly geometric.
_SQUARINGS = 48
# Probabilities multiply matrices of this order, and keep one for each squaring.
MAX_MATRIX_LEVEL = 1000


def transition_matrix(rule: PowerRule, level: int) -> Array:
    """The chances of the moves among the states 0, ..., level."""
    falls, climbs = rule.chances(jnp.arange(level + 1, dtype=rule.dtype))
    return jnp.diag(climbs[:-1], 1).at[:, 0].set(falls)


class _Powers(NamedTuple):
    """The moves in 2**b steps without a crossing, for b = 0, 1, ... on the first axis."""

    matrices: Array  # their chances, in the unit exp(log_scales)
    log_scales: Array
    visits: Array  # from each state, the expected visits to 0 before the last of the steps


class _Walked(NamedTuple):
    """The walk after some steps without a crossing."""

    row: Array  # the chance of each state, in the unit exp(log_scale)
    log_scale: Array
    visits: Array  # the expected visits to 0 before now
    steps_left: Array  # in units of the next power's 2**b steps


def _take_steps(walked: _Walked, power: _Powers) -> tuple[_Walked, None]:
    """Apply one power of the matrix, if the lowest bit of the steps left asks for it."""
    row, log_scale, visits, steps_left = walked
    moved = product(row, power.matrices)
    odd = steps_left % 2 == 1
    mass = jnp.where(odd, lax.stop_gradient(moved.sum()), 1.0)
    visits += jnp.where(odd, jnp.exp(log_scale) * jnp.sum(row * power.visits), 0.0)
    log_scale += jnp.where(odd, power.log_scales + jnp.log(mass), 0.0)
    row = jnp.where(odd, moved / mass, row)
    return _Walked(row, log_scale, visits, jnp.floor(steps_left / 2)), None


class _Crossing(DiscreteLaw, WithPower):
    """A law of the first crossing of `level` by a walk from `start`."""

    offset = 0.0
    start: Array
    level: Any

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield whole("start", self.start)
        start, level = jnp.broadcast_arrays(self.start, self.level)
        yield Condition("start", whole("level", level).holds & (start <= level), "at most level")

    @property
    def _log_direct(self) -> Array:
        """The log-probability of crossing before the first fall."""
        raise NotImplementedError

    def _log_tails_at_infinity(self) -> Pair:
        # At w2 = 0 the walk never leaves 0, so only a direct crossing can occur.
        finite = jnp.where(self.w2 == 0, self._log_direct, 0.0)
        return finite, log_complement(finite)

    def _renewed(self, top: Array, bottom: Array) -> Array:
        """top / bottom from a renewal equation, where 0 / 0 means z = 1 and no crossing."""
        return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), jnp.sign(self.w2))


class OvercrossingTime(_Crossing):
    """Law of the first step at which the walk exceeds `level`.

    A crossing is a climb from the start, or one from 0 that began level + 1 steps before. Visits
    to 0 are counted by repeated squaring of the transition matrix, so any time can be asked for.
    """

    _leaves = ("w1", "w2", "power", "start")
    _static = ("level", "squarings")
    squarings: int

    def _support(self) -> tuple[Operand, Operand]:
        return self.level + 1 - self.start, np.inf

    @property
    def _table_work(self) -> int:
        return (self.level + 1) ** 3

    def _sized_for(self, points: Numbers | None) -> Self:
        latest = None if points is None else largest(points)
        if latest is None:
            return self._replace(squarings=_SQUARINGS)
        # One for each bit of the latest time, rounded up so that like calls share a program.
        needed = 8 * math.ceil((int(latest).bit_length() + 1) / 8)
        return self._replace(squarings=min(needed, _SQUARINGS))

    def _log_steps(self) -> Pair:
        """The log-probabilities of falling from, and of climbing from, each state."""
        return self._rule.log_chances(jnp.arange(self.level + 1, dtype=self.w1.dtype))

    def _log_runs(self) -> Array:
        """From each state, the log-probability of crossing without a fall."""
        climbs = self._log_steps()[1]
        return climbs + suffix_sums(climbs)

    def _log_falls(self, start: Any) -> Array:
        """From `start`, the log-probability that the first fall is from each state."""
        log_fall, log_climb = self._log_steps()
        on_the_way = jnp.arange(self.level + 1, dtype=log_fall.dtype) >= start
        log_passed = jnp.cumsum(jnp.where(on_the_way, log_climb, 0.0))
        log_reached = jnp.pad(log_passed[:-1], (1, 0))
        return jnp.where(on_the_way, log_fall + log_reached, -np.inf)

    @property
    def _log_direct(self) -> Array:
        return self._log_runs()[jnp.nan_to_num(self.start).astype(np.int32)]

    def _factorial_moment(self, order: int) -> Array:
        # The equations of `_pgf`, as power series in z - 1. Their coefficients are all positive,
        # and coefficient j of a pgf is the factorial moment over j!.
        states = jnp.arange(self.level + 1, dtype=self.w1.dtype)
        j = jnp.arange(order + 1, dtype=states.dtype)

        def binomials(n: Array) -> Array:
            """The coefficients of z**n."""
            return jnp.cumprod(jnp.where(j == 0, 1, jnp.maximum(n - j + 1, 0) / jnp.maximum(j, 1)))

        def falls(start: Any) -> Array:
            """The coefficients of the pgf of the first fall from `start`, if before a crossing."""
            lengths = jnp.vectorize(binomials, signature="()->(j)")(states + 1 - start)
            return jnp.sum(jnp.exp(self._log_falls(start))[:, None] * lengths, axis=0)

        crossing = jnp.exp(jnp.where(self.w2 == 0, 0.0, self._log_runs()[0]))
        returns = falls(0.0) / crossing
        from_zero = list(binomials(states[-1] + 1))
        for p in range(1, order + 1):
            from_zero[p] += sum(returns[i] * from_zero[p - i] for i in range(1, p + 1))
        direct = jnp.exp(self._log_direct) * binomials(states[-1] + 1 - self.start)[order]
        after_a_fall = jnp.sum(falls(self.start) * jnp.stack(from_zero[::-1]))
        endless = (self.w2 == 0) | (crossing == 0)
        return jnp.where(endless, np.inf, float(math.factorial(order)) * (direct + after_a_fall))

    def _pgf(self, z: Array) -> Array:
        # From 0, the pgf G solves G = crossing z**(level + 1) + G sum(falls z**(state + 1)).
        # Since crossing + sum(falls) = 1, its denominator is a sum of positive terms.
        states = jnp.arange(self.level + 1, dtype=z.dtype)
        powers = jnp.cumprod(jnp.full(self.level + 1, z))
        shortfall = (1 - z) * jnp.cumsum(jnp.append(1, powers[:-1]))  # 1 - z**(state + 1)
        crossing = jnp.exp(self._log_runs()[0])
        bottom = crossing + jnp.sum(jnp.exp(self._log_falls(0)) * shortfall)
        from_zero = self._renewed(crossing * powers[-1], bottom)
        # From the start, the walk crosses directly, or falls and goes on from 0.
        discounts = powers[jnp.maximum(states - self.start, 0).astype(np.int32)]
        fallen = jnp.sum(jnp.exp(self._log_falls(self.start)) * discounts)
        return jnp.exp(self._log_direct) * discounts[-1] + fallen * from_zero

    def _powers(self) -> _Powers:
        """The powers of the transition matrix, by repeated squaring."""
        why = "probabilities and draws multiply matrices of that order, unlike moments and the pgf"
        static_size("level", self.level, 0, MAX_MATRIX_LEVEL, why)

        def square(state: Any, _: None) -> tuple[Any, _Powers]:
            matrix, log_scale, visits, crossed = state
            # Twice the steps: the first half's figure, plus the second's from where the first ends.
            next_crossed = crossed + jnp.exp(log_scale) * product(matrix, crossed)
            next_visits = visits + jnp.exp(log_scale) * product(matrix, visits)
            squared = product(matrix, matrix)
            squared_log_scale = 2 * log_scale
            # Rows must sum to 1 - crossed, or rounding would double with every squaring.
            precise = next_crossed < 0.5
            row_sums = jnp.where(precise, jnp.exp(squared_log_scale) * squared.sum(axis=1), 1.0)
            squared *= (jnp.where(precise, 1 - next_crossed, 1.0) / row_sums)[:, None]
            top = lax.stop_gradient(squared.max())
            following = squared / top, squared_log_scale + jnp.log(top), next_visits, next_crossed
            return following, _Powers(matrix, log_scale, visits)

        matrix = transition_matrix(self._rule, self.level)
        zeros = jnp.zeros_like(matrix[0])
        visits = zeros.at[0].set(1)
        crossed = zeros.at[-1].set(jnp.exp(self._log_steps()[1][-1]))
        return scan(square, (matrix, zeros[0], visits, crossed), length=self.squarings)[1]

    def _at(self, powers: _Powers, k: Array) -> tuple[Array, Array, Array]:
        """The log pmf, cdf and sf at k."""
        log_runs = self._log_runs()
        log_direct = self._log_direct

        # A crossing at step k is a run from 0 that began level + 1 steps before.
        wait = jnp.maximum(k - self.level - 1, 0)
        followed = jnp.minimum(wait, 2.0 ** (self.squarings - 1))
        row = (jnp.arange(self.level + 1, dtype=k.dtype) == self.start).astype(k.dtype)
        walked, _ = scan(_take_steps, _Walked(row, 0 * k, 0 * k, followed), powers)
        row, log_scale, visits, _ = walked
        logpmf = log_scale + log(row[0]) + log_runs[0]
        logsf = log_scale + log_sum(log_complement(log_runs), row)
        logcdf = log_runs[0] + log(visits + jnp.exp(log_scale) * row[0])
        logcdf = jnp.where(self.start > 0, log_add(log_direct, logcdf), logcdf)

        # What the squarings do not cover of the wait passes at the last hazard.
        log_odds = logpmf - logsf
        rest = wait - followed
        log_survival = -rest * log1p(jnp.exp(log_odds))
        logcdf = log_add(logcdf, logpmf + log(rest * exprel(log_survival)))

        # Up to step `level`, only the direct crossing can have occurred.
        early = k <= self.level
        early_logpmf = jnp.where(k == self._support()[0], log_direct, -np.inf)
        logpmf = jnp.where(early, early_logpmf, logpmf + log_survival)
        logsf = jnp.where(early, log_complement(log_direct), logsf + log_survival)
        return logpmf, *tails_from_smaller(jnp.where(early, log_direct, logcdf), logsf)

    def _logpmf(self, k: Array) -> Array:
        return self._at(self._powers(), k)[0]

    def _tail_function(self) -> Callable[[Array], Pair]:
        powers = self._powers()
        return lambda k: self._at(powers, k)[1:]

    def _log_tails(self, x: Array) -> Pair:
        return self._tail_function()(x)

    def _spectral_radius(self) -> Array:
        """1 / z, where z solves sum(falls (z**length - 1)) = P(crossing); found in log log z."""
        lengths = jnp.arange(1, self.level + 2, dtype=self.w1.dtype)
        log_falls = self._log_falls(0)
        log_crossing = jnp.maximum(self._log_runs()[0], -1e4)  # it is -inf at w2 = 0

        def excess(log_log_z: Array) -> Array:
            # z**length - 1 = z**length exprel(-length log z) length log z, here in logarithms.
            exponents = lengths * jnp.exp(log_log_z)
            terms = log_falls + exponents + jnp.log(lengths * exprel(-exponents))
            return log_sum(terms) + log_log_z - log_crossing

        # Below the lower end the radius rounds to 1, and above the upper end to 0.
        low = 0 * log_crossing - 60
        high = 0 * log_crossing + 7
        return jnp.exp(-jnp.exp(rising_root(excess, low, high)))


class OvercrossingExcursion(_Crossing):
    """Law of the number of the excursion in which the walk first exceeds `level`.

    It is 1 if the walk crosses directly, and otherwise 1 plus a geometric variable.
    """

    _leaves = ("w1", "w2", "power", "start", "level")
    _block = 256

    def _support(self) -> tuple[Operand, Operand]:
        return 1.0, np.inf

    def _log_run(self, start: Array) -> Array:
        """The log-probability of crossing from `start` without a fall."""
        rule = {name: getattr(self, name) for name in ("w1", "w2", "power")}
        return PowerCount._make(**rule, offset=start, n=self.level + 1 - start)._log_none()

    def _log_crossings(self) -> Pair:
        """The log-probabilities that the first excursion, and that a later one, crosses."""
        return self._log_run(self.start), self._log_run(jnp.zeros_like(self.start))

    @property
    def _log_direct(self) -> Array:
        return self._log_run(self.start)

    def _factorial_moment(self, order: int) -> Array:
        first, later = self._log_crossings()
        j = jnp.arange(order + 1, dtype=first.dtype)
        # With the chances f and p, X - 1 has the moments j! (1 - f) (1 - p)**(j - 1) / p**j.
        factorials = jnp.cumprod(jnp.maximum(j, 1))
        logs = log_complement(first) + (j - 1) * log_complement(later) - j * later
        moments = jnp.where(j == 0, 1.0, factorials * jnp.exp(logs))
        return shifted_moment(moments, j[1], order)

    def _logpmf(self, k: Array) -> Array:
        first, later = self._log_crossings()
        again = log_complement(first) + (k - 2) * log_complement(later) + later
        return jnp.where(k == 1, first, again)

    def _log_tails(self, x: Array) -> Pair:
        first, later = self._log_crossings()
        log_first_fails = log_complement(first)
        log_later_fail = (x - 1) * log_complement(later)
        rare = later + jnp.log(x) < -40  # then the chances simply add, and they may underflow
        usual = log_complement(jnp.where(rare, -1.0, log_later_fail))
        log_later_cross = jnp.where(rare, later + log(x - 1), usual)
        logcdf = log_add(first, log_first_fails + log_later_cross)
        return tails_from_smaller(logcdf, log_first_fails + log_later_fail)

    def _pgf(self, z: Array) -> Array:
        first, later = map(jnp.exp, self._log_crossings())
        bottom = 1 - z + z * later
        again = self._renewed(z * later, bottom)
        return z * (first + (1 - first) * again)


def spectral_radius(law: OvercrossingTime) -> Array:
    """The largest eigenvalue of the moves up to the law's level: its tail's ratio in the limit."""
    return law._apply("_spectral_radius")
