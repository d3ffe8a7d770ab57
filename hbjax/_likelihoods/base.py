"""What inference needs from one kind of likelihood."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Names, Params
from hbjax._likelihoods.cells import Cells
from hbjax._numerics.elementary import least_infinite
from hbjax._parametric import vector_of, with_vector
from hbjax._solver import Status, Surface
from hbjax.data import AnyForm
from hbjax.models import Model

AnyModel = TypeVar("AnyModel", bound=Model)
Statistics = TypeVar("Statistics")
# Models, or the values of some of their parameters by name.
Starts: TypeAlias = Model | Mapping[str, float] | Iterable[Model | Mapping[str, float]]

REPLICATES_HELP = (
    "Its standard error and interval are rough guides. Replicates mend this: see data.pool()."
)


class Estimate(NamedTuple):
    """A solver's `Optimum` as a fit keeps it: with the batch first, and a whole covariance."""

    status: Array
    loglik: Array
    parameters: Arrays  # finite, so that a limit is a usable model
    covariance: Array  # zero for what is fixed, on an edge or in a limit


class Likelihood(Generic[AnyModel, AnyForm, Statistics]):
    """The likelihood of some pairs of model and data. `loglik` defines it.

    Its `data` are always a form, such as a `TableForm`, and never what a user holds.
    """

    # The last status at which the likelihood-ratio region is known.
    last_with_region: ClassVar[Status] = Status.CONSTANT_RATE

    # It is a static field of a fit, and a copy of a fit must equal it.

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    # These see one data set, and one model.

    def statistics(self, model: type[AnyModel], data: AnyForm) -> Statistics:
        """All that the log-likelihood needs of the data; it makes that NaN if they are bad."""
        raise NotImplementedError

    def loglik(self, model: AnyModel, statistics: Statistics) -> Array:
        """The log-likelihood of the model."""
        raise NotImplementedError

    def loglik_among_many(self, model: AnyModel, statistics: Statistics) -> Array:
        """`loglik`, in a form that is quick when it is mapped over very many models."""
        return self.loglik(model, statistics)

    def curvature(self, model: AnyModel, statistics: Statistics) -> Array:
        """Minus the Hessian of the log-likelihood."""
        loglik = lambda vector: self.loglik(with_vector(model, vector), statistics)
        hessian = jax.jacfwd(jax.jacfwd(loglik))(vector_of(model))
        return 0 * jnp.maximum(loglik(vector_of(model)), 0) - hessian

    def expected_statistics(self, model: AnyModel, data: AnyForm) -> Statistics:
        """The statistics expected under `model`, in this design. `loglik` is linear in them."""
        raise NotImplementedError

    def expected_information(self, model: AnyModel, data: AnyForm) -> Array:
        """The curvature expected under `model`, for the design of `data`."""
        return self.curvature(model, self.expected_statistics(model, data))

    def expected_loglik(self, truth: AnyModel, data: AnyForm) -> Callable[[AnyModel], Array]:
        """The log-likelihood of any model that is expected under `truth`, for that design."""
        statistics = self.expected_statistics(truth, data)
        return lambda model: self.loglik(model, statistics)

    def deviance(self, model: AnyModel, data: AnyForm) -> Array:
        """The deviance of the counts in a few classes, from those that the model expects."""
        raise NotImplementedError

    def cells(self, model: AnyModel, data: AnyForm) -> Cells:
        """Counts in many classes, with the means and variances that the model gives them."""
        raise NotImplementedError

    def surface(self, model: type[AnyModel], data: AnyForm, fixed: Params) -> Surface:
        """`loglik` in the form that the solver climbs."""
        raise NotImplementedError

    # These see the batch.

    def rows(self, model: type[AnyModel], data: AnyForm) -> int:
        """The length of the statistics, which decides how many data sets fit in a block."""
        raise NotImplementedError

    def cell_rows(self, model: type[AnyModel], data: AnyForm) -> int:
        """The length of what `cells` holds, which has a few hundred classes for each replicate."""
        return self.rows(model, data) + 256 * data.replicates

    def is_light(self, model: type[AnyModel], data: AnyForm) -> bool:
        """Whether a search is plain arithmetic on few rows, with no scatter or sort."""
        return False

    def screens(self, model: type[AnyModel], fixed: Params) -> bool:
        """Whether a fit leaves out starts. If not, its intervals share its program."""
        return False

    def prepared(self, model: type[AnyModel], data: AnyForm) -> AnyForm:
        """The data as it takes them. It raises if it cannot use their form."""
        return data

    def starting_from(self, model: type[AnyModel], starts: Starts) -> "Likelihood":
        """The same likelihood, whose search has these starts too."""
        raise TypeError(f"starts is for CustomTrials; the search of {model.__name__} is global")

    def check(self, model: type[AnyModel], data: AnyForm, fixed: Params, found: Estimate) -> None:
        """Raise if the model itself is to blame for a concrete fit that failed."""

    def freedom_lost(self, names: Names, fixed: Params) -> float:
        """The degrees of freedom that a fit takes from the test of its `cells`."""
        return len(names) - len(fixed)

    def implied(self, data: AnyForm) -> dict[str, float]:
        """Parameters that these data say nothing about, with the values to hold them at."""
        return {}

    def reported(
        self, xp: ModuleType, model: type[AnyModel], found: Estimate, free: Sequence[bool]
    ) -> list[Array]:
        """The estimates, with each finite stand-in replaced by the limit that it stands for."""
        far = least_infinite(found.parameters[0])
        constant = found.status == Status.CONSTANT_RATE
        corner = found.status == Status.DEGENERATE

        def limit(position: int, value: Array) -> Array:
            value = xp.where(corner & (abs(value) < 1 / far), 0, value)
            value = xp.where(corner & (value > far), np.inf, value)
            is_weight = position < 2  # any other parameter has no meaning at a constant rate
            return xp.where(constant, np.inf if is_weight else np.nan, value)

        return [limit(i, x) if free[i] else x for i, x in enumerate(found.parameters)]

    def caveats(self, data: AnyForm, fixed: Params, params: Params) -> list[str]:
        """What a reader of these fits must know."""
        raise NotImplementedError
