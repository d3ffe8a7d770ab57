"""What the results of `fit` and `regress` have in common."""

from types import ModuleType

from jax import Array

from hbjax._core.checks import is_abstract
from hbjax._core.pytree import Node
from hbjax._core.text import Table, as_html, as_text
from hbjax._core.types import Values
from hbjax._runtime import on_host_if_concrete
from hbjax._solver import Status


class Result(Node):
    """A maximised likelihood. A subclass gives the fields below, perhaps as properties."""

    status: Array
    loglik: Array
    n_params: int
    _size: Array  # the number of observations
    _kind: str  # the type of data: likelihoods of different kinds do not compare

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

        def criterion(xp: ModuleType, loglik: Values, size: Values) -> Values:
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
        """A report for a person: estimates, errors, the status, and whether the model fits."""
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html([repr(self)] if is_abstract(self) else self._parts())
