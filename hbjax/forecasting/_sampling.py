"""How much more to sample, and how sites compare at one size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import namespace
from hbjax._core.types import Curve, Numbers
from hbjax._numerics.roots import first_true
from hbjax._parametric import non_negative, open_unit, whole
from hbjax.data import Abundances, rarefied, rarefied_variance
from hbjax.forecasting._ask import ask, before_batch, require_data
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._limits import added, root
from hbjax.forecasting._rare_species import MOST_DRAWS, ON_A_CURVE, RareSpecies
from hbjax.forecasting._result import Figures, Forecast, Question


def _first_reaching(surpluses: Curve, basis: Array, like: Array) -> Figures:
    """The fewest draws at which each of an estimate and its two limits is at least 0."""
    low, high = jnp.zeros_like(like), jnp.full_like(like, MOST_DRAWS)
    of_curve = lambda i: first_true(lambda more: surpluses(more)[i], low, high)
    draws = jax.vmap(of_curve)(jnp.arange(3))
    draws = jnp.where(draws >= high, np.inf, draws)
    return Figures.of(draws[0], draws.min(), draws.max(), basis)


def _draws_for_species(rare: RareSpecies, target: Array) -> Figures:
    new = rare.new_species()
    return _first_reaching(lambda more: new(more) - target, rare.basis, target)


def _draws_for_coverage(rare: RareSpecies, target: Array) -> Figures:
    held = rare.data._spectrum()
    novelty = rare.novelty()
    allowed = (1 - target) * jnp.sum(held.draws - held.missed)
    return _first_reaching(lambda more: allowed - novelty(more), rare.basis, target)


def draws_needed(
    data: Abundances,
    *,
    new_species: Numbers | None = None,
    coverage: Numbers | None = None,
    level: float = 0.95,
) -> Forecast:
    """The further draws that reach a target, by the curve and the limits of `forecast`.

    A figure is `inf` where that curve never gets there, as when the species may run out. The
    shape is `the target's shape + batch`.

    Args:
        data: One sample or a batch.
        new_species: The number of new species wanted. Give this or `coverage`.
        coverage: The share of the population that is to belong to seen species, such as 0.95.
        level: That of the limits.

    Example:
        >>> import hbjax as hb
        >>> int(draws_needed(hb.datasets.gene_discovery(), new_species=100).estimate)
        293
    """
    require_data("draws_needed", data, Abundances)
    if new_species is not None and coverage is None:
        target = data._argument("new_species", new_species, non_negative)
        kernel, axis = _draws_for_species, "new species"
    elif coverage is not None and new_species is None:
        target = data._argument("coverage", coverage, open_unit)
        kernel, axis = _draws_for_coverage, "coverage"
    else:
        raise TypeError("draws_needed takes one target: new_species= or coverage=")
    figures = ask(kernel, ON_A_CURVE._replace(point=2048), data, level, before_batch(target, data))
    return Forecast._of(figures, data, target, level, Question("Further draws needed", axis))


def _species_at(rare: RareSpecies, size: Array) -> Figures:
    data = rare.data
    _, _, abundance, species = data._spectrum()
    sample = data.size, abundance[0], species[0], jnp.minimum(size, data.size)
    seen, reach = rarefied(*sample), rare.z * root(rarefied_variance(*sample))
    new, least, most = rare.new_species()(size - sample[-1])
    lower = jnp.maximum(seen + new - added(reach, new - least), jnp.minimum(seen, 1))
    upper = jnp.minimum(seen + new + added(reach, most - new), size)
    observed = (size <= data.size) & (rare.basis != Basis.UNKNOWN)
    return Figures.of(seen + new, lower, upper, jnp.where(observed, Basis.OBSERVED, rare.basis))


def compare_sites(data: Abundances, size: Numbers | None = None, level: float = 0.95) -> Forecast:
    """The species that each site would show in a sample of one size.

    A site with more draws is rarefied, and one with fewer is extended by `forecast`. The limits
    allow for the luck of the site's own sample too, so sites whose limits do not meet differ.

    Args:
        data: A batch of sites, or one.
        size: The numbers of draws, each of which meets every site. By default, the smallest site's.
        level: That of the limits.

    Example:
        >>> import hbjax as hb
        >>> sites = hb.Abundances.from_counts([[2, 1, 1], [5, 5, 0]])
        >>> compare_sites(sites).estimate.round(2).tolist()
        [3.0, 1.95]
    """
    require_data("compare_sites", data, Abundances)
    if size is None:
        xp = namespace(data.size)
        size = xp.min(data.size, where=data.size > 1, initial=np.inf)
        size = xp.where(size < np.inf, size, 0)
    size = data._argument("size", size, whole)
    cost = ON_A_CURVE._replace(point=8 * data._width())
    figures = ask(_species_at, cost, data, level, before_batch(size, data))
    return Forecast._of(figures, data, size, level, Question("Species at equal size", "draws"))
