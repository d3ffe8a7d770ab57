"""The result of a fit."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import confidence_level, is_traced, namespace, static_size
from hbjax._sharding import device_of, on_host
from hbjax._text import Table
from hbjax._threads import in_float64
from hbjax.data import Data
from hbjax.inference import _intervals, _report
from hbjax.inference._bootstrap import Bootstrap
from hbjax.inference._estimate import Estimate, Problem, limit_values
from hbjax.inference._likelihood import loglik
from hbjax.inference._outcome import Result, on_host_if_concrete
from hbjax.inference._region import Prediction, predict, predict_draws
from hbjax.inference._rounding import unresolved, value_noise
from hbjax.inference._status import Status
from hbjax.inference._surface import huge
from hbjax.laws import Law
from hbjax.special._elementary import is_double


class Fit(Result):
    """Maximum-likelihood estimates for a batch of data sets, as `fit` returns them.

    Attributes:
        data: The data that were fitted.
        fixed: The parameters that were held, by name.
    """

    _leaves = ("data", "fixed", "_estimate")
    _static = ("_problem",)
    data: Data
    fixed: dict[str, Array]
    _estimate: Estimate
    _problem: Problem

    @property
    def _names(self) -> tuple[str, ...]:
        return self._problem.model._names

    @property
    def _free(self) -> tuple[bool, ...]:
        return tuple(name not in self.fixed for name in self._names)

    @property
    def _size(self) -> Array:
        return self.data.size

    @property
    def _kind(self) -> str:
        return self.data._title

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch; () for one data set."""
        return self.status.shape

    @property
    def labels(self) -> list[Any] | None:
        """The labels of the data sets, or None."""
        return self.data.labels if self.data.batch_shape == self.batch_shape else None

    @property
    def status(self) -> Array:
        """A `Status` for each data set, as integers."""
        return self._estimate.status

    @property
    def model(self) -> Any:
        """The fitted model. At a limit it has extreme finite weights, and predicts as the limit."""
        return self._problem.model_of(self._estimate)

    @property
    def params(self) -> dict[str, Array]:
        """The estimates by name, fixed parameters included."""
        free = self._free
        values = on_host_if_concrete(
            lambda xp, status, found: limit_values(xp, status, found, free),
            self.status,
            self._estimate.parameters,
        )
        return dict(zip(self._names, values, strict=True))

    def _missing(self, xp: Any, status: Any, variance: Any, position: int) -> Any:
        if not self._free[position]:
            return status > Status.DEGENERATE
        return (status > Status.BOUNDARY) | ~(variance > 0)

    @property
    def cov(self) -> Array:
        """The inverse observed information, `batch + (p, p)`.

        It is 0 for a fixed parameter, and NaN for one that has no standard error.
        """

        def masked(xp: Any, status: Any, matrix: Any) -> Any:
            positions = range(matrix.shape[-1])
            missing = xp.stack(
                [self._missing(xp, status, matrix[..., i, i], i) for i in positions], -1
            )
            return xp.where(missing[..., :, None] | missing[..., None, :], np.nan, matrix)

        return on_host_if_concrete(masked, self.status, self._estimate.covariance)

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors by name: 0 for a fixed parameter, NaN where none exists."""

        def roots(xp: Any, status: Any, matrix: Any) -> list[Any]:
            errors = []
            for i in range(matrix.shape[-1]):
                variance = matrix[..., i, i]
                root = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
                errors.append(xp.where(self._missing(xp, status, variance, i), np.nan, root))
            return errors

        errors = on_host_if_concrete(roots, self.status, self._estimate.covariance)
        return dict(zip(self._names, errors, strict=True))

    @property
    def loglik(self) -> Array:
        """The supremum of the log-likelihood."""
        return self._estimate.loglik

    def _loglik_error(self) -> Array:
        noise = value_noise(self.loglik)
        if is_traced(self) or is_double(self.loglik):
            return unresolved(self.loglik)
        model, data, rounded = jax.tree.map(
            lambda x: np.asarray(x, float), (self.model, self.data, self.loglik)
        )
        error = in_float64(lambda: np.asarray(loglik(model, data))) - rounded
        # A finite model only stands in for some limits, and then says nothing of the rounding.
        error = np.where(
            np.asarray(self.valid) | (np.abs(error) < 16 * np.asarray(noise)), error, 0
        )
        return jnp.asarray(error, self.loglik.dtype)

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return len(self._names) - len(self.fixed)

    @property
    def theta(self) -> Array:
        """The estimate as a point (1/(w+1), w1/(w+1)) of the closed simplex, on the last axis."""

        def point(xp: Any, status: Any, w1: Any, w2: Any) -> Any:
            theta = xp.stack([1 / (w1 + w2 + 1), w1 / (w1 + w2 + 1)], axis=-1)
            vanishing = abs(theta) < huge(w1) ** -0.6
            constant = status == Status.CONSTANT_RATE
            limit = xp.stack([constant, constant & False], axis=-1)
            return xp.where(
                limit | (vanishing & (status == Status.DEGENERATE)[..., None]), 0, theta
            )

        return on_host_if_concrete(point, self.status, *self._estimate.parameters[:2])

    def confint(
        self,
        level: float = 0.95,
        *,
        method: Literal["profile", "wald", "bootstrap"] = "profile",
        key: Array | None = None,
        replicates: int = 2000,
    ) -> dict[str, tuple[Array, Array]]:
        """Confidence limits `(lower, upper)` by name. They stay in the domain, and may be infinite.

        Args:
            level: The coverage aimed at.
            method: "profile" inverts the likelihood-ratio test, and works at edges and limits.
                "wald" is the quickest: symmetric in the logarithm (the logit, for alpha), and NaN
                where there is no standard error. "bootstrap" gives the percentiles of `bootstrap`.
            key: A random key, for the bootstrap.
            replicates: The size of the bootstrap.
        """
        level = confidence_level(level)
        if method == "profile":
            return _intervals.profile(self, level)
        if method == "wald":
            return on_host_if_concrete(
                _intervals.wald, self.params, self.stderr, _intervals.normal_quantile(level)
            )
        if method == "bootstrap":
            return self.bootstrap(key, replicates).confint(level)
        raise ValueError(f"method is {method!r}, but must be 'profile', 'wald' or 'bootstrap'")

    def bootstrap(self, key: Array | None, replicates: int = 2000) -> Bootstrap:
        """Fit data of the same design drawn from `model`; the result counts their statuses."""
        return Bootstrap.of(self, key, replicates)

    def predict(self, fn: Callable[[Any], Any], level: float = 0.95) -> Prediction:
        """Any function of the model, with confidence limits.

        The limits are the least and the greatest value of `fn` around the edge of the
        likelihood-ratio region, whatever its shape. Real models attain them, so they respect the
        quantity's range. They can be differentiated, as the estimate can.

        Args:
            fn: Takes a model with this fit's batch shape, as `fit.model` is, and returns an
                array. It must work under `vmap`.
            level: The coverage aimed at.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> [round(float(x), 2) for x in fit.predict(lambda m: m.first_success().sf(12))]
            [0.38, 0.34, 0.42]
        """
        return predict(self, fn, confidence_level(level))

    def prediction_interval(
        self,
        fn: Callable[[Any], Law],
        level: float = 0.95,
        *,
        key: Array | None = None,
        draws: int = 4000,
    ) -> Prediction:
        """Limits for a future observation, with the uncertainty of sampling and of the parameters.

        Each draw takes a model whose likelihood ratio is chi-squared, in a random direction from
        the estimate, and then an observation from it. `estimate` is the fitted law's mean.

        Args:
            fn: From the model to the observation's law, such as `lambda m: m.after(n).count(30)`.
            level: The coverage aimed at.
            key: A random key; by default a fixed one.
            draws: The number of simulated observations.
        """
        key = jax.random.key(0) if key is None else key
        return predict_draws(self, fn, confidence_level(level), key, static_size("draws", draws, 1))

    def __getitem__(self, index: Any) -> "Fit":
        """Index the batch as an array; a string picks the data set of that label."""
        shape = self.batch_shape
        data = self.data if self.data.batch_shape == shape else self.data._spread(shape)
        where, fixed, found = on_host((data._resolve(index)[0], self.fixed, self._estimate))
        xp = namespace(*jax.tree.leaves((where, fixed, found)))

        def pick(leaf: Any) -> Any:
            return xp.asarray(xp.asarray(leaf)[(*where, *[slice(None)] * (leaf.ndim - len(shape)))])

        fixed = {k: pick(xp.broadcast_to(v, shape)) if v.ndim else v for k, v in fixed.items()}
        found = jax.device_put(jax.tree.map(pick, found), device_of(self._estimate))
        return self._replace(data=data[index], fixed=fixed, _estimate=found)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each data set, indexed by its label."""
        return _report.frame(self)

    def __repr__(self) -> str:
        return _report.one_line(self)

    def _parts(self) -> list[str | Table]:
        return _report.parts(self)
