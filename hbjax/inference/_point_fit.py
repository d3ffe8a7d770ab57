"""The estimates of a fit, without the intervals and the reports that are worked out from them."""

import functools
from types import ModuleType
from typing import Self, cast

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.types import Params, Shape, Values
from hbjax._likelihoods import Estimate
from hbjax._numerics.elementary import is_double, least_infinite
from hbjax._parametric import model_at
from hbjax._results import Fitted, Selection, Source
from hbjax._runtime import hosted, in_float64, on_host
from hbjax._solver import Status, unresolved, value_noise
from hbjax.data import Data, spread
from hbjax.inference._base import Maximised
from hbjax.inference._estimate import Problem
from hbjax.inference._likelihood import loglik
from hbjax.inference._solution import Solution
from hbjax.models import Weighted, as_vectors


class PointFit(Maximised, Source[Fitted]):
    """The base of `Fit`. Its fields are those of a `Solution`."""

    _leaves = ("data", "fixed", "_estimate")
    _static = ("_problem",)
    data: Data
    fixed: Params
    _estimate: Estimate
    _problem: Problem

    @property
    def _size(self) -> Array:  # type: ignore[override]
        return self.data.size

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return type(self.data).__name__

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch; () for one data set."""
        return self.status.shape

    @property
    def _sample(self) -> Data:
        return self.data

    @property
    def _held(self) -> Params:
        return self.fixed

    @property
    def status(self) -> Array:  # type: ignore[override]
        """A `Status` for each data set, as integers."""
        return self._estimate.status

    @property
    def model(self) -> Fitted:
        """The fitted model. At a limit it has extreme finite weights, and predicts as the limit."""
        return self._labelled(
            cast(Fitted, model_at(solution_of(self).model_type, self._estimate.parameters))
        )

    @property
    def params(self) -> Params:
        """The estimates by name, fixed parameters included. A vector is on a last axis."""
        return as_vectors(solution_of(self).entries)

    @property
    def cov(self) -> Array:
        """The inverse observed information, `batch + (p, p)`.

        It is 0 for a fixed parameter, and NaN for one that has no standard error.
        """

        lacks_error = solution_of(self).lacks_error

        def masked(xp: ModuleType, status: Values, matrix: Values) -> Values:
            positions = range(matrix.shape[-1])
            missing = xp.stack([lacks_error(status, matrix[..., i, i], i) for i in positions], -1)
            return xp.where(missing[..., :, None] | missing[..., None, :], np.nan, matrix)

        return hosted(masked)(self.status, self._estimate.covariance)

    @property
    def stderr(self) -> Params:
        """Standard errors by name: 0 for a fixed parameter, NaN where none exists."""
        return as_vectors(solution_of(self).errors)

    @property
    def loglik(self) -> Array:  # type: ignore[override]
        """The supremum of the log-likelihood."""
        return self._estimate.loglik

    def _loglik_error(self) -> Array:
        if is_traced(self) or is_double(self.loglik):
            return unresolved(on_host(self.loglik))
        widened = functools.partial(np.asarray, dtype=float)
        model, data, rounded = jax.tree.map(widened, (self.model, self.data, self.loglik))
        error = in_float64(lambda: np.asarray(loglik(model, data))) - rounded
        # A finite model only stands in for some limits, and then says nothing of the rounding.
        plausible = np.abs(error) < 16 * value_noise(on_host(self.loglik))
        error = np.where(np.asarray(self.valid) | plausible, error, 0)
        return jax.device_put(error.astype(self.loglik.dtype))

    @property
    def n_params(self) -> int:  # type: ignore[override]
        """The number of free parameters."""
        return len(solution_of(self).names) - len(self.fixed)

    @property
    def theta(self) -> Array:
        """The estimate as a point (1/(w+1), w1/(w+1)) of the closed simplex, on the last axis."""
        if not issubclass(solution_of(self).model_type, Weighted):
            raise AttributeError(
                f"{solution_of(self).model_type.__name__} has no point on the simplex"
            )

        def point(xp: ModuleType, status: Values, w1: Array, w2: Array) -> Array:
            theta = xp.stack([1 / (w1 + w2 + 1), w1 / (w1 + w2 + 1)], axis=-1)
            vanishing = abs(theta) < 1 / least_infinite(w1)
            constant = status == Status.CONSTANT_RATE
            limit = xp.stack([constant, constant & False], axis=-1)
            corner = vanishing & (status == Status.DEGENERATE)[..., None]
            return xp.where(limit | corner, 0, theta)

        return hosted(point)(self.status, *self._estimate.parameters[:2])

    def _picked(self, selection: Selection) -> Self:
        return self._replace(
            data=spread(self.data, self.batch_shape)[selection.where],
            fixed=selection.of_fixed(self.fixed),
            _estimate=selection.of(self._estimate),
        )


def solution_of(fit: PointFit) -> Solution:
    """All that a fit holds."""
    return Solution(fit.data, fit.fixed, fit._estimate, fit._problem)
