"""What a sample says of its subsamples and its population, with no model.

The formulas are the same for n draws and for n units, such as plots. A species' frequency j is the
number of them that hold it.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.gamma import log_rising_ratio


class Tally(NamedTuple):
    """One sample, with a row for each frequency. Empty rows have no species."""

    size: Array  # n
    frequency: Array  # j
    species: Array  # f_j, how many have that frequency

    @property
    def total(self) -> Array:
        """U, the sum of all species' frequencies. It is n for draws, less any that were missed."""
        return (self.frequency * self.species).sum(axis=-1)

    def seen(self, times: int) -> Array:
        """The number of species that have this frequency."""
        return (self.species * (self.frequency == times)).sum(axis=-1)


def log_absent(n: Array, frequency: Array, size: Array, quick: bool = False) -> Array:
    """log C(n - j, m) / C(n, m): the chance that m of n miss a species of the frequency j."""
    spare = n - size - frequency + 1
    logs = log_rising_ratio(*jnp.broadcast_arrays(jnp.maximum(spare, 1), size, frequency), quick)
    return jnp.where(spare < 1, -np.inf, logs)


def rarefied(tally: Tally, size: Array) -> Array:
    """The species expected in a subsample of this size (Hurlbert 1971)."""
    found = -jnp.sum(tally.species * jnp.expm1(log_absent(tally.size, tally.frequency, size)))
    return jnp.where(size <= tally.size, found + 0.0, np.nan)


def rarefied_influence(tally: Tally, size: Array) -> Array:
    """For each row, what `rarefied` loses if one sighting of such a species is left out.

    It loses the subsamples in which that sighting alone stood for its species.
    """
    rest = tally.size - 1
    size = jnp.minimum(size, rest)
    others = jnp.maximum(tally.frequency - 1, 0)
    return jnp.exp(log_absent(rest, others, size)) * size / jnp.maximum(rest - others, 1)


def unseen_share(xp: ModuleType, n: Array, total: Array, once: Array, twice: Array) -> Array:
    """1 minus the coverage, from the species seen once and twice (Chao and Jost 2012)."""
    # Without doubletons, the unseen species are Chao's bias-corrected f1 (f1 - 1) / 2.
    unseen = xp.where(twice > 0, once**2 / xp.maximum(twice, 1), once * (once - 1)) * (n - 1) / 2
    return once / total * unseen / xp.maximum(unseen + once, 1)
