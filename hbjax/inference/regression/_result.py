"""The result of a regression."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_abstract, is_traced, namespace
from hbjax._core.extras import optional
from hbjax._core.frames import column_of, is_frame
from hbjax._core.labels import Labels
from hbjax._core.text import Parts, number, printable
from hbjax._core.types import Numbers, Pair, Params
from hbjax._likelihoods import Cells
from hbjax._numerics.elementary import epsilon, product
from hbjax._numerics.margins import safe_divide, safe_sqrt
from hbjax._parametric import argument_in, whole
from hbjax._results import Prediction, normal_quantile
from hbjax._runtime import device_of, hosted, run
from hbjax._solver import Status, unresolved
from hbjax.inference._base import Maximised
from hbjax.inference._check import Misfit, Outcome, misfit_of
from hbjax.inference._verdict import departure, of_one
from hbjax.inference.regression._at_rows import RegressionRows, models_at
from hbjax.inference.regression._cells import GROUPS
from hbjax.inference.regression._design import Covariates, MatrixSpec
from hbjax.inference.regression._link import HARMONIC, SHARE, Link
from hbjax.laws import Normal

_REMEDY = (
    "Try more covariates, interactions, dispersion= or another model=. To forecast, split the rows "
    "into groups with WaitingTimes.from_times(by=), and use hb.forecast."
)


class Regression(Maximised):
    """The coefficients of a model's parameters, as `regress` returns them.

    In `params`, `stderr` and `confint`, those of any parameter but the first have a prefix, such as
    "log_w:" or "logit_share:". The status is `CONSTANT_RATE` if a harmonic w runs to infinity in
    every row, and `DEGENERATE` if any other coefficients run away. They are then merely large, and
    have no errors.

    Attributes:
        status: A `Status`, as an integer.
        loglik: The log-likelihood at the estimate, without any penalty.
        ridge: The strength of the penalty.
    """

    _leaves = (
        *("status", "loglik", "_coefficients", "_covariance", "_loose", "_size"),
        *("_errors", "_cells"),
    )
    _static = ("_designs", "ridge", "_link")
    _coefficients: Array
    _covariance: Array
    _loose: Array  # which coefficients the data do not determine
    # What rounding took from the first three. Columns like year and year**2 cancel in a predictor
    # by more digits than float32 has. Old pickles lack it.
    _errors: Params | None = None
    _cells: Cells | None = None  # they lack this too
    _link: Link = HARMONIC  # and this
    _designs: tuple[MatrixSpec, ...]  # one for each of its targets
    ridge: float
    _kind = "WaitingTimes"

    @classmethod
    def _of(
        cls,
        link: Link,
        designs: tuple[MatrixSpec, ...],
        dtype: np.dtype,
        *,
        device: jax.Device | None,
        status: Status,
        loose: np.ndarray,
        ridge: float,
        size: float,
        cells: Cells,
        **figures: np.ndarray,
    ) -> Regression:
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
            _link=link,
            ridge=ridge,
        )
        return jax.device_put(result, device)

    def _loglik_error(self) -> Array:
        return self._errors["loglik"] if self._errors else unresolved(self.loglik)

    @property
    def _names(self) -> list[str]:
        prefixes = map(self._link.prefix, self._link.targets)
        pairs = zip(prefixes, self._designs, strict=True)
        return [prefix + name for prefix, design in pairs for name in design.names]

    def _part(self, position: int) -> slice:
        """Where the coefficients of one predictor are among all."""
        start = sum(len(design.names) for design in self._designs[:position])
        return slice(start, start + len(self._designs[position].names))

    def _by_name(self, values: Array) -> Params:
        return dict(zip(self._names, hosted(lambda _, x: list(x))(values), strict=True))

    @property
    def n_params(self) -> int:  # type: ignore[override]
        """The number of coefficients."""
        return len(self._names)

    @property
    def coef(self) -> Array:
        """The coefficients of `covariates`, in the order of its columns."""
        return self._coefficients[self._part(0)]

    @property
    def dispersion_coef(self) -> Array:
        """The coefficients of `dispersion`."""
        arguments = [design.argument for design in self._designs]
        if "dispersion" not in arguments:
            raise AttributeError("this regression has no predictor of w = w1 + w2; see params")
        return self._coefficients[self._part(arguments.index("dispersion"))]

    @property
    def params(self) -> Params:
        """All coefficients by name."""
        return self._by_name(self._coefficients)

    @property
    def cov(self) -> Array:
        """The inverse of the penalised observed information, in the order of `params`."""
        masked = lambda xp, loose, cov: xp.where(loose[:, None] | loose[None], np.nan, cov)
        return hosted(masked)(self._loose, self._covariance)

    @property
    def _stderr(self) -> Array:
        return hosted(lambda xp, cov: xp.sqrt(xp.diag(cov)))(self.cov)

    @property
    def stderr(self) -> Params:
        """Standard errors by name."""
        return self._by_name(self._stderr)

    def _columns(self, level: float) -> Params:
        estimate = self._coefficients
        error = self._stderr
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
            first = self._link.targets[0]
            what = "risk" if first == SHARE else first
            where = f"Among the rows of {GROUPS[int(found.group)]} {what}, {where}"
        return [of_one(found, where, _REMEDY)]

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """Wald limits `(lower, upper)` by name."""
        columns = self._columns(level)
        lower = self._by_name(columns["lower"])
        upper = self._by_name(columns["upper"])
        return {name: (lower[name], upper[name]) for name in lower}

    def to_frame(self, level: float = 0.95) -> Any:
        """The coefficient table as a pandas data frame, with Wald limits and p-values."""
        pandas = optional("pandas", "frames")
        return pandas.DataFrame(
            coefficient_table(self, level), index=pandas.Index(self._names, name="term")
        )

    def _matrices(
        self, rows: Covariates, dispersion: Covariates | None, on: Mapping[str, Covariates] | None
    ) -> list[np.ndarray]:
        """Each predictor's design matrix for new rows."""
        _, *arguments = self._link.arguments(rows, dispersion, on).values()
        matrices = [self._designs[0].matrix(rows)]
        for design, given in zip(self._designs[1:], arguments, strict=True):
            if design.constant and given is not None:
                raise ValueError(
                    f"the fit had no covariates for {design.argument}, so new rows take none. To "
                    "set the level of the limits, write level="
                )
            if design.constant:
                matrices.append(np.ones((len(matrices[0]), 1)))
                continue
            from_the_frame = given is None and (design.spec is not None or design.named)
            matrices.append(design.matrix(rows if from_the_frame else given))
            if len(matrices[-1]) != len(matrices[0]):
                raise ValueError(
                    f"there are {len(matrices[0]):,} new rows of covariates, but "
                    f"{len(matrices[-1]):,} of {design.argument}"
                )
        return matrices

    def _predictors(self, matrices: list[np.ndarray], with_errors: bool) -> list[Array]:
        """Each new row's predictors; and their loadings, as `RegressionRows` has them."""
        figures = {"coefficients": self._coefficients, "covariance": self._covariance}
        parts = list(map(self._part, range(len(matrices))))
        if is_traced(self):
            return _in_working_precision(matrices, parts, *figures.values())
        errors: Any = self._errors or dict.fromkeys(figures, 0.0)
        beta, cov = (np.asarray(v, float) + np.asarray(errors[k]) for k, v in figures.items())
        factors = [beta, _root(cov)] if with_errors else [beta]
        of_rows = lambda factor: [x @ factor[part] for x, part in zip(matrices, parts, strict=True)]
        found = [np.stack(of_rows(x), axis=1).astype(self._coefficients.dtype) for x in factors]
        return jax.device_put(found, device_of(self))

    def model(
        self,
        rows: Covariates,
        dispersion: Covariates | None = None,
        *,
        on: Mapping[str, Covariates] | None = None,
    ) -> Any:
        """The models of new rows, as a batch. The arguments are those of `at`."""
        matrices = self._matrices(rows, dispersion, on)
        return models_at(self._link, self._predictors(matrices, with_errors=False)[0])

    def at(
        self,
        rows: Covariates,
        dispersion: Covariates | None = None,
        *,
        on: Mapping[str, Covariates] | None = None,
        age: Numbers | str | None = None,
    ) -> RegressionRows:
        """New rows as a source, which `hb.forecast` and the other questions take.

        Args:
            rows: A frame, if the fit used a formula; else a matrix like `covariates`. A pandas
                index, unless it is 0, 1, 2, ..., gives the labels.
            dispersion: A matrix like `dispersion`, if the fit had one.
            on: Likewise, for each matrix of `on`.
            age: The periods that each row has completed, or a column of `rows`. It makes the rows
                active customers for `subscribers` and `base_value`. The other questions are about
                new subjects, whatever the age.

        Returns:
            A source with a data set for each row. It has `model`, `predict`, `labels`, `summary`,
            `to_frame` and indexing. Each row keeps its covariates for all time to come.

        Example:
            >>> import hbjax as hb
            >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
            >>> counts = [6, 2, 1, 3, 54, 24, 14, 70]  # a half and a third leave at once
            >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
            >>> shares = hb.forecast(found.at({"plan": ["a", "b"]}), 1)
            >>> round(float(shares.difference(1, 0).estimate), 2)
            0.17
        """
        predictors, loadings = self._predictors(self._matrices(rows, dispersion, on), True)
        return RegressionRows._make(
            _predictors=predictors,
            _loadings=loadings,
            _ages=None if age is None else _ages(age, rows, predictors),
            _link=self._link,
            _row_labels=_labels_of(rows),
        )

    def predict(
        self,
        fn: Callable[[Any], Numbers],
        rows: Covariates,
        dispersion: Covariates | None = None,
        *,
        level: float = 0.95,
        on: Mapping[str, Covariates] | None = None,
    ) -> Prediction:
        """Any function of the models of new rows, with limits: `at(rows, ...).predict(fn, level)`.

        The limits are its extremes around each row's Wald ellipsoid of the predictors, so they
        respect its range.
        """
        return self.at(rows, dispersion, on=on).predict(fn, level)

    def _parts(self) -> Parts:
        status = Status(int(self.status))
        table = coefficient_table(self, 0.95)
        cells = [[number(x, 6 if k == "estimate" else 4) for x in v] for k, v in table.items()]
        rows = zip(map(printable, self._names), *cells, strict=True)
        penalty = f", with ridge {self.ridge:g}" if self.ridge else ""
        loose = list(map(printable, itertools.compress(self._names, np.asarray(self._loose))))
        message = status.message
        if loose and status != Status.NOT_CONVERGED:
            cause = "For some rows a parameter runs to an end of its range, or has no effect"
            if status == Status.CONSTANT_RATE:
                cause = "A constant rate fits every row best"
            message = f"{cause}, so the data do not determine {', '.join(loose)}."
        *firsts, last = map(self._link.title, self._link.targets)
        what = f"{', '.join(firsts)} and {last}" if firsts else last
        what += "" if self._link.is_harmonic else f" of {self._link.model.__name__}"
        return [
            f"Regression of {what} on {float(self._size):,.10g} subjects{penalty}",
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


def _ages(age: Numbers | str, rows: Covariates, predictors: Array) -> Array:
    if isinstance(age, str) and not is_frame(rows):
        raise TypeError("a column name for age needs rows that are a frame")
    given = column_of(rows, age) if isinstance(age, str) else age
    ages = argument_in(predictors.dtype, "age", given, whole)
    if ages.shape not in ((), predictors.shape[:1]):
        raise ValueError(f"age has shape {ages.shape}, but there are {len(predictors):,} rows")
    return namespace(ages).broadcast_to(ages, predictors.shape[:1])


def _labels_of(rows: Any) -> Labels | None:
    if not (hasattr(rows, "columns") and hasattr(rows, "index")):
        return None
    labels = rows.index.tolist()
    return None if labels == list(range(len(labels))) else tuple(labels)


def _root(cov: Any) -> Any:
    """R with R R^T = cov. It is taken of the correlations, since the scales may be far apart."""
    xp = namespace(cov)
    scale = safe_sqrt(xp.diagonal(cov))
    variances, axes = xp.linalg.eigh(xp.nan_to_num(safe_divide(cov, xp.outer(scale, scale))))
    return scale[:, None] * axes * safe_sqrt(variances)[None]


def _in_working_precision(
    matrices: list[np.ndarray], parts: list[slice], beta: Array, cov: Array
) -> list[Array]:
    """The predictors and their loadings; NaN for a row in which either cancels to noise."""
    root = _root(cov)
    predictors = []
    loadings = []
    for matrix, part in zip(matrices, parts, strict=True):
        x = jnp.asarray(matrix, beta.dtype)
        noise = epsilon(beta) * product(abs(x), abs(beta[part]))
        predictors.append(jnp.where(noise > 1e-3, np.nan, product(x, beta[part])))
        loading = product(x, root[part])
        blur = epsilon(beta) * jnp.sum(product(abs(x), abs(cov[part, part])) * abs(x), axis=1)
        lost = blur > 0.01 * jnp.sum(loading**2, axis=1)
        loadings.append(jnp.where(lost[:, None], np.nan, loading))
    return [jnp.stack(predictors, axis=1), jnp.stack(loadings, axis=1)]


def coefficient_table(result: Regression, level: float) -> dict[str, np.ndarray]:
    """The columns of `to_frame`: estimates, errors, Wald limits and p-values."""
    columns = {name: np.asarray(values) for name, values in result._columns(level).items()}
    z = np.abs(columns["estimate"] / columns["stderr"])
    return columns | {"pvalue": 2 * np.asarray(Normal(0.0, 1.0).sf(z))}


class RegressionContents(NamedTuple):
    """All that a `Regression` holds, which is what a file must."""

    status: Array
    loglik: Array
    coefficients: Array
    covariance: Array
    size: Array
    loose: Array
    errors: Params | None
    cells: Cells | None
    designs: tuple[MatrixSpec, ...]
    link: Link
    ridge: float


def regression_contents(result: Regression) -> RegressionContents:
    return RegressionContents(
        status=result.status,
        loglik=result.loglik,
        coefficients=result._coefficients,
        covariance=result._covariance,
        size=result._size,
        loose=result._loose,
        errors=result._errors,
        cells=result._cells,
        designs=result._designs,
        link=result._link,
        ridge=result.ridge,
    )


def regression_with(contents: RegressionContents) -> Regression:
    return Regression._make(
        status=contents.status,
        loglik=contents.loglik,
        _coefficients=contents.coefficients,
        _covariance=contents.covariance,
        _size=contents.size,
        _loose=contents.loose,
        _errors=contents.errors,
        _cells=contents.cells,
        _designs=contents.designs,
        _link=contents.link,
        ridge=contents.ridge,
    )
