"""The test of Huillet and Möhle: is the estimate too far from a given model?"""

from __future__ import annotations

from collections.abc import Iterable
from types import ModuleType
from typing import Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, is_traced
from hbjax._core.types import Pair
from hbjax._numerics.derivatives import no_derivative
from hbjax._parametric import assemble
from hbjax._runtime import Cost, elementwise, for_each, hosted
from hbjax.hypothesis._base import Alternative, one_of, simulated_critical_value, simulated_pvalue
from hbjax.inference import Fit, Outcome, fisher_information, refit, solution_of
from hbjax.laws import ContinuousLaw, Normal, SquaredNorm, quick_sf
from hbjax.models import Model


def _spectrum(free: Array, kept: Array, information: Array, size: Array) -> Array:
    """The eigenvalues of the `kept` part of size times the inverse in the `free` directions."""
    used = free.any(axis=1)
    information = jnp.where(used[:, None] & used[None], information, 0.0)
    covariance = _sandwich(kept, jnp.linalg.inv(_sandwich(free.T, information)))
    return size * jnp.maximum(jnp.linalg.eigvalsh(covariance), 0)


def _null_variances(fit: Fit, null_model: Model, names: list[str]) -> Array:
    """The eigenvalues of n times the covariance of these estimates under the null."""
    information = fisher_information(null_model, fit.data)
    # The columns of `free` are the directions in which the fit could move the parameters.
    axes = dict(
        zip(
            solution_of(fit).names,
            np.eye(len(solution_of(fit).names), dtype=information.dtype),
            strict=True,
        )
    )
    if solution_of(fit).total is not None:
        axes["w1"] = axes["w1"] - axes.pop("w2")
    free = np.stack([axis for name, axis in axes.items() if name not in fit.fixed], axis=1)
    used = np.outer(free.any(axis=1), free.any(axis=1))
    if not is_traced(information) and (np.isinf(np.asarray(information)) & used).any():
        raise ValueError("at w2 = 0 the law is not asymptotically normal; use method='monte_carlo'")
    kept = free[[solution_of(fit).names.index(name) for name in names]]
    size = fit.data.size
    return for_each(_spectrum, (), free, kept, information, size, cores=(2, 2, 2), cost=Cost(16))


def _sandwich(outer: Array, inner: Array) -> Array:
    return jnp.einsum("pi,...ij,qj->...pq", outer, inner, outer, precision="highest")


def _tested(
    fit: Fit, null_model: Model, method: str, alternative: str, parameter: str | None
) -> list[str]:
    """The names of the parameters that the distance is taken over, after checking the request."""
    one_of("method", method, "asymptotic", "monte_carlo")
    one_of("alternative", alternative, "two-sided", "greater", "less")
    if not isinstance(null_model, solution_of(fit).model_type):
        raise TypeError(
            f"null_model must be a {solution_of(fit).model_type.__name__}, as the fit is"
        )
    free = list(solution_of(fit).free)
    names = free if parameter is None else [one_of("parameter", parameter, *free)]
    if not names or (alternative != "two-sided" and len(names) > 1):
        wanted = "one" if names else "a free"
        raise ValueError(f"this test needs {wanted} parameter; the free ones are {free}")
    for name, value in fit.fixed.items():
        if not is_traced(value, null_model) and not np.allclose(getattr(null_model, name), value):
            raise ValueError(f"null_model has another {name} than the one that the fit holds fixed")
    return names


def _distance(
    fit: Fit, null_model: Model, names: list[str], signed: bool, values: Iterable[Array]
) -> Array:
    """sqrt(n) times the distance of the estimates `values` from the null."""
    shape = common_shape(fit=fit.batch_shape, null_model=null_model.batch_shape)
    estimates = dict(zip(solution_of(fit).names, values, strict=True))
    pairs = [(estimates[name], getattr(null_model, name)) for name in names]

    def distance(xp: ModuleType, pairs: list[Pair], size: Array) -> Array:
        size = xp.broadcast_to(size, shape)
        parts = (xp.broadcast_arrays(*pair, size) for pair in pairs)
        gaps = xp.stack([(found - null) * xp.sqrt(n) for found, null, n in parts])
        length = xp.where(xp.isinf(gaps).any(axis=0), np.inf, xp.linalg.norm(gaps, axis=0))
        return gaps[0] if signed else length

    return hosted(distance)(pairs, fit.data.size)


def _simulated(
    fit: Fit, null_model: Model, names: list[str], signed: bool, key: Array | None, replicates: int
) -> Array:
    (found,), _ = refit(key, replicates, null_model, fit)
    values = hosted(solution_of(fit).reported)(found)
    return _distance(fit, null_model, names, signed, values)


