"""What inference needs from one kind of likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.inference._surface import Surface


class Family:
    """The likelihood of some pairs of model and data."""

    # A family has no state. It is a static field of a fit, and a copy of a fit must equal it.

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    # These see one data set, and one model.

    def statistics(self, names: tuple[str, ...], data: Any) -> Any:
        """All that the log-likelihood needs of the data; it makes that NaN if they are bad."""
        raise NotImplementedError

    def loglik(self, model: Any, statistics: Any) -> Array:
        raise NotImplementedError

    def curvature(self, model: Any, statistics: Any) -> Array:
        """Minus the Hessian of the log-likelihood."""

        def loglik(vector: Array) -> Array:
            return self.loglik(model._with_vector(vector), statistics)

        return -jax.jacfwd(jax.jacfwd(loglik))(model._vector()) + 0 * jnp.maximum(
            loglik(model._vector()), 0
        )

    def expected_information(self, model: Any, data: Any) -> Array:
        """The curvature expected under `model`, for the design of `data`."""
        raise NotImplementedError

    def surface(self, names: tuple[str, ...], data: Any, fixed: dict[str, Array]) -> Surface:
        raise NotImplementedError

    # These see the batch.

    def rows(self, names: tuple[str, ...], data: Any) -> int:
        """The length of the statistics, which decides how many data sets fit in a block."""
        raise NotImplementedError

    def check(self, data: Any) -> None:
        """Raise if these data are of a form that the likelihood cannot use."""

    def implied(self, data: Any) -> dict[str, float]:
        """Parameters that these data say nothing about, with the values to hold them at."""
        return {}

    def caveats(self, data: Any, fixed: dict[str, Array], params: dict[str, Array]) -> list[str]:
        """What a reader of these fits must know."""
        raise NotImplementedError


def unbounded_in_w2(information: Array, model: Any, has_first_trial: Array) -> Array:
    """A failure of probability w2 / w carries the information 1 / (w w2), however rare it is."""
    return information.at[1, 1].add(jnp.where((model.w2 == 0) & has_first_trial, np.inf, 0.0))
