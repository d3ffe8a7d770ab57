"""The function that a user has written, and the chances that follow from it."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon, log, log1p, log_complement
from hbjax._parametric import Estimable, Parametric

# A log-survival may pass its bound by so many roundings.
_ROUNDINGS = 64


def as_probability(p: Array) -> Array:
    """NaN outside [0, 1], unless only rounding has taken it past 1, as it may w1 / (w1 + m - 1)."""
    excess = lax.stop_gradient(jnp.maximum(p - 1, 0))
    return jnp.where((p >= 0) & (excess <= epsilon(p) ** 0.5), p - excess, np.nan)


class Definition(NamedTuple):
    """What a class of trials defines. Each function takes one model and single numbers.

    A `state` is the trial m; and in a chain, also the number k of successes before it.
    """

    probability: Callable[..., ArrayLike] | None = None
    log_survival: Callable[..., ArrayLike] | None = None
    # The step of a `log_survival` that is smooth in k, with all its digits.
    log_failure: Callable[..., Array] | None = None
    # With such a step: the a for which P(K > k) falls as k**-a.
    tail_index: Callable[..., Array] | None = None
    is_chain: bool = False
    needs_successes: bool = False  # false in a chain whose k has the default 0

    @property
    def name(self) -> str:
        return "probability" if self.probability else "log_survival"

    def value(self, model: Parametric, *state: Array) -> Array:
        title = f"{type(model).__name__}.{self.name}"
        returned = getattr(self, self.name)(model, *state)
        if returned is None:
            raise TypeError(f"{title} gave None; end it with `return`")
        value = jnp.asarray(returned, state[0].dtype)
        if value.ndim:
            raise TypeError(
                f"{title} gave an array of shape {value.shape} for one trial, but must give one "
                "number"
            )
        return value

    def chance(self, model: Parametric, *state: Array) -> Array:
        """`probability`; NaN if it is none."""
        return as_probability(self.value(model, *state))

    def log_unbroken(self, model: Parametric, k: Array) -> Array:
        """`log_survival`, which is 0 at k = 0 without being asked; NaN if it is positive."""
        value = jnp.where(k == 0, 0.0, self.value(model, jnp.maximum(k, 1)))
        return jnp.where(value > _ROUNDINGS * epsilon(k), np.nan, jnp.where(value > 0, 0.0, value))

    def log_chances(self, model: Parametric, *state: Array) -> Pair:
        """The log-probabilities of success and of failure; NaN if they are none."""
        if self.probability:
            p = self.chance(model, *state)
            return log(p, quick=True), log1p(-p, quick=True)
        fall = self.log_failure(model, *state) if self.log_failure else self._fall(model, *state)
        return log_complement(fall), fall

    def _fall(self, model: Parametric, m: Array) -> Array:
        before = self.log_unbroken(model, m - 1)
        after = self.log_unbroken(model, m)
        fall = after - jnp.where(before == -np.inf, 0.0, before)
        rounding = _ROUNDINGS * epsilon(m) * (1 - before)
        return jnp.where(fall > rounding, np.nan, jnp.where(fall > 0, 0.0, fall))


class Defined(Estimable):
    """Parameters whose class defines the chances of its trials."""

    _definition: ClassVar[Definition] = Definition()


def definition_of(model: Defined | type[Defined]) -> Definition:
    """What the class of a user's model defines."""
    return model._definition
