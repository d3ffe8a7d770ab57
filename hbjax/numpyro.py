"""Any law as a NumPyro distribution. This needs the extra `numpyro`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.extras import optional
from hbjax.laws import DiscreteLaw, Law, member_support

__all__ = ["as_numpyro"]

_distributions = optional("numpyro.distributions", "numpyro")
_constraints = _distributions.constraints


class _Adapter(_distributions.Distribution):  # type: ignore[name-defined]
    """A NumPyro distribution that passes each question on to its law."""

    pytree_data_fields = ("law",)
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, law: Any) -> None:
        self.law = law
        # A law gives -inf off its support, and NaN for bad parameters, without being asked.
        super().__init__(batch_shape=law.batch_shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def cdf(self, value: Array) -> Array:
        return self.law.cdf(value)

    def icdf(self, q: Array) -> Array:
        return self.law.ppf(q)

    @property
    def mean(self) -> Array:
        return self.law.mean()

    @property
    def variance(self) -> Array:
        return self.law.var()


class _Discrete(_Adapter):
    @_constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:
        # A mixture needs a support without parameters. `log_prob` is -inf off the law's own.
        low = member_support(self.law)[0]
        positive = isinstance(low, float) and low >= 1
        return _constraints.positive_integer if positive else _constraints.nonnegative_integer

    def log_prob(self, value: Array) -> Array:
        return self.law.logpmf(value)


class _Continuous(_Adapter):
    @_constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        low, high = member_support(self.law)
        if low == -np.inf:
            return _constraints.real
        bounded = not is_traced(high) and bool(jnp.all(high == 1))
        return _constraints.unit_interval if bounded else _constraints.positive

    def log_prob(self, value: Array) -> Array:
        return self.law.logpdf(value)


def as_numpyro(law: Law) -> Any:
    """Wrap a law as a NumPyro distribution, for use in `numpyro.sample`.

    For censored observations, add `numpyro.factor(name, law.logsf(time))`.

    Args:
        law: Any law of hbjax, such as `model.first_success()`.

    Returns:
        A distribution with the law's batch shape, `log_prob`, draws and moments.

    Example:
        >>> import hbjax as hb
        >>> round(float(jnp.exp(as_numpyro(hb.YuleSimon(1.0)).log_prob(2))), 6)  # 1 / (2 * 3)
        0.166667
    """
    if not isinstance(law, Law):
        raise TypeError(f"law must be a law, as model.first_success() is, not {type(law).__name__}")
    return (_Discrete if isinstance(law, DiscreteLaw) else _Continuous)(law)
