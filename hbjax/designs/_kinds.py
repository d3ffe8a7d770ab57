"""The design of each kind of data, and how its data are drawn."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, namespace, numbers, static_size
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Shape, Values
from hbjax._numerics.quadrature import largest_index
from hbjax._parametric import Condition, Interval, broadcast
from hbjax._runtime import on_host
from hbjax.data import (
    Data,
    Sequences,
    WaitingTimes,
    Walks,
    abundances_of_draws,
    blank_sample,
    blank_sequence,
    blank_wait,
    blank_walk,
    marked_bad,
    transformed,
)
from hbjax.designs._design import Design
from hbjax.models import (
    DisasterWalk,
    Model,
    SpeciesSampling,
    Trials,
    draw_sizes,
    draw_success_times,
    draw_survivors,
    misses_draws,
    most_successes,
    result_shape,
    traits_of,
)


def _spread(values: Any, shape: Shape) -> Any:
    values = on_host(values)
    return namespace(values).broadcast_to(values, shape)


def _present(design: Design, shape: Shape, batch: Shape) -> Values:
    """On the axes `shape`, unit, `batch`: whether a design of the batch has that unit."""
    most = design._bound(leaf_names(design)[0])
    full = (*shape, most, *batch)
    number = np.arange(most).reshape(-1, *[1] * len(batch))
    return _spread(design._units, full) > np.broadcast_to(number, full)


def _length_of_each(design: Design, shape: Shape, batch: Shape) -> Values:
    """On the same axes: the length of each unit, which is 0 if it is not present."""
    present = _present(design, shape, batch)
    lengths = _spread(design._length, present.shape)
    return namespace(present, lengths).where(present, lengths, 0)


def _numbered(count: int, like: Values) -> np.ndarray:
    """0, 1, ... on a last axis that follows those of `like`."""
    return np.arange(count, dtype=like.dtype).reshape(*[1] * like.ndim, -1)


class WaitsDesign(Design):
    _leaves = ("subjects", "periods")
    _static = (*Design._static, "cohorts", "_endless")
    _defaults: ClassVar[dict[str, float]] = {"periods": np.inf, "cohorts": 1}
    _lengths = Interval(1.0, np.inf, ">= 1", (1.0, np.inf))
    subjects: Array
    periods: Array
    cohorts: int
    _endless: bool  # whether some subjects are followed until their success

    def _settings(self, values: dict[str, Any]) -> dict[str, Any]:
        periods = numbers("periods", values["periods"])
        endless = not is_traced(periods) and bool(np.isinf(periods).any())
        return {"cohorts": static_size("cohorts", values["cohorts"], 1), "_endless": endless}

    def _bound_on_units(self) -> int | None:
        """A life table needs none, so designs that differ in their subjects share programs."""
        return super()._bound_on_units() if self._endless else None

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        yield Condition("periods", self.periods >= self.cohorts, "at least the number of cohorts")

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | ({"cohorts": self.cohorts} if self.cohorts > 1 else {})

    def _unit_lengths(self) -> Values:
        periods = on_host(self.periods)
        return periods[..., None] - _numbered(self.cohorts, periods)

    def _blank(self, model: Model, lengths: Values, bound: int | None) -> Data:
        return blank_wait(lengths)

    def _drawn(self, model: Trials, key: Array, shape: Shape, batch: Shape) -> Data:
        if self._endless and (is_traced(self.periods) or np.isinf(self.periods).any()):
            return self._subject_by_subject(model, key, shape, batch)
        # The axis of the cohorts goes before the batch, and is pooled.
        full = (*shape, self.cohorts, *batch)
        cohort = np.arange(self.cohorts, dtype=self._dtype).reshape(-1, *[1] * len(batch))
        cohort = np.broadcast_to(cohort, full[len(shape) :])
        subjects = _spread(self.subjects, cohort.shape)
        sizes = (subjects + (self.cohorts - 1 - cohort)) // self.cohorts
        curves = on_host(draw_survivors(model, key, sizes, self._bound("periods"), full))
        xp = namespace(curves, on_host(self.periods))
        ends = _spread(_spread(self.periods, cohort.shape) - cohort, full)
        seen = _numbered(curves.shape[-1], ends) <= ends[..., None]
        tables = WaitingTimes.from_survivors(xp.where(seen, curves, np.nan))
        unknown = xp.isnan(curves[..., -1]) | (ends >= curves.shape[-1])
        return marked_bad(tables, unknown).pool(len(shape))

    def _subject_by_subject(self, model: Trials, key: Array, shape: Shape, batch: Shape) -> Data:
        """Draw each subject's time. Whoever outlasts what a model can draw is censored there."""
        present = _present(self, shape, batch)
        result_shape(present.shape, (), 1, "; give the design a number of periods")
        drawn = broadcast(model, batch).first_success().sample(key, present.shape[: len(shape) + 1])
        times = on_host(drawn)
        xp = namespace(times, present, on_host(self.periods))
        cohort = (np.arange(present.shape[len(shape)]) % self.cohorts).astype(times.dtype)
        cohort = np.broadcast_to(cohort.reshape(-1, *[1] * len(batch)), times.shape)
        reach = min(largest_index(drawn) / 4, traits_of(model).reach)
        ends = xp.minimum(_spread(self.periods, times.shape) - cohort, reach).astype(times.dtype)
        last_axis = lambda values: xp.moveaxis(values, len(shape), -1)
        data = WaitingTimes.from_times(
            last_axis(xp.fmin(times, ends)),
            censored=last_axis(~(times <= ends)),
            weights=last_axis(present.astype(times.dtype)),
        )
        return marked_bad(data, xp.isnan(times).any(axis=len(shape)))


