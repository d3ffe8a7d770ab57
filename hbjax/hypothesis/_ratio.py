"""Likelihood-ratio tests."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc

from hbjax._checks import is_traced
from hbjax.data import Data
from hbjax.hypothesis._base import Outcome, one_of, simulated_pvalue
from hbjax.inference import Fit, Status
from hbjax.inference._bootstrap import refit
from hbjax.inference._estimate import Estimate, Problem, estimate
from hbjax.inference._gain import HARMONIC, gain, gain_in_block, gain_over_pool
from hbjax.inference._rounding import resolution, value_noise
from hbjax.models import HarmonicTrials
from hbjax.special._elementary import is_double, log_remainder, polynomial

_EDGES = {"w2": (0.0,), "alpha": (0.0, 1.0), "w": (np.inf,)}
# From here on a tail is Temme's expansion. JAX's own loses a digit for each tenfold in the degrees.
_MANY_DEGREES = 2000


def _many_degrees_sf(a: Array, x: Array) -> Array:
    """The upper incomplete gamma ratio for large a, by Temme's (1979) uniform expansion."""
    excess = (x - a) / a
    eta = jnp.sign(excess) * jnp.sqrt(2 * log_remainder(jnp.where(excess == 0, 1.0, excess)))
    near = jnp.abs(eta) < 0.1
    apart = 1 / jnp.where(near, 1.0, excess) - 1 / jnp.where(near, 1.0, eta)
    first = jnp.where(near, polynomial([-1 / 3, 1 / 12, -2 / 135, 1 / 864], eta), apart)
    density = jnp.exp(-a * eta**2 / 2) / jnp.sqrt(2 * np.pi * a)
    return lax.erfc(eta * jnp.sqrt(a / 2)) / 2 + density * first


@jax.jit
def _chi_squared_sf(statistic: Array, degrees: Any) -> Array:
    statistic, degrees = jnp.broadcast_arrays(statistic, jnp.asarray(degrees, statistic.dtype))
    a, x = jnp.maximum(degrees, 1) / 2, jnp.where(statistic == 0, 1.0, statistic / 2)
    tail = gammaincc(a, x)
    if not is_double(tail):
        tail = jnp.where(degrees > _MANY_DEGREES, _many_degrees_sf(a, x), tail)
    tail = jnp.where(degrees > 0, tail, 0 * statistic.clip(0, 1))
    return jnp.where(statistic == np.inf, 0.0, jnp.where(statistic == 0, 1.0, tail))


def _statistic(gained: Array, loglik: Array) -> Array:
    """Twice the gain, which is 0 where two fits agree to rounding."""
    least = jnp.broadcast_to(resolution(4 * value_noise(loglik)), gained.shape)
    return jnp.where(gained <= least, 0.0, 2 * gained)


def _replicate_statistic(problem: Problem, data: Data, wide: Estimate, narrow: Estimate) -> Array:
    return _statistic(gain_in_block(problem, data, wide, narrow), wide.loglik)


def _gain_over(full: Any, restricted: Any) -> Array:
    """The gain, which is infinite where the restricted fit's fixed values rule the data out."""
    gained = gain(full, restricted)
    if not isinstance(restricted, Fit):
        return gained
    parts = (
        restricted.status == Status.BAD_DATA,
        ~jnp.isnan(restricted.data.size),
        ~jnp.isnan(full.loglik),
    )
    ruled_out = functools.reduce(
        jnp.logical_and, (jnp.broadcast_to(x, gained.shape) for x in parts)
    )
    return jnp.where(ruled_out, np.inf, gained)


