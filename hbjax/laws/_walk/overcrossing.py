"""When the walk with disasters first exceeds a level, and in which excursion."""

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
    """For b = 0, 1, ...: the matrix of 2**b steps as exp(scale) matrix, and its visits to 0."""

    matrices: Array
    scales: Array
    visits: Array


class _Crossing(DiscreteLaw, WithPower):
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
        finite = jnp.where(self.w2 == 0, self._log_direct, 0.0)
        return finite, log_complement(finite)

    def _renewed(self, top: Array, bottom: Array) -> Array:
        """The quotient that a renewal equation gives, which is 0 / 0 at z = 1 if none crosses."""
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
        top = None if points is None else largest(points)
        needed = _SQUARINGS if top is None else 8 * math.ceil((int(top).bit_length() + 1) / 8)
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
        falls, climbs = self._log_steps()
        passed = jnp.arange(self.level + 1, dtype=falls.dtype) >= start
        reached = jnp.cumsum(jnp.where(passed, climbs, 0.0))
        return jnp.where(passed, falls + jnp.pad(reached[:-1], (1, 0)), -np.inf)

    @property
    def _log_direct(self) -> Array:
        return self._log_runs()[jnp.nan_to_num(self.start).astype(np.int32)]

    def _factorial_moment(self, order: int) -> Array:
        # Power series in z - 1 of the renewal equation, whose coefficients are all positive.
        states = jnp.arange(self.level + 1, dtype=self.w1.dtype)
        j = jnp.arange(order + 1, dtype=states.dtype)

        def binomials(n: Array) -> Array:
            return jnp.cumprod(jnp.where(j == 0, 1, jnp.maximum(n - j + 1, 0) / jnp.maximum(j, 1)))

        def falls(start: Any) -> Array:
            lengths = jnp.vectorize(binomials, signature="()->(j)")(states + 1 - start)
            return jnp.sum(jnp.exp(self._log_falls(start))[:, None] * lengths, axis=0)

        crossing = jnp.exp(jnp.where(self.w2 == 0, 0.0, self._log_runs()[0]))
        returns = falls(0.0) / crossing
        from_zero = list(binomials(states[-1] + 1))
        for p in range(1, order + 1):
            from_zero[p] += sum(returns[i] * from_zero[p - i] for i in range(1, p + 1))
        total = jnp.exp(self._log_direct) * binomials(states[-1] + 1 - self.start)[order]
        total += jnp.sum(falls(self.start) * jnp.stack(from_zero[::-1]))
        endless = (self.w2 == 0) | (crossing == 0)
        return jnp.where(endless, np.inf, float(math.factorial(order)) * total)

    def _pgf(self, z: Array) -> Array:
        states = jnp.arange(self.level + 1, dtype=z.dtype)
        powers = jnp.cumprod(jnp.full(self.level + 1, z))
        shortfall = (1 - z) * jnp.cumsum(jnp.append(1, powers[:-1]))  # 1 - z**(state + 1)
        crossing = jnp.exp(self._log_runs()[0])
        bottom = crossing + jnp.sum(jnp.exp(self._log_falls(0)) * shortfall)
        from_zero = self._renewed(crossing * powers[-1], bottom)
        discounts = powers[jnp.maximum(states - self.start, 0).astype(np.int32)]
        fallen = jnp.sum(jnp.exp(self._log_falls(self.start)) * discounts)
        return jnp.exp(self._log_direct) * discounts[-1] + fallen * from_zero

    def _powers(self) -> _Powers:
        why = "probabilities and draws multiply matrices of that order, unlike moments and the pgf"
        static_size("level", self.level, 0, MAX_MATRIX_LEVEL, why)

        def square(state: Any, _: None) -> tuple[Any, _Powers]:
            matrix, scale, visits, crossed = state
            times = lambda x: product(matrix, x)
            crossed = crossed + jnp.exp(scale) * times(crossed)
            squared = times(matrix)
            doubled = 2 * scale
            # Rows must sum to 1 - crossed, or rounding would double with every squaring.
            sure = crossed < 0.5
            total = jnp.where(sure, jnp.exp(doubled) * squared.sum(axis=1), 1.0)
            squared *= (jnp.where(sure, 1 - crossed, 1.0) / total)[:, None]
            top = lax.stop_gradient(squared.max())
            more = visits + jnp.exp(scale) * times(visits)
            following = squared / top, doubled + jnp.log(top), more, crossed
            return following, _Powers(matrix, scale, visits)

        matrix = transition_matrix(self._rule, self.level)
        zeros = jnp.zeros_like(matrix[0])
        crossed = zeros.at[-1].set(jnp.exp(self._log_steps()[1][-1]))
        start = matrix, zeros[0], zeros.at[0].set(1), crossed
        return scan(square, start, length=self.squarings)[1]

    def _at(self, powers: _Powers, k: Array) -> tuple[Array, Array, Array]:
        """The log pmf, cdf and sf at k."""
        runs = self._log_runs()
        direct = self._log_direct
        wait = jnp.maximum(k - self.level - 1, 0)
        followed = jnp.minimum(wait, 2.0 ** (self.squarings - 1))

        def advance(state: Any, power: _Powers) -> tuple[Any, None]:
            row, scale, visits, left = state
            moved = product(row, power.matrices)
            odd = left % 2 == 1
            mass = jnp.where(odd, lax.stop_gradient(moved.sum()), 1.0)
            visits += jnp.where(odd, jnp.exp(scale) * jnp.sum(row * power.visits), 0.0)
            scale += jnp.where(odd, power.scales + jnp.log(mass), 0.0)
            return (jnp.where(odd, moved / mass, row), scale, visits, jnp.floor(left / 2)), None

        row = (jnp.arange(self.level + 1, dtype=k.dtype) == self.start).astype(k.dtype)
        row, scale, visits, _ = scan(advance, (row, 0 * k, 0 * k, followed), powers)[0]
        logpmf = scale + log(row[0]) + runs[0]
        logsf = scale + log_sum(log_complement(runs), row)
        logcdf = runs[0] + log(visits + jnp.exp(scale) * row[0])
        logcdf = jnp.where(self.start > 0, log_add(direct, logcdf), logcdf)
        # The rest of the wait passes at the last hazard.
        log_odds = logpmf - logsf
        rest = wait - followed
        fade = -rest * log1p(jnp.exp(log_odds))
        logcdf = log_add(logcdf, logpmf + log(rest * exprel(fade)))
        early = k <= self.level
        first_climb = jnp.where(k == self._support()[0], direct, -np.inf)
        logpmf = jnp.where(early, first_climb, logpmf + fade)
        logsf = jnp.where(early, log_complement(direct), logsf + fade)
        return logpmf, *tails_from_smaller(jnp.where(early, direct, logcdf), logsf)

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
        falls = self._log_falls(0)
        target = self._log_runs()[0]

        def excess(log_log: Array) -> Array:
            exponents = lengths * jnp.exp(log_log)
            terms = falls + exponents + jnp.log(lengths * exprel(-exponents))
            return log_sum(terms) + log_log - target

        # Below the lower end the radius rounds to 1, as it is exactly at w2 = 0.
        target = jnp.maximum(target, -1e4)
        return jnp.exp(-jnp.exp(rising_root(excess, 0 * target - 60, 0 * target + 7)))


