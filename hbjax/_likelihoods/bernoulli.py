"""The log-likelihood of independent trials, from their counts and their odds of failure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Operand, Pair
from hbjax._numerics.elementary import log1p, reciprocal


@jax.custom_jvp
def outcomes(odds: Array, successes: Array, failures: Array) -> Array:
    """The log-likelihood of outcomes at these odds of failure. Only `odds` is differentiated.

    With odds r, that is -successes log(1 + r) - failures log(1 + 1 / r).
    """
    inverse = 1 / jnp.where(failures == 0, 1.0, odds)
    return -successes * log1p(odds, quick=True) - failures * log1p(inverse, quick=True)


@outcomes.defjvp
def _outcomes_jvp(primals: Arrays, tangents: Arrays) -> Pair:
    odds, successes, failures = primals
    # A `where` would give the tangent a mask too, and cost one more pass over the rows.
    inverse = reciprocal(odds + (failures == 0).astype(odds.dtype))
    slope = tangents[0] * reciprocal(1 + odds) * (failures * inverse - successes)
    return outcomes(*primals), slope


def outcomes_gain(new: Array, old: Array, successes: Array, failures: Array) -> Array:
    """`outcomes` at the odds `new` less that at `old`, with no difference of large numbers."""
    near = jnp.abs(new - old) < old / 2
    gap = jnp.where(near, new - old, 0.0)
    base = jnp.where(near, old, 1.0)
    # Each logarithm's change is the log1p of its argument's relative change.
    close = failures * log1p(gap / base / (1 + new)) - successes * log1p(gap / (1 + base))
    apart = outcomes(new, successes, failures) - outcomes(old, successes, failures)
    return jnp.where(near, close, apart)


def bernoulli_loglik(successes: Array, failures: Array) -> Array:
    """The log-likelihood at the best constant rate."""
    odds = jnp.where((successes > 0) & (failures > 0), failures / successes, np.nan)
    loglik = outcomes(odds, successes, failures)
    return jnp.where(jnp.isnan(odds), 0.0, loglik)


class Counts(NamedTuple):
    """Successes and failures over some range of indices."""

    successes: Array
    failures: Array

    @property
    def rate(self) -> Array:
        return self.successes / (self.successes + self.failures)

    def weights(self, total: Operand) -> Pair:
        """(w1, w2) with this sum, whose first trial has this rate."""
        size = self.successes + self.failures
        return total * (self.successes / size), total * (self.failures / size)
