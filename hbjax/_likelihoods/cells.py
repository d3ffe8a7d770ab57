"""What one data set shows, and what a model expects of it, in the classes of `class_edges`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.gamma import difference
from hbjax._numerics.grid import Grid
from hbjax.data import (
    AbundanceForm,
    Classes,
    SequenceForm,
    TrialForm,
    class_edges,
    class_totals,
)
from hbjax.laws import SpeciesCount, member_mean, member_variance, rule_of
from hbjax.models import SpeciesSampling, expected_spectrum


class Cells(NamedTuple):
    """Counts of successes by trial, or of species by abundance."""

    observed: Array
    expected: Array
    variance: Array
    last: Array  # the highest trial or abundance of each class
    # The variance of the sum of the counts, if they rise and fall together.
    total_variance: Array | None = None


def smooth_cells(data: TrialForm, log_chances: Callable[[Array], Pair]) -> Cells:
    """For chances that are smooth, and so are taken at the centre of each class."""
    edges = class_edges(data.most_trials, data.dtype)
    exposure = data.exposure()
    successes, trials, centre = Classes.of(exposure, edges)
    success, failure = map(jnp.exp, log_chances(centre))
    last = jnp.minimum(edges[1:], exposure.last_index() + 1)
    return Cells(successes, trials * success, trials * success * failure, last)


def dense_cells(data: TrialForm, grid: Grid, log_chances: Callable[[Array], Pair]) -> Cells:
    """For chances that need not be smooth. Trials past the grid are left out."""
    edges = class_edges(grid.size, data.dtype)
    exposure = data.exposure()
    index = grid.nodes(data.dtype)
    successes, failures = exposure.on(grid)
    trials = successes + failures
    success, failure = (jnp.where(trials > 0, jnp.exp(x), 0.0) for x in log_chances(index))
    total = functools.partial(class_totals, edges, index)
    last = jnp.minimum(edges[1:], jnp.minimum(exposure.last_index() + 1, grid.size))
    return Cells(total(successes), total(trials * success), total(trials * success * failure), last)


def discovery_cells(model: SpeciesSampling, data: SequenceForm) -> Cells:
    """Each draw's chance is that given the species found before it."""
    edges = class_edges(data.most_trials, data.dtype)
    lengths, times, _ = data.hits()

    def of_sequence(length: Array, times: Array) -> Pair:
        # Between two cuts neither the class nor the number of species changes.
        cuts = jnp.sort(jnp.concatenate([times, edges[1:]])).clip(1, jnp.maximum(length, 1))
        start = cuts[:-1]
        steps = jnp.diff(cuts)
        found = jnp.searchsorted(times, start, side="right").astype(start.dtype)
        weight = model.w1 + found * model.alpha
        total = model.w1 + model.w2 + start
        # The chances weight / (total + j) add up to a difference of digammas, and their squares to
        # one of trigammas.
        mean = weight * difference(1, total, steps)
        variance = jnp.maximum(mean + weight * (weight * difference(2, total, steps)), 0)
        return class_totals(edges, start, mean), class_totals(edges, start, variance)

    expected, variance = (x.sum(axis=0) for x in jax.vmap(of_sequence)(lengths, times))
    started = jnp.sum(lengths > 0, dtype=data.dtype)
    success, failure = rule_of(model).first_trial()
    return Cells(
        class_totals(edges, times.ravel() - 1, jnp.ones(times.size, data.dtype)),
        expected.at[0].set(started * success),
        variance.at[0].set(started * success * failure),
        jnp.minimum(edges[1:], lengths.max()),
    )


def spectrum_cells(model: SpeciesSampling, data: AbundanceForm) -> Cells:
    """Given the missed draws, the others are a Pitman-Yor sample."""
    edges = class_edges(data.extent, data.dtype)
    held = data.spectrum()
    model = model._replace(w2=0 * model.w2)

    def of_sample(n: Array) -> Pair:
        widths = jnp.diff(jnp.minimum(edges, n))
        centres = jnp.where(widths > 0, edges[:-1] + (widths + 1) / 2, 1)
        each = jax.vmap(lambda size: expected_spectrum(model, jnp.maximum(n, 1), size))(centres)
        count = SpeciesCount._make(**vars(model), n=n, most=None)
        # The spectrum may be steep in the class that holds n, so that one takes what is left.
        top = (widths > 1) & (edges[1:] >= n)
        below = jnp.where(top, 0.0, each * widths)
        return jnp.where(
            top, jnp.maximum(member_mean(count) - below.sum(), 0), below
        ), member_variance(count)

    expected, variance = (x.sum(axis=0) for x in jax.vmap(of_sample)(held.draws - held.missed))
    observed = class_totals(edges, held.abundance.ravel() - 1, held.species.ravel())
    return Cells(observed, expected, expected, jnp.minimum(edges[1:], held.draws.max()), variance)
