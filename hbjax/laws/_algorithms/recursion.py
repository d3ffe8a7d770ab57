"""The three-term recursion for the law of a count, in log scale."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Operand, Pair, Shape
from hbjax._numerics.elementary import log_add, log_sum
from hbjax._runtime import scan


class Chances(Protocol):
    """What the algorithms ask of a rule for the odds of a trial."""

    @property
    def _dtype(self) -> np.dtype: ...
    def _valid(self) -> Array: ...
    def _broadcast(self, shape: Shape) -> Self: ...

    def _odds(self, index: Operand, successes: Operand) -> Pair: ...
    def _log_chances(self, index: Operand, successes: Operand) -> Pair: ...
    def _first_trial(self) -> Pair: ...


def count_rows(rule: Chances, n: int, width: int, keep: Callable = lambda row: row) -> Any:
    """`keep` of the row log P(S_m = 0), ..., log P(S_m = width - 1), for each m = 0, ..., n.

    The two outcomes of the first trial are followed apart and mixed with linear weights, which
    keeps the derivative in w2 at w2 = 0.
    """
    k = jnp.arange(width, dtype=rule._dtype)
    shares = jnp.stack(rule._first_trial())[:, None]

    def step(rows: Array, index: Array) -> tuple[Array, object]:
        success, failure = (jnp.broadcast_to(x, k.shape) for x in rule._log_chances(index, k))
        risen = (rows + success[None])[:, :-1]
        risen = jnp.pad(risen, ((0, 0), (1, 0)), constant_values=-np.inf)
        return log_add(rows + failure[None], risen), keep(log_sum(rows, shares))

    after_first = jnp.where(jnp.stack([k == 1, k == 0]), 0.0, -np.inf).astype(k.dtype)
    later = scan(step, after_first, jnp.arange(1, n + 1, dtype=k.dtype))[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), keep(after_first[1]), later)
