"""The test of Huillet and Möhle: is the estimate too far from a given model?"""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import common_shape, is_traced
from hbjax.hypothesis._base import Alternative, Outcome, one_of, simulated_pvalue
from hbjax.inference import Fit, fisher_information
from hbjax.inference._bootstrap import refit
from hbjax.inference._estimate import limit_values
from hbjax.laws import Normal, SquaredNorm
from hbjax.models import Model


def _null_covariance(fit: Fit, null_model: Model) -> Array:
    """The covariance of the estimates under the null, from the directions that are free."""
    axes = dict(zip(fit._names, np.eye(len(fit._names)), strict=True))
    if "w" in fit.fixed:
        axes["w1"] = axes["w1"] - axes.pop("w2")
    free = np.stack([axis for name, axis in axes.items() if name not in fit.fixed], axis=1)
    information = fisher_information(null_model, fit.data)
    used = np.outer(free.any(axis=1), free.any(axis=1))
    information = jnp.where(jnp.broadcast_to(used, information.shape), information, 0.0)
    if not is_traced(information) and jnp.isinf(information).any():
        raise ValueError(
            "at w2 = 0 the estimate is not asymptotically normal; use method='monte_carlo'"
        )
    free = free.astype(information.dtype)
    inverse = jnp.linalg.inv(jnp.einsum("pi,...pq,qj->...ij", free, information, free))
    return jnp.einsum("pi,...ij,qj->...pq", free, inverse, free)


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
    """
    one_of("method", method, "asymptotic", "monte_carlo")
    one_of("alternative", alternative, "two-sided", "greater", "less")
    if not isinstance(null_model, fit._problem.model):
        raise TypeError(f"null_model must be a {fit._problem.model.__name__}, as the fit is")
    free = [name for name in fit._names if name not in fit.fixed]
    names = free if parameter is None else [one_of("parameter", parameter, *free)]
    if not names or (alternative != "two-sided" and len(names) > 1):
        raise ValueError(
            f"this test needs {'one' if names else 'a free'} parameter; the free ones are {free}"
        )
    for name, value in fit.fixed.items():
        if not is_traced(value, null_model) and not np.allclose(getattr(null_model, name), value):
            raise ValueError(f"null_model has another {name} than the one that the fit holds fixed")
    shape = common_shape(fit=fit.batch_shape, null_model=null_model.batch_shape)
    sign = -1 if alternative == "less" else 1

    def distance(values: Any) -> Array:
        estimates = dict(zip(fit._names, values, strict=True))
        parts = [
            (
                estimates[n],
                getattr(null_model, n),
                jnp.zeros(shape, fit.loglik.dtype),
                jnp.asarray(fit.data.size),
            )
            for n in names
        ]
        gaps = jnp.stack(
            [
                (a - b) * jnp.sqrt(size)
                for a, b, _, size in (jnp.broadcast_arrays(*part) for part in parts)
            ]
        )
        length = jnp.where(jnp.isinf(gaps).any(axis=0), np.inf, jnp.linalg.norm(gaps, axis=0))
        return length if alternative == "two-sided" else gaps[0]

    observed = distance(fit.params.values())
    if method == "monte_carlo":
        (found,), _ = refit(key, replicates, null_model, fit)
        simulated = distance(limit_values(jnp, found.status, found.parameters, fit._free))
        return Outcome(observed, simulated_pvalue(sign * observed, sign * simulated))
    if len(names) > 2:
        raise ValueError(
            "the asymptotic test takes two parameters at most; use method='monte_carlo'"
        )
    kept = np.array([fit._names.index(name) for name in names])
    covariance = _null_covariance(fit, null_model)[..., kept[:, None], kept]
    covariance *= jnp.broadcast_to(fit.data.size, covariance.shape[:-2])[..., None, None]
    spread = jnp.maximum(jnp.linalg.eigvalsh(covariance), 0)
    if alternative != "two-sided":
        return Outcome(
            observed, Normal._of(loc=0.0, scale=jnp.sqrt(spread[..., 0])).sf(sign * observed)
        )
    law = SquaredNorm._of(first=spread[..., -1], second=spread[..., 0] * (len(names) - 1))
    return Outcome(observed, law.sf(observed**2))
