"""Random parts of samples, which `backtest` shows."""

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, static_size
from hbjax._core.labels import some_of
from hbjax._core.types import Shape
from hbjax.data import (
    Abundances,
    IncidenceForm,
    Incidences,
    SpeciesData,
    data_with,
    form_of,
    lacks_singletons,
)

_SUBSAMPLES = 10
_MOST_SPECIES = 10**7
_MOST_DRAWS = 10**9 - 1  # the bound of NumPy's hypergeometric sampler


def subsamples(data: SpeciesData, share: float, key: Array) -> SpeciesData:
    """So much of each data set's draws or units, ten times over on a new first axis."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    largest = np.nanmax(data.size, initial=0)
    static_size("the sample size", largest, 0, _MOST_DRAWS, "it is subsampled")
    most = np.nanmax(data.n_species, initial=0)
    static_size("the number of species", most, 0, _MOST_SPECIES, "each is subsampled in turn")
    if isinstance(data, Abundances):
        return _of_draws(data, share, rng)
    assert isinstance(data, Incidences)
    return _of_units(data, share, rng)


def word_on_hiding(data: SpeciesData) -> str | None:
    """Why the scores of these data are missing, or too good."""
    if (lacking := np.asarray(lacks_singletons(data))).any():
        return (
            f"Singletons are missing from {some_of(data, lacking)}. Such a sample is not scored, "
            "since hiding draws makes singletons anew."
        )
    if isinstance(data, Incidences) and not form_of(data).has_tables:
        return (
            "Frequencies do not say which species share a unit, so each was hidden by itself. Real "
            "units are harder to forecast; score those with Incidences.from_matrix."
        )
    return None


def _of_draws(data: Abundances, share: float, rng: np.random.Generator) -> Abundances:
    draws, missed, abundance, species = map(np.asarray, form_of(data).spectrum())

    def spectrum(index: Shape) -> tuple[np.ndarray, ...]:
        """One subsample's missed draws, its distinct abundances, and the species with each."""
        index = *index[1:], 0
        counts = np.zeros(1, np.int64)
        if draws[index] > 0:
            each = np.repeat(abundance[index], species[index].astype(np.int64))
            counts = np.append(missed[index], np.sort(each)).astype(np.int64)
        part = rng.multivariate_hypergeometric(counts, round(share * counts.sum()))
        return part[0], *np.unique(part[1:], return_counts=True)

    shape = _SUBSAMPLES, *data.batch_shape
    spectra = list(map(spectrum, np.ndindex(shape)))
    table = np.zeros((3, len(spectra), max([1, *(len(s[1]) for s in spectra)])), dtype_of(data))
    for i, (lost, sizes, numbers) in enumerate(spectra):
        table[0, i] = lost
        table[1:, i, : len(sizes)] = sizes, numbers
    lost, sizes, numbers = table.reshape(3, *shape, table.shape[-1])
    unseen = None if data.missed is None else lost[..., 0]
    return Abundances.from_spectrum(sizes, numbers, missed=unseen, filtered=False)


def _of_units(data: Incidences, share: float, rng: np.random.Generator) -> Incidences:
    def part_of(survey: IncidenceForm) -> Incidences:
        size, frequency, species = (np.nan_to_num(x).astype(np.int64) for x in survey.tally())
        units = int(size)
        shown = min(max(round(share * units), 2), units)
        if (table := survey.table()) is not None:
            return Incidences.from_matrix(rng.permutation(table)[:shown].astype(dtype_of(data)))
        each = np.repeat(frequency, species)
        counts = rng.hypergeometric(each, units - each, shown)
        return Incidences.from_frequencies(counts.astype(dtype_of(data)), shown)

    surveys = [form_of(data[index]) for index in np.ndindex(data.batch_shape)]
    parts = IncidenceForm.stacked([form_of(part_of(survey)) for survey in surveys * _SUBSAMPLES])
    shape = _SUBSAMPLES, *data.batch_shape
    unflattened = lambda leaf: leaf.reshape(shape + leaf.shape[1:])
    return data_with(Incidences, jax.tree.map(unflattened, parts))
