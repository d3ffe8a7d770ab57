"""A sample of draws, held as the number of species at each abundance."""

from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, is_whole, largest, namespace, require, rounded_bound
from hbjax._core.types import Numbers, Values
from hbjax._runtime import hosted
from hbjax.data._arrays import ragged
from hbjax.data._forms.species import SpeciesForm
from hbjax.data._rarefaction import Tally
from hbjax.data._singletons import seems_filtered
from hbjax.data._tally import filled, tally

_FEW_ROWS = 64


class Spectrum(NamedTuple):
    """The counts of each replicate."""

    draws: Array  # the missed ones included
    missed: Array
    abundance: Array
    species: Array  # how many have that abundance


class AbundanceForm(SpeciesForm):
    """The leaves of a `Spectrum`, and what is known of a filter."""

    _leaves = ("draws", "missed", "abundance", "species", "filtered")
    optional: ClassVar = {"filtered": -1.0}
    _static = ("extent", "has_missed")
    draws: Array
    missed: Array
    abundance: Array
    species: Array
    filtered: Array  # 1 or 0 if the user said whether singletons were removed, and else -1
    extent: float  # a static bound on the draws
    has_missed: bool

    @classmethod
    def of(
        cls,
        dtype: np.dtype,
        sound: Values,
        abundance: Values,
        species: Values,
        missed: Numbers | None,
        filtered: bool | None,
    ) -> Self:
        lost = ragged("missed", 0 if missed is None else missed, 0)
        xp = namespace(abundance, species, lost)
        batch = common_shape(**{"the batch": abundance.shape[:-1], "missed": lost.shape})
        counted = require(is_whole(lost, 0), "missed", lost, "a whole number >= 0")
        sound = xp.broadcast_to(sound.all(axis=-1), batch) & xp.broadcast_to(counted, batch)
        lost = xp.broadcast_to(lost, batch)
        species = xp.where(abundance > 0, species, 0.0)
        spread = lambda column: xp.broadcast_to(column, batch + column.shape[-1:])
        abundance = spread(abundance)
        species = spread(species)
        if xp is np:
            # A spectrum has few rows already, and merging them would cost more than it saves.
            short = abundance.shape[-1] <= _FEW_ROWS
            rows = map(filled, (abundance, species)) if short else tally(abundance, [species])
            abundance, species = rows
        draws = (abundance * species).sum(axis=-1) + lost
        extent = largest(draws)
        static = {"extent": rounded_bound(extent, 64), "has_missed": missed is not None}
        if not isinstance(filtered, bool | np.bool_ | None):
            raise ValueError(f"filtered is {filtered!r}, but must be True, False or None")
        declared = xp.full(batch, -1.0 if filtered is None else float(filtered))
        leaves = draws, lost, abundance, species, declared
        return cls.single(dtype, sound, leaves, **static)

    def design_parts(self) -> Sequence[Values]:
        return (self.draws,)

    def spectrum(self) -> Spectrum:
        return Spectrum(self.draws, self.missed, self.abundance, self.species)

    def tallies(self) -> Tally:
        return Tally(self.draws, self.abundance, self.species)

    def tightened(self) -> Self:
        """Without the last rows, if no data set uses them."""
        if not isinstance(self.species, np.ndarray):
            return self
        used = self.species.reshape(-1, self.width()).any(axis=0)
        width = max(np.flatnonzero(used).max(initial=0) + 1, 2)
        return self._replace(
            abundance=self.abundance[..., :width], species=self.species[..., :width]
        )

    @property
    def useful_size(self) -> Array:
        return self.size - self.missed[..., 0]

    def variance(self, influence: Array) -> Array:
        tally = self.tally()
        n = tally.size
        draws = tally.frequency * tally.species
        mean = jnp.sum(draws * influence) / n
        # A missed draw has no influence.
        squares = jnp.sum(draws * (influence - mean) ** 2) + self.missed[0] * mean**2
        return squares * (n - 1) / n

    def lacks_singletons(self) -> Values:
        return hosted(_were_filtered)(self.tallies(), self.filtered)


def _were_filtered(xp: ModuleType, tallies: Tally, declared: Array) -> Array:
    return xp.where(declared < 0, seems_filtered(xp, tallies), declared > 0).any(axis=-1)
