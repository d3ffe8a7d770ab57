"""The number of successes in a user's trials."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import static_size
from hbjax._core.types import Arrays, Curve, Numbers, Pair
from hbjax._numerics.elementary import log_add
from hbjax._numerics.random import exponential_at, happens, rarer_chance, uniform_at
from hbjax._parametric import as_type, cores_of, is_valid, vmap_members
from hbjax._runtime import Cost, for_each, fori_loop, on_host, scan
from hbjax.laws._algorithms.recursion import count_row, expected_terms
from hbjax.laws._custom.rule import LONGEST_TABLE, CustomRule, WithCustomRule
from hbjax.laws._discrete import Count
from hbjax.laws._tabulated import FiniteLaw


class _SizedCount(FiniteLaw, Count, WithCustomRule):
    """Law of the successes in n trials, of which there are at most `size`."""

    _leaves = (*WithCustomRule._leaves, "n")
    _static = ("kind", "size")
    size: int
    _needs_no_table: ClassVar[str]  # what still works, for the error when n is too large

    @property
    def _block(self) -> int | None:  # type: ignore[override]
        return self._members_at_once(self.size)

    @property
    def _table_work(self) -> int:
        return self.size**2 if self.size <= LONGEST_TABLE else self.size

    def _sized_for(self, points: Numbers | None) -> Self:
        why = f"the recursion takes its square in steps; {self._needs_no_table} do not"
        static_size("n, rounded up,", self.size, 0, LONGEST_TABLE, why)
        return self

    def _ready_to_draw(self) -> Self:
        return self


class CustomCount(_SizedCount):
    """Law of the successes in a user's trials, when those are independent."""

    _needs_no_table = "the mean, variance and draws"

    def _within(self, index: Array) -> Pair:
        """The log-chances of success and failure at an index. Past trial n, failure is sure."""
        success, failure = self._rule.log_chances(jnp.clip(index, 0, jnp.maximum(self.n - 1, 0)))
        return jnp.where(index < self.n, success, -np.inf), jnp.where(index < self.n, failure, 0.0)

    def _all_trials(self) -> Pair:
        return self._within(jnp.arange(self.size, dtype=self._dtype))

    def _table(self) -> Pair:
        def one_more(row: Array, log_chances: Arrays) -> tuple[Array, None]:
            log_success, log_failure = log_chances
            risen = jnp.pad(row[:-1] + log_success, (1, 0), constant_values=-np.inf)
            return log_add(row + log_failure, risen), None

        impossible = jnp.full(self.size + 1, -np.inf, self._dtype)
        table, _ = scan(one_more, impossible.at[0].set(0), self._all_trials())
        return table, impossible[0]

    def _mean(self) -> Array:
        return jnp.exp(self._all_trials()[0]).sum()

    def _var(self) -> Array:
        log_success, log_failure = self._all_trials()
        return jnp.exp(jnp.add(log_success, log_failure)).sum()

    def _factorial_moment(self, order: int) -> Array:
        if order == 1:
            return self._mean()
        return FiniteLaw._factorial_moment(self._sized_for(None), order)

    def _draw(self, seeds: Pair) -> Array:
        shape = seeds[0].shape
        log_failure = lambda law, index: law._within(index)[1]

        def one_more(i: Array, count: Array) -> Array:
            # An exponential draw is below -log(failure) with the chance of success.
            hazard = -vmap_members(self, log_failure, i.astype(count.dtype))
            hazard = jnp.broadcast_to(hazard, shape)
            success = exponential_at(seeds, i.astype(np.uint32), count.dtype) < hazard
            return jnp.where(jnp.isnan(hazard), hazard, jnp.where(success, count + 1, count))

        return fori_loop(0, self.size, one_more, jnp.zeros(shape, self._dtype))


class ChainCount(_SizedCount):
    """Law of the successes in a user's chain, where a chance depends on the successes so far.

    Even its moments need the recursion.
    """

    _needs_no_table = "draws"

    def _apply(self, method: str, *options: Hashable, **points: Numbers) -> Any:
        return _SizedCount._apply(self._sized_for(None), method, *options, **points)

    def mean(self) -> Array:
        """The expected number of successes.

        One pass over the trials serves all the n of a model.

        Returns:
            The mean of each member of the batch.

        Example:
            >>> import hbjax as hb
            >>> class Urn(hb.CustomTrials):
            ...     a: hb.Positive
            ...
            ...     def probability(self, m, k):
            ...         return (self.a + k) / (2 * self.a + m - 1)
            >>> Urn(1.0).count([2, 4]).mean().round(4).tolist()  # n / 2, by symmetry
            [1.0, 2.0]
        """
        size = self._sized_for(None).size
        rule = self._rule
        members = as_type(rule, self._dtype), on_host(self.n).max(initial=0)
        cost = Cost(member=size**2)
        return self._checked(
            for_each(_mean_in, (size,), members, self.n, cores=cores_of(rule), cost=cost)
        )

    def _table(self) -> Pair:
        return count_row(self._rule, self.n, self.size), jnp.full_like(self.n, -np.inf)

    def _expect(self, fn: Curve) -> Array:
        # Only the law itself is wanted of the recursion, so its terms are 0.
        masses = expected_terms(self._rule, lambda index, *_: 0 * index, self.n, self.size)[0]
        values = fn(jnp.arange(len(masses), dtype=masses.dtype))
        return jnp.sum(masses * jnp.where(masses == 0, 0.0, values)) / masses.sum()

    def _draw(self, seeds: Pair) -> Array:
        def of_member(law: ChainCount, *seed: Array) -> Array:
            def one_more(i: Array, count: Array) -> Array:
                index = i.astype(count.dtype)
                chance = rarer_chance(*law._rule.odds(index, count))
                success = happens(uniform_at(seed, i.astype(np.uint32), count.dtype), chance)
                following = jnp.where(jnp.isnan(chance), chance, count + success)
                return jnp.where(index < law.n, following, count)

            return fori_loop(0, law.size, one_more, jnp.zeros_like(law.n))

        return vmap_members(self, of_member, *seeds)


def _mean_in(size: int, members: tuple[CustomRule, Array], n: Array) -> Array:
    """E S_n is the sum of the chances of success that the first n trials are expected to have."""
    rule, longest = members

    def expected_chance(index: Array, k: Array, masses: Array) -> Array:
        return jnp.sum(masses * rule.chances(index, k)[0]) / masses.sum()

    _, chances = expected_terms(rule, expected_chance, longest, size)
    means = jnp.pad(jnp.cumsum(chances), (1, 0))
    return jnp.where(is_valid(rule), means[n.astype(np.int32)], np.nan)
