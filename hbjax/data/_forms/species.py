"""What every form of species data has: the number of species at each frequency."""

from typing import Self

import jax
import numpy as np
from jax import Array

from hbjax._core.types import Values
from hbjax.data._forms.base import Form
from hbjax.data._rarefaction import Tally


class SpeciesForm(Form):
    """Samples of draws or of units. Forecasts and diversities need only what is here."""

    def tallies(self) -> Tally:
        """The tally of each replicate of each data set."""
        raise NotImplementedError

    def variance(self, influence: Array) -> Array:
        """The jackknife's variance of a statistic of one sample.

        `influence` has, for each row, what the statistic loses with one sighting of such a species.
        """
        raise NotImplementedError

    def lacks_singletons(self) -> Values:
        """Whether each data set seems to have lost its singletons to a filter."""
        return np.zeros(self.batch_shape, bool)

    def tally(self) -> Tally:
        """The tally of each data set, which must be one sample."""
        size, frequency, species = self.tallies()
        return Tally(size[..., 0], frequency[..., 0, :], species[..., 0, :])

    def width(self) -> int:
        """The number of rows of a tally."""
        return self.tallies().frequency.shape[-1]

    def longest_replicate(self) -> Self:
        """One concrete data set, cut down to its largest sample."""
        longest = int(np.argmax(self.marker))
        return jax.tree.map(lambda leaf: leaf[longest : longest + 1], self)

    @property
    def useful_size(self) -> Array:
        """The size without any missed draws."""
        return self.size

    @property
    def n_species(self) -> Array:
        """The number of species in each data set."""
        return self.tallies().species.sum(axis=(-2, -1))
