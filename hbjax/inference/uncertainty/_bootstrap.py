"""The parametric bootstrap: simulate, summarise and fit, a block at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_abstract, static_size
from hbjax._core.text import Parts, Reported
from hbjax._core.types import Pair, Params
from hbjax._likelihoods import Estimate
from hbjax._numerics.derivatives import no_derivative
from hbjax._numerics.random import key_of, seeds_for
from hbjax._parametric import as_type
from hbjax._results import percentiles, quantile_table
from hbjax._runtime import hosted, over_datasets
from hbjax._solver import Status, describe_counts, status_counts
from hbjax.data import Form, form_of
from hbjax.designs import redraw_of
from hbjax.inference._estimate import estimate_block
from hbjax.inference._point_fit import PointFit, solution_of
from hbjax.models import Model, as_vectors, entry_names

# From the first fit's problem, a block of data sets and the estimates of each fit, to numbers.
Statistic = Callable[..., Array]


def _replicate_block(settings: tuple, data: Form, extras: tuple) -> tuple[list[Estimate], Any]:
    plan, problems, statistic = settings
    model, constraints, seeds = extras
    draw = lambda seed, *old: plan.draw(plan.size, key_of(*seed), *old)
    fresh = jax.vmap(draw)(seeds, model, data)
    found = list(map(estimate_block, problems, itertools.repeat(fresh), constraints))
    if statistic is None:
        return found, None
    return found, statistic(problems[0], fresh, *found)


def refit(
    key: Array | None,
    replicates: int,
    model: Model,
    *fits: PointFit,
    statistic: Statistic | None = None,
) -> tuple[list[Estimate], Any]:
    """Repeat each of `fits` on data drawn from `model`. The replicates are a new first axis."""
    if key is None:
        raise TypeError("simulation needs a random key: pass key=jax.random.key(0)")
    data = form_of(fits[0].data)
    count = static_size("replicates", replicates, 1)
    shape = np.broadcast_shapes(model.batch_shape, *(fit.batch_shape for fit in fits))
    plan = redraw_of(model, data)
    problems = tuple(solution_of(fit).problem for fit in fits)
    seeds = seeds_for(key, (count, *shape))
    extras = as_type(model, data.dtype), [fit.fixed for fit in fits], seeds
    rows = lambda part: max(plan.rows(part), *(p.rows(part) for p in problems))
    frozen = jax.lax.stop_gradient((data, extras))
    return over_datasets(_replicate_block, (plan, problems, statistic), rows, *frozen)


class BootstrapLimits(dict[str, Pair]):
    """Limits by name, with the `bootstrap` that they come from."""

    bootstrap: Bootstrap

    def __repr__(self) -> str:
        return f"{super().__repr__()} from {self.bootstrap!r}"


class Bootstrap(Reported):
    """Fits to data drawn from a fitted model. The replicates are on the first axis.

    Attributes:
        params: The estimates by name. A replicate at a limit has that limit's 0 or infinity.
        status: The `Status` of each replicate.

    Example:
        >>> import jax, hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
        >>> sum(fit.bootstrap(jax.random.key(0), 200).counts.values())
        200
    """

    _leaves = ("params", "status")
    params: Params
    status: Array

    @classmethod
    def of(cls, fit: PointFit, key: Array | None, replicates: int) -> Bootstrap:
        """Draw new data from a fit's model, and fit each replicate, as `fit.bootstrap` does.

        Args:
            fit: The result of `hb.fit`.
            key: A random key.
            replicates: The number of new data sets for each of the fit's own.

        Returns:
            The estimates and the status of each replicate.

        Example:
            >>> import jax, hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> Bootstrap.of(fit, jax.random.key(0), 200).status.shape
            (200,)
        """
        message = "a bootstrap has no derivative; the profile and the Wald limits do"
        (found,), _ = refit(key, replicates, no_derivative(fit.model, message), fit)
        solution = solution_of(fit)
        values = hosted(solution.reported)(found)
        params = as_vectors(dict(zip(solution.names, values, strict=True)))
        return cls._make(params=params, status=found.status)

    @property
    def counts(self) -> dict[Status, int]:
        """How many replicates ended with each status, over the whole batch."""
        return status_counts(self.status)

    def confint(self, level: float = 0.95) -> dict[str, Pair]:
        """Percentile limits for the parameters.

        Replicates at a limit count; those without an estimate do not.

        Args:
            level: The coverage aimed at, such as 0.95.

        Returns:
            `(lower, upper)` for each parameter, by name.

        Example:
            >>> import jax, hbjax as hb
            >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
            >>> lower, upper = fit.bootstrap(jax.random.key(0), 200).confint()["w1"]
            >>> bool(lower < fit.params["w1"] < upper)
            True
        """
        level = confidence_level(level)
        limits = BootstrapLimits({name: percentiles(v, level) for name, v in self.params.items()})
        limits.bootstrap = self
        return limits

    def _parts(self) -> Parts:
        # A replicate at a limit has an infinite weight, which no quantile could show.
        finite = lambda values: np.where(np.isinf(values), np.nan, values).ravel()
        estimates: dict[str, np.ndarray] = {}
        for name, values in self.params.items():
            is_vector = values.ndim > self.status.ndim
            entries = entry_names(name, values.shape[-1]) if is_vector else (name,)
            columns = np.asarray(values).reshape(-1, len(entries)).T
            estimates.update(zip(entries, map(finite, columns), strict=True))
        title = f"{len(self.status):,} replicates of each data set: {describe_counts(self.status)}"
        return [title, quantile_table("of all finite estimates", estimates)]

    def __repr__(self) -> str:
        if is_abstract(self):
            return "Bootstrap(...)"
        return f"Bootstrap({len(self.status):,} replicates: {describe_counts(self.status)})"


jax.tree_util.register_pytree_node(
    cast(type, BootstrapLimits),
    lambda limits: (list(limits.values()), tuple(limits)),
    lambda names, pairs: dict(zip(names, pairs, strict=True)),
)
