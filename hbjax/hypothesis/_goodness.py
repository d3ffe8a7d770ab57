"""Goodness of fit, by the parametric bootstrap."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax.data import Abundances
from hbjax.data._life_table import LifeTable
from hbjax.hypothesis._base import Outcome, simulated_pvalue
from hbjax.inference import Fit
from hbjax.inference._bootstrap import refit
from hbjax.inference._estimate import Estimate, Problem
from hbjax.inference._hazard_family import HazardFamily
from hbjax.inference._likelihood import evaluate
from hbjax.models._partitions import log_expected_spectrum
from hbjax.special._elementary import log, log_remainder, log_sum, times_log

_CLASSES = 48


def _deviance(observed: Array, log_expected: Array, surplus: Array) -> Array:
    """Twice the sum of O log(O / E) - (O - E), given the surplus O - E with all its digits."""
    near = jnp.abs(surplus) < observed / 2
    close = observed * log_remainder(jnp.where(near, -surplus / jnp.where(near, observed, 1), 0))
    apart = times_log(observed, log(observed)) - times_log(observed, log_expected) - surplus
    return 2 * jnp.sum(jnp.where(near, close, apart))


def _slots(classes: Array) -> Array:
    return jnp.clip(classes, 0, _CLASSES - 1).astype(np.int32)


def _log_in_classes(classes: Array, logs: Array, weights: Array) -> Array:
    """The logarithm of the total of weights exp(logs) in each class. It does not underflow."""
    logs = jnp.where(weights == 0, -np.inf, logs)
    top = jnp.full(_CLASSES, -np.inf, logs.dtype).at[_slots(classes)].max(lax.stop_gradient(logs))
    top = jnp.where(top == -np.inf, 0.0, top)
    totals = _in_classes(classes, weights * jnp.exp(logs - top[_slots(classes)]))
    return top + log(jnp.maximum(totals, 0))


def _in_classes(classes: Array, values: Array) -> Array:
    return jnp.zeros(_CLASSES, values.dtype).at[_slots(classes)].add(values)


def _hazard_deviance(model: Any, data: Any) -> Array:
    index, successes, failures = HazardFamily().statistics(model._names, data)
    logs, trials = model._log_chances(index), successes + failures
    surplus = successes * jnp.exp(logs[1]) - failures * jnp.exp(logs[0])
    if isinstance(data, LifeTable):
        expected = [log(trials) + chance for chance in logs]
    else:
        # The wide classes end where panels of the grid do, so their totals are true counts.
        grid = data._grid(fine="power" in model._names)
        origin = grid.head / math.e**2 if grid.panels and grid.head > 32 else 32
        far = 20 + jnp.floor(jnp.log(jnp.maximum(index, 32) / origin) / 2)
        classes = jnp.where(index < 16, index, jnp.where(index < 32, 12 + index // 4, far))
        successes, failures, surplus = (
            _in_classes(classes, x) for x in (successes, failures, surplus)
        )
        expected = [_log_in_classes(classes, chance, trials) for chance in logs]
    # Interpolation leaves rounding errors in classes that are empty.
    successes, failures = (
        jnp.where(chance == -np.inf, 0.0, jnp.maximum(count, 0))
        for count, chance in zip((successes, failures), expected, strict=True)
    )
    return _deviance(successes, expected[0], surplus) + _deviance(failures, expected[1], -surplus)


def _spectrum_deviance(model: Any, data: Abundances) -> Array:
    def classes(size: Array) -> Array:
        return jnp.where(size <= 8, size, 6 + jnp.floor(jnp.log2(size - 0.5)))

    sizes = jnp.arange(1, data._extent + 1, dtype=data._dtype)

    def spectrum(n: Array) -> Array:
        logs = jax.vmap(lambda size: log_expected_spectrum(model, n, size))(sizes)
        return _log_in_classes(classes(sizes), logs, jnp.ones_like(logs))

    expected = log_sum(lax.map(spectrum, data._draws))
    observed = _in_classes(classes(jnp.maximum(data._abundance, 1)).ravel(), data._species.ravel())
    return _deviance(observed, expected, observed - jnp.exp(expected))


def _observed(_: object, model: Any, data: Any) -> Array:
    return (_spectrum_deviance if isinstance(data, Abundances) else _hazard_deviance)(model, data)


def _of_replicates(problem: Problem, data: Any, found: Estimate) -> Array:
    return jax.vmap(functools.partial(_observed, None))(problem.model_of(found), data)


def goodness_of_fit(fit: Fit, *, key: Array, replicates: int = 1000) -> Outcome:
    """Test the fitted model by the deviance of counts in classes, refitting each replicate.

    The classes are the periods of a table. For other waiting times, sequences and walks they are
    the first 16 trials and then wider ranges; for a spectrum, the abundances 1 to 8 and then
    doublings.
    """
    spectrum = isinstance(fit.data, Abundances)
    if not (spectrum or isinstance(fit._problem.family, HazardFamily)):
        raise TypeError("goodness_of_fit tests SpeciesSampling on Abundances, not on Sequences")
    simulated = refit(key, replicates, fit.model, fit, statistic=_of_replicates)[1]
    observed = evaluate(_observed, fit.model, fit.data)
    return Outcome(observed, simulated_pvalue(observed, simulated))