class SequencesDesign(Design):
    _leaves = ("sequences", "trials")
    _defaults: ClassVar[dict[str, float]] = {"sequences": 1}
    sequences: Array
    trials: Array

    def _blank(self, model: Model, lengths: Values, bound: int | None) -> Data:
        return blank_sequence(lengths, bound if traits_of(model).has_memory else None)

    def _drawn(self, model: Trials, key: Array, shape: Shape, batch: Shape) -> Data:
        reach = None if traits_of(model).reach == np.inf else int(traits_of(model).reach)
        longest = static_size("trials", self._bound("trials"), 1, reach, "each trial is visited")
        lengths = _length_of_each(self, shape, batch)
        last = _spread(self.trials, batch)

        def at_most(successes: int) -> Any:
            return on_host(draw_success_times(model, key, last, successes + 1, lengths.shape))

        with jax.ensure_compile_time_eval():
            likely = longest if is_traced(model) else int(most_successes(model, longest))
        times = at_most(min(likely, longest))
        if not is_traced(times) and np.isfinite(times[..., -1]).any():
            times = at_most(longest)
        xp = namespace(times, lengths)
        data = Sequences.from_success_times(
            xp.where(times <= lengths[..., None], times, np.inf), lengths
        )
        incomplete = (times[..., -1] != np.inf) | (lengths > longest)
        data = transformed(data, lambda form: form.within(longest))
        return marked_bad(data, incomplete).pool(len(shape))


class SamplesDesign(Design):
    _leaves = ("samples", "draws")
    _defaults: ClassVar[dict[str, float]] = {"samples": 1}
    samples: Array
    draws: Array

    def _blank(self, model: Model, lengths: Values, bound: int | None) -> Data:
        return blank_sample(lengths, bound)

    def _drawn(self, model: SpeciesSampling, key: Array, shape: Shape, batch: Shape) -> Data:
        longest = self._bound("draws")
        lengths = _length_of_each(self, shape, batch)
        draws = _spread(self.draws, batch)
        sizes = on_host(draw_sizes(model, key, draws, longest, lengths.shape))
        sizes = namespace(sizes, lengths).where(lengths[..., None] > 0, sizes, 0)
        data = abundances_of_draws(sizes, misses_draws(model), longest)
        return marked_bad(data, lengths > longest).pool(len(shape))


class WalksDesign(Design):
    _leaves = ("walks", "steps")
    _defaults: ClassVar[dict[str, float]] = {"walks": 1}
    walks: Array
    steps: Array

    def _blank(self, model: Model, lengths: Values, bound: int | None) -> Data:
        return blank_walk(lengths, bound)

    def _drawn(self, model: DisasterWalk, key: Array, shape: Shape, batch: Shape) -> Data:
        longest = self._bound("steps")
        lengths = _length_of_each(self, shape, batch)
        leading = lengths.shape[: len(shape) + 1]
        paths = on_host(broadcast(model, batch).sample(key, longest, leading))
        taken = _numbered(longest + 1, lengths) <= lengths[..., None]
        data = Walks.from_paths(namespace(paths, taken).where(taken, paths, np.nan))
        return marked_bad(data, lengths > longest).pool(len(shape))
