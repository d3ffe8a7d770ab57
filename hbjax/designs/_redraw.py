"""New data of the same design as the old, drawn from a model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest
from hbjax._core.types import Pair
from hbjax._numerics.binomial import binomial
from hbjax._numerics.quadrature import largest_index
from hbjax._numerics.random import branch, exponential, seeds_for
from hbjax._parametric import is_valid
from hbjax._runtime import rounded_width, scan
from hbjax.data import AbundanceForm, Form, GroupedForm, RowForm, SequenceForm, TableForm, WalkForm
from hbjax.laws import FirstSuccess, draws_of, rule_of
from hbjax.models import (
    DisasterWalk,
    HarmonicTrials,
    Model,
    SpeciesSampling,
    Trials,
    most_successes,
    sizes_after,
    traits_of,
)

# Subjects, successes, draws or steps that one new data set may have.
_MAX_SIZE = 2**21
# Above any exponential draw: it stands for the hazard of a sure censoring.
_SURE = 64.0


class Redraw(NamedTuple):
    """How to draw: `draw(size, key, model, data)` for one data set, with a static `size`."""

    draw: Callable[..., Form]
    size: int

    def rows(self, data: Form) -> int:
        return self.size * data.replicates


def _row_chances(model: Model, data: TableForm | GroupedForm) -> Array:
    """Of success in each row of a table, with the rows first."""
    if isinstance(data, TableForm):
        return rule_of(model).chances(jnp.arange(data.most_trials, dtype=data.dtype))[0]
    return data.span_chances(lambda index: rule_of(model).log_chances(index)[1])[0].T


def _life_table(_: int, key: Array, model: Model, data: TableForm | GroupedForm) -> Form:
    """Each period's successes are binomial, and so are the survivors who are followed further."""

    def some_of(seeds: Pair, n: Array, chance: Array) -> Array:
        chance = jnp.broadcast_to(jnp.clip(chance, 0, 1), n.shape)
        return binomial(seeds, n, chance, 1 - chance)

    def step(followed: Array, row: tuple[Pair, Array, Array]) -> tuple[Array, Pair]:
        seeds, hazard, retention = row
        successes = some_of(branch(seeds, 0), followed, hazard)
        failures = followed - successes
        return some_of(branch(seeds, 1), failures, retention), (successes, failures)

    subjects = jnp.round(data.subjects)
    retention = data.retention().T
    rows = seeds_for(key, retention.shape), _row_chances(model, data), retention
    successes, failures = scan(step, subjects, rows)[1]
    return data._replace(subjects=subjects, successes=successes.T, failures=failures.T)


def _first_after(model: Model, seeds: Pair, entry: Array, last: Array, late: bool) -> Array:
    """Draws of the first success of subjects who enter, `late` or all at 0, after `entry`."""
    if isinstance(model, HarmonicTrials):  # its law of the first success draws more quickly
        law = FirstSuccess._make(w1=model.w1, w2=model.w2 + entry if late else model.w2)
        return entry + draws_of(law, seeds)
    return rule_of(model).next_success(seeds, entry, 0 * entry, last)


def _time_rows(size: int, key: Array, model: Model, data: RowForm) -> RowForm:
    """Each subject keeps an observed entry, and draws a censoring time and a time of success."""
    times, entering, kept = data.follow_up()
    shape = len(times), size
    seeds = seeds_for(key, shape)
    subject = jnp.arange(size, dtype=times.dtype)[None] + 0.5
    row_of = jax.vmap(jnp.searchsorted)

    def at_row(table: Array, row: Array, past_the_end: float) -> Array:
        padded = jnp.pad(table, ((0, 0), (0, 1)), constant_values=past_the_end)
        return jnp.take_along_axis(padded, row, axis=1)

    # The late entries come first; a row past the last stands for "from the start", or "never".
    entry_row = row_of(jnp.cumsum(entering, axis=1), jnp.broadcast_to(subject, shape))
    entry = at_row(times, entry_row, 0)
    # Censoring comes when its cumulative hazard has risen by an exponential draw since the entry.
    censoring_hazard = jnp.cumsum(jnp.where(kept > 0, -jnp.log(kept), _SURE), axis=1)
    threshold = at_row(censoring_hazard, entry_row, 0) + exponential(seeds, times.dtype)
    reach = min(largest_index(times) / 4, traits_of(model).reach)
    last = jnp.minimum(at_row(times, row_of(censoring_hazard, threshold), np.inf), reach)
    time = _first_after(model, branch(seeds, 0), entry, last, data.late)

    present = (subject < data.subjects[:, None]).astype(times.dtype)
    events = jnp.where(time <= last, present, 0.0)
    zero = jnp.zeros(shape, times.dtype)
    columns = [jnp.where(present > 0, jnp.minimum(time, last), 1), events, present - events, zero]
    if data.late:
        entries = entry, zero, zero, jnp.where(entry > 0, present, 0.0)
        columns = [jnp.concatenate(pair, 1) for pair in zip(columns, entries, strict=True)]
    fields = dict(zip(("times", "events", "censored", "entered"), columns, strict=True))
    nan_if_invalid = 0 * time[:, 0].clip(0, 1)
    return data._replace(subjects=present.sum(axis=1) + nan_if_invalid, **fields)


