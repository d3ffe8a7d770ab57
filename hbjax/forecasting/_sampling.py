"""How much more to sample, and how sites compare at one size."""

import numpy as np

from hbjax._core.checks import namespace
from hbjax._core.types import Numbers
from hbjax._parametric import non_negative, open_unit, whole
from hbjax._runtime import on_host
from hbjax.forecasting._result import Forecast, Question
from hbjax.forecasting._sources import AnySource, species_of


def draws_needed(
    data: AnySource,
    *,
    new_species: Numbers | None = None,
    coverage: Numbers | None = None,
    level: float = 0.95,
) -> Forecast:
    """The further draws that reach a target, by the curve and the limits of `forecast`.

    Args:
        data: Any source of species: `Abundances`, or a fit, a posterior or a model of
            `SpeciesSampling`.
        new_species: The number of new species wanted. Give this or `coverage`.
        coverage: The share of the population that is to belong to seen species, such as 0.95.
        level: That of the limits.

    Returns:
        A `Forecast` of shape `the target's shape + batch`. A figure is `inf` where the curve never
        gets there, as when the species may run out.

    Example:
        >>> import hbjax as hb
        >>> int(draws_needed(hb.datasets.gene_discovery(), new_species=100).estimate)
        293
    """
    source = species_of("draws_needed", data, level)
    if new_species is not None and coverage is None:
        target = source.argument("new_species", new_species, non_negative)
        draws_for, axis = source.draws_for_species, "new species"
    elif coverage is not None and new_species is None:
        target = source.argument("coverage", coverage, open_unit)
        draws_for, axis = source.draws_for_coverage, "coverage"
    else:
        raise TypeError("draws_needed takes one target: new_species= or coverage=")
    question = Question("Further draws needed", axis, verb="needs", unit="draws")
    return source.answer(draws_for(source.before_batch(target)), target, question)


def compare_sites(data: AnySource, size: Numbers | None = None, level: float = 0.95) -> Forecast:
    """The species that each site would show in a sample of one size.

    Of `Abundances`, a site with more draws is rarefied, and one with fewer is extended by
    `forecast`. The limits allow for the luck of the site's own sample too. A model gives the number
    that it expects in a fresh sample.

    Args:
        data: Any source of species, as in `draws_needed`.
        size: The numbers of draws, each of which meets every site. By default, the smallest site's.
        level: That of the limits.

    Returns:
        A `Forecast` of shape `size's shape + batch`. Its `difference` compares two sites.

    Example:
        >>> import hbjax as hb
        >>> sites = hb.Abundances.from_counts([[2, 1, 1], [5, 5, 0]])
        >>> compare_sites(sites).estimate.round(2).tolist()
        [3.0, 1.95]
    """
    source = species_of("compare_sites", data, level)
    if size is None:
        sizes = on_host(source.sample_sizes())
        xp = namespace(sizes)
        size = xp.min(sizes, where=sizes > 1, initial=np.inf)
        size = xp.where(size < np.inf, size, 0)
    size = source.argument("size", size, whole)
    question = Question("Species at equal size", "draws", unit="species")
    return source.answer(source.species_at(source.before_batch(size)), size, question)
