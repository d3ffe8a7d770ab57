"""Hill numbers of each order, in a subsample and in the population.

Of n draws or units, a species is in the share p. With u = sum(p), which is 1 for draws, the number
of order q is (sum(p**q) / u**q) ** (1 / (1 - q)). The estimates are those of Chao et al. (2014) and
of Chao and Jost (2015), as iNEXT has them.

Each kind of order is a class with three methods: `within` for a subsample, `population`, and
`beyond` for a size m past the sample's n.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Curve, Pair
from hbjax._numerics.elementary import epsilon, log, log1p
from hbjax._numerics.gamma import difference, log_rising_ratio
from hbjax._numerics.hypergeometric import hypergeometric_rule
from hbjax._numerics.margins import safe_divide
from hbjax._numerics.quadrature import summation_rule
from hbjax._results import Figures
from hbjax._runtime import hosted
from hbjax.data import Tally

HIGHEST_ORDER = 16
# The series over the unseen species is summed until its terms have fallen by e to this power.
_TAIL_REACH = 40
_TAIL_PANELS = 8
# At this many times eps**(1 / 3) from the order 1, rounding and interpolating cost about the same.
_NEAR_SHANNON = 6


class LogNumber(NamedTuple):
    """The logarithm of a Hill number of one sample."""

    value: Array
    influence: Array  # for each row, what it loses with one sighting of such a species
    step: Array  # what it gains from the last draw or unit of a subsample


class _Sum(NamedTuple):
    """The sum of a function of p over the species, with the fields of `LogNumber`."""

    value: Array
    influence: Array
    step: Array


def _log_number(of_sums: Callable[[Array, Array], Array], total: _Sum, tally: Tally) -> LogNumber:
    """From the sum over the species to the logarithm of the number, by the chain rule.

    `of_sums` takes the sum and u, to which each sighting adds 1 / n.
    """
    u = tally.total / tally.size
    value, (by_total, by_u) = jax.value_and_grad(of_sums, (0, 1))(total.value, u)
    # The last step is taken in full, since it is large in a small subsample.
    before = of_sums(total.value - total.step, u)
    small = jnp.abs(by_total * total.step) < epsilon(u) ** 0.5
    step = jnp.where(small, by_total * total.step, value - before)
    return LogNumber(value, by_total * total.influence + by_u / tally.size, step)


def _over_subsamples(tally: Tally, size: Array, terms: Callable[[Array], Pair]) -> _Sum:
    """The mean of the sum of g(k / m) over all subsamples of m, where a species is seen k times.

    `terms(k)` gives g(k / m), and its rise from k - 1. The step is that of the counts alone: the
    shares are still of m after one is left out.
    """
    counts, weights = hypergeometric_rule(tally.size, tally.frequency, size)
    value, rise = terms(jnp.maximum(counts, 1))

    def mean(values: Array) -> Array:
        return jnp.sum(weights * jnp.where(counts > 0, values, 0), axis=0) / weights.sum(axis=0)

    # A given sighting is among the k with the chance k / j, and the one left out with k / m.
    rises = mean(counts * rise)
    influence = safe_divide(rises, tally.frequency)
    step = jnp.sum(tally.species * rises) / size
    return _Sum(jnp.sum(tally.species * mean(value)), influence, step)


def _log_rescaling(size: Array) -> Array:
    """log(m / (m - 1)), by which the shares grow when one of m is left out. Unused at m = 1."""
    return jnp.log1p(1 / jnp.maximum(size - 1, 1))


def _unseen_sum(tally: Tally, coefficient: Curve) -> Pair:
    """f_1 / n times the sum of `coefficient`(s) (1 - A)**(s + 1) over s >= 0, and its influence.

    A = 2 f_2 / ((n - 1) f_1 + 2 f_2) is the share p of a singleton. Without doubletons, one
    singleton is taken for a doubleton.
    """
    n = tally.size
    once = tally.seen(1)
    twice = tally.seen(2)
    moved = (twice == 0) * 1.0

    def odds_of(once: Array, twice: Array) -> Array:
        """(1 - A) / A."""
        return jnp.maximum((n - 1) * (once - moved) / (2 * (twice + moved)), epsilon(n) ** 2)

    reach = _TAIL_REACH * (1 + odds_of(once, twice))
    nodes, weights = summation_rule(jnp.full_like(n, np.inf), reach, _TAIL_PANELS)
    weights *= coefficient(nodes)

    def total(once: Array, twice: Array) -> Array:
        powers = jnp.exp(-(nodes + 1) * log1p(1 / odds_of(once, twice)))  # (1 - A)**(s + 1)
        return once / n * jnp.sum(weights * powers)

    value, (by_once, by_twice) = jax.value_and_grad(total, (0, 1))(once, twice)
    # A sighting makes a singleton, or turns one into a doubleton, or takes a doubleton away.
    changes = by_once, by_twice - by_once, -by_twice
    return value, jnp.select([tally.frequency == j for j in (1, 2, 3)], changes, 0)


def _log_fewer(k: Array) -> Array:
    """log((k - 1) / k), but 0 at k = 1, where its callers multiply it by 0 or replace it."""
    return log1p(jnp.where(k > 1, -1 / k, 0), quick=True)


def _approach(observed: Array, population: Array, rate: Array, more: Array) -> Array:
    """Each further draw or unit closes the share `rate` of the gap to the population's number."""
    closed = -jnp.expm1(more * jnp.log1p(-rate))
    return observed + jnp.where(closed > 0, closed * (population - observed), 0)


