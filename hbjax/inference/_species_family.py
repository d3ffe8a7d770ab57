"""The likelihoods of species sampling: of a partition, and of a sequence of discoveries."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._checks import static_size
from hbjax._loops import scan
from hbjax.data import Abundances, Sequences
from hbjax.inference import _caveats
from hbjax.inference._family import Family, unbounded_in_w2
from hbjax.inference._species_surface import SpeciesSurface
from hbjax.inference._species_terms import Partition, Waits
from hbjax.laws._species_count import Missed, SpeciesCount
from hbjax.models import SpeciesSampling
from hbjax.models._partitions import expected_spectrum
from hbjax.special._grid import suffix_sums
from hbjax.special._stirling import MAX_ROW

# The information of a sequence sums over every draw and every count.
_MAX_SEQUENCE = 2**15


def _bound(data: Any, limit: int) -> int:
    if data._extent == np.inf:
        raise TypeError(
            "the sample size sets the length of a recursion, so it must be static under jit"
        )
    return static_size(
        "the sample size, rounded up,", data._extent, 0, limit, "this takes its square in steps"
    )


class _SpeciesFamily(Family):
    layout: ClassVar[Any]

    def statistics(self, names: tuple[str, ...], data: Any) -> Any:
        rows, tally = self.layout.of(data)
        poison = jnp.where(tally.bad, np.nan, 0.0)
        return rows, poison

    def loglik(self, model: SpeciesSampling, statistics: Any) -> Array:
        rows, poison = statistics
        return (
            jnp.sum(rows.terms(model.w1[None], model.w2[None], model.alpha[None], model.w1 <= 0))
            + poison
        )

    def surface(self, names: tuple[str, ...], data: Any, fixed: dict[str, Array]) -> SpeciesSurface:
        return SpeciesSurface.of(names, self.layout, data, fixed)

    def caveats(self, data: Any, fixed: dict[str, Array], params: dict[str, Array]) -> list[str]:
        return _caveats.of_species(data, fixed, params)


class PartitionFamily(_SpeciesFamily):
    layout = Partition

    def rows(self, names: tuple[str, ...], data: Abundances) -> int:
        return Partition.grid(data).size

    def implied(self, data: Abundances) -> dict[str, float]:
        return {} if data._has_missed else {"w2": 0.0}

    def expected_information(self, model: SpeciesSampling, data: Abundances) -> Array:
        size = _bound(data, MAX_ROW)
        m = jnp.arange(size, dtype=model._dtype)

        def expected(n: Array) -> Array:
            def beyond(law: Any) -> Array:
                masses = law._make(
                    w1=model.w1, w2=model.w2, alpha=model.alpha, n=n, most=size
                )._table()[0]
                return suffix_sums(jnp.exp(masses))[:size]

            spectrum = jax.vmap(lambda size: expected_spectrum(model, n, size))(m + 1)
            new = beyond(SpeciesCount)
            return jnp.stack(
                [new, (m < n).astype(m.dtype) - new, suffix_sums(spectrum), beyond(Missed)]
            )

        rows = Partition(m, *lax.map(expected, data._draws).sum(axis=0))
        # Rounding must not leave a weight on a term that cannot occur.
        rows = rows._replace(old=rows.old.at[0].multiply(jnp.sign(model.w2)))
        information = self.curvature(model, (rows, 0 * data._draws.sum()))
        return unbounded_in_w2(information, model, data.size > 0)


class DiscoveryFamily(_SpeciesFamily):
    layout = Waits

    def rows(self, names: tuple[str, ...], data: Sequences) -> int:
        return Waits.size(data)

    def check(self, data: Sequences) -> None:
        if not data._complete:
            raise ValueError(
                "SpeciesSampling needs every trial of a sequence: after one that was not observed "
                "(NaN), the number of species is unknown"
            )

    def expected_information(self, model: SpeciesSampling, data: Sequences) -> Array:
        size = _bound(data, _MAX_SEQUENCE)
        k = jnp.arange(size, dtype=model._dtype)

        def log_odds(vector: Array, m: Array) -> Array:
            weight, against = model._with_vector(vector)._odds(m, k)
            return jnp.log(weight / jnp.where(against > 0, against, 1.0))

        def step(state: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], None]:
            law, total = state
            weight, against = model._odds(m, k)
            success, failure = weight / (weight + against), against / (weight + against)
            score = jax.jacfwd(log_odds)(model._vector(), m)
            spread = law * success * failure * jnp.sum(data._length > m, dtype=m.dtype)
            total += jnp.einsum("k,ki,kj->ij", spread, score, score, precision="highest")
            return (law * failure + jnp.pad((law * success)[:-1], (1, 0)), total), None

        information = scan(step, ((k == 0).astype(k.dtype), jnp.zeros((3, 3), k.dtype)), k)[0][1]
        return unbounded_in_w2(information + 0 * data.size, model, data.size > 0)
