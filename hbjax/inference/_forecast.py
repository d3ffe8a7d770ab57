"""Forecasts that go on from where a sample ended."""

from typing import cast

import numpy as np
from jax import Array

from hbjax._core.types import Numbers
from hbjax.data import Abundances, Data, Sequences
from hbjax.models import Trials


def progress(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The trials and the successes of each data set; of its longest replicate, if it is pooled."""
    if isinstance(data, Abundances):
        trials, successes = data._spectrum().draws, np.sum(data._spectrum().species, axis=-1)
    else:
        trials, times, _ = cast(Sequences, data)._hits()
        successes = np.isfinite(times).sum(axis=-1)
    longest = np.nan_to_num(np.asarray(trials)).argmax(axis=-1)[..., None]
    pick = lambda values: np.nan_to_num(np.take_along_axis(np.asarray(values), longest, -1)[..., 0])
    return pick(trials), pick(successes)


def expected_after(model: Trials, data: Data, more: Numbers) -> Array:
    """The successes expected in `more` trials after those of `data`."""
    return model._after(*progress(data)).count(more).mean()
