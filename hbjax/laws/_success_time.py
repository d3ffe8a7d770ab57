"""The time of the l-th success, and the failures before it."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._checks import largest, round_up
from hbjax._parametric import Condition, whole
from hbjax.laws._count import HarmonicCount, IndependentCount, PowerCount
from hbjax.laws._discrete import DiscreteLaw, tails_from_logsf
from hbjax.laws._failure_moments import failure_moments, shifted_moment
from hbjax.laws._recursion import count_rows
from hbjax.laws._rules import HarmonicRule, PowerRule, SpeciesRule
from hbjax.laws._search import first_true
from hbjax.laws._skipping import MAX_SUCCESSES, run_until
from hbjax.laws._tabulated import TabulatedLaw
from hbjax.special._elementary import epsilon, log_share, log_sum
from hbjax.special._quadrature import farthest, summation_rule
from hbjax.special._series import whole_power


class SuccessTime(DiscreteLaw, HarmonicRule):
    """Law of `least` plus the failures before success l: the success's trial if `least` is l.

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

    def _support(self) -> tuple[Any, Any]:
        return self.least, np.inf

    def _bound(self) -> int:
        if self.most is None:
            raise TypeError("l sets the length of a recursion here, so it must be static under jit")
        if self.most > MAX_SUCCESSES:
            raise ValueError(
                f"l is above the limit of {MAX_SUCCESSES:,}: this takes a step for each success"
            )
        return self.most

    def _failure_moments(self, order: int) -> tuple[Array, Array]:
        alpha = getattr(self, "alpha", jnp.zeros_like(self.w1))
        w2 = self.w2 + getattr(self, "offset", 0)
        return failure_moments(self.w1, w2, alpha, self.l, self._bound(), order)

    def _factorial_moment(self, order: int) -> Array:
        return shifted_moment(self._failure_moments(order)[0], self.least, order)

    def _var(self) -> Array:
        return self._failure_moments(1)[1]

    def _ready_to_draw(self) -> Self:
        if self.most is not None:
            self._bound()
        return self

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        law, zero = self._broadcast(shape), jnp.zeros(shape, self._dtype)
        return run_until(law, key, zero, zero, np.inf, law.l)[0] - law.l + law.least


class _FromCounts(SuccessTime):
    """K_l > n exactly when S_n < l, so the probabilities are those of a count."""

    def _count(self, n: Array) -> IndependentCount:
        raise NotImplementedError

    def _log_tails_at(self, trials: Array) -> tuple[Array, Array]:
        count = self._count(trials)
        if self.most == 1:
            return tails_from_logsf(count._log_none())
        logsf, logcdf = count._log_tails(self.l - 1)
        return logcdf, logsf

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._log_tails_at(x - self.least + self.l)

    def _logpmf(self, k: Array) -> Array:
        before = k - self.least + (self.l - 1)
        count = self._count(before)
        earlier = count._log_none() if self.most == 1 else count._logpmf(self.l - 1)
        return earlier + log_share(*self._odds(before))


class HarmonicSuccessTime(_FromCounts):
    """A success time of harmonic trials, or the failures before it."""

    _leaves = ("w1", "w2", "l", "least")
    _block = 256

    def _count(self, n: Array) -> HarmonicCount:
        return HarmonicCount._make(w1=self.w1, w2=self.w2, n=n)


