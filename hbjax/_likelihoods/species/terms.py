"""The rows of the two likelihoods of species sampling, and each row's term."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._numerics.elementary import log, log1p, log_share, times_log
from hbjax._numerics.gamma import log_rising_ratio
from hbjax._numerics.grid import Grid
from hbjax._solver import Point
from hbjax.data import AbundanceForm, SequenceForm


class SampleTotals(NamedTuple):
    """What the starts and the limits of a fit depend on, summed over replicates."""

    replicates: Array  # those with a draw
    draws: Array
    species: Array
    singletons: Array
    missed: Array  # draws known to be of no species
    late_starts: Array  # replicates whose first draw failed, or with a miss: they need w2 > 0
    later_species: Array  # species other than the first of each replicate
    all_new: Array  # replicates of two draws or more in which each found a species
    all_same: Array  # those with one species
    all_or_one: Array  # whether there is no other kind
    cancelled: Array  # the size of the terms that cancel in the log-likelihood
    rows: Array  # rows in use
    bad: Array


def _extremes(draws: Array, species: Array) -> dict[str, Array]:
    """The replicates in which the second draw tells all the rest, as fields of a `SampleTotals`."""
    new = (species == draws) & (draws > 1)
    same = (species == 1) & (draws > 1)
    counts = {"all_new": new.sum(dtype=draws.dtype), "all_same": same.sum(dtype=draws.dtype)}
    return {**counts, "all_or_one": jnp.all(new | same | (draws <= 1))}


def _opening(w1: Array, alpha: Array, found: Array, sure: Array) -> Array:
    """The weight of a new species. Where the first is `sure`, its weight cancels, and is 1."""
    return jnp.where((found == 0) & sure, 1.0, w1 + found * alpha)


def _first_odds(w1: Array, w2: Array, alpha: Array) -> tuple[Array, Array]:
    """The odds of the first draw. With w1 <= 0 it is sure to find a species."""
    return jnp.where(w1 > 0, w1, 1.0), w2


class Partition(NamedTuple):
    """A labelled partition's probability, as weights on the indices m of four products.

    For k species of the sizes n_i, and n_0 missed draws among n, that probability is

        prod_(m < k) (w1 + m alpha)  prod_i [1 - alpha]_(n_i - 1)  [w2]_(n_0) / [w]_n,

    where [x]_n is the rising factorial.
    """

    m: Array
    new: Array  # of (w1 + m alpha) / (w + m)
    old: Array  # of 1 / (w + m)
    repeats: Array  # of m + 1 - alpha
    missed: Array | None  # of w2 + m

    @staticmethod
    def grid(data: AbundanceForm) -> Grid:
        return Grid.covering(data.extent, data.dtype)

    @classmethod
    def of(cls, data: AbundanceForm) -> tuple["Partition", SampleTotals]:
        held = data.spectrum()
        grid = cls.grid(data)
        species = held.species.sum(axis=1)
        ones = jnp.ones_like(species)
        n = jnp.nan_to_num(held.draws)
        new = grid.runs(species, ones)
        repeats = grid.runs(jnp.maximum(held.abundance - 1, 0).ravel(), held.species.ravel())
        missed = grid.runs(held.missed, ones) if data.has_missed else None
        rows = cls(grid.nodes(data.dtype), new, grid.runs(n, ones) - new, repeats, missed)
        totals = SampleTotals(
            replicates=jnp.sum(n > 0, dtype=n.dtype),
            draws=n.sum(),
            species=species.sum(),
            singletons=jnp.sum(jnp.where(held.abundance == 1, held.species, 0)),
            missed=held.missed.sum(),
            late_starts=jnp.sum(held.missed > 0, dtype=n.dtype),
            later_species=jnp.maximum(species - 1, 0).sum(),
            **_extremes(n, species),
            cancelled=jnp.sum((n - species) * jnp.log1p(n)),
            rows=grid.rows_used(n.max()),
            bad=data.is_bad(),
        )
        return rows, totals

    def terms(self, w1: Array, w2: Array, alpha: Array, sure: Array) -> Array:
        m = self.m
        weight = _opening(w1, alpha, m, sure)
        rest = w2 + m * (1 - alpha)
        value = self.new * log_share(weight, rest, quick=True)
        value -= self.old * log(weight + rest, quick=True)
        value += times_log(self.repeats, log(m + (1 - alpha), quick=True))
        return value if self.missed is None else value + times_log(self.missed, log(w2 + m))

    def gain(self, new: Point, old: Point) -> Array:
        """`terms` at `new` less that at `old`. Each factor is linear in the parameters."""
        m = self.m
        w1, w2, alpha = old
        new_w1, new_w2, new_alpha = new
        up_w1, up_w2, up_alpha = map(jnp.subtract, new, old)

        def change(before: Array, after: Array, gap: Array) -> Array:
            """log(after / before), given their difference with all its digits."""
            near = jnp.abs(gap) < before / 2
            close = log1p(jnp.where(near, gap, 0.0) / jnp.where(near, before, 1.0))
            return jnp.where(near, close, log(after) - log(before))

        later = change(w1 + m * alpha, new_w1 + m * new_alpha, up_w1 + m * up_alpha)
        total = change(w1 + w2 + m, new_w1 + new_w2 + m, up_w1 + up_w2)
        # At index 0 the Pitman-Yor weights may be negative, and cancel.
        first = log_share(*_first_odds(*new)) - log_share(*_first_odds(*old))
        proper = (m > 0) | ((w1 > 0) & (new_w1 > 0))
        pairs = [
            (self.new, jnp.where(proper, later - total, first)),
            (self.old, jnp.where(proper, -total, 0.0)),
            (self.repeats, change(m + (1 - alpha), m + (1 - new_alpha), -up_alpha)),
        ]
        if self.missed is not None:
            pairs.append((self.missed, change(w2 + m, new_w2 + m, up_w2)))
        return sum((jnp.where(n == 0, 0.0, n * logs) for n, logs in pairs), jnp.zeros_like(m))


class WaitRows(NamedTuple):
    """Each wait for a new species; the last of a sequence is cut short."""

    found: Array  # species before it
    idle: Array  # earlier draws that found nothing new
    failures: Array
    ended: Array  # 1 if it ended in a success

    @staticmethod
    def size(data: SequenceForm) -> int:
        return data.replicates * (data.hits().times.shape[-1] + 1)

    @classmethod
    def of(cls, data: SequenceForm) -> tuple["WaitRows", SampleTotals]:
        length, times, skipped = data.hits()
        n = length[:, None]
        opened = jnp.pad(times, ((0, 0), (1, 0)))
        closed = jnp.pad(times, ((0, 0), (0, 1)), constant_values=np.inf)
        ended = closed < np.inf
        used = opened < n
        found = jnp.broadcast_to(jnp.arange(opened.shape[1], dtype=n.dtype)[None], opened.shape)
        failures = jnp.where(ended, closed - 1, n) - opened
        order = jnp.argsort(~used.ravel(), stable=True)
        columns = found, opened - found, failures, ended.astype(n.dtype)
        # Unused rows come last, as waits of no length.
        packed = lambda column, fill: jnp.where(used, jnp.maximum(column, 0), fill).ravel()[order]
        rows = cls(*map(packed, columns, (1, 1, 0, 0)))
        count = lambda mask: jnp.sum(mask.astype(n.dtype))
        totals = SampleTotals(
            replicates=count(n > 0),
            draws=n.sum(),
            species=count(ended),
            singletons=count(ended) / 2,
            missed=jnp.zeros((), n.dtype),
            late_starts=count((n[:, 0] > 0) & (times[:, 0] > 1)),
            later_species=count(ended & (closed > 1)),
            **_extremes(n[:, 0], ended.sum(axis=1).astype(n.dtype)),
            cancelled=jnp.zeros((), n.dtype),
            rows=used.sum().astype(np.int32),
            # After a trial that was not observed, the number of species is unknown.
            bad=data.is_bad() | (skipped < np.inf).any(),
        )
        return rows, totals

    def ratio_at(self, w1: Array, w2: Array, alpha: Array, sure: Array) -> Arrays:
        """The arguments of `log_rising_ratio` that give the log-probability of the failures."""
        against = w2 + self.idle + self.found * (1 - alpha)
        return against, _opening(w1, alpha, self.found, sure), self.failures

    def terms(
        self, *model: Array, ratio: Callable[..., Array] = log_rising_ratio, quick: bool = False
    ) -> Array:
        against, weight, failures = self.ratio_at(*model)
        ending = log_share(weight, against + failures, quick)
        return ratio(against, weight, failures) + self.ended * ending

    def gain(self, new: Point, old: Point) -> Array:
        """`terms` at `new` less that at `old`. A row is one wait, so its terms are small."""
        after, before = (self.terms(w1, w2, alpha, w1 <= 0) for w1, w2, alpha in (new, old))
        return after - before
