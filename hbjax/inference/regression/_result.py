"""The result of a regression."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_abstract, is_traced
from hbjax._core.extras import optional
from hbjax._core.text import Parts, number, printable
from hbjax._core.types import Numbers, Pair, Params
from hbjax._likelihoods import Cells
from hbjax._results import Prediction, normal_quantile
from hbjax._runtime import device_of, hosted, run
from hbjax._solver import Status, unresolved
from hbjax.inference._base import Maximised
from hbjax.inference._check import Misfit, Outcome, misfit_of
from hbjax.inference._verdict import departure, of_one
from hbjax.inference.regression import _new_rows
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

    Example:
        >>> import hbjax as hb
        >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
        >>> counts = [6, 2, 1, 3, 54, 24, 14, 70]  # a half and a third leave at once
        >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
        >>> list(found.params)
        ['Intercept', 'plan[T.b]', 'log_w:Intercept']
        >>> round(float(found.params["plan[T.b]"]), 2)  # the log of the odds ratio 1/2
        -0.69
    """

    _leaves = (
        *("status", "loglik", "_coefficients", "_covariance", "_loose", "_size"),
        *("_errors", "_cells"),
    )
    _static = ("_designs", "ridge", "_link")
    _coefficients: Array
    _covariance: Array
    _loose: Array  # which coefficients the data do not determine
    # The next three have defaults because old pickles lack them.
    # `_errors` is what rounding took from the log-likelihood, the coefficients and the covariance.
    # Columns like year and year**2 cancel in a predictor by more digits than float32 has.
    _errors: Params | None = None
    _cells: Cells | None = None  # the counts that `check` compares
    _link: Link = HARMONIC
    _designs: tuple[MatrixSpec, ...]  # one for each target of the link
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
        """`figures` are the `loglik`, the `coefficients` and the `covariance`, in float64."""
        nan_if_failed = np.nan if status == Status.NOT_CONVERGED else 0.0
        rounded = {}
        errors = {}
        for name, exact in figures.items():
            rounded[name] = np.asarray(exact + nan_if_failed, dtype)
            errors[name] = np.asarray(exact - rounded[name].astype(float), dtype)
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
        """The standard error of each coefficient, by name."""
        return self._by_name(self._stderr)

    def _columns(self, level: float) -> Params:
        estimate = self._coefficients
        stderr = self._stderr
        margin = normal_quantile(confidence_level(level)) * stderr
        lower = estimate - margin
        upper = estimate + margin
        return {"estimate": estimate, "stderr": stderr, "lower": lower, "upper": upper}

    def _misfit(self) -> Misfit:
        if self._cells is None:
            raise ValueError(
                "this result was stored without the counts to check; run regress again"
            )
        # The cells see the level of each predictor, and little more than its slope across them.
        # So a predictor takes at most two degrees of freedom, however many coefficients it has.
        fitted = sum(min(len(design.names), 2) for design in self._designs)
        lost = jnp.where(self.status <= Status.DEGENERATE, fitted, np.nan)
        return run(misfit_of, (), self._cells, lost, small=True)

    def check(self) -> Outcome:
        """Test whether the model fits, by a chi-squared statistic.

        The rows are split into thirds by their risk. In each third and period, the events are
        compared with those that the model expects. `summary` says where they depart most.

        Returns:
            An `Outcome`. A p-value below 0.01 speaks against the model. It is NaN if the data leave
            no degree of freedom.

        Example:
            >>> import hbjax as hb
            >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
            >>> counts = [60, 20, 10, 30, 54, 4, 64, 40]  # plan b has a spike in period 3
            >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
            >>> bool(found.check().pvalue < 0.01)
            True
        """
        return Outcome(*self._misfit()[:2])

    def _verdict(self) -> list[str]:
        """The summary's sentence on the check, if a check is possible."""
        if self._cells is None or self.status > Status.DEGENERATE:
            return []
        found = self._misfit()
        where = departure(self._kind, found)
        expected_by_group = np.sum(np.asarray(self._cells.expected), axis=1)
        if np.count_nonzero(expected_by_group) > 1:
            first = self._link.targets[0]
            what = "risk" if first == SHARE else first
            where = f"Among the rows of {GROUPS[int(found.group)]} {what}, {where}"
        return [of_one(found, where, _REMEDY)]

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """Wald confidence limits for the coefficients.

        Args:
            level: The coverage aimed at.

        Returns:
            `(lower, upper)` for each coefficient, by name. They are NaN for a coefficient that the
            data do not determine.

        Example:
            >>> import hbjax as hb
            >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
            >>> counts = [6, 2, 1, 3, 54, 24, 14, 70]
            >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
            >>> lower, upper = found.confint()["plan[T.b]"]
            >>> bool(lower < 0 < upper)  # twelve customers on plan a are too few to tell
            True
        """
        columns = self._columns(level)
        lower = self._by_name(columns["lower"])
        upper = self._by_name(columns["upper"])
        return {name: (lower[name], upper[name]) for name in lower}

    def to_frame(self, level: float = 0.95) -> Any:
        """The table of coefficients as a pandas data frame.

        Args:
            level: The coverage of the Wald limits.

        Returns:
            A frame with a row for each coefficient. Its p-value tests whether the coefficient is 0.

        Example:
            >>> import hbjax as hb
            >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
            >>> counts = [6, 2, 1, 3, 54, 24, 14, 70]
            >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
            >>> list(found.to_frame().columns)
            ['estimate', 'stderr', 'lower', 'upper', 'pvalue']
        """
        pandas = optional("pandas", "frames")
        terms = pandas.Index(self._names, name="term")
        return pandas.DataFrame(coefficient_table(self, level), index=terms)

    def _predictors(self, matrices: list[np.ndarray], with_loadings: bool) -> list[Array]:
        """Each new row's predictors; and, if wanted, their loadings for `RegressionRows`."""
        parts = list(map(self._part, range(len(matrices))))
        if is_traced(self):
            return _new_rows.traced_predictors(
                matrices, parts, self._coefficients, self._covariance
            )
        factors = [self._unrounded("coefficients", self._coefficients)]
        if with_loadings:
            factors.append(_new_rows.root_of(self._unrounded("covariance", self._covariance)))

        def times_rows(factor: np.ndarray) -> np.ndarray:
            products = [x @ factor[part] for x, part in zip(matrices, parts, strict=True)]
            return np.stack(products, axis=1).astype(self._coefficients.dtype)

        return jax.device_put(list(map(times_rows, factors)), device_of(self))

    def _unrounded(self, name: str, rounded: Array) -> np.ndarray:
        """A figure in float64, with the digits that rounding took from it."""
        return np.asarray(rounded, float) + np.asarray(self._errors[name] if self._errors else 0.0)

    def model(
        self,
        rows: Covariates,
        dispersion: Covariates | None = None,
        *,
        on: Mapping[str, Covariates] | None = None,
    ) -> Any:
        """The fitted models of new rows, without their uncertainty.

        Args:
            rows: A frame, if the fit used a formula; else a matrix like `covariates`.
            dispersion: A matrix like `dispersion`, if the fit had one.
            on: A matrix for each parameter that had one in the fit's `on`, by name.

        Returns:
            A batch of the fit's model class, with one model for each row.

        Example:
            >>> import hbjax as hb
            >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
            >>> counts = [6, 2, 1, 3, 54, 24, 14, 70]  # a half and a third leave at once
            >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
            >>> found.model({"plan": ["a", "b"]}).probability(1).round(2).tolist()
            [0.5, 0.33]
        """
        matrices = _new_rows.matrices_of(self._link, self._designs, rows, dispersion, on)
        return models_at(self._link, self._predictors(matrices, with_loadings=False)[0])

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
            on: A matrix for each parameter that had one in the fit's `on`, by name.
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
        matrices = _new_rows.matrices_of(self._link, self._designs, rows, dispersion, on)
        predictors, loadings = self._predictors(matrices, with_loadings=True)
        return RegressionRows._make(
            _predictors=predictors,
            _loadings=loadings,
            _ages=None if age is None else _new_rows.ages_of(age, rows, predictors),
            _link=self._link,
            _row_labels=_new_rows.labels_of(rows),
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
        """Any function of the models of new rows, with confidence limits.

        This is short for `at(rows, ...).predict(fn, level)`. The limits are the function's extremes
        around each row's Wald ellipsoid of the predictors, so they stay within its range.

        Args:
            fn: A function from a model to numbers.
            rows: A frame, if the fit used a formula; else a matrix like `covariates`.
            dispersion: A matrix like `dispersion`, if the fit had one.
            level: The coverage aimed at.
            on: A matrix for each parameter that had one in the fit's `on`, by name.

        Returns:
            A `Prediction`, with the `estimate` and its `lower` and `upper` limits for each row.

        Example:
            >>> import hbjax as hb
            >>> table = {"t": [1, 2, 3, 3] * 2, "stays": [0, 0, 0, 1] * 2, "plan": [*"aaaabbbb"]}
            >>> counts = [6, 2, 1, 3, 54, 24, 14, 70]  # a half and a third leave at once
            >>> found = hb.regress("t", "plan", censored="stays", weights=counts, data=table)
            >>> first_churn = found.predict(lambda m: m.probability(1), {"plan": ["a", "b"]})
            >>> first_churn.estimate.round(2).tolist()
            [0.5, 0.33]
        """
        return self.at(rows, dispersion, on=on).predict(fn, level)

    def _heading(self) -> str:
        *firsts, last = map(self._link.title, self._link.targets)
        what = f"{', '.join(firsts)} and {last}" if firsts else last
        if not self._link.is_harmonic:
            what += f" of {self._link.model.__name__}"
        penalty = f", with ridge {self.ridge:g}" if self.ridge else ""
        return f"Regression of {what} on {float(self._size):,.10g} subjects{penalty}"

    def _status_line(self) -> str:
        status = Status(int(self.status))
        loose = list(map(printable, itertools.compress(self._names, np.asarray(self._loose))))
        if not loose or status == Status.NOT_CONVERGED:
            return f"{status.name}: {status.message}"
        cause = "For some rows a parameter runs to an end of its range, or has no effect"
        if status == Status.CONSTANT_RATE:
            cause = "A constant rate fits every row best"
        return f"{status.name}: {cause}, so the data do not determine {', '.join(loose)}."

    def _parts(self) -> Parts:
        columns = [list(map(printable, self._names))]
        for name, values in coefficient_table(self, 0.95).items():
            digits = 6 if name == "estimate" else 4
            columns.append([number(x, digits) for x in values])
        header = ["", "estimate", "std. error", "2.5%", "97.5%", "p-value"]
        return [
            self._heading(),
            [header, *zip(*columns, strict=True)],
            self._criteria(),
            self._status_line(),
            *self._verdict(),
        ]

    def __repr__(self) -> str:
        if is_abstract(self):
            return f"Regression({self.n_params} coefficients)"
        figures = f"loglik={float(self.loglik):.10g}, status={Status(int(self.status)).name}"
        return f"Regression({self.n_params} coefficients, {figures})"


def coefficient_table(result: Regression, level: float) -> dict[str, np.ndarray]:
    """The columns of `to_frame`: estimates, errors, Wald limits and p-values."""
    columns = {name: np.asarray(values) for name, values in result._columns(level).items()}
    z = np.abs(columns["estimate"] / columns["stderr"])
    return columns | {"pvalue": 2 * np.asarray(Normal(0.0, 1.0).sf(z))}


class RegressionContents(NamedTuple):
    """All that a `Regression` holds, under the names by which `storage` saves and loads it."""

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
    """The inverse of `regression_contents`."""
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
