"""Where a regression's search starts: the same predictors for all rows."""

from typing import NamedTuple, Self

import numpy as np

from hbjax._solver import Status
from hbjax.inference._fit import fit
from hbjax.inference.regression._episodes import Episodes
from hbjax.inference.regression._link import Link

# As in `fit`, a sample with fewer rows can have a second maximum.
_SMALL_SAMPLE = 5000
# At an end of a parameter's range the likelihood is flat. So a start there is moved in, until its
# logarithm or logit is within this of 0.
_INSIDE = 4.0
_EARLY_TRIALS = 3  # the failures of each row that count toward the odds of the first trials


class Starts(NamedTuple):
    """One or two starts, and the scale on which each predictor is searched."""

    predictors: list[np.ndarray]  # for each start
    units: np.ndarray  # for each predictor: a change that matters to one subject

    @classmethod
    def of(cls, link: Link, episodes: Episodes) -> Self:
        starts = cls._harmonic(episodes) if link.is_harmonic else cls._from_a_fit(link, episodes)
        if np.count_nonzero(episodes.weights) < _SMALL_SAMPLE:
            return starts
        return starts._replace(predictors=starts.predictors[:1])

    @classmethod
    def _harmonic(cls, episodes: Episodes) -> Self:
        """Two starts: a hazard that falls from that of the first trials, and a constant one."""
        events = episodes.total(episodes.events)
        early_odds = events / episodes.total(np.minimum(episodes.failures, _EARLY_TRIALS))
        mean_odds = events / episodes.total(episodes.failures)
        large_w = 100 * (1 + episodes.failures.max())
        falling = np.array([np.log(early_odds), 1])
        nearly_constant = np.log([mean_odds, large_w])
        return cls([falling, nearly_constant], np.ones(2))

    @classmethod
    def _from_a_fit(cls, link: Link, episodes: Episodes) -> Self:
        """Two starts: the best model without covariates, and a less extreme version of it."""
        pooled = fit(link.model, episodes.pooled())
        is_real = np.array([not link.function(target) for target in link.targets])
        found = np.nan_to_num(link.predictors_of(pooled.model))
        if pooled.status != Status.INTERIOR:
            found = np.where(is_real, found, found.clip(-_INSIDE, _INSIDE))
        ordinary = np.where(is_real, found, found.clip(-1, 1))
        ordinary[0] = found[0]

        # A logarithm or a logit has the unit 1. A real parameter has whatever the user chose.
        units = np.ones(len(found))
        for i in np.flatnonzero(is_real):
            # This is the standard error that a single subject would give.
            unit = float(pooled.stderr[link.targets[i]]) * np.sqrt(episodes.weights.sum())
            units[i] = unit if unit > 0 else 1
        return cls([found] if np.array_equal(found, ordinary) else [found, ordinary], units)
