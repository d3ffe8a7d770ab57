"""The base of the laws that are computed as a whole table."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import log1p, log_add, tails_from_smaller
from hbjax._numerics.grid import suffix_sums
from hbjax._runtime import scan
from hbjax.laws._discrete import DiscreteLaw, EntirePgfLaw


def normalised(log_ratios: Array, inside: Array) -> Array:
    """Log-probabilities on the entries `inside`, from the log ratio of each to the one before.

    Summing outward from the mode keeps the rounding error in proportion to the result.
    """
    k = jnp.arange(len(inside))
    has_ratio = inside & jnp.roll(inside, 1) & (k > 0)
    log_ratios = jnp.where(has_ratio, log_ratios, 0.0)
    mode = jnp.argmax(jnp.where(inside, jnp.cumsum(log_ratios), -np.inf))
    above = jnp.where(k > mode, log_ratios, 0)
    below = jnp.where(k <= mode, log_ratios, 0)
    log_relative = jnp.cumsum(above) - suffix_sums(below)  # log(P(k) / P(mode))
    others = jnp.sum(jnp.where(inside & (k != mode), jnp.exp(log_relative), 0.0))
    return jnp.where(inside, log_relative - log1p(others), -np.inf)


class TabulatedLaw(DiscreteLaw):
    """A law that is computed as a whole table. A subclass writes `_table`."""

    # The log-probability of a point past the table: NaN where the table was cut short.
    _past_table: ClassVar[float] = -np.inf

    def _table(self) -> tuple[Array, Array]:
        """log P(X = 0), log P(X = 1), ..., and the logarithm of all the mass beyond them."""
        raise NotImplementedError

    def _look_up(self, table: Array, k: Array, past: Array | float) -> Array:
        """The table's entry for the value k, or `past` if the table ends before k."""
        value = table[jnp.clip(jnp.nan_to_num(k), 0, len(table) - 1).astype(np.int32)]
        return jnp.where(k < len(table), value, past)

    def _logpmf(self, k: Array) -> Array:
        return self._look_up(self._table()[0], k, self._past_table)

    def _tail_function(self) -> Callable[[Array], tuple[Array, Array]]:
        logpmf, log_beyond = self._table()
        nothing = jnp.full_like(log_beyond, -np.inf)
        # One pass sums both tails: column 0 upward from 0, and column 1 down from past the table.
        terms = jnp.stack([logpmf, jnp.append(log_beyond, logpmf[:0:-1])], axis=1)

        def add(totals: Array, term: Array) -> tuple[Array, Array]:
            totals = log_add(totals, term)
            return totals, totals

        _, sums = scan(add, jnp.stack([nothing] * 2), terms)
        tails = tails_from_smaller(sums[:, 0], sums[::-1, 1])
        # Past the table each tail keeps its last value, unless the table was cut short.
        unknown = 0.0 if self._past_table == -np.inf else np.nan

        def log_tails(k: Array) -> tuple[Array, Array]:
            logcdf, logsf = (self._look_up(tail, k, tail[-1] + unknown) for tail in tails)
            return logcdf, logsf

        return log_tails

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._tail_function()(x)

    def _expect(self, fn: Callable[[Array], Array]) -> Array:
        """The sum of P(X = k) fn(k) over the table."""
        logpmf, _ = self._table()
        possible = logpmf > -np.inf
        values = fn(jnp.where(possible, jnp.arange(len(logpmf), dtype=logpmf.dtype), 0.0))
        return jnp.sum(jnp.exp(logpmf) * values)

    def _factorial_moment(self, order: int) -> Array:
        return self._expect(lambda k: math.prod((k - j for j in range(1, order)), start=k))

    def _pgf(self, z: Array) -> Array:
        """Horner's rule, from the top of the table down."""
        masses = jnp.exp(self._table()[0])
        step = lambda total, mass: (total * z + mass, None)
        return scan(step, jnp.zeros_like(z), masses, reverse=True)[0]


class FiniteLaw(TabulatedLaw, EntirePgfLaw):
    """A tabulated law with no mass past its table."""

    def _var(self) -> Array:
        mean = self._mean()
        return self._expect(lambda k: (k - mean) ** 2)

    def _pgf_anywhere(self, z: Array) -> Array:
        return self._pgf(z)