def _limit_law(fit: Fit, null_model: Model, names: list[str], signed: bool) -> ContinuousLaw:
    """The asymptotic law of the signed statistic, or of the square of the other."""
    if len(names) > 2:
        raise ValueError("this test takes two parameters at most; use method='monte_carlo'")
    spread = _null_variances(fit, null_model, names)
    if signed:
        return assemble(Normal, loc=0.0, scale=hosted(lambda xp, x: xp.sqrt(x[..., 0]))(spread))
    ends = lambda _, x: {"first": x[..., -1], "second": x[..., 0] * (len(names) - 1)}
    return assemble(SquaredNorm, **hosted(ends)(spread))


def distance_test(
    fit: Fit,
    null_model: Model,
    *,
    method: Literal["asymptotic", "monte_carlo"] = "asymptotic",
    alternative: Alternative = "two-sided",
    parameter: str | None = None,
    key: Array | None = None,
    replicates: int = 2000,
) -> Outcome:
    """Test that the data come from `null_model`, by sqrt(n) times the distance of the estimate.

    An estimate at infinity is infinitely far away. The asymptotic test then rejects, whereas
    the Monte Carlo test knows how often that happens under the null.

    Args:
        fit: The fit; n is its `data.size`.
        null_model: The hypothesis. It must agree with what the fit holds fixed.
        method: "asymptotic" refers the squared statistic to `laws.SquaredNorm`, with the inverse
            Fisher information of one observation; it takes up to two free parameters.
        alternative: "greater" or "less" test the signed difference of one `parameter`.
        parameter: Use this parameter alone.
        key: A random key, for "monte_carlo".
        replicates: The number of data sets that "monte_carlo" draws.

    Returns:
        An `Outcome`, whose statistic is sqrt(n) times the distance.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["regular"])
        >>> bool(hb.hypothesis.distance_test(fit, hb.HarmonicTrials(0.7, 1.2)).pvalue > 0.05)
        True
    """
    names = _tested(fit, null_model, method, alternative, parameter)
    signed = alternative != "two-sided"
    turned = hosted(lambda _, x: -x if alternative == "less" else x)
    observed = _distance(fit, null_model, names, signed, solution_of(fit).entries.values())
    if method == "monte_carlo":
        simulated = _simulated(fit, null_model, names, signed, key, replicates)
        return Outcome(observed, simulated_pvalue(turned(observed), turned(simulated)))
    law = _limit_law(fit, null_model, names, signed)
    if signed:
        return Outcome(observed, law.sf(turned(observed)))
    squared = elementwise(lambda _, x: x**2, observed)
    return Outcome(observed, quick_sf(cast(SquaredNorm, law), squared))


def distance_critical_value(
    fit: Fit,
    null_model: Model,
    significance: float = 0.05,
    *,
    method: Literal["asymptotic", "monte_carlo"] = "asymptotic",
    alternative: Alternative = "two-sided",
    parameter: str | None = None,
    key: Array | None = None,
    replicates: int = 2000,
) -> Array:
    """The distance c_n of the estimate from `null_model` past which `distance_test` rejects.

    The test's statistic is sqrt(n) times a distance, so its own critical value is sqrt(n) c_n.
    For "less", c_n is negative, and the test rejects below it.

    Args:
        fit: A fit of the design in question. Its estimates are not used.
        null_model: The hypothesis.
        significance: The chance of rejecting a true hypothesis.
        method: "asymptotic" or "monte_carlo", as the test will use.
        alternative: "two-sided"; or "greater" or "less", for the signed difference of one
            `parameter`.
        parameter: Use this parameter alone.
        key: A random key, for "monte_carlo".
        replicates: The number of data sets that "monte_carlo" draws.

    Returns:
        c_n, of the batch's shape.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["regular"])
        >>> round(float(distance_critical_value(fit, hb.HarmonicTrials(0.7, 1.2))), 2)
        0.33
    """
    if not 0 < significance < 1:
        raise ValueError(f"significance is {significance}, but must be between 0 and 1, as 0.05 is")
    names = _tested(fit, null_model, method, alternative, parameter)
    signed = alternative != "two-sided"
    sign = -1 if alternative == "less" else 1
    if method == "monte_carlo":
        null_model = no_derivative(null_model, "a simulated critical value has no derivative")
        simulated = _simulated(fit, null_model, names, signed, key, replicates)
        critical = lambda xp, x: simulated_critical_value(xp, sign * x, significance)
        statistic = hosted(critical)(simulated)
    else:
        quantile = _limit_law(fit, null_model, names, signed).isf(significance)
        statistic = quantile if signed else elementwise(lambda xp, x: xp.sqrt(x), quantile)
    return elementwise(lambda xp, x, size: sign * x / xp.sqrt(size), statistic, fit.data.size)
