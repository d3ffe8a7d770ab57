"""Paths of the walk with disasters, held as the falls and climbs from each state."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import (
    float_type,
    is_whole,
    largest,
    namespace,
    require,
    rounded_bound,
    static_size,
)
from hbjax._core.types import Arrays, Numbers, Pair, Values
from hbjax._numerics.grid import Grid
from hbjax._runtime import rounded_width, scan
from hbjax.data._base import last_axis, ragged, row_labels
from hbjax.data._constructor import constructor
from hbjax.data._exposure import Exposure, LogHazards, TrialData
from hbjax.data._tally import tally

_MAX_STEPS = 2**17


class Walks(TrialData):
    """Paths that at each step climb by 1 or fall to 0. Leading axes are separate data sets."""

    _title = "Walks"
    _unit = "steps"
    _leaves = ("_steps", "_start", "_states", "_falls", "_climbs")
    _static = ("_labels", "_extent", "_longest")
    _steps: Array
    _start: Array
    _states: Array
    _falls: Array
    _climbs: Array
    _longest: int  # a static bound on the steps; `_extent` is one on the states

    @classmethod
    @constructor
    def from_paths(cls, paths: Numbers) -> "Walks":
        """The states of each path on the last axis. Trailing NaN, or a ragged list, ends it early.

        Example:
            >>> Walks.from_paths([0, 1, 2, 0, 0, 1])
            Walks(5 steps)
        """
        path = last_axis("paths", ragged("paths", paths, np.nan), "the steps")
        if path.shape[-1] < 2:
            raise ValueError("paths needs at least two states on its last axis")
        xp = namespace(path)
        before, after, seen = path[..., :-1], path[..., 1:], ~xp.isnan(path)
        falls, climbs = (after == 0) & seen[..., :-1], after == before + 1
        legal = falls | climbs | ~seen[..., 1:]
        follows = xp.concatenate([xp.ones_like(seen[..., :1]), legal], axis=-1)
        sound = require(~seen | is_whole(path, 0), "paths", path, "a whole number >= 0")
        sound = sound & require(follows, "paths", path, "0 or one more than the state before it")
        columns = [xp.nan_to_num(before), falls.astype(path.dtype), climbs.astype(path.dtype)]
        states, falls, climbs = tally(columns[0], columns[1:]) if xp is np else columns
        top = largest(states)
        leaves = (falls + climbs).sum(axis=-1), xp.nan_to_num(path[..., 0]), states, falls, climbs
        static = {"_extent": rounded_bound(top, 64, 2), "_longest": path.shape[-1] - 1}
        dtype, labels = float_type(paths), row_labels(paths)
        return cls._single(dtype, sound.all(axis=-1), labels, leaves, **static)

    def _rounded(self, small: bool) -> Self:
        return super()._rounded(small)._replace(_longest=rounded_width(self._longest, small))

    def _design_parts(self) -> Sequence[Values]:
        return self._steps, self._start

    def _exposure(self) -> Exposure:
        none = jnp.zeros(1, self._dtype)
        return Exposure.sparse(self._states, self._falls, self._climbs, none, none)

    def _expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        why = "expected visits take its square"
        size = static_size("the number of steps", self._longest, 0, _MAX_STEPS, why)
        t = jnp.arange(size, dtype=self._dtype)
        fall, climb = map(jnp.exp, log_hazards(t))

        def visits(start: Array, steps: Array) -> Pair:
            """To each state after a first fall, and along the climb before it."""
            first_fall, first_climb = map(jnp.exp, log_hazards(start + t))
            unbroken = jnp.cumprod(jnp.append(1, first_climb[:-1]))

            def step(state: Pair, now: Pair) -> tuple[Pair, None]:
                law, total = state
                following = jnp.append(jnp.sum(law * fall) + now[0], (law * climb)[:-1])
                return (following, total + now[1] * law), None

            counted = (t < steps).astype(t.dtype)
            (_, later), _ = scan(step, (0 * t, 0 * t), (unbroken * first_fall, counted))
            return later, unbroken * counted

        later, first = jax.vmap(visits)(self._start, self._steps)
        later = later.sum(axis=0).at[0].add(jnp.sum(jnp.where(self._start == 0, first[:, 0], 0)))
        first = first.at[:, 0].multiply(jnp.sign(self._start))
        return jnp.append(t, self._start[:, None] + t[None]), jnp.append(later, first)
