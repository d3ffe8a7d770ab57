"""The question `diversity`."""

from __future__ import annotations

from types import ModuleType

import jax
import numpy as np

from hbjax._core.checks import confidence_level, is_traced, numbers, require
from hbjax._core.text import number
from hbjax._core.types import Numbers, Values
from hbjax._parametric import Interval, up_to_one
from hbjax._results import Figures
from hbjax._runtime import hosted
from hbjax.data import Abundances, Incidences, SpeciesData, require_one_sample
from hbjax.forecasting._diversity.orders import HIGHEST_ORDER
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._sources import described
from hbjax.forecasting._species.observed import ObservedSpecies
from hbjax.forecasting._wording import Question

_SIZE = Interval(1.0, np.inf, "at least 1, or inf for the population", (1.0, np.inf))


def _orders(q: Numbers) -> np.ndarray:
    if is_traced(q):
        raise TypeError("q chooses the formula, so it must be static under jit")
    orders = np.asarray(numbers("q", q), float)
    if orders.size == 0:
        raise ValueError("q is empty; give orders such as [0, 1, 2]")
    require((orders >= 0) & (orders <= HIGHEST_ORDER), "q", orders, f"from 0 to {HIGHEST_ORDER}")
    return orders


def _against_batch(name: str, wanted: Values, batch: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that the sizes or coverages add in front of the batch's."""
    try:
        shape = np.broadcast_shapes(wanted.shape, batch)
    except ValueError:
        shape = None
    if shape is None or shape[len(shape) - len(batch) :] != batch:
        raise ValueError(
            f"{name} has shape {wanted.shape}, which does not broadcast against the batch's "
            f"{batch}. Give one, or one for each data set. For several, pass a column: "
            f"np.array({name})[:, None]"
        )
    return shape[: len(shape) - len(batch)]


def _title(name: str, wanted: Values, unit: str) -> str:
    if is_traced(wanted) or wanted.ndim:
        return f"Diversity at each {name}"
    if name == "coverage":
        return f"Diversity at a coverage of {number(100 * float(wanted), 5)}%"
    if float(wanted) == np.inf:
        return "Diversity of the population"
    return f"Diversity at {float(wanted):,.10g} {unit}"


def diversity(
    data: Abundances | Incidences,
    q: Numbers = (0, 1, 2),
    *,
    size: Numbers | None = None,
    coverage: Numbers | None = None,
    level: float = 0.95,
) -> Forecast:
    """Hill numbers: how many equally common species would make a community as diverse.

    The order 0 is the richness, 1 the exponential of Shannon's entropy, and 2 the inverse of
    Simpson's concentration. Within the sample and for the population, the estimates are iNEXT's.
    Past the sample, richness and coverage follow `forecast`. Nothing is drawn at random, and it
    works under `jit` and `vmap`.

    Args:
        data: One sample or a batch.
        q: The orders, from 0 to 16. They are static under `jit`.
        size: The draws or units, below or above the sample's own. `inf` gives Chao's estimates for
            the whole population, of which the richness is a lower bound. It broadcasts against the
            batch. Without it or `coverage`, the numbers are as observed.
        coverage: In place of `size`, the share of the population that belongs to the species seen.
            Equal coverage compares samples fairly. It too broadcasts against the batch.
        level: The level of the limits. They are for the number that a sample of this size or
            coverage has on average. So those of an observed number are not for the population.

    Returns:
        A `Forecast` of shape `q's shape + batch`. Its `size` and `coverage` say what sample each
        figure is of, and `difference` compares two data sets.

    Example:
        >>> import hbjax as hb
        >>> sample = hb.Abundances.from_counts([10, 5, 2, 1, 1, 1])
        >>> [round(float(x), 2) for x in diversity(sample, [0, 1, 2]).estimate]
        [6.0, 3.95, 3.03]
        >>> round(float(diversity(sample, 0, coverage=0.8).size), 1)
        10.6
    """
    if not isinstance(data, SpeciesData):
        hint = "Build those with Abundances.from_counts or Incidences.from_matrix"
        raise TypeError(f"diversity needs Abundances or Incidences, not {described(data)}. {hint}")
    if size is not None and coverage is not None:
        raise TypeError("diversity takes size= or coverage=, not both")
    require_one_sample(data, "diversity")
    source = ObservedSpecies(data, confidence_level(level))
    orders = _orders(q)

    name = "size" if coverage is None else "coverage"
    if coverage is not None:
        wanted = source.argument(name, coverage, up_to_one)
    else:
        wanted = data.size if size is None else source.argument(name, size, _SIZE)
    added = _against_batch(name, wanted, data.batch_shape)
    observed = size is None and coverage is None
    title = "Diversity as observed" if observed else _title(name, wanted, source.unit)

    def stacked(xp: ModuleType, each: list[Figures]) -> Figures:
        along_orders = lambda *leaves: xp.stack(leaves).reshape(orders.shape + leaves[0].shape)
        return jax.tree.map(along_orders, *each)

    each = source.hill_numbers(orders.ravel().tolist(), wanted, by_coverage=coverage is not None)
    column_of_orders = orders.reshape(orders.shape + (1,) * len(added))
    horizon = np.broadcast_to(column_of_orders, orders.shape + added)
    question = Question(title, "order", unit="effective species")
    return source.answer(hosted(stacked)(each), horizon.astype(source.dtype), question)
