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

# By this many roundings, a log-survival may exceed 0 or rise, and still count as valid.
_ROUNDINGS = 64


def as_probability(p: Array) -> Array:
    """p if it is from 0 to 1, and else NaN.

    A p just above 1 is taken as 1, since rounding may do that to w1 / (w1 + m - 1) at m = 1.
    """
    excess = lax.stop_gradient(jnp.maximum(p - 1, 0))
    return jnp.where((p >= 0) & (excess <= epsilon(p) ** 0.5), p - excess, np.nan)


class Definition(NamedTuple):
    """What a class of trials defines. Each function takes one model and single numbers.

    A `state` is the trial m; and in a chain, also the number k of successes before it.
    """

    probability: Callable[..., ArrayLike] | None = None
    log_survival: Callable[..., ArrayLike] | None = None
    # log_survival(m) - log_survival(m - 1) with all its digits, if `log_survival` is smooth in k.
    log_failure: Callable[..., Array] | None = None
    # Given with `log_failure`: the exponent a for which P(K > k) falls as k**-a.
    tail_index: Callable[..., Array] | None = None
    is_chain: bool = False
    needs_successes: bool = False  # false in a chain whose k has the default 0

    @property
    def name(self) -> str:
        """The name of the function that the user wrote."""
        return "probability" if self.probability else "log_survival"

    def value(self, model: Parametric, *state: Array) -> Array:
        """What the user's function gives, after a check that it is one number."""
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
        """The user's `probability`, or NaN if its value is not from 0 to 1."""
        return as_probability(self.value(model, *state))

    def log_no_success(self, model: Parametric, k: Array) -> Array:
        """The user's `log_survival`, or NaN if it is positive. At k = 0 it is taken as 0."""
        value = jnp.where(k == 0, 0.0, self.value(model, jnp.maximum(k, 1)))
        return jnp.where(value > _ROUNDINGS * epsilon(k), np.nan, jnp.where(value > 0, 0.0, value))

    def log_chances(self, model: Parametric, *state: Array) -> Pair:
        """The log-probabilities of success and of failure, or NaN if the function is invalid."""
        if self.probability:
            p = self.chance(model, *state)
            return log(p, quick=True), log1p(-p, quick=True)
        step = self.log_failure or self._log_survival_step
        log_failure = step(model, *state)
        return log_complement(log_failure), log_failure

    def _log_survival_step(self, model: Parametric, m: Array) -> Array:
        """log P(trial m fails), as a difference of `log_survival`; NaN if that rises."""
        before = self.log_no_success(model, m - 1)
        after = self.log_no_success(model, m)
        step = after - jnp.where(before == -np.inf, 0.0, before)
        rounding = _ROUNDINGS * epsilon(m) * (1 - before)
        return jnp.where(step > rounding, np.nan, jnp.where(step > 0, 0.0, step))


class Defined(Estimable):
    """Parameters whose class defines the chances of its trials."""

    _definition: ClassVar[Definition] = Definition()


def definition_of(model: Defined | type[Defined]) -> Definition:
    """What the class of a user's model defines."""
    return model._definition
