"""The regression's log-likelihood to second order, a block of rows at a time.

JAX differentiates each row's term in its predictors. The products with the design matrices stay on
the host, in float64, where they take a fifth of the time and raw columns lose no digits.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays
from hbjax._numerics.derivatives import expand
from hbjax._numerics.elementary import log_share
from hbjax._numerics.gamma import log_rising_ratio
from hbjax._numerics.partials import quadratic_about
from hbjax._runtime import FEW_ROWS, in_float64, inner, run, sum_over_rows, times
from hbjax.inference.regression._episodes import PIECE, Episodes
from hbjax.inference.regression._link import Link, weights_of
from hbjax.laws import definition_of, rule_of
from hbjax.models import CustomTrials, Model

Columns: TypeAlias = tuple[np.ndarray, ...]
# Which derivatives are wanted: 0 for the value, 1 for the gradient, 2 for the Hessian's upper half.
Orders: TypeAlias = tuple[int, ...]


class Rows(NamedTuple):
    """The data of a regression: the covariates and the times of each row."""

    matrices: Columns  # the design matrix of each predictor
    episodes: Episodes

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The coefficients of each predictor, from the vector of all."""
        widths = [matrix.shape[1] for matrix in self.matrices]
        return np.split(coefficients, np.cumsum(widths[:-1], dtype=int))

    def predicted(self, coefficients: np.ndarray, dtype: np.dtype) -> tuple[Columns, Episodes]:
        """Each row's predictors, and the episodes, in this float type."""
        predictors = tuple(map(times, self.matrices, self.split(coefficients)))
        return jax.tree.map(lambda x: x.astype(dtype, copy=False), (predictors, self.episodes))


def has_closed_form(model: type[Model]) -> bool:
    """Whether the chance of a run of failures needs no visit to each trial."""
    if issubclass(model, CustomTrials):
        return definition_of(model).log_survival is not None
    return False


def _ratio_at(episodes: Episodes, predictors: Arrays) -> Arrays:
    """The arguments of `log_rising_ratio` that give the log-probability of harmonic failures."""
    w1, w2 = weights_of(*predictors)
    return w2 + episodes.entry, w1, cast(Array, episodes.failures)


def _harmonic_loss(episodes: Episodes, ratio: Callable[..., Array], predictors: Arrays) -> Array:
    """Minus each row's log-likelihood. `ratio` is `log_rising_ratio`, or a stand-in for it."""
    # With b = w2 + entry, and [b]_n = b (b + 1) ... (b + n - 1),
    #     P(n failures) = [b]_n / [b + w1]_n,    P(then a success) = w1 / (w1 + b + n)
    failure_weight, w1, failures = _ratio_at(episodes, predictors)
    log_success = log_share(w1, failure_weight + failures, quick=True)
    log_failures = ratio(failure_weight, w1, failures)
    return -episodes.weights * (log_failures + episodes.events * log_success)


def _harmonic_terms(orders: Orders, predictors: Arrays, episodes: Episodes) -> list[Array]:
    """Each row's loss and its derivatives in the predictors, by the harmonic model's fast path."""
    value = _harmonic_loss(episodes, functools.partial(log_rising_ratio, quick=True), predictors)
    # Autodiff sees only a quadratic that has the known derivatives of the gamma ratio.
    quadratic = quadratic_about(*_ratio_at(episodes, predictors))
    _, *derivatives = expand(functools.partial(_harmonic_loss, episodes, quadratic), predictors)
    return jax.tree.leaves([(value, *derivatives)[order] for order in orders])


def _loss(link: Link, episode: Arrays, predictors: Array) -> Array:
    """Minus the log-likelihood of one episode. Without a closed form, it must be a single piece."""
    entry, failures, event, weight = episode
    model = link.model_at(list(predictors))
    if has_closed_form(link.model):
        log_failures = rule_of(cast(CustomTrials, model)).log_no_success(entry + failures, entry)
        log_success = rule_of(model).log_chances(entry + failures)[0]
        loglik = log_failures + jnp.where(event > 0, log_success, 0)
    else:
        steps = jnp.arange(PIECE, dtype=entry.dtype)
        log_success, log_failure = rule_of(model).log_chances(entry + steps)
        of_event = jnp.where((steps == failures) & (event > 0), log_success, 0)
        loglik = jnp.sum(jnp.where(steps < failures, log_failure, of_event))
    return jnp.where(weight > 0, -weight * loglik, 0)


