"""New data of the same design as the old, drawn from a model."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, largest
from hbjax._core.types import Operand, Pair
from hbjax._numerics.binomial import binomial
from hbjax._numerics.quadrature import farthest
from hbjax._numerics.random import branch, exponential, seeds_for
from hbjax._runtime import rounded_width, scan
from hbjax.data._abundances import Abundances
from hbjax.data._base import Data
from hbjax.data._sequences import Sequences
from hbjax.data._waiting_times import GroupedTable, LifeTable, TimeRows
from hbjax.data._walks import Walks

# Subjects, successes, draws or steps that one new data set may have.
_MAX_SIZE = 2**21


class Simulator(Protocol):
    """What drawing asks of one model. It need answer only for the data that it is a model of."""

    _reach: ClassVar[float]  # the last trial that it can simulate

    def _valid(self) -> Array: ...
    def _chances(self, index: Array) -> Pair: ...
    def _log_chances(self, index: Array) -> Pair: ...
    def _next_success(
        self, seeds: Pair, trials: Array, successes: Array, last: Operand
    ) -> Array: ...
    def _first_after(self, seeds: Pair, entry: Array, last: Array, late: bool) -> Array: ...
    def _most_successes(self, trials: float) -> float: ...
    def _table_sizes(self, seeds: Pair, size: int, draws: Array) -> Array: ...
    def sample(self, key: Array, steps: int, *, start: Array) -> Array: ...


class Plan(NamedTuple):
    """How to draw: `draw(size, key, model, data)` for one data set, with a static `size`."""

    draw: Callable[..., Data]
    size: int

    def rows(self, data: Data) -> int:
        return self.size * data._replicates


def _row_chances(model: Simulator, data: LifeTable | GroupedTable) -> Array:
    """Of success in each row of a table, with the rows first."""
    if isinstance(data, LifeTable):
        return model._chances(jnp.arange(data._most_trials, dtype=data._dtype))[0]
    return data._span_chances(lambda index: model._log_chances(index)[1])[0].T


def _life_table(_: int, key: Array, model: Simulator, data: LifeTable | GroupedTable) -> Data:
    def some_of(seeds: Pair, n: Array, chance: Array) -> Array:
        chance = jnp.broadcast_to(jnp.clip(chance, 0, 1), n.shape)
        return binomial(seeds, n, chance, 1 - chance)

    def step(followed: Array, row: tuple[Pair, Array, Array]) -> tuple[Array, Pair]:
        seeds, hazard, retention = row
        successes = some_of(branch(seeds, 0), followed, hazard)
        failures = followed - successes
        return some_of(branch(seeds, 1), failures, retention), (successes, failures)

    subjects = jnp.round(data._subjects)
    retention = data._retention().T
    rows = seeds_for(key, retention.shape), _row_chances(model, data), retention
    successes, failures = scan(step, subjects, rows)[1]
    return data._replace(_subjects=subjects, _successes=successes.T, _failures=failures.T)


def _time_rows(size: int, key: Array, model: Simulator, data: TimeRows) -> TimeRows:
    times, entering, kept = data._follow_up()
    shape = len(times), size
    seeds = seeds_for(key, shape)
    place = jnp.arange(size, dtype=times.dtype)[None] + 0.5
    find = jax.vmap(jnp.searchsorted)
    pick = lambda table, row: jnp.take_along_axis(table, row, axis=1)
    padded = lambda table, fill: jnp.pad(table, ((0, 0), (0, 1)), constant_values=fill)

    # The late entries come first; a row past the last stands for "from the start", or "never".
    row = find(jnp.cumsum(entering, axis=1), jnp.broadcast_to(place, shape))
    entry = pick(padded(times, 0), row)
    hazard = jnp.cumsum(jnp.where(kept > 0, -jnp.log(kept), 64.0), axis=1)
    depth = pick(padded(hazard, 0), row) + exponential(seeds, times.dtype)
    reach = min(farthest(times) / 4, model._reach)
    limit = jnp.minimum(pick(padded(times, np.inf), find(hazard, depth)), reach)
    time = model._first_after(branch(seeds, 0), entry, limit, data._late)
    present = (place < data._subjects[:, None]).astype(times.dtype)
    seen, zero = jnp.where(time <= limit, present, 0.0), jnp.zeros(shape, times.dtype)
    columns = [jnp.where(present > 0, jnp.minimum(time, limit), 1), seen, present - seen, zero]
    if data._late:
        late = entry, zero, zero, jnp.where(entry > 0, present, 0.0)
        columns = [jnp.concatenate(pair, 1) for pair in zip(columns, late, strict=True)]
    fields = dict(zip(("_times", "_events", "_censored", "_entered"), columns, strict=True))
    subjects = present.sum(axis=1) + 0 * time[:, 0].clip(0, 1)
    return data._replace(_subjects=subjects, **fields)


def _endless_rows(size: int, key: Array, model: Simulator, data: TimeRows) -> TimeRows:
    return _time_rows(size, key, model, data)._replace(_extent=np.inf)


def _is_endless(data: TimeRows) -> bool:
    """Whether some subject may be followed for ever."""
    last = lambda weights: np.max(np.where(np.asarray(weights) > 0, data._times, -1), axis=-1)
    events, censored, entered = map(last, (data._events, data._censored, data._entered))
    return bool(np.any((events > censored) | ((entered >= censored) & (entered > 0))))


def _sequences(size: int, key: Array, model: Simulator, data: Sequences) -> Sequences:
    seeds = seeds_for(key, data._length.shape)

    def step(trials: Array, earlier: Array) -> Pair:
        successes = earlier + 0 * data._length
        time = model._next_success(branch(seeds, earlier), trials, successes, data._length)
        return time, time

    times = scan(step, jnp.zeros_like(data._length), jnp.arange(size + 1, dtype=data._dtype))[1].T
    # The bound on the successes is generous; a sequence that passes it is marked as bad.
    observed = jnp.where((times[:, -1] == np.inf) & model._valid(), data._observed, np.nan)
    among = lambda row, skipped: skipped[jnp.searchsorted(skipped, row)] == row
    times = jnp.where(jax.vmap(among)(times, data._skipped), np.inf, times)
    blanks = data._blanks(observed)
    return data._replace(_observed=observed, _times=jnp.sort(times, axis=1), **blanks)


def _abundances(size: int, key: Array, model: Simulator, data: Abundances) -> Abundances:
    sizes = model._table_sizes(seeds_for(key, data._draws.shape), size, data._draws)
    counts = jnp.nan_to_num(sizes[:, 1:])
    rows = {"_abundance": counts, "_species": jnp.minimum(counts, 1)}
    return data._replace(_draws=sizes.sum(axis=1), _missed=sizes[:, 0], **rows)


def _walks(size: int, key: Array, model: Simulator, data: Walks) -> Walks:
    paths = model.sample(key, size, start=data._start)
    taken = (jnp.arange(size, dtype=paths.dtype)[None] < data._steps[:, None]).astype(paths.dtype)
    falls = jnp.where(paths[:, 1:] == 0, taken, 0.0)
    states = jnp.nan_to_num(paths[:, :-1]) * taken
    rows = {"_states": states, "_falls": falls, "_climbs": taken - falls}
    return data._replace(_steps=data._steps + 0 * paths[:, 0], _extent=data._extent + size, **rows)


def plan_for(model: Simulator, data: Data) -> Plan:
    if isinstance(data, LifeTable | GroupedTable):
        return Plan(_life_table, 1)
    if is_traced(model, data):
        raise TypeError("new data take their size from the old, so this cannot run under jit")
    most = largest(data._marker) or 1.0
    if isinstance(data, Sequences):
        most = min(model._most_successes(largest(data._length) or 0.0), data._extent)
    if most * data._replicates > _MAX_SIZE:
        hint = " WaitingTimes.from_counts takes any number of subjects."
        hint *= isinstance(data, TimeRows)
        raise ValueError(
            f"a new data set would have {most:,.0f} entries a replicate; the limit in all is "
            f"{_MAX_SIZE:,}.{hint}"
        )
    draws = {TimeRows: _time_rows, Sequences: _sequences, Abundances: _abundances, Walks: _walks}
    endless = isinstance(data, TimeRows) and _is_endless(data)
    draw: Any = _endless_rows if endless else draws[type(data)]
    return Plan(draw, rounded_width(math.ceil(most), small=False))
