"""What the results of `fit` and `regress` have in common."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import is_abstract, is_traced
from hbjax._pytree import Node
from hbjax._sharding import device_of
from hbjax._text import Table, as_html, as_text
from hbjax.inference._status import Status


def on_host_if_concrete(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(xp, *args)` in NumPy where that spares a compilation, and otherwise in JAX."""
    leaves = jax.tree.leaves(args)
    if is_traced(leaves) or any(len(x.devices()) > 1 for x in leaves if isinstance(x, Array)):
        return fn(jnp, *args)
    with np.errstate(all="ignore"):
        return jax.device_put(fn(np, *jax.tree.map(np.asarray, args)), device_of(args))


class Result(Node):
    """A maximised likelihood. A subclass gives the fields below, perhaps as properties."""

    status: Any
    loglik: Any
    n_params: Any
    _size: Any  # the number of observations
    _kind: Any  # the type of data: likelihoods of different kinds do not compare

    @property
    def valid(self) -> Array:
        """Whether each estimate is an ordinary member of the model."""
        return on_host_if_concrete(lambda _, status: status <= Status.BOUNDARY, self.status)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, 2 n_params - 2 loglik."""
        return on_host_if_concrete(lambda _, loglik: 2 * (self.n_params - loglik), self.loglik)

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, n_params log(number of observations) - 2 loglik."""

        def criterion(xp: Any, loglik: Any, size: Any) -> Any:
            return self.n_params * xp.log(xp.broadcast_to(size, loglik.shape)) - 2 * loglik

        return on_host_if_concrete(criterion, self.loglik, self._size)

    def _loglik_error(self) -> Array:
        """What rounding has taken from `loglik`; NaN if that matters and cannot be had."""
        raise NotImplementedError

    def _criteria(self) -> str:
        figures = {"log-likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
        return ", ".join(f"{name} {float(value):.3f}" for name, value in figures.items())

    def _parts(self) -> list[str | Table]:
        """The paragraphs and tables of the report."""
        raise NotImplementedError

    def summary(self) -> str:
        """A report for a person: estimates, errors, and what any unusual status means."""
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html([repr(self)] if is_abstract(self) else self._parts())
