"""The result of a fit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_abstract, static_size
from hbjax._core.text import Parts, as_text
from hbjax._core.types import Pair
from hbjax._results import Figures, Fitted, Prediction
from hbjax._runtime import hosted
from hbjax.data import places_of
from hbjax.inference import _report
from hbjax.inference._check import Outcome, misfit
from hbjax.inference._point_fit import PointFit
from hbjax.inference._solution import Solution
from hbjax.inference.uncertainty import (
    Bootstrap,
    drawn_models,
    predict_draws,
    profile_limits,
    region_limits,
    wald_limits,
)
from hbjax.laws import Law
from hbjax.models import as_vectors


class Fit(PointFit[Fitted]):
    """Maximum-likelihood estimates for a batch of data sets, as `fit` returns them.

    It is a source: `hb.forecast` and the other questions take it, and their limits trust its model.

    Attributes:
        data: The data that were fitted.
        fixed: The parameters that were held, by name; a vector by its entries, such as "rates[0]".

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
        >>> round(float(fit.params["w1"]), 2), round(float(fit.stderr["w1"]), 2)
        (0.67, 0.1)
    """

    def check(self) -> Outcome:
        """Does the model fit? A chi-squared statistic and its p-value, for each data set.

        It compares the successes in each period, or the species of each abundance, with what the
        model expects, after merging thin classes. Nothing is simulated. Both are NaN where too
        few classes are left. `summary` says where a data set departs.

        Returns:
            An `Outcome` of the batch's shape. A p-value below 0.01 speaks against the model.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_counts([90, 40, 120, 20], 99))
            >>> bool(fit.check().pvalue < 0.01)
            True
        """
        return Outcome(*misfit(self)[:2])

    def confint(
        self,
        level: float = 0.95,
        *,
        method: Literal["profile", "wald", "bootstrap"] = "profile",
        key: Array | None = None,
        replicates: int = 2000,
    ) -> dict[str, Pair]:
        """Confidence limits for the parameters. They stay in the domain, and may be infinite.

        Args:
            level: The coverage aimed at.
            method: "profile" inverts the likelihood-ratio test, and works at edges and limits.
                "wald" is the quickest: symmetric in the logarithm (the logit, in a range
                from 0 to 1), and NaN where there is no standard error. "bootstrap" gives the
                percentiles of `bootstrap`.
            key: A random key, for the bootstrap.
            replicates: The size of the bootstrap.

        Returns:
            `(lower, upper)` for each parameter, by name.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> lower, upper = fit.confint()["w1"]
            >>> bool(lower < fit.params["w1"] < upper)
            True
        """
        level = confidence_level(level)
        if method == "profile":
            return as_vectors(profile_limits(self, level))
        if method == "wald":
            return as_vectors(wald_limits(self, level))
        if method == "bootstrap":
            return self.bootstrap(key, replicates).confint(level)
        raise ValueError(f"method is {method!r}, but must be 'profile', 'wald' or 'bootstrap'")

    def bootstrap(self, key: Array | None, replicates: int = 2000) -> Bootstrap:
        """Draw new data of the same design from the fitted model, and fit each again.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            replicates: The number of new data sets, for each of the batch.

        Returns:
            A `Bootstrap`, with the estimates and the status of each replicate.

        Example:
            >>> import jax, hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> fit.bootstrap(jax.random.key(0), 200).params["w1"].shape
            (200,)
        """
        return Bootstrap.of(self, key, replicates)

    def _limits(self, fn: Callable[..., Array], level: float, *own: Any) -> Figures:
        return region_limits(self, lambda model: fn(model, *own), level)

    def _draws(self, count: int) -> Fitted:
        return drawn_models(self, count)

    def prediction_interval(
        self,
        fn: Callable[[Fitted], Law],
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

        Returns:
            A `Prediction`: the fitted law's mean, and limits for one observation.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> float(fit.prediction_interval(lambda model: model.first_success()).lower)  # years
            1.0
        """
        key = jax.random.key(0) if key is None else key
        return predict_draws(self, fn, confidence_level(level), key, static_size("draws", draws, 1))

    def model_for(self, labels: Collection[Hashable]) -> Fitted:
        """The fitted model of each row's group, as a batch with a member for each row.

        Args:
            labels: A label of this fit for each row, such as a column of a frame. A fit of a file
                has text for labels, and a number then finds the label that spells it.

        Returns:
            A batch of models, of the length of `labels`.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention())
            >>> fit.model_for(["high_end", "regular", "regular"]).after([0, 0, 9]).batch_shape
            (3,)
        """
        if self.labels is None or len(self.batch_shape) != 1:
            raise ValueError("model_for needs a fit with one axis of labelled data sets")
        places = places_of(labels, self.labels)
        picked = lambda xp, model: jax.tree.map(lambda leaf: xp.asarray(leaf)[places], model)
        return hosted(picked)(self.model)

    def _columns(self) -> dict[str, np.ndarray]:
        return _report.columns(self)

    def __repr__(self) -> str:
        return _report.one_line(self)

    def __str__(self) -> str:
        return repr(self) if is_abstract(self) else as_text(_report.unchecked(self))

    def _parts(self) -> Parts:
        return _report.parts(self)


def fit_with(solution: Solution) -> Fit:
    """The fit that holds this solution."""
    data, fixed, estimate, problem = solution
    return Fit._make(data=data, fixed=fixed, _estimate=estimate, _problem=problem)