@dataclasses.dataclass(frozen=True)
class Shannon:
    """The order 1, which is the exponential of the entropy: g(p) = -p log p."""

    @staticmethod
    def _of_sums(total: Array, u: Array) -> Array:
        return total / u + jnp.log(u)

    def within(self, tally: Tally, q: Array, size: Array) -> LogNumber:
        def terms(k: Array) -> Pair:
            log_share = log(k / size, quick=True)
            return -k / size * log_share, ((k - 1) * _log_fewer(k) - log_share) / size

        total = _over_subsamples(tally, size, terms)
        # With c = m / (m - 1), g(c p) = c g(p) - c p log c.
        log_c = _log_rescaling(size)
        step = total.step - jnp.expm1(log_c) * (total.value - total.step)
        step += log_c * tally.total / tally.size
        return _log_number(self._of_sums, total._replace(step=step), tally)

    def population(self, tally: Tally, q: Array) -> LogNumber:
        """A species seen j times adds (j / n) (psi(n) - psi(j))."""
        n = tally.size
        j = jnp.maximum(tally.frequency, 1)
        harmonic = difference(1, j, n - j)
        unseen, unseen_influence = _unseen_sum(tally, lambda s: 1 / (n + s))
        value = jnp.sum(tally.species * j / n * harmonic) + unseen
        influence = (harmonic - (j > 1)) / n + unseen_influence
        return _log_number(self._of_sums, _Sum(value, influence, 0 * value), tally)

    def beyond(self, observed: Array, population: Array, rate: Array, n: Array, m: Array) -> Array:
        return _approach(observed, population, rate, m - n)


@dataclasses.dataclass(frozen=True)
class Simpson:
    """The order 2, whose sum of p**2 has a closed form at every size."""

    @staticmethod
    def _of_sums(total: Array, u: Array) -> Array:
        return 2 * jnp.log(u) - jnp.log(total)

    def within(self, tally: Tally, q: Array, size: Array) -> LogNumber:
        """The mean is P + (u - P) / m, where P = sum(j (j - 1)) / (n (n - 1))."""
        n, j, species = tally
        pairs = jnp.sum(species * j / n * (j - 1) / (n - 1))
        others = jnp.sum(species * j / n * (n - j) / (n - 1))  # u - P
        influence = 2 * (j - 1) / n / (n - 1) * (1 - 1 / size) + 1 / n / size
        step = -others / size / jnp.maximum(size - 1, 1)
        return _log_number(self._of_sums, _Sum(pairs + others / size, influence, step), tally)

    def population(self, tally: Tally, q: Array) -> LogNumber:
        return self.within(tally, q, jnp.full_like(q, np.inf))

    def beyond(self, observed: Array, population: Array, rate: Array, n: Array, m: Array) -> Array:
        return 1 / (n / m / observed + (1 - n / m) / population)


