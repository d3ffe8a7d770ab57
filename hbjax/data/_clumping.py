"""How far the species of a survey come and go together, from unit to unit.

A rich plot holds many species at once, and a wet plot all those of wet ground. So a figure varies
more between surveys than it would if species were independent. To allow for that in any figure,
species are sorted into a few bands by their frequency. The *excess* is the matrix of the sums of
squares and products of the bands' counts over the units, less what independent species would give.
"""

import jax.numpy as jnp
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Values
from hbjax._numerics.elementary import contraction
from hbjax._numerics.margins import safe_divide
from hbjax.data._arrays import is_sparse
from hbjax.data._rarefaction import Tally

# The frequencies 1, 2 and 3 have a band each. The others share the rest, evenly in the logarithm.
BANDS = 8
_SINGLE = 3
# If only frequencies are known, each unit is taken to multiply all species' chances by a factor of
# this variance. That is usual in real surveys.
_USUAL_VARIANCE = 0.3


def _in_band(frequency: Values, units: Values) -> Values:
    """1 or 0, for each frequency and, on a new last axis, each band."""
    xp = namespace(frequency, units)
    top = xp.maximum(units, _SINGLE)[..., None] + 1
    log_position = xp.log(xp.maximum(frequency - 0.5, _SINGLE) / _SINGLE) / xp.log(top / _SINGLE)
    shared = _SINGLE + xp.floor((BANDS - _SINGLE) * log_position)
    band = xp.where(frequency <= _SINGLE, frequency - 1, shared)
    return xp.stack([band == each for each in range(BANDS)], axis=-1).astype(frequency.dtype)


def _independent_squares(tally: Tally) -> Values:
    """For each row, the sum of squares of its species' presence over the units: f j (1 - j / T)."""
    absent_share = 1 - safe_divide(tally.frequency, tally.size[..., None])
    return tally.species * tally.frequency * absent_share


def measured_excess(present: Values) -> Values:
    """The excess of tables of 0 and 1, whose last two axes are the units and the species.

    One table may be sparse.
    """
    frequency = present.sum(axis=-2)
    xp = namespace(frequency)
    units = xp.full(frequency.shape[:-1], present.shape[-2], present.dtype)
    in_band = _in_band(frequency, units)
    if is_sparse(present):
        counts = present @ in_band
    else:
        counts = contraction("...ts,...sb->...tb", present, in_band)
    departures = counts - counts.sum(axis=-2, keepdims=True) / max(present.shape[-2], 1)
    squares = contraction("...ta,...tb->...ab", departures, departures)
    independent = _independent_squares(Tally(units, frequency, xp.ones_like(frequency)))
    return squares - contraction("...s,...sa,...sb->...ab", independent, in_band, in_band)


def usual_excess(tally: Tally) -> Values:
    """The excess for frequencies alone, if the units differ as much as is usual."""
    in_band = _in_band(tally.frequency, tally.size)
    moved = contraction("...s,...sb->...b", _independent_squares(tally), in_band)
    scale = safe_divide(_USUAL_VARIANCE, tally.size)[..., None, None]
    return scale * moved[..., :, None] * moved[..., None, :]


def variance_over_units(tally: Tally, excess: Array, influence: Array) -> Array:
    """The jackknife's variance of a survey's statistic; at least as for independent species."""
    weights = _independent_squares(tally)
    in_band = _in_band(tally.frequency, tally.size)
    band_influence = safe_divide(
        contraction("s,s,sb->b", weights, influence, in_band),
        contraction("s,sb->b", weights, in_band),
    )
    together = contraction("a,ab,b->", band_influence, excess, band_influence)
    squares = jnp.sum(weights * influence**2) + jnp.maximum(together, 0)
    return squares * (tally.size - 1) / tally.size
