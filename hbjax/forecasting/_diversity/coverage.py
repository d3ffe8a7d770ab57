"""From a sample's size to its coverage, and back (Chao and Jost 2012).

The *deficit* is 1 minus the coverage: the share of the population that belongs to unseen species.
Between whole sizes it is interpolated.
"""

import functools
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Curve
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.margins import safe_divide
from hbjax._numerics.roots import first_true
from hbjax.data import SpeciesForm, Tally, log_absent, unseen_share


class Standard(NamedTuple):
    """The sample that a diversity is of, as far as the real one shows it."""

    size: Array
    coverage: Array
    beyond: Array  # whether it is larger than the real one, and yet finite


class Ahead(NamedTuple):
    """The sample that a diversity is of, with the forecast of what it has beyond the real one."""

    size: Array
    coverage: Array
    new_species: Array
    fewest_new: Array
    most_new: Array
    drift: Array  # the margin of the new species that comes from the model's own error
    basis: Array

    @classmethod
    def of(cls, xp: ModuleType, standard: Standard, forecast: Self | None) -> Self:
        """The `forecast` where the standard lies beyond the sample; elsewhere no new species."""
        none = xp.zeros_like(standard.size)
        within = cls(
            standard.size, standard.coverage, none, none, none, none, none.astype(np.int32)
        )
        if forecast is None:
            return within
        return jax.tree.map(lambda a, b: xp.where(standard.beyond, a, b), forecast, within)


def _unseen_sightings(n: Array, frequency: Array, size: Array) -> Array:
    """j C(n - j, m) / C(n - 1, m): of a species' sightings, those that m others do not foretell."""
    return frequency * jnp.exp(log_absent(n - 1, jnp.maximum(frequency - 1, 0), size, quick=True))


def own_deficit(data: SpeciesForm) -> Array:
    """The deficit of the whole sample, estimated from its singletons and doubletons."""
    tally = data.tally()
    return unseen_share(jnp, data.useful_size, tally.total, tally.seen(1), tally.seen(2))


def deficit_within(data: SpeciesForm, size: Array) -> Array:
    """The deficit of a subsample, whose size is a whole number."""
    n, frequency, species = tally = data.tally()
    unseen = _unseen_sightings(n, frequency, jnp.minimum(size, n - 1))
    return jnp.where(size < n, jnp.sum(species * unseen) / tally.total, own_deficit(data))


def size_influence(tally: Tally, size: Array) -> Array:
    """For each row, how much one sighting adds to the size that has the coverage of this one."""
    n, frequency, species = tally
    size = jnp.clip(size, 0, n - 1)
    unseen = _unseen_sightings(n, frequency, size)
    without = _unseen_sightings(n, jnp.maximum(frequency - 1, 0), size)
    deficit = jnp.sum(species * unseen) / tally.total

    # How fast the unseen sightings fall with the size. It is at least what one doubleton gives.
    earlier = jnp.clip(size, 0, n - 2)
    falls = _unseen_sightings(n, frequency, earlier) * (frequency - 1) / (n - 1 - earlier)
    return (unseen - without - deficit) / jnp.maximum(jnp.sum(species * falls), 2 / (n - 1))


def size_with(deficit: Curve, allowed: Array, most: Array) -> Array:
    """Where a falling `deficit` of the whole sizes from 0 to `most` is the one allowed."""
    surplus = lambda size: lax.stop_gradient(allowed - deficit(size))
    above = first_true(surplus, jnp.ones_like(most), lax.stop_gradient(most))
    earlier, later = jax.vmap(deficit)(jnp.stack([above - 1, above]))
    return above - jnp.clip(safe_divide(allowed - later, earlier - later), 0, 1)


def at_size(data: SpeciesForm, size: Array) -> Standard:
    """The sample of this size. Beyond the real one, its coverage is left to `_species/ahead.py`."""
    within = jnp.minimum(size, data.size)
    below = jnp.floor(within)
    deficits = jax.vmap(deficit_within, (None, 0))(data, jnp.stack([below, jnp.ceil(within)]))
    deficit = deficits[0] + (within - below) * (deficits[1] - deficits[0])
    coverage = jnp.where(size == np.inf, 1, 1 - deficit)
    return Standard(size, coverage, (size > data.size) & (size < np.inf))


def at_coverage(data: SpeciesForm, coverage: Array) -> Standard:
    """The sample of this coverage, which has at least one draw or unit.

    Beyond the real sample, its size is left to `_species/ahead.py`.
    """
    n = data.size
    allowed = 1 - coverage
    deficit = functools.partial(deficit_within, data)
    size = jnp.maximum(size_with(deficit, allowed, jnp.maximum(n, 1)), 1)

    # The sample's own coverage, which has been rounded on its way here, gives the sample.
    lacking = own_deficit(data) - allowed
    rounding = 2 * epsilon(n)
    size = jnp.where(lacking > -rounding, n, size)
    beyond = lacking > rounding
    whole = coverage == 1
    reached = jnp.maximum(coverage, 1 - deficit(jnp.ones_like(n)))
    return Standard(jnp.where(beyond & whole, np.inf, size), reached, beyond & ~whole)
