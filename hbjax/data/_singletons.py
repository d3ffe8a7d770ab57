"""Telling from a sample's counts that its singletons were removed."""

from types import ModuleType

from jax import Array

from hbjax.data._rarefaction import Tally

# A sample with this many species seen at most `_RARE` times should have seen some only once.
_MANY = 15
_RARE = 32
# So many standard deviations below the least that any community would give.
_FAR_BELOW = 3.0


def seems_filtered(xp: ModuleType, tally: Tally) -> Array:
    """Whether a sample has none though it has many rare species, or has far too few."""
    once = tally.seen(1)
    species = tally.species
    rare = xp.sum(species * (tally.frequency <= _RARE), axis=-1)
    # An even community soon has no singletons left. In an uneven one the abundances' standard
    # deviation exceeds their mean.
    mean_abundance = tally.total / xp.maximum(species.sum(axis=-1), 1)
    relative = tally.frequency / xp.maximum(mean_abundance, 1)[..., None]
    uneven = xp.sum(species * (relative - 1) ** 2, axis=-1) > species.sum(axis=-1)
    has_none = (once == 0) & (rare >= _MANY) & uneven

    # In any community (j + 1) E f_(j+1) / E f_j rises with j, by Cauchy and Schwarz. So its mean
    # over j = 2, 3 and 4 is at least 2 E f_2 / E f_1. One made-up species steadies that mean.
    above = sum((j + 1) * tally.seen(j + 1) for j in (2, 3, 4)) + 3
    below = sum(tally.seen(j) for j in (2, 3, 4)) + 1
    least = 2 * tally.seen(2) * below / above
    has_too_few = (once < least / 4) & (once < least - _FAR_BELOW * xp.sqrt(least))
    return has_none | has_too_few