def _endless_rows(size: int, key: Array, model: Model, data: RowForm) -> RowForm:
    return _time_rows(size, key, model, data)._replace(extent=np.inf)


def _is_endless(data: RowForm) -> bool:
    """Whether some subject may be followed for ever."""
    last = lambda weights: np.max(np.where(np.asarray(weights) > 0, data.times, -1), axis=-1)
    events, censored, entered = map(last, (data.events, data.censored, data.entered))
    return bool(np.any((events > censored) | ((entered >= censored) & (entered > 0))))


def _sequences(size: int, key: Array, model: Model, data: SequenceForm) -> SequenceForm:
    seeds = seeds_for(key, data.length.shape)

    def step(trials: Array, earlier: Array) -> Pair:
        successes = earlier + 0 * data.length
        time = rule_of(model).next_success(branch(seeds, earlier), trials, successes, data.length)
        return time, time

    times = scan(step, jnp.zeros_like(data.length), jnp.arange(size + 1, dtype=data.dtype))[1].T
    # The bound on the successes is generous; a sequence that passes it is marked as bad.
    observed = jnp.where((times[:, -1] == np.inf) & is_valid(model), data.observed, np.nan)
    among = lambda row, skipped: skipped[jnp.searchsorted(skipped, row)] == row
    times = jnp.where(jax.vmap(among)(times, data.skipped), np.inf, times)
    blanks = data.blanks(observed)
    return data._replace(observed=observed, times=jnp.sort(times, axis=1), **blanks)


def _abundances(
    size: int, key: Array, model: SpeciesSampling, data: AbundanceForm
) -> AbundanceForm:
    sizes = sizes_after(model, seeds_for(key, data.draws.shape), data.draws, size + 1)
    counts = jnp.nan_to_num(sizes[:, 1:])
    rows = {"abundance": counts, "species": jnp.minimum(counts, 1)}
    return data._replace(draws=sizes.sum(axis=1), missed=sizes[:, 0], **rows)


def _walks(size: int, key: Array, model: DisasterWalk, data: WalkForm) -> WalkForm:
    paths = model.sample(key, size, start=data.start)
    taken = (jnp.arange(size, dtype=paths.dtype)[None] < data.steps[:, None]).astype(paths.dtype)
    falls = jnp.where(paths[:, 1:] == 0, taken, 0.0)
    states = jnp.nan_to_num(paths[:, :-1]) * taken
    rows = {"states": states, "falls": falls, "climbs": taken - falls}
    return data._replace(steps=data.steps + 0 * paths[:, 0], extent=data.extent + size, **rows)


def redraw_of(model: Model, data: Form) -> Redraw:
    """How to draw data like these from the model. It raises if they would be too large."""
    if isinstance(data, TableForm | GroupedForm):
        return Redraw(_life_table, 1)
    if is_traced(model, data):
        raise TypeError("new data take their size from the old, so this cannot run under jit")
    most = largest(data.marker) or 1.0
    if isinstance(data, SequenceForm):
        most = min(most_successes(cast(Trials, model), largest(data.length) or 0.0), data.extent)
    if most * data.replicates > _MAX_SIZE:
        hint = ""
        if isinstance(data, RowForm):
            hint = " WaitingTimes.from_counts takes any number of subjects."
        raise ValueError(
            f"a new data set would have {most:,.0f} entries a replicate; the limit in all is "
            f"{_MAX_SIZE:,}.{hint}"
        )
    draws = {
        RowForm: _time_rows,
        SequenceForm: _sequences,
        AbundanceForm: _abundances,
        WalkForm: _walks,
    }
    endless = isinstance(data, RowForm) and _is_endless(data)
    draw: Any = _endless_rows if endless else draws[type(data)]
    return Redraw(draw, rounded_width(math.ceil(most), small=False))
