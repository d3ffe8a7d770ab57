"""What a fit has found, as the tests, the reports and the files read it."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from hbjax._core.types import Names, Params, Values
from hbjax._likelihoods import Estimate
from hbjax._parametric import space_of
from hbjax._runtime import hosted
from hbjax._solver import Status
from hbjax.data import Data, form_of
from hbjax.inference._estimate import Problem
from hbjax.models import Model


class Solution(NamedTuple):
    """A problem with its data and its estimate. Each entry of a vector is a parameter here."""

    data: Data
    fixed: Params
    estimate: Estimate
    problem: Problem

    @property
    def model_type(self) -> type[Model]:
        return self.problem.model

    @property
    def names(self) -> Names:
        """Of all the model's parameters, fixed ones included."""
        return space_of(self.model_type).names

    @property
    def free(self) -> Names:
        """The names of those that were estimated."""
        return tuple(name for name in self.names if name not in self.fixed)

    @property
    def total(self) -> Array | None:
        """The sum w of the weights, if it was held."""
        return self.problem.total(self.fixed)

    @property
    def entries(self) -> Params:
        """The estimates by name, with each limit in place of its finite stand-in."""
        values = hosted(self.reported)(self.estimate)
        return dict(zip(self.names, values, strict=True))

    def reported(self, xp: ModuleType, found: Estimate) -> list[Array]:
        """The `entries` of this fit, or of one like it."""
        is_free = [name not in self.fixed for name in self.names]
        return self.problem.likelihood.reported(xp, self.model_type, found, is_free)

    def lacks_error(self, status: Values, variance: Values, position: int) -> Values:
        """Where the parameter at this position has no standard error."""
        if self.names[position] in self.fixed:
            return status > Status.DEGENERATE
        return (status > Status.BOUNDARY) | ~(variance > 0)

    @property
    def errors(self) -> Params:
        """The standard errors by name: 0 for a fixed parameter, and NaN where none exists."""

        def roots(xp: ModuleType, status: Values, matrix: Values) -> list[Array]:
            errors = []
            for i in range(matrix.shape[-1]):
                variance = matrix[..., i, i]
                root = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
                errors.append(xp.where(self.lacks_error(status, variance, i), np.nan, root))
            return errors

        errors = hosted(roots)(self.estimate.status, self.estimate.covariance)
        return dict(zip(self.names, errors, strict=True))

    def caveats(self) -> list[str]:
        """What a reader of this fit must know."""
        return self.problem.likelihood.caveats(form_of(self.data), self.fixed, self.entries)
