"""What `Abundances` and `Incidences` have in common."""

import warnings
from types import ModuleType
from typing import Self

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, is_traced, namespace, require
from hbjax._core.labels import some_of
from hbjax._core.types import Numbers, Values
from hbjax._parametric import whole
from hbjax._runtime import for_each_dataset, hosted, on_host
from hbjax.data._base import Data, ragged
from hbjax.data._rarefaction import Tally, rarefied, unseen_share


class SpeciesData(Data):
    """Samples of draws or of units, with the number of species that each frequency has."""

    _merging: str  # how several samples are made one

    def _tallies(self) -> Tally:
        """Those of all data sets and replicates."""
        raise NotImplementedError

    def _variance(self, influence: Array) -> Array:
        """The jackknife's variance of a statistic of one sample.

        `influence` has, for each row, what the statistic loses with one sighting of such a species.
        """
        raise NotImplementedError

    def _lacks_singletons(self) -> Values:
        """Whether each data set seems to have lost its singletons to a filter."""
        return np.zeros(self.batch_shape, bool)

    def _tally(self) -> Tally:
        """That of each data set, which must be one sample."""
        size, frequency, species = self._tallies()
        return Tally(size[..., 0], frequency[..., 0, :], species[..., 0, :])

    def _width(self) -> int:
        return self._tallies().frequency.shape[-1]

    def _longest_replicate(self) -> Self:
        """That of one concrete data set."""
        longest = int(np.argmax(self._marker))
        return jax.tree.map(lambda leaf: leaf[longest : longest + 1], self)

    def _require_one_sample(self, what: str) -> None:
        if self._replicates != 1:
            raise ValueError(
                f"{what} needs one sample in each data set, and pooled {self._title} do not say "
                f"which species their samples share. Leave out pool(), or {self._merging}"
            )

    def _word_on_singletons(self) -> str | None:
        """A sentence that names the samples that lack them, if any are known to."""
        if is_traced(self) or not (lacking := np.asarray(self._lacks_singletons())).any():
            return None
        word = (
            f"Singletons are missing from {some_of(self, lacking)}, as after DADA2 or a filter on "
            "rare species. So the coverage is too high, and unseen species cannot be estimated. "
            "Use the counts from before the filter; if there was none, pass filtered=False."
        )
        if (doubtful := ~lacking & np.asarray((self.spectrum(1) == 0) & (self.size > 1))).any():
            word += f" Nor are there any in {some_of(self, doubtful)}; see filtered=True."
        return word

    def _caveats(self) -> tuple[str, ...]:
        """What any answer from these data must be read with."""
        word = self._word_on_singletons()
        return (word,) if word else ()

    @property
    def n_species(self) -> Array:
        """The number of species in each data set."""
        return self._tallies().species.sum(axis=(-2, -1))

    def spectrum(self, m: Numbers) -> Array:
        """The number of species seen exactly m times, or in exactly m units.

        Args:
            m: The frequency. It broadcasts against the batch.

        Returns:
            A count for each data set.

        Example:
            >>> import hbjax as hb
            >>> int(hb.Abundances.from_counts([6, 2, 1, 1]).spectrum(1))
            2
        """
        times = ragged("m", m, 0)
        shape = common_shape(data=self.batch_shape, m=times.shape)
        _, frequency, species = self._spread(shape)._tallies()
        xp = namespace(times, frequency)
        wanted = frequency == xp.broadcast_to(times, shape)[..., None, None]
        return xp.where(wanted, species, 0).sum(axis=(-2, -1))

    def rarefy(self, size: Numbers) -> Array:
        """The species expected in `size` of the draws or units, taken without replacement.

        Args:
            size: At most the number of units, or of draws with the missed ones. It broadcasts
                against the batch.

        Returns:
            The exact mean over all such subsamples.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.Abundances.from_counts([2, 1, 1]).rarefy(2)), 4)  # 11 / 6
            1.8333
        """
        self._require_one_sample("rarefy")
        wanted = self._argument("size", size, whole)
        common_shape(data=self.batch_shape, size=wanted.shape)
        if not is_traced(wanted, self.size):
            most = f"at most the number of {self._unit}; hb.compare_sites also goes beyond them"
            require(~(np.asarray(wanted) > np.asarray(self.size)), "size", wanted, most)
        return for_each_dataset(_rarefy, (), SpeciesData._width, self, wanted)

    @property
    def coverage(self) -> Array:
        """The estimated share of the population that belongs to the species seen.

        It is 1 - f1 / U, from f1 singletons among U sightings, with Chao and Jost's (2012)
        correction for the doubletons. Missed draws are left out. It warns if the singletons are
        missing.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.Abundances.from_counts([6, 2, 1, 1]).coverage), 2)
            0.82
        """
        self._require_one_sample("coverage")
        if word := self._word_on_singletons():
            warnings.warn(word, stacklevel=2)
        data = on_host(self)
        return hosted(_coverage)(data._tally(), data._useful_size)

    @property
    def _useful_size(self) -> Array:
        """The size without any missed draws."""
        return self.size

    def pool(self, axis: int = -1) -> Self:
        """Make the samples along one batch axis replicates, which share their parameters.

        A test of pooled samples takes them to be alike. Real samples of one group differ, so it
        finds differences between groups that are not there. Compare groups with
        `hypothesis.group_test`, which permutes whole samples.

        Args:
            axis: The batch axis.

        Returns:
            Data without that axis, for `fit`. They do not say which species the samples share, so
            the questions refuse them.

        Example:
            >>> import hbjax as hb
            >>> hb.Abundances.from_counts([[3, 1], [2, 2]]).pool()
            Abundances(8 draws)
        """
        return super().pool(axis)


def _rarefy(data: SpeciesData, size: Array) -> Array:
    return rarefied(data._tally(), size)


def _coverage(xp: ModuleType, tally: Tally, size: Array) -> Array:
    return 1 - unseen_share(xp, size, tally.total, tally.seen(1), tally.seen(2))
