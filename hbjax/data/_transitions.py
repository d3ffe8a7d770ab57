"""The transitions of a chain: each outcome, with its trial and the successes before it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Transitions(NamedTuple):
    """One data set's outcomes in rows. Those that are in use come first."""

    trial: Array
    earlier: Array  # the successes before it
    # How often the trial succeeded after so many; or minus how often it failed.
    # A spare row has 0, and the state of the first trial, for which any model has a probability.
    tally: Array

    @classmethod
    def of_sequences(cls, lengths: Array, times: Array, trials: int) -> Self:
        """From each replicate's length, which is at most `trials`, and its success times."""
        replicates = jnp.arange(len(times))[:, None]
        places = jnp.clip(times - 1, 0, trials).astype(np.int32)
        hits = jnp.zeros((len(times), trials), times.dtype)
        hits = hits.at[replicates, places].set(1, mode="drop")
        trial = jnp.broadcast_to(jnp.arange(1, trials + 1, dtype=times.dtype), hits.shape)
        seen = trial <= lengths[:, None]
        earlier = jnp.where(seen, jnp.cumsum(hits, axis=1) - hits, 0)
        tally = jnp.where(seen, 2 * hits - 1, 0)
        trial = jnp.where(seen, trial, 1)
        if len(times) == 1:
            return cls(trial[0], earlier[0], tally[0])
        return cls(*(column.T for column in (trial, earlier, tally)))._merged()

    def _merged(self) -> Self:
        """From columns of shape (trials, replicates): one row for each state and outcome."""
        # Sort each trial's replicates by a code of k and the outcome, so that equal ones adjoin.
        code = 4 * self.earlier + self.tally + 1
        code = lax.sort(jnp.where(self.tally == 0, np.inf, code), dimension=1)
        used = code < np.inf
        is_new = used & (code != jnp.pad(code[:, :-1], ((0, 0), (1, 0)), constant_values=-1))
        # Each new code opens a row. Unused entries get a row past the end, and so are dropped.
        rows = jnp.where(used.ravel(), jnp.cumsum(is_new.ravel()) - 1, code.size)
        code = jnp.where(used, code, 0).ravel()
        blank = jnp.zeros_like(code)
        return type(self)(
            trial=(blank + 1).at[rows].set(self.trial.ravel(), mode="drop"),
            earlier=blank.at[rows].set(code // 4, mode="drop"),
            tally=blank.at[rows].add(code % 4 - 1, mode="drop"),
        )

    @property
    def used(self) -> Array:
        return self.tally != 0