@dataclasses.dataclass(frozen=True)
class Power:
    """Any other order above 0: g(p) = (p / unit)**q, where the unit keeps it from underflow."""

    @staticmethod
    def _of_sums(q: Array, unit: Array) -> Callable[[Array, Array], Array]:
        return lambda total, u: (jnp.log(total) + q * jnp.log(unit / u)) / (1 - q)

    def within(self, tally: Tally, q: Array, size: Array) -> LogNumber:
        unit = jnp.maximum(tally.frequency.max() / tally.size, 1 / size)

        def terms(k: Array) -> Pair:
            value = jnp.exp(q * log(k / size / unit, quick=True))
            return value, value * jnp.where(k > 1, -jnp.expm1(q * _log_fewer(k)), 1)

        total = _over_subsamples(tally, size, terms)
        # With c = m / (m - 1), g(c p) = c**q g(p).
        step = total.step - jnp.expm1(q * _log_rescaling(size)) * (total.value - total.step)
        return _log_number(self._of_sums(q, unit), total._replace(step=step), tally)

    def population(self, tally: Tally, q: Array) -> LogNumber:
        """A species seen j times adds h(j) = F(j) / F(n), where F(j) = j! / Gamma(j - q + 1)."""
        n = tally.size
        unit = tally.frequency.max() / n

        def falling(j: Array) -> Pair:
            """F(j) as a logarithm and a factor. The shift keeps Gamma off its poles."""
            shifted = jnp.stack([j + shift for shift in range(1, HIGHEST_ORDER + 1)], axis=-1)
            return difference(0, j + HIGHEST_ORDER + 1 - q, q), jnp.prod(1 - q / shifted, axis=-1)

        def h(j: Array) -> Array:
            log_top, top = falling(j)
            log_bottom, bottom = falling(n)
            return jnp.exp(log_top - log_bottom - q * jnp.log(unit)) * top / bottom

        j = jnp.maximum(tally.frequency, 1)
        seen = h(j)
        # The unseen add the terms (1 - q) h(1) [n + 1 - q]_s / [n + 1]_s.
        first = (1 - q) * h(jnp.ones_like(n))
        coefficient = lambda s: first * jnp.exp(log_rising_ratio(n + 1 - q + 0 * s, q + 0 * s, s))
        unseen, unseen_influence = _unseen_sum(tally, coefficient)
        value = jnp.sum(tally.species * seen) + unseen
        influence = seen * jnp.where(j > 1, q / j, 1) + unseen_influence
        return _log_number(self._of_sums(q, unit), _Sum(value, influence, 0 * value), tally)

    def beyond(self, observed: Array, population: Array, rate: Array, n: Array, m: Array) -> Array:
        return _approach(observed, population, rate, m - n)


Order: TypeAlias = Shannon | Simpson | Power


def order_of(q: float) -> Order:
    """The formulas for an order above 0."""
    if q == 1:
        return Shannon()
    return Simpson() if q == 2 else Power()


def around_shannon(of_order: Callable[[float], Figures], q: float, dtype: np.dtype) -> Figures:
    """`of_order(q)`; but near 1, where the general formula cancels, it is interpolated."""
    near = _NEAR_SHANNON * float(np.finfo(dtype).eps) ** (1 / 3)
    share = abs(q - 1) / near
    if not 0 < share < 1:
        return of_order(q)

    def between(xp: ModuleType, at_1: Figures, at_edge: Figures) -> Figures:
        pairs = zip(at_1[:3], at_edge[:3], strict=True)
        estimate, lower, upper = ((1 - share) * a + share * b for a, b in pairs)
        return at_edge._replace(estimate=estimate, lower=lower, upper=upper)

    return hosted(between)(of_order(1), of_order(1 + near if q > 1 else 1 - near))
