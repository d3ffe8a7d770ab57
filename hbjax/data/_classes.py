"""Outcomes totalled in classes of trials: one trial each at first, and then ever wider."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.grid import suffix_sums
from hbjax.data._exposure import Exposure, snap

# A class is at most 4.4% wide, so a harmonic hazard's mean is within 2e-4 of its central value.
_SINGLE = 128
_TO_A_DOUBLING = 16
_LAST_CLASSED = 1e18


def class_edges(most: float, dtype: np.dtype) -> Array:
    """Class c holds the indices from edges[c] to below edges[c + 1]. They cover `most` indices."""
    if most <= _SINGLE:
        return jnp.asarray(np.arange(most + 1.0), dtype)
    steps = math.ceil(_TO_A_DOUBLING * math.log2(min(most, _LAST_CLASSED) / _SINGLE))
    wide = np.ceil(_SINGLE * 2 ** (np.arange(steps + 1) / _TO_A_DOUBLING))
    return jnp.asarray(np.append(np.arange(_SINGLE), wide), dtype)


def class_totals(edges: Array, index: Array, values: Array) -> Array:
    """The sum of the values in each class. Those outside the edges are left out."""
    slots = jnp.searchsorted(edges, index, side="right")
    return jnp.zeros(len(edges) + 1, values.dtype).at[slots].add(values)[1:-1]


class Classes(NamedTuple):
    """One data set's outcomes in each class."""

    successes: Array
    trials: Array
    centre: Array  # the mean index of the trials

    @classmethod
    def of(cls, exposure: Exposure, edges: Array) -> Self:
        is_one_trial_each = len(exposure.index) == len(edges) - 1 <= _SINGLE
        if exposure.ends is None and is_one_trial_each:
            return cls(exposure.successes, exposure.successes + exposure.failures, exposure.index)
        starts = edges[:-1]
        widths = jnp.diff(edges)

        # A trial's *offset* is how far it lies into its class, as a share of the class's width.
        def into_class(index: Array) -> Pair:
            """How far each index is into its class: in trials, and as an offset."""
            slot = jnp.clip(jnp.searchsorted(edges, index, side="right") - 1, 0, len(widths) - 1)
            return index - starts[slot], (index - starts[slot]) / widths[slot]

        def of_runs(ends: Array, runs: Array) -> Pair:
            """The trials and the sum of their offsets, of runs from index 0 to below `ends`."""
            ending = class_totals(jnp.append(edges, np.inf), ends, runs)
            passing = suffix_sums(ending)[:-1]  # the runs that cover a whole class
            length, offset = into_class(ends)
            trials = passing * widths + class_totals(edges, ends, runs * length)
            # The first l trials of a class have the offsets (0 + 1 + ... + l - 1) / width.
            of_last_class = class_totals(edges, ends, runs * (length - 1) * offset)
            return trials, (passing * (widths - 1) + of_last_class) / 2

        index = exposure.index
        outcomes = exposure.successes + exposure.failures
        trials = class_totals(edges, index, outcomes)
        offsets = class_totals(edges, index, outcomes * into_class(index)[1])
        if exposure.ends is not None:
            added, added_offsets = of_runs(exposure.ends, jnp.maximum(exposure.runs, 0))
            removed, removed_offsets = of_runs(exposure.ends, jnp.maximum(-exposure.runs, 0))
            trials = snap(trials + added - removed, 4 * removed)
            offsets += added_offsets - removed_offsets
        successes = class_totals(edges, index, exposure.successes)
        from_start = offsets / jnp.where(trials > 0, trials, 1) * widths
        centre = starts + from_start.clip(0, widths - 1)
        return cls(successes, jnp.maximum(trials, successes), centre)
