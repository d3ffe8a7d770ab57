"""The estimates of a fit, from which its intervals and its reports are worked out."""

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
from hbjax._results import Fitted, Selection, Source
from hbjax._runtime import hosted, in_float64, on_host
from hbjax._solver import Status, unresolved, value_noise
from hbjax.data import Data
from hbjax.inference._base import Result
from hbjax.inference._estimate import Problem
from hbjax.inference._likelihood import loglik
from hbjax.models import Model, Weighted, as_vectors


class Solution(Result, Source[Fitted]):
    _leaves = ("data", "fixed", "_estimate")
    _static = ("_problem",)
    data: Data
    fixed: Params
    _estimate: Estimate
    _problem: Problem

    @property
    def _model_type(self) -> type[Model]:
        return self._problem.model

    @property
    def _names(self) -> tuple[str, ...]:
        return self._model_type._names

    @property
    def _total(self) -> Array | None:
        """The sum w of the weights, if it was held."""
        return self._problem.total(self.fixed)

    @property
    def _free(self) -> tuple[bool, ...]:
        return tuple(name not in self.fixed for name in self._names)

    @property
    def _size(self) -> Array:  # type: ignore[override]
        return self.data.size

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return self.data._title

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
        return self._labelled(cast(Fitted, self._model_type._at(self._estimate.parameters)))

    @property
    def params(self) -> Params:
        """The estimates by name, fixed parameters included. A vector is on a last axis."""
        return as_vectors(self._entries)

    @property
    def _entries(self) -> Params:
        """`params`, with each entry of a vector under its own name."""
        values = hosted(self._reported)(self._estimate)
        return dict(zip(self._names, values, strict=True))

    def _reported(self, xp: ModuleType, found: Estimate) -> list[Array]:
        """The `params` of this fit, or of one like it."""
        return self._problem.likelihood.reported(xp, self._model_type, found, self._free)

    def _caveats(self) -> list[str]:
        return self._problem.likelihood.caveats(self.data, self.fixed, self._entries)

    def _missing(self, status: Values, variance: Values, position: int) -> Values:
        if not self._free[position]:
            return status > Status.DEGENERATE
        return (status > Status.BOUNDARY) | ~(variance > 0)

    @property
    def cov(self) -> Array:
        """The inverse observed information, `batch + (p, p)`.

        It is 0 for a fixed parameter, and NaN for one that has no standard error.
        """

        def masked(xp: ModuleType, status: Values, matrix: Values) -> Values:
            positions = range(matrix.shape[-1])
            missing = xp.stack([self._missing(status, matrix[..., i, i], i) for i in positions], -1)
            return xp.where(missing[..., :, None] | missing[..., None, :], np.nan, matrix)

        return hosted(masked)(self.status, self._estimate.covariance)

    @property
    def stderr(self) -> Params:
        """Standard errors by name: 0 for a fixed parameter, NaN where none exists."""
        return as_vectors(self._entry_errors)

    @property
    def _entry_errors(self) -> Params:
        def roots(xp: ModuleType, status: Values, matrix: Values) -> list[Array]:
            errors = []
            for i in range(matrix.shape[-1]):
                variance = matrix[..., i, i]
                root = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
                errors.append(xp.where(self._missing(status, variance, i), np.nan, root))
            return errors

        errors = hosted(roots)(self.status, self._estimate.covariance)
        return dict(zip(self._names, errors, strict=True))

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
        return len(self._names) - len(self.fixed)

    @property
    def theta(self) -> Array:
        """The estimate as a point (1/(w+1), w1/(w+1)) of the closed simplex, on the last axis."""
        if not issubclass(self._model_type, Weighted):
            raise AttributeError(f"{self._model_type.__name__} has no point on the simplex")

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
            data=self.data._spread(self.batch_shape)[selection.where],
            fixed=selection.of_fixed(self.fixed),
            _estimate=selection.of(self._estimate),
        )
