"""Likelihood-ratio tests."""

from __future__ import annotations

from types import ModuleType
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from hbjax._core.checks import is_traced
from hbjax._core.types import Values
from hbjax._likelihoods import Estimate
from hbjax._numerics.elementary import is_double, log_remainder, polynomial
from hbjax._runtime import Cost, elementwise, for_each, hosted, on_host
from hbjax._solver import Status, resolution, value_noise
from hbjax.data import Form
from hbjax.hypothesis._base import one_of, simulated_pvalue
from hbjax.hypothesis._nesting import check_identified, on_edge
from hbjax.inference import (
    Fit,
    Maximised,
    Outcome,
    Problem,
    Regression,
    gain,
    gain_in_block,
    gain_over_pool,
    observations_of,
    refit,
)

# From here on a tail is Temme's expansion. JAX's own loses a digit for each tenfold in the degrees.
_MANY_DEGREES = 2000


def _many_degrees_sf(a: Array, x: Array) -> Array:
    """The upper incomplete gamma ratio for large a, by Temme's (1979) uniform expansion."""
    # Q(a, x) = erfc(eta sqrt(a / 2)) / 2 + exp(-a eta**2 / 2) c_0 / sqrt(2 pi a) + ..., where
    # eta**2 / 2 = u - log(1 + u) for u = x / a - 1, and c_0 = 1 / u - 1 / eta.
    excess = (x - a) / a
    eta = jnp.sign(excess) * jnp.sqrt(2 * log_remainder(jnp.where(excess == 0, 1.0, excess)))
    near = jnp.abs(eta) < 0.1
    apart = 1 / jnp.where(near, 1.0, excess) - 1 / jnp.where(near, 1.0, eta)
    first = jnp.where(near, polynomial([-1 / 3, 1 / 12, -2 / 135, 1 / 864], eta), apart)
    density = jnp.exp(-a * eta**2 / 2) / jnp.sqrt(2 * np.pi * a)
    return lax.erfc(eta * jnp.sqrt(a / 2)) / 2 + density * first


def _chi_squared_sf(statistic: Array, degrees: Array) -> Array:
    a = jnp.maximum(degrees, 1) / 2
    x = jnp.where(statistic == 0, 1.0, statistic / 2)
    tail = gammaincc(a, x)
    if not is_double(tail):
        tail = jnp.where(degrees > _MANY_DEGREES, _many_degrees_sf(a, x), tail)
    tail = jnp.where(degrees > 0, tail, 0 * statistic.clip(0, 1))
    return jnp.where(statistic == np.inf, 0.0, jnp.where(statistic == 0, 1.0, tail))


def _mixture_sf(statistic: Array, degrees: Array, edge: Array) -> Array:
    """Chi-squared; on an `edge`, an even mixture of that and the law with one degree less."""
    degrees = degrees.astype(statistic.dtype)
    both = jnp.stack([degrees, degrees - 1])
    tail, on_edge = jax.vmap(_chi_squared_sf, (None, 0))(statistic, both)
    return jnp.where(edge, tail + (on_edge - tail) / 2, tail)


def _outcome(statistic: Array, degrees: Values, edge: Values | np.bool_ = np.False_) -> Outcome:
    pvalue = for_each(_mixture_sf, (), None, statistic, degrees, edge, cost=Cost(64))
    return Outcome(statistic, pvalue)


@hosted
def _statistic(xp: ModuleType, gained: Array, loglik: Array) -> Array:
    """Twice the gain, which is 0 where two fits agree to rounding."""
    least = xp.broadcast_to(resolution(4 * value_noise(loglik)), gained.shape)
    return xp.where(gained <= least, 0.0, 2 * gained)


def _replicate_statistic(problem: Problem, data: Form, wide: Estimate, narrow: Estimate) -> Array:
    return _statistic(gain_in_block(problem, data, wide, narrow), wide.loglik)