def _general_terms(
    link: Link, orders: Orders, predictors: Arrays, episodes: Episodes
) -> list[Array]:
    """Each row's loss and its derivatives in the predictors, for any model.

    The autodiff is in forward mode, which never sees the NaN of a trial that is masked out.
    """

    def of_row(at: Array, episode: Arrays) -> list[Array]:
        def with_gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
            twice = lambda at: (_loss(link, episode, at),) * 2
            gradient, value = jax.jacfwd(twice, has_aux=True)(at)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(at)
        upper = [hessian[pair] for pair in _pairs(len(at))]
        return jax.tree.leaves([(value, list(gradient), upper)[order] for order in orders])

    return jax.vmap(of_row)(jnp.stack(predictors, axis=1), cast(Arrays, tuple(episodes)))


def _pairs(count: int) -> list[tuple[int, int]]:
    """The places (i, j) of the upper half of a symmetric matrix, row by row."""
    return list(itertools.combinations_with_replacement(range(count), 2))


class Objective(NamedTuple):
    """Minus the log-likelihood, as a function of the coefficients."""

    link: Link
    dtype: np.dtype

    def _evaluated(self, orders: Orders, predictors: Columns, episodes: Episodes) -> np.ndarray:
        small = len(episodes.weights) <= FEW_ROWS
        if self.link.is_harmonic:
            columns = run(_harmonic_terms, (orders,), predictors, episodes, small=small)
        else:
            columns = run(_general_terms, (self.link, orders), predictors, episodes, small=small)
        return np.array(columns, float)

    def _derivatives(self, orders: Orders, rows: Rows, coefficients: np.ndarray) -> np.ndarray:
        """Each row's loss, differentiated in its predictors, as (derivatives, rows)."""
        predictors, episodes = rows.predicted(coefficients, self.dtype)
        if self.link.is_harmonic or has_closed_form(self.link.model):
            return self._evaluated(orders, predictors, episodes)
        totals = np.zeros(())
        for places, pieces in episodes.in_pieces():
            columns = self._evaluated(orders, tuple(x[places] for x in predictors), pieces)
            totals = totals + [np.bincount(places, x, len(episodes.weights)) for x in columns]
        return totals

    def gradient(self, rows: Rows, coefficients: np.ndarray) -> np.ndarray:
        def of_block(rows: Rows) -> list[np.ndarray]:
            slopes = self._derivatives((1,), rows, coefficients)
            return [np.concatenate(list(map(inner, slopes, rows.matrices)), axis=None)]

        return sum_over_rows(of_block, rows)[0]

    def expansion(self, rows: Rows, coefficients: np.ndarray) -> list[np.ndarray]:
        """The value, the gradient and the Hessian."""
        count = len(rows.matrices)

        def of_block(rows: Rows) -> list[np.ndarray]:
            found = self._derivatives((0, 1, 2), rows, coefficients)
            value, slopes, curvatures = np.split(found, [1, 1 + count])
            # Predictor i is X_i times its coefficients. So by the chain rule, the gradient has the
            # parts X_i' slopes_i, and the Hessian the blocks X_j' diag(curvatures_ij) X_i.
            gradient = np.concatenate(list(map(inner, slopes, rows.matrices)), axis=None)
            blocks = {}
            for (i, j), curvature in zip(_pairs(count), curvatures, strict=True):
                blocks[j, i] = inner(rows.matrices[j], rows.matrices[i], curvature)
                blocks[i, j] = blocks[j, i].T
            hessian = np.block([[blocks[i, j] for j in range(count)] for i in range(count)])
            return [value.sum(), gradient, hessian]

        return sum_over_rows(of_block, rows)

    def exact_value(self, rows: Rows, coefficients: np.ndarray) -> float:
        """The value alone, computed in float64 whatever JAX's setting."""
        double = self._replace(dtype=np.dtype(float))
        of_block = lambda rows: [double._derivatives((0,), rows, coefficients).sum()]
        return float(in_float64(lambda: sum_over_rows(of_block, rows))[0])
