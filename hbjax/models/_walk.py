"""A random walk that climbs by single steps and falls to 0."""

from __future__ import annotations

import enum
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import (
    common_shape,
    dtype_of,
    floats,
    is_traced,
    namespace,
    numbers,
    require,
    static_size,
)
from hbjax._core.types import Numbers, Operand, Pair, Shape
from hbjax._numerics.elementary import log
from hbjax._numerics.random import happens, rarer_chance, uniform_at
from hbjax._parametric import argument, as_type, is_valid, positive, vmap_members, whole
from hbjax._runtime import broadcast_map, elementwise, scan
from hbjax.laws import (
    DiscreteLaw,
    Maximum,
    OvercrossingExcursion,
    OvercrossingTime,
    PowerSuccessTime,
    Stationary,
    Wait,
    WithPower,
    rule_of,
    spectral_radius,
    transition_matrix,
)
from hbjax.models._base import WEIGHT_RANGES, Weighted, WeightSpace, result_shape
from hbjax.models._trials import checked_progress

_MAX_LEVEL = 10**6


class Regime(enum.IntEnum):
    """How a walk with disasters behaves in the long run.

    Attributes:
        ABSORBING: It ends at 0 and stays there, since w2 = 0.
        TRANSIENT: Sooner or later it climbs for ever, since power > 1.
        NULL_RECURRENT: It always comes back to 0, but the mean wait for that is infinite.
        POSITIVE_RECURRENT: It comes back in a finite mean time, and has a stationary law.

    Example:
        >>> import hbjax as hb
        >>> hb.DisasterWalk(1.0, 1.0, 2.0).regime is hb.Regime.TRANSIENT
        True
    """

    ABSORBING = 0
    TRANSIENT = 1
    NULL_RECURRENT = 2
    POSITIVE_RECURRENT = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def _regime(xp: ModuleType, w1: Array, w2: Array, power: Array, valid: Array) -> Array:
    cases = [~valid, w2 == 0, power > 1, (power == 1) & (w1 <= 1)]
    return xp.select(cases, [-1, 0, 1, 2], int(Regime.POSITIVE_RECURRENT))


