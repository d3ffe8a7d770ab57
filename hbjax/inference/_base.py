"""What the results of `fit` and `regress` have in common."""

from types import ModuleType

from jax import Array

from hbjax._core.text import Reported
from hbjax._core.types import Values
from hbjax._runtime import hosted
from hbjax._solver import Status


class Maximised(Reported):
    """A maximised likelihood. A subclass gives the fields below, perhaps as properties."""

    status: Array
    loglik: Array
    n_params: int
    _size: Array  # the number of observations
    _kind: str  # the type of data: likelihoods of different kinds do not compare

    @property
    def valid(self) -> Array:
        """Whether each estimate is an ordinary member of the model."""
        return hosted(lambda _, status: status <= Status.BOUNDARY)(self.status)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, 2 n_params - 2 loglik."""
        return hosted(lambda _, loglik: 2 * (self.n_params - loglik))(self.loglik)

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, n_params log(number of observations) - 2 loglik."""

        def criterion(xp: ModuleType, loglik: Values, size: Values) -> Values:
            return self.n_params * xp.log(xp.broadcast_to(size, loglik.shape)) - 2 * loglik

        return hosted(criterion)(self.loglik, self._size)

    def _loglik_error(self) -> Array:
        """What rounding has taken from `loglik`; NaN if that matters and cannot be had."""
        raise NotImplementedError

    def _criteria(self) -> str:
        figures = {"log-likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
        return ", ".join(f"{name} {float(value):.3f}" for name, value in figures.items())


def observations_of(result: Maximised) -> Array:
    """The number of observations in each data set."""
    return result._size


def data_kind_of(result: Maximised) -> str:
    """The name of the type of its data. Likelihoods of different kinds do not compare."""
    return result._kind
