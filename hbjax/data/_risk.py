"""Who was at risk in each period: the table behind a Kaplan-Meier curve."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hbjax._numerics.grid import suffix_sums
from hbjax.data._exposure import snap


class RiskTable(NamedTuple):
    """One data set's rows by rising time. The first is period 0, and spare ones come last.

    Those at risk in a row were at risk in every period since the row before.
    """

    time: Array  # spare rows repeat the last period observed
    at_risk: Array
    events: Array
    censored: Array  # last seen waiting, after this period
    active: Array  # those of them who are not known to have left in the period after

    @classmethod
    def of(cls, time: Array, at_risk: Array, events: Array, censored: Array, active: Array) -> Self:
        last = jnp.max(jnp.where(at_risk > 0, time, 0))
        return cls(jnp.minimum(time, last), at_risk, events, censored, active)

    @classmethod
    def of_rows(
        cls, times: Array, events: Array, censored: Array, entered: Array, gone: Array
    ) -> Self:
        """From rows in any order, which may repeat a time.

        The period after each also gets a row, since fewer may be at risk from then on.
        """
        from_0 = jnp.pad(times, (1, 0))
        wanted = jnp.append(from_0, from_0 + 1)
        distinct = jnp.unique(wanted, size=len(wanted), fill_value=wanted.max())
        slots = jnp.searchsorted(distinct, times)
        merged = lambda counts: jnp.zeros_like(distinct).at[slots].add(counts)
        active = merged(jnp.maximum(censored - gone, 0))
        events, censored, entered = map(merged, (events, censored, entered))
        absent = entered + suffix_sums(entered)
        staying = snap(censored + suffix_sums(events + censored) - absent, 4 * absent)
        at_risk = (events + jnp.maximum(staying, 0)).at[0].set(0)
        return cls.of(distinct, at_risk, events, censored, active)

    @property
    def hazard(self) -> Array:
        return self.events / jnp.where(self.at_risk > 0, self.at_risk, 1)

    def up_to(self, period: Array) -> Self:
        """With nobody at risk after this period."""
        kept = lambda counts: jnp.where(self.time <= period, counts, 0)
        return self._replace(at_risk=kept(self.at_risk), events=kept(self.events))

    def row(self, period: Array) -> Array:
        """The last row at or before each period."""
        return jnp.searchsorted(self.time, period, side="right") - 1
