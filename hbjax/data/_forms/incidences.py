"""A survey of units, held as the number of species that were found in each number of them."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Values
from hbjax._numerics.margins import safe_divide
from hbjax._runtime import widened
from hbjax.data._clumping import BANDS, variance_over_units
from hbjax.data._forms.species import SpeciesForm
from hbjax.data._rarefaction import Tally
from hbjax.data._tally import tally


class IncidenceForm(SpeciesForm):
    """The frequencies, and how far the species come and go together."""

    _leaves = ("units", "frequency", "species", "excess", "presence")
    units: Array
    frequency: Array
    species: Array
    excess: Array  # the matrix of `_clumping.py`, in one row
    # The table for `backtest`: each species' units in turn, eight to a number. 0 if it is unknown.
    presence: Array

    @classmethod
    def of(
        cls,
        dtype: np.dtype,
        sound: Values,
        survey: Tally,
        excess: Values,
        presence: Values | None,
    ) -> Self:
        units = survey.size
        xp = namespace(*survey)
        rows: list[Any] = [survey.frequency, survey.species]
        frequency, species = tally(rows[0], rows[1:]) if xp is np else rows
        if presence is None:
            presence = xp.zeros((*units.shape, 1))
        leaves = units, frequency, species, excess.reshape(*units.shape, BANDS**2), presence
        return cls.single(dtype, sound, leaves)

    @classmethod
    def stacked(cls, surveys: list[Self]) -> Self:
        """A batch of single concrete surveys."""

        def joined(name: str) -> np.ndarray:
            leaves = [getattr(survey, name) for survey in surveys]
            width = max(leaf.shape[-1] for leaf in leaves)
            return np.stack([widened(leaf, width) for leaf in leaves])

        return cls._make(**{name: joined(name) for name in cls._leaves})

    def tallies(self) -> Tally:
        return Tally(self.units, self.frequency, self.species)

    def variance(self, influence: Array) -> Array:
        excess = self.excess[0].reshape(BANDS, BANDS)
        return variance_over_units(self.tally(), excess, influence)

    @property
    def clumping(self) -> Array:
        """How many times more one survey's singletons vary than independent species would."""
        return 1 + safe_divide(jnp.maximum(self.excess[0, 0], 0), self.tally().seen(1))

    def tightened(self) -> Self:
        """Without the table, which no kernel reads."""
        return self._replace(presence=self.presence[..., :1])

    @property
    def has_tables(self) -> bool:
        """Whether all concrete surveys with a species came from tables."""
        return bool(np.all(np.any(self.presence, axis=(-2, -1)) | (self.n_species == 0)))

    def table(self) -> np.ndarray | None:
        """One concrete survey's units by species, if it came from a table."""
        bits = np.unpackbits(np.asarray(self.presence[0]).astype(np.uint8))
        if not bits.any():
            return None
        units = int(self.size)
        table = np.pad(bits, (0, -len(bits) % units)).reshape(-1, units)
        return table[table.any(axis=1)].T
