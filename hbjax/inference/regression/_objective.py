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
from hbjax._numerics.gamma import rising_ratio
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
    matrices: Columns  # the design matrix of each predictor
    episodes: Episodes

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Those of each predictor."""
        return np.split(
            coefficients, np.cumsum([x.shape[1] for x in self.matrices[:-1]], dtype=int)
        )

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
    """The arguments of `rising_ratio` that give the log-probability of harmonic failures."""
    w1, w2 = weights_of(*predictors)
    return w2 + episodes.entry, w1, cast(Array, episodes.failures)


def _harmonic_loss(episodes: Episodes, ratio: Callable[..., Array], predictors: Arrays) -> Array:
    against, w1, failures = _ratio_at(episodes, predictors)
    ended = log_share(w1, against + failures, quick=True)
    return -episodes.weights * (ratio(against, w1, failures) + episodes.events * ended)


def _harmonic_terms(orders: Orders, predictors: Arrays, episodes: Episodes) -> list[Array]:
    """The fast path, which knows the derivatives of the gamma ratio."""
    value = _harmonic_loss(episodes, functools.partial(rising_ratio, quick=True), predictors)
    nearby = quadratic_about(*_ratio_at(episodes, predictors))
    _, *later = expand(functools.partial(_harmonic_loss, episodes, nearby), predictors)
    return jax.tree.leaves([(value, *later)[order] for order in orders])


def _loss(link: Link, episode: Arrays, predictors: Array) -> Array:
    """Minus the log-likelihood of one episode; of one piece, without a closed form."""
    entry, failures, event, weight = episode
    model = link.model_at(list(predictors))
    if has_closed_form(link.model):
        stayed = rule_of(cast(CustomTrials, model)).log_unbroken(entry + failures, entry)
        total = stayed + jnp.where(event > 0, rule_of(model).log_chances(entry + failures)[0], 0)
    else:
        steps = jnp.arange(PIECE, dtype=entry.dtype)
        success, failure = rule_of(model).log_chances(entry + steps)
        ended = jnp.where((steps == failures) & (event > 0), success, 0)
        total = jnp.sum(jnp.where(steps < failures, failure, ended))
    return jnp.where(weight > 0, -weight * total, 0)


def _general_terms(
    link: Link, orders: Orders, predictors: Arrays, episodes: Episodes
) -> list[Array]:
    """By autodiff. Forward mode never sees the NaN of a trial that is masked out."""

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
        """Of each row's term in its predictors, with one derivative on each line."""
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
            gradient = np.concatenate(list(map(inner, slopes, rows.matrices)), axis=None)
            blocks = {}
            for (i, j), curvature in zip(_pairs(count), curvatures, strict=True):
                blocks[j, i] = inner(rows.matrices[j], rows.matrices[i], curvature)
                blocks[i, j] = blocks[j, i].T
            hessian = np.block([[blocks[i, j] for j in range(count)] for i in range(count)])
            return [value.sum(), gradient, hessian]

        return sum_over_rows(of_block, rows)

    def exact_value(self, rows: Rows, coefficients: np.ndarray) -> float:
        """In float64, whatever JAX's setting."""
        double = self._replace(dtype=np.dtype(float))
        of_block = lambda rows: [double._derivatives((0,), rows, coefficients).sum()]
        return float(in_float64(lambda: sum_over_rows(of_block, rows))[0])
