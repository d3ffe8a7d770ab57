"""The result of a regression."""

import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_abstract, is_traced
from hbjax._core.extras import optional
from hbjax._core.text import Parts, number, printable
from hbjax._core.types import Numbers, Pair, Params
from hbjax._likelihoods import Cells
from hbjax._numerics.elementary import epsilon
from hbjax._runtime import device_of, for_each, hosted, run
from hbjax._solver import Status, unresolved
from hbjax.inference._base import Result
from hbjax.inference._check import Misfit, Outcome, misfit_of
from hbjax.inference._verdict import departure, of_one
from hbjax.inference.regression._cells import GROUPS
from hbjax.inference.regression._design import Covariates, Design
from hbjax.inference.regression._objective import weights_of
from hbjax.inference.uncertainty import Prediction, normal_quantile
from hbjax.laws import Normal
from hbjax.models import HarmonicTrials

# Points around an ellipse. They miss an extreme by at most 0.12% of its half-width.
_CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64).view(float).reshape(-1, 2)
_REMEDY = (
    "Try more covariates, interactions or dispersion=. To forecast, split the rows into groups "
    "with WaitingTimes.from_times(by=), and use hb.forecast."
)


class Regression(Result):
    """Coefficients of logit(w1 / w) and of log w, as `regress` returns them.

    In `params`, `stderr` and `confint`, the names of the second kind start with "log_w:".
    Its status is `CONSTANT_RATE` if w runs to infinity in every row, and `DEGENERATE` if w runs
    to 0 or infinity in some. Those coefficients are then merely large, and have no errors.

    Attributes:
        status: A `Status`, as an integer.
        loglik: The log-likelihood at the estimate, without any penalty.
        ridge: The strength of the penalty.
    """

    _leaves = (
        *("status", "loglik", "_coefficients", "_covariance", "_loose", "_size"),
        *("_errors", "_cells"),
    )
    _static = ("_designs", "ridge")
    _coefficients: Array
    _covariance: Array
    _loose: Array  # which coefficients the data do not determine
    # What rounding took from the first three. Columns like year and year**2 cancel in a predictor
    # by more digits than float32 has. Old pickles lack it.
    _errors: Params | None = None
    _cells: Cells | None = None  # they lack this too
    _designs: tuple[Design, Design]
    ridge: float
    _kind = "WaitingTimes"

    @classmethod
    def _of(
        cls,
        designs: tuple[Design, Design],
        dtype: np.dtype,
        device: jax.Device | None,
        *,
        status: Status,
        loose: np.ndarray,
        ridge: float,
        size: float,
        cells: Cells,
        **figures: np.ndarray,
    ) -> "Regression":
        unfinished = np.nan if status == Status.NOT_CONVERGED else 0.0
        rounded = {name: np.asarray(value + unfinished, dtype) for name, value in figures.items()}
        errors = {k: np.asarray(v - rounded[k].astype(float), dtype) for k, v in figures.items()}
        result = cls._make(
            status=np.int32(status),
            loglik=rounded["loglik"],
            _coefficients=rounded["coefficients"],
            _covariance=rounded["covariance"],
            _errors=errors,
            _loose=loose,
            _size=np.asarray(size, dtype),
            _cells=cells,
            _designs=designs,
            ridge=ridge,
        )
        return jax.device_put(result, device)

    def _loglik_error(self) -> Array:
        return self._errors["loglik"] if self._errors else unresolved(self.loglik)

    @property
    def _names(self) -> list[str]:
        return [*self._designs[0].names, *(f"log_w:{name}" for name in self._designs[1].names)]

    def _by_name(self, values: Array) -> Params:
        return dict(zip(self._names, hosted(lambda _, x: list(x))(values), strict=True))

    @property
    def n_params(self) -> int:  # type: ignore[override]
        """The number of coefficients."""
        return len(self._names)

    @property
    def coef(self) -> Array:
        """The coefficients of `covariates`, in the order of its columns."""
        return self._coefficients[: len(self._designs[0].names)]

    @property
    def dispersion_coef(self) -> Array:
        """The coefficients of `dispersion`."""
        return self._coefficients[len(self._designs[0].names) :]

    @property
    def params(self) -> Params:
        """All coefficients by name."""
        return self._by_name(self._coefficients)

    @property
    def cov(self) -> Array:
        """The inverse of the penalised observed information, in the order of `params`."""
        return jnp.where(self._loose[:, None] | self._loose[None], np.nan, self._covariance)

    @property
    def _stderr(self) -> Array:
        return hosted(lambda xp, cov: xp.sqrt(xp.diag(cov)))(self.cov)

    @property
    def stderr(self) -> Params:
        """Standard errors by name."""
        return self._by_name(self._stderr)

    def _columns(self, level: float) -> Params:
        estimate, error = self._coefficients, self._stderr
        spread = normal_quantile(confidence_level(level)) * error
        lower = estimate - spread
        upper = estimate + spread
        return {"estimate": estimate, "stderr": error, "lower": lower, "upper": upper}

    def _misfit(self) -> Misfit:
        if self._cells is None:
            raise ValueError(
                "this result was stored without the counts to check; run regress again"
            )
        # The cells see the level of each predictor, and little more than its slope across them.
        fitted = sum(min(len(design.names), 2) for design in self._designs)
        lost = jnp.where(self.status <= Status.DEGENERATE, fitted, np.nan)
        return run(misfit_of, (), self._cells, lost, small=True)

    def check(self) -> Outcome:
        """Does the model fit? As `Fit.check`, with the rows split into thirds by their risk."""
        return Outcome(*self._misfit()[:2])

    def _verdict(self) -> list[str]:
        if self._cells is None or self.status > Status.DEGENERATE:
            return []
        found = self._misfit()
        where = departure(self._kind, found)
        if np.count_nonzero(np.sum(np.asarray(self._cells.expected), axis=1)) > 1:
            where = f"Among the rows of {GROUPS[int(found.group)]} risk, {where}"
        return [of_one(found, where, _REMEDY)]

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """Wald limits `(lower, upper)` by name."""
        columns = self._columns(level)
        lower, upper = self._by_name(columns["lower"]), self._by_name(columns["upper"])
        return {name: (lower[name], upper[name]) for name in lower}

    def _table(self, level: float) -> dict[str, np.ndarray]:
        columns = {name: np.asarray(values) for name, values in self._columns(level).items()}
        z = np.abs(columns["estimate"] / columns["stderr"])
        return columns | {"pvalue": 2 * np.asarray(Normal(0.0, 1.0).sf(z))}

    def to_frame(self, level: float = 0.95) -> Any:
        """The coefficient table as a pandas data frame, with Wald limits and p-values."""
        pandas = optional("pandas", "frames")
        return pandas.DataFrame(self._table(level), index=pandas.Index(self._names, name="term"))

    def _loadings(self, rows: Covariates, dispersion: Covariates | None) -> np.ndarray:
        """For each new row, how its two predictors depend on the coefficients."""
        first, second = self._designs
        x = first.matrix(rows)
        if second.constant:
            z = np.ones((len(x), 1))
        else:
            from_the_frame = dispersion is None and (second.spec or second.named)
            z = second.matrix(rows if from_the_frame else dispersion)
        if len(z) != len(x):
            raise ValueError(
                f"there are {len(x):,} new rows of covariates, but {len(z):,} of dispersion"
            )
        return np.stack([np.hstack([x, 0 * z]), np.hstack([0 * x, z])], axis=1)

    def _predictors(self, rows: Covariates, dispersion: Covariates | None) -> Pair:
        """Each new row's two predictors, and their covariance."""
        loadings, dtype = self._loadings(rows, dispersion), self._coefficients.dtype
        figures = {"coefficients": self._coefficients, "covariance": self._covariance}
        if self._errors is None or is_traced(self):
            return _in_working_precision(jnp.asarray(loadings, dtype), *figures.values())
        beta, cov = (np.asarray(v, float) + np.asarray(self._errors[k]) for k, v in figures.items())
        found = loadings @ beta, loadings @ cov @ loadings.transpose(0, 2, 1)
        return jax.device_put(tuple(x.astype(dtype) for x in found), device_of(self))

    def model(self, rows: Covariates, dispersion: Covariates | None = None) -> HarmonicTrials:
        """The `HarmonicTrials` of new rows, as a batch.

        Args:
            rows: A frame, if the fit used a formula; else a matrix like `covariates`.
            dispersion: A matrix like `dispersion`, if the fit had one.
        """
        return _trials(self._predictors(rows, dispersion)[0])

    def predict(
        self,
        fn: Callable[[HarmonicTrials], Numbers],
        rows: Covariates,
        dispersion: Covariates | None = None,
        *,
        level: float = 0.95,
    ) -> Prediction:
        """Any function of `model(rows, dispersion)`, with confidence limits.

        The limits are its extremes around each row's Wald ellipse of logit(w1 / w) and log w, so
        they respect its range.
        """
        centre, covariance = self._predictors(rows, dispersion)
        radius = normal_quantile(confidence_level(level))
        around = lambda xp, centre, spread: centre[None] + radius * _around_ellipse(xp, spread)
        edge = _trials(hosted(around)(centre, covariance))
        values = jax.vmap(lambda model: jnp.asarray(fn(model)))(edge)
        limits = hosted(lambda _, x: (x.min(axis=0), x.max(axis=0)))(values)
        return Prediction(jnp.asarray(fn(_trials(centre))), *limits)

    def _parts(self) -> Parts:
        status, table = Status(int(self.status)), self._table(0.95)
        cells = [[number(x, 6 if k == "estimate" else 4) for x in v] for k, v in table.items()]
        rows = zip(map(printable, self._names), *cells, strict=True)
        penalty = f", with ridge {self.ridge:g}" if self.ridge else ""
        loose = list(map(printable, itertools.compress(self._names, np.asarray(self._loose))))
        message = status.message
        if loose and status != Status.NOT_CONVERGED:
            cause = "For some rows w runs to 0 or infinity, or has no effect"
            if status == Status.CONSTANT_RATE:
                cause = "A constant rate fits every row best"
            message = f"{cause}, so the data do not determine {', '.join(loose)}."
        return [
            f"Regression of logit(w1 / w) and log w on {float(self._size):,.10g} subjects{penalty}",
            [["", "estimate", "std. error", "2.5%", "97.5%", "p-value"], *rows],
            self._criteria(),
            f"{status.name}: {message}",
            *self._verdict(),
        ]

    def __repr__(self) -> str:
        if is_abstract(self):
            return f"Regression({self.n_params} coefficients)"
        figures = f"loglik={float(self.loglik):.10g}, status={Status(int(self.status)).name}"
        return f"Regression({self.n_params} coefficients, {figures})"


