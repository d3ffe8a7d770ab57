"""What `Abundances` and `Incidences` have in common."""

from __future__ import annotations

import warnings
from types import ModuleType
from typing import Self, TypeVar

import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, dtype_of, is_traced, namespace, require
from hbjax._core.labels import some_of
from hbjax._core.types import Numbers, Values
from hbjax._parametric import argument_in, whole
from hbjax._runtime import for_each_dataset, hosted, on_host
from hbjax.data._arrays import ragged
from hbjax.data._base import Data, batch_of, form_of, outline_of
from hbjax.data._forms.species import SpeciesForm
from hbjax.data._rarefaction import Tally, rarefied, unseen_share

AnySpeciesForm = TypeVar("AnySpeciesForm", bound=SpeciesForm)


class SpeciesData(Data[AnySpeciesForm]):
    """Samples of draws or of units, with the number of species that each frequency has."""

    _merging: str  # how several samples are made one

    def _caveats(self) -> tuple[str, ...]:
        """What any answer from these data must be read with."""
        word = word_on_singletons(self)
        return (word,) if word else ()

    @property
    def n_species(self) -> Array:
        """The number of species in each data set."""
        return form_of(self).n_species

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
        _, frequency, species = form_of(self).spread(shape).tallies()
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
        require_one_sample(self, "rarefy")
        wanted = argument_in(dtype_of(self), "size", size, whole)
        common_shape(data=self.batch_shape, size=wanted.shape)
        if not is_traced(wanted, self.size):
            most = f"at most the number of {self._unit}; hb.compare_sites also goes beyond them"
            require(~(np.asarray(wanted) > np.asarray(self.size)), "size", wanted, most)
        return for_each_dataset(_rarefy, (), SpeciesForm.width, batch_of(self), wanted)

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
        require_one_sample(self, "coverage")
        if word := word_on_singletons(self):
            warnings.warn(word, stacklevel=2)
        form = on_host(form_of(self))
        return hosted(_coverage)(form.tally(), form.useful_size)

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


def _rarefy(form: SpeciesForm, size: Array) -> Array:
    return rarefied(form.tally(), size)


def _coverage(xp: ModuleType, tally: Tally, size: Array) -> Array:
    return 1 - unseen_share(xp, size, tally.total, tally.seen(1), tally.seen(2))


def lacks_singletons(data: SpeciesData) -> Values:
    """Whether each data set seems to have lost its singletons to a filter."""
    return batch_of(data).by_parts(lambda form, _: form.lacks_singletons(), ())


def caveats_of(data: SpeciesData) -> tuple[str, ...]:
    """What any answer from these data must be read with."""
    return data._caveats()


def require_one_sample(data: SpeciesData, what: str) -> None:
    if outline_of(data).replicates != 1:
        kind = type(data).__name__
        raise ValueError(
            f"{what} needs one sample in each data set, and pooled {kind} do not say "
            f"which species their samples share. Leave out pool(), or {data._merging}"
        )


def word_on_singletons(data: SpeciesData) -> str | None:
    """A sentence that names the samples that lack them, if any are known to."""
    if is_traced(data) or not (lacking := np.asarray(lacks_singletons(data))).any():
        return None
    word = (
        f"Singletons are missing from {some_of(data, lacking)}, as after DADA2 or a filter on "
        "rare species. So the coverage is too high, and unseen species cannot be estimated. "
        "Use the counts from before the filter; if there was none, pass filtered=False."
    )
    if (doubtful := ~lacking & np.asarray((data.spectrum(1) == 0) & (data.size > 1))).any():
        word += f" Nor are there any in {some_of(data, doubtful)}; see filtered=True."
    return word