class DisasterWalk(Weighted, WithPower):
    """From state n the walk falls to 0 with probability w1 / (w + n**power), else climbs by 1.

    Args:
        w1: Weight of a disaster, > 0.
        w2: Weight of growth, >= 0. At 0 the state 0 absorbs.
        power: The exponent, > 0.

    Example:
        >>> print(DisasterWalk(2.0, 1.0, 1.0).regime)
        positive recurrent
    """

    _leaves = ("w1", "w2", "power")
    _space = WeightSpace(_leaves, WEIGHT_RANGES | {"power": positive})
    offset = 0.0

    def __init__(self, w1: Numbers, w2: Numbers, power: Numbers) -> None:
        self._assign(w1=w1, w2=w2, power=power)

    @property
    def regime(self) -> Regime | Array:
        """The `Regime`; for a batch or under `jit`, an array of codes, with -1 if invalid."""
        codes = elementwise(_regime, self.w1, self.w2, self.power, is_valid(self))
        return codes if codes.ndim or is_traced(codes) or codes < 0 else Regime(int(codes))

    def transition_matrix(self, level: int) -> Array:
        """The chances of the moves among the states 0, ..., level.

        Args:
            level: The highest state. Static under `jit`.

        Returns:
            An array of shape `batch + (level + 1, level + 1)`, with the chance of the move from i
            to j at `[..., i, j]`. The last row lacks the climb past `level`.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> [round(p, 6) for p in walk.transition_matrix(1)[0].tolist()]
            [0.5, 0.5]
        """
        level = static_size("level", level)
        result_shape((), self.batch_shape, (level + 1) ** 2)
        return self._table(_transitions, (level + 1, level + 1))

    def spectral_radius(self, level: int) -> Array:
        """The factor by which each late step lowers the chance to have stayed within a level.

        Args:
            level: The highest state. Static under `jit`.

        Returns:
            The largest eigenvalue of `transition_matrix(level)`.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.spectral_radius(0)), 6)
            0.5
        """
        return spectral_radius(self.overcrossing_time(level))

    def stationary(self) -> DiscreteLaw:
        """The law of the state in the long run.

        A transient or null recurrent walk has none, and raises a `ValueError`.

        Returns:
            A law on the states 0, 1, ...

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.DisasterWalk(2.0, 1.0, 1.0).stationary().pmf(0)), 6)
            0.5
        """
        regime = self.regime
        if not is_traced(regime):
            lacking = np.isin(regime, [Regime.TRANSIENT, Regime.NULL_RECURRENT])
            if lacking.any():
                where = np.argwhere(lacking)[0].tolist()
                raise ValueError(
                    f"the walk{where or ''} is {Regime(int(np.asarray(regime)[*where]))}, so it "
                    "has no stationary law; that needs power < 1, or power = 1 and w1 > 1"
                )
        return self._law(Stationary)

    def _next_disaster(self, start: Numbers, least: int) -> PowerSuccessTime:
        return self._law(PowerSuccessTime, offset=start, l=1, least=least, most=1)

    def excursion_length(self) -> Wait:
        """The law of the number of steps from 0 until the next disaster.

        Returns:
            A law on 1, 2, ... For power > 1 it has mass at infinity.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.excursion_length().pmf(2)), 6)  # 1/2 * 1/3
            0.166667
        """
        return self._next_disaster(0, 1)

    def excursion_height(self) -> DiscreteLaw:
        """The law of the highest state between two disasters.

        Returns:
            A law on 0, 1, ...: that of `excursion_length`, less 1.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.excursion_height().pmf(1)), 6)  # 1/2 * 1/3
            0.166667
        """
        return self._next_disaster(0, 0)

    def extinction_time(self, start: Numbers) -> Wait:
        """The law of the number of steps until the walk first falls to 0.

        Args:
            start: The state at step 0.

        Returns:
            A law on 1, 2, ... For power > 1 it has mass at infinity.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.extinction_time(2).pmf(1)), 6)
            0.25
        """
        return self._next_disaster(argument("start", start, whole), 1)

    def extinction_probability(self, start: Numbers) -> Array:
        """The probability that the walk ever falls to 0.

        Args:
            start: The state at step 0.

        Returns:
            The probability, which is below 1 only for power > 1.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.extinction_probability(2)), 6)
            1.0
        """
        return self.extinction_time(start).cdf(np.inf)

    def overcrossing_time(self, level: int, start: Numbers = 0) -> OvercrossingTime:
        """The law of the first step at which the walk exceeds a level.

        Args:
            level: The highest state allowed. Static under `jit`. Probabilities and draws go up
                to 1,000; moments and the pgf to 1,000,000.
            start: The state at step 0, at most `level`.

        Returns:
            A law on level - start + 1 and the later steps, since the walk climbs by single steps.

        Example:
            >>> round(float(DisasterWalk(1.0, 1.0, 1.0).overcrossing_time(2).pmf(3)), 6)
            0.25
        """
        level = static_size("level", level, 0, _MAX_LEVEL, "every state below it is visited")
        start = checked_progress(start, level, ("start", "level"))[0]
        return self._law(OvercrossingTime, start=start, level=level, squarings=None)

    def overcrossing_excursion(self, level: Numbers, start: Numbers = 0) -> DiscreteLaw:
        """The law of the excursion in which the walk first exceeds a level.

        An excursion ends with a disaster, and the first has the number 1.

        Args:
            level: The highest state allowed.
            start: The state at step 0, at most `level`.

        Returns:
            A law on 1, 2, ...

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.overcrossing_excursion(1).pmf(1)), 6)  # 1/2 * 2/3
            0.333333
        """
        start, level = checked_progress(start, level, ("start", "level"))
        return self._law(OvercrossingExcursion, start=start, level=level)

    def maximum(self, steps: int, start: int = 0) -> DiscreteLaw:
        """The law of the highest state that the walk reaches in so many steps.

        Args:
            steps: The number of steps. Static under `jit`.
            start: The state at step 0. Static under `jit`.

        Returns:
            A law on start, ..., start + steps.

        Example:
            >>> import hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> round(float(walk.maximum(2).pmf(2)), 6)  # 1/2 * 2/3
            0.333333
        """
        sizes = {"steps": static_size("steps", steps), "start": static_size("start", start)}
        return self._law(Maximum, **sizes, size=None)

    def sample(self, key: Array, steps: int, shape: Shape = (), start: Numbers = 0) -> Array:
        """Draw paths of the walk.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            steps: The number of steps. Static under `jit`.
            shape: Leading axes of independent paths.
            start: The state at step 0.

        Returns:
            The states, in an array of shape `shape + batch + (steps + 1,)`.

        Example:
            >>> import jax, hbjax as hb
            >>> walk = hb.DisasterWalk(1.0, 1.0, 1.0)  # a fall has the chance 1 / (n + 2)
            >>> walk.sample(jax.random.key(0), 10, (3,)).shape
            (3, 11)
        """
        steps = static_size("steps", steps)
        (origin,) = self._points(start=argument("start", start, whole))
        batch = common_shape(model=self.batch_shape, start=origin.shape)
        model = as_type(self, origin.dtype)
        full = result_shape(shape, batch, steps + 1)
        if not is_traced(origin) and not np.any(np.asarray(origin)):
            return model._paths(_paths_from_0, key, steps + 1, full)
        return model._paths(_paths, key, steps + 1, full, origin)

    @staticmethod
    def record_times(paths: Numbers) -> Array:
        """The steps at which a path rises above all its earlier states.

        Args:
            paths: The states, on the last axis.

        Returns:
            The steps of each path on the last axis, filled up with `inf`: to the longest, or under
            `jit` to the number of steps.

        Example:
            >>> DisasterWalk.record_times([0, 1, 0, 1, 2, 3, 0]).tolist()
            [1.0, 4.0, 5.0]
        """
        states = numbers("paths", paths)
        require(namespace(states).asarray(states.ndim > 0), "paths", states, "an array of states")
        (states,) = floats(paths=states)
        record = states[..., 1:] > lax.cummax(states, axis=states.ndim - 1)[..., :-1]
        steps = jnp.broadcast_to(jnp.arange(1, states.shape[-1], dtype=states.dtype), record.shape)
        times = jnp.sort(jnp.where(record, steps, np.inf), axis=-1)
        return times if is_traced(times) else times[..., : int(record.sum(axis=-1).max(initial=0))]