def _gain_over(full: Maximised, restricted: Maximised) -> Array:
    """The gain, which is infinite where the restricted fit's fixed values rule the data out."""
    gained = gain(full, restricted)
    if not isinstance(restricted, Fit):
        return gained

    def ruled_out(xp: ModuleType, gained: Array, status: Array, size: Array, best: Array) -> Array:
        sound = ~xp.isnan(size) & ~xp.isnan(best)
        return xp.where(sound & (status == Status.BAD_DATA), np.inf, gained)

    return elementwise(ruled_out, gained, restricted.status, restricted.data.size, full.loglik)


def _degrees(full: Maximised, restricted: Maximised) -> int:
    sizes = observations_of(full), observations_of(restricted)
    if not is_traced(sizes) and not np.allclose(*sizes, equal_nan=True):
        raise ValueError("the fits are of different data; homogeneity_test compares groups")
    if full.n_params <= restricted.n_params:
        counts = f"full has {full.n_params} free parameters and restricted {restricted.n_params}"
        raise ValueError(f"{counts}; the first needs more")
    return full.n_params - restricted.n_params


def likelihood_ratio_test(
    full: Fit | Regression,
    restricted: Fit | Regression,
    *,
    method: Literal["asymptotic", "bootstrap"] = "asymptotic",
    key: Array | None = None,
    replicates: int = 2000,
) -> Outcome:
    """Test a restricted fit against a fuller one of the same data; either may be a regression.

    The statistic is twice the gain in log-likelihood. With d more parameters, its asymptotic law
    is chi-squared with d degrees. If the restriction is on an edge (w2 = 0, alpha = 0 or 1,
    w = inf), it is an even mixture of those with d - 1 and d degrees. That is conservative for
    two edges at once, and for w2 = 0 if the first trial is seen; the bootstrap is not.

    Args:
        full: The fit with more free parameters.
        restricted: One with more `fixed`, or of a model within a wider one. A custom model
            is first checked to reproduce the restricted fit's chances.
        method: "bootstrap" draws the null law from the restricted model.
        key: A random key, for the bootstrap.
        replicates: The size of the bootstrap.

    Returns:
        An `Outcome`, whose statistic is twice the gain.

    Example:
        >>> import hbjax as hb
        >>> data = hb.datasets.conception()["nonsmoker"]
        >>> constant = hb.fit(hb.HarmonicTrials, data, fixed={"w": np.inf})
        >>> bool(likelihood_ratio_test(hb.fit(hb.HarmonicTrials, data), constant).pvalue < 1e-6)
        True
    """
    one_of("method", method, "asymptotic", "bootstrap")
    degrees = _degrees(full, restricted)
    fits = (full, restricted) if isinstance(full, Fit) and isinstance(restricted, Fit) else None
    edge = on_edge(*fits, asymptotic=method == "asymptotic") if fits else np.False_
    statistic = _statistic(_gain_over(full, restricted), full.loglik)
    if method == "bootstrap":
        if not fits:
            raise TypeError("the bootstrap takes two results of fit, not regressions")
        simulated = refit(key, replicates, fits[1].model, *fits, statistic=_replicate_statistic)[1]
        return Outcome(statistic, simulated_pvalue(statistic, simulated))
    if fits:
        check_identified(*fits)
    return _outcome(statistic, np.asarray(degrees, np.int32), edge)


def homogeneity_test(fit: Fit, axis: int = -1) -> Outcome:
    """Test whether the data sets of a batch, such as the arms of a trial, share their parameters.

    It is the likelihood-ratio test of their separate fits against one fit to their pool. Empty data
    sets are left out.

    Args:
        fit: The fit of a batch.
        axis: The batch axis along which the data sets are compared.

    Returns:
        An `Outcome` without that axis.

    Example:
        >>> import hbjax as hb
        >>> separate = hb.fit(hb.HarmonicTrials, hb.datasets.conception())
        >>> bool(homogeneity_test(separate).pvalue < 0.01)
        True
    """
    if any(np.ndim(value) for value in fit.fixed.values()):
        raise ValueError("groups that share parameters need one value of each fixed parameter")
    statistic = _statistic(*gain_over_pool(fit, axis))
    groups = (on_host(fit.status) != Status.NO_DATA).sum(axis=axis, dtype=np.int32)
    return _outcome(statistic, (groups - 1) * fit.n_params)
