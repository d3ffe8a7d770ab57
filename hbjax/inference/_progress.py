"""Where a sample of draws or trials ended, so that a model can go on from there."""

from types import ModuleType
from typing import NamedTuple, Self, cast

import numpy as np
from jax import Array

from hbjax._runtime import hosted
from hbjax.data import AbundanceForm, Data, Form, SequenceForm, form_of
from hbjax.models import Trials, trials_after


class Progress(NamedTuple):
    """How far each data set has come; its longest replicate, if it is pooled."""

    trials: Array
    successes: Array
    missed: Array  # draws that belong to no species

    @classmethod
    def of(cls, data: Data) -> Self:
        return hosted(_progress)(form_of(data))

    def rest_of(self, model: Trials) -> Trials:
        """The model of the trials that follow."""
        return trials_after(model, self.trials, self.successes)


def _progress(xp: ModuleType, data: Form) -> Progress:
    if isinstance(data, AbundanceForm):
        trials, missed, _, species = data.spectrum()
        successes = species.sum(axis=-1)
    else:
        trials, times, _ = cast(SequenceForm, data).hits()
        successes = xp.sum(times < np.inf, axis=-1, dtype=trials.dtype)
        missed = xp.zeros_like(trials)
    longest = xp.nan_to_num(trials).argmax(axis=-1)[..., None]
    pick = lambda values: xp.nan_to_num(xp.take_along_axis(values, longest, -1)[..., 0])
    return Progress(pick(trials), pick(successes), pick(missed))
