"""The number of successes in a user's trials."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import static_size
from hbjax._core.types import Arrays, Numbers, Pair
from hbjax._numerics.elementary import log_add
from hbjax._numerics.random import exponential_at
from hbjax._runtime import fori_loop, scan
from hbjax.laws._custom.rule import CustomRule
from hbjax.laws._discrete import Count
from hbjax.laws._tabulated import FiniteLaw

# The probabilities take the square of the trials in steps.
_LONGEST_TABLE = 2**14


class CustomCount(FiniteLaw, Count, CustomRule):
    """Law of the successes in n trials, of which there are at most `size`."""

    _leaves = ("parameters", "offset", "n")
    _static = ("kind", "size")
    size: int

    @property
    def _block(self) -> int | None:  # type: ignore[override]
        return self._members_at_once(self.size)

    @property
    def _table_work(self) -> int:
        return self.size**2 if self.size <= _LONGEST_TABLE else self.size

    def _sized_for(self, points: Numbers | None) -> Self:
        why = "the probabilities take its square in steps; the mean, variance and draws do not"
        static_size("n, rounded up,", self.size, 0, _LONGEST_TABLE, why)
        return self

    def _ready_to_draw(self) -> Self:
        return self

    def _within(self, index: Array) -> Pair:
        """The log-chances, which past trial n are those of a sure failure."""
        success, failure = self._log_chances(jnp.clip(index, 0, jnp.maximum(self.n - 1, 0)))
        return jnp.where(index < self.n, success, -np.inf), jnp.where(index < self.n, failure, 0.0)

    def _all_trials(self) -> Pair:
        return self._within(jnp.arange(self.size, dtype=self._dtype))

    def _table(self) -> Pair:
        def one_more(row: Array, chances: Arrays) -> tuple[Array, None]:
            risen = jnp.pad(row[:-1] + chances[0], (1, 0), constant_values=-np.inf)
            return log_add(row + chances[1], risen), None

        none = jnp.full(self.size + 1, -np.inf, self._dtype)
        return scan(one_more, none.at[0].set(0), self._all_trials())[0], none[0]

    def _mean(self) -> Array:
        return jnp.exp(self._all_trials()[0]).sum()

    def _var(self) -> Array:
        return jnp.exp(jnp.add(*self._all_trials())).sum()

    def _factorial_moment(self, order: int) -> Array:
        if order == 1:
            return self._mean()
        return FiniteLaw._factorial_moment(self._sized_for(None), order)

    def _draw(self, seeds: Pair) -> Array:
        shape = seeds[0].shape

        def one_more(i: Array, count: Array) -> Array:
            hazard = -self._each(lambda law, index: law._within(index)[1], i.astype(count.dtype))
            hazard = jnp.broadcast_to(hazard, shape)
            depth = exponential_at(seeds, i.astype(np.uint32), count.dtype)
            return jnp.where(jnp.isnan(hazard), hazard, jnp.where(depth < hazard, count + 1, count))

        return fori_loop(0, self.size, one_more, jnp.zeros(shape, self._dtype))