class PowerSuccessTime(_FromCounts, PowerRule):
    """A success time of power trials, or the failures before it. It may be infinite."""

    _leaves = ("w1", "w2", "power", "offset", "l", "least")

    @property
    def _block(self) -> int:  # type: ignore[override]
        return 256 if self.most == 1 else 4

    def _count(self, n: Array) -> PowerCount:
        return PowerCount._make(w1=self.w1, w2=self.w2, power=self.power, offset=self.offset, n=n)

    def _log_escape(self) -> Array:
        law = self._replace(power=jnp.where(self.power > 1, self.power, 2.0))
        return jnp.where(
            self.power > 1, law._log_tails_at(jnp.full_like(self.l, np.inf))[1], -np.inf
        )

    def _reach(self, order: int) -> Array:
        """A number of trials past which, by Chernoff's bound, nothing adds to a moment."""
        law = lax.stop_gradient(self)

        def margin(doublings: Array) -> Array:
            mean = law._count(jnp.exp2(doublings))._mean()
            needed = 5 - np.log(epsilon(mean)).item() + (order + 1) * doublings * 0.7
            exponent = mean - (law.l - 1) * (1 + jnp.log(mean / jnp.maximum(law.l - 1, 1)))
            return jnp.where(mean > law.l, exponent - needed, -1.0)

        top = np.log2(farthest(law.l)).item() // 1
        return jnp.exp2(first_true(margin, jnp.zeros_like(law.l), jnp.full_like(law.l, top)))

    def _light_moment(
        self, order: int, of: Callable[[Array, Array], Array], at_one: Array
    ) -> Array:
        """`of(values, their masses)` for power < 1, `at_one` for power = 1, and else infinity."""
        law = self._replace(power=jnp.where(self.power < 1, self.power, 0.5))
        failures, weights = summation_rule(jnp.full_like(self.l, np.inf), law._reach(order))
        masses = weights * jnp.exp(jax.vmap(law._logpmf)(self.least + failures))
        light = of(jnp.where(masses == 0, 0.0, self.least + failures), masses)
        sure = (self.w2 == 0) & (self.offset == 0) & (self.l == 1)
        return jnp.where(self.power < 1, light, jnp.where((self.power == 1) | sure, at_one, np.inf))

    def _factorial_moment(self, order: int) -> Array:
        def moment(values: Array, masses: Array) -> Array:
            for j in range(order):
                masses = masses * (values - j)
            return masses.sum()

        return self._light_moment(order, moment, super()._factorial_moment(order))

    def _var(self) -> Array:
        def variance(values: Array, masses: Array) -> Array:
            deviation = values - jnp.sum(masses * values)
            return jnp.sum(masses * deviation * deviation)

        return self._light_moment(2, variance, super()._var())


class SpeciesSuccessTime(SuccessTime, TabulatedLaw, SpeciesRule):
    """The draw that finds species l, or the draws before it that find nothing new.

    Moments and draws have no limit. Probabilities come from a recursion of `size` steps: up to
    2**22 for a concrete point, and 2**17 for a traced one, a quantile or the pgf, past which
    those give NaN.
    """

    _leaves = ("w1", "w2", "alpha", "l", "least")
    _static = ("most", "size")
    size: int

    _LONGEST, _DEFAULT, _MAX_WORK = 2**22, 2**17, 2**31

    def _sized_for(self, points: Any) -> Self:
        top = None if points is None else largest(points)
        if top is not None and top > self._LONGEST:
            raise ValueError(
                f"k is {top:,.0f}, above the limit of {self._LONGEST:,}: the recursion "
                "visits every trial"
            )
        size = self._DEFAULT if top is None else max(round_up(top + 1), 64)
        if (size + self._bound()) * self._bound() > self._MAX_WORK:
            raise ValueError(
                f"l times k is above the limit of {self._MAX_WORK:,}: the recursion "
                "visits every pair"
            )
        return self._replace(size=size)

    def _past_table(self) -> float:
        return np.nan

    def _table(self) -> tuple[Array, Array]:
        """The table counts failures, whatever `least` is."""
        most = self._bound()
        k, last = jnp.arange(most, dtype=self.l.dtype), jnp.nan_to_num(self.l - 1).astype(np.int32)

        def keep(row: Array) -> tuple[Array, Array]:
            return row[last], log_sum(row, (k < self.l).astype(row.dtype))

        one_short, short = count_rows(self, self.size + most - 1, most, keep)
        before = jnp.arange(self.size, dtype=k.dtype) + (self.l - 1)
        table = lax.dynamic_slice_in_dim(one_short, last, self.size) + log_share(
            *self._odds(before, self.l - 1)
        )
        return table, short[last + self.size]

    def _look_up(self, table: Array, k: Array, past: Array | float) -> Array:
        return super()._look_up(table, k - self.least, past)

    def _pgf(self, z: Array) -> Array:
        left = self._table()[1] + self.size * jnp.log(jnp.abs(lax.stop_gradient(z)))
        total = TabulatedLaw._pgf(self, z) * whole_power(z, self.least)
        total = jnp.where(left < np.log(1e3 * epsilon(z)).item(), total, np.nan)
        return jnp.where(z == 1, self._pgf_at_one(z), total)
