"""How a sample answers: by the fits to its rare species."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Curve, Values
from hbjax._numerics.margins import root_sum_of_squares, safe_sqrt
from hbjax._numerics.roots import first_true
from hbjax._results import Figures
from hbjax._runtime import for_each_dataset
from hbjax.data import Abundances, rarefied, rarefied_variance
from hbjax.forecasting._ask import SHARED_VARIANCE, Observed
from hbjax.forecasting._basis import Basis, graded
from hbjax.forecasting._result import Question
from hbjax.forecasting._species.rare import MOST_DRAWS, ON_A_CURVE, RareSpecies

_SEARCH = ON_A_CURVE._replace(point=2048)


class ObservedSpecies(Observed[Abundances]):
    question = Question("New species", "more draws", verb="finds", unit="species")

    def known_of(self, part: Abundances) -> RareSpecies:
        return for_each_dataset(RareSpecies.of, (), RareSpecies.rows, part._tightened(), self.z)

    def at(self, more: Values) -> Figures:
        """The new species in so many further draws."""
        return self.ask(_new_species, ON_A_CURVE, more)

    def draws_for_species(self, target: Values) -> Figures:
        return self.ask(_draws_for_species, _SEARCH, target)

    def draws_for_coverage(self, target: Values) -> Figures:
        return self.ask(_draws_for_coverage, _SEARCH, target)

    def sample_sizes(self) -> Array:
        return self.source.size

    def species_at(self, size: Values) -> Figures:
        return self.ask(_species_at, ON_A_CURVE._replace(point=8 * self.source._width()), size)


def _shared_drift(rare: RareSpecies, new: Array, more: Array) -> Array:
    return (SHARED_VARIANCE**0.5 * rare.z * rare.drift(more) * new)[None]


def _new_species(rare: RareSpecies, more: Array) -> Figures:
    estimate, lower, upper = rare.new_species()(more)
    figures = Figures(estimate, lower, upper, shared=_shared_drift(rare, estimate, more))
    return graded(figures, rare.basis)


def _first_reaching(surpluses: Curve, basis: Array, like: Array) -> Figures:
    """The fewest draws at which each of an estimate and its two limits is at least 0."""
    low, high = jnp.zeros_like(like), jnp.full_like(like, MOST_DRAWS)
    of_curve = lambda i: first_true(lambda more: surpluses(more)[i], low, high)
    draws = jax.vmap(of_curve)(jnp.arange(3))
    draws = jnp.where(draws >= high, np.inf, draws)
    return graded(Figures(draws[0], draws.min(), draws.max()), basis)


def _draws_for_species(rare: RareSpecies, target: Array) -> Figures:
    new = rare.new_species()
    return _first_reaching(lambda more: new(more) - target, rare.basis, target)


def _draws_for_coverage(rare: RareSpecies, target: Array) -> Figures:
    held = rare.data._spectrum()
    novelty = rare.novelty()
    allowed = (1 - target) * jnp.sum(held.draws - held.missed)
    return _first_reaching(lambda more: allowed - novelty(more), rare.basis, target)


def _species_at(rare: RareSpecies, size: Array) -> Figures:
    data = rare.data
    _, _, abundance, species = data._spectrum()
    within = jnp.minimum(size, data.size)
    sample = data.size, abundance[0], species[0], within
    seen = rarefied(*sample)
    luck = rare.z * safe_sqrt(rarefied_variance(*sample))
    new, least, most = rare.new_species()(size - within)
    figures = Figures(
        estimate=seen + new,
        lower=jnp.maximum(seen + new - root_sum_of_squares(luck, new - least), seen.clip(max=1)),
        upper=jnp.minimum(seen + new + root_sum_of_squares(luck, most - new), size),
        shared=_shared_drift(rare, new, size - within),
    )
    observed = (size <= data.size) & (rare.basis != Basis.UNKNOWN)
    return graded(figures, jnp.where(observed, Basis.OBSERVED, rare.basis))
