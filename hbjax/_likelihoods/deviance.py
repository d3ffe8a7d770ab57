"""The deviance of counts in classes, which measures how well a model fits."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Arrays
from hbjax._numerics.elementary import log, log_remainder, log_sum, times_log
from hbjax._numerics.grid import Grid
from hbjax.data import AbundanceForm, TableForm, TrialForm
from hbjax.models import SpeciesSampling, log_expected_spectrum

_CLASSES = 48


def _deviance(observed: Array, log_expected: Array, surplus: Array) -> Array:
    """Twice the sum of O log(O / E) - (O - E), given the surplus O - E with all its digits."""
    near = jnp.abs(surplus) < observed / 2
    close = observed * log_remainder(jnp.where(near, -surplus / jnp.where(near, observed, 1), 0))
    apart = times_log(observed, log(observed)) - times_log(observed, log_expected) - surplus
    return 2 * jnp.sum(jnp.where(near, close, apart))


def _slots(classes: Array) -> Array:
    return jnp.clip(classes, 0, _CLASSES - 1).astype(np.int32)


def _in_classes(classes: Array, values: Array) -> Array:
    return jnp.zeros(_CLASSES, values.dtype).at[_slots(classes)].add(values)


def _log_in_classes(classes: Array, logs: Array, weights: Array) -> Array:
    """The logarithm of the total of weights exp(logs) in each class. It does not underflow."""
    logs = jnp.where(weights == 0, -np.inf, logs)
    top = jnp.full(_CLASSES, -np.inf, logs.dtype).at[_slots(classes)].max(lax.stop_gradient(logs))
    top = jnp.where(top == -np.inf, 0.0, top)
    totals = _in_classes(classes, weights * jnp.exp(logs - top[_slots(classes)]))
    return top + log(jnp.maximum(totals, 0))


def _trial_classes(index: Array, grid: Grid) -> Array:
    """The indices below 16 have a class each, and four share one up to 32. Later ones span e**2."""
    # The wide classes end where panels of the grid do, so their totals are true counts.
    origin = grid.head / math.e**2 if grid.panels and grid.head > 32 else 32
    wide = 20 + jnp.floor(jnp.log(jnp.maximum(index, 32) / origin) / 2)
    return jnp.where(index < 16, index, jnp.where(index < 32, 12 + index // 4, wide))


def trial_deviance(data: TrialForm, grid: Grid, logs: Arrays) -> Array:
    """The deviance of successes and failures, by period in a table and otherwise in wider classes.

    `logs` are the log-probabilities of success and of failure on the grid's nodes.
    """
    index = grid.nodes(data.dtype)
    successes, failures = data.exposure().on(grid)
    successes += jnp.where(data.is_bad(), np.nan, 0.0)
    trials = successes + failures
    surplus = successes * jnp.exp(logs[1]) - failures * jnp.exp(logs[0])
    if isinstance(data, TableForm):
        expected = [log(trials) + chance for chance in logs]
    else:
        classes = _trial_classes(index, grid)
        binned = functools.partial(_in_classes, classes)
        successes, failures, surplus = map(binned, (successes, failures, surplus))
        expected = [_log_in_classes(classes, chance, trials) for chance in logs]
    # Interpolation leaves rounding errors in classes that are empty.
    tidy = lambda count, chance: jnp.where(chance == -np.inf, 0.0, jnp.maximum(count, 0))
    successes, failures = map(tidy, (successes, failures), expected)
    return _deviance(successes, expected[0], surplus) + _deviance(failures, expected[1], -surplus)


def spectrum_deviance(model: SpeciesSampling, data: AbundanceForm) -> Array:
    """The deviance of the species by abundance: from 1 to 8 singly, and then by doublings."""

    def classes(size: Array) -> Array:
        return jnp.where(size <= 8, size, 6 + jnp.floor(jnp.log2(size - 0.5)))

    sizes = jnp.arange(1, data.extent + 1, dtype=data.dtype)

    def spectrum(n: Array) -> Array:
        logs = jax.vmap(lambda size: log_expected_spectrum(model, n, size))(sizes)
        return _log_in_classes(classes(sizes), logs, jnp.ones_like(logs))

    draws, _, abundance, species = data.spectrum()
    expected = log_sum(lax.map(spectrum, draws))
    observed = _in_classes(classes(jnp.maximum(abundance, 1)).ravel(), species.ravel())
    return _deviance(observed, expected, observed - jnp.exp(expected))
