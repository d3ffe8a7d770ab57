"""How a sample answers: by the fits to its rare species, and by its subsamples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.types import Curve, Values
from hbjax._numerics.hypergeometric import NODES
from hbjax._numerics.roots import first_true
from hbjax._results import Figures
from hbjax._runtime import for_each_dataset, hosted
from hbjax.data import SpeciesData, SpeciesForm, batch_of, caveats_of, tightened, unit_of
from hbjax.forecasting._ask import Observed, shared_part
from hbjax.forecasting._basis import graded
from hbjax.forecasting._diversity import coverage
from hbjax.forecasting._diversity.limits import hill_number, richness
from hbjax.forecasting._diversity.orders import around_shannon, order_of
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._species.ahead import ahead_to_coverage, ahead_to_size, deficit_ahead
from hbjax.forecasting._species.rare import MOST_DRAWS, ON_A_CURVE, RareSpecies
from hbjax.forecasting._wording import Question

_SEARCH = ON_A_CURVE._replace(point=2048)
_MANY = 512  # from so many data sets on, it pays to forecast only some


class ObservedSpecies(Observed[SpeciesData]):
    """The answerer for `Abundances` and `Incidences`."""

    @property
    def unit(self) -> str:
        """What the size counts."""
        return unit_of(self.source)

    @property
    def question(self) -> Question:
        return Question("New species", f"more {self.unit}", verb="finds", unit="species")

    def answer(self, figures: Figures, horizon: object, question: Question) -> Forecast:
        notes = question.notes + caveats_of(self.source)
        return super().answer(figures, horizon, question._replace(topic="species", notes=notes))

    def known_of(self, part: SpeciesForm) -> RareSpecies:
        return for_each_dataset(RareSpecies.of, (), RareSpecies.rows, part.tightened(), self.z)

    def at(self, more: Values) -> Figures:
        """The new species in so many further draws or units."""
        return self.ask(_new_species, ON_A_CURVE, more)

    def draws_for_species(self, target: Values) -> Figures:
        """The further draws or units that bring so many new species."""
        return self.ask(_draws_for_species, _SEARCH, target)

    def draws_for_coverage(self, target: Values) -> Figures:
        """The further draws or units that reach this coverage."""
        return self.ask(_draws_for_coverage, _SEARCH, target)

    def sample_sizes(self) -> Array:
        return self.source.size

    def species_at(self, size: Values) -> Figures:
        """The species in a sample of this size."""
        return self.hill_numbers([0], size, by_coverage=False)[0]._replace(size=None, coverage=None)

    def species_at_coverage(self, target: Values) -> Figures:
        """The species in a sample of this coverage."""
        return self.hill_numbers([0], target, by_coverage=True)[0]._replace(coverage=None)

    def _ahead(self, wanted: Values, by_coverage: bool, beyond: Array) -> coverage.Ahead | None:
        """The costly forecast, of at least the data sets that are `beyond` their sample."""
        kernel = ahead_to_coverage if by_coverage else ahead_to_size
        cost = _SEARCH if by_coverage else ON_A_CURVE
        if is_traced(beyond):
            return self.ask(kernel, cost, wanted)
        if not np.any(np.asarray(beyond)):
            return None
        if len(self.batch_shape) != 1 or len(self.source) < _MANY:
            return self.ask(kernel, cost, wanted)
        needed = np.reshape(np.asarray(beyond), (-1, len(self.source))).any(axis=0)
        own = np.broadcast_to(wanted, beyond.shape)[..., needed]
        found = ObservedSpecies(self.source[needed], self.level).ask(kernel, cost, own)
        # The others get a neighbour's, which is not used.
        places = np.maximum(np.cumsum(needed) - 1, 0)
        return jax.tree.map(lambda values: np.asarray(values)[..., places], found)

    def hill_numbers(self, orders: list[float], wanted: Values, by_coverage: bool) -> list[Figures]:
        """The Hill numbers of each order, at the sizes or coverages that are `wanted`."""
        data = batch_of(tightened(self.source))
        rows = lambda each: functools.partial(_rows, each)
        to_standard = coverage.at_coverage if by_coverage else coverage.at_size
        # The sample that was asked for, and its forecast if it is larger than the real one.
        standard = for_each_dataset(to_standard, (), rows(16 if by_coverage else 2), data, wanted)
        forecast = self._ahead(wanted, by_coverage, standard.beyond)
        target = hosted(coverage.Ahead.of)(standard, forecast)
        common = self.z, np.asarray(by_coverage), target

        def exactly(q: float) -> Figures:
            if q == 0:
                return for_each_dataset(richness, (), rows(8), data, *common)
            points = np.asarray(q, self.dtype), *common
            return for_each_dataset(hill_number, (order_of(q),), rows(NODES), data, *points)

        def of_order(q: float) -> Figures:
            found = around_shannon(exactly, q, self.dtype)
            # Only richness rests on the forecast, whose drift the data sets have in common.
            weight = 1.0 if q == 0 else 0.0
            shared = hosted(lambda xp, drift: shared_part(weight * drift))(target.drift)
            return found._replace(shared=shared, size=target.size, coverage=target.coverage)

        return list(map(of_order, orders))


def _rows(each: int, data: SpeciesForm) -> int:
    """The work of a kernel that takes so much for `each` row of a spectrum."""
    return each * data.width()


def _new_species(rare: RareSpecies, more: Array) -> Figures:
    estimate, lower, upper = rare.new_species()(more)
    shared = shared_part(rare.z * rare.drift(more) * estimate)
    return graded(Figures(estimate, lower, upper, shared=shared), rare.basis_after(more))


def _first_reaching(rare: RareSpecies, surpluses: Curve, like: Array) -> Figures:
    """The fewest draws at which each of an estimate and its two limits is at least 0."""
    low = jnp.zeros_like(like)
    high = jnp.full_like(like, MOST_DRAWS)
    of_curve = lambda i: first_true(lambda more: surpluses(more)[i], low, high)
    draws = jax.vmap(of_curve)(jnp.arange(3))
    draws = jnp.where(draws >= high, np.inf, draws)
    return graded(Figures(draws[0], draws.min(), draws.max()), rare.basis_after(draws[0]))


def _draws_for_species(rare: RareSpecies, target: Array) -> Figures:
    new = rare.new_species()
    return _first_reaching(rare, lambda more: new(more) - target, target)


def _draws_for_coverage(rare: RareSpecies, target: Array) -> Figures:
    novelty = rare.novelty()
    expected = deficit_ahead(rare)

    def surpluses(more: Array) -> Array:
        deficits = novelty(more) / rare.data.tally().total
        return 1 - target - deficits.at[0].set(expected(more))

    return _first_reaching(rare, surpluses, target)