def _transitions(walk: DisasterWalk, rows: int, columns: int) -> Array:
    return transition_matrix(rule_of(walk), rows - 1)


def _rows(length: int, tables: Array, seeds: Pair, first: int) -> Array:
    """Paths through tables of the chances of a fall, which go on to the next row or to row 0."""

    def lookup(table: Array, row: Array) -> Array:
        return table.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def step(rows: Array, uniforms: Array) -> Pair:
        falls = happens(uniforms, broadcast_map(lookup, (tables, rows), (1, 0)))
        return jnp.where(falls, 0, rows + 1), rows

    places = jnp.arange(length, dtype=np.uint32)
    uniforms = jax.vmap(lambda place: uniform_at(seeds, place, tables.dtype))(places)
    start = jnp.full(seeds[0].shape, first, np.int16 if tables.shape[-1] < 2**15 else np.int32)
    return jnp.moveaxis(scan(step, start, uniforms)[1], 0, -1)


def _climb(length: int, walk: DisasterWalk, start: Operand) -> Array:
    """The chance of a fall at each state from `start` on."""
    states = start + jnp.arange(length, dtype=dtype_of(walk))
    return rarer_chance(*rule_of(walk).odds_at(walk.power * log(states, quick=True)))


def _paths_from_0(walk: DisasterWalk, seeds: Pair, length: int) -> Array:
    return _rows(length, vmap_members(walk, lambda member: _climb(length, member, 0)), seeds, 0)


def _paths(walk: DisasterWalk, seeds: Pair, start: Array, length: int) -> Array:
    """The states before the first fall have the second half of the table."""
    both = lambda member, start: jnp.concatenate([_climb(length, member, x) for x in (0, start)])
    rows = _rows(length, vmap_members(walk, both, start), seeds, length)
    start = jnp.broadcast_to(start, seeds[0].shape)[..., None]
    fell = rows < length
    return jnp.where(fell, 0 * start, start) + (rows % length).astype(start.dtype)
