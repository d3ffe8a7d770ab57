"""What a sample says of its subsamples and its population, with no model."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.gamma import rising_ratio


def _log_absent(n: Array, abundance: Array, size: Array) -> Array:
    """log of the chance that `size` of n draws miss a species of this abundance."""
    spare = n - size - abundance + 1
    logs = rising_ratio(*jnp.broadcast_arrays(jnp.maximum(spare, 1), size, abundance))
    return jnp.where(spare < 1, -np.inf, logs)


def rarefied(n: Array, abundance: Array, species: Array, size: Array) -> Array:
    """The species expected in `size` of one sample's n draws (Hurlbert 1971)."""
    found = -jnp.sum(species * jnp.expm1(_log_absent(n, abundance, size)))
    return jnp.where(size <= n, found + 0.0, np.nan)


def rarefied_variance(n: Array, abundance: Array, species: Array, size: Array) -> Array:
    """The variance of `rarefied` over samples of one population, by the jackknife over draws."""
    size = jnp.minimum(size, n - 1)
    others, draws = jnp.maximum(abundance - 1, 0), abundance * species
    # Leaving out a draw loses the subsamples in which it alone stood for its species.
    loss = jnp.exp(_log_absent(n - 1, others, size)) * size / jnp.maximum(n - 1 - others, 1)
    mean = jnp.sum(draws * loss) / n
    missed = n - draws.sum()
    return (jnp.sum(draws * (loss - mean) ** 2) + missed * mean**2) * (n - 1) / n


def sample_coverage(xp: ModuleType, n: Array, once: Array, twice: Array) -> Array:
    """From the singletons and the doubletons in n draws (Chao and Jost 2012)."""
    # Without doubletons, the unseen species are Chao's bias-corrected f1 (f1 - 1) / 2.
    unseen = xp.where(twice > 0, once**2 / xp.maximum(twice, 1), once * (once - 1)) * (n - 1) / 2
    return 1 - once / n * unseen / xp.maximum(unseen + once, 1)
