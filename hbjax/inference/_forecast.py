"""Forecasts that go on from where a sample ended."""

from typing import Any

import numpy as np
from jax import Array

from hbjax.data import Abundances
from hbjax.models import SpeciesSampling


def progress(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """The trials and the successes of each data set; of its longest replicate, if it is pooled."""
    if isinstance(data, Abundances):
        trials, successes = np.asarray(data._draws), np.sum(data._species, axis=-1)
    else:
        trials, successes = np.asarray(data._length), np.isfinite(data._times).sum(axis=-1)
    longest = np.nan_to_num(trials).argmax(axis=-1)[..., None]
    n, k = (
        np.nan_to_num(np.take_along_axis(np.asarray(v), longest, -1)[..., 0])
        for v in (trials, successes)
    )
    return n, k


def expected_after(model: Any, data: Any, more: Any) -> Array:
    """The successes expected in `more` trials after those of `data`."""
    n, k = progress(data)
    return (
        (model.after(n, k) if isinstance(model, SpeciesSampling) else model.after(n))
        .count(more)
        .mean()
    )
