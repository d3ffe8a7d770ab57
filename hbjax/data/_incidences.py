"""In how many of a survey's units each species was found."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbjax._core.checks import common_shape, float_type, is_traced, is_whole, namespace, require
from hbjax._core.types import Numbers
from hbjax._runtime import on_host, widened
from hbjax.data._arrays import is_sparse, last_axis, ragged, row_labels, sparse_rows
from hbjax.data._base import data_with, form_of
from hbjax.data._clumping import measured_excess, usual_excess
from hbjax.data._constructor import constructor
from hbjax.data._forms.incidences import IncidenceForm
from hbjax.data._frames import warn_of_row_numbers
from hbjax.data._rarefaction import Tally
from hbjax.data._species_data import SpeciesData

_ONLY_FREQUENCIES = (
    "Frequencies do not show how much the units differ, so the limits take that to be as usual. "
    "They are too narrow for very unlike units. The whole table of units by species gives its own."
)
_PRESENCE = "0 for absent, or a finite number above 0 for present"
# A larger sparse table is not kept for `backtest`, since that takes memory for each empty cell.
_MOST_CELLS_KEPT = 2**27


class Incidences(SpeciesData[IncidenceForm]):
    """The presence of species in units, such as plots, traps, genomes or chapters.

    The units of one survey are one data set, and its `size` counts them. Leading axes are separate
    surveys. They go into `diversity`, `forecast`, `draws_needed`, `compare_sites`, `backtest` and
    the plots, with units in place of draws.

    Example:
        >>> import hbjax as hb
        >>> hb.Incidences.from_matrix([[1, 1, 0], [1, 0, 0], [1, 0, 1]])
        Incidences(3 units, 3 species)
    """

    _form_types = (IncidenceForm,)
    _unit = "units"
    _merging = "give all their units to from_matrix as one table"

    @classmethod
    def from_matrix(cls, units_by_species: Any) -> Incidences:
        """A table with a row for each unit and a column for each species.

        Args:
            units_by_species: True, or any count or cover above 0, where a species is present. Keep
                the units in which nothing was found. Leading axes are separate surveys, and so are
                the tables of a list, or of a dict by label, which may differ in shape. SciPy's
                sparse matrices stay sparse.

        Returns:
            The survey, whose limits allow for how much its units differ.

        Example:
            >>> Incidences.from_matrix([[1, 1, 0], [1, 0, 0], [3, 0, 2], [0, 0, 0]])
            Incidences(4 units, 3 species)
        """
        if isinstance(units_by_species, dict):
            tables = list(units_by_species.values())
            return cls._side_by_side(tables).with_labels(list(units_by_species))
        if _are_tables(units_by_species):
            return cls._side_by_side(units_by_species)
        if is_sparse(units_by_species):
            return cls._from_sparse(sparse_rows("units_by_species", units_by_species))
        table = on_host(_rectangular(units_by_species))
        xp = namespace(table)
        sound = require((table >= 0) & (table < np.inf), "units_by_species", table, _PRESENCE)
        warn_of_row_numbers(units_by_species, table)
        present = (table > 0).astype(table.dtype)
        frequency = present.sum(axis=-2)
        units = xp.full(frequency.shape[:-1], table.shape[-2], table.dtype)
        survey = Tally(units, frequency, (frequency > 0).astype(table.dtype))
        presence = _packed(table > 0) if xp is np else None
        sound = sound.all(axis=(-2, -1))
        dtype = float_type(units_by_species)
        form = IncidenceForm.of(dtype, sound, survey, measured_excess(present), presence)
        return data_with(cls, form)

    @classmethod
    def _from_sparse(cls, rows: Any) -> Incidences:
        from scipy.sparse import csr_array  # the user has imported it already

        is_sound = (rows.data > 0) & (rows.data < np.inf)
        require(is_sound, "units_by_species.data", rows.data, _PRESENCE)
        units = rows.shape[0]
        found, species = np.unique(rows.indices, return_inverse=True)
        shape = units, max(len(found), 1)
        present = csr_array((np.ones(rows.nnz), species, rows.indptr), shape)
        frequency = present.sum(axis=0)
        size: Any = np.array(float(units))
        survey = Tally(size, frequency, (frequency > 0) * 1.0)
        presence = None
        if units * len(found) <= _MOST_CELLS_KEPT:
            bit = species.astype(np.int64) * units + present.tocoo().row
            presence = np.bincount(bit // 8, 128 >> bit % 8, -(-units * shape[1] // 8) or 1)
        excess = measured_excess(present)
        form = IncidenceForm.of(float_type(), np.array(True), survey, excess, presence)
        return data_with(cls, form)

    @classmethod
    def _side_by_side(cls, tables: Any) -> Incidences:
        surveys = []
        for place, table in enumerate(tables):
            try:
                surveys.append(cls.from_matrix(table))
            except ValueError as error:
                raise ValueError(f"in survey {place}, {error}") from None
        if not surveys or any(survey.batch_shape for survey in surveys):
            raise ValueError("units_by_species must hold a table of two axes for each survey")
        return data_with(cls, IncidenceForm.stacked(list(map(form_of, surveys))))

    @classmethod
    @constructor
    def from_frequencies(cls, counts: Numbers, units: Numbers) -> Incidences:
        """The number of units in which each species was found.

        These do not show how much the units differ, so the limits take that to be as usual.

        Args:
            counts: One for each species on the last axis; zeros are ignored. Lists may be ragged.
                Do not put the number of units first, as iNEXT does.
            units: How many units were searched, with the empty ones. It broadcasts against the
                batch.

        Returns:
            A survey for each row of `counts`.

        Example:
            >>> Incidences.from_frequencies([3, 1, 1], units=4)
            Incidences(4 units, 3 species)
        """
        frequency = last_axis("counts", ragged("counts", counts, 0), "the species")
        size = ragged("units", units, 0)
        xp = namespace(frequency, size)
        batch = common_shape(**{"the batch": frequency.shape[:-1], "units": size.shape})
        sound = require(is_whole(size, 0), "units", size, "a whole number >= 0")
        size = xp.broadcast_to(size, batch)
        frequency = xp.broadcast_to(frequency, batch + frequency.shape[-1:])
        possible = is_whole(frequency, 0) & (frequency <= size[..., None])
        possible = require(possible, "counts", frequency, "a whole number from 0 to `units`")
        sound = xp.broadcast_to(sound, batch) & possible.all(axis=-1)
        survey = Tally(size, frequency, (frequency > 0).astype(frequency.dtype))
        dtype = float_type(counts, units)
        form = IncidenceForm.of(dtype, sound, survey, usual_excess(survey), None)
        return data_with(cls, form, row_labels(counts))

    def _caveats(self) -> tuple[str, ...]:
        if is_traced(self):
            return ()
        form = form_of(self)
        usual = usual_excess(on_host(form.tallies())).reshape(form.excess.shape)
        is_usual = np.isclose(form.excess, usual, rtol=1e-3).all(axis=-1)
        return (_ONLY_FREQUENCIES,) if is_usual.any() and not form.has_tables else ()

    def _contents(self) -> str:
        return f"{super()._contents()}, {float(self.n_species):,.10g} species"


def _are_tables(given: Any) -> bool:
    """Whether it is a list of concrete tables, and not a list of rows."""
    if not isinstance(given, list | tuple) or not given or is_traced(given):
        return False
    first = given[0]
    return is_sparse(first) or np.ndim(first[:1] if isinstance(first, list | tuple) else first) == 2


def _rectangular(given: Any) -> Any:
    has_rows = isinstance(given, list | tuple) and not is_traced(given)
    if has_rows and len(set(map(len, filter(np.ndim, given)))) > 1:
        raise ValueError("the rows of units_by_species must all have one entry for each species")
    table = ragged("units_by_species", given, 0)
    if table.ndim < 2:
        raise ValueError(
            f"units_by_species has shape {table.shape}, but needs a row for each unit and a column "
            "for each species. For a count of units for each species, use from_frequencies"
        )
    return table


def _packed(present: np.ndarray) -> np.ndarray:
    *batch, units, species = present.shape
    in_turn = np.swapaxes(present, -1, -2).reshape(*batch, units * species)
    packed = np.packbits(in_turn, axis=-1)
    return widened(packed, max(packed.shape[-1], 1))
