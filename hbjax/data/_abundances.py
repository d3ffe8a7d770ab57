"""How often each species was seen in a sample."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import (
    common_shape,
    float_type,
    is_traced,
    is_whole,
    largest,
    namespace,
    require,
    rounded_bound,
)
from hbjax._core.labels import Labels
from hbjax._core.types import Numbers, Values
from hbjax._runtime import hosted
from hbjax.data._base import is_sparse, last_axis, ragged, row_labels, sparse_rows
from hbjax.data._constructor import constructor
from hbjax.data._frames import warn_of_row_numbers
from hbjax.data._rarefaction import Tally
from hbjax.data._singletons import lacks_singletons
from hbjax.data._species_data import SpeciesData
from hbjax.data._tally import as_codes, filled, tally

_FEW_ROWS = 64


class Spectrum(NamedTuple):
    """What `Abundances` hold for each replicate."""

    draws: Array  # the missed ones included
    missed: Array
    abundance: Array
    species: Array  # how many have that abundance


class Abundances(SpeciesData):
    """The abundances of the species in a sample. Leading axes are separate data sets.

    `pool` makes replicate samples of one model. To merge plots into one sample, add their counts.
    """

    _title = "Abundances"
    _unit = "draws"
    _merging = "add the samples' counts"
    _leaves = ("_draws", "_missed", "_abundance", "_species", "_filtered")
    _optional: ClassVar = {"_filtered": -1.0}
    _static = ("_labels", "_extent", "_has_missed")
    _draws: Array
    _missed: Array
    _abundance: Array
    _species: Array
    _filtered: Array  # 1 or 0 if the user said whether singletons were removed, and else -1
    _extent: float  # a static bound on the draws
    _has_missed: bool

    @classmethod
    def _of(
        cls,
        dtype: np.dtype,
        sound: Values,
        abundance: Values,
        species: Values,
        missed: Numbers | None,
        labels: Labels | None,
        filtered: bool | None,
    ) -> "Abundances":
        lost = ragged("missed", 0 if missed is None else missed, 0)
        xp = namespace(abundance, species, lost)
        batch = common_shape(**{"the batch": abundance.shape[:-1], "missed": lost.shape})
        counted = require(is_whole(lost, 0), "missed", lost, "a whole number >= 0")
        sound = xp.broadcast_to(sound.all(axis=-1), batch) & xp.broadcast_to(counted, batch)
        lost = xp.broadcast_to(lost, batch)
        species = xp.where(abundance > 0, species, 0.0)
        spread = lambda column: xp.broadcast_to(column, batch + column.shape[-1:])
        abundance, species = spread(abundance), spread(species)
        if xp is np:
            # A spectrum has few rows already, and merging them would cost more than it saves.
            short = abundance.shape[-1] <= _FEW_ROWS
            rows = map(filled, (abundance, species)) if short else tally(abundance, [species])
            abundance, species = rows
        draws = (abundance * species).sum(axis=-1) + lost
        extent = largest(draws)
        static = {"_extent": rounded_bound(extent, 64), "_has_missed": missed is not None}
        if not isinstance(filtered, bool | np.bool_ | None):
            raise ValueError(f"filtered is {filtered!r}, but must be True, False or None")
        declared = xp.full(batch, -1.0 if filtered is None else float(filtered))
        leaves = draws, lost, abundance, species, declared
        return cls._single(dtype, sound, labels, leaves, **static)

    @classmethod
    @constructor
    def _of_draws(cls, sizes: Array, has_missed: bool, most: float) -> "Abundances":
        """From simulated numbers of missed draws and of each species, with at most `most` draws.

        Every draw is there, so no filter has been at work.
        """
        xp = namespace(sizes) if is_traced(sizes) else np
        sizes = xp.asarray(sizes)
        sound, sizes = ~xp.isnan(sizes), xp.nan_to_num(sizes)
        counts = sizes[..., 1:] if sizes.shape[-1] > 1 else 0 * sizes
        missed = sizes[..., 0] if has_missed else None
        data = cls._of(sizes.dtype, sound, counts, xp.ones_like(counts), missed, None, False)
        return data._replace(_extent=rounded_bound(most, 64))

    @classmethod
    @constructor
    def from_counts(
        cls, counts: Numbers, *, missed: Numbers | None = None, filtered: bool | None = None
    ) -> "Abundances":
        """One count for each species on the last axis; zeros are ignored.

        Args:
            counts: Whole numbers, such as the rows of a site table. Lists may be ragged, and
                SciPy's sparse matrices stay sparse.
            missed: The draws that belonged to no species. Without it, a fit holds w2 at 0.
            filtered: Whether the singletons were removed, as DADA2 removes them. By default that
                is judged from the counts. Without them, unseen species are not estimated.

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
        return cls._of(float_type(counts), sound, sizes, ones, missed, row_labels(counts), filtered)

    @classmethod
    @constructor
    def from_spectrum(
        cls,
        abundance: Numbers,
        n_species: Numbers,
        *,
        missed: Numbers | None = None,
        filtered: bool | None = None,
    ) -> "Abundances":
        """`n_species[..., i]` species were each seen `abundance[..., i]` times.

        `missed` and `filtered` are as in `from_counts`.
        """
        sizes = last_axis("abundance", ragged("abundance", abundance, 0), "the abundances")
        species = last_axis("n_species", ragged("n_species", n_species, 0), "the abundances")
        if sizes.shape[-1] != species.shape[-1]:
            raise ValueError(f"abundance has shape {sizes.shape}, but n_species {species.shape}")
        xp = namespace(sizes, species)
        shape = common_shape(abundance=sizes.shape, n_species=species.shape)
        sizes, species = xp.broadcast_to(sizes, shape), xp.broadcast_to(species, shape)
        sound = require(is_whole(sizes, 0), "abundance", sizes, "a whole number >= 0")
        sound = sound & require(is_whole(species, 0), "n_species", species, "a whole number >= 0")
        dtype = float_type(abundance, n_species)
        return cls._of(dtype, sound, sizes, species, missed, row_labels(n_species), filtered)

    @classmethod
    @constructor
    def from_labels(cls, labels: Any) -> "Abundances":
        """The species of each draw, as `Sequences.from_tokens` takes them; or a mapping to counts.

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
        data = cls._of_draws(xp.concatenate([none, counts], -1), False, codes.shape[-1])
        return data._replace(**cls._blanks(data._draws))  # a user's labels may have been filtered

    def _design_parts(self) -> Sequence[Values]:
        return (self._draws,)

    def _spectrum(self) -> Spectrum:
        return Spectrum(self._draws, self._missed, self._abundance, self._species)

    @property
    def _records_missed(self) -> bool:
        return self._has_missed

    @property
    def _most_draws(self) -> float:
        return self._extent

    @property
    def missed(self) -> Array | None:
        """The number of missed draws in each data set, or None if it was not recorded."""
        return self._missed.sum(axis=-1) if self._has_missed else None

    def _tallies(self) -> Tally:
        return Tally(self._draws, self._abundance, self._species)

    def _tightened(self) -> "Abundances":
        """Without the last rows, if no data set uses them."""
        if not isinstance(self._species, np.ndarray):
            return self
        used = self._species.reshape(-1, self._width()).any(axis=0)
        width = max(np.flatnonzero(used).max(initial=0) + 1, 2)
        return self._replace(
            _abundance=self._abundance[..., :width], _species=self._species[..., :width]
        )

    @property
    def _useful_size(self) -> Array:
        return self.size - self._missed[..., 0]

    def _variance(self, influence: Array) -> Array:
        tally = self._tally()
        n = tally.size
        draws = tally.frequency * tally.species
        mean = jnp.sum(draws * influence) / n
        # A missed draw has no influence.
        squares = jnp.sum(draws * (influence - mean) ** 2) + self._missed[0] * mean**2
        return squares * (n - 1) / n

    def _lacks_singletons(self) -> Values:
        def of_parts(part: Abundances, _: object) -> Values:
            return hosted(_were_filtered)(part._tallies(), part._filtered)

        return self._by_parts(of_parts, ())


def _were_filtered(xp: ModuleType, tallies: Tally, declared: Array) -> Array:
    return xp.where(declared < 0, lacks_singletons(xp, tallies), declared > 0).any(axis=-1)
