"""The time of the l-th success, and the failures before it."""

from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import largest, round_up, static_size
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.derivatives import with_slopes_of
from hbjax._numerics.elementary import epsilon, log1p, log_sum
from hbjax._numerics.grid import Grid
from hbjax._numerics.series import annuity, whole_power
from hbjax._parametric import Condition, for_each_member, whole
from hbjax._runtime import Cost
from hbjax.laws._algorithms.failure_moments import failure_moments, shifted_moment
from hbjax.laws._algorithms.recursion import count_rows, log_then
from hbjax.laws._algorithms.skipping import MAX_SUCCESSES
from hbjax.laws._base import across_edge
from hbjax.laws._count import HarmonicCount, IndependentCount
from hbjax.laws._long_sums import LongWait
from hbjax.laws._power_count import PowerCount
from hbjax.laws._ruled import Ruled, WithDiscount, WithPower, WithWeights
from hbjax.laws._tabulated import TabulatedLaw
from hbjax.laws._wait import TabulatedWait, Wait

# The grid of a discounted sum has this many exact trials.
_HEAD = 256
# Panels of this width in log m follow a hazard that falls with a power of 40, to 13 digits.
_WIDTH = 0.125
# This many reach far enough for any rate from 0.3% up, so that those rates share a program.
_FEWEST_PANELS = 32
# Over more periods the grid would be too large to hold for each member.
_LONGEST_GRID = 1e15


class SuccessTime(Wait, Ruled):
    """Law of `least` plus the number of failures before success number l.

    With `least` = l this is the trial of that success, and with `least` = 0 the failures alone.
    `most` is the largest l of the batch, or None if l was traced.
    """

    _static: ClassVar[tuple[str, ...]] = ("most",)
    l: Array
    least: Array
    most: int | None

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield whole("l", self.l, 1)
        yield whole("least", self.least)

    def _support(self) -> tuple[Operand, Operand]:
        return self.least, np.inf

    def _bound(self) -> int:
        """The largest l of the batch, as the static length of a loop."""
        if self.most is None:
            raise TypeError("l sets the length of a recursion here, so it must be static under jit")
        return static_size("l", self.most, 0, MAX_SUCCESSES, "each takes a step")

    def _ready_to_draw(self) -> Self:
        if self.most is not None:
            self._bound()
        return self


class _WeightedSuccessTime(SuccessTime, WithWeights):
    """A success time under a rule with weights, whose moments come from one recursion."""

    def _failure_moments(self, order: int) -> Pair:
        """The failures' factorial moments up to this order, and their variance."""
        alpha = getattr(self, "alpha", jnp.zeros_like(self.w1))
        w2 = self.w2 + getattr(self, "offset", 0)
        return failure_moments(self.w1, w2, alpha, self.l, self._bound(), order)

    def _factorial_moment(self, order: int) -> Array:
        return shifted_moment(self._failure_moments(order)[0], self.least, order)

    def _var(self) -> Array:
        return self._failure_moments(1)[1]

    def _draw(self, seeds: Pair) -> Array:
        trials = self._run_until(seeds, np.inf, self.l)[0]
        return trials - jnp.broadcast_to(self.l - self.least, trials.shape)


class _FromCounts(_WeightedSuccessTime):
    """A success time with the probabilities of a count: K_l > n exactly when S_n < l."""

    def _count(self, n: Array) -> IndependentCount:
        """The law of the successes in the first n trials."""
        raise NotImplementedError

    def _log_tails_at(self, trials: Array) -> Pair:
        """log P(K_l <= trials) and log P(K_l > trials)."""
        count = self._count(trials)
        if self.most == 1:
            return count._log_some(), count._log_none()
        logsf, logcdf = count._log_tails(self.l - 1)
        return logcdf, logsf

    def _log_tails(self, x: Array) -> Pair:
        return self._log_tails_at(x - self.least + self.l)

    def _logpmf(self, k: Array) -> Array:
        # P(K_l = n) = P(S_(n - 1) = l - 1) P(trial n succeeds)
        trials_before = k - self.least + (self.l - 1)
        count = self._count(trials_before)
        log_one_short = count._log_none() if self.most == 1 else count._logpmf(self.l - 1)
        return log_one_short + self._rule.log_chances(trials_before)[0]


class HarmonicSuccessTime(_FromCounts):
    """A success time of harmonic trials, or the failures before it."""

    _leaves = ("w1", "w2", "l", "least")
    _block = 256

    def _count(self, n: Array) -> HarmonicCount:
        return HarmonicCount._make(w1=self.w1, w2=self.w2, n=n)


