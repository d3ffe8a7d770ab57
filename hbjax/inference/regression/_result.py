"""The result of a regression."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import confidence_level
from hbjax._extras import optional
from hbjax._text import Table, number, printable
from hbjax.inference._intervals import normal_quantile
from hbjax.inference._outcome import Result
from hbjax.inference._region import Prediction, even_directions
from hbjax.inference._status import Status
from hbjax.inference.regression._design import Design
from hbjax.inference.regression._objective import weights_of
from hbjax.laws import Normal
from hbjax.models import HarmonicTrials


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

    _leaves = ("status", "loglik", "_coefficients", "_covariance", "_loose", "_size")
    _static = ("_designs", "ridge")
    _coefficients: Array
    _covariance: Array
    _loose: Array  # which coefficients the data do not determine
    _designs: tuple[Design, Design]
    ridge: float
    _kind = "WaitingTimes"

    @classmethod
    def _of(
        cls,
        designs: Any,
        dtype: np.dtype,
        *,
        status: Status,
        loose: Any,
        ridge: float,
        **figures: Any,
    ) -> "Regression":
        unfinished = np.nan if status == Status.NOT_CONVERGED else 0.0
        values = {
            k: jnp.asarray(np.asarray(v if k == "size" else v + unfinished, dtype))
            for k, v in figures.items()
        }
        fields = {name if name == "loglik" else f"_{name}": value for name, value in values.items()}
        return cls._make(
            status=jnp.asarray(np.int32(status)),
            _loose=jnp.asarray(loose),
            _designs=designs,
            ridge=ridge,
            **fields,
        )

    @property
    def _names(self) -> list[str]:
        return [*self._designs[0].names, *(f"log_w:{name}" for name in self._designs[1].names)]

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(zip(self._names, jax.device_put(list(np.asarray(values))), strict=True))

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
    def params(self) -> dict[str, Array]:
        """All coefficients by name."""
        return self._by_name(self._coefficients)

    @property
    def cov(self) -> Array:
        """The inverse of the penalised observed information, in the order of `params`."""
        return jnp.where(self._loose[:, None] | self._loose[None], np.nan, self._covariance)

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors by name."""
        return self._by_name(np.sqrt(np.diag(self.cov)))

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        estimate, error = np.asarray(self._coefficients), np.sqrt(np.diag(self.cov))
        spread = normal_quantile(confidence_level(level)) * error
        return {
            "estimate": estimate,
            "stderr": error,
            "lower": estimate - spread,
            "upper": estimate + spread,
        }

    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald limits `(lower, upper)` by name."""
        columns = self._columns(level)
        lower, upper = self._by_name(columns["lower"]), self._by_name(columns["upper"])
        return {name: (lower[name], upper[name]) for name in lower}

    def _table(self, level: float) -> dict[str, np.ndarray]:
        columns = self._columns(level)
        z = np.abs(columns["estimate"] / columns["stderr"])
        return columns | {"pvalue": 2 * np.asarray(Normal(0.0, 1.0).sf(z))}

    def to_frame(self, level: float = 0.95) -> Any:
        """The coefficient table as a pandas data frame, with Wald limits and p-values."""
        pandas = optional("pandas", "frames")
        return pandas.DataFrame(self._table(level), index=pandas.Index(self._names, name="term"))

    def _loadings(self, rows: Any, dispersion: Any) -> np.ndarray:
        """For each new row, how its two predictors depend on the coefficients."""
        first, second = self._designs
        x = first.matrix(rows)
        if second.constant:
            z = np.ones((len(x), 1))
        else:
            z = second.matrix(
                rows if dispersion is None and (second.spec or second.named) else dispersion
            )
        if len(z) != len(x):
            raise ValueError(
                f"there are {len(x):,} new rows of covariates, but {len(z):,} of dispersion"
            )
        both = np.stack([np.hstack([x, 0 * z]), np.hstack([0 * x, z])], axis=1)
        return both.astype(self._coefficients.dtype)

    def model(self, rows: Any, dispersion: Any = None) -> HarmonicTrials:
        """The `HarmonicTrials` of new rows, as a batch.

        Args:
            rows: A frame, if the fit used a formula; else a matrix like `covariates`.
            dispersion: A matrix like `dispersion`, if the fit had one.
        """
        return _trials(
            jnp.einsum("rpc,c->rp", self._loadings(rows, dispersion), self._coefficients)
        )

    def predict(
        self,
        fn: Callable[[HarmonicTrials], Any],
        rows: Any,
        dispersion: Any = None,
        *,
        level: float = 0.95,
    ) -> Prediction:
        """Any function of `model(rows, dispersion)`, with confidence limits.

        The limits are its extremes around each row's Wald ellipse of logit(w1 / w) and log w, so
        they respect its range.
        """
        loadings = self._loadings(rows, dispersion)
        centre = jnp.einsum("rpc,c->rp", loadings, self._coefficients)
        variances, axes = jnp.linalg.eigh(
            jnp.einsum("rpc,cd,rqd->rpq", loadings, self._covariance, loadings)
        )
        radii = normal_quantile(confidence_level(level)) * jnp.sqrt(jnp.maximum(variances, 0))
        edge = centre[None] + jnp.einsum(
            "rpa,ra,da->drp", axes, radii, even_directions(2).astype(centre.dtype)
        )
        values = jax.vmap(lambda predictors: jnp.asarray(fn(_trials(predictors))))(edge)
        return Prediction(jnp.asarray(fn(_trials(centre))), values.min(axis=0), values.max(axis=0))

    def _parts(self) -> list[str | Table]:
        status, table = Status(int(self.status)), self._table(0.95)
        rows = [
            [
                printable(name),
                *(
                    number(values[i], 6 if key == "estimate" else 4)
                    for key, values in table.items()
                ),
            ]
            for i, name in enumerate(self._names)
        ]
        penalty = f", with ridge {self.ridge:g}" if self.ridge else ""
        loose = [
            printable(name) for name, runs in zip(self._names, self._loose, strict=True) if runs
        ]
        message = status.message
        if loose and status != Status.NOT_CONVERGED:
            cause = (
                "A constant rate fits every row best"
                if status == Status.CONSTANT_RATE
                else "For some rows w runs to 0 or infinity, or has no effect"
            )
            message = f"{cause}, so the data do not determine {', '.join(loose)}."
        return [
            f"Regression of logit(w1 / w) and log w on {float(self._size):,.10g} subjects{penalty}",
            [["", "estimate", "std. error", "2.5%", "97.5%", "p-value"], *rows],
            self._criteria(),
            f"{status.name}: {message}",
        ]

    def __repr__(self) -> str:
        return (
            f"Regression({self.n_params} coefficients, loglik={float(self.loglik):.10g}, "
            f"status={Status(int(self.status)).name})"
        )


def _trials(predictors: Array) -> HarmonicTrials:
    w1, w2 = weights_of(predictors[..., 0], predictors[..., 1])
    return HarmonicTrials._make(w1=w1, w2=w2)
