"""The sampling formulas of species sampling and the moments of its spectrum, for one model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.elementary import log, log_share, times_log
from hbjax._numerics.gamma import (
    log_factorial,
    log_rising,
    log_rising_quotient,
    log_rising_ratio,
)
from hbjax._numerics.quadrature import summation_rule
from hbjax.laws import WithDiscount, rule_of


def _log_labelled(model: WithDiscount, sizes: Array, multiplicities: Array, missed: Array) -> Array:
    """The log-probability of one labelled partition, in which the species' draws come first.

    For k species of the sizes n_i, and n_0 missed draws among n, that probability is

        prod_(j < k) (w1 + j alpha)  prod_i [1 - alpha]_(n_i - 1)  [w2]_(n_0) / [w]_n,

    where [x]_n is the rising factorial. `multiplicities` count the species of each size.
    """
    species = multiplicities.sum()
    found = jnp.sum(sizes * multiplicities)
    j, weights = summation_rule(species)
    # Each new species has a factor of the numerator and of the denominator to itself.
    weight, against = rule_of(model).odds(j, j)
    new = jnp.sum(times_log(weights, log_share(weight, against)))
    w = jnp.where(species > 0, model.w1, rule_of(model).odds(0.0)[0]) + model.w2
    repeats = log_rising(1 - model.alpha[None], jnp.maximum(sizes - 1, 0))
    rest = log_rising(model.w2, missed) - log_rising(w + species, found - species + missed)
    return new + jnp.sum(times_log(multiplicities, repeats)) + rest


def _log_arrangements(sizes: Array, multiplicities: Array, missed: Array) -> Array:
    """The log of the multinomial coefficient of the species' sizes and the missed draws."""
    draws = jnp.sum(sizes * multiplicities) + missed
    within = jnp.sum(multiplicities * log_factorial(sizes))
    return log_factorial(draws) - log_factorial(missed) - within


def log_in_random_order(model: WithDiscount, sizes: Array, missed: Array) -> Array:
    present = (sizes > 0).astype(sizes.dtype)
    ways = _log_arrangements(sizes, present, missed) - log_factorial(present.sum())
    return _log_labelled(model, sizes, present, missed) + ways


def log_in_order_of_appearance(model: WithDiscount, sizes: Array, missed: Array) -> Array:
    # Of the species not yet met, each is the next in proportion to its size.
    present = sizes > 0
    unmet = jnp.cumsum(sizes[::-1])[::-1]
    order = jnp.sum(log(jnp.where(present, sizes / jnp.maximum(unmet, 1), 1.0)))
    orders = log_factorial(present.sum().astype(sizes.dtype))
    return log_in_random_order(model, sizes, missed) + orders + order


def log_of_spectrum(model: WithDiscount, spectrum: Array, missed: Array) -> Array:
    sizes = jnp.arange(1, len(spectrum) + 1, dtype=spectrum.dtype)
    ways = _log_arrangements(sizes, spectrum, missed) - jnp.sum(log_factorial(spectrum))
    return _log_labelled(model, sizes, spectrum, missed) + ways


def _log_moment_but_openings(model: WithDiscount, n: Array, sizes: Array, orders: Array) -> Array:
    """`log_spectrum_moment` without the weights w1 + alpha, w1 + 2 alpha, ... of later species.

    For i species that take j of the n draws together, the whole moment is

        prod_(t < i) (w1 + t alpha)  prod ([1 - alpha]_(size - 1) / size!)**order
            n! / (n - j)!  [w + i alpha]_(n - j) / [w]_n.
    """
    species = orders.sum()
    draws = jnp.sum(sizes * orders)
    usable = (draws <= n) & (species > 0)
    i = jnp.where(usable, species, 1.0)
    j = jnp.where(usable, draws, 1.0)
    w = model.w1 + model.w2
    alpha = model.alpha
    left = jnp.where(usable, n - draws, 0.0)
    of_size = lambda size: log_rising_ratio(1 - alpha, alpha, size - 1) - jnp.log(size)
    filled = jax.vmap(of_size)(sizes)
    placed = jnp.log(left + j) + log_rising_quotient(left + 1, left + 1 + w, -w, j - 1)
    others = log_rising_quotient(w + i * alpha, w + 1, i * alpha - 1, left)
    total = (
        log_share(*rule_of(model).odds(0 * n))
        + jnp.sum(times_log(orders, filled))
        + placed
        + others
    )
    return jnp.where(usable, total, jnp.where(species == 0, 0.0, -np.inf))


def log_expected_spectrum(model: WithDiscount, n: Array, size: Array) -> Array:
    return _log_moment_but_openings(model, n, size[None], jnp.ones_like(size)[None])


def expected_spectrum(model: WithDiscount, n: Array, size: Array) -> Array:
    return jnp.exp(log_expected_spectrum(model, n, size))


def log_spectrum_moment(model: WithDiscount, n: Array, sizes: Array, orders: Array) -> Array:
    """log E of the product of the falling factorials (A_n(size))_order, for distinct sizes."""
    t, weights = summation_rule(jnp.maximum(orders.sum() - 1, 0))
    openings = jnp.sum(weights * log(model.w1 + (t + 1) * model.alpha))
    return openings + _log_moment_but_openings(model, n, sizes, orders)


def spectrum_correlation(model: WithDiscount, n: Array, first: Array, second: Array) -> Array:
    sizes = jnp.stack([first, second])
    orders = jnp.asarray([[1, 0], [0, 1], [1, 1], [2, 0], [0, 2]], n.dtype)
    logs = jax.vmap(lambda order: log_spectrum_moment(model, n, sizes, order))(orders)
    # Everything is relative to the means, so that nothing underflows or cancels needlessly.
    covariance = jnp.expm1(logs[2] - logs[0] - logs[1])
    variances = jnp.expm1(logs[3:] - 2 * logs[:2]) + jnp.exp(-logs[:2])
    spread = jnp.sqrt(variances).prod()
    return jnp.where(first == second, spread, covariance) / spread
