"""Goodness of fit, by the parametric bootstrap."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax.data import Abundances
from hbjax.data._life_table import LifeTable
from hbjax.hypothesis._base import Outcome, simulated_pvalue
from hbjax.inference import Fit
from hbjax.inference._bootstrap import refit
from hbjax.inference._hazard_family import HazardFamily, log_hazards
from hbjax.inference._likelihood import evaluate
from hbjax.models._partitions import expected_spectrum
from hbjax.special._elementary import log_remainder

_CLASSES = 48


def _deviance(expected: Array, surplus: Array) -> Array:
    """Twice the sum of O log(O / E) - (O - E), given the surplus O - E."""
    observed = expected + surplus
    seen = observed > 1e-4 * expected
    terms = observed * log_remainder(jnp.where(seen, -surplus / jnp.where(seen, observed, 1), 0))
    return 2 * jnp.sum(jnp.where(expected > 0, jnp.where(seen, terms, expected), 0 * expected))


def _in_classes(classes: Array, values: Array) -> Array:
    slots = jnp.clip(classes, 0, _CLASSES - 1).astype(np.int32)
    return jnp.zeros(_CLASSES, values.dtype).at[slots].add(values)


def _hazard_deviance(model: Any, data: Any) -> Array:
    index, successes, failures = HazardFamily().statistics(model._names, data)
    hazard, survival = map(jnp.exp, log_hazards(model, index))
    trials = successes + failures
    columns = [trials * hazard, trials * survival, successes * survival - failures * hazard]
    if not isinstance(data, LifeTable):
        # The wide classes end where panels of the grid do, so their totals are true counts.
        far = 20 + jnp.floor(jnp.log(jnp.maximum(index, 32) / 32) / 2)
        classes = jnp.where(index < 16, index, jnp.where(index < 32, 12 + index // 4, far))
        columns = [_in_classes(classes, column) for column in columns]
    return _deviance(columns[0], columns[2]) + _deviance(columns[1], -columns[2])


def _spectrum_deviance(model: Any, data: Abundances) -> Array:
    def classes(size: Array) -> Array:
        return jnp.where(size <= 8, size, 6 + jnp.floor(jnp.log2(size - 0.5)))

    sizes = jnp.arange(1, data._extent + 1, dtype=data._dtype)

    def spectrum(n: Array) -> Array:
        return jax.vmap(lambda size: expected_spectrum(model, n, size))(sizes)

    expected = _in_classes(classes(sizes), jax.lax.map(spectrum, data._draws).sum(axis=0))
    observed = _in_classes(classes(jnp.maximum(data._abundance, 1)).ravel(), data._species.ravel())
    return _deviance(expected, observed - expected)


def _observed(_: object, model: Any, data: Any) -> Array:
    return (_spectrum_deviance if isinstance(data, Abundances) else _hazard_deviance)(model, data)


def goodness_of_fit(fit: Fit, *, key: Array, replicates: int = 1000) -> Outcome:
    """Test the fitted model by the deviance of counts in classes, refitting each replicate.

    The classes are the periods of a table. For other waiting times, sequences and walks they are
    the first 16 trials and then wider ranges; for a spectrum, the abundances 1 to 8 and then
    doublings.
    """
    spectrum = isinstance(fit.data, Abundances)
    if not (spectrum or isinstance(fit._problem.family, HazardFamily)):
        raise TypeError("goodness_of_fit tests SpeciesSampling on Abundances, not on Sequences")
    statistic: Any = _spectrum_deviance if spectrum else _hazard_deviance
    simulated = refit(key, replicates, fit.model, fit, statistic=statistic)[1]
    observed = evaluate(_observed, fit.model, fit.data)
    return Outcome(observed, simulated_pvalue(observed, simulated))
