"""A size or a coverage that lies beyond the sample, by the forecast of its rare species."""

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Curve
from hbjax._numerics.margins import safe_divide
from hbjax.forecasting._diversity.coverage import Ahead, own_deficit, size_with
from hbjax.forecasting._species.rare import MOST_DRAWS, RareSpecies


def deficit_ahead(rare: RareSpecies) -> Curve:
    """From the further draws or units to the deficit, by the curve of `forecast`.

    That curve starts a little off the sample's own deficit. The gap is closed at first, and has
    faded once the sample has doubled.
    """
    total = rare.data.tally().total
    own = own_deficit(rare.data)
    ratio_at_start = safe_divide(own * total, rare.expected_novelty(0 * total))

    def deficit(more: Array) -> Array:
        correction = 1 + (ratio_at_start - 1) * jnp.maximum(1 - more / rare.effort.size, 0)
        return jnp.minimum(correction * rare.expected_novelty(more) / total, own)

    return deficit


def _ahead(rare: RareSpecies, more: Array, coverage: Array) -> Ahead:
    new, fewest, most = rare.new_species()(more)
    drift = rare.z * rare.drift(more) * new
    return Ahead(rare.data.size + more, coverage, new, fewest, most, drift, rare.basis_after(more))


def ahead_to_size(rare: RareSpecies, size: Array) -> Ahead:
    """The sample as it would be at this size."""
    more = jnp.clip(size - rare.data.size, 0, MOST_DRAWS)
    return _ahead(rare, more, 1 - deficit_ahead(rare)(more))._replace(size=size)


def ahead_to_coverage(rare: RareSpecies, coverage: Array) -> Ahead:
    """The sample as it would be once it has this coverage."""
    more = size_with(deficit_ahead(rare), 1 - coverage, jnp.full_like(coverage, MOST_DRAWS))
    return _ahead(rare, more, coverage)
