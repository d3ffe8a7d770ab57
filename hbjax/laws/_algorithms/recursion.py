"""The three-term recursion for the law of a count.

With p(m, k) the chance of a success at index m after k successes, and q = 1 - p,

    P(S_(m+1) = k) = P(S_m = k) q(m, k) + P(S_m = k - 1) p(m, k - 1).

Section 3.1 of the paper has it for harmonic trials. Probabilities need the recursion in log scale.
Expectations do not, and take the quicker linear form.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand, Pair
from hbjax._numerics.elementary import log_add, log_sum
from hbjax._runtime import scan


class Chances(Protocol):
    """What the algorithms ask of a rule for the odds of a trial."""

    @property
    def dtype(self) -> np.dtype: ...
    def odds(self, index: Operand, successes: Operand) -> Pair: ...
    def chances(self, index: Operand, successes: Operand) -> Pair: ...
    def log_chances(self, index: Operand, successes: Operand) -> Pair: ...
    def first_trial(self) -> Pair: ...


def log_then(log_state: Array, log_chance: Array) -> Array:
    """The log-probability of a state and then a step. A state that cannot occur needs no chance."""
    return jnp.where(log_state == -np.inf, log_state, log_state + log_chance)


class _Branches:
    """The recursion for two rows: the count's law given a first success, and given a first failure.

    The rows are mixed only at the end, with linear weights. That keeps the derivative in w2 at
    w2 = 0, where the first trial cannot fail.
    """

    def __init__(self, rule: Chances, width: int) -> None:
        self.rule = rule
        self.k = jnp.arange(width, dtype=rule.dtype)
        self.shares = jnp.stack(rule.first_trial())[:, None]
        certain = jnp.stack([self.k == 1, self.k == 0])
        self.after_first = jnp.where(certain, 0.0, -np.inf).astype(self.k.dtype)

    def advanced(self, rows: Array, index: Array) -> Array:
        """Both rows, after one more trial at this index."""
        log_chances = self.rule.log_chances(index, self.k)
        log_success, log_failure = (jnp.broadcast_to(x, rows.shape) for x in log_chances)
        succeeded = log_then(rows, log_success)
        risen = jnp.pad(succeeded[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
        return log_add(log_then(rows, log_failure), risen)

    def mixed(self, rows: Array) -> Array:
        """The count's law, from its two rows."""
        unused = jnp.isnan(rows) & (self.shares == 0)
        return log_sum(jnp.where(unused, -np.inf, rows), self.shares)


def count_rows(rule: Chances, n: int, width: int, keep: Callable = lambda row: row) -> Any:
    """`keep` of the row log P(S_m = 0), ..., log P(S_m = width - 1), for each m = 0, ..., n."""
    branches = _Branches(rule, width)

    def step(rows: Array, index: Array) -> tuple[Array, object]:
        return branches.advanced(rows, index), keep(branches.mixed(rows))

    first = keep(branches.after_first[1])  # S_0 is 0, as S_1 is after a failure
    later = scan(step, branches.after_first, jnp.arange(1, n + 1, dtype=rule.dtype))[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def count_row(rule: Chances, n: Array, most: int) -> Array:
    """log P(S_n = 0), ..., log P(S_n = most), for an n of at most `most`."""
    branches = _Branches(rule, most + 1)

    def step(rows: Array, index: Array) -> tuple[Array, None]:
        visited = jnp.clip(index, 0, jnp.maximum(n - 1, 0))
        return jnp.where(index < n, branches.advanced(rows, visited), rows), None

    rows = scan(step, branches.after_first, jnp.arange(1, most, dtype=rule.dtype))[0]
    return jnp.where(n > 0, branches.mixed(rows), branches.after_first[1])


def expected_terms(rule: Chances, term: Callable[..., Array], n: Array, most: int) -> Pair:
    """The law of S_n, and `term(m, k, P(S_m = k))` at each index m below `most`; 0 from n on.

    `term` gets a row of counts k. Those that cannot occur are replaced by one that can.
    """
    counts = jnp.arange(most + 1, dtype=rule.dtype)

    def advanced(masses: Array, index: Array) -> Pair:
        k = jnp.where(masses > 0, counts, counts[jnp.argmax(masses)])
        success, failure = rule.chances(index, k)
        return masses * failure + jnp.pad((masses * success)[:-1], (1, 0)), term(index, k, masses)

    @jax.checkpoint  # a gradient then keeps one row for each trial, and no more
    def step(masses: Array, index: Array) -> Pair:
        following, this_term = advanced(masses, jnp.minimum(index, jnp.maximum(n - 1, 0)))
        return jnp.where(index < n, following, masses), jnp.where(index < n, this_term, 0.0)

    return scan(step, (counts == 0).astype(counts.dtype), counts[:-1])
