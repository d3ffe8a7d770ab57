"""The likelihoods of species sampling: of a partition, and of a sequence of discoveries."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import dtype_of
from hbjax._core.types import Names, Params
from hbjax._likelihoods.base import REPLICATES_HELP, Likelihood
from hbjax._likelihoods.cells import Cells, discovery_cells, spectrum_cells
from hbjax._likelihoods.deviance import spectrum_deviance
from hbjax._likelihoods.memory import recursion_size, sequence_information, sequence_loglik
from hbjax._likelihoods.species.discovery import DiscoverySurface
from hbjax._likelihoods.species.surface import SpeciesSurface
from hbjax._likelihoods.species.terms import Partition, WaitRows
from hbjax._likelihoods.weights import unbounded_in_w2
from hbjax._numerics.grid import suffix_sums
from hbjax._numerics.stirling import MAX_ROW
from hbjax._parametric import space_of
from hbjax._solver import Surface
from hbjax.data import AbundanceForm, AnyForm, SequenceForm
from hbjax.laws import Missed, SpeciesCount, member_log_masses
from hbjax.models import SpeciesSampling, expected_spectrum

# The information of a sequence sums over every draw and every count.
_MAX_SEQUENCE = 2**15


# The rows, and NaN if the data are bad or else 0.
_Terms: TypeAlias = tuple[Partition | WaitRows, Array]


class _SpeciesLikelihood(Likelihood[SpeciesSampling, AnyForm, _Terms]):
    layout: ClassVar[Any]
    surface_type: ClassVar[type[SpeciesSurface]] = SpeciesSurface

    def statistics(self, model: type[SpeciesSampling], data: AnyForm) -> _Terms:
        rows, totals = self.layout.of(data)
        return rows, jnp.where(totals.bad, np.nan, 0.0)

    def loglik(self, model: SpeciesSampling, statistics: _Terms) -> Array:
        rows, poison = statistics
        terms = rows.terms(model.w1[None], model.w2[None], model.alpha[None], model.w1 <= 0)
        return jnp.sum(terms) + poison

    def surface(self, model: type[SpeciesSampling], data: AnyForm, fixed: Params) -> Surface:
        rows, totals = self.layout.of(data)
        return self.surface_type.of(space_of(model).names, rows, totals, fixed)

    def caveats(self, data: AnyForm, fixed: Params, params: Params) -> list[str]:
        if data.replicates > 1 or "w" in fixed:
            return []
        notes = []
        if "w1" not in fixed and np.any(np.asarray(params["alpha"]) > 0):
            notes.append(
                "Note: with alpha > 0, w1 cannot be estimated consistently from one sample, "
                f"however large; alpha can. {REPLICATES_HELP}"
            )
        if "w2" not in fixed:
            notes.append(
                "Note: w2 cannot be estimated consistently from one sample, because the share of "
                f"missed draws tends to a random limit. {REPLICATES_HELP}"
            )
        return notes


class PartitionLikelihood(_SpeciesLikelihood[AbundanceForm]):
    layout = Partition

    def rows(self, model: type[SpeciesSampling], data: AbundanceForm) -> int:
        return Partition.grid(data).size

    def implied(self, data: AbundanceForm) -> dict[str, float]:
        return {} if data.has_missed else {"w2": 0.0}

    def deviance(self, model: SpeciesSampling, data: AbundanceForm) -> Array:
        return spectrum_deviance(model, data)

    def cells(self, model: SpeciesSampling, data: AbundanceForm) -> Cells:
        return spectrum_cells(model, data)

    def freedom_lost(self, names: Names, fixed: Params) -> float:
        # The cells do not see w2. That the abundances add up to n takes about half a degree more,
        # but alpha would have taken most of that.
        return min(len({"w1", "alpha"} - fixed.keys()) + 0.5, 2)

    def expected_statistics(self, model: SpeciesSampling, data: AbundanceForm) -> _Terms:
        size = recursion_size(data.extent, MAX_ROW)
        m = jnp.arange(size, dtype=dtype_of(model))

        def expected(n: Array) -> Array:
            def beyond(law: type[SpeciesCount | Missed]) -> Array:
                masses = member_log_masses(law._make(**vars(model), n=n, most=size))
                return suffix_sums(jnp.exp(masses))[:size]

            spectrum = jax.vmap(lambda size: expected_spectrum(model, n, size))(m + 1)
            new = beyond(SpeciesCount)
            old = (m < n).astype(m.dtype) - new
            return jnp.stack([new, old, suffix_sums(spectrum), beyond(Missed)])

        rows = Partition(m, *lax.map(expected, data.spectrum().draws).sum(axis=0))
        # Rounding must not leave a weight on a term that cannot occur.
        rows = rows._replace(old=rows.old.at[0].multiply(jnp.sign(model.w2)))
        return rows, jnp.where(data.spectrum().draws.max() > size, np.nan, 0 * data.size)

    def expected_information(self, model: SpeciesSampling, data: AbundanceForm) -> Array:
        return unbounded_in_w2(super().expected_information(model, data), model, data.size > 0)


class DiscoveryLikelihood(_SpeciesLikelihood[SequenceForm]):
    layout = WaitRows
    surface_type = DiscoverySurface

    def rows(self, model: type[SpeciesSampling], data: SequenceForm) -> int:
        return WaitRows.size(data)

    def deviance(self, model: SpeciesSampling, data: SequenceForm) -> Array:
        raise TypeError("goodness_of_fit tests SpeciesSampling on Abundances, not on Sequences")

    def cells(self, model: SpeciesSampling, data: SequenceForm) -> Cells:
        return discovery_cells(model, data)

    def prepared(self, model: type[SpeciesSampling], data: SequenceForm) -> SequenceForm:
        if data.has_gaps:
            raise ValueError(
                "SpeciesSampling needs every trial of a sequence: after one that was not observed "
                "(NaN), the number of species is unknown"
            )
        return data

    def expected_information(self, model: SpeciesSampling, data: SequenceForm) -> Array:
        information = sequence_information(model, data, _MAX_SEQUENCE)
        return unbounded_in_w2(information, model, data.size > 0)

    def expected_loglik(
        self, truth: SpeciesSampling, data: SequenceForm
    ) -> Callable[[SpeciesSampling], Array]:
        return functools.partial(sequence_loglik, truth, data, _MAX_SEQUENCE)
