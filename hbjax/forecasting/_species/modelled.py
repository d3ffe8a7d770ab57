"""How a model of species or of successes answers: by going on from the end of its sample."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import require
from hbjax._core.types import Values
from hbjax._numerics.gamma import log_rising_ratio
from hbjax._numerics.roots import first_true
from hbjax._parametric import for_each_member
from hbjax._results import Figures, sample_of
from hbjax._runtime import Cost, on_host
from hbjax.data import outline_of, spread
from hbjax.forecasting._ask import Modelled
from hbjax.forecasting._wording import Question
from hbjax.inference import Progress
from hbjax.models import SpeciesSampling, Trials

_SEARCH = Cost(point=64)


class ModelledCounts(Modelled):
    """The answerer for a model of species or of sequences, with its uncertainty."""

    unit = "draws"

    @property
    def of_species(self) -> bool:
        return isinstance(self.source.model, SpeciesSampling)

    @property
    def question(self) -> Question:
        question = Question("Successes expected", "more trials", unit="successes")
        if self.of_species:
            question = Question("New species expected", "more draws", verb="finds", unit="species")
        sample = sample_of(self.source)
        if sample is None or outline_of(sample).replicates == 1:
            return question
        return question._replace(title=f"{question.title} after the longest of the pooled samples")

    def _progress(self) -> Progress:
        """Where the sample ended. A model alone starts afresh."""
        sample = sample_of(self.source)
        if sample is None:
            return Progress._make([np.zeros(self.batch_shape, self.dtype)] * 3)
        return Progress.of(spread(sample, self.batch_shape))

    def at(self, more: Values) -> Figures:
        """The successes expected in so many further trials."""

        def expected(model: Trials, progress: Progress) -> Array:
            return progress.rest_of(model).count(more).mean()

        return self.ask(expected, self._progress())

    def draws_for_species(self, target: Values) -> Figures:
        def draws(model: SpeciesSampling, progress: Progress) -> Array:
            return cast(SpeciesSampling, progress.rest_of(model)).draws_to_expect(target)

        return self.ask(draws, self._progress())

    def draws_for_coverage(self, target: Values) -> Figures:
        if sample_of(self.source) is None:
            w2 = on_host(cast(SpeciesSampling, self.source.model).w2)
            wanted = "0 in a model alone, which does not tell missed draws from species seen"
            require(~(w2 > 0), "w2", w2, f"{wanted}. Pass a fit")

        def draws(model: SpeciesSampling, progress: Progress) -> Array:
            return for_each_member(model, _draws_for_coverage, (), *progress, target, cost=_SEARCH)

        return self.ask(draws, self._progress())

    def sample_sizes(self) -> Array:
        if sample_of(self.source) is None:
            raise TypeError("a model alone has no sample whose size would serve; pass size=")
        return self._progress().trials

    def species_at(self, size: Values) -> Figures:
        return self.ask(lambda model: model.count(size).mean())

    def species_at_coverage(self, target: Values) -> Figures:
        def species(model: SpeciesSampling) -> Array:
            none = np.zeros((), self.dtype)
            size = for_each_member(
                model, _draws_for_coverage, (), none, none, none, target, cost=_SEARCH
            )
            return model.count(size).mean()

        return self.ask(species)


def _draws_for_coverage(
    model: SpeciesSampling, draws: Array, species: Array, missed: Array, target: Array
) -> Array:
    """The fewest further draws after which at most 1 - target of the draws of a species are new."""
    model, draws, species, missed, target = lax.stop_gradient(
        (model, draws, species, missed, target)
    )
    # After m more, that share is expected to be novelty [w + alpha]_m / [w + 1]_m, where w includes
    # the draws so far.
    total = model.w1 + model.w2 + draws
    novelty = (model.w1 + species * model.alpha) / (model.w1 + draws - missed)
    novelty = jnp.where(species == 0, 1, novelty)
    allowed = jnp.log1p(-target) - jnp.log(novelty)
    surplus = lambda more: allowed - log_rising_ratio(total + model.alpha, 1 - model.alpha, more)
    return first_true(surplus, 0 * target, target + np.inf)