class PowerSuccessTime(_FromCounts, WithPower):
    """A success time of power trials, or the failures before it. It may be infinite."""

    _leaves = ("w1", "w2", "power", "offset", "l", "least")

    @property
    def _block(self) -> int:  # type: ignore[override]
        return 256 if self.most == 1 else 4

    def _count(self, n: Array) -> PowerCount:
        return PowerCount._make(w1=self.w1, w2=self.w2, power=self.power, offset=self.offset, n=n)

    def _log_tails_at_infinity(self) -> Pair:
        # Above the power 1 the chances have a finite sum, so the successes may run out.
        may_run_out = self.power > 1
        law = self._replace(power=jnp.where(may_run_out, self.power, 2.0))
        log_finite, log_escape = law._log_tails_at(jnp.full_like(self.l, np.inf))
        return jnp.where(may_run_out, log_finite, 0.0), jnp.where(may_run_out, log_escape, -np.inf)

    def _discounted_within(self, reach: float, rate: Numbers) -> Array:
        if self.most != 1 or reach > _LONGEST_GRID:
            return super()._discounted_within(reach, rate)
        panels = round_up(max(np.log(reach / _HEAD) / _WIDTH, _FEWEST_PANELS))
        grid = Grid(_HEAD, panels, _WIDTH)
        cost = Cost(point=grid.size // 16)
        return for_each_member(self, _discounted_on, (grid,), *self._points(rate=rate), cost=cost)

    def _moment(self, order: int, log_moment: Callable[[LongWait], Array], at_one: Array) -> Array:
        """A moment of this order: summed below the power 1, `at_one` at it, and infinite above."""
        converges = (self.power < 1) | ((self.power == 1) & (self.w1 > order))

        def by_summation(law: PowerSuccessTime, power: Array) -> Array:
            fields = {name: getattr(law, name) for name in LongWait._leaves} | {"power": power}
            return jnp.exp(log_moment(LongWait._make(**fields, first=law.most == 1)))

        summed = across_edge(by_summation, self, jnp.where(converges, self.power, 0.5))
        # At w2 = 0 the very first trial succeeds, whatever the power.
        immediate = (self.w2 == 0) & (self.offset == 0) & (self.l == 1)
        cases = [self.power < 1, converges, (self.power == 1) | immediate]
        return jnp.select(cases, [summed, with_slopes_of(summed, at_one), at_one], np.inf)

    def _factorial_moment(self, order: int) -> Array:
        at_one = super()._factorial_moment(order)
        return self._moment(order, lambda wait: wait.log_factorial_moment(order), at_one)

    def _var(self) -> Array:
        return self._moment(2, LongWait.log_variance, super()._var())


def _discounted_on(grid: Grid, law: PowerSuccessTime, rate: Array) -> Array:
    """The discounted mean of a first success, from one running sum of the hazards.

    P(K > least + j) = q_0 q_1 ... q_j, where q_m is the chance of failure at index m.
    """
    decay = log1p(rate)
    j = grid.nodes(rate.dtype)
    weights = grid.runs(jnp.full(1, grid.top, rate.dtype), jnp.ones(1, rate.dtype))
    # q_0 stays out of the logarithm, since it is 0 at w2 = 0 and has a slope there.
    log_later = grid.cumulate(law._rule.log_chances(j + 1, quick=True)[1])
    later = law._rule.first_trial()[1] * jnp.sum(weights * jnp.exp(log_later - decay * j))
    return annuity(decay, law.least) + jnp.exp(-decay * law.least) * later


class RecursiveSuccessTime(SuccessTime, TabulatedWait):
    """A success time whose probabilities come from a table of `size` steps of the recursion.

    For concrete points the table is made to fit, up to `_LONGEST`. For a traced point, a quantile
    or the pgf, it has the size `_DEFAULT`, and what depends on later trials is NaN.
    """

    _static: ClassVar[tuple[str, ...]] = ("most", "size")
    size: int

    # Limits on the table's size, and on that size times l, which bound its memory and its time.
    _LONGEST = 2**22
    _DEFAULT = 2**17
    _MAX_WORK = 2**31
    _past_table = np.nan

    @property
    def _table_work(self) -> int:
        return (self.size or 0) * (self.most or 1)

    def _sized_for(self, points: Numbers | None) -> Self:
        largest_point = None if points is None else largest(points)
        static_size(
            "k", np.ceil(largest_point or 0), 0, self._LONGEST, "the recursion visits every trial"
        )
        size = self._DEFAULT if largest_point is None else max(round_up(largest_point + 1), 64)
        if (size + self._bound()) * self._bound() > self._MAX_WORK:
            fault = f"l times k is above the limit of {self._MAX_WORK:,}"
            raise ValueError(f"{fault}: the recursion visits every pair")
        return self._replace(size=size)

    def _table(self) -> Pair:
        """The log-probabilities of 0, 1, ... failures, whatever `least` is, and the mass beyond."""
        most = self._bound()
        k = jnp.arange(most, dtype=self.l.dtype)
        one_short = jnp.nan_to_num(self.l - 1).astype(np.int32)

        def keep(row: Array) -> Pair:
            """log P(S_m = l - 1) and log P(S_m < l)."""
            return row[one_short], log_sum(row, (k < self.l).astype(row.dtype))

        log_one_short, log_short = count_rows(self._rule, self.size + most - 1, most, keep)
        # P(K_l = n) = P(S_(n - 1) = l - 1) P(trial n succeeds), for n = l, l + 1, ...
        trials_before = jnp.arange(self.size, dtype=k.dtype) + (self.l - 1)
        log_success = self._rule.log_chances(trials_before, self.l - 1)[0]
        log_ready = lax.dynamic_slice_in_dim(log_one_short, one_short, self.size)
        return log_then(log_ready, log_success), log_short[one_short + self.size]

    @property
    def _origin(self) -> Array:
        return self.least

    def _look_up(self, table: Array, k: Array, past: Array | float) -> Array:
        return super()._look_up(table, k - self.least, past)

    def _pgf(self, z: Array) -> Array:
        # The terms past the table add up to at most the mass there times |z|**size.
        log_error_bound = self._table()[1] + self.size * jnp.log(jnp.abs(lax.stop_gradient(z)))
        total = TabulatedLaw._pgf(self, z) * whole_power(z, self.least)
        total = jnp.where(log_error_bound < np.log(1e3 * epsilon(z)).item(), total, np.nan)
        return jnp.where(z == 1, self._pgf_at_one(z), total)


class SpeciesSuccessTime(_WeightedSuccessTime, RecursiveSuccessTime, WithDiscount):
    """The draw that finds species l, or the draws before it that find nothing new."""

    _leaves = ("w1", "w2", "alpha", "l", "least")
