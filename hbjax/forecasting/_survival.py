"""The share still waiting: as observed up to the last period, and then by the late hazard."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Arrays, Pair
from hbjax.data import RiskTable, WaitingTimes, class_edges
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._late_hazard import LateHazard
from hbjax.forecasting._limits import added, over, wilson
from hbjax.forecasting._result import Figures

# Stands for an infinite logarithm, such as that of a share of 0.
_FAR = 1e6


def _before(values: Array, first: float) -> Array:
    return jnp.pad(values[:-1], (1, 0), constant_values=first)


def _known_from(table: RiskTable) -> Array:
    time, at_risk, events, _ = table
    unseen = (at_risk == 0) & (time > _before(time, 0))
    ended = (at_risk > 0) & (events == at_risk) & (time < time[-1])
    return jnp.max(jnp.where(unseen | ended, time, 0))


def _share_limits(table: RiskTable, share: Array, greenwood: Array, z: Array) -> Pair:
    """Wilson's, for as many subjects as would give the share its variance.

    One more event is supposed where the fewest were followed. Otherwise a stretch without
    events would seem certain, however few were seen in it.
    """
    _, at_risk, events, _ = table
    unless_none = lambda count: jnp.where(count > 0, count, np.inf)
    followed = jnp.minimum(unless_none(at_risk - events), unless_none(jnp.roll(at_risk, -1)))
    one = 1 / jnp.maximum(lax.cummin(followed), 1)
    scarcity = over(share * ((1 - one) * greenwood + one**2), 1 - share + share * one)
    # Once all have had their event, the last of them stand for that supposed one.
    ending = jnp.sum(jnp.where(share == 0, over(_before(share, 1), at_risk), 0))
    lower, upper = wilson(share, jnp.where(share > 0, scarcity, ending), z)
    return lax.cummin(lower), lax.cummin(upper)


class Survival(NamedTuple):
    """All that is known of one data set's waiting times, with limits `z` standard errors out."""

    table: RiskTable
    late: LateHazard
    z: Array
    empty: Array  # or bad
    known_from: Array  # the first age from which someone was followed in every later period
    # These have an entry for each row of the table.
    shares: Array  # Kaplan and Meier's
    limits: Pair
    greenwood: Array  # the variance of the logarithm of a share that is above 0
    interpolated: Array

    @classmethod
    def of(cls, data: WaitingTimes, z: Array) -> Self:
        table = data._risk_table()
        last = table.time[-1]
        shares = lax.cummin(jnp.cumprod(1 - table.hazard))  # the product's rounding may rise
        greenwood = jnp.cumsum(over(table.hazard, table.at_risk - table.events))
        return cls(
            table=table,
            late=LateHazard.of(data, last),
            z=z,
            empty=data._is_bad() | (last == 0),
            known_from=_known_from(table) if data._has_entries else 0 * last,
            shares=shares,
            limits=_share_limits(table, shares, greenwood, z),
            greenwood=greenwood,
            interpolated=jax.vmap(data._inside_a_span)(table.time),
        )

    @staticmethod
    def rows(data: WaitingTimes) -> int:
        """Of work for one data set. The searches of the late hazard go over its classes often."""
        return data._risk_rows + 4 * len(class_edges(data._most_trials, data._dtype))

    @property
    def correlation(self) -> Array:
        """Between the errors of the observed share and of the late hazard.

        It nears 1 if the two rest on the same events: if few subjects are left, or few events fell.
        """
        return jnp.maximum(1 - self.shares[-1], self.late.counted)

    def basis(self, extrapolated: Array | bool, unbroken: Array, otherwise: Basis) -> Array:
        basis = jnp.where(extrapolated, self.late.basis, Basis.OBSERVED)
        return jnp.where(self.empty, Basis.UNKNOWN, jnp.where(unbroken, basis, otherwise))

    def after(self, period: Array, depths: Arrays) -> Figures:
        """The share still waiting after this period, given the late hazard's `depths` up to it."""
        row = self.table.row(period)
        share, lower, upper = (x[row] for x in (self.shares, *self.limits))
        depth, least, most = (jnp.minimum(x, _FAR) for x in depths)

        def relief(ratio: Array, late: Array) -> Array:
            """By how much less than their sum the two errors reach, in the logarithm."""
            own = jnp.where(ratio > 0, -jnp.log(jnp.where(ratio > 0, ratio, 1.0)), _FAR)
            both = added(own, late, self.correlation)
            return over(2 * (1 - self.correlation) * own * late, own + late + both)

        limits = (
            lower * jnp.exp(relief(over(lower, share), most - depth) - most),
            upper * jnp.exp(-relief(over(share, upper), depth - least) - least),
        )
        lower, upper = (jnp.where(period == 0, 1.0, limit) for limit in limits)
        basis = self.basis(period > self.late.last, self.known_from == 0, Basis.PLAIN_FIT)
        skipped = (basis == Basis.OBSERVED) & self.interpolated[row]
        basis = jnp.where(skipped, Basis.INTERPOLATED, basis)
        return Figures.of(share * jnp.exp(-depth), lower, upper, basis)