def _in_working_precision(loadings: Array, beta: Array, cov: Array) -> Pair:
    """The predictors and their covariance; NaN for a row in which either cancels to noise."""

    def moments(x: Array, beta: Array, cov: Array) -> Pair:
        spread = jnp.einsum("rpc,cd,rqd->rpq", x, cov, x, precision="highest")
        return jnp.einsum("rpc,c->rp", x, beta, precision="highest"), spread

    centre, spread = moments(loadings, beta, cov)
    noise = [epsilon(beta) * x for x in moments(*map(jnp.abs, (loadings, beta, cov)))]
    variances, blur = (jnp.diagonal(x, axis1=1, axis2=2) for x in (spread, noise[1]))
    lost = (blur > 0.01 * variances).any(axis=1)
    spread = jnp.where(lost[:, None, None], np.nan, spread)
    return jnp.where(noise[0] > 1e-3, np.nan, centre), spread


def _around_ellipse(xp: ModuleType, covariance: Array) -> Array:
    """Points one standard deviation from 0, of shape (points, rows, 2)."""
    first, shared, second = (covariance[None, :, i, j] for i, j in [(0, 0), (0, 1), (1, 1)])
    root = lambda x: xp.where(x <= 0, 0.0, xp.sqrt(xp.where(x <= 0, 1.0, x)))
    slope = shared / xp.where(first == 0, 1.0, first)
    cosine, sine = _CIRCLE.astype(first.dtype).T[:, :, None]
    along = cosine * root(first)
    return xp.stack([along, slope * along + sine * root(second - slope * shared)], axis=-1)


def _at_predictors(predictors: Array) -> HarmonicTrials:
    w1, w2 = weights_of(*predictors)
    return HarmonicTrials._make(w1=w1, w2=w2)


def _trials(predictors: Array) -> HarmonicTrials:
    return for_each(_at_predictors, (), None, predictors, cores=(1,))
