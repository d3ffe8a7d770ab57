"""The highest state that the walk with disasters reaches."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from hbjax._core.checks import largest, round_up
from hbjax._core.types import Arrays, Numbers, Operand, Pair
from hbjax._numerics.elementary import log, log_add
from hbjax._runtime import scan
from hbjax.laws._ruled import WithPower
from hbjax.laws._tabulated import FiniteLaw

# Steps times the square of the table's size; this much takes about a quarter of a minute.
_MAX_WORK = 10**10


class Maximum(FiniteLaw, WithPower):
    """Law of the highest state in `steps` steps from `start`.

    It follows the joint law of the maximum and the state. A concrete point needs only the states
    up to itself; moments, quantiles and draws need them all.
    """

    _leaves = ("w1", "w2", "power")
    _static = ("steps", "start", "size")
    offset = 0.0
    steps: int
    start: int
    size: int | None

    def _support(self) -> tuple[Operand, Operand]:
        return float(self.start), float(self.start + self.steps)

    @property
    def _table_work(self) -> int:
        return self.steps * (self.size or self.start + self.steps + 1) ** 2

    def _sized_for(self, points: Numbers | None) -> Self:
        top = None if points is None else largest(points)
        needed = None if top is None else max(round_up(max(top, self.start) + 1), 32)
        return self._replace(size=needed if needed and needed <= self.start + self.steps else None)

    def _table(self) -> Pair:
        size = self.size or self.start + self.steps + 1
        if max(self.steps, 100) * size**2 > _MAX_WORK:
            raise ValueError(
                f"steps times the square of the highest state needed ({size - 1:,}) is above the "
                f"limit of {_MAX_WORK:,}. P(maximum <= level) is overcrossing_time(level).sf(steps)"
            )
        states = jnp.arange(size, dtype=self.w1.dtype)
        falls, climbs = self._rule.chances(states)
        at_top = states[:, None] == states[None]
        below_top = states[:, None] >= states[None]

        # Row j holds the law of the state given that the maximum is j, and `logs` P(maximum = j).
        @jax.checkpoint
        def step(state: Arrays, _: None) -> tuple[Arrays, None]:
            rows, logs, beyond = state
            leaving = logs + log(jnp.diagonal(rows) * climbs)
            fallen = jnp.sum(rows * falls[None], axis=1, keepdims=True)
            moved = jnp.concatenate([fallen, (rows * climbs[None])[:, :-1]], 1)
            moved = jnp.where(below_top, moved, 0.0)
            arriving = jnp.pad(leaving[:-1], (1, 0), constant_values=-np.inf)
            totals = log_add(logs + log(moved.sum(axis=1)), arriving)
            unit = jnp.where(totals == -np.inf, 0.0, totals)
            risen = jnp.where(at_top, jnp.exp(arriving - unit)[:, None], 0)
            rows = moved * jnp.exp(logs - unit)[:, None] + risen
            return (rows, totals, log_add(beyond, leaving[-1])), None

        logs = jnp.where(states == self.start, 0.0, -np.inf).astype(states.dtype)
        start = jnp.asarray(at_top, states.dtype), logs, jnp.full_like(self.w1, -np.inf)
        return scan(step, start, length=self.steps)[0][1:]
