"""The ages at which contracts renew, and how they are found in a life table."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.margins import safe_divide

# A spike is taken to have one of these multiples of the hazard of the ages around it.
_SPIKES = (2.0, 10.0)
# Log-likelihood ratios: the most that one age may count, and what a cycle needs in all.
_MOST_EVIDENCE = 12.0
_ENOUGH_EVIDENCE = 9.0
# Leavers may be recorded a period after the renewal, or give notice a period before it.
_LAGS = (0, 1, -1)
# In a shorter cycle, the periods before and after renewals are not told apart from the others.
_ROOM_FOR_NEIGHBOURS = 4


class Renewals(NamedTuple):
    """Renewals fall at the ages cycle + lag, 2 cycle + lag, ... A cycle of 1 stands for none."""

    cycle: Array
    lag: Array

    def counts(self, after: Array, up_to: Array) -> Array:
        """Count the renewals among these ages, the periods just before one, and those just after.

        The three counts are on a new last axis.
        """

        def among(offset: int, least_cycle: int) -> Array:
            so_far = lambda age: jnp.floor((age - self.lag - offset) / self.cycle).clip(0)
            return jnp.where(self.cycle >= least_cycle, so_far(up_to) - so_far(after), 0)

        kinds = among(0, 2), among(-1, _ROOM_FOR_NEIGHBOURS), among(1, _ROOM_FOR_NEIGHBOURS)
        return jnp.stack(kinds, axis=-1)

    @classmethod
    def found(cls, events: Array, at_risk: Array, cycle: Array, year: int) -> Self:
        """Search counts by age. A `cycle` above 0 is known, and only its lag is looked for.

        A cycle needs two spikes, or one if it is a `year` long. Its ages without one count
        against it, so the end of a promotion is not taken for a contract.
        """
        ages = jnp.arange(len(events), dtype=events.dtype)
        evidence = _evidence_of_spikes(events, at_risk)

        def total_evidence(length: Array, lag: Array) -> Array:
            renewing = cls(length, lag).counts(ages - 1, ages)[:, 0]
            spikes = jnp.sum(renewing * (evidence > 0))
            possible = (spikes >= 2) | (length == year) | (cycle > 0)
            possible &= (lag == 0) | (length >= _ROOM_FOR_NEIGHBOURS)
            # Where a lag gains nothing, the whole multiples and the year are preferred.
            preference = 0.5 * (length == year) - jnp.abs(lag)
            return jnp.where(possible, renewing @ evidence + preference, -np.inf)

        lengths = jnp.where(cycle > 0, cycle, ages.clip(1))
        lags = jnp.asarray(_LAGS, ages.dtype)
        totals = jax.vmap(jax.vmap(total_evidence, (None, 0)), (0, None))(lengths, lags)
        length, lag = jnp.unravel_index(jnp.argmax(totals), totals.shape)
        shown = totals.max() >= _ENOUGH_EVIDENCE
        return cls(jnp.where(shown, lengths[length], cycle.clip(1)), jnp.where(shown, lags[lag], 0))


def _neighbours_of(values: Array) -> Array:
    """The sum over the two ages on either side. Age 0, the period of joining, is left out."""
    padded = jnp.pad(values.at[0].set(0), 2)
    return padded[:-4] + padded[1:-3] + padded[3:-1] + padded[4:]


def _evidence_of_spikes(events: Array, at_risk: Array) -> Array:
    """For each age, the log-likelihood ratio of a spike against none."""
    # Given the m events at an age and its neighbours, the d at the age itself are binomial, with
    # the age's share p of those at risk. An x-fold spike has the ratio x**d / (1 + (x - 1) p)**m.
    nearby_events = events + _neighbours_of(events)
    share = safe_divide(at_risk, at_risk + _neighbours_of(at_risk))
    ratios = [events * math.log(x) - nearby_events * jnp.log1p((x - 1) * share) for x in _SPIKES]
    evidence = jnp.logaddexp(*ratios) - math.log(2)
    # The first period often stands out by itself.
    return evidence.clip(-_MOST_EVIDENCE, _MOST_EVIDENCE).at[:2].set(0)
