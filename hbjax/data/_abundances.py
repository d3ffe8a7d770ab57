"""How often each species was seen in a sample."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from hbjax._core.checks import (
    common_shape,
    float_type,
    is_traced,
    is_whole,
    namespace,
    require,
    rounded_bound,
)
from hbjax._core.types import Numbers
from hbjax.data._arrays import is_sparse, last_axis, ragged, row_labels, sparse_rows
from hbjax.data._base import data_with, form_of, outline_of, transformed
from hbjax.data._constructor import constructor
from hbjax.data._forms.abundances import AbundanceForm
from hbjax.data._frames import warn_of_row_numbers
from hbjax.data._species_data import SpeciesData
from hbjax.data._tally import as_codes


class Abundances(SpeciesData[AbundanceForm]):
    """The abundances of the species in a sample. Leading axes are separate data sets.

    `pool` makes replicate samples of one model. To merge plots into one sample, add their counts.

    Example:
        >>> import hbjax as hb
        >>> sample = hb.Abundances.from_counts([6, 2, 1, 1])
        >>> int(sample.size), int(sample.n_species), int(sample.spectrum(1))
        (10, 4, 2)
    """

    _form_types = (AbundanceForm,)
    _unit = "draws"
    _merging = "add the samples' counts"

    @classmethod
    @constructor
    def from_counts(
        cls, counts: Numbers, *, missed: Numbers | None = None, filtered: bool | None = None
    ) -> Abundances:
        """One count for each species on the last axis; zeros are ignored.

        Args:
            counts: Whole numbers, such as the rows of a site table. Lists may be ragged, and
                SciPy's sparse matrices stay sparse.
            missed: The draws that belonged to no species. Without it, a fit holds w2 at 0.
            filtered: Whether the singletons were removed, as DADA2 removes them. By default that
                is judged from the counts. Without them, unseen species are not estimated.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> Abundances.from_counts([3, 0, 1, 1])
            Abundances(5 draws)
        """
        if is_sparse(counts):
            rows = sparse_rows("counts", counts)
            present = np.split(rows.data, rows.indptr[1:-1])
            return cls.from_counts(present, missed=missed, filtered=filtered)
        sizes = last_axis("counts", ragged("counts", counts, 0), "the species")
        sound = require(is_whole(sizes, 0), "counts", sizes, "a whole number >= 0")
        warn_of_row_numbers(counts, sizes)
        ones = namespace(sizes).ones_like(sizes)
        form = AbundanceForm.of(float_type(counts), sound, sizes, ones, missed, filtered)
        return data_with(cls, form, row_labels(counts))

    @classmethod
    @constructor
    def from_spectrum(
        cls,
        abundance: Numbers,
        n_species: Numbers,
        *,
        missed: Numbers | None = None,
        filtered: bool | None = None,
    ) -> Abundances:
        """Build the data from the number of species at each abundance.

        Args:
            abundance: How often a species was seen, on the last axis.
            n_species: How many species were seen that often.
            missed: The draws that belonged to no species. Without it, a fit holds w2 at 0.
            filtered: Whether the singletons were removed. By default that is judged from the
                counts.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> import hbjax as hb
            >>> hb.Abundances.from_spectrum([1, 2, 6], [2, 1, 1])
            Abundances(10 draws)
        """
        sizes = last_axis("abundance", ragged("abundance", abundance, 0), "the abundances")
        species = last_axis("n_species", ragged("n_species", n_species, 0), "the abundances")
        if sizes.shape[-1] != species.shape[-1]:
            raise ValueError(f"abundance has shape {sizes.shape}, but n_species {species.shape}")
        xp = namespace(sizes, species)
        shape = common_shape(abundance=sizes.shape, n_species=species.shape)
        sizes = xp.broadcast_to(sizes, shape)
        species = xp.broadcast_to(species, shape)
        sound = require(is_whole(sizes, 0), "abundance", sizes, "a whole number >= 0")
        sound = sound & require(is_whole(species, 0), "n_species", species, "a whole number >= 0")
        dtype = float_type(abundance, n_species)
        form = AbundanceForm.of(dtype, sound, sizes, species, missed, filtered)
        return data_with(cls, form, row_labels(n_species))

    @classmethod
    @constructor
    def from_labels(cls, labels: Any) -> Abundances:
        """Build the data by counting how often each label occurs.

        Args:
            labels: The species or the word of each draw, a list of such lists, or an array with the
                draws on its last axis. Or a mapping from labels to counts, such as a `Counter`.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> int(Abundances.from_labels("the cat saw the dog".split()).n_species)
            4
        """
        if isinstance(labels, Mapping):
            return cls.from_counts(list(labels.values()))
        codes, present = as_codes("labels", labels)
        xp = namespace(codes)
        order = xp.argsort(codes, axis=-1)
        codes = xp.take_along_axis(codes, order, axis=-1)
        present = xp.take_along_axis(present, order, axis=-1)
        changes = codes[..., 1:] != codes[..., :-1]
        last = xp.concatenate([changes, xp.ones_like(present[..., :1])], axis=-1)
        # In sorted order each species is a run, and the distances between the runs' ends count it.
        seen = xp.cumsum(present, axis=-1)
        ends = xp.sort(xp.where(last, seen, seen[..., -1:]), axis=-1)
        counts = xp.diff(ends, axis=-1, prepend=xp.zeros_like(ends[..., :1])).astype(float_type())
        none = xp.zeros((*counts.shape[:-1], 1), counts.dtype)
        data = abundances_of_draws(xp.concatenate([none, counts], -1), False, codes.shape[-1])
        # A user's labels may have been filtered, so that is left to be judged from the counts.
        return transformed(data, lambda form: form._replace(**form.blanks(form.draws)))

    @property
    def missed(self) -> Array | None:
        """The number of missed draws in each data set, or None if it was not recorded."""
        return form_of(self).missed.sum(axis=-1) if outline_of(self).has_missed else None


@constructor
def abundances_of_draws(sizes: Array, has_missed: bool, most: float) -> Abundances:
    """From simulated numbers of missed draws and of each species, with at most `most` draws.

    Every draw is there, so no filter has been at work.
    """
    xp = namespace(sizes) if is_traced(sizes) else np
    sizes = xp.asarray(sizes)
    sound = ~xp.isnan(sizes)
    sizes = xp.nan_to_num(sizes)
    counts = sizes[..., 1:] if sizes.shape[-1] > 1 else 0 * sizes
    missed = sizes[..., 0] if has_missed else None
    form = AbundanceForm.of(sizes.dtype, sound, counts, xp.ones_like(counts), missed, False)
    return data_with(Abundances, form._replace(extent=rounded_bound(most, 64)))