def _on_edge(full: Fit, restricted: Fit) -> Any:
    """Whether the restriction puts a parameter on an edge of its domain."""
    held: dict[str, Any] = dict(restricted.fixed)
    if restricted._problem.model is not full._problem.model:
        if restricted._problem.model is not HarmonicTrials:
            raise ValueError("the two models are not nested; `compare` ranks such fits")
        held[full._names[2]] = HARMONIC[full._names[2]]
    for name, value in full.fixed.items():
        implied = name == "w" and held.keys() >= {"w1", "w2"}
        other: Any = (
            np.add(held["w1"], held["w2"]) if implied and not is_traced(held) else held.get(name)
        )
        if (other is None and not implied) or not (
            is_traced(value, held) or np.allclose(value, other)
        ):
            raise ValueError(
                f"the fits are not nested: the full one fixes {name}, and the restricted one "
                "does not alike"
            )
    edge = jnp.zeros(restricted.batch_shape, bool)
    for name in held.keys() - full.fixed.keys():
        for end in _EDGES.get(name, ()):
            edge |= jnp.broadcast_to(held[name] == end, edge.shape)
    return edge


def likelihood_ratio_test(
    full: Any,
    restricted: Any,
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
        restricted: One with more `fixed`, or `HarmonicTrials` within a wider model.
        method: "bootstrap" draws the null law from the restricted model.
        key: A random key, for the bootstrap.
        replicates: The size of the bootstrap.

    Example:
        >>> import hbjax as hb
        >>> data = hb.datasets.conception()["nonsmoker"]
        >>> constant = hb.fit(hb.HarmonicTrials, data, fixed={"w": np.inf})
        >>> bool(likelihood_ratio_test(hb.fit(hb.HarmonicTrials, data), constant).pvalue < 1e-6)
        True
    """
    one_of("method", method, "asymptotic", "bootstrap")
    sizes = full._size, restricted._size
    if not is_traced(sizes) and not np.allclose(*sizes, equal_nan=True):
        raise ValueError(
            "the two fits are of different data; homogeneity_test compares groups with their pool"
        )
    degrees = full.n_params - restricted.n_params
    if degrees < 1:
        raise ValueError(
            f"full has {full.n_params} free parameters and restricted {restricted.n_params}; "
            "the first needs more"
        )
    plain = isinstance(full, Fit) and isinstance(restricted, Fit)
    edge = _on_edge(full, restricted) if plain else False
    statistic = _statistic(_gain_over(full, restricted), full.loglik)
    if method == "bootstrap":
        if not plain:
            raise TypeError("the bootstrap takes two results of fit, not regressions")
        fits, model = (full, restricted), restricted.model
        simulated = refit(key, replicates, model, *fits, statistic=_replicate_statistic)[1]
        return Outcome(statistic, simulated_pvalue(statistic, simulated))
    constant = plain and "w" in restricted.fixed and not is_traced(restricted.fixed)
    if constant and np.any(restricted.fixed["w"] == np.inf) and full._names[2:] and full._free[2]:
        raise ValueError(
            f"{full._names[2]} has no meaning at a constant rate, so the law is not "
            "chi-squared; use method='bootstrap'"
        )
    tail = _chi_squared_sf(statistic, degrees)
    share = jnp.broadcast_to(edge, tail.shape).astype(tail.dtype) / 2
    return Outcome(statistic, tail + share * (_chi_squared_sf(statistic, degrees - 1) - tail))


def homogeneity_test(fit: Fit, axis: int = -1) -> Outcome:
    """Test that the data sets along a batch axis share their parameters. Empty ones are left out.

    Example:
        >>> import hbjax as hb
        >>> separate = hb.fit(hb.HarmonicTrials, hb.datasets.conception())
        >>> bool(homogeneity_test(separate).pvalue < 0.01)
        True
    """
    if any(np.ndim(value) for value in fit.fixed.values()):
        raise ValueError("groups that share parameters need one value of each fixed parameter")
    pooled = estimate(fit._problem, fit.data.pool(axis).with_labels(None), fit.fixed)
    present = fit.status != Status.NO_DATA
    statistic = _statistic(gain_over_pool(fit, pooled, present, axis), pooled.loglik)
    return Outcome(
        statistic, _chi_squared_sf(statistic, (present.sum(axis=axis) - 1) * fit.n_params)
    )
