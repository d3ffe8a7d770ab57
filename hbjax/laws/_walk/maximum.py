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
        highest = None if points is None else largest(points)
        needed = None if highest is None else max(round_up(max(highest, self.start) + 1), 32)
        # A size of None stands for every state that the walk can reach.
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
        at_maximum = states[:, None] == states[None]
        within_maximum = states[:, None] >= states[None]

        # Row j of `given` is the law of the state, given that the maximum is j.
        @jax.checkpoint
        def step(state: Arrays, _: None) -> tuple[Arrays, None]:
            given, logpmf, log_beyond = state
            # A climb from the maximum j raises it to j + 1.
            log_leaving = logpmf + log(jnp.diagonal(given) * climbs)
            log_arriving = jnp.pad(log_leaving[:-1], (1, 0), constant_values=-np.inf)
            # Any other move keeps the maximum.
            fallen = jnp.sum(given * falls[None], axis=1, keepdims=True)
            staying = jnp.concatenate([fallen, (given * climbs[None])[:, :-1]], 1)
            staying = jnp.where(within_maximum, staying, 0.0)

            next_logpmf = log_add(logpmf + log(staying.sum(axis=1)), log_arriving)
            log_total = jnp.where(next_logpmf == -np.inf, 0.0, next_logpmf)
            arrived = jnp.where(at_maximum, jnp.exp(log_arriving - log_total)[:, None], 0)
            given = staying * jnp.exp(logpmf - log_total)[:, None] + arrived
            return (given, next_logpmf, log_add(log_beyond, log_leaving[-1])), None

        logpmf = jnp.where(states == self.start, 0.0, -np.inf).astype(states.dtype)
        start = jnp.asarray(at_maximum, states.dtype), logpmf, jnp.full_like(self.w1, -np.inf)
        (_, logpmf, log_beyond), _ = scan(step, start, length=self.steps)
        return logpmf, log_beyond
