"""How much more to sample, and how sites compare at one size or coverage."""

from __future__ import annotations

import warnings

import numpy as np

from hbjax._core.checks import is_traced, namespace
from hbjax._core.labels import Labelled, some_of
from hbjax._core.types import Numbers, Values
from hbjax._parametric import non_negative, open_unit, whole
from hbjax._runtime import on_host
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._sources import AnySource, Counts, species_of
from hbjax.forecasting._wording import Question

# A sample under this share of the median size has probably failed.
_SMALL_SHARE = 0.2


def draws_needed(
    data: AnySource,
    *,
    new_species: Numbers | None = None,
    coverage: Numbers | None = None,
    level: float = 0.95,
) -> Forecast:
    """The further draws or units that reach a target, by the curve and the limits of `forecast`.

    Args:
        data: Any source of species: `Abundances` or `Incidences`; or a fit, a posterior or a model
            of `SpeciesSampling`.
        new_species: The number of new species wanted. Give this or `coverage`.
        coverage: The share of the population that is to belong to seen species, such as 0.95.
        level: The level of the limits, such as 0.95.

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
        draws_for = source.draws_for_species
        axis = "new species"
    elif coverage is not None and new_species is None:
        target = source.argument("coverage", coverage, open_unit)
        draws_for = source.draws_for_coverage
        axis = "coverage"
    else:
        raise TypeError("draws_needed takes one target: new_species= or coverage=")
    question = Question(f"Further {source.unit} needed", axis, verb="needs", unit=source.unit)
    return source.answer(draws_for(source.before_batch(target)), target, question)


def _smallest_size(source: Counts) -> Values:
    """The least size above 1. It warns if a few samples that probably failed decide that."""
    sizes = on_host(source.sample_sizes())
    xp = namespace(sizes)
    smallest = xp.min(sizes, where=sizes > 1, initial=np.inf)
    if not is_traced(sizes) and (word := word_on_small_samples(source.source, sizes, source.unit)):
        remedy = "Leave such samples out, or pass size= or coverage="
        warnings.warn(f"{word} All are rarefied to {smallest:,.0f}. {remedy}", stacklevel=3)
    return xp.where(smallest < np.inf, smallest, 0)


def word_on_small_samples(batch: Labelled, sizes: Values, unit: str) -> str | None:
    """A sentence that names the samples that are far smaller than most, if there are any."""
    sizes = np.asarray(sizes)
    usable = sizes > 1
    usual = np.median(sizes[usable]) if usable.any() else 0
    small = usable & (sizes < _SMALL_SHARE * usual)
    if not small.any():
        return None
    named = some_of(batch, small)
    return f"The median sample has {usual:,.0f} {unit}, and {named} under a fifth of that."


def compare_sites(
    data: AnySource,
    size: Numbers | None = None,
    level: float = 0.95,
    *,
    coverage: Numbers | None = None,
) -> Forecast:
    """The species that each site would show in a sample of one size, or of one coverage.

    Of data, a site with more draws or units is rarefied, and one with fewer is extended by
    `forecast`. The limits allow for the luck of the site's own sample too. A model gives the number
    that it expects in a fresh sample. `diversity` also has the orders of Shannon and Simpson.

    Args:
        data: Any source of species: `Abundances` or `Incidences`; or a fit, a posterior or a model
            of `SpeciesSampling`.
        size: The numbers of draws or units, each of which meets every site. By default it is the
            smallest site's, with a warning if that is far smaller than most.
        level: The level of the limits, such as 0.95.
        coverage: In place of `size`, shares of the population that belong to the species seen, such
            as 0.95. One size shows less of a rich site than of a poor one, so this is the fairer.

    Returns:
        A `Forecast` of shape `size's or coverage's shape + batch`. Its `difference` compares two
        sites.

    Example:
        >>> import hbjax as hb
        >>> sites = hb.Abundances.from_counts([[2, 1, 1], [5, 5, 0]])
        >>> [round(float(x), 2) for x in compare_sites(sites).estimate]
        [3.0, 1.95]
    """
    source = species_of("compare_sites", data, level)
    if coverage is not None:
        if size is not None:
            raise TypeError("compare_sites takes size= or coverage=, not both")
        target = source.argument("coverage", coverage, open_unit)
        question = Question("Species at equal coverage", "coverage", unit="species")
        figures = source.species_at_coverage(source.before_batch(target))
        return source.answer(figures, target, question)
    size = source.argument("size", _smallest_size(source) if size is None else size, whole)
    question = Question("Species at equal size", source.unit, unit="species")
    return source.answer(source.species_at(source.before_batch(size)), size, question)
