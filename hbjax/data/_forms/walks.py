"""Paths of the walk with disasters, held as the falls and climbs from each state."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.checks import static_size
from hbjax._core.types import Arrays, Pair, Values
from hbjax._numerics.grid import Grid
from hbjax._runtime import rounded_width, scan
from hbjax.data._exposure import Exposure, LogHazards
from hbjax.data._forms.trials import TrialForm

_MAX_STEPS = 2**17


class WalkForm(TrialForm):
    """A state of the walk is the index of a trial, and a fall is its success."""

    _leaves = ("steps", "start", "states", "falls", "climbs")
    _static = ("extent", "longest")
    steps: Array
    start: Array
    states: Array
    falls: Array
    climbs: Array
    longest: int  # a static bound on the steps; `extent` is one on the states

    def rounded(self, small: bool) -> Self:
        return super().rounded(small)._replace(longest=rounded_width(self.longest, small))

    def design_parts(self) -> Sequence[Values]:
        return self.steps, self.start

    def exposure(self) -> Exposure:
        none = jnp.zeros(1, self.dtype)
        return Exposure.sparse(self.states, self.falls, self.climbs, none, none)

    def expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        """The visits expected to each state: after a path's first fall, and on the climb before."""
        why = "expected visits take its square"
        size = static_size("the number of steps", self.longest, 0, _MAX_STEPS, why)
        t = jnp.arange(size, dtype=self.dtype)
        fall, climb = map(jnp.exp, log_hazards(t))

        def visits(start: Array, steps: Array) -> Pair:
            first_fall, first_climb = map(jnp.exp, log_hazards(start + t))
            unbroken = jnp.cumprod(jnp.append(1, first_climb[:-1]))  # no fall by step t

            def step(state: Pair, now: Pair) -> tuple[Pair, None]:
                law, total = state  # the chance to be at each state, having fallen before
                newly_fallen, is_counted = now
                following = jnp.append(jnp.sum(law * fall) + newly_fallen, (law * climb)[:-1])
                return (following, total + is_counted * law), None

            counted = (t < steps).astype(t.dtype)
            (_, later), _ = scan(step, (0 * t, 0 * t), (unbroken * first_fall, counted))
            return later, unbroken * counted

        later, first = jax.vmap(visits)(self.start, self.steps)
        # All visits to the state 0 go on the first index, a start there included.
        starts_at_0 = jnp.sum(jnp.where(self.start == 0, first[:, 0], 0))
        later = later.sum(axis=0).at[0].add(starts_at_0)
        first = first.at[:, 0].multiply(jnp.sign(self.start))
        return jnp.append(t, self.start[:, None] + t[None]), jnp.append(later, first)