class OvercrossingExcursion(_Crossing):
    """Law of the number of the excursion in which the walk first exceeds `level`."""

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
        factorials = jnp.cumprod(jnp.maximum(j, 1))
        logs = log_complement(first) + (j - 1) * log_complement(later) - j * later
        return shifted_moment(jnp.where(j == 0, 1.0, factorials * jnp.exp(logs)), j[1], order)

    def _logpmf(self, k: Array) -> Array:
        first, later = self._log_crossings()
        again = log_complement(first) + (k - 2) * log_complement(later) + later
        return jnp.where(k == 1, first, again)

    def _log_tails(self, x: Array) -> Pair:
        first, later = self._log_crossings()
        fade = (x - 1) * log_complement(later)
        rare = later + jnp.log(x) < -40
        crossed = jnp.where(rare, later + log(x - 1), log_complement(jnp.where(rare, -1.0, fade)))
        fallen = log_complement(first)
        return tails_from_smaller(log_add(first, fallen + crossed), fallen + fade)

    def _pgf(self, z: Array) -> Array:
        first, later = map(jnp.exp, self._log_crossings())
        bottom = 1 - z + z * later
        again = self._renewed(z * later, bottom)
        return z * (first + (1 - first) * again)


def spectral_radius(law: OvercrossingTime) -> Array:
    """That of the walk's moves below the law's level, which is the decay rate of its tail."""
    return law._apply("_spectral_radius")
